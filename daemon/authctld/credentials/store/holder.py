"""What every key holder has in common. A key holder keeps the key that encrypts the store."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal

import trio

from authctl.errors import AuthctlError
from authctld.base.secret import Secret

KEY_BYTES = 32

# `kind`, and what that holder needs to find the key again. It is stored in the clear.
Locator = dict[str, Any]
# Who wants the key: the daemon's start, which cannot wait; a retry, which can; or the user, who
# may be shown a dialog.
Occasion = Literal["start", "retry", "user"]


@dataclass(frozen=True)
class Key:
    material: bytes = field(repr=False)
    locator: Locator


class Holder:
    """It keeps one store's key. Each call ends in bounded time."""

    kind: ClassVar[str]
    protects: ClassVar[str]  # completes "it protects against"
    unattended: ClassVar[bool]  # it works after a reboot, with nobody logged in
    file: ClassVar[str] = ""  # beside the store, if the key is in one

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.warning: AuthctlError | None = None  # about the key that `fetch` last found

    async def obstacle(self) -> str | None:
        """Say why it cannot take a key now, or return None."""
        return None

    async def create(self, passphrase: Secret | None) -> Key:
        """Make a key that `fetch` is known to find again. No earlier key is harmed."""
        raise NotImplementedError

    async def fetch(self, locator: Locator, occasion: Occasion, passphrase: Secret | None) -> bytes:
        raise NotImplementedError

    async def discard(self, locator: Locator) -> None:
        """Delete a key that the store no longer uses."""
        if self.file:
            await trio.Path(self.folder / self.file).unlink(missing_ok=True)

    async def mend(self, key: Key) -> None:
        """Write the file that holds `key` again, if it has been deleted or emptied."""


def damaged(cause: str = "it is damaged") -> AuthctlError:
    """Return the error for a store that stays shut however long we wait."""
    return AuthctlError("damaged", cause)
