"""`status --short`. A prompt runs it for every line, so it loads next to nothing."""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]  # `signal` pulls in enum

from authctl.common import health
from authctl.common.messages.lookup import get_status
from authctl.connection import call_if_running
from authctl.errors import AuthctlError
from authctl.lookup import selection

TYPE_CHECKING = False
if TYPE_CHECKING:
    from authctl.common.messages.lookup import Status

_PATIENCE = 1  # seconds. A stuck daemon must not freeze the prompt
_CANNOT_SERVE, _NO_DAEMON = 2, 3
_WINDOWS = {"five_hour": "5h", "seven_day": "7d"}
_LONGEST_REASON = 60


def print_short(profile: str | None) -> int:
    """Print one line, and return the exit code."""
    _signal.signal(_signal.SIGALRM, _give_up)
    _signal.alarm(_PATIENCE)
    try:
        status = call_if_running(get_status, **selection(profile))
        status["problems"][:0] = [] if profile else health.other_payer(status["selected"])
        code, line = summary(status)
    except AuthctlError as error:
        code, line = _CANNOT_SERVE, f"! {error.message}"
        if error.code == "not_running":
            code, line = _NO_DAEMON, "no daemon"
    finally:
        _signal.alarm(0)
    print("".join(each if each.isprintable() else " " for each in line))
    return code


def summary(status: Status) -> tuple[int, str]:
    """Such as "claude-code ann@example.com 5h 42% 7d 12%", with any trouble after a "!"."""
    code, cause = health.verdict(status)
    words = ["no profile"]
    if (row := health.payer(status)) and (active := health.selected(status)):
        meanwhile = "" if row is active else f"(for {active['name']})"
        words = [row["name"], meanwhile, row.get("account", {}).get("email", "")]
        for name, limit in row.get("subscription_limits", {}).items():
            words.append(f"{_WINDOWS.get(name, name)} {limit['used_percent']:.0f}%")
        if (budget := row.get("budget")) and budget["spent"] is not None:
            words.append(f"${budget['spent']:.2f}/{budget['dollars']:.2f}")
    if cause:
        reason = cause.message.partition(". ")[0]
        words += ["!", reason[:_LONGEST_REASON] + "..." * (len(reason) > _LONGEST_REASON)]
    return code, " ".join(filter(None, words))


def _give_up(*_: object) -> None:
    raise AuthctlError("timeout", "the daemon is not responding")
