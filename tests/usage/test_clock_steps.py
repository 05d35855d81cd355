"""The wall clock jumps, and nothing is lost, hidden or handed out twice."""

import json
import os
import time

import pytest
import trio

from authctld.base.clock import Calendar, Moment
from authctld.grants import leases
from authctld.grants.grant import Grant
from authctld.usage.admission import Admission
from harness.books import COST, DAY, NOON, Books, grant
from harness.proxied import Granted

YEAR = 365 * DAY
SHIFTED = """
import os, time
real = time.time
time.time = lambda: real() + int(os.readlink(os.path.expanduser("~/shift")))
"""


def shift(home, seconds):
    (home.path / "next").symlink_to(str(seconds))
    (home.path / "next").rename(home.path / "shift")


def test_the_log_and_the_books_outlast_a_restart_a_year_ahead(home, standin):
    env = {"PYTHONPATH": str(home.write("site/sitecustomize.py", SHIFTED).parent)}
    shift(home, 0)
    home.start_daemon(env)
    home.add_key(standin)
    with Granted(home, "before") as tool:
        assert tool.ask().status_code == 200
    before = home.run("log", "--json").stdout
    home.stop_daemon()
    shift(home, YEAR)
    home.start_daemon(env)
    with Granted(home, "during", lifetime=3600) as tool:
        assert tool.ask().status_code == 200
        home.stop_daemon()
        shift(home, 0)
        home.start_daemon(env)
        home.call("grant.list")  # which waits for the port
        assert "has expired" in tool.ask().text  # or it would last a year
    assert home.run("log", "--json").stdout.startswith(before)
    report = json.loads(home.run("usage", "--all", "--json", "--by", "day").stdout)
    assert [row["requests"] for row in report["rows"]] == [1, 1]
    assert report["until"] == report["rows"][1]["day"]
    until_today = home.run("usage", "--all", "--until", "today", "--json").stdout
    assert json.loads(until_today)["total"]["requests"] == 1


@pytest.mark.parametrize("period", ["day", "month"])
@pytest.mark.parametrize("step", [YEAR, -YEAR, -40 * DAY])
async def test_a_brief_step_starts_no_new_period(
    tmp_path, autojump_clock, no_threads, nursery, period, step
):
    books, limits, ahead = Books(tmp_path), grant(budget=2 * COST, period=period), [0]

    def clock():
        return Moment(NOON + trio.current_time() + ahead[0], trio.current_time())

    books.admission = Admission(books.config, clock, tmp_path)
    nursery.start_soon(books.admission.run)
    await books.call(limits)
    await trio.sleep(3600)
    ahead[0] = step
    await books.call(limits), await books.call(limits)
    await trio.sleep(2)
    ahead[0] = 0
    await books.call(limits)
    assert [error.code for error in books.refused] == ["budget_spent"] * 2
    assert {day: tally.requests for day, tally in (await books.report("day")).items()} == {
        "2026-01-30": 4
    }


@pytest.mark.parametrize(
    ("uptime", "step", "believed_after"),
    [(7200, YEAR, 600), (7200, -DAY, 600), (20, 50 * YEAR, 20), (7200, 3 * DAY, 0)],
)
def test_a_step_that_lasts_is_believed(uptime, step, believed_after):
    now = Moment(NOON, 0)
    calendar = Calendar(lambda: now)
    for second in range(uptime + 700):
        now = Moment(NOON + second + step * (second > uptime), second)
        is_believed = second > uptime and second >= uptime + believed_after
        assert calendar.now() == NOON + second + step * is_believed


def test_a_new_lease_is_kept_until_its_client_has_had_time_to_lock_it(tmp_path, monkeypatch):
    files, later = leases.Leases(tmp_path / "leases"), time.time() + YEAR
    file = files.add(Grant(grant(), "work", time.time(), standing=False, key="key"), None)
    monkeypatch.setattr(time, "time", lambda: later)
    files.live()
    assert os.path.exists(file)
    monkeypatch.setattr(leases, "_TIME_TO_LOCK", 0)
    files.live()
    assert not os.path.exists(file)
