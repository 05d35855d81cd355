"""End the processes of a run.

No stored pid is ever signalled, since it may belong to another process by now. The kernel says who
holds the lease's lock, and psutil checks a process's start time before each signal.
"""

import contextlib
import os
import signal
from collections.abc import Callable, Iterable

import psutil
import trio

TIME_TO_EXIT = 5.0  # for the tool, after SIGTERM
_TIME_FOR_THE_REST = 2.0


class RunProcesses:
    """`authctl run` and all below it. Make it while the lease's file still exists."""

    def __init__(self, holder: Callable[[], int | None]) -> None:
        self._run: list[psutil.Process] = []
        if pid := holder():
            with contextlib.suppress(psutil.Error):
                process = psutil.Process(pid)
                if holder() == pid:  # so it did not end before psutil looked
                    self._run = [process]
        self._below = _descendants(self._run)

    @property
    def found(self) -> bool:
        return bool(self._run)

    async def end(self) -> bool:
        """Returns whether SIGTERM was enough."""
        # `run` passes the signal on to its tool, so that the tool gets just one.
        obeyed = await _stop(self._run, signal.SIGTERM, TIME_TO_EXIT)
        rest = self._below | _descendants([*self._run, *self._below])
        # What a shell started may outlive the shell, and has had no signal yet.
        if obeyed and await _stop(rest, signal.SIGTERM, _TIME_FOR_THE_REST):
            return True
        await _stop(rest | _descendants(rest), signal.SIGKILL, _TIME_FOR_THE_REST)
        if not await _ended(self._run, _TIME_FOR_THE_REST):  # it may yet clean up after its tool
            await _stop(self._run, signal.SIGKILL, _TIME_FOR_THE_REST)
        return False


def _descendants(roots: Iterable[psutil.Process]) -> set[psutil.Process]:
    """Find all processes below `roots`, but not this daemon, which the run may have started."""
    children: dict[int, list[psutil.Process]] = {}
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error):
            if pid != os.getpid():
                process = psutil.Process(pid)
                children.setdefault(process.ppid(), []).append(process)
    found = [root for root in roots if _is_alive(root)]
    first = len(found)
    for process in found:
        found += children.pop(process.pid, ())
    return set(found[first:])


async def _stop(processes: Iterable[psutil.Process], how: int, patience: float) -> bool:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.send_signal(how)
    return await _ended(processes, patience)


async def _ended(processes: Iterable[psutil.Process], patience: float) -> bool:
    with trio.move_on_after(patience):
        while any(map(_is_alive, processes)):  # noqa: ASYNC110 (they are not our children)
            await trio.sleep(0.02)
        return True
    return False


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
