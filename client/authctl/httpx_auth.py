"""`authctl.Auth`, for httpx and httpx2."""

import importlib
import importlib.util
from collections.abc import AsyncGenerator, Generator
from typing import TYPE_CHECKING, Any

from authctl.common import api
from authctl.common.messages.public_grant import Granted
from authctl.detour import proxy_path, through_proxy
from authctl.errors import AuthctlError
from authctl.process_grant import ProcessGrant

if TYPE_CHECKING:
    from httpx import Auth as _Base
else:
    if not (_found := list(filter(importlib.util.find_spec, ("httpx", "httpx2")))):
        raise ImportError("authctl.Auth needs httpx or httpx2. Run: pip install httpx")
    # Each library accepts only its own Auth.
    _Base = type("_Base", tuple(importlib.import_module(name).Auth for name in _found), {})


class Auth(_Base):
    """Sends a client's calls to the API through authctl's proxy, and leaves its others alone."""

    def __init__(
        self,
        profile: str | None = None,
        *,
        name: str | None = None,
        budget: float | None = None,
        stop_at: float | None = None,
    ) -> None:
        self._grant = ProcessGrant(profile, {"name": name, "budget": budget, "stop_at": stop_at})

    def sync_auth_flow(self, request: Any) -> Generator[Any, Any, None]:
        with through_proxy(_checked(self._grant.for_path(request.url.path), request.url)):
            yield request

    async def async_auth_flow(self, request: Any) -> AsyncGenerator[Any, Any]:
        granted = await self._grant.for_path_async(request.url.path)
        with through_proxy(_checked(granted, request.url)):
            yield request


def _checked(granted: Granted, url: Any) -> Granted:
    if not proxy_path(url, granted) and api.origin(str(url)) == api.origin(granted["api_url"]):
        message = f"{granted['profile']} serves only the paths under {granted['api_url']}"
        raise AuthctlError("wrong_origin", message)
    return granted
