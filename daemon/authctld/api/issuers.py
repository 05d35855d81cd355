"""Authorization servers: Anthropic's two, and any other through its metadata (RFC 8414).

No client id belongs here: users bring their own.
"""

import re
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from authctl.common import api
from authctl.errors import DOCTOR, AuthctlError
from authctld.base import urls
from authctld.base.files import parse_object
from authctld.base.network import Network, Unreachable

_WANTED_SCOPES = ("openid", "offline_access")
# Entra names itself by the tenant's id, or by a placeholder under `common` and `organizations`.
_TENANT = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|\{tenantid\}"


@dataclass(frozen=True)
class AuthServer:
    authorize_url: str | None  # an issuer may have only the device login
    token_url: str
    scope: str
    revoke_url: str | None = None
    issuer: str | None = None
    device_url: str | None = None
    names_itself: bool = False  # in each answer to a login (RFC 9207)
    offline_by_parameter: bool = False  # it has no offline_access scope, like Google

    def is_named(self, name: str) -> bool:
        pattern = re.escape(self.issuer or name).replace(r"\{tenantid\}", f"(?:{_TENANT})")
        return re.fullmatch(pattern, name) is not None


PROVIDERS = {
    "console": AuthServer(
        "https://platform.claude.com/oauth/authorize",
        f"{api.BASE_URL}/v1/oauth/token",
        "user:profile user:inference user:developer",
    ),
    "claude": AuthServer(
        "https://claude.com/cai/oauth/authorize",
        "https://platform.claude.com/v1/oauth/token",
        "user:profile user:inference",
    ),
}


def provider_of(token_url: str) -> str | None:
    """Which of the two a token endpoint belongs to, if either."""
    origins = {api.origin(provider.token_url): name for name, provider in PROVIDERS.items()}
    return origins.get(api.origin(token_url))


async def discover(issuer: str, network: Network) -> AuthServer:
    standard = f"{api.origin(issuer)}/.well-known/oauth-authorization-server{urlsplit(issuer).path}"
    for url in (f"{issuer}/.well-known/openid-configuration", standard):
        try:
            reply = await network.request("GET", url)
            if reply.status == 429 or reply.status >= 500:
                raise Unreachable(f"{issuer} answered {reply.status}; try again", sent=True)
            document = parse_object(reply.body)
        except Unreachable as error:
            raise AuthctlError("login_failed", str(error), DOCTOR) from None
        except AuthctlError:
            continue
        if reply.status == 200:
            return read_metadata(document, issuer)
    advice = "end --issuer before /.well-known" if "/.well-known/" in issuer else "check --issuer"
    raise AuthctlError("login_failed", f"{issuer} publishes no OAuth metadata; {advice}")


def read_metadata(document: dict[str, Any], issuer: str) -> AuthServer:
    # RFC 9700, mix-up: one server must not pass for another.
    named = document.get("issuer")
    if not isinstance(named, str):
        raise AuthctlError("login_failed", f"the metadata at {issuer} names no issuer")
    origin = re.escape(api.origin(issuer))
    same_tenant = re.fullmatch(
        rf"{origin}/[^/]+/v2\.0 {origin}/({_TENANT})/v2\.0", f"{issuer} {named}"
    )
    if named.rstrip("/") != issuer and not same_tenant:
        message = f"{issuer} calls itself {named[:200]!a}; pass that as --issuer"
        if re.fullmatch(rf"https://sts\.[a-z.]+/({_TENANT})/", named):
            message = f"that is Entra's old endpoint; pass --issuer {issuer}/v2.0"
        raise AuthctlError("login_failed", message)
    methods = document.get("code_challenge_methods_supported")
    if isinstance(methods, list) and "S256" not in methods:
        raise AuthctlError("login_failed", f"{issuer} does not support PKCE with S256")

    def endpoint(key: str) -> str:
        try:
            return urls.secure_url(document.get(key))
        except ValueError as error:
            raise AuthctlError("login_failed", f"the issuer's {key} {error}") from None

    def optional(key: str) -> str | None:
        return endpoint(key) if document.get(key) else None

    device_url = optional("device_authorization_endpoint")
    offered = document.get("scopes_supported")
    scopes = (
        [s for s in _WANTED_SCOPES if s in offered] if isinstance(offered, list) else ["openid"]
    )
    return AuthServer(
        (optional if device_url else endpoint)("authorization_endpoint"),
        endpoint("token_endpoint"),
        " ".join(scopes),
        optional("revocation_endpoint"),
        named,
        device_url,
        names_itself=document.get("authorization_response_iss_parameter_supported") is True,
        offline_by_parameter=isinstance(offered, list) and "offline_access" not in offered,
    )
