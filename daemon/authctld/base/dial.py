"""Open a connection to a server: through the company's proxy if need be, with verified TLS."""

import contextlib
import errno
import os
import re
import select
import socket
import ssl
from collections.abc import Iterator
from dataclasses import dataclass
from urllib.parse import urlsplit

import trio
from trio.lowlevel import notify_closing, wait_readable, wait_writable

from authctl.common.network import Proxy, host_and_port

CONNECT_TIMEOUT = 10.0
# A router must not forget a connection on which the model is thinking in silence.
_KEEP_ALIVE = [
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    (socket.IPPROTO_TCP, getattr(socket, "TCP_KEEPIDLE", 0x10), 60),  # macOS: TCP_KEEPALIVE
]
# By OpenSSL's X509_V_ERR code.
_CERTIFICATE_FAULTS = {
    9: "is not valid yet; check this machine's clock",
    10: "has expired, or this machine's clock is wrong",
    62: "is for another host name",
    64: "is for another address",
}


class Unreachable(Exception):
    """No whole reply came. The message is fit to show; `sent` says if the server may have acted."""

    def __init__(self, reason: str, *, sent: bool, errno: int | None = None) -> None:
        super().__init__(reason)
        self.sent = sent
        self.errno = errno


class Tcp(trio.abc.Stream):
    """A TCP stream that can still be read after a send has failed.

    A server may refuse a request early and close. If TLS saw the failure, it would drop the reply.
    Unlike trio's, it sends with no checkpoint and waits before it reads, which saves system calls.
    """

    def __init__(self, sock: socket.socket) -> None:
        self.socket, self.send_failed = sock, False
        self.input = select.poll()
        self.input.register(sock, select.POLLIN)
        sock.setblocking(False)

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        rest = memoryview(data)
        while rest and not self.send_failed:
            try:
                rest = rest[self.socket.send(rest) :]
            except BlockingIOError:
                await wait_writable(self.socket)
            except OSError:
                self.send_failed = True

    async def wait_send_all_might_not_block(self) -> None:
        await wait_writable(self.socket)

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        while self.socket.fileno() >= 0:
            await wait_readable(self.socket)
            try:
                return self.socket.recv(max_bytes or 65536)
            except BlockingIOError:
                pass
            except OSError as error:
                raise trio.BrokenResourceError from error
        raise trio.ClosedResourceError

    async def aclose(self) -> None:
        self.close()

    def close(self) -> None:
        if self.socket.fileno() >= 0:
            notify_closing(self.socket)
            self.socket.close()


@dataclass
class Connection:
    tcp: Tcp  # closing it ends the connection at once
    stream: trio.abc.Stream  # `tcp`, or the TLS on top of it

    def has_input(self) -> bool:
        """Whether a layer of TLS or the socket holds a byte, or the server has closed."""
        layer = self.stream
        while isinstance(layer, trio.SSLStream):
            # trio has no public way to see records that it has received but not yet decrypted.
            if layer.pending() or layer._incoming.pending:
                return True
            layer = layer.transport_stream
        return bool(self.tcp.input.poll(0))


