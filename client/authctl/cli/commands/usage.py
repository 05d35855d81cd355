"""`usage`: what went through the proxy, as bars, JSON or CSV."""

import csv
import datetime
import sys
from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterator

from authctl.cli import times, usage_chart
from authctl.cli.command import (
    JSON,
    UsageError,
    command,
    flag,
    number,
    one_of,
    option,
    profile_option,
)
from authctl.cli.terminal import print_json, say, warn
from authctl.cli.usage_chart import Sums, shown, total
from authctl.common.amounts import from_now
from authctl.common.messages.fleet import MachineSeen
from authctl.common.messages.usage import UsagePage, UsageQuery, usage_report
from authctl.connection import call

_EXAMPLES = """\
authctl usage                          the last 30 days, by tool
authctl usage --by day --tool aider
authctl usage --by profile,project --since 2026-12-01 --csv
authctl usage --by account --since 7d
authctl usage --all --by day,tool,profile,model --csv"""

# As they are stored, which is the quickest order to read.
_COLUMNS = ("day", "tool", "profile", "model", "project", "run", "account", "repo", "machine")
_BY = f"one or more of {', '.join(_COLUMNS)} (default: tool)"
_DAYS = 30
_NAMED_MACHINES = 10
_days = number(int, 1, 999_999, "a number of days, 1 or more")


def _columns(text: str) -> list[str]:
    names = text.lower().replace(",", " ").split()
    if not names or not set(names) <= set(_COLUMNS):
        raise ArgumentTypeError(f"must be one or more of: {', '.join(_COLUMNS)}")
    return names


def _day(text: str) -> str:
    near = text.strip().lower()  # the daemon knows which day it is in the books
    return near if near in ("today", "yesterday") else times.day(text)


@command(
    "usage",
    _EXAMPLES,
    option("--by WHAT", _BY, type=_columns, action="extend"),
    one_of(
        option("--days N", f"how many days (default: {_DAYS})", type=_days),
        option("--since DAY", "the first day, or 7d", type=_day),
        flag("--all", "from the first day on"),
    ),
    option("--until DAY", "the last day (default: today)", type=_day),
    option("--tool TOOL", "only this tool"),
    profile_option("only this profile"),
    option("--model M", "only this model or alias"),
    flag("--all-machines", "add up every machine that has the same [vault]"),
    JSON,
    flag("--csv", "print CSV"),
)
def _run(args: Namespace) -> None:
    if args.json and args.csv:
        raise UsageError("choose --json or --csv")
    by = list(dict.fromkeys(args.by or ["tool"]))
    if by == ["run"] and not (args.json or args.csv):
        by += ["tool", "project"]  # an id alone says little
    query: UsageQuery = {
        "by": sorted(by, key=_COLUMNS.index),
        "since": str(datetime.date.min) if args.all else args.since,
        "until": args.until,
        "days": args.days or _DAYS,
        "tool": args.tool,
        "profile": args.profile,
        "model": args.model,
        "all_machines": args.all_machines or "machine" in by,
    }
    first = call(usage_report, **query)
    if args.since and args.until and first["since"] > first["until"]:
        raise UsageError("--since is after --until")
    if first["warning"]:
        warn(first["warning"])
    _warn_of_old_sums(first["machines"] or [])
    pages = _pages(first, query | {"until": first["until"], "since": first["since"]})
    rows = (row for page in pages for row in page)
    since, until = None if args.all else first["since"], first["until"]
    if args.csv:
        writer, lookups = csv.writer(sys.stdout, lineterminator="\n"), 0
        writer.writerow([*by, *shown(total([]))])
        for row in rows:
            writer.writerow([*(_inert(row[name]) for name in by), *shown(row).values()])
            lookups += row["lookups"]
        usage_chart.say_uncounted(lookups)
    elif args.json:
        whole = shown(total(kept := list(rows)))
        listed = [{name: row[name] or None for name in by} | shown(row) for row in kept]
        report = {"since": since, "until": until, "by": by, "rows": listed, "total": whole}
        machines = {"machines": first["machines"]} if first["machines"] else {}
        print_json(report | machines)
    elif not first["rows"] and (args.tool or args.profile or args.model):
        say("No usage matches. To see the names, run: authctl usage --all --by tool,profile,model")
    else:
        usage_chart.draw(by, pages, f"from {since} to {until}" if since else f"up to {until}")


def _warn_of_old_sums(machines: list[MachineSeen]) -> None:
    old = [machine for machine in machines if machine["out_of_date"]]
    for machine in old[:_NAMED_MACHINES]:
        if (when := machine["published_at"]) is None:
            warn(f"{machine['name']} is left out: {machine['problem']}")
        else:
            warn(f"{machine['name']} is out of date; it reported {from_now(when)}")
    if rest := old[_NAMED_MACHINES:]:
        warn(f"{len(rest)} more are out of date; --json lists them")


def _pages(page: UsagePage, query: UsageQuery) -> Iterator[list[Sums]]:
    while True:
        yield [dict(zip(page["columns"], row, strict=True)) for row in page["rows"]]
        if not page["next"]:
            return
        page = call(usage_report, **query, after=page["next"], cursor=page["cursor"])


def _inert(text: str) -> str:
    """A tool chooses a model's name, and a spreadsheet would run one that looks like a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
