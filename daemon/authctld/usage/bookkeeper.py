"""Files each request in the ledger, and knows what each grant is doing and has spent."""

from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import trio

from authctl.errors import AuthctlError
from authctld.activity.log import Finished
from authctld.api import cost
from authctld.api.models import ModelTable, TokenCounts, as_id
from authctld.base.clock import Calendar, Clock
from authctld.base.log import log_crash
from authctld.base.tasks import Bell, alongside
from authctld.config.file import ConfigFile
from authctld.config.schema import Profile
from authctld.usage import budgets, ledger
from authctld.usage.budgets import Budget, BudgetEvent, Budgets
from authctld.usage.database import Batch, Place, Tally, UsageKey, profile_account
from authctld.usage.fair_queue import Waiter
from authctld.usage.ledger import Ledger
from authctld.usage.metered_request import Charge, MeteredRequest
from authctld.usage.policy import GrantLimits, Payer, Policy

RATE_SECONDS = 300  # a grant's rate of spending is its mean over this long
_STEP_SECONDS = 10
_CLOSING_SECONDS = 2.0
_FREE = Charge(TokenCounts(), 0.0)


class Activity(NamedTuple):
    """What one grant is doing. An amount is None if it is not known."""

    spent: float | None  # by finished calls, in the budget's account and period
    streaming: float  # so far, by calls in flight
    total: float | None  # by this grant alone, ever
    left: float | None  # of the budget
    per_hour: float
    in_flight: int
    waiting: tuple[str, ...]  # why each call waits
    unpriced: int  # calls of unknown cost, since the daemon started
    estimated: int  # calls whose final counts never came, likewise