@dataclass(frozen=True)
class Dialer:
    """The way to one server."""

    origin: str
    proxy: Proxy | None
    tls: ssl.SSLContext | None
    has_ca_file: bool

    async def connect(self) -> Connection:
        proxy, (host, port) = self.proxy, address(self.origin)
        peer = "the proxy's" if proxy else "its"
        try:
            with trio.fail_after(CONNECT_TIMEOUT), contextlib.ExitStack() as on_failure:
                tcp = await (_open_proxy(proxy) if proxy else _open(host, port))
                on_failure.callback(tcp.close)
                stream: trio.abc.Stream = tcp
                if proxy:
                    if proxy.scheme == "https":
                        stream = await self._secure(stream, proxy.host)
                    await _tunnel(stream, proxy, host_and_port(host, port))
                    peer = "its"
                if self.origin.startswith("https:"):
                    stream = await self._secure(stream, host)
                on_failure.pop_all()
                return Connection(tcp, stream)
        except (trio.TooSlowError, trio.BrokenResourceError, OSError, ValueError, Unreachable) as e:
            reason, number = self._why(e, peer)
        through = f" through the proxy {proxy.address}" if proxy else ""
        message = f"cannot reach {self.origin}{through} ({reason})"
        raise Unreachable(message, sent=False, errno=number)

    async def _secure(self, stream: trio.abc.Stream, host: str) -> trio.abc.Stream:
        assert self.tls
        # A close needs no close_notify, as in all HTTPS: HTTP's framing shows a cut-off body.
        name = host.removesuffix(".")
        secured = trio.SSLStream(stream, self.tls, server_hostname=name, https_compatible=True)
        await secured.do_handshake()
        return secured

    def _why(self, error: BaseException, peer: str) -> tuple[str, int | None]:
        """In words of our own: a library's may quote what the other side sent."""
        for cause in causes(error):
            match cause:
                case Unreachable():
                    return str(cause), None
                case trio.TooSlowError():
                    return f"no connection in {CONNECT_TIMEOUT:.0f} s", None
                case ssl.SSLCertVerificationError():
                    untrusted = (
                        "is not trusted: neither the system nor [network] ca_file has its CA"
                        if self.has_ca_file
                        else "is not trusted; a company CA goes in [network] ca_file"
                    )
                    fault = _CERTIFICATE_FAULTS.get(getattr(cause, "verify_code", 0), untrusted)
                    return f"{peer} certificate {fault}", None
                case ssl.SSLError():
                    return f"{peer} port gave no TLS handshake; check https:// and the port", None
                case socket.gaierror():
                    return (
                        f"{peer} name does not resolve; check its spelling, and the network",
                        None,
                    )
                case OSError(errno=int(number)):
                    return os.strerror(number).lower(), number
        return "the connection failed", None


def address(url: str) -> tuple[str, int]:
    parts = urlsplit(url)
    return parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80)


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """`error`, and then what led to it."""
    seen: list[BaseException] = []
    while error is not None and error not in seen:
        seen.append(error)
        yield error
        group = error.exceptions if isinstance(error, BaseExceptionGroup) else ()
        error = group[0] if group else error.__cause__ or error.__context__


async def _open(host: str, port: int) -> Tcp:
    stream = await trio.open_tcp_stream(host, port)
    with contextlib.suppress(OSError):  # macOS, if the server has closed already
        for option in _KEEP_ALIVE:
            stream.setsockopt(*option)
    return Tcp(socket.socket(fileno=stream.socket.detach()))


async def _open_proxy(proxy: Proxy) -> Tcp:
    if proxy.port or proxy.scheme == "https":
        return await _open(proxy.host, proxy.port or 443)
    # With no port, most programs mean 80, and curl means 1080.
    with trio.move_on_after(CONNECT_TIMEOUT / 2):
        try:
            return await _open(proxy.host, 80)
        except OSError as error:
            if all(getattr(cause, "errno", 0) != errno.ECONNREFUSED for cause in causes(error)):
                raise
    return await _open(proxy.host, 1080)


async def _tunnel(stream: trio.abc.Stream, proxy: Proxy, target: str) -> None:
    import h11

    headers = [("Host", target)]
    if proxy.authorization:
        headers.append(("Proxy-Authorization", proxy.authorization))
    http = h11.Connection(h11.CLIENT)
    try:
        request = h11.Request(method="CONNECT", target=target, headers=headers)
        await stream.send_all(http.send(request) + http.send(h11.EndOfMessage()))
        while not isinstance(reply := http.next_event(), h11.Response):
            if reply is h11.NEED_DATA:
                http.receive_data(bytes(await stream.receive_some()))
    except h11.ProtocolError:
        reason = "it did not answer as a proxy; check the scheme and port in [network] proxy"
        raise Unreachable(reason, sent=False) from None
    if reply.status_code == 407:
        offers = b" ".join(v for name, v in reply.headers if name == b"proxy-authenticate")
        if offers and not re.search(rb"(?i)\bbasic\b", offers):
            reason = "it takes only NTLM, Kerberos or Digest; use a relay such as px or cntlm"
        elif proxy.login:
            reason = "it refused the user name or password in [network] proxy"
        else:
            reason = "it wants a password; put USER:PASSWORD@ before the host in [network] proxy"
        raise Unreachable(f"407: {reason}", sent=False)
    if not 200 <= reply.status_code < 300:
        reason = f"it answered {reply.status_code}; see [network] proxy and no_proxy"
        raise Unreachable(reason, sent=False)
