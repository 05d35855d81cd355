"""The device-code login (RFC 8628): the user approves on any other machine, and we poll."""

import contextlib
from collections.abc import Mapping
from typing import Any

import trio

from authctl.common.messages.profiles import MAX_LOGIN_WAIT
from authctl.errors import AuthctlError
from authctld.api.issuers import AuthServer
from authctld.base import urls
from authctld.base.secret import Secret
from authctld.credentials.oauth import tokens
from authctld.credentials.oauth.endpoint import Endpoint
from authctld.credentials.oauth.login import Login, Save, challenge, explain, new_verifier
from authctld.credentials.oauth.tokens import Failed, Refused, Tokens

GRANT = "urn:ietf:params:oauth:grant-type:device_code"
_INTERVAL = 5.0  # unless the issuer names one
_SLOWER_BY = 5.0
_MAX_INTERVAL = 60.0


class DeviceLogin(Login):
    """`reply` is the issuer's answer to our request for a code."""

    def __init__(
        self, reply: Mapping[str, Any], endpoint: Endpoint, save: Save, proof: Secret | None = None
    ) -> None:
        super().__init__(save, tokens.seconds_in(reply, "expires_in", MAX_LOGIN_WAIT))
        code, self.user_code, self.url = reply.get("device_code"), reply.get("user_code"), ""
        # The last that is usable wins. `verification_url` is Google's spelling.
        for key in ("verification_url", "verification_uri", "verification_uri_complete"):
            with contextlib.suppress(ValueError):
                self.url = urls.secure_url(reply.get(key))
        if not (self.url and _is_text(code, 4096) and _is_text(self.user_code, 64)):
            message = "the issuer's reply lacks a code or an HTTPS address"
            raise AuthctlError("login_failed", message)
        self.interval = max(tokens.seconds_in(reply, "interval", MAX_LOGIN_WAIT) or _INTERVAL, 0.1)
        self._endpoint, self._secrets = endpoint, {"device_code": Secret(str(code))}
        self._secrets |= {"code_verifier": proof} if proof else {}

    async def _conduct(self) -> None:
        pause = self.interval
        while not self._ended.is_set():
            await trio.sleep(pause)
            try:
                await self._redeem(self._poll)
                pause = self.interval
            except Failed as failed:
                pause = max(min(pause * 2, _MAX_INTERVAL), self.interval, failed.retry_after or 0)
            except Refused as refusal:
                if refusal.code == "expired_token":
                    await self._fail("the code expired before anybody approved it")
                self._end(explain(refusal, "the login"))

    async def _poll(self) -> Tokens | None:
        asked = self._endpoint.clock()
        reply = await self._endpoint.post({"grant_type": GRANT, **self._secrets})
        # Issuers differ on the status that goes with these two.
        if (error := tokens.reply_fields(reply).get("error")) == "slow_down":
            self.interval += _SLOWER_BY
        elif error != "authorization_pending":
            return tokens.read_reply(reply, asked)
        return None


async def device_login(server: AuthServer, endpoint: Endpoint, save: Save) -> DeviceLogin:
    """Ask the issuer for a code, and return the login that waits for its approval."""
    if server.device_url is None:
        message = "this issuer has no device login. Over SSH, pass --no-browser instead of --device"
        raise AuthctlError("login_failed", message)
    fields, verifier = {"scope": server.scope} if server.scope else {}, None
    try:
        reply = await endpoint.post(fields, url=server.device_url)
        if tokens.reply_fields(reply).get("error") == "invalid_request":
            # RFC 8628 has no PKCE, but Keycloak demands it of a client that has it turned on.
            verifier = new_verifier()
            reply = await endpoint.post(fields | challenge(verifier), url=server.device_url)
        if reply.status != 200:
            raise tokens.failure(reply)
    except (Refused, Failed) as error:
        raise explain(error, "a device login") from None
    return DeviceLogin(tokens.reply_fields(reply), endpoint, save, verifier)


def _is_text(value: object, limit: int) -> bool:
    return isinstance(value, str) and 0 < len(value) <= limit and value.isprintable()
