"""A small JSON file with a format version, for facts that are needed while the store is locked."""

import contextlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from authctl.errors import DOCTOR, AuthctlError
from authctld.base.files import parse_object, read_text, too_new, write_atomic

T = TypeVar("T")


@dataclass(frozen=True)
class Note:
    """Its methods block, and raise AuthctlError. A newer format is neither read nor replaced."""

    path: Path
    version: int = 1

    def read(self) -> dict[str, Any] | None:
        """Return the fields, or None if there is no file. The errors call the file "it"."""
        if (text := read_text(self.path)) is None:
            return None
        fields = parse_object(text)
        version = fields.pop("version", None)
        if type(version) is int and version > self.version:
            raise too_new("it")
        if version != self.version:
            raise AuthctlError("damaged", "it is damaged")
        return fields

    def get(self, key: str, kind: type[T]) -> T:
        """Return one field, or an empty `kind` if it is missing, damaged or in a newer format."""
        with contextlib.suppress(AuthctlError, msgspec.ValidationError, UnicodeError):
            return msgspec.convert((self.read() or {}).get(key), kind)
        return kind()

    def check_format(self) -> None:
        """Raise if the file is in a newer format."""
        try:
            self.read()
        except AuthctlError as error:
            if error.code == "newer_format":
                raise too_new(str(self.path)) from None

    def write(self, fields: Mapping[str, Any] | None) -> None:
        """Replace the file, even a damaged one. None deletes it."""
        self.check_format()
        try:
            if fields is None:
                self.path.unlink(missing_ok=True)
            else:
                write_atomic(self.path, json.dumps({"version": self.version, **fields}).encode())
        except OSError as error:
            message = f"cannot write {self.path} ({error.strerror})"
            raise AuthctlError("not_saved", message, DOCTOR) from None
