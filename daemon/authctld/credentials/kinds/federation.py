"""Workload identity federation: an identity token buys a short-lived Anthropic token."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import trio

from authctl.common.text import clean_secret
from authctl.errors import AuthctlError
from authctld.base import urls
from authctld.base.clock import Moment
from authctld.base.files import read_text
from authctld.base.network import TIMEOUT
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.credentials.kinds import program
from authctld.credentials.kinds.kind import Accepted, Credential, Description, Kind, Renewal, Spec
from authctld.credentials.kinds.records import PARTS, ExchangedToken, check_origins
from authctld.credentials.oauth.endpoint import JWT_BEARER, Endpoint
from authctld.credentials.oauth.tokens import Assertion, Failed, Refused, Tokens
from authctld.credentials.store.secrets import digest

_IDENTITIES = ("identity_token_file", "identity_command", "identity_profile")
_SENT = ("federation_rule_id", "organization_id", "service_account_id", "workspace_id")
_MAX_BORROWS = 16  # profiles that share a login may each take a new token before we do
_CLOCK_SLACK = 600.0
_WITHOUT_EXPIRY = 7 * 24 * 3600.0  # how long we remember having sent such a token


def _complete(**options: Any) -> dict[str, Any]:
    if len(options.keys() & _IDENTITIES) + options.get("stored_secret", False) != 1:
        raise ValueError(f"needs exactly one of: {', '.join(_IDENTITIES)}, stored_secret")
    return options


_KEYS = {
    "identity_token_file": fields.secret_file,
    "identity_command": fields.command,
    "identity_profile": fields.other_profile,
    "stored_secret": fields.flag,  # an identity token, as from ANTHROPIC_IDENTITY_TOKEN
    **dict.fromkeys(_SENT, fields.text),
    "token_url": urls.secure_url,
    "use_access_token": fields.flag,
    "reuse_identity": fields.flag,
    **program.KEYS,
}


class Federation(Kind):
    spec = Spec(
        fields.Table(_KEYS, _complete, required=("federation_rule_id", "organization_id")),
        "Identity token",
        secret_is_optional=True,
    )
    _dead_end: str | None = None  # an id token that no refresh of its login will improve on

    def describe(self) -> Description:
        usual, name, lender = super().describe(), self.profile.name, self._lender
        return usual._replace(
            fix=f"authctl login {lender}" if lender else f"authctl refresh -p {name}",
            # A token is good only at the deployment that made it.
            token_url=usual.token_url or f"{usual.base_url}/v1/oauth/token",
            scheme="oauth",
            renews=True,
            margin=120.0,  # late, so that a token file has had time to change
            details={"identity_profile": lender} if lender else {},
        )

    @classmethod
    def accept(cls, name: str, pasted: str, now: Moment) -> Accepted:
        settings = {**dict.fromkeys(_IDENTITIES), "stored_secret": True}
        return super().accept(name, pasted, now)[0], settings

    async def load(self) -> Credential | None:
        records, lender, about = self.context.records, self._lender, self.describe()
        record = records.exchanged.get(self.profile.name)
        if lender:
            other = self.context.config.current.profiles.get(lender)
            if other and other.kind == "oauth" and not records.secrets.get(lender):
                message = f"its identity comes from {lender}, which is not logged in"
                raise AuthctlError("needs_login", message, about.fix)
            if record:  # a stored login's tokens go there
                check_origins(self.profile.name, about.origins, record["origins"])
        if self.profile.options.get("stored_secret"):
            self._stored()
        if record and record["of"] == self._settings():
            tokens = Tokens.from_record(record)
            if tokens.expiry.remaining(self.context.clock()) > 0:
                return self._credential(tokens.access, tokens.expiry)
        for file in self.watched():
            if not await trio.to_thread.run_sync(os.path.exists, file):
                message = f"identity_token_file {file} does not exist, or is out of reach"
                raise AuthctlError("missing", message)
        return None

    async def renew(self, renewal: Renewal) -> Credential:
        endpoint, lent, earlier = self._endpoint(), None, None
        for _ in range(_MAX_BORROWS):
            if self._lender:  # the second time round, this renews its login
                lent = await renewal.borrow(self._lender, lent.generation if lent else None)
            assertion = self._lent(lent) if lent else Assertion.read(await self._own_identity())
            expired = assertion.expired(self.context.clock().wall)
            if not expired and await self._claim(assertion, renewal):
                return await self._exchange(assertion, endpoint)
            # One that arrives expired means a wrong clock, and the next would be no better.
            if earlier and (expired or assertion.name == earlier):
                self._dead_end = assertion.name
            if not (lent and lent.about.renews) or assertion.name == self._dead_end:
                break
            earlier = assertion.name
        raise self._unusable(assertion, expired=expired)

    def watched(self) -> list[Path]:
        file = self.profile.options.get("identity_token_file")
        return [Path(file)] if file else []

    def trouble(self) -> AuthctlError | None:
        notes, lender = self.context.records.rotations, self._lender
        note = notes.get(lender) if lender and not notes.locked else None
        if note and note.get("refused"):
            message = f"its identity comes from {lender}, whose login has ended"
            return AuthctlError("needs_login", message, self.describe().fix)
        return None

    async def _own_identity(self) -> Secret:
        options = self.profile.options
        if options.get("stored_secret"):
            return self._stored()["secret"]
        if "identity_command" in options:
            command = program.Program(options["identity_command"], options)
            return await command.secret(self.context.config.current.network)
        (file,) = self.watched()
        try:
            text = await trio.to_thread.run_sync(read_text, file, abandon_on_cancel=True)
            if text is None:
                raise AuthctlError("missing", "it does not exist")
            return Secret(clean_secret(text))
        except AuthctlError as error:
            # It may be halfway through a rotation.
            raise AuthctlError("retrying", f"identity_token_file {file}: {error.message}") from None

    def _lent(self, credential: Credential) -> Assertion:
        if credential.identity and not self.profile.options.get("use_access_token"):
            return Assertion.read(credential.identity)
        assertion = Assertion.read(credential.secret)
        # Stops a slip in the config from sending an API key to the token endpoint.
        if credential.base_url and not assertion.is_jwt:
            message = f"{self._lender} has no identity token: it must be a login with scope openid"
            raise AuthctlError("needs_login", message, "authctl login --help")
        return assertion

    async def _claim(self, assertion: Assertion, renewal: Renewal) -> bool:
        """Write down that a single-use token is about to be sent. False if it has been."""
        now, sent = self.context.clock().wall, self.context.records.assertions
        if not assertion.single_use or self.profile.options.get("reuse_identity"):
            return True
        async with self.context.kept(Federation, trio.Lock):  # profiles may share an identity
            if sent.get(assertion.name):
                return False
            renewal.no_way_back()
            stale = {name: None for name, note in sent.all().items() if note["until"] < now}
            until = (assertion.expires_at or now + _WITHOUT_EXPIRY) + _CLOCK_SLACK
            await sent.keep({**stale, assertion.name: {"until": until}})
            return True

    async def _exchange(self, assertion: Assertion, endpoint: Endpoint) -> Credential:
        options, records = self.profile.options, self.context.records
        request: dict[str, str | Secret] = {"grant_type": JWT_BEARER, "assertion": assertion.token}
        request |= {key: options[key] for key in _SENT if key in options}
        note = records.assertions.get(assertion.name)
        if not note:  # it can be sent again, so a late reply is not worth the wait
            endpoint = replace(endpoint, timeout=TIMEOUT)
        try:
            tokens = await endpoint.grant(request)
        except Refused as refusal:
            if note:
                unread = refusal.code.startswith("invalid_request")  # it stopped at the settings
                note = None if unread else {**note, "refused": refusal.code}
                await records.assertions.keep({assertion.name: note})
            raise self._refused(refusal.code) from None
        except Failed as failed:
            if note and not failed.unsure:
                await records.assertions.keep({assertion.name: None})
            raise failed.retrying(self.profile.name) from None
        of, origins, expiry = self._settings(), self.describe().origins, list(tokens.expiry)
        record = ExchangedToken(of=of, origins=origins, access_token=tokens.access, expiry=expiry)
        await records.exchanged.keep({self.profile.name: record})
        return self._credential(tokens.access, tokens.expiry)

    def _endpoint(self) -> Endpoint:
        # A gateway in front of the API is in front of its token endpoint too.
        parts = () if "token_url" in self.profile.options else PARTS
        extras: dict[str, Any] = {part: self.extras(part) for part in parts}
        return self.context.issuer(self.profile.name, self.describe().token_url or "", **extras)

    def _refused(self, code: str) -> AuthctlError:
        advice = "the Console's authentication history, under Workload identity, says why"
        if code.startswith("invalid_request"):
            advice = "check the form of the ids in the config"
        message = f"the server refused to exchange the identity token ({code}); {advice}"
        return AuthctlError("needs_login", message, f"authctl refresh -p {self.profile.name}")

    def _unusable(self, assertion: Assertion, *, expired: bool) -> AuthctlError:
        note = self.context.records.assertions.get(assertion.name)
        code = note.get("refused") if note else None
        why = "has expired" if expired else "is single-use and has been sent"
        if self._lender:
            message = f"the identity token of {self._lender} {why}, and its issuer gave no new one"
            if expired:
                message += " (or this machine's clock is fast)"
            if code:
                message = f"{self._refused(code).message}. Also, {message}"
            elif not self.profile.options.get("use_access_token"):
                message += ". If its access tokens are JWTs, set use_access_token = true"
            return AuthctlError("needs_login", message, self.describe().fix)
        if code:
            return self._refused(code)
        message = f"the identity token {why}; waiting for a new one"
        if not expired:
            message += ". If its issuer has check_jti off, set reuse_identity = true"
        return AuthctlError("retrying", message)

    @property
    def _lender(self) -> str:
        return str(self.profile.options.get("identity_profile", ""))

    def _settings(self) -> str:
        """Return a hash of all that decides whose token it is, and where it goes."""
        values = [self.profile.options.get(key) for key in (*_IDENTITIES, *_SENT, "env")]
        return digest([values, self.describe().origins])
