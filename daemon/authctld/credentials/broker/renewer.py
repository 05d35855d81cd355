"""One profile's task. It does what the state calls for, and callers only wait for it."""

import math
import random
import secrets
from collections.abc import Awaitable, Callable, Container
from dataclasses import replace
from functools import partial

import trio

from authctl.errors import DOCTOR, AuthctlError
from authctld.accounts.account import Account
from authctld.accounts.outcome import Outcome
from authctld.accounts.standing import Standing
from authctld.activity.log import Entry
from authctld.base.clock import Moment
from authctld.base.handover import handover
from authctld.base.log import log, report_bug
from authctld.base.tasks import after_running_for, alongside
from authctld.base.watch import Watcher
from authctld.config.schema import Profile
from authctld.credentials.broker import state as rules
from authctld.credentials.broker.state import Answered, Ended, Event, Loaded, Reason, State, Wanted
from authctld.credentials.kinds.kind import Credential, Renewal
from authctld.credentials.profiles import Found, Profiles, find

# trio's clock stands still in a suspend, so no sleep may be long.
_LONGEST_SLEEP = 60.0
_LOCKED_RECHECK = 1.0
_OVERDUE = 30.0  # how long callers wait for the reply to a token that has been spent
_MISSING_RECHECK = 2.0  # so that a busy fallback does not wait on every request
_OTHERS_RENEW_AT = 300.0  # seconds before expiry
_SUSPENDED = 5.0  # more than this between our clocks and trio's is a suspend or a step

Borrow = Callable[[Reason, str, str | None], Awaitable[Credential]]


