"""Run a tool as if the shell had: with our terminal and signals, and ending as it ends."""

import contextlib
import ctypes
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Protocol

from authctl.common.files import read
from authctl.common.shell import GRANT_PREFIX
from authctl.run import relay

_ENDING = {
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGTERM,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGALRM,
}
_PASSED_ON = {*_ENDING, signal.SIGWINCH, signal.SIGTSTP}
_NEWS = {signal.SIGCHLD, signal.SIGIO}
_SI_KERNEL = 0x80
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_SENDING_TIME = 0.02  # `timeout` and service managers signal one process after another
_EXITING_TIME = 0.3  # for helpers that end when they see that the tool has


class Parent(Protocol):
    """What starts the tool and collects its wait statuses: this process, or a sandbox's first."""

    pid: int

    def listen(self) -> socket.socket:
        """A port on which the tool can reach the proxy."""

    def start(
        self, command: Sequence[str], environment: Mapping[str, str], mask: Iterable[int]
    ) -> int:
        """Returns the tool's pid."""

    def statuses(self) -> Iterator[int]:
        """The new ones. SIGCHLD or SIGIO announces them."""


class Unconfined:
    def __init__(self) -> None:
        self.pid = os.getpid()

    def listen(self) -> socket.socket:
        return relay.listen()

    def start(
        self, command: Sequence[str], environment: Mapping[str, str], mask: Iterable[int]
    ) -> int:
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else lambda *_: None
        prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1))  # for `left_running`

        def prepare() -> None:
            # After `kill -9` of us, the tool would send its prompts to whoever takes our port.
            prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

        # By our own PATH, since the tool's may lead to a shim and back here.
        program = shutil.which(command[0]) or shutil.which(command[0], os.F_OK)
        if not program and "/" not in command[0]:
            raise FileNotFoundError
        # It keeps the descriptors that the shell gave us, as in `tool <(cmd)`. Ours close on exec.
        self._tool = subprocess.Popen(
            command, executable=program, env=environment, close_fds=False, preexec_fn=prepare
        )
        self._tool.returncode = 0  # we wait for it, not Popen
        return self._tool.pid

    def statuses(self) -> Iterator[int]:
        with contextlib.suppress(ChildProcessError):
            while (news := os.waitpid(-1, os.WNOHANG | os.WUNTRACED | os.WCONTINUED))[0]:
                if news[0] == self._tool.pid:
                    yield news[1]


class _GroupWitness:
    """A shell in our process group. It dies of a signal that was sent to the whole group.

    Such a signal has reached the tool already, and nothing in it says so.
    """

    _SCRIPT = "trap '' TSTP TTIN TTOU; trap exit QUIT; while read -r x; do echo; done"
    pid = 0  # of the process's one witness, if it could be started

    def __init__(self) -> None:
        self._start()

    def _start(self) -> None:
        self._line, theirs = socket.socketpair()
        self._line.settimeout(2)
        with theirs:
            streams = [(os.POSIX_SPAWN_DUP2, theirs.fileno(), number) for number in (0, 1, 2)]
            words = ["sh", "-c", self._SCRIPT]
            # If Ctrl-Z stopped it before its exec, we would wait here and never stop ourselves.
            stops = (signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU)
            with contextlib.suppress(OSError):  # out of processes: every signal is passed on
                _GroupWitness.pid = 0
                _GroupWitness.pid = os.posix_spawn(
                    "/bin/sh", words, {}, file_actions=streams, setsigmask=stops
                )

    def was_signalled(self) -> bool:
        time.sleep(_SENDING_TIME)
        try:
            self._line.send(b"\n")
            if self._line.recv(64) == b"\n":
                return False
        except TimeoutError:  # it is stopped
            return False
        except OSError:
            pass
        died = bool(self.pid)
        self._line.close()
        self._start()
        return died


