"""The issuer's endpoints over HTTP."""

import base64
from collections.abc import Callable
from urllib.parse import unquote_plus

from authctl.standin.exchange import Json, Reply, Request
from authctl.standin.issuer import DEVICE_CODE, JWT_BEARER, Issuer

TOKEN_PATH = "/v1/oauth/token"
AUTHORIZE_PATH = "/oauth/authorize"
REVOKE_PATH = "/v1/oauth/revoke"
DEVICE_PATH = "/v1/oauth/device_authorization"
_METADATA_PATHS = ("/.well-known/openid-configuration", "/.well-known/oauth-authorization-server")


def handle(issuer: Issuer, request: Request) -> Reply | None:
    """The reply, or None when the request is not for the issuer."""
    if request.method == "GET":
        return _get(issuer, request)
    endpoints: dict[str, Callable[[Json], tuple[int, Json]]] = {
        TOKEN_PATH: lambda form: issuer.token(form, request.betas),
        REVOKE_PATH: issuer.revoke,
        DEVICE_PATH: issuer.start_device,
    }
    if request.method != "POST" or request.route not in endpoints:
        return None
    try:
        form = request.form()
        scheme, _, login = (request.header("authorization") or "").partition(" ")
        if scheme == "Basic":  # any secret will do
            client_id = unquote_plus(base64.b64decode(login).decode().partition(":")[0])
            form = {"client_id": client_id, **form}
    except ValueError:
        form = {}  # every endpoint refuses this, naming a field that it needs
    return Reply(*endpoints[request.route](form), {"cache-control": "no-store"})


def _get(issuer: Issuer, request: Request) -> Reply | None:
    if request.route == AUTHORIZE_PATH:
        status, body = issuer.authorize(request.query)
        return Reply(302, headers=body) if status == 200 else Reply(status, body)
    if request.route == "/oauth/device":  # visiting verification_uri_complete is the approval
        approved = issuer.decide_device(request.query.get("user_code", ""), approved=True)
        return Reply(200 if approved else 404, {"approved": approved})
    return Reply(200, _metadata(issuer.url)) if request.route in _METADATA_PATHS else None


def _metadata(url: str) -> Json:
    return {
        "issuer": url,
        "authorization_endpoint": url + AUTHORIZE_PATH,
        "token_endpoint": url + TOKEN_PATH,
        "revocation_endpoint": url + REVOKE_PATH,
        "device_authorization_endpoint": url + DEVICE_PATH,
        "response_types_supported": ["code"],
        "grant_types_supported": ["authorization_code", "refresh_token", DEVICE_CODE, JWT_BEARER],
        "code_challenge_methods_supported": ["S256"],
        "token_endpoint_auth_methods_supported": ["none"],
        "scopes_supported": ["openid", "offline_access", "user:profile", "user:inference"],
    }
