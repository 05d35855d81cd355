"""`authctl.sdk_options`, for the official `anthropic` package."""

from typing import Any

from authctl.common import api
from authctl.common.messages.public_grant import Granted
from authctl.detour import proxy_path, through_proxy
from authctl.errors import AuthctlError
from authctl.process_grant import ProcessGrant

try:
    from anthropic import APIRequest, Middleware
    from httpx2 import URL
except ImportError:
    raise ImportError("sdk_options needs the SDK. Run: pip install 'anthropic>=2.25'") from None


def sdk_options(
    profile: str | None = None,
    *,
    name: str | None = None,
    budget: float | None = None,
    stop_at: float | None = None,
) -> dict[str, Any]:
    """Keyword arguments for `Anthropic` or `AsyncAnthropic`, which then call through the proxy."""
    grant = ProcessGrant(profile, {"name": name, "budget": budget, "stop_at": stop_at})
    return {
        # Never sent. Without it the SDK would look for a credential in the environment.
        "api_key": "supplied-by-authctl",
        "base_url": grant.for_path()["api_url"],
        "middleware": [_ThroughProxy(grant)],
    }


class _ThroughProxy(Middleware):
    """Middleware, and not `http_client`, which the program may want to pass itself."""

    def __init__(self, grant: ProcessGrant) -> None:
        self._grant = grant

    def handle(self, request: APIRequest, call_next: Any) -> Any:
        with through_proxy(granted := self._grant.for_path(_path(request))):
            return call_next(_confined(request, granted))

    async def handle_async(self, request: APIRequest, call_next: Any) -> Any:
        with through_proxy(granted := await self._grant.for_path_async(_path(request))):
            return await call_next(_confined(request, granted))


def _path(request: APIRequest) -> str:
    return request.url.partition("?")[0]


def _confined(request: APIRequest, granted: Granted) -> APIRequest:
    """Keep a request from leaving the API, by an absolute URL or by a redirect."""
    if "://" in _path(request) and not proxy_path(URL(request.url), granted):
        message = f"{granted['profile']} is not for {api.origin(request.url)}"
        raise AuthctlError("wrong_origin", message)
    request.options.follow_redirects = False
    return request
