"""A TCP connection to a server, with any layers of TLS on top of it.

trio's SSLStream takes locks and checkpoints for each record, which made a proxied call 20% to 60%
slower, and it has no public way to show the bytes that it holds.
"""

import select
import socket
import ssl
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import trio
from trio.lowlevel import notify_closing, wait_readable, wait_writable

Buffer = bytes | bytearray | memoryview

AT_ONCE = 512 * 1024  # bytes that are sent before other tasks get a turn
_SLICE = 64 * 1024  # each connection's TLS buffers grow to this, and never shrink
_BATCH = 3 * _SLICE  # is encrypted for one system call
_RECORD = 16 * 1024
_MAX_PIECES = 64  # for one system call


class _Tls(NamedTuple):
    session: ssl.SSLObject
    incoming: ssl.MemoryBIO
    outgoing: ssl.MemoryBIO

    def holds_input(self) -> bool:
        return bool(self.incoming.pending or self.session.pending())


class Connection:
    """One task may send while another receives.

    It can still be read after a send has failed, since a server may refuse a request early.
    """

    def __init__(self, sock: socket.socket) -> None:
        self.moved = False  # set by each read and write
        self._socket, self._send_failed = sock, False
        self._layers: list[_Tls] = []  # an HTTPS proxy's comes before the server's
        self._unsent: deque[Buffer] = deque()
        self._sealed: deque[Buffer] = deque()  # as the socket gets it; it goes before `_unsent`
        self._input = select.poll()
        self._input.register(sock, select.POLLIN)

    def send_at_once(self, pieces: Iterable[Buffer], most: int = AT_ONCE) -> bool:
        """Send about `most` bytes with no wait. Unless that was all, `send` must follow."""
        self._unsent.extend(pieces)
        try:
            while not self._send_failed:
                if not self._sealed:
                    taken = _take(self._unsent, min(most, _BATCH) if self._layers else most)
                    self._sealed.extend(self._seal(taken))
                most -= (sent := self._socket.sendmsg(self._sealed))
                self.moved = True
                _take(self._sealed, sent)
                if self._sealed or not self._unsent or most <= 0:
                    return not (self._sealed or self._unsent)
        except BlockingIOError:
            pass
        except OSError:  # TLS's errors too
            self._send_failed = True
        return False

    async def send(self, pieces: Iterable[Buffer] = ()) -> bool:
        """Return False if the server has stopped listening. It may still have said why."""
        try:
            while not self.send_at_once(pieces, _SLICE) and not self._send_failed:
                pieces = ()
                await wait_writable(self._socket)
        except trio.ClosedResourceError:
            pass
        finally:
            if self._sealed or self._unsent:  # let go of the body, and send nothing after a gap
                self._send_failed = True
                self._sealed.clear()
                self._unsent.clear()
        return not self._send_failed

    async def receive(self) -> bytes:
        """Return some bytes, or none at the end. Raises trio's Broken- or ClosedResourceError."""
        return await self._receive(len(self._layers))

    def has_input(self) -> bool:
        """Whether a layer of TLS or the socket holds a byte, or the server has closed."""
        return any(map(_Tls.holds_input, self._layers)) or bool(self._input.poll(0))

    async def start_tls(self, context: ssl.SSLContext | None, host: str) -> None:
        """Add a layer. A failed handshake raises ssl.SSLError."""
        assert context
        incoming, outgoing, depth = ssl.MemoryBIO(), ssl.MemoryBIO(), len(self._layers)
        session = context.wrap_bio(incoming, outgoing, server_hostname=host.removesuffix("."))
        self._layers.append(_Tls(session, incoming, outgoing))
        while True:
            try:
                session.do_handshake()
                break
            except ssl.SSLWantReadError:
                await self.send()
                if not incoming.write(await self._receive(depth)):
                    incoming.write_eof()
        await self.send()

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            notify_closing(self._socket)
            self._socket.close()

    def _seal(self, pieces: list[Buffer]) -> list[Buffer]:
        """Encrypt `pieces`, after whatever TLS itself has to say."""
        for session, _, outgoing in reversed(self._layers):
            queue, pieces = deque(filter(None, pieces)), []
            while part := _take(queue, _SLICE):
                session.write(part[0] if len(part) == 1 else b"".join(part))
                pieces.append(outgoing.read())
            pieces = pieces or [outgoing.read()]
        return pieces

    async def _receive(self, depth: int) -> bytes:
        """Read through the first `depth` layers."""
        try:
            if depth:
                # One record at a time, so that any part of the next stays where `has_input` looks.
                tls = self._layers[depth - 1]
                while tls.holds_input() or tls.incoming.write(await self._receive(depth - 1)):
                    try:
                        return tls.session.read(_RECORD)
                    except ssl.SSLWantReadError:
                        if tls.outgoing.pending:  # the server has begun a new handshake
                            self.send_at_once(())
                return b""  # as in all HTTPS, with no close_notify: HTTP shows a cut-off body
            while self._socket.fileno() >= 0:
                await wait_readable(self._socket)  # first, which saves a system call
                try:
                    self.moved = True
                    return self._socket.recv(_SLICE)
                except BlockingIOError:
                    pass
        except ssl.SSLZeroReturnError:
            return b""
        except OSError as error:
            raise trio.BrokenResourceError from error
        raise trio.ClosedResourceError


def _take(queue: deque[Buffer], size: int) -> list[Buffer]:
    """Remove up to `size` bytes from the front of `queue`, without copying them."""
    taken: list[Buffer] = []
    while queue and len(queue[0]) <= size and len(taken) < _MAX_PIECES:
        taken.append(queue.popleft())
        size -= len(taken[-1])
    if queue and size and len(taken) < _MAX_PIECES:
        view = memoryview(queue[0])
        taken.append(view[:size])
        queue[0] = view[size:]
    return taken
