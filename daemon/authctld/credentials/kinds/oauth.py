"""A login of our own: an access token, renewed with a refresh token that may rotate."""

import contextlib
from dataclasses import replace
from typing import Any, cast

from authctl.errors import AuthctlError
from authctld.api.issuers import PROVIDERS, provider_of
from authctld.base import urls
from authctld.base.clock import Moment
from authctld.config import fields
from authctld.credentials.kinds.kind import Credential, Description, Kind, Renewal, Shareable, Spec
from authctld.credentials.kinds.records import StoredSecret
from authctld.credentials.kinds.rotation import Rotation
from authctld.credentials.oauth.endpoint import Endpoint
from authctld.credentials.oauth.tokens import Tokens, read_bundle


def _complete(**options: Any) -> dict[str, Any]:
    if "provider" in options:
        options.setdefault("token_url", PROVIDERS[options["provider"]].token_url)
    if "client_id" not in options or not options.keys() & {"token_url", "issuer"}:
        flags = "--client-id, --token-url"
        raise ValueError(f"needs client_id and token_url ({flags}), or it could not be renewed")
    return options


_KEYS = {
    "client_id": fields.text,
    "token_url": urls.secure_url,
    "provider": fields.one_of(*PROVIDERS),
    "issuer": urls.base_url,
    "scope": fields.text,
    "redirect_port": fields.port,
    "redirect_uri": urls.redirect_uri,
}


class OAuth(Kind):
    spec = Spec(
        fields.Table(_KEYS, _complete),
        prompt="JSON bundle",
        advice="authctl now renews this login. Stop using any other copy of its refresh token.",
        auto_rank=1,
        shareable=Shareable(
            ("client_id", "token_url", "provider", "issuer", "scope"),
            ("access_token", "refresh_token", "id_token", "first", "client", "client_secret"),
        ),
    )

    def describe(self) -> Description:
        usual, provider = super().describe(), self._provider()
        can_log_in = provider or "issuer" in self.profile.options
        return usual._replace(
            # Another issuer's token is not Anthropic's to see.
            base_url=usual.base_url if self.profile.base_url or provider else None,
            fix=f"authctl login {self.profile.name}" if can_log_in else usual.fix,
            scheme="oauth",
            subscription=provider == "claude",
            renews_when_idle=True,  # an unused refresh token may lapse
        )

    @classmethod
    def accept(cls, name: str, pasted: str, now: Moment) -> tuple[StoredSecret, dict[str, Any]]:
        tokens, settings = read_bundle(pasted, now)
        assert tokens.refresh is not None
        return tokens.to_record() | {"first": tokens.refresh.fingerprint()}, settings

    async def load(self) -> Credential:
        record, about = self._stored(), self.describe()
        tokens = Tokens.from_record(record)
        if not self.endpoint(record).url:
            raise AuthctlError("needs_login", "the config has no token_url", about.fix)
        if not self._provider():  # Console tokens have the same prefix as a subscription's
            about = about.seeing(tokens.access)
        about = about._replace(
            renews=tokens.refresh is not None, account=tokens.account, login_ends=tokens.login_ends
        )
        credential = self._credential(tokens.access, tokens.expiry, about)
        return replace(credential, identity=tokens.identity)

    async def renew(self, renewal: Renewal) -> Credential:
        name, records, record = self.profile.name, self.context.records, self._stored()
        tokens = await self._rotation(record).spend(renewal, needs_store=True)
        record = record | tokens.to_record()
        await records.secrets.keep({name: record}, also=records.rotations.changes({name: None}))
        return await self.load()

    async def rotate(self, record: StoredSecret) -> StoredSecret:
        tokens = await self.endpoint(record).refresh(Tokens.from_record(record))
        return record | cast(StoredSecret, tokens.to_record())

    def trouble(self) -> AuthctlError | None:
        with contextlib.suppress(AuthctlError):  # `load` has said it
            if (record := self._stored())["refresh_token"]:
                return self._rotation(record).trouble()
        return None

    def endpoint(self, record: StoredSecret) -> Endpoint:
        options = self.profile.options
        # For a config that cannot be written, the login itself remembers the issuer's address.
        published = record.get("token_url") if record.get("issuer") == options.get("issuer") else ""
        url = options.get("token_url") or published or ""
        client = {"provider": self._provider(), "client_secret": record.get("client_secret")}
        return self.context.issuer(self.profile.name, url, options["client_id"], **client)

    def _rotation(self, record: StoredSecret) -> Rotation:
        return Rotation(self, self.endpoint(record), Tokens.from_record(record))

    def _provider(self) -> str | None:
        options = self.profile.options
        return options.get("provider") or provider_of(options.get("token_url", ""))
