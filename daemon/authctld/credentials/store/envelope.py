"""The file format of the store and of an export: a JSON envelope around AES-256-GCM."""

import contextlib
import hmac
import json
import os
from dataclasses import asdict, dataclass, replace
from typing import Any

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from authctl.common.text import decode
from authctl.errors import AuthctlError
from authctld.base.files import parse_object, too_new
from authctld.base.secret import Secret
from authctld.credentials.store import passphrase
from authctld.credentials.store.holder import KEY_BYTES, Key, Locator, damaged
from authctld.credentials.store.secrets import typed_sections

STORE = "authctl-store"
EXPORT = "authctl-export"
VERSION = 1
_NONCE_BYTES = 12
MAX_ARCHIVE = 16 * 1024 * 1024


class Envelope(msgspec.Struct, frozen=True):
    """Reading fails with the code `damaged`, `newer_format` or `wrong_key`."""

    format: str
    version: int
    holder: dict[str, str | int]  # a Locator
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
        return cls(format, VERSION, holder, _check(key), nonce, data)

    def open(self, key: bytes) -> dict[str, Any]:
        try:
            plain = AESGCM(key).decrypt(self.nonce, self.data, _header(self.format, self.holder))
            return parse_object(plain)
        except (InvalidTag, ValueError, AuthctlError):
            if len(key) == KEY_BYTES and hmac.compare_digest(_check(key), self.check):
                raise damaged() from None
            raise AuthctlError("wrong_key", "it was encrypted with another key") from None

    def to_bytes(self) -> bytes:
        return msgspec.json.encode(self) + b"\n"

    @classmethod
    def from_bytes(cls, data: bytes, format: str = STORE) -> "Envelope":
        try:
            fields = parse_object(decode(data).strip())
        except AuthctlError:
            raise damaged() from None
        if fields.get("format") == format and type(version := fields.get("version")) is int:
            if version > VERSION:
                raise too_new(f"its format (version {version})")
            with contextlib.suppress(msgspec.ValidationError):
                found = msgspec.convert(fields, cls)
                if version == VERSION and isinstance(found.holder.get("kind"), str):
                    return found
        raise damaged()


def _check(key: bytes) -> bytes:
    return hmac.digest(key, b"authctl key check", "sha256")[:8]


def _header(format: str, holder: Locator) -> bytes:
    """Authenticated with the content, so that neither can be swapped."""
    return json.dumps([format, VERSION, holder], sort_keys=True).encode()


@dataclass(frozen=True, repr=False)
class Archive:
    """An export: profiles and their secrets. Its key comes from a passphrase."""

    id: str
    default_profile: str | None
    profiles: dict[str, dict[str, Any]]  # each table as the config spells it, ${VAR} and all
    records: dict[str, dict[str, dict[str, Any]]]  # by section of the store, then by profile

    def seal(self, key: Key) -> bytes:
        return Envelope.seal(asdict(self), key.material, key.locator, EXPORT).to_bytes()

    @classmethod
    async def open(cls, data: bytes, phrase: Secret) -> "Archive":
        envelope = Envelope.from_bytes(data, EXPORT)
        try:
            content = envelope.open(await passphrase.derive(phrase, envelope.holder))
        except AuthctlError as error:
            if error.code == "wrong_key":
                raise AuthctlError("wrong_passphrase", "that is not its passphrase") from None
            raise
        return cls.from_content(content)

    @classmethod
    def from_content(cls, content: dict[str, Any]) -> "Archive":
        try:
            archive = msgspec.convert(content, cls)
        except msgspec.ValidationError:
            raise damaged() from None
        return replace(archive, records=typed_sections(archive.records))
