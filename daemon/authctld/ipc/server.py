"""Serve the socket. Each connection has a task of its own, so none can hold up another."""

import contextlib
import errno
import fcntl
import math
import os
import resource
import socket
from time import monotonic
from typing import Any

import trio
from trio.lowlevel import checkpoint, wait_readable, wait_writable

from authctl import __version__
from authctl.common import places, wire
from authctl.errors import AuthctlError, Outside
from authctld.base.handover import handover
from authctld.base.listener import accept
from authctld.base.log import log, log_crash, report_bug
from authctld.base.peer import Peer, peer_uid
from authctld.base.watch import Watcher
from authctld.ipc import operations
from authctld.ipc.encodings import JSON, Encoding, encoding_of
from authctld.ipc.ops import daemon, lookup, public_grant  # noqa: F401 (these outlast an upgrade)
from authctld.ipc.replies import Replies
from authctld.ipc.request import Parts, Request

# A connection may idle between requests for ever, but not inside a frame or a reply.
STALL_TIMEOUT = 10.0
_CHUNK = 64 * 1024
_SPARE_DESCRIPTORS = 16  # so that a renewed token can always be saved
_FILES_HOLD_FOR = 0.001  # seconds, so that the requests on open connections share one look


async def serve(listener: socket.socket, parts: Parts, watcher: Watcher) -> None:
    """Serve clients. `watcher` looks before a request, so that an edit just made is seen."""
    kept = Replies(parts)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_show_that_we_serve)
        for sock in handover.sockets("client"):
            nursery.start_soon(_serve_client, sock, parts, kept, watcher)
        warned_at = -math.inf
        while True:
            sock = await accept(listener)
            # A new descriptor is the lowest free one, so its number says how many are in use.
            if sock.fileno() < resource.getrlimit(resource.RLIMIT_NOFILE)[0] - _SPARE_DESCRIPTORS:
                nursery.start_soon(_serve_client, sock, parts, kept, watcher)
                continue
            with sock, contextlib.suppress(OSError):
                sock.send(_turn_away(sock, _overloaded()), socket.MSG_DONTWAIT)
            if trio.current_time() - warned_at > 60:
                warned_at = trio.current_time()
                log.warning("turning clients away: %s", _overloaded().message)


