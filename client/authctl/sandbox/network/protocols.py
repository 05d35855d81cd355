"""Check the host names inside what a tool sends: TLS's server name, and each HTTP request's.

Many sites share an address, and a proxy leads to all of them, so the address alone is not enough.
Each function passes the bytes on unchanged, and holds back a name until it has been checked.
"""

import contextlib
import itertools
import re
import ssl
from collections.abc import Callable, Generator, Iterator

import h11

from authctl.common import hosts

Check = Callable[[str, int | None], None]  # raises OSError to refuse a host

_MAX_HEAD = 64 * 1024
_TLS = re.compile(rb"[\x14-\x18](?:\x03|\Z)")
_REQUEST_SO_FAR = re.compile(rb"\s*(?:[\w-]{1,32}(?:[ \t][^\n]*)?)?")
_REQUEST = re.compile(rb"(?i)\s*[\w-]{1,32}[ \t][^\n]*HTTP/")


class Unclear(OSError):
    """The bytes do not say which host they are for."""


def direct(pieces: Iterator[bytes], port: int, check: Check) -> Iterator[bytes]:
    """Pass on a connection to a listed host. Protocols that name no host pass as they are."""
    # The start of a request names no Host yet. Another protocol may wait for an answer to it.
    data, sent = b"", 0
    while _REQUEST_SO_FAR.fullmatch(data):
        yield data[sent:]
        sent = len(data)
        if not (more := _more(data, pieces)):
            return
        data = more
    if _TLS.match(data):
        data = _server_name(data, pieces, port, check)
    elif port == 80 or _REQUEST.match(data):

        def checked(request: h11.Request, head: bytes) -> bytes:
            for host, _ in _named_in(request):
                check(host, None)
            return head[sent:]

        while True:
            request, data = yield from _request(data, pieces, checked)
            sent = 0
            if not (data := data or next(pieces, b"")):
                return
            # If the server has refused the switch, it reads any text as another request.
            if b"upgrade" in dict(request.headers) and not re.match(rb"[\s!-~]", data):
                break
    yield data[sent:]
    yield from pieces


def to_proxy(
    pieces: Iterator[bytes],
    check: Check,
    login: str | None,
    tunnel: Callable[[Iterator[bytes], int], Iterator[bytes]],
) -> Iterator[bytes]:
    """Pass on a connection to an HTTP proxy, adding its `login`. `tunnel` follows a CONNECT."""

    def checked(request: h11.Request, head: bytes) -> bytes:
        # The answer to TRACE would quote the login. `tunnel` can read only the first answer.
        is_late = request.method == b"CONNECT" and not is_first
        if request.method == b"TRACE" or is_late or request.target[:1] in b"/*":
            raise Unclear
        (host, port), *others = _named_in(request)
        check(host, port)
        for other in {other for other, _ in others} - {host}:
            check(other, port)
        if not login or b"proxy-authorization" in dict(request.headers):
            return head
        return head.replace(b"\n", f"\nProxy-Authorization: {login}\r\n".encode(), 1)

    data, is_first = b"", True
    while data := data or next(pieces, b""):
        request, data = yield from _request(data, pieces, checked)
        if request.method == b"CONNECT":
            rest = itertools.chain([data] if data else [], pieces)
            yield from tunnel(rest, _named_in(request)[0][1] or 0)
            return
        is_first = False


def _request(
    data: bytes, pieces: Iterator[bytes], checked: Callable[[h11.Request, bytes], bytes]
) -> Generator[bytes, None, tuple[h11.Request, bytes]]:
    """Pass on the request that `data` starts. Return it, with what has been read beyond it."""
    parser, request = h11.Connection(h11.SERVER, max_incomplete_event_size=_MAX_HEAD), None
    parser.receive_data(data)
    while True:
        try:
            event = parser.next_event()
        except h11.RemoteProtocolError:
            raise Unclear from None
        if isinstance(event, h11.Data):
            continue
        unread = parser.trailing_data[0]
        parsed = data[: len(data) - len(unread)]
        if isinstance(event, h11.Request):
            request, data = event, unread
            yield checked(request, parsed)
        elif request:
            yield parsed
            data = unread
            if isinstance(event, h11.EndOfMessage):
                return request, data
        if event is h11.NEED_DATA:
            if not (piece := next(pieces, b"")):
                raise ConnectionAbortedError
            parser.receive_data(piece)
            data += piece


def _named_in(request: h11.Request) -> list[tuple[str, int | None]]:
    """Return the hosts that a request names, its target's first."""
    fields, target = dict(request.headers), request.target.decode("latin-1")
    found: list[tuple[str, int | None] | None] = []
    if request.method == b"CONNECT":
        found.append(hosts.split(target) if re.search(r":\d+$", target) else None)
    elif target[0] not in "/*":
        found.append(hosts.of_url(target))
    if b"host" in fields:
        found.append(hosts.split(fields[b"host"].decode("latin-1")))
    # With two lengths, a second request could hide in the body.
    if None in found or fields.keys() >= {b"content-length", b"transfer-encoding"}:
        raise Unclear
    return list(filter(None, found))


def _server_name(data: bytes, pieces: Iterator[bytes], port: int, check: Check) -> bytes:
    """Have OpenSSL read the ClientHello, and check its name. Return all that was read."""
    names: list[str | None] = []
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.sni_callback = lambda _, name, __: names.append(name)
    reader = context.wrap_bio(incoming := ssl.MemoryBIO(), ssl.MemoryBIO(), server_side=True)
    incoming.write(data)
    with contextlib.suppress(ssl.SSLError):  # it has no certificate, so it ends with an error
        while not names:
            with contextlib.suppress(ssl.SSLWantReadError):
                reader.do_handshake()
            if not (more := _more(data, pieces)):
                break
            incoming.write(more[len(data) :])
            data = more
    if names and names[0] and (host := hosts.normal(names[0])):
        check(host, None)
    elif names != [None] or port == 443:  # a database's client may send no name
        raise Unclear
    return data


def _more(data: bytes, pieces: Iterator[bytes]) -> bytes | None:
    if len(data) > _MAX_HEAD:
        raise Unclear
    return data + piece if (piece := next(pieces, b"")) else None
