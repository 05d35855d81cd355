"""Carry one of the tool's connections to the real host, if the rule allows it."""

import contextlib
import queue
import socket
from collections.abc import Iterable, Iterator, Mapping
from ipaddress import ip_address

from authctl.common.hosts import Address, as_address
from authctl.sandbox.network.namespace import NewSocket
from authctl.sandbox.network.own import Place
from authctl.sandbox.network.rule import Rule
from authctl.sandbox.network.threads import copy, pieces, reset, spawn
from authctl.sandbox.network.tried import Tried

LOOPBACK = (ip_address("127.0.0.1"), ip_address("::1"))
_NEXT_ADDRESS_AFTER, _GIVE_UP_AFTER = 5.0, 120.0


class Connections:
    def __init__(self, rule: Rule, proxies: Mapping[Place, str | None], tried: Tried) -> None:
        self._rule, self._proxies, self._tried = rule, proxies, tried
        self.sending: set[socket.socket] = set()  # the tool's, until all that they sent is out

    def may_look_up(self, name: str) -> bool:
        if self._rule.may_look_up(name) or any(name == host for host, _ in self._proxies):
            return True
        self.refuse(name, None)
        return False

    def outward(self, tool: socket.socket, host: str, port: int) -> None:
        """Serve a connection that the tool has made to a name or an address."""
        with self._serving(tool):
            if (host, port) in self._proxies:
                self._through_proxy(tool, _resolve(host), port, self._proxies[host, port])
                return
            # We connect to the very addresses that were checked, so no second look-up can differ.
            with _connect(self._permitted(host, port), port) as server:
                data = pieces(tool) if as_address(host) else self._watched(pieces(tool), host, port)
                self._carry(tool, server, data, pieces(server))

    def to_loopback(self, tool: socket.socket, port: int) -> None:
        """Serve a connection to one of the host's ports that appear inside."""
        with self._serving(tool):
            for (host, number), login in self._proxies.items():
                if number == port and is_loopback(host):
                    self._through_proxy(tool, LOOPBACK, port, login)
                    return
            self._tried.add("localhost", port, allowed=True)
            with _connect(LOOPBACK, port) as server:
                self._carry(tool, server, pieces(tool), pieces(server))

    def inward(self, client: socket.socket, port: int, new: NewSocket) -> None:
        """Serve a connection from the host to a published port."""
        with self._serving(client), _connect(LOOPBACK, port, new) as tool:
            self.sending.discard(client)
            self._carry(tool, client, pieces(tool), pieces(client))

    @contextlib.contextmanager
    def _serving(self, sock: socket.socket) -> Iterator[None]:
        self.sending.add(sock)
        try:
            yield
        except OSError:
            reset(sock)
        finally:
            self.sending.discard(sock)
            sock.close()

    def _carry(
        self, tool: socket.socket, far: socket.socket, out: Iterable[bytes], back: Iterable[bytes]
    ) -> None:
        self.sending.add(tool)
        answers = spawn(lambda: copy(back, far, tool))
        copy(out, tool, far)
        self.sending.discard(tool)
        answers.join()

    def _permitted(self, host: str, port: int, *, every: bool = False) -> list[Address]:
        """Return the open addresses of `host`. Raises OSError if none is, or not `every` one."""
        if not self._rule.may_look_up(host, port):
            raise self.refuse(host, port)
        found = _resolve(host)
        closed = [each for each in found if not self._rule.allows(host, port, each, _source(each))]
        if closed and (every or closed == found):
            raise self.refuse(host, port, closed[0])
        self._tried.add(host, port, allowed=True)
        return [each for each in found if each not in closed]

    def _watched(self, data: Iterator[bytes], host: str, port: int) -> Iterator[bytes]:
        """Pass on what the tool sends to `host`, unless it names a host that is not listed."""
        if self._rule.hosts.public:
            yield from data
            return
        from authctl.sandbox.network import protocols  # slow to load

        def check(name: str, _: int | None) -> None:
            if not self._rule.may_look_up(name):
                raise self.refuse(name, None)

        try:
            yield from protocols.direct(data, port, check)
        except protocols.Unclear:
            self._tried.add(f"a request to {host} that names no clear host", None, allowed=False)
            raise

    def _through_proxy(
        self, tool: socket.socket, addresses: Iterable[Address], port: int, login: str | None
    ) -> None:
        from authctl.sandbox.network import protocols

        status, target = queue.SimpleQueue[bytes](), ""

        def check(host: str, port: int | None) -> None:
            nonlocal target
            target = target or host
            try:
                self._permitted(host, port or 0, every=True)  # the proxy may choose any
            except socket.gaierror:  # in many companies, only the proxy can look it up
                self._tried.add(host, port, allowed=True)

        def tunnel(data: Iterator[bytes], port: int) -> Iterator[bytes]:
            if status.get()[9:10] == b"2":  # or the proxy would read it as more requests
                yield from data if as_address(target) else self._watched(data, target, port)

        def answers(proxy: socket.socket) -> Iterator[bytes]:
            start = b""
            try:
                start = proxy.recv(len(b"HTTP/1.1 200"), socket.MSG_WAITALL)
            finally:
                status.put(start)
            yield start
            yield from pieces(proxy)

        with _connect(addresses, port) as proxy:
            requests = protocols.to_proxy(pieces(tool), check, login, tunnel)
            self._carry(tool, proxy, requests, answers(proxy))

    def refuse(self, host: str, port: int | None, address: Address | None = None) -> OSError:
        """Note a refusal, and return the error that ends the connection."""
        self._tried.add(host, port, allowed=False, flag=self._rule.flag(host, port, address))
        return PermissionError()


def is_loopback(host: str) -> bool:
    return host == "localhost" or as_address(host) in LOOPBACK


def family(address: Address) -> socket.AddressFamily:
    return socket.AF_INET if address.version == 4 else socket.AF_INET6


def _resolve(host: str) -> list[Address]:
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    # IPv4 comes first, since a broken IPv6 route is common and we try one address at a time.
    return sorted((ip_address(each[4][0]) for each in found), key=lambda address: address.version)


def _source(address: Address) -> Address | None:
    """Return the address from which we would connect. No packet is sent."""
    with contextlib.suppress(OSError), socket.socket(family(address), socket.SOCK_DGRAM) as probe:
        probe.connect((str(address), 9))
        return ip_address(probe.getsockname()[0])
    return None


def _connect(
    addresses: Iterable[Address], port: int, new: NewSocket = socket.socket
) -> socket.socket:
    ahead = list(addresses)
    while ahead:
        with contextlib.suppress(OSError), contextlib.ExitStack() as failed:
            sock = failed.enter_context(new(family(address := ahead.pop(0))))
            sock.settimeout(_NEXT_ADDRESS_AFTER if ahead else _GIVE_UP_AFTER)
            sock.connect((str(address), port))
            sock.settimeout(None)
            failed.pop_all()
            return sock
    raise ConnectionRefusedError
