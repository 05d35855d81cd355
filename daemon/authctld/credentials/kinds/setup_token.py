"""The long-lived subscription token that `claude setup-token` prints."""

from authctl.common.text import clean_secret
from authctl.errors import AuthctlError
from authctld.base.clock import Moment
from authctld.base.secret import Secret
from authctld.credentials.kinds.kind import Accepted, Description, Kind, Shareable, Spec

PREFIX = "sk-ant-oat01-"
MIN_LENGTH = 80


class SetupToken(Kind):
    spec = Spec(prompt="Setup token", auto_rank=3, shareable=Shareable(()))

    def describe(self) -> Description:
        return super().describe()._replace(scheme="oauth", subscription=True)

    @classmethod
    def accept(cls, name: str, pasted: str, now: Moment) -> Accepted:
        token = clean_secret(pasted)
        if not token.startswith(PREFIX):
            message = f"a setup token starts with {PREFIX}; for an API key, pass --kind api_key"
            raise AuthctlError("bad_input", message)
        if len(token) < MIN_LENGTH:
            size = f"a setup token has {MIN_LENGTH} characters or more, and this has {len(token)}"
            advice = "A line break may have cut it short; copy it again"
            raise AuthctlError("bad_input", f"{size}. {advice}")
        return {"secret": Secret(token)}, {}
