import csv
import datetime
import io
import json
import re
import subprocess
from argparse import ArgumentTypeError

import pytest
import trio

from authctl.cli.commands.usage import _day
from authctl.common import amounts
from authctl.standin import Reply
from authctld.usage import database
from authctld.usage.database import Tally, UsageKey
from authctld.usage.ledger import Ledger
from authctld.usage.pages import Page, Pages
from harness.proxied import CURL
from harness.traffic import HAIKU, Tool, events, message, request


def report(home, *words):
    return json.loads(home.run("usage", "--json", *words).stdout)


def test_usage_shows_what_went_through_the_proxy(home, standin):
    home.add_key(standin)
    assert "No usage" in home.run("usage").stderr
    editor, script = Tool(home, "editor"), Tool(home, "script")
    cached = message(input=1000, cache_read_input_tokens=20_000, cache_creation_input_tokens=4000)
    standin.script(
        "/v1/messages",
        Reply.stream(events("hi", model="claude-opus-4-5", input=200_000, output=40_000)),
        Reply(200, cached),
        Reply(400, {"type": "error"}),
    )
    for tool in (editor, editor, editor, script):
        tool.post(request("@mine", "fake-words-of-a-prompt"))  # the harness looks for them on disk

    found = report(home)
    first, second = found["rows"]
    assert 0 < first.pop("mean_first_byte_seconds") <= first.pop("mean_seconds")
    assert first == {
        "tool": "editor",
        "requests": 3,
        "errors": 1,
        "input_tokens": 201_000,
        "output_tokens": 41_000,
        "cache_read_tokens": 20_000,
        "cache_write_tokens": 4000,
        "cost_usd": 2.013,
        "unpriced_requests": 0,
        "estimated_requests": 0,
        "billed_usd": 2.013,
        "subscription_usd": 0,
        "estimated_usd": 0,
        "uncounted_lookups": 0,
    }
    assert (second["tool"], second["cost_usd"], second["unpriced_requests"]) == ("script", None, 1)
    assert (found["total"]["requests"], found["total"]["cost_usd"]) == (4, 2.013)

    _, dear, unknown, total = home.run("usage").stdout.splitlines()
    assert dear.split()[:6] == ["editor", "3", "1", "201k", "41k", "20k/4k"]
    assert dear.split()[-2:] == ["$2.01", "█" * 24]
    assert (unknown.split()[-1], total.split()[-1]) == ("unknown", "$2.01+")
    assert re.search("unknown: 1. They used a model .* managed agents", home.run("usage").stderr)
    assert "####" in home.run("usage", env={"PYTHONIOENCODING": "ascii"}).stdout

    table = csv.DictReader(io.StringIO(home.run("usage", "--by", "model,day", "--csv").stdout))
    assert [(row["model"], row["cost_usd"]) for row in table] == [
        ("'@mine", ""),
        (HAIKU, "0.013"),
        ("claude-opus-4-5", "2"),
    ]
    home.configure("aliases", "fast", HAIKU)
    (row,) = report(home, "--by", "profile", "--model", "fast", "--tool", "editor")["rows"]
    assert (row["profile"], row["requests"]) == ("work", 1)


def test_long_histories_come_in_pages_and_the_chart_stays_short(home):
    home.status()
    days = [str(datetime.date(2020, 3, 1) - datetime.timedelta(n)) for n in range(60)]
    usage = {
        (UsageKey(day, f"{n:060}", "work", "m"), ()): Tally(cost=n)
        for day in days
        for n in range(100)
    }
    database.add(home.state / "usage.db", usage)

    assert len(set(home.run("usage", "--all", "--by", "tool,day", "--csv").stdout.split())) == 6001
    assert report(home, "--until", "2020/3/1")["total"]["requests"] == 3000
    assert report(home, "--since", "2020-02-29")["total"]["requests"] == 200
    lines = home.run("usage", "--all").stdout.splitlines()
    assert [line.split()[0] for line in lines[1:]] == [
        *(f"{n:060}" for n in range(99, 59, -1)),
        "60",
        "total",
    ]
    lines = home.run("usage", "--all", "--by", "day,tool").stdout.splitlines()
    assert [line.split()[:2] for line in lines[1:-1:39]] == [
        [days[0], f"{n:060}"] for n in (60, 99)
    ]
    assert lines[-2].split()[:3] == ["5960", "more", "5.96k"]
    assert report(home, "--since", "yesterday")["since"] < report(home, "--since", "today")["since"]
    for wrong in (
        ["--since", "today", "--until", "yesterday"],
        ["--by", "colour"],
        ["--days", "0"],
        ["--json", "--csv"],
    ):
        assert wrong[0] in home.run("usage", *wrong, code=2).stderr.splitlines()[-1]


