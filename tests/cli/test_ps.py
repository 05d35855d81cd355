"""See and steer: `ps`, `kill`, `grant set` and `grant revoke`."""

import json
import signal
import subprocess
import sys
import threading

import httpx
import psutil
import pytest

from authctl.standin import Reply
from authctld.grants import processes
from authctld.grants.processes import RunProcesses
from harness import pty
from harness.completion import offered
from harness.home import AUTHCTL, wait_for
from harness.proxied import CURL, MESSAGE, MESSAGES, Granted, read_to_end, read_until, refusal
from harness.runs import Run, grants


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_runs_are_told_apart_and_one_is_killed(home, standin):
    home.add_key(standin)
    folder = home.write("shop/.git/HEAD", "").parents[1]
    (folder / "src").mkdir()
    first, second = Run(home, "--budget", "5", cwd=folder / "src"), Run(home, script="other.py")
    standing = Granted(home, "editor")
    assert first.ask().is_success

    home.stop_daemon()  # all of it outlives the daemon
    listed = json.loads(home.run("ps", "--json").stdout)
    assert listed == json.loads(home.run("grant", "list", "--json").stdout)
    row = next(each for each in listed["grants"] if each["id"] == first.id)
    assert (row["pid"], row["cwd"], row["project"]) == (first.pid, f"{folder}/src", str(folder))
    assert row["spent"] == pytest.approx(standin.bill.dollars()) == 5 - row["left"]
    lines = {line.split()[0]: line.split() for line in home.run("ps").stdout.splitlines()}
    assert lines[first.id][1:7] == ["python3", "agent.py", "work", "shop", str(first.pid), "0"]
    assert lines[second.id][2] == "other.py"

    assert set(offered("kill ")) == {first.id, second.id}
    assert offered("grant revoke edi") == ["editor"]
    assert first.id in home.run("kill", "python3", code=1).stderr
    assert "grant revoke" in home.run("kill", "editor", code=1).stderr
    assert "no grant has that" in home.run("kill", first.id[:3], code=1).stderr
    assert "no grant has that" in home.run("kill", "", code=1).stderr
    assert f"Ended {first.id}" in home.run("kill", first.id[:6].upper()).stderr
    assert is_gone(first.pid) and first.process.wait() == -signal.SIGTERM
    assert second.ask().is_success and standing.ask().is_success
    assert first.id not in home.run("ps").stdout


def test_kill_spares_the_daemon_that_the_run_started_and_a_pid_that_was_reused(home, standin):
    home.add_key(standin)
    home.stop_daemon()
    run, bystander = Run(home), home.spawn("sleep", "600")
    daemon = home.status()["daemon"]["pid"]
    assert psutil.Process(daemon).ppid() == run.process.pid
    home.call("grant.started", grant=run.id, pid=bystander.pid)
    assert not home.call("grant.kill", name=run.id)["forced"]
    assert is_gone(run.pid)
    assert (bystander.poll(), home.status()["daemon"]["pid"]) == (None, daemon)


@pytest.mark.skipif(sys.platform != "linux", reason="the sandbox is for Linux")
def test_a_sandboxed_run_shows_its_tools_pid_and_can_be_killed(home, standin):
    home.add_key(standin)
    folder = home.write("project/file", "").parent
    command = (AUTHCTL, "run", "--sandbox", "--", "sh", "-c", "echo started; exec sleep 600")
    run = home.spawn(*command, cwd=folder, stdout=subprocess.PIPE)
    assert run.stdout.readline() == b"started\n"
    (row,) = wait_for(lambda: [grant for grant in grants(home) if grant["pid"]])
    wait_for(lambda: psutil.Process(row["pid"]).cmdline() == ["sleep", "600"])
    assert "SIGKILL" not in home.run("kill", row["id"]).stderr
    assert is_gone(row["pid"]) and run.wait() == -signal.SIGTERM


@pytest.mark.parametrize(("trap", "obeys"), [("", True), ("trap '' TERM;", False)])
async def test_what_a_tool_started_ends_with_it(home, monkeypatch, trap, obeys):
    monkeypatch.setattr(processes, "TIME_TO_EXIT", 30 if obeys else 0.1)
    shell = home.spawn("sh", "-c", f"{trap} sleep 600 & echo $!; wait", stdout=subprocess.PIPE)
    child = int(shell.stdout.readline())
    assert await RunProcesses(lambda: shell.pid).end() == obeys
    assert is_gone(child) and is_gone(shell.pid)


