"""Give the tool a terminal of its own, and relay it to the real one.

So the tool cannot set or read the clipboard, or read what is typed for another job. As under sudo,
a tool in a pipeline gets the keyboard only once it asks for it.
"""

import contextlib
import fcntl
import os
import re
import select
import signal
import termios
import threading
import tty

_TICK = 0.1  # seconds between looks at the window's size, and at who is in the foreground
_START = rb"(?:\x1b[\0-\x1a\x1c-\x1f\x7f]*\]|\xc2\x9d)"  # of an operating system command
# Titles, colours, links, notifications and a shell's marks. Any other gets a number that is unused.
_HARMLESS = rb"(?:[0-2]|4|[7-9]|1[0-2]|22|99|104|11[0-2]|133|633|777)[;\a\x1b]"
_HARMFUL = re.compile(_START + rb"(?!" + _HARMLESS + rb")")
_UNFINISHED = re.compile(rb"(?:" + _START + rb"\d{0,3}|\x1b[\0-\x1a\x1c-\x1f\x7f]*|\xc2)\Z")


def filtered(output: bytes) -> tuple[bytes, bytes]:
    """Return what may be shown now, and an end that must wait for more."""
    rest = found[0] if (found := _UNFINISHED.search(output)) else b""
    return _HARMFUL.sub(rb"\g<0>9999;", output[: len(output) - len(rest)]), rest


class Terminal:
    def __init__(self) -> None:
        """Raises OSError if there is no terminal."""
        self.streams = list(filter(os.isatty, (0, 1, 2)))
        self._real = os.open("/dev/tty", os.O_RDWR) if not self.streams else self.streams[0]
        self._screen = self.streams[-1] if self.streams[-1:] > [0] else self._real
        self._master, self.inner = os.openpty()
        self._usual = termios.tcgetattr(self._real)
        self._is_raw = self._was_interrupted = False
        self._first_group, self._rest, self._turn = 0, b"", threading.RLock()
        self.is_eager = {0, 1} <= {*self.streams} and self._is_in_front()
        if self._is_in_front():
            termios.tcsetattr(self.inner, termios.TCSANOW, self._usual)
        self._resize()
        os.set_blocking(self._master, False)

    def relay(self, first_group: int) -> None:
        """Start. `first_group` has the tool's terminal until the tool wants it."""
        self._first_group = first_group
        self._take_keyboard()
        threading.Thread(target=self._relay, daemon=True).start()

    def pause(self, status: int) -> None:
        """The tool has stopped or ended. Show its last output, and give the keyboard back."""
        self._turn.acquire()
        for _ in range(64):  # what it left running may go on printing
            if not self._show():
                break
        if self._is_raw:
            self._set(self._usual, is_raw=False)
            # The rest of our job, such as a script's loop, would have got these keys too.
            if os.WIFSTOPPED(status):
                os.killpg(0, signal.SIGTSTP)
            elif self._was_interrupted and os.waitstatus_to_exitcode(status) == -signal.SIGINT:
                os.killpg(0, signal.SIGINT)

    def resume(self) -> None:
        self._turn.release()

    def _relay(self) -> None:
        typed = b""
        with contextlib.suppress(OSError, termios.error):
            while True:
                keyboard = [self._real] * (self._is_raw and not typed)
                select.select([self._master, *keyboard], [self._master] * bool(typed), [], _TICK)
                with self._turn, contextlib.suppress(BlockingIOError):
                    self._resize()
                    self._take_keyboard()
                    self._show()
                    if self._is_raw and not typed and select.select([self._real], [], [], 0)[0]:
                        if not (typed := os.read(self._real, 4096)):
                            break
                        self._was_interrupted = self._usual[6][termios.VINTR] in typed
                    typed = typed[os.write(self._master, typed) :]

    def _take_keyboard(self) -> None:
        if not self._is_in_front():
            self._is_raw = False
        elif not self._is_raw and os.tcgetpgrp(self._master) != self._first_group:
            self._usual = termios.tcgetattr(self._real)
            tty.setraw(self._real, termios.TCSANOW)
            raw = termios.tcgetattr(self._real)
            raw[1] = raw[1] if 1 in self.streams else self._usual[1]  # others write there too
            self._set(raw, is_raw=True)

    def _show(self) -> bool:
        try:
            output, self._rest = filtered(self._rest[:64] + os.read(self._master, 1 << 16))
        except OSError:
            return False
        if not self._is_raw or 1 not in self.streams:
            output = output.replace(b"\r\n", b"\n")  # the real terminal adds its own
        with contextlib.suppress(OSError):  # it may have hung up
            while output:
                select.select([], [self._screen], [])
                output = output[os.write(self._screen, output) :]
        return True

    def _set(self, modes: list, *, is_raw: bool) -> None:  # type: ignore[type-arg]
        self._is_raw = is_raw
        with contextlib.suppress(termios.error):
            termios.tcsetattr(self._real, termios.TCSADRAIN, modes)

    def _resize(self) -> None:
        size = fcntl.ioctl(self._real, termios.TIOCGWINSZ, bytes(8))
        fcntl.ioctl(self._master, termios.TIOCSWINSZ, size)

    def _is_in_front(self) -> bool:
        try:
            return os.tcgetpgrp(self._real) == os.getpgrp()
        except OSError:  # it is not our controlling terminal, so there are no jobs
            return True
