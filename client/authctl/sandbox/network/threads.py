"""Serve sockets in threads, and copy bytes between two of them."""

import contextlib
import ctypes
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NoReturn, TypeVar

T = TypeVar("T")
_CHUNK = 120 * 1024  # malloc maps a larger block anew each time


def spawn(job: Callable[[], object]) -> threading.Thread:
    (thread := threading.Thread(target=job, daemon=True)).start()
    return thread


def serve(take: Callable[[], T], handle: Callable[[T], None], most: int) -> None:
    """From now on, `handle` each thing that `take` returns in a thread, `most` at a time."""
    room = threading.Semaphore(most)

    def one(item: T) -> None:
        try:
            with contextlib.suppress(OSError):
                handle(item)
        finally:
            room.release()

    def loop() -> NoReturn:
        while True:
            room.acquire()
            try:
                spawn(partial(one, take()))
            except (OSError, RuntimeError):  # out of descriptors or threads, for now
                room.release()
                time.sleep(0.1)

    spawn(loop)


def pieces(sock: socket.socket) -> Iterator[bytes]:
    return iter(partial(sock.recv, _CHUNK), b"")


def copy(data: Iterable[bytes], source: socket.socket, sink: socket.socket) -> None:
    """Send `data`, which comes from `source`. If that breaks off, `sink` sees it break too."""
    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    try:
        for piece in data:
            try:
                sink.sendall(piece)
            except OSError:
                return  # what `sink` said before it closed must still be passed on
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_WR)
    except OSError:
        reset(source)
        reset(sink)


def reset(sock: socket.socket) -> None:
    """Break a connection at once, and wake any thread that waits on it."""
    ctypes.CDLL(None).connect(sock.fileno(), bytes(16), 16)  # to AF_UNSPEC, which Python cannot
