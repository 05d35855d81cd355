"""HTTP/1.1 messages from bytes and to bytes. httptools (llhttp) parses; nothing here does I/O."""

from collections import deque
from collections.abc import Iterable
from itertools import chain

import httptools

from authctld.api.dialect import Headers

MAX_HEAD = 64 * 1024
MAX_PIPELINED = 64
_HEADER_COST = 32  # as in HTTP/2, so that tiny headers cannot take much memory


class Malformed(Exception):
    """The input is not HTTP. It has no message, since the parser's could quote a header."""


class HeadTooLarge(Malformed):
    pass


class Message:
    """A request or a reply, as far as it has arrived."""

    fields: dict[bytes, bytes]  # the headers, `by_name`
    method: bytes  # of a request
    status: int  # of a reply
    version: str
    keep_alive: bool

    def __init__(self) -> None:
        self.text = b""  # a request's target, or a reply's reason phrase
        self.headers: Headers = []  # in the order and case sent
        self.body: list[bytes] = []  # the pieces that nobody has taken yet
        self.complete = False


class Parser:
    """One side of one connection. The `on_` methods are for httptools."""

    def __init__(self, *, replies: bool) -> None:
        self.messages: deque[Message] = deque()  # each joins once its head is whole
        self.error: type[Malformed] | None = None  # what follows them
        self.current: Message | None = None  # begun, and not complete
        self._replies = replies
        self._headers: Headers = []  # or the trailers, which are dropped
        self._unused = 0  # bytes that gave neither a head nor a piece of a body
        self._start()

    @property
    def holds_input(self) -> bool:
        """Whether it has been fed more than the messages that were taken from it."""
        return bool(self.current or self.messages or self.error)

    def feed(self, data: bytes | bytearray | memoryview) -> None:
        while data and not self.error:
            self._unused += len(data)
            try:
                self._llhttp.feed_data(data)
                break
            except httptools.HttpParserUpgrade as upgrade:
                data = self._without_upgrade() + data[upgrade.args[0] :]
            except httptools.HttpParserError:
                self.error = self.error or Malformed
        # An endless header, trailer or chunk extension.
        if self._unused > MAX_HEAD or len(self._headers) > MAX_HEAD // _HEADER_COST:
            self.error = self.error or HeadTooLarge

    def on_message_begin(self) -> None:
        if len(self.messages) >= MAX_PIPELINED:
            raise Malformed
        self._message = self.current = Message()
        self._headers = self._message.headers

    def on_url(self, text: bytes) -> None:
        self._message.text += text

    on_status = on_url

    def on_header(self, name: bytes, value: bytes) -> None:
        self._headers.append((name, value.rstrip()))

    def on_headers_complete(self) -> None:
        message, llhttp = self._message, self._llhttp
        headers, self._headers = self._headers, []
        size = sum(map(len, chain.from_iterable(headers)), len(message.text))
        if size + len(headers) * _HEADER_COST > MAX_HEAD:
            self.error = HeadTooLarge
            raise HeadTooLarge
        message.fields = by_name(headers)
        message.version, message.keep_alive = llhttp.get_http_version(), llhttp.should_keep_alive()
        if message.version not in ("1.1", "1.0"):
            raise Malformed
        if isinstance(llhttp, httptools.HttpResponseParser):
            message.status = llhttp.get_status_code()
        else:
            message.method = llhttp.get_method()
        self._unused = 0
        self.messages.append(message)
        if len(self.messages) >= MAX_PIPELINED:  # `Connection: close` has the rest sent again
            message.keep_alive = False

    def on_body(self, data: bytes) -> None:
        self._message.body.append(data)
        self._unused = 0

    def on_message_complete(self) -> None:
        self._message.complete = True
        self.current = None
        self._headers.clear()
        del self._message  # an idle connection keeps nothing of it

    def _start(self) -> None:
        self._llhttp: httptools.HttpRequestParser | httptools.HttpResponseParser
        if self._replies:
            self._llhttp = httptools.HttpResponseParser(self)
            # Gateways are sloppy. That is safe here, since the tool gets framing of our own.
            self._llhttp.set_dangerous_leniencies(
                lenient_chunked_length=True,
                lenient_optional_cr_before_lf=True,
                lenient_spaces_after_chunk_size=True,
            )
        else:
            self._llhttp = httptools.HttpRequestParser(self)

    def _without_upgrade(self) -> bytes:
        """httptools skips the body of a request that offers HTTP/2, as Java's do. Read it again."""
        message = self.messages[-1]
        if self._replies or message.method == b"CONNECT":
            message.keep_alive, self.error = False, Malformed
            return b""
        self.messages.pop()
        self._start()
        line = b"%b %b HTTP/%b" % (message.method, message.text, message.version.encode())
        return head(line, [pair for pair in message.headers if pair[0].lower() != b"upgrade"])


def head(first_line: bytes, headers: Headers) -> bytes:
    data = b"\r\n".join([first_line, *map(b": ".join, headers), b"\r\n"])
    # Stops a value from the config or a credential from adding a line of its own.
    if not data.count(b"\n") == data.count(b"\r") == len(headers) + 2:
        raise ValueError("a header holds a line break")
    return data


def chunks(pieces: Iterable[bytes], *, last: bool = False) -> bytes:
    framed = [b"%x\r\n%b\r\n" % (len(piece), piece) for piece in pieces if piece]
    if last:
        framed.append(b"0\r\n\r\n")
    return b"".join(framed)


def by_name(headers: Headers) -> dict[bytes, bytes]:
    """Return the headers by lower-case name, with the values of a repeated one joined."""
    found = {name.lower(): value for name, value in headers}
    if len(found) == len(headers):
        return found
    values: dict[bytes, list[bytes]] = {}
    for name, value in headers:
        values.setdefault(name.lower(), []).append(value)
    return {name: b", ".join(each) for name, each in values.items()}