def test_set_changes_limits_in_use_and_keeps_the_token(home, standin):
    home.add_key(standin)
    tool, run = Granted(home, budget=0.00001, rate=600), Run(home, "--budget", "0.00001")
    for each in (tool, run):
        assert each.ask().is_success
        home.run(*refusal(each.ask(), 402, "budget_spent")["fix"].split()[1:])
        assert each.ask().is_success

    said = home.run("grant", "set", "tool", "--model", "claude-opus-*", "--expires", "1h").stderr
    assert "budget $1.00, expires in 60 min, claude-opus-*, 600 requests a minute" in said
    home.run("grant", "set", run.id, "--model", "claude-opus-*", "--unset", "budget")
    for _ in range(2):
        refusal(tool.ask(), 403, "forbidden"), refusal(run.ask(), 403, "forbidden")
        home.stop_daemon(signal.SIGKILL)
        assert [grant["budget"] for grant in grants(home, name=run.id)] == [None]
    home.run("grant", "set", "tool", "--unset", "model", "--unset", "expires")
    assert tool.ask().is_success
    (row,) = grants(home, name="tool")
    assert (row["budget"], row["rate"], row["expires_at"]) == (1, 600, None)
    assert "$1.00 a day" in home.run("grant", "set", "tool", "--per", "day").stderr
    assert "name a limit" in home.run("grant", "set", "tool", code=2).stderr
    assert "both" in home.run("grant", "set", "tool", "--rate=1", "--unset=rate", code=2).stderr


def test_a_lease_whose_last_change_was_cut_short_keeps_its_limits(home, standin):
    home.add_key(standin)
    run = Run(home, "--budget", "3")
    home.stop_daemon()
    with next((home.state / "leases").iterdir()).open("a") as file:
        file.write('\n{"version": 2, "terms": {"id"')
    assert grants(home)[0]["budget"] == 3
    home.call("grant.set", name=run.id, budget=4)
    home.stop_daemon()
    assert grants(home)[0]["budget"] == 4


def test_daily_budgets_are_by_profile_unless_the_runs_are_named(home, standin):
    home.add_key(standin, "a"), home.add_key(standin, "b")

    def code(profile, *flags):
        limits = ("--budget", "0.00001", "--per", "day")
        return home.run(
            "run", "-p", profile, *limits, *flags, "sh", "-c", CURL, code=None
        ).returncode

    assert [code("a"), code("b"), code("a")] == [0, 0, 22]
    assert [code("a", "--name", "job"), code("b", "--name", "job")] == [0, 22]


@pytest.mark.parametrize("whose", ["the profile work", "job"])
def test_a_budget_that_others_have_spent_is_named_at_the_start_and_in_the_lists(
    home, standin, whose
):
    shared = ("--budget", "0.00001", "--per", "day")
    flags = ("--name", "job", *(shared if whose == "job" else ("--budget", "10")))
    home.add_key(standin, **({} if whose == "job" else {"budget": 0.00001}))
    run = Run(home, *flags)
    assert grants(home)[0]["reason"] is None
    assert not home.run("run", *flags, "sh", "-c", CURL).stderr
    reason = refusal(run.ask(), 402, "budget_spent")["reason"]
    assert reason.startswith(f"{whose} has spent")
    assert grants(home)[0]["reason"] == reason
    assert f"warning: {reason}" in home.run("run", *flags, "true").stderr
    listed = home.run("grant", "list").stderr
    assert reason in listed and "None" not in listed


def test_the_cost_of_a_run_says_when_it_is_partly_estimated(home, standin):
    home.add_key(standin)
    standin.script(MESSAGES, Reply(chunks=[b"{"], cut=True))
    with pty.authctl(home, "run", "--budget", "1", "sh", "-c", f"{CURL}; {CURL}") as terminal:
        assert "with an estimate for 1 of its calls" in terminal.finish()


def test_revoke_lists_what_it_ends_and_asks_about_several(home, standin):
    home.add_key(standin)
    runs = [Run(home, "--name", "job") for _ in range(3)]
    assert runs[0].id in home.run("grant", "revoke", runs[0].id).stderr
    refusal(runs[0].ask(), 401, "bad_grant")
    for answer, code in (("n", 1), ("y", 0)):
        assert all(run.ask().is_success for run in runs[1:])
        with pty.authctl(home, "grant", "revoke", "job") as terminal:
            terminal.answer(r"Revoke them all\? \[y/N\] ", answer)
            screen = terminal.finish(code)
        assert [screen.count(run.id) for run in runs] == [0, 2 - code, 2 - code]
    assert grants(home) == []


def test_watch_follows_the_size_of_its_terminal(home, standin):
    home.add_key(standin)
    Granted(home, "a" * 60)
    with pty.authctl(home, "ps", "--watch", env={"COLUMNS": ""}) as terminal:
        terminal.expect("a{60}")
        terminal.resize(80)
        terminal.expect(r" a+… +work .* 0\.00 +-")
        assert terminal.raw.count(b"\x1b[2J") == 1  # what the terminal wrapped is cleared away


