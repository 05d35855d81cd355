"""`stop` and `restart`."""

import re
from argparse import Namespace

from authctl import __version__
from authctl.cli import payer, times
from authctl.cli.command import Option, command, flag, option, several
from authctl.cli.terminal import say
from authctl.common.messages.daemon import RESTART_WAIT, STOP_WAIT
from authctl.common.messages.lookup import get_status
from authctl.connection import call
from authctl.control.daemon import end
from authctl.errors import AuthctlError


def _options(wait: float) -> Option:
    about = f"how long calls in flight may take to finish (default: {wait:g}s)"
    span = option("--wait SPAN", about, type=_span, default=wait)
    return several(span, flag("--force", "also if that loses what is unsaved"))


def _span(text: str) -> float:
    if re.fullmatch(r"[0-9]+|0[smh]", text.strip()):
        return float(text.strip().rstrip("smh"))
    return times.ahead(text)


@command("stop", "authctl stop\nauthctl stop --wait 0", _options(STOP_WAIT))
def _stop(args: Namespace) -> None:
    say("Stopped the daemon." if end(say, args.force, args.wait) else "The daemon was not running.")


@command("restart", "authctl restart\nauthctl restart --wait 10m", _options(RESTART_WAIT))
def _restart(args: Namespace) -> None:
    done = "Restarted" if end(say, args.force, args.wait, restart=True) else "Started"
    status = call(get_status)
    version = status["daemon"]["version"]
    say(f"{done} the daemon (version {version}).")
    for problem in payer.problems(status, "bad_config"):
        raise problem
    if version != __version__:
        message = f"the daemon belongs to another installation than this authctl {__version__}"
        raise AuthctlError("old_daemon", message, "authctl stop")
