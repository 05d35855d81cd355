"""Read an instant however it was written."""

import re
from datetime import datetime

from authctl.errors import AuthctlError

# As seconds this is the year 5138, as milliseconds 1973.
_LARGEST_SECONDS = 1e11


def parse_instant(value: object, name: str) -> float:
    """Unix seconds, from seconds, milliseconds, ISO 8601 or an HTTP date."""
    if isinstance(value, str):
        text = value.strip()
        try:
            value = float(text)
        except ValueError:
            return _parse_date(text, name)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1e20:
        raise _unreadable(name)
    while value >= _LARGEST_SECONDS:
        value /= 1000
    return float(value)


def _parse_date(text: str, name: str) -> float:
    iso = re.sub(r"\s*(UTC|GMT|Z)$", "Z", text.upper())
    iso = re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", re.sub(r" (?=[+-]\d)", "", iso))
    try:
        try:
            date = datetime.fromisoformat(iso)
        except ValueError:
            # Only with the month in words: 01/02/2026 is two different days.
            if not re.search(r"\d [A-Za-z]{3} \d{4} ", text):
                raise
            import email.utils  # seldom needed, and it takes memory

            date = email.utils.parsedate_to_datetime(text)
        if date.tzinfo is not None:
            return date.timestamp()
    except (ValueError, OverflowError):
        raise _unreadable(name) from None
    raise AuthctlError(
        "bad_input", f"{name} has no time zone; end it with Z or an offset such as +01:00"
    )


def _unreadable(name: str) -> AuthctlError:
    return AuthctlError(
        "bad_input", f"{name} must be Unix seconds, milliseconds or like 2030-01-31T12:00:00Z"
    )