def test_billed_estimated_and_subscription_dollars_are_shown_apart(home):
    today = report(home)["until"]
    shop = UsageKey(today, "claude", "work", "m", f"{home.path}/shop", "0a1b2c3d")
    usage = {
        (shop, ()): Tally(cost=3, estimated=1, estimated_cost=1),
        (shop._replace(profile="max"), ()): Tally(cost=20, subscription_cost=20),
        (shop._replace(project="=1+1", run="ffffffff"), ()): Tally(cost=0.5),
    }
    database.add(home.state / "usage.db", usage)
    shown = home.run("usage", "--by", "run")
    head, first, _, total = (line.strip("█▏▎▍▌▋▊▉ ").split() for line in shown.stdout.splitlines())
    assert (head[-2:], first[:3]) == (["COST", "SUBSCRIPTION"], ["0a1b2c3d", "claude", "~/shop"])
    assert (first[-2:], total[-2:]) == (["~$3.00", "$20.00"], ["~$3.50", "$20.00"])
    assert "$1.00 is estimated" in shown.stderr
    table = csv.DictReader(io.StringIO(home.run("usage", "--by", "project", "--csv").stdout))
    names = ("project", "cost_usd", "billed_usd", "subscription_usd", "estimated_usd")
    assert [[row[name] for name in names] for row in table] == [
        [shop.project, "23", "3", "20", "1"],
        ["'=1+1", "0.5", "0.5", "0", "0"],
    ]


def test_days_as_people_write_them():
    for text in ("2026-01-02", " 2026/1/2 ", "2026.01.02", "20260102", "2026-01-02T10:00:00Z"):
        assert _day(text) == "2026-01-02"
    assert _day(" Yesterday") == "yesterday"
    assert _day("7d") == str(datetime.date.today() - datetime.timedelta(7))
    for text in ("01/02/2026", "2026-02-30", ""):
        with pytest.raises(ArgumentTypeError):
            _day(text)


def test_amounts():
    assert list(map(amounts.count, (0, 999, 12_345, 999_999))) == ["0", "999", "12.3k", "1M"]
    shown = list(map(amounts.dollars, (0, 1e-6, 0.0012, 1234.5)))
    assert shown == ["$0.00", "<$0.0001", "$0.0012", "$1,234.50"]


def by(home, column, *words):
    return {row[column]: row["requests"] for row in report(home, "--by", column, *words)["rows"]}


def test_past_spend_stays_with_the_account_that_was_billed(home, standin):
    home.add_key(standin)
    tool = Tool(home)
    for organization in ("org-old", "org-old", "org-new"):
        if organization == "org-new":
            home.add_key(standin)
        standin.rate_limits["anthropic-organization-id"] = organization
        tool.post()
    assert by(home, "account") == {"org-new": 1, "org-old": 2}


def test_checkouts_of_one_remote_add_up(home, standin):
    home.add_key(standin)
    remotes = ("git@git.test:acme/shop.git", "https://me:secret@git.test/acme/shop", None)
    for number, remote in enumerate(remotes):
        subprocess.run(["git", "init", "-q", folder := home.path / str(number)], check=True)
        if remote:
            subprocess.run(["git", "remote", "add", "origin", remote], cwd=folder, check=True)
        home.run("run", "--", "sh", "-c", CURL, cwd=folder)
    assert by(home, "repo", "--since", "7d") == {None: 1, "git.test/acme/shop": 2}


def test_a_period_with_look_ups_says_that_it_could_not_count_their_calls(home, standin):
    home.add_key(standin)
    home.run("token"), home.run("headers")
    total = report(home)["total"]
    assert (total["uncounted_lookups"], total["cost_usd"]) == (2, None)
    Tool(home).post()
    chart, table = home.run("usage", "--by", "day"), home.run("usage", "--by", "day", "--csv")
    assert "not counted: 2" in chart.stderr and "not counted: 2" in table.stderr
    assert re.search(r"\$[\d.]+\+", chart.stdout)
    assert next(csv.DictReader(io.StringIO(table.stdout)))["uncounted_lookups"] == "2"
    assert "not counted" not in home.run("usage", "--until", "2020-01-01", "--csv").stderr


def test_a_long_report_runs_its_query_once_and_again_if_its_reader_has_paused(
    tmp_path, monkeypatch
):
    keys = (UsageKey("2026-01-01", "t", "work", "m", run=f"{n:08}") for n in range(6000))
    database.add(tmp_path / "usage.db", {(key, ()): Tally() for key in keys})
    queries, query = [], database.report
    monkeypatch.setattr(database, "report", lambda *asked: queries.append(1) or query(*asked))
    pages = Pages(Ledger(tmp_path))

    async def read(keeps_cursor):
        rows, page = [], Page([], True)
        while page.is_full:
            after, cursor = rows[-1][:2] if rows else (), page.cursor if keeps_cursor else None
            page = await pages.page(["tool", "run"], database.ALL_TIME, {}, after, cursor)
            rows += page.rows
        return len(set(rows)), len(rows), len(queries)

    assert trio.run(read, True) == (6000, 6000, 1)
    assert trio.run(read, False) == (6000, 6000, 4)
