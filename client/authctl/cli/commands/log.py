"""`log`: who had which key, and when."""

import contextlib
import datetime
import email.utils
import json
import re
import sys
import time
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any, get_args

from authctl.cli.command import Command, number
from authctl.cli.terminal import say
from authctl.common.messages.log import Event, log_read
from authctl.common.text import printable, span_seconds, visible
from authctl.connection import send
from authctl.errors import AuthctlError

_EXAMPLES = """\
authctl log                               the last 100 rows
authctl log -p work --event reveal --since 7d
authctl log --since 'yesterday 14:00' --json
authctl log --follow"""

_LAST = 100
_POLL = 0.5
_count = number(int, 0, 10**12, "a number of rows")
_REPEAT_EVERY = 10.0  # seconds between the lines that --follow prints for one growing row
_DATES = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_CLOCK = r"(.*?) ?(?:\bat )?\b(\d\d?)(?=:| ?[ap]m)(?::(\d\d)(?::(\d\d))?)? ?([ap]m)?"


def _configure(parser: ArgumentParser) -> None:
    about = "such as 2h, yesterday, 14:30 or 2026-12-01"
    parser.add_argument("--since", type=parse_since, metavar="WHEN", help=about)
    parser.add_argument("-p", "--profile", metavar="P", help="only this profile")
    parser.add_argument("--event", choices=get_args(Event), help="only this event")
    about = f"only the last N rows (default: {_LAST}, or with --since all)"
    parser.add_argument("-n", "--last", type=_count, metavar="N", help=about)
    parser.add_argument("-f", "--follow", action="store_true", help="go on printing new rows")
    parser.add_argument("--json", action="store_true", help="print JSON Lines")


def parse_since(given: str) -> float:
    """Unix seconds. A time with no zone is local."""
    text = " ".join(visible(given[:200]).lower().replace(",", " ").split())
    for reading in (_relative, _absolute, _local):
        with contextlib.suppress(ValueError, OverflowError, OSError):
            return min(max(reading(text), 0.0), 1e11)
    raise ArgumentTypeError(
        "must be such as 2h, '3 days ago', yesterday, 14:30 or '2026-12-01 14:30'. "
        "A date in digits has the year first"
    )


def _relative(text: str) -> float:
    text = re.sub(r"^(an?|last) ", "1 ", text.removeprefix("-").removesuffix(" ago"))
    if long := re.fullmatch(r"(\d{1,4}) ?(?:(mo|months?)|y|years?)", text):
        text = f"{int(long[1]) * (30 if long[2] else 365)}d"
    return time.time() - (0 if text == "now" else span_seconds(text))


def _absolute(text: str) -> float:
    if re.fullmatch(r"0|@?\d{9,13}(\.\d+)?", text):
        number = float(text.lstrip("@"))
        return number / 1000 if number > 1e11 else number
    if re.search(r"[a-z]{3} .*\d:\d\d.* (gmt|utc|[+-]\d{4})\b", text):
        return email.utils.parsedate_to_datetime(text.upper()).timestamp()
    iso = re.sub(r" ?(utc|gmt|z)$", "z", re.sub(r" (?=[+-]\d)", "", text))
    return datetime.datetime.fromisoformat(iso.upper()).timestamp()


def _local(text: str) -> float:
    """A day, a time of day, or both."""
    clock, now = datetime.time(), datetime.datetime.now()
    if found := re.fullmatch(_CLOCK, text):
        text, hour = found[1], int(found[2])
        if found[5] and hour <= 12:
            hour = hour % 12 + 12 * (found[5] == "pm")
        clock = datetime.time(hour, int(found[3] or 0), int(found[4] or 0))
        text = text or ("today" if clock <= now.time() else "yesterday")
    return datetime.datetime.combine(_day(text, now.date()), clock).timestamp()


def _day(text: str, today: datetime.date) -> datetime.date:
    if text in ("today", "yesterday"):
        return today - datetime.timedelta(text == "yesterday")
    for index, name in enumerate(_WEEKDAYS):
        if text in (name, name[:3], f"last {name}"):
            days = (today.weekday() - index) % 7
            return today - datetime.timedelta(days or 7 * text.startswith("last"))
    if parts := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text):
        return datetime.date(*map(int, parts.groups()))
    for year in ("", f" {today.year}", f" {today.year - 1}"):
        for pattern in _DATES:
            with contextlib.suppress(ValueError):
                day = datetime.datetime.strptime(text + year, pattern).date()
                if not year or day <= today:
                    return day
    raise ValueError


