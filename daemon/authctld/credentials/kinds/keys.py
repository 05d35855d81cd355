"""Secrets that are never renewed: an API key, and the token that `claude setup-token` prints."""

from authctl.common.text import clean_secret
from authctl.errors import AuthctlError
from authctld.base.clock import Moment
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.credentials.kinds.kind import Accepted, Credential, Description, Kind, Shareable, Spec
from authctld.credentials.naming import naming

_KEYS = fields.Table({"key": fields.secret, "bearer": fields.flag})
_PREFIX, _SHORTEST = "sk-ant-oat01-", 80  # of a setup token


class ApiKey(Kind):
    """A key from the store, or from the config's `key`."""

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


class SetupToken(Kind):
    spec = Spec(prompt="Setup token", auto_rank=3, shareable=Shareable(()))

    def describe(self) -> Description:
        return super().describe()._replace(scheme="oauth", subscription=True)

    @classmethod
    def accept(cls, name: str, pasted: str, now: Moment) -> Accepted:
        token = clean_secret(pasted)
        if not token.startswith(_PREFIX):
            message = f"a setup token starts with {_PREFIX}; for an API key, pass --kind api_key"
            raise AuthctlError("bad_input", message)
        if len(token) < _SHORTEST:
            size = f"a setup token has {_SHORTEST} characters or more, and this has {len(token)}"
            advice = "A line break may have cut it short; copy it again"
            raise AuthctlError("bad_input", f"{size}. {advice}")
        return {"secret": Secret(token)}, {}
