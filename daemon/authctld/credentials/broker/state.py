"""One profile's state as a value, and the pure functions that read and change it."""

import math
from collections.abc import Container
from dataclasses import replace
from typing import Literal, NamedTuple, assert_never

from authctl.errors import AuthctlError
from authctld.base.clock import Expiry, Moment
from authctld.credentials.kinds.kind import Credential, Description
from authctld.credentials.profiles import Found

# All in seconds.
MIN_INTERVAL = 0.5  # between scheduled renewals, however short the tokens
MAX_BACKOFF = 300.0
MAX_RETRY_AFTER = 3600.0
MAX_PAUSE_ON_DEMAND = 5.0  # a caller with no token need not sit out a long backoff
IN_USE_FOR = 24 * 3600.0
REJECTIONS_FORGOTTEN = 600.0
_LAST_SECONDS = 10.0
_NOTE_USE_EVERY = 60.0

# Why a renewal is wanted: a caller has no token, the user said so, or another profile needs one.
Reason = Literal["urgent", "requested", "borrowed"]


class Version(NamedTuple):
    edits: int = 0  # of the settings or the store. What was made before one is not served
    changes: int = 0  # of watched files. What was read before one is served during a renewal


class Pacing(NamedTuple):
    """When a renewal may start, on the steady clock."""

    scheduled: float = -math.inf  # one of our own accord
    on_demand: float = -math.inf  # one for a caller who has no token
    failures: int = 0
    rejections: int = 0
    last_rejection: float = -math.inf


class State(NamedTuple):
    name: str
    tag: str  # starts each generation
    about: Description
    agreed: bool = False  # subscriptions may be used
    is_default: bool = False
    latest: Version = Version(edits=1)
    loaded: Version = Version()
    loaded_at: float = -math.inf
    credential: Credential | None = None
    serial: int = 0  # ends the newest generation
    problem: AuthctlError | None = None  # why the last load found nothing to use
    failure: AuthctlError | None = None  # why the last renewal failed
    rejected: bool = False  # the API has refused `credential`
    asked_at: float = -math.inf
    pacing: Pacing = Pacing()
    wanted: frozenset[Reason] = frozenset()
    renewing: Version | None = None  # what was loaded when the running attempt began
    overdue: bool = False  # the running attempt goes on, but no caller waits for it any more
    attempts: int = 0  # that have ended


class Configured(NamedTuple):
    agreed: bool
    is_default: bool


class Loaded(NamedTuple):
    version: Version
    found: Found
    trouble: AuthctlError | None = None


class Wanted(NamedTuple):
    reason: Reason


class Ended(NamedTuple):
    """A renewal is over. With no result, it made way for an edit."""

    result: Credential | AuthctlError | None
    jitter: float = 1.0  # from 0 to 1


class Answered(NamedTuple):
    """The API has answered a request that carried `generation`."""

    generation: str
    status: int


Event = (
    Literal["edited", "changed", "asked", "started", "overdue"]
    | Configured
    | Loaded
    | Wanted
    | Ended
    | Answered
)


def after(state: State, event: Event, now: Moment) -> State:
    """The one way in which a state changes. It returns the same object if nothing does."""
    edits, changes = state.latest
    match event:
        case Answered():
            return _answered(state, event, now)
        case "edited":
            return state._replace(latest=Version(edits + 1, changes))
        case "changed":
            return state._replace(latest=Version(edits, changes + 1))
        case "asked":
            return state._replace(asked_at=now.steady)
        case Configured(agreed, is_default):
            return state._replace(agreed=agreed, is_default=is_default)
        case Loaded():
            return _loaded(state._replace(loaded_at=now.steady), event)
        case Wanted(reason):
            # All who come during one attempt share it.
            if state.renewing or reason in state.wanted:
                return state
            return state._replace(wanted=state.wanted | {reason})
        case "started":
            return state._replace(renewing=state.loaded, wanted=frozenset())
        case "overdue":
            return state._replace(overdue=True)
        case Ended():
            return _ended(state, event, now)
        case _:
            assert_never(event)


def must_load(state: State) -> bool:
    if state.renewing and not state.overdue:
        return state.loaded.edits != state.latest.edits
    return state.loaded != state.latest


