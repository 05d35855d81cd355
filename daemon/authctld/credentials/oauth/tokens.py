"""Reading tokens: from a token reply, a bundle, or an identity token. Nothing here does I/O."""

import base64
import contextlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from authctl.common import api
from authctl.common.text import MAX_SECRET, clean_secret
from authctl.errors import DOCTOR, AuthctlError
from authctld.accounts.account import Account
from authctld.base.clock import Expiry, Moment
from authctld.base.files import parse_object
from authctld.base.instants import parse_instant
from authctld.base.network import Reply
from authctld.base.secret import Secret
from authctld.credentials.naming import naming

# RFC 6749 lets a reply leave out `expires_in`. If this guess is too long, a 401 corrects it.
ASSUMED_LIFETIME = 3600.0
_PASSING = re.compile("temporar|server_error|api_error|overloaded|rate_limit|slow_down|timeout")
_FORBIDDEN = ("invalid_grant", "invalid_client", "unauthorized_client", "access_denied")
# Entra's refusals that depend on where, when or on which device one asks.
_CONDITIONAL = (50005, 50053, 50076, 50131, 50158, 53000, 53001, 53003)
_CONDITIONAL_PAUSE = 30.0


@dataclass(frozen=True)
class Tokens:
    access: Secret
    refresh: Secret | None
    expiry: Expiry
    identity: Secret | None = None  # the OpenID Connect id token
    account: Account | None = None
    plan: str | None = None
    login_ends: float | None = None

    def to_record(self) -> Any:
        """Return the fields of a `StoredSecret`."""
        return {
            "access_token": self.access,
            "refresh_token": self.refresh,
            "id_token": self.identity,
            "expiry": list(self.expiry),
            "account": self.account and list(self.account),
            "login_ends": self.login_ends,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Tokens":
        refresh, identity, ends = map(record.get, ("refresh_token", "id_token", "login_ends"))
        account = Account(*parts) if (parts := record.get("account")) else None
        expiry = Expiry(*record["expiry"])
        return cls(record["access_token"], refresh, expiry, identity, account, login_ends=ends)


class Refused(Exception):
    """The server said no. `code` is its OAuth error, and `entra` Entra's own number for it."""

    def __init__(self, code: str, description: object = None) -> None:
        found = re.match(r"AADSTS(\d{4,8})\b", str(description))
        super().__init__(f"{code}, {found[0]}" if found else code)
        self.code, self.entra = code, int(found[1]) if found else None


class Failed(Exception):
    """No verdict. `unsure` says that the server may have spent what we sent."""

    def __init__(
        self, reason: str, *, unsure: bool, answered: bool = False, retry_after: float | None = None
    ) -> None:
        super().__init__(reason)
        self.unsure, self.answered, self.retry_after = unsure, answered, retry_after

    def retrying(self, profile: str | None = None) -> AuthctlError:
        # If the server has answered, the network is fine and `doctor` would find nothing.
        fix = f"authctl refresh -p {profile}" if profile and self.answered else DOCTOR
        return AuthctlError("retrying", str(self), fix, self.retry_after)


def read_reply(reply: Reply, asked: Moment, old: Tokens | None = None) -> Tokens:
    """Return the tokens in a reply to a request sent at `asked`, and the rest of `old`."""
    fields = reply_fields(reply)
    if 200 <= reply.status < 300 and (access := _token(fields.get("access_token"))):
        lasts = seconds_in(fields, "refresh_token_expires_in")
        return Tokens(
            access,
            _token(fields.get("refresh_token")) or (old.refresh if old else None),
            Expiry.after(_lifetime(fields, asked), asked),
            _token(fields.get("id_token")) or (old.identity if old else None),
            _account(fields) or (old.account if old else None),
            old.plan if old else None,
            asked.wall + lasts if lasts else old.login_ends if old else None,
        )
    error = failure(reply)
    if old and isinstance(error, Refused) and error.entra in _CONDITIONAL:
        reason = f"the issuer refuses it here or now ({error}). If that lasts, log in again"
        raise Failed(reason, unsure=False, answered=True, retry_after=_CONDITIONAL_PAUSE)
    raise error


def reply_fields(reply: Reply) -> dict[str, Any]:
    try:
        return _snake_case(parse_object(reply.body))
    except AuthctlError:
        return {}


def failure(reply: Reply) -> Refused | Failed:
    """Say what a reply without tokens means."""
    error = reply_fields(reply).get("error")
    code = error.get("type") if isinstance(error, dict) else error
    # Only a plain word is repeated: a server's prose may quote the token.
    if not isinstance(code, str) or not re.fullmatch(r"[a-z_]{3,40}", code):
        code = None
    # A 403 with another code is as likely a firewall's.
    is_verdict = reply.status in (200, 400, 401) or (reply.status == 403 and code in _FORBIDDEN)
    if code and is_verdict and not _PASSING.search(code):
        return Refused(code, reply_fields(reply).get("error_description"))
    detail = f" ({code})" if code else " without a token" if reply.status < 300 else ""
    return Failed(
        f"the token endpoint answered {reply.status}{detail}",
        # A gateway may give up on a server that goes on to rotate.
        unsure=reply.status < 300 or reply.status in (500, 502, 504),
        answered=True,
        retry_after=api.retry_after(reply.headers),
    )


def read_bundle(text: str, now: Moment) -> tuple[Tokens, dict[str, Any]]:
    """Return the tokens in a bundle that a user supplies, and the settings that it carries."""
    with naming("the bundle"):
        fields = _snake_case(parse_object(text.strip()))
        if "claude_ai_oauth" in fields:
            message = "it is Claude Code's own login, and a copy would log Claude Code out"
            raise AuthctlError("bad_input", message, "authctl use claude-code")
        access, refresh = (_pasted(fields, key) for key in ("access_token", "refresh_token"))
        if (end := fields.get("expires_at", fields.get("expires"))) is not None:
            expiry = Expiry.at(parse_instant(end, "expires_at"), now)
        else:
            # `expires_in` counts from a moment that is gone, so renew soon to learn the truth.
            expiry = Expiry.at(now.wall + min(seconds_in(fields, "expires_in") or 0, 60), now)
    settings = {key: fields[key] for key in ("client_id", "token_url") if fields.get(key)}
    return Tokens(access, refresh, expiry, _token(fields.get("id_token"))), settings


def _pasted(fields: Mapping[str, Any], key: str) -> Secret:
    if not isinstance(value := fields.get(key, fields.get(key.removesuffix("_token"))), str):
        needs = "it needs access_token, refresh_token and expires_at"
        raise AuthctlError("bad_input", f"{key} is missing; {needs}")
    with naming(key):
        return Secret(clean_secret(value))


def _snake_case(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {re.sub("(?<=[a-z])(?=[A-Z])", "_", k.strip()).lower(): v for k, v in fields.items()}


def _account(fields: Mapping[str, Any]) -> Account | None:
    user, group = fields.get("account"), fields.get("organization")
    if not (isinstance(user, dict) and isinstance(group, dict)):
        return None
    email = user.get("email_address")
    return Account.read(group.get("uuid"), user.get("uuid"), email, group.get("name"))


def _token(value: object) -> Secret | None:
    text = value.strip() if isinstance(value, str) else ""
    return Secret(text) if len(text) <= MAX_SECRET and re.fullmatch("[ -~]+", text) else None


def seconds_in(fields: Mapping[str, Any], key: str, most: float = 1e10) -> float | None:
    """Return a span of time, if it is a sensible one. Some servers say 0 for "does not expire"."""
    with contextlib.suppress(KeyError, TypeError, ValueError, OverflowError):
        if 0 < (seconds := float(fields[key])) <= most and not isinstance(fields[key], bool):
            return seconds
    return None


def _lifetime(fields: Mapping[str, Any], asked: Moment) -> float:
    seconds = seconds_in(fields, "expires_in") or 0
    with contextlib.suppress(AuthctlError):
        seconds = seconds or parse_instant(fields.get("expires_at"), "") - asked.wall
    return seconds if 0 < seconds < 1e10 else ASSUMED_LIFETIME


@dataclass(frozen=True)
class Assertion:
    """An identity token, as far as federation reads it. Anthropic verifies it; we do not."""

    token: Secret
    name: str  # a hash that is equal for tokens that the server takes for the same
    single_use: bool
    expires_at: float | None
    is_jwt: bool

    @classmethod
    def read(cls, token: Secret) -> "Assertion":
        try:
            _, payload, _ = token.reveal().split(".")
            claims = parse_object(base64.urlsafe_b64decode(payload + "=="))
        except (ValueError, AuthctlError):
            return cls(token, token.fingerprint(), True, None, False)  # it could be single-use
        # The server takes each `jti` of an issuer once, and a token without one again and again.
        single_use = "jti" in claims
        named = Secret(json.dumps([claims.get("iss"), claims["jti"]])) if single_use else token
        end = claims.get("exp")
        expires_at = float(end) if isinstance(end, int | float) and 0 <= end < 1e11 else None
        return cls(token, named.fingerprint(), single_use, expires_at, True)

    def expired(self, now: float) -> bool:
        return self.expires_at is not None and self.expires_at <= now
