"""An API key, from the store or from the config's `key`."""

from authctl.common.text import clean_secret
from authctl.errors import AuthctlError
from authctld.base.clock import Moment
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.credentials.kinds.kind import Accepted, Credential, Kind, Shareable, Spec
from authctld.credentials.naming import naming

_KEYS = fields.Table({"key": fields.secret, "bearer": fields.flag})


class ApiKey(Kind):
    spec = Spec(_KEYS, "API key", auto_rank=4, shareable=Shareable(("bearer",)))

    @classmethod
    def accept(cls, name: str, pasted: str, now: Moment) -> Accepted:
        if pasted.lstrip().startswith("{"):
            fix = f"authctl add {name} --kind oauth"
            raise AuthctlError("bad_input", "that is JSON, not an API key", fix)
        # A `key` left in the config would hide the new secret.
        return {"secret": Secret(clean_secret(pasted))}, {"key": None}

    async def load(self) -> Credential:
        written = self.profile.options.get("key")
        with naming("`key` in the config"):
            key = written and Secret(clean_secret(written.reveal()))
        key = key or self._stored()["secret"]
        return self._credential(key, None, self.describe().seeing(key))
