"""The sandbox's network: an empty namespace whose sockets `run` serves from outside.

A DNS server gives each name an address of its own, one NAT rule sends every TCP connection to one
listener, and `run` carries it to the real host once that has passed the rule. Nothing else leaves.
"""

import contextlib
import os
import re
import select
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from authctl.common import descriptors
from authctl.common.files import read
from authctl.common.hosts import PRESETS, PUBLIC, Address, Host, Hosts
from authctl.errors import AuthctlError
from authctl.sandbox.network import names, own
from authctl.sandbox.network.connections import LOOPBACK, Connections, family, is_loopback
from authctl.sandbox.network.namespace import Namespace, NewSocket, destination
from authctl.sandbox.network.rule import Rule
from authctl.sandbox.network.threads import serve, spawn
from authctl.sandbox.network.tried import Tried

_MAX_CONNECTIONS, _MAX_LOOK_UPS, _MAX_PORTS = 1024, 64, 100  # more connections wait their turn
_LAST_BYTES = 2.0  # seconds to send what the tool wrote just before it ended

Handler = Callable[[socket.socket], None]


class Network:
    """The network of one run. Making it checks the flags, and changes nothing."""

    files = staticmethod(names.files)

    def __init__(
        self,
        hosts: Sequence[str] = (),
        ports: Sequence[int] = (),
        published: Sequence[int] = (),
        closed: bool = False,
        remotes: Iterable[str] = (),
    ) -> None:
        _check(hosts, ports, published)
        self.hosts = list(hosts) or ([] if closed else [PUBLIC])
        if closed and hosts:
            message = "--no-network and --allow-host contradict each other. Leave one out"
            raise AuthctlError("sandbox", f"{message}; --network undoes the config's no_network")
        listed = Hosts(self.hosts)
        proxies, servers = own.servers(() if closed else own.settings(os.environ))
        servers = servers if listed.public else []
        self._published = set(published)
        self._ports = {port for host, port in (*proxies, *servers) if is_loopback(host)}
        self._ports = self._ports - self._published | set(ports)
        # A company's DNS may lead the well-known registries' names to its mirror.
        usual = [Host(host.pattern, 443) for preset in PRESETS for host in Host.parse(preset)]
        mine = [Host(*place) for place in (*servers, *own.remotes(remotes))]
        rule = Rule(listed, set(ports), [*mine, *usual])
        self._tried = Tried()
        self._connections = Connections(rule, proxies, self._tried)
        self._names = names.Names(self._connections.may_look_up)
        self._namespace: Namespace | None = None
        self._refusals: socket.socket | None = None
        self._noted, self._noting = set(published), threading.Lock()

    def log_as(self, grant: str) -> None:
        self._tried.grant = grant

    def attach(self, inside: socket.socket) -> None:
        """Serve the namespace that `inside` belongs to. This forks, and then starts threads."""
        # The fork and the threads inherit the mask. Signals are for the main thread and the tool.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        try:
            self._serve(namespace := Namespace(inside))
            if not self._published:
                spawn(namespace.close)
        except OSError as error:
            message = f"the kernel refused to set up the sandbox's network ({error.strerror})"
            message += ". It needs NAT in nftables, unless you pass --no-network"
            raise AuthctlError(
                "sandbox", message, "sudo modprobe -a nft_chain_nat nft_redir"
            ) from None
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def close(self) -> str:
        """Call it once the sandbox has ended. Returns what to tell the user, if anything."""
        deadline = time.monotonic() + _LAST_BYTES
        while self._connections.sending and time.monotonic() < deadline:
            time.sleep(0.002)
        if self._namespace:
            self._namespace.close()
        self._note_closed_ports()
        # Alone, --allow-host would replace the default, or contradict --no-network.
        first = {(): "--network", (PUBLIC,): f"--allow-host {PUBLIC}"}.get(tuple(self.hosts))
        return self._tried.in_words(first)

    def _serve(self, namespace: Namespace) -> None:
        self._namespace, connections = namespace, self._connections
        descriptors.raise_limit()  # the sandbox has inherited the old one already
        for port in self._published:
            inward = partial(connections.inward, port=port, new=namespace.new)
            _listen(socket.socket, port, inward, "--publish")
        for port in self._ports:
            to_host = partial(connections.to_loopback, port=port)
            _listen(namespace.new, port, to_host, "--allow-port")
        if self.hosts:
            namespace.redirect(_accept(namespace.new, LOOPBACK[0], 0, self._outward))
        resolver = namespace.new(socket.AF_INET, socket.SOCK_DGRAM)
        resolver.bind(("127.0.0.1", 53))
        serve(partial(resolver.recvfrom, 4096), partial(self._look_up, resolver), _MAX_LOOK_UPS)
        self._refusals = namespace.watch_refusals()
        spawn(partial(self._watch, self._refusals))

    def _outward(self, tool: socket.socket) -> None:
        address, port = destination(tool)
        if address.is_loopback:  # it called the listener itself, as a scan of the ports would
            tool.close()
        else:
            self._connections.outward(tool, self._names.behind(address), port)

    def _look_up(self, resolver: socket.socket, query: tuple[bytes, tuple[str, int]]) -> None:
        if reply := self._names.answer(query[0]):
            resolver.sendto(reply, query[1])

    def _watch(self, refusals: socket.socket) -> None:
        news = select.poll()
        news.register(refusals, select.POLLIN)
        while news.poll():
            self._note_closed_ports()

    def _note_closed_ports(self) -> None:
        """Note each port of the loopback that was closed to the tool, and is open outside."""
        with self._noting, contextlib.suppress(BlockingIOError):
            while self._refusals:
                packet = self._refusals.recv(64, socket.MSG_DONTWAIT)
                if (port := int.from_bytes(packet[20:22])) not in self._noted:
                    self._noted.add(port)
                    tables = read("/proc/net/tcp", -1) + read("/proc/net/tcp6", -1)
                    if re.search(rf":{port:04X} 0+:0000 0A", tables):  # 0A is LISTEN
                        self._connections.refuse("localhost", port, LOOPBACK[0])


