"""Standing grants that are revoked, but still in a store that could not be written.

Each is an empty file named after the grant's key, which a full disk still has room for.
"""

import contextlib
from collections.abc import Set
from pathlib import Path

from authctl.errors import DOCTOR, AuthctlError

_PREFIX = "revoked-"


class Revocations:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.keys = {path.name.removeprefix(_PREFIX) for path in folder.glob(f"{_PREFIX}*")}

    def add(self, keys: Set[str]) -> AuthctlError | None:
        """Note these keys. Return an error if the note will not outlast this daemon."""
        self.keys = self.keys | set(keys)
        try:
            for key in keys:
                (self._folder / f"{_PREFIX}{key}").touch(0o600)
        except OSError as error:
            message = (
                f"the grant is cut off, but nothing can be written in {self._folder} "
                f"({error.strerror}). If the daemon ends before that is fixed, revoke it again"
            )
            return AuthctlError("not_saved", message, DOCTOR)
        return None

    def forget(self, keys: Set[str]) -> None:
        """Drop keys that have left the store."""
        self.keys = self.keys - set(keys)
        for key in keys:
            with contextlib.suppress(OSError):
                (self._folder / f"{_PREFIX}{key}").unlink()