def test_watch_fits_80_columns_and_shows_calls_in_flight_and_waiting(home, standin):
    home.add_key(standin, "a-client-with-a-long-name")
    folder = home.write("\x1b[31m[b]a-long-project-名前-of-some-length/file", "").parent
    run = Run(home, cwd=folder, script="a-script-with-a-long-name.py")
    tool, gate = Granted(home, budget=0.05), threading.Event()
    start = {"type": "message_start", "message": {**MESSAGE, "usage": {"input_tokens": 30_000}}}
    chunk = f"event: message_start\ndata: {json.dumps(start)}\n\n".encode()
    standin.script(MESSAGES, Reply.stream([chunk, gate]))
    with pty.authctl(home, "ps", "--watch", env={"COLUMNS": "80"}) as terminal:
        terminal.expect(rf"{run.id} python3 a\S* +a-cl\S* +\\x1b\S* +{run.pid} +0 +\$0.00 +0.00 +-")
        streaming = tool.raw(tool.message("connection: close", max_tokens=60_000, stream=True))
        read_until(streaming, b"message_start")
        waiting = tool.raw(tool.message("connection: close"))
        terminal.expect(r"tool .* 1\+1 +\$0.03 +[\d.]+ +\$0.02\s")
        terminal.expect("1 waiting: .*budget")
        gate.set()
        read_to_end(streaming), read_to_end(waiting)
        home.stop_daemon()
        terminal.expect("not running")
        home.status()
        terminal.expect(run.id)
        terminal.type(pty.CTRL_C)
        # A redraw starts with a carriage return, which `screen` leaves out.
        terminal.finish(-signal.SIGINT)
        text = pty._ESCAPES.sub("", terminal.raw.decode().replace("\r", "\n"))
        assert max(map(len, text.split("\n"))) <= 80
        assert terminal.raw.rfind(b"\x1b[?25h") > terminal.raw.rfind(b"\x1b[?25l")  # the cursor


def test_status_under_run_names_the_profile_that_the_shell_bills(home, standin):
    home.add_key(standin, "a"), home.add_key(standin, "b")
    theirs = home.write("b/file", "").parent
    home.call("profile.use", name="b", folder=str(theirs))
    run = Run(home, "-p", "a")
    here = {"env": run.env, "cwd": theirs}
    assert "Active profile: a (billed by this shell's grant)" in home.run("status", **here).stdout
    assert json.loads(home.run("status", "--json", **here).stdout)["selected"]["profile"] == "a"
    assert "Active profile: b (named by -p)" in home.run("status", "-p", "b", **here).stdout
    assert "Active profile: a (billed by" in home.run("use", "b", **here).stderr
    home.call("grant.revoke", name=run.id)
    assert "a grant that does not work" in home.run("status", **here).stdout


def test_status_shows_a_keys_ending_and_the_profiles_limits(home, standin):
    key = home.add_key(standin, budget=500, budget_per="month", reveal="never")
    limits = {"requests-limit": "50", "requests-remaining": "49"}
    limits |= {"input-tokens-limit": "40000", "input-tokens-remaining": "38000"}
    headers = {f"anthropic-ratelimit-{name}": value for name, value in limits.items()}
    standin.script(MESSAGES, Reply(200, {}, headers))
    before = home.run("status").stdout
    assert "rate limits" not in before
    assert Granted(home).ask().is_success
    shown = home.run("status").stdout
    assert f" ...{key[-4:]} " in shown
    assert "work: spent $0.00 of its budget of $500.00 this month." in before
    assert "work: its secret is never shown" in shown
    assert "s ago: 49 of 50 requests, 38k of 40k input tokens." in shown


def test_no_hint_moves_a_bill(home, standin):
    home.add_key(standin, "a"), home.add_key(standin, "b")
    theirs = home.write("b/file", "").parent
    home.call("profile.use", name="b", folder=str(theirs))
    said = home.run("add", "a", "--replace", input=standin.add_key(), cwd=theirs).stderr
    assert "Active profile: b (bound to" in said
    assert "authctl use" not in said


def test_grant_create_prints_openai_variables_only_when_asked(home, standin):
    home.add_key(standin)
    assert "OPENAI" not in home.run("grant", "create", "plain").stdout
    printed = home.run("grant", "create", "x", "--openai").stdout.replace("export ", "")
    made = dict(line.split("=") for line in printed.split())
    headers = {"authorization": f"Bearer {made['OPENAI_API_KEY']}"}
    reply = httpx.post(f"{made['OPENAI_BASE_URL']}/chat/completions", json=MESSAGE, headers=headers)
    assert reply.json()["choices"]


def test_spending_that_another_profile_paid_for_names_it(home, standin):
    home.add_key(standin), home.add_key(standin, "other")
    shell = json.loads(home.run("env", "--json", "-p", "work").stdout)
    home.run("run", "-p", "other", "--", "true", env=shell)
    assert "other" not in home.run("ps").stdout
    home.run("run", "-p", "other", "--", "sh", "-c", CURL, env=shell)
    shown = home.run("ps").stdout
    assert "work+other" in shown and "other paid for some or all" in shown
    assert "work+other" in home.run("grant", "list").stdout
