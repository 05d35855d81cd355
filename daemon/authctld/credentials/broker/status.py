"""What `status` says about one profile."""

import re
from typing import NamedTuple, cast

from authctl.common.messages.lookup import ProfileStatus, RateLimit
from authctl.errors import AuthctlError
from authctld.api.dialect import Headers
from authctld.base.clock import Moment
from authctld.base.instants import parse_instant
from authctld.credentials.broker import state as rules
from authctld.credentials.broker.renewer import Renewer
from authctld.credentials.broker.state import State
from authctld.credentials.kinds.kind import Description

_SHORTEST_KEY = 20  # of which four characters give nothing away
_RATE_LIMIT = re.compile(rb"anthropic-ratelimit-([a-z-]{1,32})-remaining")


class Status(NamedTuple):
    row: ProfileStatus
    about: Description
    is_blocked: bool  # nothing is served or renewed until the user acts
    is_rejected: bool  # by the API, and no renewal has brought another credential yet
    unsaved: AuthctlError | None  # a login that a stop would lose
    version: object  # changes with the token or its expiry
    fallbacks: list[str]  # those that the proxy may use in its place


def cooling(state: State, now: Moment, model: str | None) -> AuthctlError | None:
    """Why a request for `model` should not be sent now."""
    for limited in (None, model):
        if (wait := state.cooling.get(limited, 0) - now.steady) > 0 and limited in state.cooling:
            message = f"the API is rate limiting {limited or 'it'} (429)"
            return AuthctlError("cooling_down", message, None, wait)
    return None


def describe(renewer: Renewer, fallbacks: list[str], now: Moment) -> Status:
    state, about, trouble = renewer.state, renewer.state.about, renewer.kind.trouble()
    blocked = rules.blocked(state)
    credential = None if blocked else state.credential
    refusal = trouble if trouble and trouble.code == "needs_login" else None
    longest = max(state.cooling, key=state.cooling.__getitem__, default=None)
    problem = blocked or refusal or rules.problem(state, now) or cooling(state, now, longest)
    reason = fix = until = None
    if problem:
        reason, fix = problem.message, problem.fix
        if problem.code == "cooling_down":
            until = round(now.wall + (problem.retry_after or 0))
        elif problem.code == "retrying":
            until = round(now.wall + max(state.pacing.scheduled - now.steady, 0))
    elif trouble and trouble.code != "retrying":  # that one is in the state while it matters
        reason, fix = trouble.message, trouble.fix
    elif about.base_url is None:
        reason = "it goes to no API, and only gives another profile its identity"
    elif credential is None or rules.has_expired(state, now):
        reason = "a token will be fetched on the next use"
    row = ProfileStatus(
        name=state.name,
        kind=renewer.profile.kind,
        state=problem.code if problem else "ready",
        expires_at=credential.expiry.unix(now) if credential and credential.expiry else None,
        verified_at=state.verified_at,
        reason=reason,
        fix=fix,
        until=until,
        base_url=about.base_url,
        renews=about.renews,
        fallback=list(renewer.profile.fallback),
    )
    is_token = about.scheme == "oauth" or (credential and credential.dialect and about.renews)
    if credential and not is_token and len(key := credential.secret.reveal()) >= _SHORTEST_KEY:
        row["last_four"] = key[-4:]
    if renewer.last_reply and (limits := _rate_limits(renewer.last_reply[1])):
        row["rate_limits"], row["rate_limits_at"] = limits, int(renewer.last_reply[0])
    unsaved = trouble.about(state.name) if trouble and trouble.code == "not_saved" else None
    version = credential and (credential.generation, credential.expiry)
    row = cast(ProfileStatus, {**row, **about.details})
    return Status(row, about, blocked is not None, state.rejected, unsaved, version, fallbacks)


def _rate_limits(headers: Headers) -> dict[str, RateLimit]:
    values = {name.lower(): value.strip() for name, value in headers}
    limits: dict[str, RateLimit] = {}
    for found in filter(None, map(_RATE_LIMIT.fullmatch, values)):
        remaining, limit, reset = (
            values.get(b"anthropic-ratelimit-%b-%b" % (found[1], part), b"")
            for part in (b"remaining", b"limit", b"reset")
        )
        try:
            reset_at = int(parse_instant(reset.decode("latin-1"), "reset"))
        except AuthctlError:
            reset_at = None
        if all(number.isdigit() and len(number) < 16 for number in (remaining, limit)):
            limits[found[1].decode().replace("-", "_")] = RateLimit(
                remaining=int(remaining), limit=int(limit), reset_at=reset_at
            )
    return limits
