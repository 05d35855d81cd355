import contextlib
import datetime
import itertools
import json
import shutil
import signal
import sqlite3
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl.errors import AuthctlError
from authctl.standin import Reply
from authctld.usage import database
from authctld.usage.database import Tally, UsageKey
from harness.home import wait_for
from harness.traffic import Tool, request
from test_upgrade import LAST_RELEASE, Installation, assert_kept

ALWAYS = ("0001-01-01", "9999-12-31")
FIRST = datetime.date(2025, 10, 25)
DAYS = [str(FIRST + datetime.timedelta(n // 2)) for n in range(300)]
USAGE = {
    (UsageKey(day, f"t{n % 3}", f"p{n % 2}", "m"[: n % 5], f"/{n % 4}", f"r{n % 7}"), ()): Tally(
        n + 1
    )
    for n, day in enumerate(DAYS)
}


# Release 0.1.0 wrote the database, and printed the CSV from it. Never make them again.
RELEASED = Path(__file__).with_name("v1")


def report(*query):
    return list(database.report(*query))


def spent(path, account, period):
    return database.balances(path, [(account, period)])[0].dollars


def execute(path, script):
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript(script)


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    path = tmp_path_factory.mktemp("usage") / "usage.db"
    database.add(path, USAGE)
    database.add(path, USAGE)
    return path


@given(
    st.lists(st.sampled_from(UsageKey._fields), min_size=1, max_size=3, unique=True),
    st.tuples(*[st.dates(datetime.date(2025, 9, 1), datetime.date(2026, 5, 1)).map(str)] * 2)
    | st.just(ALWAYS),
    st.sampled_from([{}, {}, {"tool": "t1"}, {"profile": "'; --"}]),
    st.integers(2, 60),
)
def test_every_report_equals_the_plain_sum_page_by_page(filled, by, span, only, limit):
    expected = Counter()
    for (key, _), tally in USAGE.items():
        if span[0] <= key.day <= span[1] and only.items() <= key._asdict().items():
            expected[tuple(getattr(key, name) for name in by)] += 2 * tally.requests
    rows, after = [], None
    while page := report(filled, by, span, only, after, limit):
        rows, after = rows + page, page[-1][: len(by)]
    assert [(row[: len(by)], row[len(by)]) for row in rows] == sorted(expected.items())


def test_only_known_columns_reach_the_query(filled):
    with pytest.raises(AuthctlError, match="usage is kept by"):
        report(filled, ["tool; DROP TABLE usage"], ALWAYS, {}, None, 1)


def test_a_version_1_file_is_read_and_added_to(tmp_path):
    path = tmp_path / "usage.db"
    execute(path, Path(__file__).with_name("usage-v1.sql").read_text())
    key = UsageKey("2026-11-30", "editor", "work", "claude-haiku-4-5")
    database.add(path, {(key, ("grant-1",)): Tally(input_tokens=1, cost=0.25)})
    sums = (4, 1, 101, 200, 300, 400, 0.75, 1, 1, 2, 1.5, 6, 0, 0, 0)
    assert report(path, UsageKey._fields, ALWAYS, {}, None, 9) == [(*key, *sums)]
    assert report(path, ["tool"], ALWAYS, {}, None, 9) == [("editor", *sums)]
    assert report(path, ["project"], ALWAYS, {}, None, 9) == [("", *sums)]
    assert spent(path, "grant-1", "2026-11") == 0.75
    assert spent(path, "profile:work", "2026-11") == 0.5


def contents(path):
    """All that can be asked of a file."""
    reports = [[name] for name in UsageKey._fields] + [UsageKey._fields]
    accounts = ("09c93d748711b9aa4776760b", "a496423c21a658918803b10a", "profile:acme")
    return (
        [report(path, by, ALWAYS, {}, None, 99) for by in reports],
        [spent(path, name, period) for name in accounts for period in ("", "2026-12")],
    )


def test_what_the_first_release_wrote_opens_whole(home):
    home.status()
    home.stop_daemon()
    shutil.copy(RELEASED / "usage.db", home.state)
    lines = home.run(
        "usage", "--all", "--by", "day,tool,profile,model", "--until", "2027-01-01", "--csv"
    )
    old = (RELEASED / "usage.csv").read_text().splitlines()
    assert [line.rsplit(",", 4)[0] for line in lines.stdout.splitlines()] == old
    dollars = contents(home.state / "usage.db")[1]
    assert dollars == pytest.approx([0.13660425] * 3 + [0] + [0.13660425 + 0.15685425] * 2)


def test_what_the_last_release_wrote_before_it_was_killed_opens_whole(home, standin, tmp_path):
    release, path = Installation(tmp_path / "venv", LAST_RELEASE), home.state / "usage.db"
    release.run("status")
    home.add_key(standin)
    tool, free = Tool(home, budget=1, period="day"), Tool(home, "free", any_path=True)
    tool.post(), free.post(request("unpriced"))
    batch = {"requests": [{"custom_id": "a", "params": request()}]}
    results = [
        f"/v1/messages/batches/{free.post(batch, '/v1/messages/batches').json()['id']}/results"
        for _ in range(2)
    ]
    free.post(b"", results[0], "GET")
    words = ("usage", "--all", "--json", "--by", "day,tool,profile,model,project,run")
    before = json.loads(release.run(*words))
    standin.script("/v1/messages", Reply.held(threading.Event()))
    with ThreadPoolExecutor() as pool, contextlib.closing(sqlite3.connect(path)) as db:
        pool.submit(tool.post, request(max_tokens=100_000))  # $0.50
        wait_for(lambda: db.execute("SELECT * FROM in_flight").fetchall())
        home.stop_daemon(signal.SIGKILL)
        assert db.execute("PRAGMA user_version").fetchall() == [(2,)]

    rows = json.loads(home.run(*words).stdout)["rows"]
    assert_kept(before["rows"][:-1], rows[:-1])
    cost = pytest.approx(before["rows"][-1]["cost_usd"] + 0.5, abs=0.001)
    assert (rows[-1]["tool"], rows[-1]["requests"], rows[-1]["cost_usd"]) == ("tool", 2, cost)
    assert {row["name"]: row["spent"] for row in home.call("grant.list")["grants"]}["tool"] == cost
    for each in results:  # the first was counted already
        free.post(b"", each, "GET")
    total = json.loads(home.run("usage", "--json", "--by", "account").stdout)["total"]
    assert total["unpriced_requests"] == 1
    assert total["cost_usd"] - total["estimated_usd"] == pytest.approx(
        standin.bill.dollars() - standin.bill.charges[-1].dollars, abs=1e-7
    )
    assert database.balances(path, [("profile:work", "")])[0].unpriced["unpriced"].output > 0


def test_a_migration_that_fails_or_is_killed_at_any_step_loses_nothing(tmp_path, monkeypatch):
    expected = contents(Path(shutil.copy(RELEASED / "usage.db", tmp_path)))
    connect, midway = sqlite3.connect, []

    class Failing(sqlite3.Connection):
        def execute(self, *statement):
            super().execute("PRAGMA cache_size = 1")  # so that changes reach the file midway
            if next(steps) == step:
                shutil.copytree(folder, f"{folder}-killed")
                midway.append((folder / "usage.db-journal").exists())
                raise sqlite3.OperationalError("disk I/O error")
            return super().execute(*statement)

    for step in itertools.count():
        (folder := tmp_path / str(step)).mkdir()
        path, steps = Path(shutil.copy(RELEASED / "usage.db", folder)), itertools.count()
        with monkeypatch.context() as patch, contextlib.suppress(AuthctlError):
            patch.setattr(sqlite3, "connect", partial(connect, factory=Failing))
            spent(path, "any", "")
            break
        assert contents(path) == contents(Path(f"{folder}-killed/usage.db")) == expected
    assert sum(midway) > 10


def test_a_newer_file_is_refused_untouched(tmp_path):
    path = tmp_path / "usage.db"
    execute(path, f"CREATE TABLE later (x); PRAGMA user_version = {database.FORMAT.version + 1}")
    before = path.read_bytes()
    for use in (lambda: database.add(path, USAGE), lambda: spent(path, "a", "")):
        with pytest.raises(AuthctlError, match="newer authctl"):
            use()
    assert path.read_bytes() == before


def test_a_write_that_fails_midway_adds_nothing(tmp_path):
    path = tmp_path / "usage.db"
    with pytest.raises(AuthctlError, match="cannot write"):
        database.add(path, USAGE | {(UsageKey(*"dtpm"), (None,)): Tally(cost=1)})
    assert report(path, ["tool"], ALWAYS, {}, None, 9) == []
