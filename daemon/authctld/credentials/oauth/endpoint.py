"""Requests to a token endpoint."""

import base64
import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote_plus

import trio

from authctl.common import api
from authctld.base.clock import Clock
from authctld.base.network import Network, Reply, Unreachable
from authctld.base.secret import Secret
from authctld.credentials.oauth.tokens import Failed, Tokens, read_reply, reply_fields

# A late reply may hold the only new token, so it is awaited for longer than gateways wait. This is
# less than clients wait for an edit (150 s), and than other machines respect a lease (300 s).
_PATIENCE = 120.0
_REVOKE_TIMEOUT = 10.0
_CLIENT_REFUSED = ("invalid_client", "unauthorized_client", "invalid_request")
JWT_BEARER = "urn:ietf:params:oauth:grant-type:jwt-bearer"
# By provider and grant, where it is not a plain form: whether it is JSON, and its beta header.
_DIALECTS: dict[tuple[str | None, str | None], tuple[bool, str | None]] = {
    ("claude", "authorization_code"): (True, None),
    ("claude", "refresh_token"): (True, None),
    ("console", "refresh_token"): (True, api.OAUTH_BETA),
    (None, JWT_BEARER): (True, f"{api.OAUTH_BETA},oidc-federation-2026-04-01"),
}

# By address and client id: the way of sending the client's secret that last worked.
_accepted_way: dict[tuple[str, str], int] = {}


@dataclass(frozen=True)
class Endpoint:
    """One client's way to one token endpoint. Its methods raise Refused or Failed."""

    url: str
    client_id: str
    network: Network
    clock: Clock
    release: Callable[[Any], Any]  # the gate: it logs what leaves, and makes its secrets text
    provider: str | None = None
    client_secret: Secret | None = None  # some issuers give one even to a desktop client
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)  # for a gateway
    params: Mapping[str, str] = field(default_factory=dict, repr=False)
    timeout: float = _PATIENCE

    async def refresh(self, old: Tokens) -> Tokens:
        assert old.refresh is not None
        return await self.grant({"grant_type": "refresh_token", "refresh_token": old.refresh}, old)

    async def revoke(self, record: Mapping[str, Any]) -> bool:
        """Revoke a stored login (RFC 7009). Returns True if the issuer confirms it."""
        kind = "refresh_token" if record["refresh_token"] else "access_token"
        with trio.move_on_after(_REVOKE_TIMEOUT), contextlib.suppress(Failed):
            reply = await self.post({"token": record[kind], "token_type_hint": kind})
            return 200 <= reply.status < 300
        return False

    async def grant(self, fields: Mapping[str, str | Secret], old: Tokens | None = None) -> Tokens:
        asked = self.clock()
        return read_reply(await self.post(fields), asked, old)

    async def post(self, given: Mapping[str, str | Secret], *, url: str | None = None) -> Reply:
        """Send a form as this client, to the token endpoint or to another `url` of its issuer."""
        fields, secret = self.release([given, self.client_secret])
        as_json, beta = _DIALECTS.get((self.provider, fields.get("grant_type")), (False, None))
        headers = {**self.headers, **({"anthropic-beta": beta} if beta else {})}

        async def send(form: dict[str, str], more: dict[str, str]) -> Reply:
            body: dict[str, Any] = {"json" if as_json else "data": form, "timeout": self.timeout}
            try:
                return await self.network.request(
                    "POST", url or self.url, headers=headers | more, params=self.params, **body
                )
            except Unreachable as error:
                raise Failed(str(error), unsure=error.sent) from None

        named = {"client_id": self.client_id} if self.client_id else {}
        if not secret:
            return await send(fields | named, {})
        # Issuers disagree on where a secret goes, often by client, and no metadata says. One that
        # refuses the client has spent no code or token, so the next way can be tried.
        pair = f"{quote_plus(self.client_id)}:{quote_plus(secret)}"
        basic = {"authorization": f"Basic {base64.b64encode(pair.encode()).decode()}"}
        ways = [({}, basic), (named | {"client_secret": secret}, {}), (named, basic)]
        place, refusals = (url or self.url, self.client_id), []
        for way in sorted(range(len(ways)), key=lambda way: way != _accepted_way.get(place)):
            reply = await send(fields | ways[way][0], ways[way][1])
            error = reply_fields(reply).get("error")
            if error not in _CLIENT_REFUSED and (error or reply.status != 401):
                if reply.status < 429:
                    _accepted_way[place] = way
                return reply
            refusals.append(reply)
        return refusals[0]
