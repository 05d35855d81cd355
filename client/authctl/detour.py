"""Lead an httpx or httpx2 client's calls to the daemon's proxy.

The request keeps its URL and never holds the grant. A transport of ours adds the grant and
connects to the proxy itself, so no HTTP_PROXY, redirect or log of the client's can get it.

Neither httpx's `Auth` nor the SDK's middleware is told which client it serves, and neither can
choose a transport. So we find the client among our callers, and add to its private `_mounts`.
"""

import contextlib
import functools
import os
import sys
import time
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any

from authctl.common import api
from authctl.common.messages.lookup import get_status
from authctl.common.messages.public_grant import Granted
from authctl.connection import call
from authctl.errors import AuthctlError
from authctl.lookup import in_thread

# The proxy puts this in a batch's `results_url`. No real server has the port 0.
_HOST = "127.0.0.1:0"
_WAKING_PAUSES = (0.0, 0.05, 0.2, 1.0)
_current: ContextVar[Granted | None] = ContextVar("authctl", default=None)


def proxy_path(url: Any, granted: Granted) -> str | None:
    """Return the path and query to ask the proxy for, or None if httpx's `url` is not the API's."""
    text = str(url)
    for base in (granted["api_url"], api.BASE_URL, f"http://{_HOST}"):
        if text.startswith(start := _spelled_by(url.__class__, f"{base}/")):
            return text[len(start) - 1 :]
    return None


@functools.cache
def _spelled_by(url_class: Any, url: str) -> str:
    return str(url_class(url))


@contextlib.contextmanager
def through_proxy(granted: Granted) -> Iterator[None]:
    """Within the block, the client that is calling us sends its calls to the API on `granted`."""
    client = _calling_client()
    if _IS_FOR_THE_API not in client._mounts:
        is_newer = isinstance(client.base_url, getattr(sys.modules.get("httpx2"), "URL", ()))
        http = sys.modules["httpx2" if is_newer else "httpx"]
        if not isinstance(client._transport, http.MockTransport):  # a test must spend nothing
            client._mounts = {_IS_FOR_THE_API: _Transport(http), **client._mounts}
    before = _current.get()
    _current.set(granted)
    try:
        yield
    finally:
        _current.set(before)


def _calling_client() -> Any:
    frame: FrameType | None = sys._getframe(1)
    while frame:
        if frame.f_globals.get("__package__") in ("httpx", "httpx2", "anthropic"):
            caller = frame.f_locals.get("self")
            for client in (caller, getattr(caller, "_client", None)):  # httpx's, or the SDK's
                if isinstance(getattr(client, "_mounts", None), dict):
                    return client
        frame = frame.f_back
    message = "authctl cannot reach this HTTP client's transport. Upgrade authctl, or use `run`"
    raise AuthctlError("unsupported", message, "authctl run -- TOOL")


class _Pattern:
    def matches(self, url: object) -> bool:
        granted = _current.get()
        return bool(granted and proxy_path(url, granted))


_IS_FOR_THE_API = _Pattern()


class _Transport:
    """It serves one client, which is synchronous or not, and is closed with that client."""

    def __init__(self, http: ModuleType) -> None:
        self._http = http
        self._pools: dict[tuple[int, str | None], Any] = {}  # a fork must not share connections

    def handle_request(self, request: Any) -> Any:
        pool, request, pauses = self._prepare(request, self._http.HTTPTransport)
        for pause in pauses:
            with contextlib.suppress(self._http.ConnectError):  # nothing has been sent
                return pool.handle_request(request)
            _wake(pause)
        return pool.handle_request(request)

    async def handle_async_request(self, request: Any) -> Any:
        pool, request, pauses = self._prepare(request, self._http.AsyncHTTPTransport)
        for pause in pauses:
            with contextlib.suppress(self._http.ConnectError):
                return await pool.handle_async_request(request)
            await in_thread(_wake, pause)
        return await pool.handle_async_request(request)

    def _prepare(self, request: Any, pool_class: Any) -> tuple[Any, Any, tuple[float, ...]]:
        granted = _current.get()
        assert granted
        socket = granted["socket"]
        if (pool := self._pools.get(key := (os.getpid(), socket))) is None:
            limits = self._http.Limits(max_connections=None, max_keepalive_connections=100)
            # The proxy has no TLS, and loading the trust store takes time.
            pool = self._pools.setdefault(key, pool_class(uds=socket, verify=False, limits=limits))
        url = f"{granted['base_url']}{proxy_path(request.url, granted)}"
        headers = request.headers.copy()
        headers.pop("authorization", None)
        headers.update({"host": _HOST, "x-api-key": granted["token"]})
        parts = {"headers": headers, "stream": request.stream, "extensions": request.extensions}
        signed = self._http.Request(request.method, url, **parts)
        return pool, signed, _WAKING_PAUSES if socket else ()

    def _own_pools(self) -> list[Any]:
        return [pool for (pid, _), pool in self._pools.items() if pid == os.getpid()]

    def close(self, *_: object) -> None:
        for pool in self._own_pools():
            pool.close()

    async def aclose(self, *_: object) -> None:
        for pool in self._own_pools():
            await pool.aclose()

    __exit__, __aexit__ = close, aclose


def _wake(pause: float) -> None:
    time.sleep(pause)
    call(get_status)  # any call starts the daemon
