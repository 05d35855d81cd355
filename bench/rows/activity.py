"""What the activity log costs, and how fast a large one is read."""

import json
import sqlite3
import time
from contextlib import closing
from functools import partial
from pathlib import Path
from statistics import median

from bench import frames, gauges, messages, peers
from bench.daemon import Daemon, request
from bench.figure import Figure, duration, ratio
from bench.lab import dial
from bench.web import SMALL

_HOMES = {}  # filling one takes long, so later runs start from a copy
_QUERIES = {
    "the last rows": ((), 100),
    "one profile's rows, 1 in 1,000": (("-p", "rare", "--since", "0"), None),
    "the reveals, 1 in 1,000": (("--event", "reveal", "--since", "0"), None),
    "a profile and an event that never meet": (("-p", "work", "--event", "reveal"), 0),
}


def overhead(lab):
    """look-ups and 2 KB requests with the activity log on, beside the same daemon with it off"""
    api, daemon = peers.upstream(lab), Daemon(lab)
    daemon.add_key("work", api.port)
    tool, question = daemon.run("run", "work"), request("token", profile="work")
    with dial(daemon.socket) as sock:
        answer = frames.ask(sock, question)
    assert frames.result(answer)["token"] == messages.KEY
    lookup = frames.Dialogue(daemon.socket, question, answer)

    def switch(enabled):
        daemon.configure("log", "enabled", enabled)
        daemon.call("log.read", last=0)  # it writes what is waiting

    def medians(enabled):
        switch(enabled)
        return median(frames.one_by_one(lookup, 300)), median(tool.one_by_one(SMALL, 15))

    def cpu_per_request(enabled):
        """Rows are written in batches, which a median does not see."""
        switch(enabled)
        cpu, replies = gauges.cpu_seconds(daemon.pid), tool.replies
        tool.flood(16, 1)
        daemon.call("log.read", last=0)
        return (gauges.cpu_seconds(daemon.pid) - cpu) / (tool.replies - replies)

    with daemon.under_load():
        sides = lab.in_turn(partial(medians, True), partial(medians, False), rounds=41)
    logged = daemon.authctl("log", "--json", "--since", "0", "--event", "request")
    assert len(logged.splitlines()) == tool.replies // 2
    for index, name in enumerate(("Look-up", "2 KB request")):
        on, off = ([both[index] for both in side] for side in sides)
        yield ratio(f"{name}, with the log on", on, "log off", off, duration, 1.1)
    on, off = lab.in_turn(partial(cpu_per_request, True), partial(cpu_per_request, False), rounds=3)
    yield ratio("The same, CPU time with writing, 16 clients", on, "log off", off, duration, 1.1)


def query(lab):
    """`authctl log` over a million rows"""
    count, slowest = lab.size(1_000_000, 20_000), []
    if count not in _HOMES:
        _HOMES[count] = _fill(lab, count)
    daemon = Daemon(lab, copy_of=_HOMES[count])
    for name, (flags, rows) in _QUERIES.items():
        started = time.perf_counter()
        lines = daemon.authctl("log", "--json", *flags).splitlines()
        slowest.append((time.perf_counter() - started, name))
        assert len(list(map(json.loads, lines))) == (count // 1000 if rows is None else rows), name
    seconds, name = max(slowest)
    others = f"median of {len(slowest)} queries: {duration(median(s for s, _ in slowest))}"
    work = f"`log` over {count:,} rows, slowest query"
    yield Figure(work, duration(seconds), others, seconds, " s", 1)


def _fill(lab, count):
    api, daemon = peers.upstream(lab), Daemon(lab)
    daemon.configure("log", "max_mb", 1000)
    daemon.add_key("work", api.port)
    daemon.grant("tool", "work").one_by_one(SMALL, 1)
    daemon.call("token", profile="work")
    home = daemon.saved()
    _multiply(next(Path(home).rglob("activity.db")), count)
    return home


def _multiply(file, count):
    """Replace the daemon's own rows with copies, one a second up to now."""
    with closing(sqlite3.connect(file)) as db, db:
        db.execute("PRAGMA synchronous = OFF")
        fields = dict(db.execute("SELECT event, fields FROM rows"))
        db.execute("DELETE FROM rows")
        db.execute(
            """WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < :count)
            INSERT INTO rows SELECT (:start + i) * 1000000, :start + i, :start + i, 1,
                iif(i % 1000, 'request', 'reveal'), iif(i % 1000, 'work', 'rare'),
                iif(i % 1000, :request, :reveal) FROM n""",
            {**fields, "count": count, "start": int(time.time()) - count},
        )


ROWS = {"log": overhead, "log-query": query}
