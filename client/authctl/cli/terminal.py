"""Messages and prompts. Nothing prompts without a terminal."""

import contextlib
import json
import os
import select
import sys
from collections.abc import Iterator, Sequence

from authctl.common.codes import Code
from authctl.common.text import decode, printable, visible
from authctl.errors import AuthctlError

MAX_INPUT = 128 * 1024
_PASTE_START, _PASTE_END = b"\x1b[200~", b"\x1b[201~"
_PASTE_PAUSE = 0.1  # seconds of silence that end a paste without brackets


def say(message: str = "") -> None:
    """A message for the user, on stderr."""
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    with contextlib.suppress(OSError):  # the terminal may be gone
        say(f"authctl: warning: {message}")


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2), flush=True)


def interactive() -> bool:
    return os.isatty(0) and os.isatty(2)


def ask(question: str) -> str:
    _show(f"{printable(question)} ")
    if not (line := sys.stdin.buffer.readline(MAX_INPUT)):
        say()
        raise AuthctlError("cancelled", "no answer was given")
    return visible(line.decode(errors="replace")).strip()


def confirm(question: str, *, default: bool = False) -> bool:
    meanings = {"": default, "y": True, "yes": True, "n": False, "no": False}
    while (answer := ask(f"{question} [{'Y/n' if default else 'y/N'}]").lower()) not in meanings:
        say("Type y or n.")
    return meanings[answer]


def require_yes(
    question: str,
    undone: str = "nothing was changed",
    hint: str = "To agree, pass --yes",
    code: Code = "cancelled",
) -> None:
    """Raise unless the user agrees. `undone` says what did not happen."""
    if not (interactive() and confirm(question)):
        raise AuthctlError(code, undone if interactive() else f"{undone}. {hint}")


def pick(question: str, choices: Sequence[str], *, default: int = 0) -> int:
    """The index of one of `choices`, which are shown with numbers."""
    say(question)
    numbers = [str(index + 1) for index in range(len(choices))]
    for number, choice in zip(numbers, choices, strict=True):
        say(f"  {number:>{len(numbers[-1])}}. {choice}")
    while (answer := ask(f"Choose [{numbers[default]}]:") or numbers[default]) not in numbers:
        say(f"Type a number from 1 to {len(choices)}.")
    return numbers.index(answer)


def read_secret(what: str) -> str:
    """From a hidden prompt, or from stdin if that is no terminal."""
    if os.isatty(0):
        data = _read_hidden(what)
    else:
        data = sys.stdin.buffer.read(MAX_INPUT + 1) if sys.stdin else b""
    if data is None or len(data) > MAX_INPUT:
        raise AuthctlError("too_large", f"the input is larger than {MAX_INPUT // 1024} KiB")
    return decode(data)


def _read_hidden(what: str) -> bytes | None:
    """Return what is typed or pasted, or None if it is too long."""
    # Not getpass: it stops at the first line break, and leaves the rest of a paste to the shell.
    typed, too_long = bytearray(), False
    with _hidden_input():
        _show(f"{printable(what)} (hidden): ")
        while not (too_long or _is_whole(typed)) or select.select([0], [], [], _PASTE_PAUSE)[0]:
            data = os.read(0, 4096)
            _edit(typed, data.partition(b"\x04")[0])
            if len(typed) > MAX_INPUT:
                too_long = True  # read on, or the shell would get the rest
                typed.clear()
            if not data or b"\x04" in data:
                break
    return None if too_long else bytes(typed)


@contextlib.contextmanager
def _hidden_input() -> Iterator[None]:
    import termios

    saved = termios.tcgetattr(0)
    hidden = termios.tcgetattr(0)
    # Line editing is off too, because the terminal would cut a line at 1024 or 4096 bytes.
    hidden[3] &= ~(termios.ECHO | termios.ICANON | termios.IEXTEN)
    hidden[6][termios.VMIN], hidden[6][termios.VTIME] = 1, 0
    # After Ctrl-Z the shell would turn echo back on, and after Ctrl-\ nobody would.
    hidden[6][termios.VSUSP] = hidden[6][termios.VQUIT] = os.fpathconf(0, "PC_VDISABLE")
    # Brackets tell a line break in a slow paste from the Enter key.
    brackets = os.isatty(2) and os.environ.get("TERM", "dumb") != "dumb"
    try:
        termios.tcsetattr(0, termios.TCSANOW, hidden)
        _show("\x1b[?2004h" if brackets else "")
        yield
    finally:
        with contextlib.suppress(termios.error, OSError):  # the terminal may be gone
            termios.tcsetattr(0, termios.TCSAFLUSH, saved)
            _show("\x1b[?2004l\n" if brackets else "\n")


def _show(text: str) -> None:
    print(text, end="", file=sys.stderr, flush=True)


def _is_whole(typed: bytearray) -> bool:
    unclosed_json = typed.lstrip().startswith(b"{") and b'"' in typed and b"}" not in typed
    return typed.endswith((b"\n", b"\r")) and _PASTE_START not in typed and not unclosed_json


def _edit(typed: bytearray, data: bytes) -> None:
    for byte in data:
        if byte in b"\x7f\x08":  # backspace, over a whole UTF-8 character
            while typed and typed.pop() & 0xC0 == 0x80:
                pass
        elif byte in b"\x15\x17":  # Ctrl-U, Ctrl-W
            typed.clear()
        else:
            typed.append(byte)
            if typed.endswith(_PASTE_END):  # so that backspace reaches the text
                typed[:] = typed[: -len(_PASTE_END)].replace(_PASTE_START, b"")