def _run(args: Namespace) -> int:
    query = {"since": args.since, "profile": args.profile, "event": args.event}
    last = _LAST if args.last is None and args.since is None else args.last
    page = first = send(log_read, query | {"last": last})
    if first["warning"]:
        say(f"authctl: warning: {first['warning']}")
    if not first["enabled"]:
        say("authctl: warning: the log is off, since the config has enabled = false under [log]")
    rows = _show(page["lines"], args.json)
    while page["more"]:
        page = send(log_read, query | {"after": page["after"]})
        rows += _show(page["lines"], args.json)
    if args.follow:
        newest = send(log_read, query | {"last": 1}) if last == 0 else page
        _follow(newest["after"], query, args.json)
    elif not rows and not args.json:
        say("No rows match." if any(query.values()) or last == 0 else "The log is empty.")
    elif args.last is None and rows == last:
        say(f"These are the last {last} rows. For earlier ones, pass --since or --last.")
    return 0


def _follow(after: int, query: dict[str, Any], as_json: bool) -> None:
    repeats = Repeats()
    while True:
        lines, more = "", False
        try:
            page = send(log_read, query | {"after": after}, start=False)
            after, lines, more = page["after"], page["lines"], page["more"]
        except AuthctlError as error:  # following must not undo `authctl stop`
            if not error.has_code("not_running", "disconnected", "stopping"):
                raise
        _show(repeats.due(lines, time.monotonic()), as_json)
        sys.stdout.flush()
        time.sleep(0 if more else _POLL)


class Repeats:
    """A row comes again whenever its count grows. This lets it through only now and then."""

    def __init__(self) -> None:
        self._shown: dict[str, float] = {}  # when, for the rows shown lately
        self._held: dict[str, str] = {}  # the latest line of each

    def due(self, lines: str, now: float) -> str:
        ready = []
        for line in lines.splitlines(keepends=True):
            row = json.loads(line)
            began, count = row.pop("first_time", row["time"]), row.pop("count")
            if (same := repr(row | {"time": began})) in self._shown and count > 1:
                self._held[same] = line
            else:
                ready.append(line)
                self._shown[same] = now
        for same in [same for same, at in self._shown.items() if now - at >= _REPEAT_EVERY]:
            del self._shown[same]
            if same in self._held:
                ready.append(self._held.pop(same))
                self._shown[same] = now
        return "".join(ready)


def _show(lines: str, as_json: bool) -> int:
    if as_json:
        sys.stdout.write(lines)
    else:
        sys.stdout.writelines(f"{_in_words(json.loads(line))}\n" for line in lines.splitlines())
    return lines.count("\n")


def _in_words(row: dict[str, Any]) -> str:
    words = [row.get("action"), row.get("reason") and f"({row['reason']})"]
    words.append(", ".join(row.get("keys", ())))
    if row["event"] == "request":
        tokens = sum(row[f"{part}_tokens"] for part in ("input", "cache_read", "cache_write"))
        cost = "cost unknown" if row["cost"] is None else f"${row['cost']:.4f}"
        words = [str(row["status"] or "no reply"), row["model"] or row["path"]]
        words += [
            f"{tokens:,} in, {row['output_tokens']:,} out,",
            "~" * ("estimated" in row) + cost,
        ]
        words.append(row["request_id"])
    if row["count"] > 1:
        words.append(f"{row['count']:,} times since {_when(row['first_time'])}")
    if "grant" in row:
        words.append(f"for {row['tool']} (grant {row['grant']})")
    if "pid" in row:
        programs = " < ".join([row.get("program", "unknown"), *row.get("parents", ())])
        words += [f"by pid {row['pid']}, {programs}", "cwd" in row and f"in {row['cwd']}"]
    start = f"{_when(row['time'])}  {row['event']:<7}  {row['profile'] or '-':<10}"
    return printable(f"{start}  {' '.join(filter(None, words))}")


def _when(instant: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(instant))


COMMANDS = {"log": Command(_run, _configure, _EXAMPLES)}
