"""A tool's connection to the proxy."""

import contextlib
import mmap
import socket
from http import HTTPStatus

import trio
from trio.lowlevel import checkpoint, wait_readable, wait_writable

from authctl.errors import AuthctlError
from authctld.api.dialect import Headers
from authctld.proxy import http1
from authctld.proxy.guards import refusal

IDLE_LIMIT = 65 * 60.0  # of silence, on either side. The API itself gives up after an hour
WINDOW = 256 * 1024  # how much of a body is read at a time
_LINGER = 5.0
_SCRATCH = memoryview(mmap.mmap(-1, WINDOW))  # shared: it is parsed before any other task runs
_CHUNKED, _CLOSE = (b"Transfer-Encoding", b"chunked"), (b"Connection", b"close")


class Downstream:
    """Reads a tool's requests and writes its replies. A hang-up raises ConnectionError."""

    def __init__(self, sock: socket.socket) -> None:
        self.sock = sock
        self.life = trio.CancelScope()
        self.calls = trio.CancelScope()  # inside `life`; cancelled to cut off a call and say why
        self.closing = False  # no request follows this one
        self.answered = False  # some of the reply has gone out
        self.behind = b""  # what the tool has not taken yet
        self._parser = http1.Parser(replies=False)
        self._request: http1.Message | None = None
        self._reply_head = b""
        self._chunked = self._finished = self._asked_for_body = False
        sock.setblocking(False)
        if sock.family != socket.AF_UNIX:
            with contextlib.suppress(OSError):  # macOS, if the tool has gone already
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    @property
    def is_idle(self) -> bool:
        """Whether we hold no part of a request, so that another process could take over."""
        return not (self._request or self._parser.holds_input or self.closing)

    async def wait(self) -> None:
        """Wait until there is something to read or to parse."""
        if self.is_idle:
            await wait_readable(self.sock)
        else:
            await checkpoint()  # a tool that pipelines must still take turns

    async def request(self) -> http1.Message:
        """The next request's head. Call `wait` first."""
        parser = self._parser
        if not parser.messages:
            self._read(http1.MAX_HEAD)
        while not parser.messages:
            self._check()
            await wait_readable(self.sock)
            self._read(http1.MAX_HEAD)
        self._request = parser.messages.popleft()
        return self._request

    def body_piece(self, most: int) -> bytes | None:
        """More of the request's body; None at its end; empty if the rest has not come yet."""
        request = self._request
        assert request
        if not request.body and not request.complete:
            self._check()
            if not self._read(most) and not self._asked_for_body:
                self._asked_for_body = True
                expects = request.fields.get(b"expect", b"").lower()
                if expects == b"100-continue" and request.version == "1.1":
                    self._send(b"HTTP/1.1 100 Continue\r\n\r\n")
            self._check(unless=request.complete)
        if not request.body:
            return None if request.complete else b""
        return self.body_so_far()

    def body_so_far(self) -> bytes:
        """Take what has been read of the body already."""
        assert self._request
        piece, self._request.body = b"".join(self._request.body), []
        return piece

    def start_reply(self, status: int, reason: bytes, headers: Headers, *, sized: bool) -> None:
        """Prepare the head for the first `send`. If `sized`, the headers give the body's end."""
        request = self._request
        if not (request and request.complete and request.keep_alive and request.version == "1.1"):
            self.closing = True
        self._chunked = not sized and request is not None and request.version == "1.1"
        ours = [_CHUNKED] * self._chunked + [_CLOSE] * self.closing
        self._reply_head = http1.head(b"HTTP/1.1 %d %b" % (status, reason), headers + ours)

    def send(self, pieces: list[bytes], *, last: bool) -> None:
        """Send what the socket takes, in one packet. If any is left `behind`, await `flush`."""
        data = http1.chunks(pieces, last=last) if self._chunked else b"".join(pieces)
        if not self.answered:
            data, self._reply_head, self.answered = self._reply_head + data, b"", True
        self._finished = last
        self._send(data)

    async def flush(self) -> None:
        """Wait until the tool has taken what is `behind`. So a slow tool slows its upstream."""
        while self.behind:
            with trio.fail_after(IDLE_LIMIT):
                await wait_writable(self.sock)
            self._send(b"")

    def refuse(self, error: AuthctlError) -> None:
        status, headers, body = refusal(error)
        self.start_reply(status, HTTPStatus(status).phrase.encode(), headers, sized=True)
        self.send([] if self._request and self._request.method == b"HEAD" else [body], last=True)

    def start_over(self) -> bool:
        """Get ready for another request, if the connection can carry one."""
        if self.closing or not self._finished:
            self.closing = True
            return False
        self._request = None
        self.answered = self._finished = self._asked_for_body = False
        return True

    async def linger(self) -> None:
        """Read off the rest of a body. To close with it unread would lose the reply too."""
        if self._request and self._request.complete and not self._parser.holds_input:
            return
        self.sock.shutdown(socket.SHUT_WR)
        with trio.move_on_after(_LINGER):
            while True:
                await wait_readable(self.sock)
                with contextlib.suppress(BlockingIOError):
                    if not self.sock.recv_into(_SCRATCH):
                        return

    def _read(self, most: int) -> bool:
        try:
            size = self.sock.recv_into(_SCRATCH, most)
        except BlockingIOError:
            return False
        except OSError:
            size = 0
        if not size:
            raise ConnectionResetError
        self._parser.feed(_SCRATCH[:size])
        return True

    def _send(self, data: bytes) -> None:
        data = self.behind + data
        try:
            self.behind = data and data[self.sock.send(data) :]
        except BlockingIOError:
            self.behind = data
        except OSError:
            raise ConnectionResetError from None

    def _check(self, *, unless: bool = False) -> None:
        if unless or not (error := self._parser.error):
            return
        if error is http1.HeadTooLarge:
            message = f"the headers may be at most {http1.MAX_HEAD // 1024} KiB"
            raise AuthctlError("head_too_large", message)
        message = "this is not valid HTTP/1.1, or the length of its body is ambiguous"
        raise AuthctlError("bad_request", message)
