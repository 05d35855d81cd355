"""The one way out: for messages, token calls, the vendors' libraries and the programs we start."""

import json as json_module
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import quote, urlencode, urlsplit

import trio

from authctl import __version__
from authctl.common import api, hosts
from authctl.common.network import VARIABLES, Proxy, read_no_proxy
from authctld.base import trust
from authctld.base.connection import Connection
from authctld.base.dial import Reply as Reply
from authctld.base.dial import Unreachable as Unreachable
from authctld.base.dial import address, ask, dial
from authctld.base.tasks import after_running_for, alongside
from authctld.base.urls import LOOPBACK, is_loopback

USER_AGENT = f"authctl/{__version__}"
TIMEOUT = 30.0
PROBE_TIMEOUT = 8.0  # for a check that a user waits for

STORED = b"<stored>"  # stands in a proxy's URL for a password that the store holds
# The whole URL of each such proxy, while the store is open.
stored_proxies: dict[str, str] = {}


@dataclass(frozen=True)
class Network:
    """The `[network]` table. A key that it lacks is read from the daemon's own environment."""

    proxy: str | None = field(default=None, repr=False)  # may hold a password
    no_proxy: str | None = None
    ca_file: str | None = None
    client_files: tuple[str, ...] = ()  # a certificate and its key, for mutual TLS

    def proxy_for(self, url: str) -> str | None:
        """Return the proxy for `url`, as it was written. Plain HTTP is local, and has none."""
        if not url.startswith("https:") or is_loopback(url):
            return None
        host, port = address(url)
        skipped = any(each.covers(host.removesuffix("."), port) for each in self._bypassed())
        return None if skipped else self._setting("proxy")[1]

    async def connect(self, url: str) -> Connection:
        """A connection to the server of `url`, ready for HTTP. Raises Unreachable."""
        origin, (source, ca_file) = api.origin(url), self._setting("ca_file")
        proxy = tls = None
        try:
            if origin.startswith("https:"):
                tls = await trio.to_thread.run_sync(trust.context, ca_file, self.client_files)
        except ValueError as error:
            raise Unreachable(f"{source} is {ca_file}, but {error}", sent=False) from None
        except OSError as error:
            reason = f"the certificates for TLS cannot be loaded ({error.strerror})"
            raise Unreachable(reason, sent=False, errno=error.errno) from None
        try:
            if written := self.proxy_for(origin):
                proxy = _with_password(written)
        except ValueError as error:
            raise Unreachable(f"{self._setting('proxy')[0]} {error}", sent=False) from None
        return await dial(origin, proxy, tls)

    async def request(
        self,
        method: str,
        url: str,
        *,
        headers: Mapping[str, str] | None = None,
        params: Mapping[str, str] | None = None,
        json: object = None,
        data: Mapping[str, str] | None = None,
        content: bytes = b"",
        timeout: float = TIMEOUT,
    ) -> Reply:
        """One small request, with a JSON, form or raw body. No redirect is followed.

        Each has a new connection, so that a failure to connect is never ambiguous.
        """
        origin, parts = api.origin(url), urlsplit(url)
        sent = {"user-agent": USER_AGENT, "accept": "application/json"}
        if json is not None:
            content, sent["content-type"] = json_module.dumps(json).encode(), "application/json"
        elif data is not None:
            content = urlencode(data).encode()
            sent["content-type"] = "application/x-www-form-urlencoded"
        sent |= {name.lower(): value for name, value in (headers or {}).items()}
        sent |= {"host": origin.partition("://")[2], "accept-encoding": "identity"}
        if content or method not in ("GET", "HEAD"):
            sent["content-length"] = str(len(content))
        query = "&".join(filter(None, (parts.query, urlencode(params or {}))))
        target = quote((parts.path or "/") + (query and f"?{query}"), safe="!$%&'()*+,/:;=?@[]")
        connection = None
        try:
            with trio.CancelScope() as patience:
                async with alongside(partial(after_running_for, timeout, patience.cancel)):
                    connection = await self.connect(origin)
                    return await ask(connection, origin, method, target, sent, content)
            raise Unreachable(f"{origin} did not answer in {timeout:.0f} s", sent=bool(connection))
        finally:
            if connection:
                connection.close()

    def variables(self) -> dict[str, str]:
        """What to add to a program's environment, so that it goes out as we do. Blocks.

        An unusable setting is left out: the program may need no network, and `doctor` names it.
        """
        try:
            found = trust.variables(self._setting("ca_file")[1])
        except (ValueError, OSError):
            found = {}
        if not self.ca_file:
            found = {name: _own(name) or value for name, value in found.items()}
        try:
            proxy = _with_password(self._setting("proxy")[1] or "")
        except ValueError:
            return found
        skipped = dict.fromkeys([*LOOPBACK, *map(_for_programs, self._bypassed())])
        no_proxy = "*" if "*" in skipped else ",".join(skipped)
        # Not HTTP_PROXY: a cloud's metadata server speaks plain HTTP, and no proxy can reach it.
        found |= dict.fromkeys(("https_proxy", "HTTPS_PROXY"), proxy.url)
        return found | dict.fromkeys(VARIABLES["no_proxy"], no_proxy)

    def _setting(self, key: str) -> tuple[str, str | None]:
        """Where `key` is set, and its value."""
        places = {f"[network] {key}": getattr(self, key)} | {n: _own(n) for n in VARIABLES[key]}
        if key == "ca_file":  # a shell's stale variable must not stop every call
            places = {n: v for n, v in places.items() if v is self.ca_file or os.path.isfile(v)}
        return next(((name, value) for name, value in places.items() if value), ("", None))

    def _bypassed(self) -> list[hosts.Host]:
        entries = read_no_proxy(self._setting("no_proxy")[1] or "")
        return [host for meaning in entries.values() for host in meaning]


def _for_programs(entry: hosts.Host) -> str:
    """Spell an entry of NO_PROXY. Some programs know no `*.`, and some no ranges."""
    if isinstance(pattern := entry.pattern, str):
        return hosts.joined(pattern.replace("*.", "."), entry.port)
    if pattern.num_addresses > 1:
        return str(pattern)
    return hosts.joined(str(pattern[0]), entry.port) if entry.port else str(pattern[0])


def _with_password(written: str) -> Proxy:
    proxy = Proxy.parse(written)
    if not (proxy.login and proxy.login[1] == STORED):
        return proxy
    if proxy.url not in stored_proxies:
        advice = "Unlock the store, or run `authctl service install` with HTTPS_PROXY set"
        raise ValueError(f"needs a stored password, and none is at hand for it. {advice}")
    return Proxy.parse(stored_proxies[proxy.url])


def _own(name: str) -> str:
    return os.environ.get(name, "").strip()
