"""A bounded queue in which tools take turns."""

import math
from collections import deque
from collections.abc import Callable

import trio

from authctl.errors import AuthctlError
from authctld.base.tasks import Bell

MAX_WAITING = 500
MAX_WAITING_A_TOOL = 100
SOON = 1.0  # seconds; the advice when nobody knows how long the wait will be


class LimitsChanged(Exception):
    """A request that waited has to be judged again."""


class Waiter:
    """One request on its way through the queues."""

    def __init__(self, tool: str) -> None:
        self.tool = tool
        self.why = ""  # what it last had to wait for
        self.is_stale = False
        self.scope: trio.CancelScope | None = None  # only once it waits, since one is costly

    def interrupt(self) -> None:
        self.is_stale = True
        if self.scope:
            self.scope.cancel()


class FairQueue:
    """The request at the front waits for room. The rest wait for the front."""

    def __init__(self) -> None:
        self.busy = False
        self._behind: dict[str, deque[trio.Event]] = {}  # the next tool comes first
        self._bell = Bell()

    def wake(self) -> None:
        """There may be room sooner than was thought."""
        if self.busy:
            self._bell.ring()

    async def wait(
        self, waiter: Waiter, delay: Callable[[], float], deadline: float, why: str
    ) -> None:
        """Return once it is the tool's turn and `delay()` is 0. Take the room before any `await`.

        `delay` gives the seconds until there is room, or infinity if only `wake` can tell.
        """
        waiter.why = why
        with trio.CancelScope() as waiter.scope:
            if not waiter.is_stale:
                return await self._wait(waiter.tool, delay, deadline, why)
        raise LimitsChanged

    async def _wait(self, tool: str, delay: Callable[[], float], deadline: float, why: str) -> None:
        if self.busy:
            await self._reach_front(tool, deadline, why)
        self.busy = True
        try:
            while (seconds := delay()) > 0:
                left = deadline - trio.current_time()
                if left <= 0 or left < seconds < math.inf:
                    raise _refusal(why, seconds if seconds < math.inf else SOON)
                await self._bell.wait(min(seconds, left))
        finally:
            self._call_next(tool)

    async def _reach_front(self, tool: str, deadline: float, why: str) -> None:
        if (
            len(self._behind.get(tool, ())) >= MAX_WAITING_A_TOOL
            or sum(map(len, self._behind.values())) >= MAX_WAITING
        ):
            raise _refusal(f"{why}, and its queue is full", SOON)
        called = trio.Event()
        self._behind.setdefault(tool, deque()).append(called)
        try:
            with trio.move_on_at(deadline):
                await called.wait()
            if not called.is_set():
                raise _refusal(why, SOON)
        except BaseException:
            if called.is_set():
                self._call_next(tool)
            else:
                self._behind[tool].remove(called)
                if not self._behind[tool]:
                    del self._behind[tool]
            raise

    def _call_next(self, served: str) -> None:
        if served in self._behind:
            self._behind[served] = self._behind.pop(served)  # to the back
        if not self._behind:
            self.busy = False
            return
        tool, waiting = next(iter(self._behind.items()))
        waiting.popleft().set()
        if not waiting:
            del self._behind[tool]


def _refusal(why: str, seconds: float) -> AuthctlError:
    message = f"{why}; try again in {math.ceil(seconds)} s"
    return AuthctlError("rate_limited", message, None, seconds)
