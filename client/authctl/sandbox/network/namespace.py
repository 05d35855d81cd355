"""Make sockets in the sandbox's network namespace, and send all of its TCP to one of them.

The user who made a namespace has every capability in it, even from outside. So only making a
socket needs a process in there. The numbers are those of Linux's headers, under their names.
"""

import contextlib
import ctypes
import fcntl
import os
import socket
import struct
import threading
from collections.abc import Callable, Iterator
from ipaddress import IPv4Address, IPv4Network

NAMES = IPv4Network("198.18.0.0/15")  # reserved for tests. Each name gets one of these addresses
OWN_ADDRESS = NAMES[1]

_SIOCGSKNS, _NS_GET_USERNS, _SO_ORIGINAL_DST, _SO_ATTACH_FILTER = 0x894C, 0xB701, 80, 26
_NETLINK_ROUTE, _NETLINK_NETFILTER = 0, 12
_REQUEST, _CREATE_AND_ACK, _NESTED = 0x1, 0x405, 0x8000
_RTM_NEWADDR, _RTM_NEWROUTE, _LO = 20, 24, 1
_BATCH_BEGIN, _BATCH_END, _NEWTABLE, _NEWCHAIN, _NEWRULE = 0x10, 0x11, 0xA00, 0xA03, 0xA06
_EQUAL, _DIFFERENT = 0, 1

NewSocket = Callable[[int], socket.socket]


class Namespace:
    """Each method raises OSError if the kernel refuses."""

    def __init__(self, inside: socket.socket) -> None:
        """`inside` is any socket of that namespace."""
        self._turn = threading.Lock()
        self._line, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            if (pid := os.fork()) == 0:
                try:
                    _make_sockets(inside, theirs)
                finally:
                    os._exit(0)
        self._pid = pid

    def close(self) -> None:
        """End the process that makes the sockets. Those that it has made stay usable."""
        with self._turn:
            if self._line.fileno() >= 0:
                self._line.shutdown(socket.SHUT_RDWR)
                self._line.close()
                with contextlib.suppress(ChildProcessError):
                    os.waitpid(self._pid, 0)

    def watch_refusals(self) -> socket.socket:
        """Return a socket that gets a packet for each connection to a port with no listener."""
        sock = self.new(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_TCP)
        # Classic BPF: keep a packet only if its sequence number is 0, as in the reset of a SYN.
        steps = ((0x20, 0, 0, 24), (0x15, 0, 1, 0), (0x06, 0, 0, 40), (0x06, 0, 0, 0))
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
        program = struct.pack("HP", len(steps), ctypes.addressof(code))
        sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
        return sock

    def redirect(self, port: int) -> None:
        """Do what these commands do, so that neither program has to be installed:

        ip address add OWN_ADDRESS dev lo; ip route add default dev lo src OWN_ADDRESS
        nft add chain ip t c '{ type nat hook output priority -100; }'
        nft add rule ip t c ip protocol tcp ip daddr != 127/8 ip daddr != OWN_ADDRESS redirect
        """
        own = OWN_ADDRESS.packed
        address = struct.pack("BBBBI", socket.AF_INET, 32, 0, 0, _LO) + _fields({2: own})
        # In the main table, static, on the link, unicast; with RTA_OIF and RTA_PREFSRC.
        route = struct.pack("8BI", socket.AF_INET, 0, 0, 0, 254, 4, 253, 1, 0)
        route += _fields({4: struct.pack("I", _LO), 7: own})
        self._configure(_NETLINK_ROUTE, (_RTM_NEWADDR, address), (_RTM_NEWROUTE, route))

        steps = [
            *_ip_header(9, _EQUAL, bytes([socket.IPPROTO_TCP])),
            *_ip_header(16, _DIFFERENT, bytes([127])),
            *_ip_header(16, _DIFFERENT, own),
            ("immediate", {1: 1, 2: {1: port.to_bytes(2)}}),  # register 1 = the port
            ("redir", {1: 1}),  # to the port in register 1
        ]
        rule = b"".join(_fields({1: {1: name, 2: data}}) for name, data in steps)
        ipv4, batch = struct.pack("!BBH", socket.AF_INET, 0, 0), struct.pack("!BBH", 0, 0, 10)
        self._configure(
            _NETLINK_NETFILTER,
            (_BATCH_BEGIN, batch),
            (_NEWTABLE, ipv4 + _fields({1: "t"})),
            (_NEWCHAIN, ipv4 + _fields({1: "t", 3: "c", 4: {1: 3, 2: -100}, 7: "nat"})),
            (_NEWRULE, ipv4 + _fields({1: "t", 2: "c", 4 | _NESTED: rule})),
            (_BATCH_END, batch),
        )

    def new(self, family: int, kind: int = socket.SOCK_STREAM, protocol: int = 0) -> socket.socket:
        with self._turn:
            self._line.send(bytes((family, kind, protocol)))
            error, descriptors, _, _ = socket.recv_fds(self._line, 1, 1)
        if not descriptors:
            raise OSError(number := (error or b"\x01")[0], os.strerror(number))
        os.set_inheritable(descriptors[0], False)
        return socket.socket(fileno=descriptors[0])

    def _configure(self, protocol: int, *messages: tuple[int, bytes]) -> None:
        data = b""
        for kind, body in messages:
            flags = _REQUEST if kind in (_BATCH_BEGIN, _BATCH_END) else _CREATE_AND_ACK
            data += struct.pack("IHHII", 16 + len(body), kind, flags, 0, 0) + body
        with self.new(socket.AF_NETLINK, socket.SOCK_RAW, protocol) as kernel:
            kernel.send(data)
            with contextlib.suppress(BlockingIOError):  # it has answered all before `send` returns
                while True:
                    answer = kernel.recv(4096, socket.MSG_DONTWAIT)
                    if error := -struct.unpack_from("i", answer, 16)[0]:
                        raise OSError(error, os.strerror(error))


