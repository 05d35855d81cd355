"""Rate limits, as sliding windows, and the share of a subscription at which a tool stops."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import trio

from authctl.common.health import limits_text
from authctl.common.messages.lookup import SubscriptionLimit
from authctl.errors import AuthctlError
from authctld.api.models import ModelTable
from authctld.config.schema import Profile
from authctld.usage.fair_queue import SOON, FairQueue, Waiter
from authctld.usage.policy import GrantLimits

MAX_WAIT = 30.0
_ROUNDING = 1e-6  # seconds

Guess = Callable[[int | None, int], None]  # `Window.settle`, for one request's estimated tokens


class Limit(NamedTuple):
    subject: str  # as messages name it
    unit: str  # "requests" or "tokens"
    rate: float
    seconds: int  # 1 or 60
    grant: str = ""

    def __str__(self) -> str:
        period = "second" if self.seconds == 1 else "minute"
        return f"{self.subject} is limited to {self.rate:.10g} {self.unit} a {period}"


def applying(
    limits: GrantLimits, profile: Profile, model: str | None, table: ModelTable
) -> list[Limit]:
    """Return the narrowest first, so that a tool waits for its own outside the shared queues."""
    applied = []
    for each in limits.chain:
        if rate := each.requests_per_minute:
            applied.append(Limit(f"the grant {each.tool}", "requests", rate, 60, each.id))
    for name, entry in table.settings(model):
        if rate := entry.requests_per_minute:
            applied.append(Limit(f"the model {name}", "requests", rate, 60))
        if rate := entry.tokens_per_minute:
            applied.append(Limit(f"the model {name}", "tokens", rate, 60))
    if rate := profile.requests_per_second:
        applied.append(Limit(f"the profile {profile.name}", "requests", rate, 1))
    return applied


def check_stop_at(
    limits: GrantLimits | None, profile: Profile, used: Mapping[str, SubscriptionLimit]
) -> None:
    """Raise `budget_spent` if a subscription has used what the profile or a grant allows."""
    name = profile.name
    stops = [(profile.stop_at, f"the profile {name}", f"authctl set {name} stop_at=", "")]
    for each in reversed(limits.chain if limits else ()):  # an inner run inherits the lowest
        fix = f"authctl grant set {each.short_id} --stop-at "
        # Only a run has a project, and `grant set` is of no use once that has ended.
        later = ". If it has ended, start it again with a higher --stop-at" * bool(each.project)
        stops.append((each.stop_at, each.tool, fix, later))
    for percent, owner, fix, later in stops:
        if percent and (reached := {k: w for k, w in used.items() if w["used_percent"] >= percent}):
            message = f"{owner} stops at {percent:g}% of the subscription: {limits_text(reached)}"
            most = max(each["used_percent"] for each in reached.values())
            higher = f"{fix}{min(int(most) + 10, 100)}" if most < 100 else None
            raise AuthctlError("budget_spent", message + later * (most < 100), higher)


@dataclass(slots=True)
class _Use:
    until: float
    amount: int


class Window:
    def __init__(self, limit: Limit) -> None:
        self.queue = FairQueue()
        self.promised = 0  # to requests that still wait for another limit
        self.guesses = 0  # requests in flight whose amount is an estimate
        self._room = max(1, math.floor(limit.rate))
        self._span = limit.seconds * self._room / limit.rate  # so 0.5 a second is 1 in 2 s
        self._uses: deque[_Use] = deque()
        self._used = 0

    def delay(self, amount: int) -> float:
        """Seconds until `amount` fits. More than the whole limit fits in an empty window."""
        now = self._expire()
        excess = self._used + self.promised + min(amount, self._room) - self._room
        if excess <= 0:
            return 0.0
        seconds = self._span
        for use in self._uses:
            if (excess := excess - use.amount) <= 0:
                seconds = use.until - now
                break
        return min(seconds, SOON) if self.guesses else seconds

    def add(self, amount: int) -> _Use:
        self._uses.append(use := _Use(trio.current_time() + self._span, amount))
        self._used += amount
        return use

    def settle(self, use: _Use, read: int | None, written: int) -> None:
        """Replace an estimate with the tokens that were counted. With no `read`, it stands."""
        self.guesses -= 1
        if read is not None and self._uses and use.until >= self._uses[0].until:  # not yet expired
            self._used += read - use.amount
            use.amount = read
        if written:
            self.add(written)
        self.queue.wake()

    def is_idle(self) -> bool:
        self._expire()
        return not (self._uses or self.promised or self.guesses or self.queue.busy)

    def _expire(self) -> float:
        now = trio.current_time()
        while self._uses and self._uses[0].until <= now + _ROUNDING:
            self._used -= self._uses.popleft().amount
        return now


class Limiter:
    def __init__(self) -> None:
        self._windows: dict[Limit, Window] = {}
        self._sweep_at = 64

    async def wait(self, waiter: Waiter, applied: list[Limit], tokens: int) -> list[Guess]:
        """Wait for room under every limit. A request that gives up uses none."""
        deadline = trio.current_time() + MAX_WAIT
        promises: list[tuple[Limit, Window, int]] = []
        try:
            for limit in applied:
                window, amount = self._window(limit), tokens if limit.unit == "tokens" else 1
                if window.queue.busy or window.delay(amount):
                    delay = partial(window.delay, amount)
                    await window.queue.wait(waiter, delay, deadline, str(limit))
                window.promised += amount
                promises.append((limit, window, amount))
        finally:
            for _, window, amount in promises:
                window.promised -= amount
                window.queue.wake()
        guesses: list[Guess] = []
        for limit, window, amount in promises:
            use = window.add(amount)
            if limit.unit == "tokens":
                window.guesses += 1
                guesses.append(partial(window.settle, use))
        return guesses

    def _window(self, limit: Limit) -> Window:
        if (window := self._windows.get(limit)) is None:
            if len(self._windows) >= self._sweep_at:  # those of grants that have ended
                self._windows = {key: w for key, w in self._windows.items() if not w.is_idle()}
                self._sweep_at = 2 * len(self._windows) + 64
            window = self._windows[limit] = Window(limit)
        return window
