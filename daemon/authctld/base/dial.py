"""Connect to a server, through the company's proxy if need be and with verified TLS, and ask it."""

import contextlib
import errno
import os
import re
import socket
import ssl
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from urllib.parse import urlsplit

import trio

from authctl.common import hosts
from authctl.common.network import Proxy
from authctld.base.connection import Connection

CONNECT_TIMEOUT = 10.0
MAX_REPLY = 1024 * 1024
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
_CHALLENGE = "proxy-authenticate"
_UNTRUSTED = "is not trusted: neither the system nor [network] ca_file has its CA"


class Unreachable(Exception):
    """No whole reply came. The message is fit to show; `sent` says if the server may have acted."""

    def __init__(self, reason: str, *, sent: bool, errno: int | None = None) -> None:
        super().__init__(reason)
        self.sent = sent
        self.errno = errno


@dataclass(frozen=True)
class Reply:
    status: int
    headers: Mapping[str, str]  # by lower-case name
    body: bytes = field(repr=False)


async def ask(
    connection: Connection,
    origin: str,
    method: str,
    target: str,
    headers: Mapping[str, str],
    content: bytes,
) -> Reply:
    """Make one small request. `origin` names the server in an error."""
    import h11

    http = h11.Connection(h11.CLIENT)
    try:
        pairs = [(name.encode(), value.strip().encode()) for name, value in headers.items()]
        request = http.send(h11.Request(method=method, target=target, headers=pairs))
        request += http.send(h11.Data(data=content)) + http.send(h11.EndOfMessage())
    except (h11.LocalProtocolError, UnicodeError):
        raise Unreachable(f"a header for {origin} is not valid HTTP", sent=False) from None
    status, received, body = 0, dict[str, str](), bytearray()
    try:
        await connection.send([request])
        while len(body) <= MAX_REPLY and not (status and method == "CONNECT"):
            match http.next_event():
                case h11.NEED_DATA:
                    http.receive_data(await connection.receive())
                case h11.Response(status_code=status, headers=fields):
                    for name, value in fields:  # the last counts, but challenges add up
                        before = received.get(key := name.decode(), "") * (key == _CHALLENGE)
                        received[key] = f"{before} {value.decode('latin-1')}".strip()
                case h11.Data(data=data):
                    body += data
                case h11.EndOfMessage():
                    break
        # Some gateways compress unasked, and the reply may hold the only copy of a token.
        if received.pop("content-encoding", "").lower() in ("gzip", "deflate"):
            body[:] = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(body, MAX_REPLY + 1)
    except (h11.ProtocolError, trio.BrokenResourceError, zlib.error):
        raise Unreachable(f"the connection to {origin} broke", sent=True) from None
    if len(body) > MAX_REPLY:
        raise Unreachable(f"{origin} sent a reply over 1 MiB", sent=True)
    return Reply(status, received, bytes(body))


async def dial(origin: str, proxy: Proxy | None, tls: ssl.SSLContext | None) -> Connection:
    (host, port), peer = address(origin), "the proxy's" if proxy else "its"
    try:
        with trio.fail_after(CONNECT_TIMEOUT), contextlib.ExitStack() as on_failure:
            connection = await (_open_proxy(proxy) if proxy else _open(host, port))
            on_failure.callback(connection.close)
            if proxy:
                if proxy.scheme == "https":
                    await connection.start_tls(tls, proxy.host)
                await _tunnel(connection, proxy, hosts.joined(host, port))
                peer = "its"
            if origin.startswith("https:"):
                await connection.start_tls(tls, host)
            on_failure.pop_all()
            return connection
    except (trio.TooSlowError, trio.BrokenResourceError, OSError, ValueError, Unreachable) as error:
        reason, number = _why(error, peer)
    through = f" through the proxy {hosts.joined(proxy.host, proxy.port)}" if proxy else ""
    raise Unreachable(f"cannot reach {origin}{through} ({reason})", sent=False, errno=number)


def _why(error: BaseException, peer: str) -> tuple[str, int | None]:
    """Return the cause in our own words, since a library's may quote the other side."""
    for cause in causes(error):
        match cause:
            case Unreachable():
                return str(cause), None
            case trio.TooSlowError():
                return f"no connection in {CONNECT_TIMEOUT:.0f} s", None
            case ssl.SSLCertVerificationError():
                fault = _CERTIFICATE_FAULTS.get(getattr(cause, "verify_code", 0), _UNTRUSTED)
                return f"{peer} certificate {fault}", None
            case ssl.SSLError():
                return f"{peer} port gave no TLS handshake; check https:// and the port", None
            case socket.gaierror():
                return f"{peer} name does not resolve; check its spelling, and the network", None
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


async def _open(host: str, port: int) -> Connection:
    stream = await trio.open_tcp_stream(host, port)
    with contextlib.suppress(OSError):  # macOS, if the server has closed already
        for option in _KEEP_ALIVE:
            stream.setsockopt(*option)
    return Connection(socket.socket(fileno=stream.socket.detach()))


async def _open_proxy(proxy: Proxy) -> Connection:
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


async def _tunnel(connection: Connection, proxy: Proxy, target: str) -> None:
    login = {"Proxy-Authorization": proxy.authorization} if proxy.authorization else {}
    try:
        reply = await ask(connection, target, "CONNECT", target, {"Host": target} | login, b"")
    except Unreachable:
        reason = "it did not answer as a proxy; check the scheme and port in [network] proxy"
    else:
        if 200 <= reply.status < 300:
            return
        if reply.status != 407:
            reason = f"it answered {reply.status}; see [network] proxy and no_proxy"
        elif not re.search(r"(?i)\bbasic\b", reply.headers.get(_CHALLENGE, "basic")):
            reason = "407: it takes only NTLM, Kerberos or Digest; use a relay such as px or cntlm"
        elif login:
            reason = "407: it refused the user name or password in [network] proxy"
        else:
            reason = "407: it wants a password; write USER:PASSWORD@HOST in [network] proxy"
    raise Unreachable(reason, sent=False)
