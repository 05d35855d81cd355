"""Decide whether an attempt may start, and when."""

import contextlib
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import trio

from authctl.errors import AuthctlError
from authctld.accounts.limits import Windows
from authctld.api import paths
from authctld.api.body import Encoded, JsonBody, off_loop
from authctld.api.models import as_id
from authctld.api.paths import Endpoint
from authctld.base.clock import Clock
from authctld.base.log import log_crash
from authctld.base.tasks import Bell, alongside
from authctld.config.file import ConfigFile
from authctld.config.schema import Profile
from authctld.usage import budgets, policy, rate_limits
from authctld.usage.attempt import UNREAD, Attempt
from authctld.usage.bookkeeper import Activity, Bookkeeper
from authctld.usage.budgets import BudgetEvent
from authctld.usage.fair_queue import LimitsChanged
from authctld.usage.policy import Checked, GrantLimits, Payer, Policy

__all__ = ["Activity", "Admission", "Attempt", "BudgetEvent", "Payer"]

SLOW = 0.05  # seconds with no answer, after which a body that no limit needed is read

Job = Callable[[], Awaitable[None]]


class Admission(Bookkeeper):
    """Admits attempts, and keeps the books on them."""

    def __init__(self, config: ConfigFile, clock: Clock, folder: Path) -> None:
        super().__init__(config, clock, folder)
        self._config = config
        self._limiter = rate_limits.Limiter()
        self._changed: dict[str, GrantLimits] = {}  # by id; newer than what a request may bring
        self._unread: dict[Attempt, Job] = {}
        self._bell = Bell()
        config.events.on("config", self._follow_config)

    async def run(self) -> None:
        async with alongside(self._read_slow_ones):
            await super().run()

    def needs_body(self, limits: GrantLimits, profile: Profile, endpoint: Endpoint) -> bool:
        """Say whether `admit` must be given the whole body."""
        return self.policy.needs_body(self._current(limits), profile, endpoint)

    async def rate_pool(self, profile: Profile, body: JsonBody) -> str | None:
        """Name the API's rate limit for a body: its model and speed. None if that is unknown."""
        try:
            asked = await off_loop(len(body), partial(body.get, "model"))
            fast = body.get("speed") == "fast"
        except AuthctlError:
            return None
        name = as_id(self.policy.model(asked, profile))
        return name and self.models.plain(name) + " (fast)" * fast

    async def admit(
        self,
        limits: GrantLimits,
        payer: Payer,
        method: str,
        path: str,
        body: JsonBody | None,
        size: int | None = None,
        guard: Job | None = None,
    ) -> Attempt:
        """Apply the policy, check the model and the budgets, and wait for a turn under the limits.

        `guard` may refuse it too. That runs once the body has been read, and before any wait.
        Raises AuthctlError with the code `bad_request`, `forbidden`, `budget_spent` or
        `rate_limited` (with `retry_after`).
        """
        attempt = Attempt(self._current(limits), payer, method, path, self.models, self._follow)
        attempt.size = len(body) if body is not None else size or attempt.size
        try:
            while True:
                self.budgets.held[attempt] = ()
                try:
                    attempt.reserve(await self._wait(attempt, body, guard))
                    break
                except LimitsChanged:
                    attempt.waiter.is_stale = False
                self.budgets.release(attempt)
                profile = self.policy.config.profiles.get(payer.profile.name, payer.profile)
                attempt.payer, attempt.models = payer._replace(profile=profile), self.models
        except AuthctlError as error:
            self._file(attempt, error.code)
            raise
        except BaseException:
            self.budgets.release(attempt)
            raise
        # Accounts with no budget too, since they may get one while it runs.
        self.budgets.held[attempt] = budgets.accounts(attempt.limits, attempt.payer.profile.name)
        for each in attempt.limits.chain:
            self._spending(each.id)  # its rate counts from now
        return attempt

    async def check_limits(self, limits: GrantLimits, profile: Profile, used: Windows) -> None:
        """Raise if a budget is spent or a `stop_at` is reached. This reserves nothing."""
        rate_limits.check_stop_at(limits, profile, used)
        for budget in budgets.applying(limits, profile):
            await self.budgets.check(budget)

    async def estimate(self, attempt: Attempt, pieces: Encoded) -> None:
        """Read the body of an attempt that is under way, to learn what it may cost."""
        checked, payer = attempt.checked, attempt.payer

        def read() -> Checked:
            return self.policy.estimate(checked, JsonBody(pieces.whole()), payer, attempt.path)

        with contextlib.suppress(AuthctlError):  # the API will refuse such a body
            attempt.estimated(await off_loop(sum(map(len, pieces)), read))

    def if_slow(self, attempt: Attempt, estimate: Job | None) -> None:
        """Run `estimate` soon, unless None withdraws it. A timer for each would be costly."""
        if estimate is None:
            self._unread.pop(attempt, None)
        else:
            self._unread[attempt] = estimate
            self._bell.ring()

    async def _read_slow_ones(self) -> None:
        while True:
            await self._bell.wait()
            waiting = list(self._unread)
            await trio.sleep(SLOW)
            await self._read(waiting)

    async def _read(self, attempts: list[Attempt]) -> None:
        for attempt in attempts:
            try:
                if estimate := self._unread.pop(attempt, None):
                    await estimate()
            except Exception as error:
                log_crash("reading a request", error)

    async def estimate_now(self, limits: GrantLimits) -> None:
        await self._read(self._attempts(limits.id))

    def change(self, limits: GrantLimits) -> None:
        """Give a grant new limits, from now on and for its requests that wait."""
        self._changed[limits.id] = limits
        for attempt in self._attempts(limits.id):
            attempt.limits = self._current(attempt.limits)
            attempt.waiter.interrupt()

    def _current(self, limits: GrantLimits) -> GrantLimits:
        """Return a grant's limits with the changes made since its request came."""
        own = self._changed.get(limits.id, limits)
        outer = limits.outer and self._current(limits.outer)
        return own if own.outer is outer else replace(own, outer=outer)

    async def _wait(
        self, attempt: Attempt, body: JsonBody | None, guard: Job | None
    ) -> list[rate_limits.Guess]:
        rules, endpoint, payer = self.policy, attempt.endpoint, attempt.payer
        limits, profile = attempt.limits, payer.profile
        attempt.checked = UNREAD if body is None else Checked(body)
        policy.check_endpoint(limits, profile, endpoint)
        if endpoint is Endpoint.BATCH_RESULTS:
            await self._expect_results(attempt)
        elif body is None:
            if policy.is_guarded(limits, profile, endpoint):
                message = "the limits changed while this request came in; send it again"
                raise AuthctlError("rate_limited", message, None, 0)
        elif rules.needs_body(limits, profile, endpoint):
            check = partial(rules.check, body, limits, payer, endpoint)
            attempt.checked = await off_loop(len(body), check)
        if guard:
            await guard()
        model, guess = attempt.checked.model, attempt.checked.estimate
        attempt.betas = rules.betas(payer, endpoint, model)
        if policy.is_budgeted(limits, profile, endpoint):
            for budget in budgets.applying(limits, profile):
                await self.budgets.reserve(budget, attempt)
        if attempt.waiter.is_stale:
            raise LimitsChanged
        limited = model if endpoint in paths.ANSWERS else None
        if not (rates := rate_limits.applying(limits, profile, limited, rules.models)):
            return []
        return await self._limiter.wait(attempt.waiter, rates, guess.likely_input if guess else 0)

    def _follow_config(self) -> None:
        self.policy = Policy(self._config.current, self._thread)
        for attempt in self.budgets.held:
            attempt.waiter.interrupt()
