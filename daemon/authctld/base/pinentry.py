"""Ask the user yes or no through GnuPG's pinentry, on a desktop or in the caller's terminal."""

import contextlib
import os
import re
import sys
import termios
from collections.abc import Iterator, Sequence
from subprocess import PIPE
from urllib.parse import quote

import trio

from authctl.errors import AuthctlError
from authctld.base import programs
from authctld.base.peer import Process

_DEFAULT = ("pinentry-mac" if sys.platform == "darwin" else "pinentry",)
_MAX_LINE = 1000  # bytes, in its protocol (Assuan)
_CANCELLED, _NOT_CONFIRMED = 99, 114  # libgpg-error's codes, in an error's low 16 bits
_DESKTOP = ("DISPLAY", "WAYLAND_DISPLAY")
_SCREEN = (*_DESKTOP, "XAUTHORITY", "TERM")
_KEPT = (*_SCREEN, "PATH", "HOME", "LANG", "LC_ALL", "XDG_RUNTIME_DIR", "DBUS_SESSION_BUS_ADDRESS")


class CannotAsk(Exception):
    """The message says why."""


class NoScreen(CannotAsk):
    """As under cron, where another pinentry would not help."""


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
    settings = [f"OPTION {name}={_escaped(value)}" for name, value in options.items() if value]
    settings += ["SETTITLE authctl", "SETPROMPT Type yes to allow:"]
    if len(description := f"SETDESC {_escaped(question)}") >= _MAX_LINE:
        raise CannotAsk("the question is too long for pinentry")
    try:
        with _restoring(terminal):
            process = await programs.start(command, env=variables, stdin=PIPE, stdout=PIPE)
            try:
                dialogue = _Dialogue(process)
                await dialogue.reply()
                for line in settings:
                    await dialogue.ask(line)  # not every pinentry knows every one
                error = await dialogue.ask(description) or await dialogue.ask("GETPIN")
            finally:
                await programs.end(process)
    except AuthctlError as failure:
        raise CannotAsk(failure.message) from None
    except trio.BrokenResourceError:
        raise CannotAsk(f"{command[0]} ended without an answer") from None
    # With no terminal, pinentry-tty answers as if the user had cancelled.
    has_screen = terminal or variables.keys() & _DESKTOP or sys.platform == "darwin"
    if error and not (has_screen and error in (_CANCELLED, _NOT_CONFIRMED)):
        raise NoScreen(f"{command[0]} has no desktop or terminal to use (its error {error})")
    return not error and dialogue.data.strip().lower() == b"yes"


class _Dialogue:
    def __init__(self, process: trio.Process) -> None:
        assert process.stdin and process.stdout
        self._input, self._output, self._unread = process.stdin, process.stdout, b""
        self.data = b""  # what the user typed

    async def ask(self, line: str) -> int:
        await self._input.send_all(f"{line}\n".encode())
        return await self.reply()

    async def reply(self) -> int:
        """0 for OK, or else the error's code. Comments and status lines are passed over."""
        while True:
            while b"\n" not in self._unread:
                if len(self._unread) > _MAX_LINE or not (more := await self._output.receive_some()):
                    raise trio.BrokenResourceError
                self._unread += more
            line, _, self._unread = self._unread.partition(b"\n")
            if line.startswith(b"D "):
                self.data = line[2:]
            if line.split()[:1] == [b"OK"]:
                return 0
            if line.startswith(b"ERR"):
                number = re.match(rb"ERR (\d{1,10})", line)
                return (int(number[1]) & 0xFFFF if number else 0) or 1


@contextlib.contextmanager
def _restoring(terminal: str | None) -> Iterator[None]:
    """Keys typed before the question must not answer it, and a pinentry may be cut short."""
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
    """A service knows of no screen, or of an old one, so the caller's comes first."""
    import psutil

    variables = {name: os.environ[name] for name in _KEPT if name in os.environ}
    with contextlib.suppress(psutil.Error, OSError):
        theirs = psutil.Process(caller.pid).environ() if caller.pid else {}
        variables |= {name: theirs[name] for name in _SCREEN if 0 < len(theirs.get(name, "")) < 256}
    return variables


def _escaped(text: str) -> str:
    return quote(text, safe=" /:,()?\\=", errors="backslashreplace")
