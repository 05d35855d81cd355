"""File each attempt in the ledger, and know what each grant is doing and has spent."""

import contextlib
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import trio

from authctl.common.codes import Code
from authctl.errors import AuthctlError
from authctld.activity.log import Finished
from authctld.api import cost
from authctld.api.models import ModelTable, TokenCounts, as_id
from authctld.api.paths import Endpoint
from authctld.base.clock import Calendar, Clock
from authctld.base.handover import until
from authctld.base.log import log_crash
from authctld.base.tasks import alongside
from authctld.config.file import ConfigFile
from authctld.config.schema import Profile
from authctld.usage import budgets, ledger
from authctld.usage.attempt import FREE, Attempt, Charge, State
from authctld.usage.budgets import Budget, BudgetEvent, Budgets
from authctld.usage.database import Batch, Entry, Place, Tally, UsageKey, renamed
from authctld.usage.ledger import Ledger
from authctld.usage.pages import Pages
from authctld.usage.policy import GrantLimits, Policy

RATE_SECONDS = 300  # a grant's rate of spending is its mean over this long
_STEP_SECONDS = 10
_CLOSING_SECONDS = 2.0


class Activity(NamedTuple):
    """What one grant is doing, with the runs inside it. An amount is None if it is not known."""

    spent: float | None  # by finished calls, in the budget's account and period
    streaming: float  # so far, by calls in flight
    total: float | None  # ever
    left: float | None  # of the budget
    per_hour: float
    in_flight: int
    waiting: tuple[str, ...]  # why each call waits
    unpriced: int  # calls of unknown cost, since the daemon started
    estimated: int  # calls whose final counts never came, likewise


