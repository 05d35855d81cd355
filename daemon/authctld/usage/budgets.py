"""Budgets. A request starts only while what is spent, plus what those in flight may yet cost, is
under the budget. So a budget is overrun by one request at most, however many run at once."""

import math
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import starmap
from typing import NamedTuple
from weakref import WeakValueDictionary

import trio

from authctl.common import amounts, places
from authctl.errors import AuthctlError
from authctld.api.models import ModelTable
from authctld.config.schema import Profile
from authctld.usage.attempt import Attempt
from authctld.usage.database import Balance, profile_account
from authctld.usage.fair_queue import FairQueue
from authctld.usage.ledger import Ledger
from authctld.usage.policy import GrantLimits

MAX_WAIT = 120.0  # for other requests to end, and one answer can take minutes
WARNINGS = (80, 100)  # percent
_ROUNDING = 1e-12  # dollars


class Spent(NamedTuple):
    dollars: float
    assumed: float = 0.0  # the part that stands for requests which had no price
    estimated: float = 0.0  # the part for requests whose final counts never came


class Budget(NamedTuple):
    account: str
    dollars: float
    period: str  # "total", "day" or "month"
    profile: str
    limits: GrantLimits | None  # None for a profile's budget
    shared: bool = False  # with other machines

    @classmethod
    def of(cls, profile: Profile) -> "Budget":
        name, dollars = profile.name, profile.budget or 0
        return cls(profile_account(name), dollars, profile.budget_per, name, None, profile.shared)

    @property
    def owner(self) -> str:
        return self.limits.tool if self.limits else f"the profile {self.profile}"

    def left(self, spent: Spent) -> float:
        """Return the dollars that are left. Raises AuthctlError if none are."""
        if (left := self.dollars - spent.dollars - _ROUNDING) <= 0:
            raise AuthctlError("budget_spent", *self.status(spent))
        return left

    def status(self, spent: Spent) -> tuple[str, str | None]:
        """How much is spent, in words, and the command that raises the budget."""
        part, whole = amounts.dollars(spent.dollars), amounts.dollars(self.dollars)
        message = f"{self.owner} has spent {part} of its budget of {whole}"
        if self.period != "total":
            again = "tomorrow" if self.period == "day" else "next month"
            message += f" a {self.period}, which starts again {again}"
        if spent.assumed:
            message += (
                f". Of that, {amounts.dollars(spent.assumed)} is for calls of unknown cost: "
                "models count as the dearest until the config gives their price, a batch as the "
                "most it can cost until its results are fetched, and a call to a managed agent as "
                "one longest answer"
            )
        if spent.estimated:
            message += (
                f". {amounts.dollars(spent.estimated)} of the spending is estimated, for calls "
                "that broke off or timed out (such as a 504) and may still have been billed"
            )
        if places.is_standalone():  # nothing outside the job can reach this daemon
            how = f"it on a machine that shares it, with `{self.fix(spent.dollars)}`"
            how = how if self.shared else "--budget"
            return f"{message}. The job's owner can raise {how}", None
        if self.limits and self.limits.account:  # it outlasts this run, and `grant set` does not
            message += ". For later runs, raise --budget"
        return message, self.fix(spent.dollars)

    def fix(self, spent: float) -> str:
        higher = f"{max(2 * self.dollars, math.floor(spent) + 1):.10g}"
        if self.limits is None:
            for_all = f" && authctl share {self.profile}" * self.shared
            return f"authctl set {self.profile} budget={higher}{for_all}"
        return f"authctl grant set {self.limits.short_id} --budget {higher}"


class BudgetEvent(NamedTuple):
    """A budget's spending has just passed 80 or 100 percent."""

    percent: int
    spent: float
    budget: float
    profile: str
    limits: GrantLimits | None  # None for a profile's budget
    message: str
    fix: str | None


def applying(limits: GrantLimits, profile: Profile) -> list[Budget]:
    """Return the narrowest first, so that a tool waits for its own outside the shared queue."""
    budgets = []
    for each in limits.chain:
        if each.budget is not None:
            name = each.budget_account
            budgets.append(Budget(name, each.budget, each.period, profile.name, each))
    if profile.budget is not None:
        budgets.append(Budget.of(profile))
    return budgets


def accounts(limits: GrantLimits, profile: str) -> tuple[str, ...]:
    """Return every account that a request is charged to."""
    return profile_account(profile), *limits.accounts


