"""One blocking call to the daemon.

Each call has a connection of its own. That costs about 0.1 ms and leaves no state to go wrong
across threads, `fork` or a restart of the daemon.

A slow answer is fine, since a renewal may be running. To tell that from a frozen daemon, a client
that has waited a while sends a probe on a second connection. A working daemon answers that.
"""

from __future__ import annotations

import _socket  # `socket` pulls in enum and selectors, a quarter of `authctl headers`' time
import os
import time

from authctl._version import __version__
from authctl.common import places, wire
from authctl.common.messages import name_of
from authctl.errors import DOCTOR, AuthctlError, Outside

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping
    from typing import Any

    from authctl.common.messages import Operation, P, R

# Longer than the slowest refresh, which waits for Claude Code's locks and then for the network.
TIMEOUT = 150.0
_PROBE_AFTER = 2.0
_PROBE_TIMEOUT = 5.0
_REPEATABLE = ("headers", "token", "report", "status", "grant")
_RETRY_PAUSES = (0.05, 0.2, 0.5, 1.0)
_NO_SIGPIPE = getattr(_socket, "MSG_NOSIGNAL", 0)
# After that a process is not checked again, so that a long `run` outlives an upgrade.
_met_own_release = False


def call(op: Operation[P, R], /, *_: P.args, **fields: P.kwargs) -> R:
    """Run one operation and return its result. This starts the daemon if it is not running."""
    return send(op, fields)


def call_if_running(op: Operation[P, R], /, *_: P.args, **fields: P.kwargs) -> R:
    """Like `call`, but raises `not_running` rather than start the daemon."""
    return send(op, fields, start=False)


def send(
    op: Operation[..., R],
    fields: Mapping[str, object],
    *,
    start: bool = True,
    timeout: float = TIMEOUT,
) -> R:
    """Do as `call`, with fields that mypy cannot check. None values are left out."""
    global _met_own_release
    name = name_of(op)
    request = {key: value for key, value in fields.items() if value is not None}
    # Private operations change with each release, so they carry its version in place of the
    # protocol's, and any other daemon refuses them. `stop` and `restart` must work on them all.
    is_checked = "." in name and not name.startswith("daemon.") and not _met_own_release
    version = __version__ if is_checked else wire.VERSION
    frame = wire.encode({**request, "v": version, "id": 1, "op": name})
    pauses = list(_RETRY_PAUSES)
    while True:
        reply = _exchange(_open(start), frame, timeout)
        # With no id, the daemon turned the connection away before it read the request.
        unread = reply and reply.get("id") is None and reply["error"]["code"] == "overloaded"
        if not (pauses and (unread or (reply is None and name in _REPEATABLE))):
            break
        time.sleep(pauses.pop(0))
    if reply is None:
        raise AuthctlError("disconnected", "the daemon closed the connection", "authctl status")
    if reply.get("ok"):
        _met_own_release |= is_checked
        result: R = reply["result"]
        return result
    error = reply["error"]
    if is_checked and error["code"] == "bad_version":
        message = f"the daemon is from another release than this authctl {__version__}"
        raise AuthctlError("old_daemon", message, "authctl restart")
    fix = Outside(error["fix"]) if error.get("outside") else error.get("fix")
    raise AuthctlError(error["code"], error["message"], fix, error.get("retry_after"))


def connect(path: str) -> _socket.socket | None:
    """A connection to `path`, or None if nothing listens there."""
    began = time.monotonic()
    while True:
        sock = _socket.socket(_socket.AF_UNIX, _socket.SOCK_STREAM)
        try:
            sock.settimeout(_PROBE_AFTER)
            sock.connect(path)
            return sock
        except OSError as error:
            sock.close()
            if isinstance(error, FileNotFoundError | ConnectionError):
                return None
            if not isinstance(error, BlockingIOError | TimeoutError):  # these: its queue is full
                message = f"cannot connect to {path} ({error.strerror or error})"
                raise AuthctlError("unreachable", message, DOCTOR) from None
        _wait_for_room(began)


def _wait_for_room(began: float) -> None:
    waited = time.monotonic() - began
    if waited > TIMEOUT or (
        waited > _PROBE_AFTER + _PROBE_TIMEOUT and not _is_starting_or_stopping()
    ):
        raise _frozen()
    time.sleep(0.02)


def _open(start: bool) -> _socket.socket:
    path, began = places.socket_path(), time.monotonic()
    if (start or _is_serving()) and (sock := connect(path)):
        return sock
    from authctl import spawn  # slow to import

    while start or not spawn.is_asleep():
        if sock := connect(path):
            return sock
        # Its socket has been deleted, or its queue is full: macOS then refuses a connection.
        if places.socket_is_elsewhere() or not _is_serving():
            break
        _wait_for_room(began)
    if os.environ.get("AUTHCTL_SOCKET"):
        message = f"no daemon listens on {path}, which AUTHCTL_SOCKET names. Unset it, or start one"
        raise AuthctlError("not_running", message, "authctld")
    if not start or places.is_standalone():  # a job's daemon must not come back after the job
        raise AuthctlError("not_running", "the daemon is not running", "authctl status")
    return spawn.start_daemon(lambda: connect(path))


def _exchange(sock: _socket.socket, frame: bytes, timeout: float) -> dict[str, Any] | None:
    """The reply to `frame`, or None if the daemon hung up first."""
    buffer, began = bytearray(), time.monotonic()
    try:
        while (reply := wire.take(buffer)) is None:
            try:
                if frame:
                    frame = frame[sock.send(frame, _NO_SIGPIPE) :]
                elif data := sock.recv(65536):
                    buffer += data
                else:
                    return None
            except ConnectionError:
                if not frame:
                    return None
                frame = b""  # a refusal may be waiting to be read
            except TimeoutError:
                if time.monotonic() - began > timeout:
                    message = f"the daemon did not answer in {timeout:.0f} s"
                    raise AuthctlError("timeout", message, DOCTOR) from None
                silent = not (_is_starting_or_stopping() or _answers_probe(sock))
                if silent and not _is_starting_or_stopping():  # it may have just begun to stop
                    raise _frozen() from None
        return reply
    finally:
        sock.close()


def _answers_probe(waiting: _socket.socket) -> bool:
    """Say whether the daemon answers a second connection, or `waiting`. An error counts."""
    import select

    if (probe := connect(places.socket_path())) is None:
        return True  # it is going away, and `waiting` will find out
    try:
        probe.send(wire.encode({"v": wire.VERSION}), _NO_SIGPIPE)
        either = select.poll()
        either.register(probe, select.POLLIN)
        either.register(waiting, select.POLLIN)
        return bool(either.poll(_PROBE_TIMEOUT * 1000))
    except ConnectionError:
        return True
    finally:
        probe.close()


def _is_starting_or_stopping() -> bool:
    """Say whether the daemon is starting or stopping, which may take long and answers no probe."""
    from authctl import spawn

    is_away = not (places.socket_is_elsewhere() or _is_serving())
    return is_away and (spawn.is_busy() or spawn.is_asleep())


def _is_serving() -> bool:
    from authctl.common import locks

    return locks.is_locked(places.state_dir())  # the daemon does that while it accepts connections


def _frozen() -> AuthctlError:
    message = "the daemon is not responding; it may be suspended or stuck"
    return AuthctlError("timeout", message, DOCTOR)
