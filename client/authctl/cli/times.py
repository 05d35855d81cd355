"""Argument types for times. Each takes a span (7d), a day, a time of day or a timestamp."""

import contextlib
import datetime
import email.utils
import re
import time
from argparse import ArgumentTypeError

from authctl.common.text import span_seconds, visible

_PAST, _FUTURE = -1, 1  # where to look for "2h", "friday" or "14:30"
_NEAR_DAYS = {"yesterday": -1, "today": 0, "tomorrow": 1}
_DATES = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_CLOCK = r"(.*?) ?(?:\bat )?\b(\d\d?)(?=:| ?[ap]m)(?::(\d\d)(?::(\d\d))?)? ?([ap]m)?"
_UNCLEAR = "must be such as 2h, 7d, {}, 14:30 or 2026-12-01. A date in digits has the year first"


def past(given: str) -> float:
    """Return a time in Unix seconds. A span counts back from now, and no zone means local time."""
    with contextlib.suppress(ValueError):
        return max(time.time() - _span(_tidy(given).removeprefix("-").removesuffix(" ago")), 0.0)
    return _instant(_tidy(given), _PAST)


def day(given: str) -> str:
    """Return the local day of a `past` time, as YYYY-MM-DD."""
    with contextlib.suppress(ValueError):  # as written, which may be before 1970
        return str(datetime.date.fromisoformat(given.strip()))
    return str(datetime.date.fromtimestamp(past(given)))


def ahead(given: str) -> float:
    """Return the seconds from now to a later time."""
    try:
        seconds = _span(_tidy(given).removeprefix("+").removeprefix("in "))
    except ValueError:
        seconds = _instant(_tidy(given), _FUTURE) - time.time()
    if seconds <= 0:
        raise ArgumentTypeError("must be a time from now on, such as 30m, 8h or 7d")
    return seconds


def _tidy(given: str) -> str:
    return " ".join(visible(given[:200]).lower().replace(",", " ").split())


def _span(text: str) -> float:
    text = re.sub(r"^(an?|last) ", "1 ", text)
    if long := re.fullmatch(r"(\d{1,4}) ?(?:(mo|months?)|y|years?)", text):
        text = f"{int(long[1]) * (30 if long[2] else 365)}d"
    return 0 if text == "now" else span_seconds(text)


def _instant(text: str, way: int) -> float:
    for reading in (_timestamp, lambda text: _local(text, way)):
        with contextlib.suppress(ValueError, OverflowError, OSError):
            return min(max(reading(text), 0.0), 1e11)
    raise ArgumentTypeError(_UNCLEAR.format("yesterday" if way == _PAST else "tomorrow"))


def _timestamp(text: str) -> float:
    if re.fullmatch(r"0|@?\d{9,13}(\.\d+)?", text):
        number = float(text.lstrip("@"))
        return number / 1000 if number > 1e11 else number
    if re.search(r"[a-z]{3} .*\d:\d\d.* (gmt|utc|[+-]\d{4})\b", text):
        return email.utils.parsedate_to_datetime(text.upper()).timestamp()
    iso = re.sub(r" ?(utc|gmt|z)$", "z", re.sub(r" (?=[+-]\d)", "", text))
    return datetime.datetime.fromisoformat(iso.upper()).timestamp()


def _local(text: str, way: int) -> float:
    """Read a day, a time of day, or both."""
    clock, now = datetime.time(), datetime.datetime.now()
    if found := re.fullmatch(_CLOCK, text):
        text, hour = found[1], int(found[2])
        if found[5] and hour <= 12:
            hour = hour % 12 + 12 * (found[5] == "pm")
        clock = datetime.time(hour, int(found[3] or 0), int(found[4] or 0))
    if found and not text:
        is_today = (clock <= now.time()) == (way == _PAST)
        date = now.date() + datetime.timedelta(0 if is_today else way)
    else:
        date = _date(text, now.date(), way)
    return datetime.datetime.combine(date, clock).timestamp()


def _date(text: str, today: datetime.date, way: int) -> datetime.date:
    if text in _NEAR_DAYS:
        return today + datetime.timedelta(_NEAR_DAYS[text])
    for index, name in enumerate(_WEEKDAYS):
        if text in (name, name[:3], f"{'last' if way == _PAST else 'next'} {name}"):
            days = way * (index - today.weekday()) % 7
            return today + way * datetime.timedelta(days or 7 * (" " in text))
    if parts := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text):
        return datetime.date(*map(int, parts.groups()))
    for year in ("", f" {today.year}", f" {today.year + way}"):
        for pattern in _DATES:
            with contextlib.suppress(ValueError):
                date = datetime.datetime.strptime(text + year, pattern).date()
                if not year or way * (date - today).days >= 0:
                    return date
    raise ValueError