def destination(redirected: socket.socket) -> tuple[IPv4Address, int]:
    """Return where the tool meant a connection to go."""
    packed = redirected.getsockopt(socket.SOL_IP, _SO_ORIGINAL_DST, 16)
    return IPv4Address(packed[4:8]), int.from_bytes(packed[2:4])


def _make_sockets(inside: socket.socket, line: socket.socket) -> None:
    try:
        network = fcntl.ioctl(inside, _SIOCGSKNS)
        libc = ctypes.CDLL(None, use_errno=True)
        if libc.setns(fcntl.ioctl(network, _NS_GET_USERNS), 0) or libc.setns(network, 0):
            raise OSError(ctypes.get_errno(), "setns")
    except OSError as error:
        line.recv(3)
        line.send(bytes([error.errno or 1]))
        return
    os.closerange(0, line.fileno())
    os.closerange(line.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
    while asked := line.recv(3):
        try:
            with socket.socket(*asked) as sock:
                socket.send_fds(line, [b"\0"], [sock.fileno()])
        except OSError as error:
            line.send(bytes([error.errno or 1]))


def _ip_header(offset: int, test: int, value: bytes) -> Iterator[tuple[str, dict[int, object]]]:
    yield "payload", {1: 1, 2: 1, 3: offset, 4: len(value)}  # register 1 = these bytes
    yield "cmp", {1: 1, 2: test, 3: {1: value}}


def _fields(values: dict[int, object]) -> bytes:
    """Encode netlink attributes, given by number."""
    data = b""
    for number, value in values.items():
        if isinstance(value, dict):
            number, value = number | _NESTED, _fields(value)
        elif isinstance(value, int):
            value = value.to_bytes(4, signed=True)
        elif isinstance(value, str):
            value = f"{value}\0".encode()
        assert isinstance(value, bytes)
        data += struct.pack("HH", 4 + len(value), number) + value + bytes(-len(value) % 4)
    return data
