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
from authctl.common import api, health, places
from authctl.common.amounts import from_now
from authctl.common.messages.grants import grant_list
from authctl.common.messages.lookup import ProfileStatus, Status, Verdict, get_status
from authctl.common.messages.profiles import check_settings, profile_probe
from authctl.common.reasons import why
from authctl.connection import send
from authctl.doctor.finding import Finding, edit_config, read_log
from authctl.errors import DOCTOR, AuthctlError
from authctl.lookup import selection
from authctl.service.supervisor import run
from authctl.spawn import daemon_command, is_busy, store_holder

if TYPE_CHECKING:
    from authctl.common.messages import Operation, P, R

_PATIENCE = 20.0


def query(op: "Operation[P, R]", /, *_: "P.args", **fields: "P.kwargs") -> "R":
    return send(op, fields, start=False, timeout=_PATIENCE)


def failure(error: AuthctlError) -> Finding:
    return Finding("FAIL", error.message, error.fix and _fix(error.fix))


def ask() -> tuple[Status | None, Finding]:
    holder = None
    try:
        # Where a service manager listens, connecting would start the daemon.
        if not places.socket_is_elsewhere() and (holder := store_holder()) is None:
            return None, Finding("skip", "it is not running; any other command starts it")
        status = query(get_status, **selection(None))
    except AuthctlError as error:
        if holder:
            reason = "does not listen" if error.code == "not_running" else error.message
            message = f"pid {holder} holds the store, but {reason}"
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
    elif is_busy():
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
    found = sorted(p for p in others if os.path.exists(p) and os.stat(p).st_uid == os.geteuid())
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


def key_holder(status: Status) -> Iterator[Finding]:
    holder, protects = status["store"]["key_holder"], status["store"]["protects_against"]
    if locked := [problem for problem in status["problems"] if problem["code"] == "locked"]:
        yield Finding("FAIL", locked[0]["message"], _fix(locked[0]["fix"]))
    elif holder in service.NEEDS_A_PERSON and (unit := service.installed()) and unit.lingers():
        message = f"the service starts at boot, but the {holder} then waits for you"
        yield Finding("warn", message, "authctl store")
    else:
        yield Finding("ok", f"{holder}, which protects against {protects}")


def profiles(status: Status) -> Iterator[Finding]:
    """Yield what `status` finds, and then what it does not look at."""
    verdicts = {
        row["name"]: query(profile_probe, name=row["name"])
        for row in status["profiles"]
        if _may_have_wrong_path(row)
    }
    status = query(get_status, **selection(None))
    if selected := status["selected"]:
        reason = why(selected["why"], selected["folder"])
        yield Finding("ok", f"active profile: {selected['profile']} ({reason})")
    notes = [each.message for each in health.findings(status) if each.level == "note"]
    for problem in status["problems"]:
        if (code := problem["code"]) != "locked":
            fix = "lsof -iTCP -sTCP:LISTEN" if code == "port_taken" else _fix(problem["fix"])
            is_mild = code == "unbound" or problem["message"] in notes
            yield Finding("warn" if is_mild else "FAIL", problem["message"], fix)
    for row in status["profiles"]:
        is_idle = health.is_unused(row) or row["state"] == "not_enabled"
        if row["state"] != "locked" and (row is health.selected(status) or not is_idle):
            yield from _profile(row, verdicts.get(row["name"]))
    for folder, name in query(check_settings)["folders"].items():
        if not os.path.isdir(folder):
            yield Finding("warn", f"{folder} is bound to {name}, but is gone", edit_config())


def _may_have_wrong_path(row: ProfileStatus) -> bool:
    """Only a call with the credential can tell, and none is renewed for that."""
    is_at_hand = row["state"] == "ready" and (row["expires_at"] or not row["renews"])
    return bool(is_at_hand and not row["verified_at"] and row["base_url"] != api.BASE_URL)


def _profile(row: ProfileStatus, verdict: Verdict | None) -> Iterator[Finding]:
    name, verified = row["name"], row["verified_at"]
    found = [each for each in health.about(row) if each.level != "note" or each.fix]
    for each in found:
        fix = _fix(None if row["state"] == "retrying" else each.fix)  # the daemon tries by itself
        yield Finding("FAIL" if each.level == "broken" else "warn", f"{name}: {each.message}", fix)
    if verdict and verdict["status"] == 404:
        yield Finding("warn", f"{name}: {verdict['words']}", edit_config())
    elif not found:
        words = f"accepted by the API {from_now(verified)}" if verified else None
        yield Finding("ok", f"{name}: ready, {words or 'not checked with the API'}")


def _fix(offered: str | None) -> str:
    """Many errors advise `doctor`. Any other command could advise it again, so name the log."""
    return offered if offered and offered != DOCTOR else read_log()