async def _show_that_we_serve() -> None:
    """A client takes silence for a frozen daemon only while the state folder is locked."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        folder = os.open(places.state_dir(), os.O_RDONLY)
        stack.callback(os.close, folder)
        while True:
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
                await trio.sleep_forever()
            except BlockingIOError:  # a client is looking
                await trio.sleep(0.1)


def _overloaded() -> AuthctlError:
    message = "the daemon has too many files and connections open; close some, or raise `ulimit -n`"
    return AuthctlError("overloaded", message, retry_after=1.0)


def _turn_away(sock: socket.socket, error: AuthctlError) -> bytes:
    """Encode a refusal for a client that has not been read from, and is not waited for."""
    start = b""
    with contextlib.suppress(BlockingIOError):
        start = sock.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
    return encoding_of(start).encode(_failure(None, error))


async def _serve_client(sock: socket.socket, parts: Parts, kept: Replies, watcher: Watcher) -> None:
    with sock:
        try:
            sock.setblocking(False)
            # Before any byte is read: keeps out other users, whatever the socket's mode.
            if peer_uid(sock) != os.geteuid():
                parts.log.repeated("refusal", None, None, "connect", None, None, "forbidden")
                refusal = AuthctlError("forbidden", "this daemon serves only the user who runs it")
                await _send(sock, _turn_away(sock, refusal))
                return
            await _converse(sock, parts, kept, watcher)
        except (OSError, trio.TooSlowError):
            pass
        except Exception as error:
            log_crash("serving a client", error)
        except trio.Cancelled:
            if sock not in handover.busy:
                handover.close("client", sock)
            raise
        finally:
            handover.busy.discard(sock)


async def _converse(sock: socket.socket, parts: Parts, kept: Replies, watcher: Watcher) -> None:
    """Answer one client until it hangs up."""
    peer, descriptor, encoding = Peer.of(sock), sock.fileno(), None
    while True:
        if encoding:  # a first request has usually come with the connection
            await wait_readable(descriptor)
        if handover.leaving:
            await trio.sleep_forever()  # the next daemon answers
        try:
            if not (data := sock.recv(_CHUNK)):
                return
        except BlockingIOError:
            await wait_readable(descriptor)
            continue
        if not encoding or monotonic() - watcher.checked_at > _FILES_HOLD_FOR:
            watcher.check()
        encoding = encoding or encoding_of(data)
        handover.busy.add(sock)
        if last := kept.find(data, encoding, peer):
            await _send(sock, last.reply)
            parts.admission.looked_up(last.look_up.shown.profile, peer.process.program or "")
        else:
            await _answer_all(sock, data, encoding, parts, peer, kept)
        handover.busy.discard(sock)


async def _answer_all(
    sock: socket.socket, data: bytes, encoding: Encoding, parts: Parts, peer: Peer, kept: Replies
) -> None:
    """Answer each request that begins in `data`."""
    buffer = bytearray(data)
    while buffer:
        try:
            if (message := encoding.take(buffer)) is None:
                if not buffer:  # it was a blank line
                    return
                data, message = b"", await _rest_of_frame(sock, buffer, encoding)
        except AuthctlError as error:  # the stream cannot be trusted any further
            await _send(sock, encoding.encode(_failure(None, error)))
            raise ConnectionAbortedError from None
        reply = await _answer(message, request := Request(parts, peer), encoding)
        await _send(sock, reply)
        if look_up := request.looked_up:  # only now, so that the client does not wait for it
            parts.admission.looked_up(look_up.shown.profile, peer.process.program or "")
            if data and not buffer:  # `data` is just this frame
                kept.keep(data, reply, encoding, look_up)
        if buffer:
            data = b""
            await checkpoint()  # a client that pipelines must still take turns


async def _rest_of_frame(
    sock: socket.socket, buffer: bytearray, encoding: Encoding
) -> dict[str, Any]:
    with trio.move_on_after(STALL_TIMEOUT):
        while (message := encoding.take(buffer)) is None:
            await wait_readable(sock)
            with contextlib.suppress(BlockingIOError):
                if not (data := sock.recv(_CHUNK)) and encoding is not JSON:
                    raise ConnectionResetError
                buffer += data or b"\n"  # the last line needs no newline
        return message
    raise AuthctlError("bad_frame", f"a frame must arrive within {STALL_TIMEOUT:.0f} s")


async def _send(sock: socket.socket, frame: bytes) -> None:
    try:
        sent = sock.send(frame)
    except BlockingIOError:
        sent = 0
    if frame := frame[sent:]:
        with trio.fail_after(STALL_TIMEOUT):
            while frame:
                await wait_writable(sock)
                frame = frame[sock.send(frame) :]


async def _answer(message: dict[str, Any], request: Request, encoding: Encoding) -> bytes:
    ident = message.get("id")
    if not isinstance(ident, int) and not (isinstance(ident, str) and len(ident) <= 256):
        ident = None
    try:
        if message.get("v") not in (wire.VERSION, __version__):
            raise AuthctlError("bad_version", f"this daemon speaks v = {wire.VERSION}")
        result = await operations.perform(request, message)
        return encoding.encode({"id": ident, "ok": True, "result": result})
    except AuthctlError as error:
        return encoding.encode(_failure(ident, error))
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE):
            return encoding.encode(_failure(ident, _overloaded()))
        return encoding.encode(_failure(ident, report_bug("answering a request", error)))


def _failure(ident: int | str | None, error: AuthctlError) -> dict[str, Any]:
    fields: dict[str, Any] = {"code": error.code, "message": error.message[:4096], "fix": error.fix}
    fields["version"] = __version__
    if isinstance(error.fix, Outside):
        fields["outside"] = True
    if error.retry_after is not None:
        fields["retry_after"] = error.retry_after
    error.with_traceback(None)  # some errors are kept and raised again
    return {"id": ident, "ok": False, "error": fields}
