"""What the proxy asks before it forwards a request."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import trio

from authctl.errors import AuthctlError
from authctld.api import paths
from authctld.api.body import JsonBody, off_loop
from authctld.api.models import as_id
from authctld.api.paths import Endpoint
from authctld.base.clock import Clock
from authctld.config.file import ConfigFile
from authctld.config.schema import Profile
from authctld.usage import budgets, policy, rate_limits
from authctld.usage.bookkeeper import Activity, Bookkeeper, RequestBooks
from authctld.usage.budgets import BudgetEvent
from authctld.usage.fair_queue import Waiter
from authctld.usage.metered_request import MeteredRequest
from authctld.usage.policy import Checked, GrantLimits, Payer

__all__ = ["Activity", "BudgetEvent", "MeteredRequest", "Payer", "Traffic"]


class Traffic(Bookkeeper):
    """Admits requests, and keeps the books on them."""

    def __init__(self, config: ConfigFile, clock: Clock, folder: Path) -> None:
        super().__init__(config, clock, folder)
        self._limiter = rate_limits.Limiter()

    def needs_body(self, limits: GrantLimits, profile: Profile, method: str, path: str) -> bool:
        """Whether `admit` must be given the whole body. `path` is without its query."""
        limits = self._state(limits).changed or limits
        return self.policy.needs_body(limits, profile, paths.endpoint(method, path))

    async def rate_pool(self, profile: Profile, body: JsonBody | None) -> str | None:
        """The API limits each model apart, and fast mode apart again. None if it is not known."""
        if body is None:
            return None
        try:
            asked = await off_loop(len(body), partial(body.get, "model"))
            fast = body.get("speed") == "fast"
        except AuthctlError:
            return None
        name = as_id(self.policy.model(asked, profile))
        return name and self.models.plain(name) + " (fast)" * fast

    async def admit(
        self, limits: GrantLimits, payer: Payer, method: str, path: str, body: JsonBody | None
    ) -> MeteredRequest:
        """Apply the policy, check the model and the budgets, and wait for a turn under the limits.

        Raises AuthctlError with the code `bad_request`, `forbidden`, `budget_spent` or
        `rate_limited` (with `retry_after`).
        """
        state, endpoint = self._state(limits), paths.endpoint(method, path)
        books = RequestBooks(self, state, limits, payer, path)
        try:
            # Whenever the limits change under a request that waits, it is judged again.
            while (request := await self._try(books, endpoint, body)) is None:
                books.follow_profile()
        except AuthctlError as error:
            books.refused(error)
            raise
        state.in_flight.add(request)
        return request

    async def _try(
        self, books: RequestBooks, endpoint: Endpoint, body: JsonBody | None
    ) -> MeteredRequest | None:
        rules, limits, payer = self.policy, books.limits, books.payer
        profile, checked = payer.profile, Checked(body)
        policy.check_endpoint(limits, profile, endpoint)
        if rules.needs_body(limits, profile, endpoint):
            if body is not None:
                check = partial(rules.check, body, limits, payer, endpoint)
                checked = await off_loop(len(body), check)
            elif policy.is_guarded(limits, profile, endpoint):
                message = "the limits changed while this request came in; send it again"
                raise AuthctlError("rate_limited", message, None, 0)
        elif endpoint is Endpoint.BATCH_RESULTS:
            await books.load_batch()
        books.model, guess, price = checked.model, checked.estimate, checked.price
        releases: list[Callable[[], None]] = []
        guesses: list[rate_limits.Guess] | None = []
        limited = checked.model if endpoint in paths.ANSWERS else None
        rates = rate_limits.applying(limits, profile, limited, rules)
        if rates or price:
            guesses, waiter = None, Waiter(limits.tool)
            try:
                with books.state.waiting.setdefault(waiter, trio.CancelScope()):
                    if guess and price:
                        most = guess.ceiling(price)
                        for budget in budgets.applying(limits, profile):
                            releases.append(await self.budgets.reserve(budget, most, waiter))
                    tokens = guess.likely_input if guess else 0
                    guesses = await self._limiter.wait(waiter, rates, tokens) if rates else []
            finally:
                del books.state.waiting[waiter]
                for release in releases if guesses is None else ():
                    release()
        if guesses is None:
            return None
        betas = policy.betas(payer, endpoint)
        return MeteredRequest(checked, betas, endpoint, rules.models, books, releases, guesses)

    def change(self, limits: GrantLimits) -> None:
        """A grant has new limits, from now on and for its requests that wait."""
        state = self._state(limits)
        state.changed = limits
        for scope in state.waiting.values():
            scope.cancel()
