"""`python -m bench.drip PORT STREAMS EVENTS`: an API that streams numbered, time-stamped events.

The events start once STREAMS are open, however long a slow machine takes to open them. One thread
and no framework, so that 10,000 events a second leave the cores to the proxy.
"""

import socket
import sys
import time

import h11

from authctl.common import descriptors
from bench import messages
from bench.lab import LOOPBACK

GAP = 1 / 20
_DELTA = messages.delta("#%d@%.6f;")
_HEAD = (
    b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n"
    b"connection: close\r\ntransfer-encoding: chunked\r\n\r\n"
)


def _chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


def _open(listener):
    """The next stream. A connection that closes with no request is passed over."""
    while True:
        sock, http = listener.accept()[0], h11.Connection(h11.SERVER)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while http.their_state is not h11.DONE:
            if http.next_event() is h11.NEED_DATA:
                if not (data := sock.recv(65536)):
                    break
                http.receive_data(data)
        else:
            sock.sendall(_HEAD + _chunk(messages.OPENING))
            return sock
        sock.close()


def serve(port, streams, events):
    descriptors.raise_limit()
    listener = socket.create_server((LOOPBACK, port), backlog=4096)
    while True:
        socks = [_open(listener) for _ in range(streams)]
        due = time.monotonic() + 0.1
        for number in range(events):
            for sock in socks:
                due += GAP / streams
                if (pause := due - time.monotonic()) > 0:
                    time.sleep(pause)
                sock.sendall(_chunk(_DELTA % (number, time.monotonic())))
        time.sleep(0.1)
        for sock in socks:
            with sock:
                sock.sendall(_chunk(messages.CLOSING) + _chunk(b""))


if __name__ == "__main__":
    serve(*map(int, sys.argv[1:]))
