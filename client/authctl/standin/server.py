"""The stand-in as tests and the demo drive it."""

import secrets
import ssl
import threading
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

from authctl.standin import oauth
from authctl.standin.api import Api
from authctl.standin.exchange import Reply, Request
from authctl.standin.issuer import Issuer
from authctl.standin.listener import Listener

MAX_RECORDED = 10_000


class _Recording(deque[Request]):
    def __iter__(self) -> Iterator[Request]:
        # A plain deque raises if a request arrives while somebody loops over it.
        return iter(list(super().__iter__()))


class StandIn:
    """An authorization server and an Anthropic API on one loopback port, inside `with`.

    Entering it again serves the same logins on the same port, as after an outage.
    """

    def __init__(
        self, lifetime: float = 3600.0, tls: ssl.SSLContext | None = None, port: int = 0
    ) -> None:
        self.issuer = Issuer(lifetime=lifetime)
        self.counts = self.issuer.counts
        self.client_id = self.issuer.client_id
        self.issue, self.expire_access_tokens = self.issuer.issue, self.issuer.expire_access_tokens
        self.port = port
        self.requests: deque[Request] = _Recording(maxlen=MAX_RECORDED)
        self._api = Api(self.issuer)
        self.models = self._api.models
        self.bill = self._api.bill
        self.rate_limits = self._api.rate_limits  # the headers of every answer; edit them in place
        self._scripts: defaultdict[str, deque[Reply]] = defaultdict(deque)
        self._lock = threading.Lock()
        self._listener: Listener | None = None
        self._tls = tls

    def __enter__(self) -> Self:
        self._listener = Listener(self.port, self._handle, self.counts, self._tls)
        self.port = self._listener.port
        self.issuer.url = self.url
        return self

    def __exit__(self, *exc_info: object) -> None:
        if self._listener:
            self._listener.close()
            self._listener = None

    @property
    def url(self) -> str:
        return f"{'https' if self._tls else 'http'}://127.0.0.1:{self.port}"

    @property
    def token_url(self) -> str:
        return self.url + oauth.TOKEN_PATH

    @property
    def lifetime(self) -> float:
        """Seconds that each new access token lasts."""
        return self.issuer.lifetime

    @lifetime.setter
    def lifetime(self, seconds: float) -> None:
        self.issuer.lifetime = seconds

    @property
    def any_client_id(self) -> bool:
        """Set it to serve a client that brings its own id."""
        return self.issuer.any_client_id

    @any_client_id.setter
    def any_client_id(self, allowed: bool) -> None:
        self.issuer.any_client_id = allowed

    def add_key(self, key: str | None = None) -> str:
        key = key or f"sk-ant-api03-fake-{secrets.token_hex(16)}"
        self._api.keys.add(key)
        return key

    def revoke_key(self, key: str) -> None:
        self._api.keys.remove(key)

    def deny_device(self, user_code: str | None = None) -> bool:
        """Refuse one device login, or all that wait. False if none was waiting."""
        return self.issuer.decide_device(user_code, approved=False)

    def script(self, path: str, *replies: Reply) -> None:
        """Give `replies` to the next requests for `path`, with any query unless it has one."""
        with self._lock:
            self._scripts[path].extend(replies)

    def clear_scripts(self) -> None:
        with self._lock:
            self._scripts.clear()

    def _handle(self, request: Request) -> Reply:
        with self._lock:
            self.requests.append(request)
            queue = self._scripts.get(request.path) or self._scripts.get(request.route)
            scripted = queue.popleft() if queue else None
        if scripted and not scripted.handle:
            if request.route == oauth.TOKEN_PATH:
                self.counts.add("token_requests")
            return scripted
        reply = oauth.handle(self.issuer, request) or self._api.handle(request)
        if scripted and not scripted.cut:
            return replace(reply, delay=scripted.delay, wait=scripted.wait)
        return scripted or reply