def _check(hosts: Sequence[str], ports: Sequence[int], published: Sequence[int]) -> None:
    for entry in hosts:
        try:
            for pattern, port in Host.parse(entry):
                first = str(pattern).partition("/")[0]
                if re.fullmatch(r"localhost|127(\.\d+){3}", first):
                    raise ValueError(f"is this machine. Use --allow-port {port or 'N'}")
        except ValueError as error:
            shown = re.sub(r"(?s)^.+@", "...@", entry)[:100]  # a URL may hold a password
            raise AuthctlError("sandbox", f"--allow-host {shown!r} {error}") from None
    for flag, numbers in (("--allow-port", ports), ("--publish", published)):
        if len(numbers) > _MAX_PORTS or not all(0 < number < 65536 for number in numbers):
            raise AuthctlError("sandbox", f"{flag} takes up to {_MAX_PORTS} ports from 1 to 65535")
    for port in set(ports) & set(published):
        message = f"--allow-port {port} and --publish {port} would lead to each other"
        raise AuthctlError("sandbox", f"{message}. Leave one out")


def _listen(new: NewSocket, port: int, handle: Handler, flag: str) -> None:
    """Serve a port of the loopback, also on IPv6 where there is any."""
    try:
        _accept(new, LOOPBACK[0], port, handle)
    except OSError as error:
        message = f"{flag} {port}: cannot listen on that port ({error.strerror})"
        raise AuthctlError("sandbox", f"{message}. Choose another") from None
    with contextlib.suppress(OSError):
        _accept(new, LOOPBACK[1], port, handle)


def _accept(new: NewSocket, address: Address, port: int, handle: Handler) -> int:
    """Serve one address from now on, and return its port."""
    listener = new(family(address))
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.bind((str(address), port))
    listener.listen(4096)
    serve(listener.accept, lambda accepted: handle(accepted[0]), _MAX_CONNECTIONS)
    return int(listener.getsockname()[1])