def blocked(state: State) -> AuthctlError | None:
    """Why nothing is served, nor renewed."""
    if state.problem or state.agreed or not state.about.subscription:
        return state.problem
    message = "it is a Claude subscription, which is used only once you have agreed"
    return AuthctlError("not_enabled", message, "authctl consent give")


def at_hand(state: State, now: Moment) -> Credential | None:
    """The hot path: the credential, if all is well and there is nothing to note."""
    credential = state.credential
    if (
        credential is None
        or state.loaded != state.latest
        or (state.failure or state.rejected or blocked(state))
        or now.steady - state.asked_at > _NOTE_USE_EVERY
    ):
        return None
    expiry = credential.expiry
    is_near = expiry and expiry.remaining(now) <= state.about.margin + _LAST_SECONDS
    return None if is_near else credential


def servable(state: State, refused: Container[str], now: Moment) -> Credential | None:
    """`refused` are generations that the caller has already had a 401 for."""
    credential = state.credential
    if credential is None or blocked(state) or must_load(state) or has_expired(state, now):
        return None
    return None if credential.generation in refused else credential


def should_wait(state: State, refused: Container[str], now: Moment) -> bool:
    """Whether a caller is better off with a renewal than with what there is."""
    if blocked(state) or not state.about.renews or now.steady < state.pacing.on_demand:
        return False
    if servable(state, refused, now) is None:
        return True
    # A token that is still valid beats waiting for another failure.
    return not state.failure and (state.rejected or is_ending(state.credential, now))


def until_renewal(state: State, now: Moment) -> float:
    """Seconds until a renewal should start."""
    about, credential = state.about, state.credential
    if state.renewing or must_load(state) or blocked(state) or not about.renews:
        return math.inf
    if state.wanted:
        return 0.0
    is_idle = now.steady - state.asked_at > IN_USE_FOR
    if credential is None or (is_idle and not (about.renews_when_idle or state.is_default)):
        return math.inf
    if state.failure:
        due = 0.0 if state.failure.code == "retrying" else math.inf
    elif state.rejected:
        due = 0.0
    else:
        due = _due_in(credential.expiry, now, about.margin) if credential.expiry else math.inf
    return max(due, state.pacing.scheduled - now.steady)


def failure(state: State) -> AuthctlError | None:
    """Why the running or the last renewal has brought nothing."""
    if not state.overdue:
        return state.failure
    message = "its renewal has had no answer yet, and the daemon is still waiting for one"
    return AuthctlError("retrying", message)


def problem(state: State, now: Moment) -> AuthctlError | None:
    """What is wrong with the credential, even if it can still be served."""
    about = state.about
    if known := blocked(state) or failure(state):
        return known
    if must_load(state) and state.credential is None:
        return AuthctlError("retrying", "it is still being read")
    if state.rejected and about.renews:
        what = "this key" if about.scheme == "key" else "this login's tokens"
        message = f"the API keeps refusing {what} (401)"
        wait = max(state.pacing.on_demand - now.steady, 0)
        return AuthctlError("retrying", message, about.fix, wait)
    if state.rejected:
        what = "key" if about.scheme == "key" else "token"
        return AuthctlError("needs_login", f"the API refused this {what} (401)", about.fix)
    if has_expired(state, now) and not about.renews:
        message = "the token has expired, and it cannot be renewed from here"
        return AuthctlError("needs_login", message, about.fix)
    return None


def has_expired(state: State, now: Moment) -> bool:
    expiry = state.credential.expiry if state.credential else None
    return expiry is not None and expiry.remaining(now) <= 0


def is_ending(credential: Credential | None, now: Moment) -> bool:
    """Whether a token could expire on its way to the API."""
    if credential is None or (expiry := credential.expiry) is None:
        return False
    slack = _LAST_SECONDS if expiry.lifetime is None else max(expiry.lifetime, 0) / 8
    return expiry.remaining(now) <= min(slack, _LAST_SECONDS)


