"""Every command takes a profile, a time and --json in the same way."""

import contextlib
import json
import time
from argparse import ArgumentTypeError
from datetime import UTC, date, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl.cli import parser, run_flags, times
from authctld.config import schema

DAY = 86400
WITH_A_PROFILE = {
    **dict.fromkeys(("use", "add", "login", "trust", "logout", "remove"), "name"),
    **dict.fromkeys(("share", "join", "leave", "gateway set --header x"), "name"),
    **dict.fromkeys(("refresh", "status", "headers", "token", "log", "models"), "profile"),
    "grant create editor": "profile",
}


@pytest.mark.parametrize(("command", "field"), WITH_A_PROFILE.items())
def test_a_profile_is_a_word_or_follows_p(command, field):
    name, *words = command.split()
    parse = parser.load(name)[1].parse_args
    for spelling in (["work"], ["-p", "work"], ["--profile=work"]):
        assert getattr(parse([*words, *spelling]), field) == "work"
    for wrong in ([""], ["-p", ""], ["work", "-p", "other"], ["work", "other"]):
        with pytest.raises(SystemExit, match="2"):
            parse([*words, *wrong])


def test_the_shared_options_may_come_first_and_errors_are_json(home, standin):
    home.add_key(standin), home.add_key(standin, "other")
    listed = json.loads(home.run("--json", "-p", "other", "status").stdout)
    assert listed["selected"]["profile"] == "other"
    assert json.loads(home.run("--json", "grant", "list").stdout)["grants"] == []
    assert "name a profile" in home.run("logout", code=2).stderr
    for words, status, code in (
        (["headers", "nobody"], 1, "unknown_profile"),
        (["log", "--since", "soon"], 2, "bad_input"),
        (["grant", "create"], 2, "bad_input"),
        (["usage", "--csv"], 2, "bad_input"),
    ):
        done = home.run(*words, "--json", code=status)
        error = json.loads(done.stdout)["error"]
        assert error["code"] == code and error["message"] in done.stderr
    assert home.run("run", "-p", "nobody", "--", "true", "--json", code=None).stdout == ""


def test_log_and_usage_take_the_same_times():
    for command in ("log", "usage"):
        for when in ("7d", "yesterday", "2025-03-04"):
            assert parser.load(command)[1].parse_args(["--since", when]).since


def test_help_lists_each_command_under_a_task(home):
    groups = home.run("--help").stdout.partition("options:")[0].split("\n\n")[2:]
    listed = [line.split()[0] for group in groups for line in group.splitlines()[1:]]
    assert listed == list(parser.COMMANDS) and max(group.count("\n") for group in groups) <= 10


def test_a_time_ahead_is_a_span_or_a_later_time():
    assert [times.ahead(text) for text in ("8h", "in 8 hours", "+480m")] == [8 * 3600] * 3
    noon = datetime.now().replace(hour=12, minute=0, second=0, microsecond=0) + timedelta(1)
    for text in ("tomorrow 12:00", f"{noon:%a} at 12pm", f"{noon:%b %d} 12:00", str(noon)):
        assert time.time() + times.ahead(text) == pytest.approx(noon.timestamp(), abs=60)
    for text in ("yesterday", "2h ago", "now", "0", "30", "2020-01-01"):
        with pytest.raises(ArgumentTypeError):
            times.ahead(text)


def test_a_day_is_any_past_time():
    assert times.day("7d") == str(date.fromtimestamp(time.time() - 7 * DAY))
    assert times.day("March 4, 2025") == times.day("2025-03-04") == "2025-03-04"


@pytest.mark.parametrize(
    ("seconds", "spellings"),
    [
        (7200, ["2h", " 2H ", "2 hours ago", "-2h", "120 min", "1h60m"]),
        (3600, ["an hour ago", "last hour"]),
        (7 * DAY, ["1w", "7d", "last week", "a week ago"]),
        (60 * DAY, ["2 months ago", "2mo"]),
        (0, ["now"]),
    ],
)
def test_since_takes_a_span(seconds, spellings, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 1e9)
    assert [times.past(text) for text in spellings] == [1e9 - seconds] * len(spellings)


def test_since_takes_a_day_or_a_time():
    local, utc = datetime(2025, 3, 4, 14, 30), datetime(2025, 3, 4, 14, 30, tzinfo=UTC)
    today = datetime.now().replace(hour=0, minute=0, second=0, microsecond=0)
    for moment, spellings in {
        local.replace(hour=0, minute=0): ["2025-03-04", "2025/3/4", "20250304", "March 4, 2025"],
        local: ["2025-03-04 14:30", "2025-03-04T14:30:00", "4 Mar 2025 2:30pm", "2025.03.04 14:30"],
        utc: [
            *("2025-03-04T14:30:00Z", "2025-03-04 14:30 UTC", "2025-03-04 15:30:00 +01:00"),
            *("1741098600", "@1741098600", "1741098600000", "Tue, 04 Mar 2025 14:30:00 GMT"),
            "Tue Mar  4 14:30:00 UTC 2025",
        ],
        today: ["today", "0:00", "12am", f"{today:%A}", f"{today:%b %d}"],
        today - timedelta(hours=15): ["yesterday 9:00", "Yesterday at 9 am"],
    }.items():
        assert {text: times.past(text) for text in spellings} == dict.fromkeys(
            spellings, moment.timestamp()
        )


@pytest.mark.parametrize("text", ["", "5", "01/02/2026", "2025-13-01", "25:00", "nan", "soon"])
def test_since_refuses_what_is_unclear(text):
    with pytest.raises(ArgumentTypeError):
        times.past(text)


@given(st.lists(st.sampled_from([*"0129:-/+. @tzh", "mar", "gmt", "pm", "2025", "9999", "ago"])))
def test_since_never_crashes(pieces):
    with contextlib.suppress(ArgumentTypeError):
        assert 0 <= times.past("".join(pieces)) <= 1e11


def test_remember_knows_every_key_of_a_tools_table():
    assert set(run_flags._REMEMBERED) == schema._TOOL.keys() - {"name"}  # which picks the table
