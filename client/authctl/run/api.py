"""Call the API as one more tool behind the proxy, so that policy, limits and usage apply."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from authctl import __version__
from authctl.common import api
from authctl.errors import AuthctlError
from authctl.lookup import selection, working_folder
from authctl.run.lease import lease

if TYPE_CHECKING:
    import httpx

Json = dict[str, Any]

_PAGE = 1000  # models; the most that the API gives at once
_MAX_PAGES = 20


class Api:
    def __init__(self, http: "httpx.Client", profile: str) -> None:
        self.http, self.profile = http, profile
        self.billed = profile  # or the fallback that was used

    def models(self) -> list[Json]:
        """Newest first."""
        found: dict[str, Json] = {}
        query: dict[str, Any] = {"limit": _PAGE}
        for _ in range(_MAX_PAGES):
            page = self.read(self.http.get("/v1/models", params=query))
            if not isinstance(data := page.get("data"), list):
                raise self.garbled()
            found |= {m["id"]: m for m in data if isinstance(m, dict) and type(m.get("id")) is str}
            if not page.get("has_more") or page.get("last_id") in (None, query.get("after_id")):
                break
            query["after_id"] = page["last_id"]
        return list(found.values())

    def model(self, name: str) -> Json:
        return self.read(self.http.get(f"/v1/models/{quote(name, safe='', errors='replace')}"))

    def read(self, reply: "httpx.Response") -> Json:
        """A reply's JSON object. An error reply is raised."""
        reply.read()
        try:
            body = reply.json()
        except ValueError:
            body = None
        if not reply.is_success:
            # Where not even the list is found, base_url is wrong, and `doctor` says how.
            command = "doctor" if reply.url.path == "/v1/models" else "models"
            fix = f"authctl {command}" if reply.status_code == 404 else None
            raise self.failure(body, f"answered {reply.status_code}", fix)
        if not isinstance(body, dict):
            raise self.garbled()
        return body

    def failure(self, body: object, what: str, fix: str | None = None) -> AuthctlError:
        error: Any = body.get("error", body) if isinstance(body, dict) else None  # gateways differ
        error = error if isinstance(error, dict) else {"message": error}
        if {"code", "reason", "fix"} <= error.keys():  # the proxy's own
            return AuthctlError(error["code"], str(error["reason"]), error["fix"])
        message = str(error.get("message") or "it gave no reason")
        return AuthctlError("api_error", f"{self.profile}: the API {what}: {message}", fix)

    def garbled(self) -> AuthctlError:
        message = f"{self.profile}: the reply is not the Anthropic API's; check its base_url"
        return AuthctlError("api_error", message)


@contextlib.contextmanager
def connected(
    tool: str,
    profile: str | None,
    warn: Callable[[str], None],
    default_retention: str | None = None,
) -> Iterator[Api]:
    import httpx

    folder, chosen = working_folder(), selection(profile)
    with (
        lease(name=tool, folder=folder, default_retention=default_retention, **chosen) as granted,
        httpx.Client(
            # There is no TLS on a Unix socket, and loading the trust store takes time.
            transport=httpx.HTTPTransport(uds=granted["socket"], verify=False),
            base_url="http://localhost",
            headers={
                "x-api-key": granted["token"],
                "anthropic-version": api.VERSION,
                "user-agent": f"authctl/{__version__}",
            },
            timeout=None,  # the proxy has the limits
            trust_env=False,
        ) as http,
    ):
        if granted["warning"]:
            warn(granted["warning"])
        try:
            yield Api(http, granted["profile"])
        except httpx.RequestError:
            message = f"{granted['profile']}: the reply broke off"
            raise AuthctlError("unreachable", message, "authctl status --probe") from None


def supports(model: Json, *path: str) -> bool:
    """Whether a model's `capabilities` say so at `path`."""
    found: object = model
    for key in ("capabilities", *path, "supported"):
        found = found.get(key) if isinstance(found, dict) else None
    return found is True