def _loaded(state: State, event: Loaded) -> State:
    (about, found, lacking), old = event.found, state.credential
    edited = event.version.edits != state.loaded.edits
    state = state._replace(loaded=event.version, problem=lacking, wanted=frozenset())
    if not (found or edited or lacking):
        return state if old else state._replace(about=about)  # what a renewal brought still holds
    if not (found and old and found.secret == old.secret):
        state = state._replace(pacing=Pacing(), failure=None)
    elif edited and state.failure and state.failure.code != "retrying":
        state = state._replace(failure=None)  # the edit may have fixed it
    if event.trouble and event.trouble.code == "retrying" and not state.failure:
        # Settle it now: some servers forgive a repeat for a short while.
        state = state._replace(failure=event.trouble)
    if found:
        return _adopt(state, found)
    if lacking and state.about.subscription:  # no other subscription may take its place
        about = about._replace(subscription=True)
    return state._replace(about=about, credential=None, rejected=False)


def _ended(state: State, event: Ended, now: Moment) -> State:
    result, began, pacing = event.result, state.renewing, state.pacing
    state = state._replace(renewing=None, overdue=False)
    if result is None or began != state.loaded or state.loaded.edits != state.latest.edits:
        return after(state, "changed", now)  # whatever it has stored is found by loading
    state = state._replace(attempts=state.attempts + 1)
    if isinstance(result, AuthctlError):
        pacing = _backed_off(pacing, now, result.retry_after, event.jitter)
        return state._replace(failure=result, pacing=pacing)
    state = _adopt(state, result)._replace(failure=None)
    if result.expiry and _due_in(result.expiry, now, result.about.margin) <= 0:
        # A library's cache, or a wrong clock. Asking again at once would bring the same.
        return state._replace(pacing=_backed_off(pacing, now, None, event.jitter))
    if state.rejected:  # the same secret again. Only another 401 is a reason to ask once more
        state = _adopt(state._replace(credential=None), result)
    pacing = pacing._replace(scheduled=now.steady + MIN_INTERVAL, on_demand=now.steady, failures=0)
    return state._replace(pacing=pacing)


def _answered(state: State, event: Answered, now: Moment) -> State:
    pacing = state.pacing
    if state.credential is None or state.credential.generation != event.generation:
        return state  # it is about a secret that has since been replaced
    if 200 <= event.status < 300:
        if not (state.rejected or pacing.rejections):
            return state
        # Halved, not cleared: one tool's successes must not let another's 401s loop.
        pacing = pacing._replace(rejections=pacing.rejections // 2)
        return state._replace(rejected=False, pacing=pacing)
    if event.status == 401 and not state.rejected:
        recent = now.steady - pacing.last_rejection <= REJECTIONS_FORGOTTEN
        streak = pacing.rejections if recent else 0
        earliest = now.steady + (_backoff(streak, 1.0) if streak >= 2 else 0.0)
        scheduled, on_demand = max(pacing.scheduled, earliest), max(pacing.on_demand, earliest)
        pacing = Pacing(scheduled, on_demand, pacing.failures, streak + 1, now.steady)
        return state._replace(rejected=True, pacing=pacing)
    return state


def _adopt(state: State, fresh: Credential) -> State:
    old = state.credential
    if old and (fresh.secret, fresh.headers) == (old.secret, old.headers):
        generation = old.generation
    else:
        state = state._replace(serial=state.serial + 1, rejected=False)
        generation = f"{state.tag}.{state.serial}"
    return state._replace(about=fresh.about, credential=replace(fresh, generation=generation))


def _due_in(expiry: Expiry, now: Moment, margin: float) -> float:
    """A short token is renewed halfway, so that it is not always due."""
    if expiry.lifetime is not None:
        margin = min(margin, max(expiry.lifetime, 0) / 2)
    return expiry.remaining(now) - margin


def _backed_off(pacing: Pacing, now: Moment, retry_after: float | None, jitter: float) -> Pacing:
    pause, asked = _backoff(pacing.failures + 1, jitter), min(retry_after or 0, MAX_RETRY_AFTER)
    return pacing._replace(
        scheduled=now.steady + max(pause, asked),
        on_demand=now.steady + max(min(pause, MAX_PAUSE_ON_DEMAND), asked),
        failures=pacing.failures + 1,
    )


def _backoff(failures: int, jitter: float) -> float:
    return min(2.0 ** min(failures - 1, 20), MAX_BACKOFF) * (1 + jitter) / 2
