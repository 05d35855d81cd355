"""What a 429 refuses, for how long, and what the next caller is told meanwhile."""

import contextlib
import json
import math
from typing import Any, NamedTuple

from authctl.common.text import parse_object
from authctl.errors import AuthctlError
from authctld.accounts.limits import UNIFIED
from authctld.accounts.outcome import Outcome
from authctld.api import paths
from authctld.api.dialect import Headers

# All in seconds.
DEFAULT = 60.0
LONGEST = 7 * 24 * 3600.0
RECHECK = 10.0  # a limit can be lifted early, and only a request finds that out

_SPEND_LIMITS = ("enforced_spend_limit_reached", "contract_spend_limit_reached")
_WHOLE_SUBSCRIPTION = (b"five_hour", b"seven_day")  # its other limits are each for some models
_REPEATED = (b"anthropic-ratelimit-", b"x-should-retry")
_LONGEST_ERROR = 16 * 1024


class Cooldown(NamedTuple):
    pool: str | None  # a model, or a path. None for every model of the account
    began: float  # on the steady clock
    until: float
    error: dict[str, Any] | None  # as the API worded it
    headers: Headers
    names_a_time: bool


class Held(AuthctlError):
    """A request that is not sent, because the API has just refused its like."""

    def __init__(self, cooldown: Cooldown, wait: float, prefix: str = "") -> None:
        cause = f"the API is rate limiting {cooldown.pool or 'it'} (429)"
        if cooldown.error and _error_code(cooldown.error) in _SPEND_LIMITS:
            cause = "the account has reached its spend limit (429)"
        super().__init__("cooling_down", prefix + cause, None, wait)
        self.cooldown, self.cause = cooldown, cause

    def about(self, subject: str) -> "Held":
        return Held(self.cooldown, self.retry_after or 0, f"{subject}: ")

    def reply(self) -> tuple[int, Headers, bytes]:
        """Return the API's refusal again, with the time that is left. It needs `cooldown.error`."""
        error = {"code": self.code, **(self.cooldown.error or {})}
        body = json.dumps({"type": "error", "error": error}).encode()
        headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
        if self.cooldown.names_a_time:
            headers.append((b"retry-after", b"%d" % math.ceil(self.retry_after or 0)))
        return 429, headers + self.cooldown.headers, body


def after_429(outcome: Outcome, wall: float, steady: float, *, is_cloud: bool) -> Cooldown | None:
    """Return the cooldown that a 429 calls for, or None if it was about that one request."""
    fields, pool, wait = outcome.headers, outcome.pool, outcome.retry_after
    document = {}
    with contextlib.suppress(AuthctlError):
        if not is_cloud and len(outcome.body) <= _LONGEST_ERROR:
            document = parse_object(outcome.body)
    error = found if isinstance(found := document.get("error"), dict) else {}
    if fields.get(UNIFIED + b"status") == b"rejected":
        is_whole = fields.get(UNIFIED + b"representative-claim") in _WHOLE_SUBSCRIPTION
        reset = fields.get(UNIFIED + b"reset", b"")[:15]
        if wait is None and reset.isdigit():
            wait = int(reset) - wall
    elif code := _error_code(error):
        if not (is_whole := code in _SPEND_LIMITS):
            return None
    elif wait is None and error.get("type") == "rate_limit_error":
        return None  # a limit would name a time. This is such as a prompt that the plan excludes
    else:
        is_whole = wait is None and not is_cloud  # a gateway's own limit on the key
    return Cooldown(
        None if is_whole and asks_a_model(pool) else pool,
        steady,
        steady + min(max(DEFAULT if wait is None else wait, 0), LONGEST),
        # Any other shape is a gateway's, which may quote the request. Another tool must not see it.
        error if error and document.get("type") == "error" else None,
        [(name, value) for name, value in fields.items() if name.startswith(_REPEATED)],
        outcome.retry_after is not None,
    )


def asks_a_model(pool: str | None) -> bool:
    """Whether a limit on the account refuses such a request. It leaves the free calls open."""
    return not (pool and pool.startswith("/")) or paths.endpoint("POST", pool) in paths.ANSWERS


def _error_code(error: dict[str, Any]) -> object:
    return details.get("error_code") if isinstance(details := error.get("details"), dict) else None
