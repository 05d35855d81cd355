"""What the books cost: a long report, and an agent's turn on a budget."""

import contextlib
import datetime
import sqlite3
from functools import partial

from authctld.usage import database, ledger
from authctld.usage.database import Tally, UsageKey
from bench import messages, peers
from bench.daemon import Daemon
from bench.figure import duration, ratio
from bench.lab import RELEASE, RELEASE_NAME
from bench.rows.requests import medians
from bench.rows.starts import timed

_RUNS_A_DAY = 4000
_TALLY = Tally(1, 0, 5000, 700, 20_000, 1000, 0.035, 0, 0, 1, 0.8, 9.5)
_TERMS = {
    "on a budget": {"budget": 1e9},
    "with a cache policy": {"cache_retention": "1h"},
}


def by_run(lab):
    """`usage --all --by run` on a million runs, beside a tenth of them"""
    runs = lab.size(1_000_000, 40_000)

    def report(daemon, runs):
        seconds, chart = timed(daemon, "authctl", "usage", "--all", "--by", "run")
        assert chart.splitlines()[-2].split()[:2] == [str(runs - 40), "more"], chart
        return seconds

    sides = [partial(report, _with_runs(lab, n), n) for n in (runs, runs // 10)]
    ours, tenth = lab.in_turn(*sides, rounds=1)
    work = f"`authctl usage --all --by run`, {runs:,} runs"
    yield ratio(work, ours, "a tenth", tenth, duration, 12)


def beside_release(lab):
    """a 411 KB conversation on a budget and with a cache policy, beside the last release"""
    api, body = peers.upstream(lab), messages.conversation(200)
    daemons = Daemon(lab), Daemon(lab, product=RELEASE)
    for daemon in daemons:
        daemon.add_key("work", api.port)
    sizes = []
    for number, (label, terms) in enumerate(_TERMS.items()):
        tools = [daemon.grant(f"tool-{number}", "work", **terms) for daemon in daemons]
        with daemons[0].under_load():
            ours, theirs = medians(lab, tools, body, lab.size(30, 5))
        sizes.append([tool.received for tool in tools])
        daemons[0].assert_metered(f"tool-{number}", tools[0].replies)
        yield ratio(f"411 KB conversation {label}", ours, RELEASE_NAME, theirs, duration, 0.75)
    added = {marked - plain for plain, marked in zip(*sizes, strict=True)}
    assert len(added) == 1 and min(added) > 0, "the two did not add the same cache marks"


def _with_runs(lab, runs):
    """Fill only the table that this report reads. The totals would take a minute more."""
    daemon, today = Daemon(lab), datetime.date.today()
    database.add(path := daemon.state / ledger.FILE, {})

    def row(number):
        day = str(today - datetime.timedelta(number // _RUNS_A_DAY))
        run = f"{number * 2654435761 % 2**32:08x}"  # scattered, as random ids are
        return *UsageKey(day, "agent", "work", messages.MODEL, "/src", run), *_TALLY

    with contextlib.closing(sqlite3.connect(path)) as db, db:
        marks = ",".join("?" * len(row(0)))
        db.executemany(f"INSERT INTO usage VALUES ({marks})", map(row, range(runs)))
    return daemon


ROWS = {"runs": by_run, "release": beside_release}
