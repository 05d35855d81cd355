"""The device-code login (RFC 8628): the user approves on any other machine, and we poll."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import trio

from authctl.common.messages.profiles import MAX_LOGIN_WAIT
from authctl.errors import AuthctlError
from authctld.api.issuers import AuthServer
from authctld.base import urls
from authctld.base.secret import Secret
from authctld.credentials.oauth.endpoint import Endpoint
from authctld.credentials.oauth.login import Login, Save, challenge, explain, new_verifier
from authctld.credentials.oauth.tokens import Failed, Refused, failure, read_reply, reply_fields

GRANT = "urn:ietf:params:oauth:grant-type:device_code"
_DEFAULT_INTERVAL = 5.0
_SLOWER_BY = 5.0
_MAX_INTERVAL = 60.0


@dataclass(frozen=True)
class DeviceCode:
    device_code: Secret
    user_code: str
    url: str
    interval: float
    lifetime: float | None = None
    verifier: Secret | None = None


def read_code(fields: Mapping[str, Any]) -> DeviceCode:
    device_code, user_code = fields.get("device_code"), fields.get("user_code")
    url = None
    # The last that is usable wins. `verification_url` is Google's spelling.
    for key in ("verification_url", "verification_uri", "verification_uri_complete"):
        with contextlib.suppress(ValueError):
            url = urls.secure_url(fields.get(key))
    if not (url and _is_text(device_code, 4096) and _is_text(user_code, 64)):
        raise AuthctlError("login_failed", "the issuer's reply lacks a code or an HTTPS address")
    interval = max(_seconds(fields, "interval") or _DEFAULT_INTERVAL, 0.1)
    secret = Secret(str(device_code))
    return DeviceCode(secret, str(user_code), url, interval, _seconds(fields, "expires_in"))


def _seconds(fields: Mapping[str, Any], key: str) -> float | None:
    with contextlib.suppress(KeyError, TypeError, ValueError, OverflowError):
        if 0 < (seconds := float(fields[key])) <= MAX_LOGIN_WAIT:
            return seconds
    return None


def _is_text(value: object, limit: int) -> bool:
    return isinstance(value, str) and 0 < len(value) <= limit and value.isprintable()


async def ask_for_code(server: AuthServer, endpoint: Endpoint) -> DeviceCode:
    if server.device_url is None:
        message = "this issuer has no device login. Over SSH, pass --no-browser instead of --device"
        raise AuthctlError("login_failed", message)
    try:
        fields = {"scope": server.scope} if server.scope else {}
        reply = await endpoint.post(fields, url=server.device_url)
        verifier = None
        if reply_fields(reply).get("error") == "invalid_request":
            # RFC 8628 has no PKCE, but Keycloak demands it of a client that has it turned on.
            verifier = new_verifier()
            reply = await endpoint.post(fields | challenge(verifier), url=server.device_url)
        if reply.status != 200:
            raise failure(reply)
    except (Refused, Failed) as error:
        raise explain(error, "a device login") from None
    return replace(read_code(reply_fields(reply)), verifier=verifier)


class DeviceLogin(Login):
    def __init__(self, code: DeviceCode, endpoint: Endpoint, save: Save) -> None:
        super().__init__(save, code.lifetime)
        self.url, self.user_code = code.url, code.user_code
        self._code, self._endpoint, self._interval = code, endpoint, code.interval

    async def _conduct(self) -> None:
        pause = self._interval
        while self._outcome is None:
            await trio.sleep(pause)
            try:
                async with self._redeeming:
                    if self._outcome is None:
                        with trio.CancelScope(shield=True):
                            await self._poll()
                pause = self._interval
            except Failed as failed:
                pause = max(min(pause * 2, _MAX_INTERVAL), self._interval, failed.retry_after or 0)
            except Refused as refusal:
                if refusal.code == "expired_token":
                    await self._fail("the code expired before anybody approved it")
                self._end(explain(refusal, "the login"))

    async def _poll(self) -> None:
        asked = self._endpoint.clock()
        fields = {"grant_type": GRANT, "device_code": self._code.device_code.reveal()}
        if self._code.verifier:
            fields["code_verifier"] = self._code.verifier.reveal()
        reply = await self._endpoint.post(fields)
        # Issuers differ on the status that goes with these two.
        error = reply_fields(reply).get("error")
        if error == "slow_down":
            self._interval += _SLOWER_BY
        elif error != "authorization_pending":
            await self._succeed(read_reply(reply, asked))
