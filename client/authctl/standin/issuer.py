"""The authorization server's rules, with no I/O."""

import hashlib
import re
import secrets
import threading
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec
from urllib.parse import urlencode

from authctl.standin import identity
from authctl.standin.counts import Counts
from authctl.standin.exchange import Json

CLIENT_ID = "stand-in-client"
OAUTH_BETA = "oauth-2025-04-20"
FEDERATION_BETA = "oidc-federation-2026-04-01"
JWT_BEARER = "urn:ietf:params:oauth:grant-type:jwt-bearer"
DEVICE_CODE = "urn:ietf:params:oauth:grant-type:device_code"

ACCESS_PREFIX = "fake-access-"
DEFAULT_SCOPE = "user:profile user:inference"
CODE_LIFETIME = 600
# A setup token is recognised by its prefix and by a length of 80 or more.
PREFIXED_TOKEN_LENGTH = 96

_CHALLENGE = re.compile(r"[A-Za-z0-9_-]{43}")
_LOOPBACK = re.compile(r"https?://(localhost|127\.0\.0\.1|\[::1\])(:\d+)?(/[^\s#]*)?")
_VERIFIER = re.compile(r"[A-Za-z0-9._~-]{43,128}")

Form = Mapping[str, Any]
_P = ParamSpec("_P")


class _Refusal(Exception):
    def __init__(self, error: str, description: str) -> None:
        status = 401 if error == "invalid_client" else 400
        self.reply = status, {"error": error, "error_description": description}


@dataclass
class _Login:
    prefix: str = ACCESS_PREFIX
    scope: str = DEFAULT_SCOPE
    refresh_token: str | None = None  # the only one that is not spent
    alive: bool = True


@dataclass
class _Device:
    user_code: str
    scope: str
    expires_at: float
    next_poll: float = 0
    approved: bool | None = None


def _endpoint(
    rule: "Callable[Concatenate[Issuer, _P], Json]",
) -> "Callable[Concatenate[Issuer, _P], tuple[int, Json]]":
    """Run one of the issuer's methods under its lock, and return a status with its JSON."""

    def answer(issuer: "Issuer", /, *args: _P.args, **options: _P.kwargs) -> tuple[int, Json]:
        with issuer._lock:
            try:
                return 200, rule(issuer, *args, **options)
            except _Refusal as refusal:
                return refusal.reply

    return answer