class Renewer:
    def __init__(
        self,
        profile: Profile,
        profiles: Profiles,
        watcher: Watcher,
        borrow: Borrow,
        announce: Callable[[State, State], None],
    ) -> None:
        self.profile, self.kind = profile, profiles.served(profile)
        tag = f"{profile.name}.{secrets.token_urlsafe(9)}"
        self.state = State(profile.name, tag, self.kind.describe())
        self.standing = Standing()
        self.switch: tuple[Account, float] | None = None  # the account before this one, until when
        self._account: Account | None = None  # the last that was known
        self._profiles, self._watcher, self._clock = profiles, watcher, profiles.clock
        self._borrow, self._announce, self._log = borrow, announce, profiles.activity
        self._changed = trio.lowlevel.ParkingLot()
        self._file_changed = partial(self.apply, "changed")
        self._life = trio.CancelScope()
        self._rechecked = -math.inf

    def apply(self, event: Event) -> None:
        before = self.state
        self.state = rules.after(before, event, self._clock())
        if (new := self.state.credential) and new is not before.credential:
            self._follow_login(before, new, is_renewal=isinstance(event, Ended))
        if self.state is not before:
            self._changed.unpark_all()
            self._announce(before, self.state)

    def edit(self) -> None:
        self.kind = self._profiles.served(self.profile)
        self.apply("edited")

    def retire(self) -> None:
        self._life.cancel()
        self._changed.unpark_all()

    def hear(self, generation: str, outcome: Outcome) -> None:
        was_rejected = self.state.rejected
        self.apply(Answered(generation, outcome.status))
        if self.state.rejected and not (was_rejected or self.state.about.renews):
            self.kind.recheck()
        if (credential := self.state.credential) and credential.generation == generation:
            self.standing.hear(outcome, self._clock(), is_cloud=credential.dialect is not None)
            self._follow_account()

    async def loaded(self) -> None:
        state = self.state
        # No file tells when a keychain opens.
        is_locked = state.problem and state.problem.code == "locked"
        if is_locked and self._clock().steady - state.loaded_at > _LOCKED_RECHECK:
            self.apply("changed")
        while rules.must_load(self.state):
            await self._next_change()

    async def get(self, refused: Container[str] = ()) -> Credential:
        """Return a valid credential that is not among the generations `refused`."""
        await self._asked()
        credential = self.state.credential
        if credential and credential.generation in refused and not self.state.about.renews:
            await self._recheck()
        await self._attempt(lambda now: rules.should_wait(self.state, refused, now), "urgent")
        return self._current(refused)

    async def renew(self, reason: Reason, spent: str | None = None) -> Credential:
        """Renew now, whatever the backoff; or only if the generation `spent` is still current."""
        await self._asked()
        if not (rules.blocked(self.state) or self.state.about.renews):
            message = "this credential cannot be renewed from here"
            raise AuthctlError("not_renewable", message, self.state.about.fix)

        def is_needed(now: Moment) -> bool:
            state = self.state
            is_newer = spent and state.credential and state.credential.generation != spent
            return state.about.renews and not (is_newer or rules.blocked(state))

        if await self._attempt(is_needed, reason) and (failure := rules.failure(self.state)):
            raise failure
        return self._current(())

    async def run(self) -> None:
        with self._life:
            async with trio.open_nursery() as nursery:
                while True:
                    if rules.must_load(self.state):
                        await self._load()
                    elif (wait := rules.until_renewal(self.state, self._clock())) > 0:
                        pause = wait if wait == math.inf else min(max(wait, 0.001), _LONGEST_SLEEP)
                        with trio.move_on_after(pause):
                            await self._changed.park()
                    else:
                        nursery.start_soon(self._renew, self.state)
                        self.apply("started")
        self._watcher.watch([], self._file_changed)

    def _follow_login(self, before: State, new: Credential, *, is_renewal: bool) -> None:
        """Keep what the API has told of a login only if `new` is by all signs the same login."""
        old, is_edit = before.credential, before.loaded.edits != self.state.loaded.edits
        is_other = not old or (old.about.account, old.base_url) != (new.about.account, new.base_url)
        if is_other or not old:
            self.standing = Standing(new.about.account)
        elif old.secret != new.secret:
            was_due = old.expiry and old.expiry.remaining(self._clock()) <= _OTHERS_RENEW_AT
            if is_edit or not (is_renewal or was_due):
                self.standing = Standing(new.about.account)
            self.standing.is_confirmed = False
        self.standing.follow(self._profiles.figures, new.secret.fingerprint(), trust_claim=is_other)
        self.state = self.state._replace(credential=replace(new, standing=self.standing))
        self._follow_account()

    def _follow_account(self) -> None:
        old, new = self._account, self.standing.account
        self._account = new or old
        if old and new and not new.is_same(old.id):
            self.switch = old, self._clock().wall
            entry = Entry("change", self.profile.name, action="account.change", account=str(new))
            self._log.add(entry._replace(previous_account=str(old)))

    async def _asked(self) -> None:
        await self.loaded()
        self.apply("asked")
        problem, now = self.state.problem, self._clock().steady
        if problem and problem.code == "missing" and now - self._rechecked > _MISSING_RECHECK:
            self._rechecked = now
            await self._recheck()

    async def _recheck(self) -> None:
        if (done := self.kind.recheck()) is not None:
            await done.wait()
            await self.loaded()

    async def _attempt(self, is_needed: Callable[[Moment], bool], reason: Reason) -> bool:
        """Wait for the end of one attempt, which others may share. False if none was needed."""
        attempts = self.state.attempts
        while self.state.attempts == attempts:
            if not is_needed(self._clock()):
                return False
            if self.state.overdue:
                break
            self.apply(Wanted(reason))
            await self._next_change()
            await self.loaded()
        return True

    def _current(self, refused: Container[str]) -> Credential:
        now = self._clock()
        if credential := rules.servable(self.state, refused, now):
            return credential
        message = "the token expired before it arrived; check the clock"
        raise rules.problem(self.state, now) or AuthctlError("retrying", message, DOCTOR)

    async def _next_change(self) -> None:
        if self._life.cancel_called:
            raise AuthctlError("unknown_profile", "it has just been removed", "authctl status")
        await self._changed.park()

    async def _load(self) -> None:
        await trio.lowlevel.checkpoint()
        await self._profiles.between_edits()
        kind, version, trouble = self.kind, self.state.latest, None
        try:
            # Before it reads, so that no change falls between. After, for files that it then names.
            self._watcher.watch(kind.watched(), self._file_changed)
            found = await find(kind)
            trouble = None if found.problem else kind.trouble()
            self._watcher.watch(kind.watched(), self._file_changed)
        except Exception as error:
            found = Found(self.state.about, None, _explained(error, f"loading {self.profile.name}"))
        if found.problem:
            found = found._replace(problem=_explained(found.problem, ""))
        self.apply(Loaded(version, found, trouble))

    async def _renew(self, before: State) -> None:
        name = self.profile.name
        lock = self._profiles.renewal_locks[name]
        was_held = lock.locked()
        async with lock:
            if was_held or self.state.latest != before.latest:
                return self.apply(Ended(None))
            result: Credential | AuthctlError
            try:
                began, awake = self._clock(), trio.current_time()
                result = await self._ask_kind(before, before.credential)
                now = self._clock()
                passed = max(now.wall - began.wall, now.steady - began.steady)
                slept = passed - (trio.current_time() - awake) > _SUSPENDED
                if slept and rules.is_ending(result, now):  # the reply sat out a suspend
                    result = await self._ask_kind(before, result)
                log.info("%s: renewed", name)
            except Exception as error:
                result = _explained(error, f"renewing {name}")
                if before.failure is None or before.failure.message != result.message:
                    log.warning("%s: %s", name, result.message)
            code = result.code if isinstance(result, AuthctlError) else None
            event = "refusal" if code else "change"
            self._log.repeated(event, name, None, "renew", None, None, code)
            handover.spending.discard(name)
            self.apply(Ended(result, random.random()))
        return None

    async def _ask_kind(self, before: State, old: Credential | None) -> Credential:
        is_useless = old is None or before.rejected or rules.is_ending(old, self._clock())
        urgent = "urgent" in before.wanted or (bool(before.wanted) and is_useless)
        borrow = partial(self._borrow, "urgent" if urgent else "borrowed")
        scope, spent = trio.CancelScope(), trio.Event()

        def no_way_back() -> None:
            scope.shield = True
            handover.spending.add(self.profile.name)  # `stop` waits, to see it saved
            spent.set()

        async def release_callers() -> None:
            await spent.wait()
            await after_running_for(_OVERDUE, partial(self.apply, "overdue"))

        with scope:
            async with alongside(release_callers):
                requested = "requested" in before.wanted
                return await self.kind.renew(Renewal(old, urgent, requested, no_way_back, borrow))
        raise AssertionError("nothing cancels that scope")


def _explained(error: Exception, doing: str) -> AuthctlError:
    """Return the error as a state holds it: a copy, whose traceback keeps no secret alive."""
    if isinstance(error, AuthctlError):
        code = "missing" if error.code == "bad_input" else error.code
        return AuthctlError(code, error.message, error.fix, error.retry_after)
    return report_bug(doing, error, "retrying")
