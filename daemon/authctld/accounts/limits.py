"""Read how much of its limits an account has used, from the headers of a reply."""

import contextlib
import re
from collections.abc import Mapping

from authctl.common.messages.lookup import RateLimit, SubscriptionLimit
from authctl.errors import AuthctlError
from authctld.base.instants import parse_instant

_RATE_LIMIT = re.compile(rb"(anthropic-ratelimit-([a-z-]{1,32})-)remaining")
_PARTS = (b"remaining", b"limit", b"reset")
UNIFIED = b"anthropic-ratelimit-unified-"
# The headers of each window, and its length in seconds.
_WINDOWS = {
    "five_hour": (UNIFIED + b"5h-utilization", UNIFIED + b"5h-reset", 5 * 3600),
    "seven_day": (UNIFIED + b"7d-utilization", UNIFIED + b"7d-reset", 7 * 86400),
}

Windows = dict[str, SubscriptionLimit]


def subscription_limits(fields: Mapping[bytes, bytes], now: float) -> Windows:
    limits = {}
    for name, (used, reset, _) in _WINDOWS.items():
        if used in fields and (share := _number(fields[used], 100)) is not None:
            reset_at = _number(fields.get(reset, b""), 1e11)
            limits[name] = SubscriptionLimit(
                used_percent=round(100 * share, 2),
                reset_at=int(reset_at) if reset_at else None,
                seen_at=int(now),
            )
    return limits


def still_true(limits: Windows, now: float) -> Windows:
    """Leave out each window that has ended since. How much of the next is used is unknown."""
    return {
        name: limit
        for name, (_, _, seconds) in _WINDOWS.items()
        if (limit := limits.get(name))
        and abs(now - limit["seen_at"]) < seconds
        and now < (limit["reset_at"] or now + 1)
    }


def rate_limits(fields: Mapping[bytes, bytes]) -> dict[str, RateLimit]:
    limits = {}
    for found in filter(None, map(_RATE_LIMIT.fullmatch, fields)):
        left, limit, reset = (fields.get(found[1] + part, b"") for part in _PARTS)
        remaining, most, reset_at = _number(left, 1e15), _number(limit, 1e15), None
        with contextlib.suppress(AuthctlError):
            reset_at = int(parse_instant(reset.decode("latin-1"), "reset"))
        if remaining is not None and most is not None:
            name = found[2].decode().replace("-", "_")
            limits[name] = RateLimit(remaining=int(remaining), limit=int(most), reset_at=reset_at)
    return limits


def _number(text: bytes, most: float) -> float | None:
    try:
        return number if 0 <= (number := float(text)) <= most else None
    except ValueError:
        return None