class Issuer:
    """A strict OAuth server. Endpoints take the request's fields and give (status, JSON)."""

    def __init__(self, clock: Callable[[], float] = time.time, lifetime: float = 3600.0) -> None:
        self.clock = clock
        self.lifetime = lifetime
        self.url = "http://127.0.0.1"
        self.client_id = CLIENT_ID
        self.any_client_id = False
        self.device_interval = 1
        self.counts = Counts()
        self._lock = threading.RLock()
        self._access: dict[str, tuple[_Login, float]] = {}
        self._refresh: dict[str, _Login] = {}
        self._codes: dict[str, Form] = {}
        self._devices: dict[str, _Device] = {}
        self._assertions: set[str] = set()

    def issue(self, lifetime: float | None = None, prefix: str = ACCESS_PREFIX) -> Json:
        """A new login, as a bundle. `lifetime` is for its first access token only."""
        with self._lock:
            reply = self._log_in(_Login(prefix), lifetime)
            pair = {name: reply[name] for name in ("access_token", "refresh_token")}
            return pair | {"expires_at": self._access[reply["access_token"]][1]}

    def accepts(self, access_token: str) -> bool:
        login, expires_at = self._access.get(access_token, (_Login(), 0))
        return login.alive and self.clock() < expires_at

    def expire_access_tokens(self) -> None:
        with self._lock:
            self._access.clear()

    def identity_token(self, lifetime: float | None = None, **claims: Any) -> str:
        """A new JWT that federation accepts once."""
        now = self.clock()
        standard = {
            "iss": self.url,
            "sub": "stand-in-user",
            "aud": self.client_id,
            "iat": int(now),
            "exp": now + (self.lifetime if lifetime is None else lifetime),
            "jti": secrets.token_hex(8),
        }
        return identity.encode(standard | claims)

    def decide_device(self, user_code: str | None, approved: bool) -> bool:
        """Answer for the user, for one code or all that wait. False if none was waiting."""
        with self._lock:
            waiting = [each for each in self._devices.values() if each.approved is None]
            for device in (meant := [d for d in waiting if user_code in (None, d.user_code)]):
                device.approved = approved
            return bool(meant)

    def _check_client(self, form: Form) -> None:
        if not self.any_client_id and form.get("client_id") != self.client_id:
            raise _Refusal("invalid_client", "client_id is missing or unknown")

    @_endpoint
    def authorize(self, query: Form) -> Json:
        """Consent at once, and return the `location` to redirect to."""
        self._check_client(query)
        if query.get("response_type") != "code":
            raise _Refusal("unsupported_response_type", "response_type must be code")
        if query.get("code_challenge_method") != "S256":
            raise _Refusal("invalid_request", "code_challenge_method must be S256")
        if not _CHALLENGE.fullmatch(_field(query, "code_challenge")):
            raise _Refusal("invalid_request", "code_challenge is not an unpadded SHA-256")
        state, redirect = _field(query, "state"), _field(query, "redirect_uri")
        if not _LOOPBACK.fullmatch(redirect):
            raise _Refusal("invalid_request", "redirect_uri must be on loopback")
        code = _secret("fake-code-")
        self._codes[code] = query
        joint = "&" if "?" in redirect else "?"
        return {"location": redirect + joint + urlencode({"code": code, "state": state})}

    @_endpoint
    def token(self, form: Form, betas: Collection[str] | None = None) -> Json:
        """Serve any grant. `betas` is the `anthropic-beta` header, where there is HTTP."""
        self.counts.add("token_requests")
        grant_type = _field(form, "grant_type")
        if grant_type == JWT_BEARER:
            if betas is not None and not {OAUTH_BETA, FEDERATION_BETA} <= set(betas):
                raise _Refusal("invalid_request", f"needs betas {OAUTH_BETA},{FEDERATION_BETA}")
            return self._federate(form)
        if betas and FEDERATION_BETA in betas:
            raise _Refusal("invalid_request", f"{FEDERATION_BETA} is for jwt-bearer grants only")
        grants = {
            "authorization_code": self._redeem_code,
            "refresh_token": self._rotate,
            DEVICE_CODE: self._poll_device,
        }
        if grant_type not in grants:
            raise _Refusal("unsupported_grant_type", "grant_type is unknown")
        self._check_client(form)
        return grants[grant_type](form)

    def _redeem_code(self, form: Form) -> Json:
        if (asked := self._codes.pop(_field(form, "code"), None)) is None:
            raise _Refusal("invalid_grant", "the code is unknown or was already used")
        if form.get("redirect_uri") != asked["redirect_uri"]:
            raise _Refusal("invalid_grant", "redirect_uri differs from the authorization request")
        if form.get("state", asked["state"]) != asked["state"]:
            raise _Refusal("invalid_grant", "state differs from the authorization request")
        verifier = _field(form, "code_verifier")
        challenge = identity.base64url(hashlib.sha256(verifier.encode()).digest())
        if not _VERIFIER.fullmatch(verifier) or challenge != asked["code_challenge"]:
            raise _Refusal("invalid_grant", "code_verifier does not match the challenge")
        return self._log_in(_Login(scope=asked.get("scope", DEFAULT_SCOPE)))

    def _rotate(self, form: Form) -> Json:
        token = _field(form, "refresh_token")
        login = self._refresh.get(token)
        if login is None:
            raise _Refusal("invalid_grant", "the refresh token is unknown")
        if token != login.refresh_token:
            login.alive = False
            self.counts.add("reused")
            raise _Refusal("invalid_grant", "the refresh token was already used")
        if not login.alive:
            raise _Refusal("invalid_grant", "the login has ended")
        self.counts.add("refreshes")
        return self._new_pair(login)

    def _federate(self, form: Form) -> Json:
        assertion = _field(form, "assertion")
        optional = form.keys() & {"service_account_id", "workspace_id"}
        for field in ("federation_rule_id", "organization_id", *optional):
            _field(form, field)
        claims = identity.claims_of(assertion)
        expires_at = claims.get("exp")
        if isinstance(expires_at, int | float) and expires_at <= self.clock():
            raise _Refusal("invalid_grant", "the assertion has expired")
        name = str(claims.get("jti", assertion))
        if name in self._assertions:
            raise _Refusal("invalid_grant", "jti_reused")
        self._assertions.add(name)
        self.counts.add("exchanges")
        return self._new_access(_Login())

    @_endpoint
    def start_device(self, form: Form) -> Json:
        self._check_client(form)
        device_code, user_code = _secret("fake-device-"), f"FAKE-{secrets.token_hex(3).upper()}"
        scope = str(form.get("scope", DEFAULT_SCOPE))
        self._devices[device_code] = _Device(user_code, scope, self.clock() + CODE_LIFETIME)
        return {
            "device_code": device_code,
            "user_code": user_code,
            "verification_uri": f"{self.url}/oauth/device",
            "verification_uri_complete": f"{self.url}/oauth/device?user_code={user_code}",
            "expires_in": CODE_LIFETIME,
            "interval": self.device_interval,
        }

    def _poll_device(self, form: Form) -> Json:
        device_code = _field(form, "device_code")
        device, now = self._devices.get(device_code), self.clock()
        if device is None:
            raise _Refusal("invalid_grant", "the device code is unknown or was already used")
        if now >= device.expires_at:
            raise _Refusal("expired_token", "the device code has expired")
        if device.approved is None:
            # The slack keeps network jitter from looking like haste.
            early, device.next_poll = now < device.next_poll, now + self.device_interval * 0.8
            raise _Refusal("slow_down" if early else "authorization_pending", "no answer yet")
        if not device.approved:
            raise _Refusal("access_denied", "the user refused")
        del self._devices[device_code]
        return self._log_in(_Login(scope=device.scope))

    @_endpoint
    def revoke(self, form: Form) -> Json:
        """End the login of either token, as in RFC 7009. An unknown one is no error."""
        self._check_client(form)
        token = _field(form, "token")
        login = self._access[token][0] if token in self._access else self._refresh.get(token)
        if login and login.alive:
            login.alive = False
            self.counts.add("revoked")
        return {}

    def _log_in(self, login: _Login, lifetime: float | None = None) -> Json:
        self.counts.add("logins")
        return self._new_pair(login, lifetime)

    def _new_pair(self, login: _Login, lifetime: float | None = None) -> Json:
        login.refresh_token = _secret("fake-refresh-")
        self._refresh[login.refresh_token] = login
        reply = self._new_access(login, lifetime) | {"refresh_token": login.refresh_token}
        if "openid" in login.scope.split():
            reply["id_token"] = self.identity_token()
        return reply

    def _new_access(self, login: _Login, lifetime: float | None = None) -> Json:
        seconds = float(self.lifetime if lifetime is None else lifetime)
        token = _secret(login.prefix)
        if login.prefix != ACCESS_PREFIX:
            token = token.ljust(PREFIXED_TOKEN_LENGTH, "A")
        self._access[token] = login, self.clock() + seconds
        return {
            "access_token": token,
            "token_type": "Bearer",
            "expires_in": int(seconds) if seconds.is_integer() else seconds,
            "scope": login.scope,
        }


def _field(form: Form, name: str) -> str:
    value = form.get(name)
    if not isinstance(value, str) or not value:
        raise _Refusal("invalid_request", f"{name} is missing or is not text")
    return value


def _secret(prefix: str) -> str:
    return prefix + secrets.token_hex(12)