class Budgets:
    def __init__(
        self, ledger: Ledger, today: Callable[[], str], models: Callable[[], ModelTable]
    ) -> None:
        # What other machines have spent, given a profile and how the period's days start.
        self.elsewhere: Callable[[str, str], float] = lambda profile, period: 0.0
        self._ledger, self._today, self._models = ledger, today, models
        # Every attempt that waits or is in flight, with the accounts that it draws on so far.
        self.held: dict[Attempt, tuple[str, ...]] = {}
        self._ceilings: dict[Attempt, float] = {}  # worked out when a budget first needs them
        self._queues: WeakValueDictionary[str, FairQueue] = WeakValueDictionary()

    async def load(self, budgets: Collection[Budget]) -> None:
        """Read what these have spent, all at once. Raises AuthctlError if it cannot."""
        while unknown := [self._key(each) for each in budgets if not self._balance(each)]:
            await self._ledger.load(unknown)

    def spent(self, budget: Budget) -> Spent | None:
        """Return what counts against it in this period, or None if that is not loaded."""
        if (balance := self._balance(budget)) is None:
            return None
        assumed = sum(starmap(self._models().assumed, balance.unpriced.items()))
        others = 0.0 if budget.limits else self.elsewhere(budget.profile, self._key(budget)[1])
        return Spent(balance.dollars + assumed + others, assumed, balance.estimated)

    async def check(self, budget: Budget) -> None:
        """Raises AuthctlError if nothing is left of it, or if that cannot be read."""
        try:
            while (spent := self.spent(budget)) is None:
                await self.load([budget])
        except AuthctlError as error:
            # To start from zero would hand out the budget a second time.
            message = f"what {budget.owner} has spent of its budget is unknown: {error.message}"
            raise AuthctlError("forbidden", message, error.fix) from None
        budget.left(spent)

    async def reserve(self, budget: Budget, attempt: Attempt) -> None:
        """Wait for room in the budget, and hold the most that `attempt` can cost."""
        while True:
            await self.check(budget)
            queue = self._queues.get(budget.account)
            if not ((queue and queue.busy) or self._delay(budget, attempt)):
                break
            queue = self._queues.setdefault(budget.account, FairQueue())
            why = f"requests in flight may use up the budget of {budget.owner}"
            delay = partial(self._delay, budget, attempt)
            await queue.wait(attempt.waiter, delay, trio.current_time() + MAX_WAIT, why)
            if self._balance(budget):  # or a new period has begun meanwhile
                break
        self.held[attempt] += (budget.account,)

    def reconsider(self, attempt: Attempt) -> None:
        """Wake those who wait for `attempt`, since it may now cost less than was thought."""
        if self._ceilings.pop(attempt, None) is not None:
            for account in self.held[attempt]:
                if queue := self._queues.get(account):
                    queue.wake()

    def release(self, attempt: Attempt) -> None:
        self.reconsider(attempt)
        del self.held[attempt]

    def crossed(self, budget: Budget, dollars: float) -> Iterator[BudgetEvent]:
        """Yield the warnings that are due, now that `dollars` have been charged."""
        spent = self.spent(budget) or Spent(0.0)
        for percent in WARNINGS:
            mark = budget.dollars * percent / 100 - _ROUNDING
            if spent.dollars - dollars < mark <= spent.dollars:
                facts = (budget.dollars, budget.profile, budget.limits)
                yield BudgetEvent(percent, spent.dollars, *facts, *budget.status(spent))

    def _key(self, budget: Budget) -> tuple[str, str]:
        """Return its account, and the start of the dates in its period."""
        if budget.period == "total":
            return budget.account, ""
        return budget.account, self._today()[: 7 if budget.period == "month" else None]

    def _balance(self, budget: Budget) -> Balance | None:
        return self._ledger.known(*self._key(budget))

    def _delay(self, budget: Budget, asking: Attempt) -> float:
        if (spent := self.spent(budget)) is None:
            return 0.0
        held, ceilings = 0.0, self._ceilings
        for attempt, accounts in self.held.items():
            if budget.account in accounts and attempt is not asking:
                held += ceilings.get(attempt) or ceilings.setdefault(attempt, attempt.ceiling())
        return 0.0 if held < budget.left(spent) else math.inf
