"""`authctl log`, through the real daemon."""

import json
import os
import sqlite3
import subprocess
import sys

import pytest

from authctl.errors import AuthctlError
from harness.home import AUTHCTL, wait_for
from harness.proxied import CURL, Granted, read_to_end, send


def rows(home, **query):
    return list(map(json.loads, home.call("log.read", **query)["lines"].splitlines()))


def problems(home):
    return " ".join(problem["message"] for problem in home.status()["problems"])


def test_it_says_who_had_the_key(home, standin):
    home.add_key(standin)
    (folder := home.path / os.fsdecode(b"odd \x1b[2J\n[red]\xff")).mkdir()
    home.run("token", cwd=folder)
    for _ in range(20):
        home.call("headers")
    home.call("log.read")  # so that the row is saved, and then grows
    home.call("headers")
    done = home.run("log", "--json", "--event", "reveal", "-p", "work", "--since", "5 min ago")
    token, headers = map(json.loads, done.stdout.splitlines())
    assert (token["action"], token["program"], token["cwd"]) == ("token", "authctl", str(folder))
    assert token["parents"][0] == headers["program"]
    assert (headers["pid"], headers["count"], headers["cwd"]) == (os.getpid(), 21, os.getcwd())
    assert token["time"] <= headers["first_time"] <= headers["time"]
    text = home.run("log").stdout
    assert r"odd \x1b[2J\n[red]" in text and "21 times since" in text
    assert all(line.isprintable() for line in text.splitlines())
    assert (home.state / "activity.db").stat().st_mode & 0o777 == 0o600


def test_a_run_and_its_requests_are_tied_by_the_grant(home, standin):
    home.add_key(standin)
    script = f"{CURL} >/dev/null # private-words"
    home.run("run", "--name", "job", "--", "sh", "-c", script)
    (run,), (request,) = rows(home, event="run"), wait_for(lambda: rows(home, event="request"))
    assert (run["tool"], run["profile"], run["cwd"]) == ("job", "work", str(home.path))
    assert (request["grant"], request["status"]) == (run["grant"], 200)
    assert request["model"].startswith("claude-haiku-4-5") and request["cost"] > 0
    assert request["input_tokens"] > 0 < request["output_tokens"]
    assert request["request_id"] in home.run("log").stdout
    assert b"private-words" not in (home.state / "activity.db").read_bytes()


def test_changes_name_their_profile_or_grant_and_their_caller(home, standin):
    home.add_key(standin)
    Granted(home, "editor").close()
    home.call("grant.set", name="editor", budget=5)
    home.call("grant.revoke", name="editor")
    home.call("store.move", holder="passphrase", passphrase="fake-long-passphrase")
    home.call("store.lock")
    with pytest.raises(AuthctlError):
        home.call("store.unlock", passphrase="fake-wrong-passphrase")
    home.call("store.unlock", passphrase="fake-long-passphrase")
    with pytest.raises(AuthctlError):
        home.call("profile.remove", yes=True, name="fake-typed-in-the-wrong-place")
    home.call("profile.remove", yes=True, name="work")
    mine = [row for row in rows(home) if row.get("pid") == os.getpid()]
    assert [(r["action"], r["profile"], r.get("tool"), r.get("reason")) for r in mine] == [
        ("profile.add", "work", None, None),
        ("grant.create", "work", "editor", None),
        ("grant.set", "work", "editor", None),
        ("grant.revoke", "work", "editor", None),
        ("store.move", None, None, None),
        ("store.lock", None, None, None),
        ("store.unlock", None, None, "wrong_passphrase"),
        ("store.unlock", None, None, None),
        ("profile.remove", None, None, "unknown_profile"),
        ("profile.remove", "work", None, None),
    ]


