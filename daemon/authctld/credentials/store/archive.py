"""An export: profiles and their secrets, in an envelope whose key comes from a passphrase."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import msgspec

from authctl.errors import AuthctlError
from authctld.base.secret import Secret
from authctld.credentials.store import passphrase
from authctld.credentials.store.envelope import EXPORT, Envelope
from authctld.credentials.store.holder import Key, damaged
from authctld.credentials.store.secrets import typed_sections

MAX_BYTES = 16 * 1024 * 1024


@dataclass(frozen=True, repr=False)
class Archive:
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
