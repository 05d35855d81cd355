"""An API key, from the store or from the config's `key`."""

from typing import Any

from authctl.common.text import clean_secret
from authctl.errors import AuthctlError
from authctld.base.clock import Moment
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.credentials.kinds.kind import (
    Credential,
    Description,
    Kind,
    Shareable,
    Spec,
    about_key,
)
from authctld.credentials.kinds.records import StoredSecret


class ApiKey(Kind):
    spec = Spec(
        fields.Table({"key": fields.secret, "bearer": fields.flag}),
        "API key",
        auto_rank=4,
        shareable=Shareable(("bearer",)),
    )

    def describe(self) -> Description:
        bearer = self.profile.options.get("bearer")
        return super().describe()._replace(scheme="bearer" if bearer else "key")

    @classmethod
    def accept(cls, name: str, pasted: str, now: Moment) -> tuple[StoredSecret, dict[str, Any]]:
        if pasted.lstrip().startswith("{"):
            fix = f"authctl add {name} --kind oauth"
            raise AuthctlError("bad_input", "that is JSON, not an API key", fix)
        # A `key` left in the config would hide the new secret.
        return {"secret": Secret(clean_secret(pasted))}, {"key": None}

    async def load(self) -> Credential:
        if (written := self.profile.options.get("key")) is None:
            key = self._stored()["secret"]
        else:
            try:
                key = Secret(clean_secret(written.reveal()))
            except AuthctlError as error:
                raise error.about("`key` in the config") from None
        return self._credential(key, None, about_key(self.describe(), key))
