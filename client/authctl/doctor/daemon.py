"""The daemon: its socket and service, and what it says of the store and the profiles."""

import errno
import os
import shlex
import stat
import sys
from collections.abc import Iterator
from socket import AF_UNIX
from socket import socket as Socket
from typing import TYPE_CHECKING

from authctl import service
from authctl.common import health, places
from authctl.common.amounts import from_now
from authctl.common.messages.grants import grant_list
from authctl.common.messages.lookup import ProfileStatus, Status, get_status
from authctl.common.messages.profiles import check_settings
from authctl.common.reasons import why
from authctl.connection import send
from authctl.doctor.finding import Finding, edit_config, read_log
from authctl.errors import AuthctlError
from authctl.lookup import selection
from authctl.service.supervisor import run
from authctl.spawn import daemon_command, store_holder

if TYPE_CHECKING:
    from authctl.common.messages import Operation, P, R

_PATIENCE = 20.0
_SERVING = ("ready", "retrying", "cooling_down")
_UNUSED = ("missing", "not_enabled")


def query(op: "Operation[P, R]", /, *_: "P.args", **fields: "P.kwargs") -> "R":
    return send(op, fields, start=False, timeout=_PATIENCE)


def failure(error: AuthctlError) -> Finding:
    return Finding("FAIL", error.message, error.fix and _fix(error.fix, read_log()))


def ask() -> tuple[Status | None, Finding]:
    holder = None
    try:
        # Where a service manager listens, connecting would start the daemon.
        if not places.socket_is_elsewhere() and (holder := store_holder()) is None:
            return None, Finding("skip", "it is not running", "authctl status; authctl doctor")
        status = query(get_status, **selection(None))
    except AuthctlError as error:
        if holder:
            message = f"pid {holder} holds the store, but {error.message}"
            if error.code == "not_running":
                message = f"pid {holder} holds the store, but does not listen on its socket"
            return None, Finding("FAIL", message, f"kill {holder}")
        return None, failure(error)
    version, pid = status["daemon"]["version"], status["daemon"]["pid"]
    return status, Finding("ok", f"version {version}, pid {pid}")


def socket(status: Status | None) -> Iterator[Finding]:
    path = places.socket_path()
    quoted = shlex.quote(path)
    if places.socket_is_elsewhere():
        message = f"AUTHCTL_SOCKET names {path}, so no client starts a daemon"
        yield Finding("ok", message) if status else Finding("FAIL", message, "unset AUTHCTL_SOCKET")
    elif not os.path.lexists(path):
        yield _socket_trial(path)
    elif not stat.S_ISSOCK(os.lstat(path).st_mode):
        yield Finding("FAIL", f"{path} is not a socket", f"mv {quoted} {quoted}.old")
    elif status:
        yield Finding("ok", path)
    elif path not in _bound_sockets():
        yield Finding("ok", f"{path} is left from an earlier daemon; the next one replaces it")
    elif store_holder() is not None:
        yield Finding("ok", f"{path} is open")
    elif service.installed():
        yield Finding("ok", f"the service manager listens on {path}")
    else:
        yield Finding("FAIL", f"another program listens on {path}", f"lsof {quoted}")


def _socket_trial(path: str) -> Finding:
    """Shared folders of virtual machines, and some network drives, hold no sockets."""
    folder = os.path.dirname(path)
    while not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    trial = os.path.join(folder, f".{os.getpid()}")
    try:
        with Socket(AF_UNIX) as sock:
            sock.bind(trial)
        os.unlink(trial)
    except OSError as error:
        if error.errno in (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL):
            message = f"the file system of {folder} cannot hold a socket ({error.strerror})"
            return Finding("FAIL", message, 'export AUTHCTL_HOME="/var/tmp/authctl-$USER"')
    return Finding("ok", f"{path} is made when the daemon starts")


def other_daemons() -> Iterator[Finding]:
    ours = (places.socket_path(), places.own_socket())
    others = [p for p in _bound_sockets() if p.endswith("authctld.sock") and p not in ours]
    found = sorted(filter(_is_our_file, others))
    for path in found:
        message = f"another daemon of yours, with its own store, listens on {path}"
        yield Finding("warn", message, f"AUTHCTL_SOCKET={shlex.quote(path)} authctl stop")
    if not found:
        yield Finding("ok", "no other daemon of yours is listening")