class _GrantState:
    """What is known of a grant in use."""

    def __init__(self) -> None:
        self.changed: GrantLimits | None = None  # newer than what a request may bring
        self.in_flight: set[MeteredRequest] = set()
        self.waiting: dict[Waiter, trio.CancelScope] = {}
        self.recent: deque[list[float]] = deque(maxlen=RATE_SECONDS // _STEP_SECONDS + 1)
        self.unpriced = self.estimated = 0
        self.began = self.used = trio.current_time()

    def charged(self, dollars: float) -> None:
        if not self.recent or self.used - self.recent[-1][0] >= _STEP_SECONDS:
            self.recent.append([self.used, 0.0])
        self.recent[-1][1] += dollars

    def per_hour(self, streaming: float) -> float:
        now = trio.current_time()
        recent = sum(dollars for at, dollars in self.recent if now - at < RATE_SECONDS)
        return (recent + streaming) * 3600 / min(max(now - self.began, 60), RATE_SECONDS)


class Bookkeeper:
    def __init__(self, config: ConfigFile, clock: Clock, folder: Path) -> None:
        self.on_budget: list[Callable[[BudgetEvent], None]] = []
        self.on_finished: list[Callable[[Finished], None]] = []
        self.calendar = Calendar(clock)
        self.ledger = Ledger(folder)
        self.budgets = Budgets(self.ledger, self.today)
        self.policy = Policy(config.current)
        self.request_ended = Bell()
        self._config = config
        self._grants: dict[str, _GrantState] = {}
        config.events.on("config", self._follow_config)

    @property
    def models(self) -> ModelTable:
        return self.policy.models

    def today(self) -> str:
        return ledger.day(self.calendar.now())

    async def run(self) -> None:
        try:
            async with alongside(self.calendar.watch):
                await self.ledger.run()
        finally:
            # The requests in flight are being cancelled too, and they have cost something.
            with trio.move_on_after(_CLOSING_SECONDS, shield=True):
                while any(state.in_flight for state in self._grants.values()):
                    await self.request_ended.wait()
            await self.ledger.save()

    async def save(self) -> AuthctlError | None:
        """Returns the problem if there is spending that cannot be saved."""
        return await self.ledger.save()

    def problems(self) -> list[AuthctlError]:
        """For `status`."""
        return [problem] if (problem := self.ledger.problem) else []

    async def profile_spent(self, profile: Profile) -> float | None:
        account = profile_account(profile.name)
        return await self._spent(Budget(account, 0, profile.budget_per, profile.name, None))

    async def activity(self, limits: GrantLimits) -> Activity:
        total = await self._spent(Budget(limits.id, 0, "total", "", limits))
        spent = await self._spent(Budget(limits.account or limits.id, 0, limits.period, "", limits))
        state = self._grants.get(limits.id) or _GrantState()
        streaming = sum(request.so_far() for request in state.in_flight)
        left = None
        if limits.budget is not None and spent is not None:
            left = max(limits.budget - spent - streaming, 0.0)
        waiting = tuple(waiter.why for waiter in state.waiting if waiter.why)
        rate, in_flight = state.per_hour(streaming), len(state.in_flight)
        inexact = (state.unpriced, state.estimated)
        return Activity(spent, streaming, total, left, rate, in_flight, waiting, *inexact)

    async def _spent(self, budget: Budget) -> float | None:
        try:
            return await self.budgets.spent(budget)
        except AuthctlError:
            return None

    def _state(self, limits: GrantLimits) -> _GrantState:
        if (state := self._grants.get(limits.id)) is None:
            if len(self._grants) % 1024 == 1023:  # forget those that have probably ended
                long_ago = trio.current_time() - 3600
                self._grants = {
                    name: each
                    for name, each in self._grants.items()
                    if each.in_flight or each.waiting or each.used > long_ago
                }
            state = self._grants[limits.id] = _GrantState()
        return state

    def _follow_config(self) -> None:
        self.policy = Policy(self._config.current)
        for state in self._grants.values():
            for scope in state.waiting.values():
                scope.cancel()


class RequestBooks:
    """Files one request in the ledger, and tells whoever listens."""

    def __init__(
        self, keeper: Bookkeeper, state: _GrantState, limits: GrantLimits, payer: Payer, path: str
    ) -> None:
        self.state, self.payer = state, payer
        self.model: str | None = None
        self._keeper, self._ledger = keeper, keeper.ledger
        self._limits, self._path = limits, path
        self._batch: str | None = None
        self._results = _FREE  # the sum of those of a batch that this request has counted
        self._noted = False

    @property
    def limits(self) -> GrantLimits:
        return self.state.changed or self._limits

    def follow_profile(self) -> None:
        profile = self.payer.profile
        current = self._keeper.policy.config.profiles.get(profile.name, profile)
        self.payer = self.payer._replace(profile=current)

    def sent(self, model: str | None, most: float) -> None:
        tally = Charge(TokenCounts(), most, most).tally(self.payer.subscription, True)
        self._ledger.note_in_flight(self, (self._place(model), tally))
        self._noted = True

    def refused(self, error: AuthctlError) -> None:
        self._ledger.add(self._place(self.model), _FREE.tally(False, True))
        who = (self.limits.id, self.limits.tool, self.payer.profile.name)
        _tell(self._keeper.on_finished, Finished(*who, self._path, self.model, refusal=error.code))

    def ended(self, request: MeteredRequest, charge: Charge, failed: bool) -> None:
        self.state.in_flight.discard(request)
        self._keeper.request_ended.ring()
        place = self._place(request.model)
        if self._noted:
            self._ledger.note_in_flight(self, None)
        self._add(place, charge.tally(self.payer.subscription, failed, *request.times))
        if request.made_batch:
            self._ledger.set_batch(request.made_batch, Batch(place, unpriced=True))
        if self._batch and request.status == 200 and not failed:
            self._close_batch(self._batch)
        if listeners := self._keeper.on_finished:
            charge = self._results if self._batch else charge
            finished = Finished(
                self.limits.id,
                self.limits.tool,
                self.payer.profile.name,
                self._path,
                request.model,
                request.status,
                charge.tokens,
                charge.dollars,
                charge.estimated is not None,
                request.request_id,
            )
            _tell(listeners, finished)

    async def load_batch(self) -> None:
        """Prepare to count a batch's results. If the books cannot be read, a later fetch will."""
        name = self._path.split("/")[-2]
        try:
            await self._ledger.load_batch(name, self._place(None))
        except AuthctlError:
            return
        self._batch = name
        await self._keeper.profile_spent(self.payer.profile)  # which its warnings need

    def batch_result(self, number: int, message: dict[str, Any] | None) -> None:
        """Count one result, once. They come in the same order each time they are fetched."""
        if not self._batch or number < (batch := self._ledger.batch(self._batch)).counted:
            return
        self._ledger.set_batch(self._batch, batch._replace(counted=number + 1))
        model, charge = as_id((message or {}).get("model")), _FREE
        if message is not None and isinstance(usage := message.get("usage"), dict):
            usage, table = usage | {"service_tier": "batch"}, self._keeper.models
            charge = Charge(*cost.priced(usage, TokenCounts.reported(usage), table, None, model))
        elif message is not None:
            charge = Charge(TokenCounts(), None)
        key, accounts = batch.place
        place = key._replace(day=self._keeper.today(), model=model or ""), accounts
        self._add(place, charge.tally(self.payer.subscription, message is None))
        self._results = self._results.plus(charge)

    def _close_batch(self, name: str) -> None:
        """Stop counting the call that made a batch as unpriced, now that its results are in."""
        if (batch := self._ledger.batch(name)).unpriced and batch.counted:
            self._ledger.add(batch.place, Tally(requests=0, unpriced=-1))
            self._ledger.set_batch(name, batch._replace(unpriced=False))
            self.state.unpriced -= self.state.unpriced > 0 and self.limits.id in batch.place[1]

    def _add(self, place: Place, tally: Tally) -> None:
        self._ledger.add(place, tally)
        self.state.used = trio.current_time()
        self.state.unpriced += tally.unpriced
        self.state.estimated += tally.estimated
        if tally.cost:
            self.state.charged(tally.cost)
            profile = self.payer.profile
            profile = self._keeper.policy.config.profiles.get(profile.name, profile)
            for budget in budgets.applying(self.limits, profile):
                if budget.account in place[1]:
                    for event in self._keeper.budgets.crossed(budget, tally.cost):
                        _tell(self._keeper.on_budget, event)

    def _place(self, model: str | None) -> Place:
        limits, profile, day = self.limits, self.payer.profile.name, self._keeper.today()
        project = limits.project.encode(errors="backslashreplace").decode()  # any file name
        accounts = (profile_account(profile), limits.id)
        key = UsageKey(day, limits.tool, profile, model or "", project, limits.short_id)
        return key, (*accounts, limits.account) if limits.account else accounts


def _tell(listeners: list[Callable[[Any], None]], news: object) -> None:
    for listener in listeners:
        try:
            listener(news)
        except Exception as error:  # it must not undo the accounting, or fail the request
            log_crash("passing on news of a request", error)