class _Spending:
    """What a grant has lately been charged."""

    def __init__(self) -> None:
        self.recent: deque[list[float]] = deque(maxlen=RATE_SECONDS // _STEP_SECONDS + 1)
        self.unpriced = self.estimated = 0
        self.began = self.used = trio.current_time()

    def count(self, tally: Tally) -> None:
        self.used = trio.current_time()
        self.unpriced += tally.unpriced
        self.estimated += tally.estimated
        if not self.recent or self.used - self.recent[-1][0] >= _STEP_SECONDS:
            self.recent.append([self.used, 0.0])
        self.recent[-1][1] += tally.cost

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
        self.pages = Pages(self.ledger)
        self.budgets = Budgets(self.ledger, self.today, lambda: self.models)
        self.policy = Policy(config.current, self._thread)
        self._grants: dict[str, _Spending] = {}
        self._results: dict[Attempt, Charge] = {}  # of a batch: the sum that each has counted

    @property
    def models(self) -> ModelTable:
        return self.policy.models

    def today(self) -> str:
        return ledger.day(self.calendar.now())

    async def run(self) -> None:
        try:
            async with alongside(self.calendar.watch), alongside(self.pages.run):
                await self.ledger.run()
        finally:
            # The requests in flight are being cancelled too, and they have cost something.
            with trio.CancelScope(shield=True):
                await until(lambda: not self.budgets.held, _CLOSING_SECONDS)
            await self.ledger.save()

    async def save(self) -> AuthctlError | None:
        """Write the books now. Returns the problem if there is spending that cannot be saved."""
        return await self.ledger.save()

    def problems(self) -> list[AuthctlError]:
        """Return what `status` should say about the books."""
        return [problem] if (problem := self.ledger.problem) else []

    def looked_up(self, profile: str, program: str) -> None:
        """Note that a program was shown a secret, whose use the books cannot see."""
        self.ledger.count_look_up(self.today, _storable(program), profile)

    async def rename_profile(self, old: str, new: str) -> None:
        """Carry a profile's spending over to its new name. Raises AuthctlError if it cannot."""
        await self.ledger.move_spending(old, new)
        for attempt, accounts in self.budgets.held.items():
            if (payer := attempt.payer).profile.name == old:
                attempt.payer = payer._replace(profile=replace(payer.profile, name=new))
                self.budgets.held[attempt] = tuple(renamed(name, old, new) for name in accounts)

    async def profile_spent(self, profile: Profile) -> float | None:
        """Return what counts against the profile's budget, or None if that cannot be read."""
        budget = Budget.of(profile)
        with contextlib.suppress(AuthctlError):
            await self.budgets.load([budget])
        return spent.dollars if (spent := self.budgets.spent(budget)) else None

    async def activity(self, limits: GrantLimits) -> Activity:
        return (await self.activities([limits]))[0]

    async def activities(self, grants: Sequence[GrantLimits]) -> list[Activity]:
        """Describe many grants with one read of the database."""
        totals = [Budget(each.id, 0, "total", "", each) for each in grants]
        periods = [Budget(each.budget_account, 0, each.period, "", each) for each in grants]
        with contextlib.suppress(AuthctlError):
            await self.budgets.load([*totals, *periods])
        attempts = defaultdict(list)
        for attempt in self.budgets.held:
            for each in attempt.limits.chain:
                attempts[each.id].append(attempt)
        rows = zip(grants, totals, periods, strict=True)
        return [self._activity(*row, attempts[row[0].id]) for row in rows]

    def unfinished(self, limits: GrantLimits) -> list[Charge]:
        """Return what each call in flight would be charged if it broke off now."""
        return [each.if_cut()[0] for each in self._attempts(limits.id) if each.was_sent]

    def _activity(
        self, limits: GrantLimits, ever: Budget, current: Budget, attempts: list[Attempt]
    ) -> Activity:
        total, spent = self.budgets.spent(ever), self.budgets.spent(current)
        lately = self._grants.get(limits.id) or _Spending()
        streaming = sum(attempt.so_far() for attempt in attempts)
        waiting = [attempt.waiter.why for attempt in attempts if attempt.state is State.NEW]
        left = None
        if limits.budget is not None and spent:
            left = max(limits.budget - spent.dollars - streaming, 0.0)
        return Activity(
            spent.dollars - spent.assumed * (limits.budget is None) if spent else None,
            streaming,
            total.dollars - total.assumed if total else None,
            left,
            lately.per_hour(streaming),
            len(attempts) - len(waiting),
            tuple(filter(None, waiting)),
            lately.unpriced,
            lately.estimated,
        )

    def _attempts(self, grant: str) -> list[Attempt]:
        """Return those that wait or are in flight, on a grant or on a run inside it."""
        return [each for each in self.budgets.held if grant in each.limits.accounts]

    def _spending(self, grant: str) -> _Spending:
        if (found := self._grants.get(grant)) is None:
            if len(self._grants) % 1024 == 1023:  # forget those that have probably ended
                long_ago = trio.current_time() - 3600
                self._grants = {name: s for name, s in self._grants.items() if s.used > long_ago}
            found = self._grants[grant] = _Spending()
        return found

    def _thread(self, message: str) -> cost.Thread | None:
        return self.ledger.threads.get(message)

    def _follow(self, attempt: Attempt) -> None:
        """Bring the books up to date with an attempt."""
        meter, thread = attempt.meter, attempt.checked.thread
        if thread and meter and meter.final and meter.id:  # the tool may continue it at once
            tokens = TokenCounts.reported(meter.usage)
            self.ledger.set_thread(meter.id, thread._replace(tokens=tokens.prompt + tokens.output))
        if attempt.state is State.SETTLED:
            return self._file(attempt)
        self.budgets.reconsider(attempt)
        charge, per_second, most = attempt.if_cut()
        if charge is FREE and not attempt.was_sent:
            return None
        tally = charge.tally(attempt.payer.subscription, True)
        entry = Entry(self._place(attempt), tally, charge.unpriced, time.time(), per_second, most)
        problem = self.ledger.note(attempt, entry)
        if problem and attempt.state is State.SENDING and self._budgets(attempt):
            message = f"a budget applies, and this request cannot be recorded: {problem.message}"
            raise AuthctlError("not_saved", message, problem.fix)
        return None

    def _file(self, attempt: Attempt, refusal: Code | None = None) -> None:
        charge, meter = attempt.charge, attempt.meter
        self.budgets.release(attempt)
        for guess in attempt.guesses:
            # As at the API, cache reads do not count against a limit.
            tokens = charge.tokens
            known = tokens.prompt or charge.dollars == 0
            guess(tokens.input + tokens.cache_write if known else None, tokens.output)
        failed = attempt.failed or refusal is not None
        place = self._place(attempt)
        tally = charge.tally(attempt.payer.subscription, failed, *attempt.times)
        if failed or attempt.endpoint is not Endpoint.MODELS:  # a tool looks these up unasked
            self.ledger.settle(attempt, place, tally, charge.unpriced)
        self._count(attempt, place, tally)
        if meter and attempt.endpoint is Endpoint.BATCH and meter.id:
            self.ledger.set_batch(meter.id, Batch(place, 0, True, charge.unpriced))
        if attempt.on_result and attempt.status == 200 and not failed:
            self._close_batch(attempt)
        charge = self._results.pop(attempt, charge)
        finished = Finished(
            attempt.limits.id,
            attempt.limits.tool,
            attempt.payer.profile.name,
            attempt.path,
            attempt.model,
            attempt.status,
            charge.tokens,
            charge.dollars,
            charge.estimated is not None,
            attempt.request_id,
            refusal,
        )
        _tell(self.on_finished, finished)

    def _count(self, attempt: Attempt, place: Place, tally: Tally) -> None:
        """Add a charge to what `ps` shows, and give the warnings that it makes due."""
        for each in attempt.limits.chain:
            self._spending(each.id).count(tally)
        for budget in self._budgets(attempt) if tally.cost else ():
            if budget.account in place[1]:
                for event in self.budgets.crossed(budget, tally.cost):
                    _tell(self.on_budget, event)

    def _budgets(self, attempt: Attempt) -> list[Budget]:
        profile = attempt.payer.profile
        profile = self.policy.config.profiles.get(profile.name, profile)
        return budgets.applying(attempt.limits, profile)

    def _place(self, attempt: Attempt) -> Place:
        limits, payer = attempt.limits, attempt.payer
        key = UsageKey(
            self.today(),
            limits.tool,
            payer.profile.name,
            attempt.model or "",
            _storable(limits.project),
            limits.short_id,
            payer.account,
            _storable(limits.repo),
        )
        return key, budgets.accounts(limits, key.profile)

    async def _expect_results(self, attempt: Attempt) -> None:
        """Prepare to count a batch's results. If the books cannot be read, a later fetch will."""
        with contextlib.suppress(AuthctlError):
            await self.ledger.load_batch(_batch_of(attempt), self._place(attempt))
            await self.profile_spent(attempt.payer.profile)  # which its warnings need
            attempt.on_result = partial(self._count_result, attempt)

    def _count_result(self, attempt: Attempt, number: int, message: dict[str, Any] | None) -> None:
        """Count one result, once. They come in the same order each time they are fetched."""
        if number < (batch := self.ledger.batch(name := _batch_of(attempt))).counted:
            return
        self.ledger.set_batch(name, batch._replace(counted=number + 1))
        model, charge = as_id((message or {}).get("model")), FREE
        if message is not None:
            charge = Charge.exact(*cost.in_batch(message, self.models), model, self.models)
        key, accounts = batch.place
        place = key._replace(day=self.today(), model=model or ""), accounts
        tally = charge.tally(attempt.payer.subscription, message is None)
        self.ledger.add(place, tally, charge.unpriced)
        self._count(attempt, place, tally)
        self._results[attempt] = charge.plus(self._results.get(attempt, FREE))

    def _close_batch(self, attempt: Attempt) -> None:
        """Stop counting the call that made a batch as unpriced, now that its results are in."""
        if (batch := self.ledger.batch(name := _batch_of(attempt))).unpriced and batch.counted:
            most = batch.most and (batch.most[0], TokenCounts(*(-n for n in batch.most[1])))
            self.ledger.add(batch.place, Tally(requests=0, unpriced=-1), most)
            self.ledger.set_batch(name, batch._replace(unpriced=False))
            for state in filter(None, map(self._grants.get, batch.place[1])):
                state.unpriced -= state.unpriced > 0


def _batch_of(attempt: Attempt) -> str:
    return attempt.path.split("/")[-2]


def _storable(text: str) -> str:
    """Return `text` as SQLite takes it. A file's name need not be UTF-8."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def _tell(listeners: list[Callable[[Any], None]], news: object) -> None:
    for listener in listeners:
        try:
            listener(news)
        except Exception as error:  # it must not undo the accounting, or fail the request
            log_crash("passing on news of a request", error)
