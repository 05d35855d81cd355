"""The file format of the store and of an export: a JSON envelope around AES-256-GCM."""

import base64
import hmac
import json
import os
from dataclasses import dataclass
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from authctl.common.text import decode
from authctl.errors import AuthctlError
from authctld.base.files import parse_object, too_new
from authctld.base.secret import Secret
from authctld.credentials.store.holder import KEY_BYTES, Locator, damaged

STORE = "authctl-store"
EXPORT = "authctl-export"
VERSION = 1
_NONCE_BYTES = 12
_BINARY = ("check", "nonce", "data")


@dataclass(frozen=True)
class Envelope:
    """Reading fails with the code `damaged`, `newer_format` or `wrong_key`."""

    format: str
    holder: Locator
    check: bytes  # tells a wrong key from damage
    nonce: bytes
    data: bytes

    @classmethod
    def seal(
        cls, content: dict[str, Any], key: bytes, holder: Locator, format: str = STORE
    ) -> "Envelope":
        nonce = os.urandom(_NONCE_BYTES)
        plain = json.dumps(content, separators=(",", ":"), default=Secret.reveal).encode()
        data = AESGCM(key).encrypt(nonce, plain, _header(format, holder))
        return cls(format, holder, _check(key), nonce, data)

    def open(self, key: bytes) -> dict[str, Any]:
        try:
            plain = AESGCM(key).decrypt(self.nonce, self.data, _header(self.format, self.holder))
            return parse_object(plain)
        except (InvalidTag, ValueError, AuthctlError):
            if len(key) == KEY_BYTES and hmac.compare_digest(_check(key), self.check):
                raise damaged() from None
            raise AuthctlError("wrong_key", "it was encrypted with another key") from None

    def to_bytes(self) -> bytes:
        fields = {"format": self.format, "version": VERSION, "holder": self.holder}
        fields |= {name: base64.b64encode(getattr(self, name)).decode() for name in _BINARY}
        return json.dumps(fields).encode() + b"\n"

    @classmethod
    def from_bytes(cls, data: bytes, format: str = STORE) -> "Envelope":
        try:
            fields = parse_object(decode(data).strip())
        except AuthctlError:
            raise damaged() from None
        version, holder = fields.get("version"), fields.get("holder")
        if fields.get("format") != format or type(version) is not int:
            raise damaged()
        if version > VERSION:
            raise too_new(f"its format (version {version})")
        if version != VERSION or not _is_locator(holder):
            raise damaged()
        try:
            parts = [base64.b64decode(fields[name]) for name in _BINARY]
        except (KeyError, TypeError, ValueError):
            raise damaged() from None
        return cls(format, fields["holder"], *parts)


def _is_locator(value: object) -> bool:
    return (
        isinstance(value, dict)
        and isinstance(value.get("kind"), str)
        and all(isinstance(each, str | int) for each in value.values())
    )


def _check(key: bytes) -> bytes:
    return hmac.digest(key, b"authctl key check", "sha256")[:8]


def _header(format: str, holder: Locator) -> bytes:
    """Authenticated with the content, so that neither can be swapped."""
    return json.dumps([format, VERSION, holder], sort_keys=True).encode()
