"""HTTP/1.1 on loopback: a thread for each connection, with h11 doing the parsing."""

import contextlib
import hashlib
import json
import socket
import socketserver
import threading
import time
from collections.abc import Callable
from http.client import responses
from ssl import SSLContext
from typing import Any

import h11

from authctl.standin.counts import Counts
from authctl.standin.exchange import Reply, Request

MAX_KEPT_BODY = 8 * 1024 * 1024
_READ_SIZE = 256 * 1024
_POLL_SECONDS = 0.01


class Listener(socketserver.ThreadingTCPServer):
    """Serves from construction until `close`, which also ends every open connection."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 1024

    def __init__(
        self, port: int, reply: Callable[[Request], Reply], counts: Counts, tls: SSLContext | None
    ) -> None:
        super().__init__(("127.0.0.1", port), _Connection)
        if tls:
            self.socket = tls.wrap_socket(self.socket, True, do_handshake_on_connect=False)
        self.port: int = self.server_address[1]
        self.reply, self.counts, self.closing = reply, counts, False
        self._open: set[socket.socket] = set()
        threading.Thread(target=self.serve_forever, args=(_POLL_SECONDS,), daemon=True).start()

    def get_request(self) -> tuple[socket.socket, Any]:
        peer, address = super().get_request()
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.counts.add("connections")
        self._open.add(peer)
        return peer, address

    def shutdown_request(self, peer: Any) -> None:
        self._open.discard(peer)
        peer.close()

    def close(self) -> None:
        self.closing = True
        self.shutdown()
        self.server_close()
        for peer in list(self._open):
            # The plain method: SSLSocket's own drops the TLS state under its reader.
            with contextlib.suppress(OSError):
                socket.socket.shutdown(peer, socket.SHUT_RDWR)


class _Connection(socketserver.BaseRequestHandler):
    server: Listener

    def handle(self) -> None:
        self._peer, self._http = self.request, h11.Connection(h11.SERVER)
        with contextlib.suppress(OSError, h11.RemoteProtocolError):
            while request := self._read():
                reply = self.server.reply(request)
                try:
                    self._write(reply, with_body=request.method != "HEAD")
                except OSError:
                    if not self.server.closing:
                        self.server.counts.add("hangups")
                    return
                if self._http.our_state is not h11.DONE:
                    return
                self._http.start_next_cycle()

    def _next(self) -> object:
        while (event := self._http.next_event()) is h11.NEED_DATA:
            self._http.receive_data(self._peer.recv(_READ_SIZE))
        return event

    def _read(self) -> Request | None:
        head = self._next()
        if not isinstance(head, h11.Request):
            return None
        if self._http.they_are_waiting_for_100_continue:
            self._send(h11.InformationalResponse(status_code=100, headers=[]))
        headers = [(n.decode(), v.decode("latin-1")) for n, v in head.headers.raw_items()]
        announced = int(dict(head.headers).get(b"content-length", 0))
        kept, length, digest = bytearray(), 0, hashlib.sha256()
        while isinstance(event := self._next(), h11.Data):
            length += len(event.data)
            digest.update(event.data)
            if max(length, announced) <= MAX_KEPT_BODY:
                kept += event.data
            else:
                kept.clear()
        method, path = head.method.decode(), head.target.decode("latin-1")
        return Request(method, path, headers, bytes(kept), length, digest.hexdigest())

    def _write(self, reply: Reply, with_body: bool) -> None:
        self._pause(reply.delay, reply.wait)
        if reply.chunks is None:
            if reply.cut:
                return
            body = reply.body if isinstance(reply.body, bytes) else json.dumps(reply.body).encode()
            headers = {"content-length": str(len(body))}
            if not isinstance(reply.body, bytes):
                headers["content-type"] = "application/json"
            data = [h11.Data(body)] if body and with_body else []
            self._send(_head(reply, headers), *data, h11.EndOfMessage())
            return
        self._send(_head(reply, {"content-type": "text/event-stream; charset=utf-8"}))
        for index, chunk in enumerate(reply.chunks if with_body else ()):
            if isinstance(chunk, threading.Event):
                self._pause(0, chunk)
            elif chunk:
                self._pause(reply.gap if index else 0)
                self._send(h11.Data(chunk))
        if not reply.cut:
            self._send(h11.EndOfMessage())

    def _send(self, *events: h11.Event) -> None:
        self._peer.sendall(b"".join(self._http.send(event) or b"" for event in events))

    def _pause(self, seconds: float, event: threading.Event | None = None) -> None:
        """Wait for `event` and then for `seconds`, unless the connection ends first."""
        while event and not event.is_set():
            self._pause(_POLL_SECONDS)
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            self._peer.settimeout(left)
            with contextlib.suppress(TimeoutError):
                if not (data := self._peer.recv(_READ_SIZE)):
                    raise ConnectionResetError
                self._http.receive_data(data)
            self._peer.settimeout(None)


def _head(reply: Reply, defaults: dict[str, str]) -> h11.Response:
    given = {name.lower() for name in reply.headers}
    headers = [pair for pair in defaults.items() if pair[0] not in given]
    status, headers = reply.status, [*headers, *reply.headers.items()]
    return h11.Response(status_code=status, reason=responses.get(status, ""), headers=headers)
