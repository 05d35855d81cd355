"""`stop` and `restart`."""

import re
import time
from argparse import ArgumentParser, Namespace
from functools import partial

from authctl import __version__
from authctl.cli import times
from authctl.cli.command import Command
from authctl.cli.terminal import say
from authctl.common.messages import daemon as messages
from authctl.common.messages.lookup import get_status
from authctl.connection import TIMEOUT, call, call_if_running, send
from authctl.errors import AuthctlError
from authctl.spawn import store_holder

_PATIENCE = 140.0  # it finishes a refresh first


def stop_daemon(*, force: bool = False, wait: float = messages.STOP_WAIT) -> bool:
    """Returns once the store is free. False if no daemon was running."""
    try:
        pid = _end(force, wait, restart=False)
    except AuthctlError as error:
        if error.code == "not_running":
            return False
        raise
    deadline = time.monotonic() + _PATIENCE
    # The lock, not the pid: a process that has ended keeps its pid until its parent collects it.
    while store_holder() in (pid, 0):
        if time.monotonic() > deadline:
            raise AuthctlError("timeout", f"the daemon (pid {pid}) has not stopped yet")
        time.sleep(0.02)
    return True


def _end(force: bool, wait: float, *, restart: bool) -> int:
    """Returns the daemon's pid, once its calls have ended."""
    if (calls := call_if_running(messages.daemon_calls)["calls"]) and wait:
        say(f"Waiting up to {wait:g} s for calls in flight: {', '.join(calls)}")
    operation = messages.daemon_restart if restart else messages.daemon_stop
    ended = send(operation, {"force": force, "wait": wait}, start=False, timeout=wait + 2 * TIMEOUT)
    if ended["cut"]:
        say(f"authctl: warning: calls cut off after {wait:g} s: {', '.join(ended['cut'])}")
    for loss in ended["lost"]:
        say(f"authctl: warning: this is lost: {loss}")
    for gap in ended.get("unpublished", ()):
        say(f"authctl: warning: {gap}. It is sent when the daemon runs here again")
    return ended["pid"]


def _stop(args: Namespace) -> int:
    stopped = stop_daemon(force=args.force, wait=args.wait)
    say("Stopped the daemon." if stopped else "The daemon was not running.")
    return 0


def _restart(args: Namespace) -> int:
    done = "Restarted"
    try:
        _end(args.force, args.wait, restart=True)
    except AuthctlError as error:
        if error.code != "not_running":
            raise
        done = "Started"
    status = call(get_status)
    version = status["daemon"]["version"]
    say(f"{done} the daemon (version {version}).")
    for problem in status["problems"]:
        if problem["code"] == "bad_config":
            raise AuthctlError(**problem)
    if version != __version__:
        message = f"the daemon belongs to another installation than this authctl {__version__}"
        raise AuthctlError("old_daemon", message, "authctl stop")
    return 0


def _options(wait: float, parser: ArgumentParser) -> None:
    text = f"how long calls in flight may take to finish (default: {wait:g}s)"
    parser.add_argument("--wait", metavar="SPAN", type=_span, default=wait, help=text)
    parser.add_argument("--force", action="store_true", help="also if that loses what is unsaved")


def _span(text: str) -> float:
    if re.fullmatch(r"[0-9]+|0[smh]", text.strip()):
        return float(text.strip().rstrip("smh"))
    return times.ahead(text)


COMMANDS = {
    "stop": Command(
        _stop, partial(_options, messages.STOP_WAIT), "authctl stop\nauthctl stop --wait 0"
    ),
    "restart": Command(
        _restart,
        partial(_options, messages.RESTART_WAIT),
        "authctl restart\nauthctl restart --wait 10m",
    ),
}
