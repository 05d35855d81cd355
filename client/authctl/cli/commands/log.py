"""`log`: who had which key, and when."""

import json
import sys
import time
from argparse import Namespace
from typing import Any, get_args

from authctl.cli import times
from authctl.cli.command import JSON, command, flag, number, option, profile_option
from authctl.cli.terminal import say, warn
from authctl.common.messages.log import Event, log_read
from authctl.common.text import printable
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


@command(
    "log",
    _EXAMPLES,
    option("--since WHEN", "such as 2h, yesterday, 14:30 or 2026-12-01", type=times.past),
    profile_option("only this profile"),
    option("--event", "only this event", choices=get_args(Event)),
    option("-n --last N", f"the last N rows (default: {_LAST}, or with --since all)", type=_count),
    flag("-f --follow", "go on printing new rows"),
    JSON,
)
def _run(args: Namespace) -> None:
    query = {"since": args.since, "profile": args.profile, "event": args.event}
    last = _LAST if args.last is None and args.since is None else args.last
    page = send(log_read, query | {"last": last})
    if page["warning"]:
        warn(page["warning"])
    if not page["enabled"]:
        warn("the log is off, since the config has enabled = false under [log]")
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
    words += [", ".join(row.get("keys", ())), row.get("host")]
    if "previous_account" in row:
        words.append(f"from {row['previous_account']} to {row['account']}")
    if row["event"] == "request":
        tokens = sum(row[f"{part}_tokens"] for part in ("input", "cache_read", "cache_write"))
        cost = "cost unknown" if row["cost"] is None else f"${row['cost']:.4f}"
        words = [str(row["status"] or "no reply"), row["model"] or row["path"]]
        words.append(f"{tokens:,} in, {row['output_tokens']:,} out,")
        words += ["~" * ("estimated" in row) + cost, row["request_id"]]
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