def run(
    parent: Parent,
    command: Sequence[str],
    environment: Mapping[str, str],
    started: Callable[[int], None],
) -> int:
    """The exit code, or minus the signal that ended it. Threads must begin in `started`."""
    # What nohup had us ignore, the tool ignores too.
    heard = {number for number in _PASSED_ON if signal.getsignal(number) != signal.SIG_IGN} | _NEWS
    signal.signal(signal.SIGCHLD, lambda *_: None)  # macOS drops a signal that nothing handles
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, heard)
    witness = _GroupWitness()
    tool = parent.start(command, environment, mask)
    started(tool)
    asked_to_stop = False
    while (code := _follow(parent, tool, asked_to_stop)) is None:
        asked_to_stop = False
        while (received := _next_signal(heard))[0] not in _NEWS:
            number, has_it_too = received
            with contextlib.suppress(ProcessLookupError):
                if has_it_too and number != signal.SIGWINCH and os.getsid(tool) != os.getsid(0):
                    os.killpg(os.getpgid(tool), number)  # a sandbox has a terminal of its own
                elif number in _ENDING:
                    has_it_too = witness.was_signalled() and os.getpgid(tool) == os.getpgrp()
                    for repeated in signal.sigpending() & heard & _ENDING if has_it_too else ():
                        signal.sigwait({repeated})
                if not has_it_too:
                    os.kill(tool, number)
                    asked_to_stop |= number == signal.SIGTSTP
    return code


def heed_signals() -> None:
    """Let signals act on this process again, once there is no tool to pass them to."""
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _PASSED_ON)


def left_running(parent: Parent) -> list[str]:
    """The names of the programs that hold the grant and outlive the tool. Linux only."""
    deadline = time.monotonic() + _EXITING_TIME
    while True:
        names = []
        for pid in read(f"/proc/{parent.pid}/task/{parent.pid}/children").split():
            # The environment is empty in a zombie, and for a moment during exec.
            variables, (name, state) = read(f"/proc/{pid}/environ", -1), name_and_state(pid)
            is_starting = not variables and state in ("R", "D") and int(pid) != _GroupWitness.pid
            if GRANT_PREFIX in variables or is_starting:
                names.append(name)
        if not names or time.monotonic() > deadline:
            return names
        time.sleep(0.02)


def end_like(code: int) -> int:
    """Die of the tool's signal, if it died of one: a shell's loop stops on that alone."""
    if code >= 0:
        return code
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with contextlib.suppress(OSError):  # SIGKILL has no handler to reset
        signal.signal(-code, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {-code})
    signal.raise_signal(-code)
    return 128 - code


def in_foreground() -> bool:
    for descriptor in (0, 1, 2):
        with contextlib.suppress(OSError):
            return os.tcgetpgrp(descriptor) == os.getpgrp()
    return False


def name_and_state(pid: int | str) -> tuple[str, str]:
    """Return a process's name and its state's letter. psutil would be slow to load."""
    name, _, rest = read(f"/proc/{pid}/stat").partition("(")[2].rpartition(") ")
    return name, rest[:1]


def _follow(parent: Parent, tool: int, asked_to_stop: bool) -> int | None:
    """The exit code, once there is one. Stop when the tool stops, since the shell watches only us.

    Not at Ctrl-Z itself: the shell would take the terminal while the tool still uses it.
    """
    left_behind = False
    for status in parent.statuses():
        if os.WIFEXITED(status) or os.WIFSIGNALED(status):
            return os.waitstatus_to_exitcode(status)
        if left_behind := os.WIFSTOPPED(status) and (asked_to_stop or in_foreground()):
            signal.raise_signal(signal.SIGTSTP)  # held until the next line, so we stop only once
            mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTSTP})
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    if left_behind:  # whoever continued us did not continue the tool
        with contextlib.suppress(ProcessLookupError):
            os.kill(tool, signal.SIGCONT)
    return None


def _next_signal(heard: set[signal.Signals]) -> tuple[int, bool]:
    """Also whether the terminal sent it, and so sent it to the tool as well."""
    if sys.platform == "linux":
        info = signal.sigwaitinfo(heard)
        return info.si_signo, info.si_code == _SI_KERNEL
    return signal.sigwait(heard), in_foreground()