def supervision(status: Status | None) -> Iterator[Finding]:
    supervisor, again = service.native(), "authctl service install"
    if not supervisor.has_files():
        yield Finding("ok", "none is installed; any client starts the daemon")
    elif not supervisor.is_installed():
        message = f"{supervisor.paths[0]} serves another store (AUTHCTL_HOME)"
        yield Finding("warn", message, f"authctl service uninstall; {again}")
    elif not supervisor.runs(daemon_command()):
        yield Finding("warn", "it was written by another installation or release", again)
    elif not supervisor.is_active():
        yield Finding("warn", f"it is installed, but {supervisor.name} is not running it", again)
    elif status and query(grant_list)["port"] != supervisor.held_port():
        yield Finding("warn", "it does not hold the port that standing grants use", again)
    else:
        when = "from boot" if supervisor.lingers() else "while you are logged in"
        yield Finding("ok", f"{supervisor.name} runs it {when}")


def _bound_sockets() -> set[str]:
    """The kernel's list. In both forms, a path is the last column."""
    if sys.platform == "darwin":
        table = run("netstat", "-an", "-f", "unix")
    else:
        with open("/proc/net/unix", "rb") as file:
            table = os.fsdecode(file.read())
    return {"/" + line.partition(" /")[2] for line in table.split("\n") if " /" in line}


def _is_our_file(path: str) -> bool:
    try:
        return os.stat(path).st_uid == os.geteuid()
    except OSError:
        return False


def key_holder(status: Status) -> Iterator[Finding]:
    holder, protects = status["store"]["key_holder"], status["store"]["protects_against"]
    supervisor = service.installed()
    if locked := [problem for problem in status["problems"] if problem["code"] == "locked"]:
        yield Finding("FAIL", locked[0]["message"], _fix(locked[0]["fix"], "authctl unlock"))
    elif holder in service.NEEDS_A_PERSON and supervisor and supervisor.lingers():
        message = f"the service starts at boot, but the {holder} then waits for you"
        yield Finding("warn", message, "authctl store")
    else:
        yield Finding("ok", f"{holder}, which protects against {protects}")


def profiles(status: Status) -> Iterator[Finding]:
    if selected := status["selected"]:
        reason = why(selected["why"], selected["folder"])
        yield Finding("ok", f"active profile: {selected['profile']} ({reason})")
    for problem in status["problems"]:
        if problem["code"] == "unbound":  # as `require_binding` intends
            yield Finding("warn", problem["message"], problem["fix"])
        elif problem["code"] != "locked":
            instead = "lsof -iTCP -sTCP:LISTEN" if problem["code"] == "port_taken" else read_log()
            yield Finding("FAIL", problem["message"], _fix(problem["fix"], instead))
    settings = query(check_settings)
    for folder, name in settings["folders"].items():
        if not os.path.isdir(folder):
            message = f"{folder} is bound to {name}, but is gone. A binding does not follow a move"
            yield Finding("warn", message, edit_config())
    for profile in status["profiles"]:
        name, state = profile["name"], profile["state"]
        active = selected is not None and selected["profile"] == name
        unused = name in ("env", "claude-code") and state in _UNUSED and not active
        if not unused and state != "locked":
            yield from _profile(profile)


def _profile(profile: ProfileStatus) -> Iterator[Finding]:
    """Say what `status` says, with advice that does not lead back to it."""
    name, verified = profile["name"], profile["verified_at"]
    found = [each for each in health.about(profile) if each.level != "note" or each.fix]
    for each in found:
        instead = f"authctl refresh -p {name}" if profile["renews"] else read_log()
        message, fix = f"{name}: {each.message}", _fix(each.fix, instead)
        yield Finding("warn" if profile["state"] in _SERVING else "FAIL", message, fix)
    if not found:
        words = f"accepted by the API {from_now(verified)}" if verified else None
        yield Finding("ok", f"{name}: ready, {words or 'not checked with the API'}")


def _fix(offered: str | None, instead: str) -> str:
    """Many errors advise running `doctor`, which is no help inside `doctor`."""
    return instead if offered in (None, "authctl doctor") else str(offered)