def test_edits_by_hand_are_recorded_even_if_the_daemon_was_stopped(home, standin):
    home.add_key(standin)
    text, after = home.config.read_text(), home.call("log.read")["after"]
    home.write_config(text + "budget = 5\n")
    home.status()
    home.stop_daemon()
    home.write_config(text + 'budget = 5\nheaders = {x-team = "fake-team-key"}\n')
    found = [(row["action"], row["profile"], row["keys"]) for row in rows(home, after=after)]
    assert found == [("config.edit", "work", ["budget"]), ("config.edit", "work", ["headers"])]
    home.stop_daemon()
    assert len(rows(home, after=after)) == 2


def test_a_question_that_was_answered_with_yes_is_no_refusal(home, standin):
    home.add_key(standin)
    home.run("remove", "work", "--yes")
    assert "profile.remove" in [row["action"] for row in rows(home, event="change")]
    assert not rows(home, event="refusal")


def test_a_flood_of_refusals_is_one_row(home, standin):
    home.add_key(standin)
    with Granted(home, models=["other"]) as tool:
        assert [tool.ask().status_code for _ in range(3)] == [403] * 3
        for number in range(50):
            head = f"GET /{number} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n"
            read_to_end(
                send(tool.port, f"{head}x-api-key: authctl-grant-{number}\r\n\r\n".encode())
            )
    found = [(r.get("tool"), r["reason"], r["count"]) for r in rows(home, event="refusal")]
    assert found == [("tool", "forbidden", 3), (None, "bad_grant", 50)]
    assert not rows(home, event="request")


def test_follow_prints_new_rows_and_outlasts_the_daemon(home, standin):
    home.add_key(standin)
    command = (AUTHCTL, "log", "-f", "--json", "-n", "1")
    lines = home.spawn(*command, stdout=subprocess.PIPE).stdout
    assert json.loads(lines.readline())["action"] == "profile.add"
    home.call("token")
    assert json.loads(lines.readline())["action"] == "token"
    home.stop_daemon()
    home.call("headers")
    assert json.loads(lines.readline())["action"] == "headers"


def test_turning_it_off_is_the_last_row(home, standin):
    home.add_key(standin)
    home.configure("log", "enabled", False)
    home.call("token")
    assert rows(home)[-1]["keys"] == ["log"]
    assert "the log is off" in home.run("log").stderr


def test_a_newer_log_is_left_untouched_and_stops_nothing(home, standin):
    home.add_key(standin)
    home.stop_daemon()
    file = home.state / "activity.db"
    with sqlite3.connect(file) as db:
        db.execute("PRAGMA user_version = 2")
    db.close()
    before = file.read_bytes()
    assert home.call("token")["profile"] == "work"
    assert "newer authctl" in home.run("log", code=1).stderr
    assert "1 row was lost" in problems(home)
    home.stop_daemon()
    assert file.read_bytes() == before


def test_a_full_disk_stops_no_request_and_status_says_so(home, standin):
    import resource

    home.add_key(standin)
    pid, unlimited = home.status()["daemon"]["pid"], resource.RLIM_INFINITY
    with Granted(home) as tool:
        assert tool.ask().status_code == 200
        wait_for(lambda: rows(home, event="request"))
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, unlimited))
        assert (tool.ask().status_code, home.call("token")["profile"]) == (200, "work")
        wait_for(lambda: rows(home) and "2 rows were lost" in problems(home))
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    home.call("headers")
    assert rows(home)[-1]["action"] == "headers"
    home.stop_daemon()
    assert "2 rows were lost" in wait_for(lambda: rows(home) and problems(home))


def test_asking_for_no_rows_does_not_call_the_log_empty(home, standin):
    home.add_key(standin)
    assert home.run("log", "-n", "0").stderr == "No rows match.\n"


def test_a_program_that_puts_its_arguments_in_its_name_leaves_none(home, standin):
    home.add_key(standin)
    script = (
        "open('/proc/self/comm', 'w').write('npm: ) fake-arg'); import authctl; authctl.headers()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    assert rows(home)[-1]["program"] == "npm"
