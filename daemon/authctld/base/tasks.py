"""Small trio idioms."""

import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import trio


class Bell:
    """Wakes one waiting task. A ring is kept until it is heard."""

    def __init__(self) -> None:
        self._rung = trio.Event()

    def ring(self) -> None:
        self._rung.set()

    async def wait(self, timeout: float = math.inf) -> None:
        with trio.move_on_after(timeout):
            await self._rung.wait()
        self._rung = trio.Event()


async def after_running_for(seconds: float, then: Callable[[], object]) -> None:
    """Call `then` after `seconds`, not counting any time for which the process was suspended.

    So what arrived during a suspension is read before anybody gives up on it.
    """
    step = min(seconds, 1.0)
    while seconds > 0:
        began = trio.current_time()
        await trio.sleep(step)
        if trio.current_time() - began < step + 1:
            seconds -= step
    then()


@asynccontextmanager
async def alongside(job: Callable[[], Awaitable[object]]) -> AsyncIterator[None]:
    """Run `job` for as long as the block does. A lone error comes out bare, not in a group."""
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(job)
            yield
            nursery.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        if len(group.exceptions) == 1:
            raise group.exceptions[0] from None
        raise
