"""Ask the user yes or no through GnuPG's pinentry, on a desktop or in the caller's terminal."""

import contextlib
import math
import os
import re
import sys
import termios
from collections.abc import Iterator, Sequence
from urllib.parse import quote

from authctl.errors import AuthctlError
from authctld.base import programs
from authctld.base.peer import Process

_DEFAULT = ("pinentry-mac" if sys.platform == "darwin" else "pinentry",)
_MAX_LINE = 1000  # bytes, in its protocol (Assuan)
_CANCELLED, _NOT_CONFIRMED = 99, 114  # libgpg-error's codes, in an error's low 16 bits
_DESKTOP = ("DISPLAY", "WAYLAND_DISPLAY")
_SCREEN = (*_DESKTOP, "XAUTHORITY", "TERM")
_KEPT = (*_SCREEN, "PATH", "HOME", "LANG", "LC_ALL", "XDG_RUNTIME_DIR", "DBUS_SESSION_BUS_ADDRESS")


class NoAnswer(Exception):
    """Says why nobody answered."""


class NoPinentry(NoAnswer):
    def __init__(self, why: str) -> None:
        super().__init__(
            f"nobody can be asked: {why}. Install a pinentry, or name one in the config"
        )


async def confirm(
    command: Sequence[str] | None, question: str, caller: Process, terminal: str | None
) -> bool:
    """Return whether the user typed "yes". Cancelling takes the question off the screen.

    pinentry's own yes-or-no dialog is not used, since Enter there always means yes.
    `question` must be printable, but for line breaks.
    """
    command, variables = command or _DEFAULT, _environment(caller)
    options = {
        "ttyname": terminal,
        "ttytype": terminal and variables.get("TERM", "vt100"),
        "display": variables.get("DISPLAY"),
    }
    lines = [f"OPTION {name}={_escaped(value)}" for name, value in options.items() if value]
    lines += ["SETTITLE authctl", "SETPROMPT Type yes to allow:"]
    lines += [f"SETDESC {_escaped(question)}", "GETPIN"]
    if len(lines[-2]) >= _MAX_LINE:
        raise NoPinentry("the question is too long for pinentry")
    script = "".join(f"{line}\n" for line in lines).encode()
    try:
        with _restoring(terminal):
            said = (await programs.run(command, math.inf, env=variables, stdin=script)).stdout
    except AuthctlError as failure:
        raise NoPinentry(failure.message) from None
    # It greets us, and then answers each line. Not every pinentry knows every option.
    replies = re.findall(rb"(?m)^(OK|ERR)\b(?: (\d{1,10}))?", said)[len(lines) - 1 :][:2]
    if len(replies) < 2:
        raise NoPinentry(f"{command[0]} ended without an answer")
    error = next((int(code or 1) & 0xFFFF or 1 for word, code in replies if word == b"ERR"), 0)
    # With no terminal, pinentry-tty answers as if the user had cancelled.
    has_screen = terminal or variables.keys() & _DESKTOP or sys.platform == "darwin"
    if error and not (has_screen and error in (_CANCELLED, _NOT_CONFIRMED)):
        why = f"{command[0]} has no desktop or terminal to use (its error {error})"
        raise NoAnswer(f"nobody can be asked: {why}")  # as under cron, where no other would help
    return not error and bool(re.search(rb"(?im)^D +yes *\r?$", said))


@contextlib.contextmanager
def _restoring(terminal: str | None) -> Iterator[None]:
    """Drop keys that were typed before the question, and restore the terminal afterwards."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, termios.error):
            if terminal:
                device = os.open(terminal, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
                stack.callback(os.close, device)
                termios.tcflush(device, termios.TCIFLUSH)
                stack.enter_context(contextlib.suppress(termios.error))  # it may hang up
                stack.callback(
                    termios.tcsetattr, device, termios.TCSANOW, termios.tcgetattr(device)
                )
        yield


def _environment(caller: Process) -> dict[str, str]:
    """Return pinentry's variables. The caller's screen wins, since a service's may be stale."""
    import psutil

    variables = {name: os.environ[name] for name in _KEPT if name in os.environ}
    with contextlib.suppress(psutil.Error, OSError):
        theirs = psutil.Process(caller.pid).environ() if caller.pid else {}
        variables |= {name: theirs[name] for name in _SCREEN if 0 < len(theirs.get(name, "")) < 256}
    return variables


def _escaped(text: str) -> str:
    return quote(text, safe=" /:,()?\\=", errors="backslashreplace")
