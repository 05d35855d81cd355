"""Shims, `[tools.NAME]`, and what `run` says on a terminal."""

import json
import os
import subprocess

import pytest

from authctl.common import shims
from authctl.doctor import tools
from harness import pty
from harness.proxied import CURL

REAL = '#!/bin/sh\necho "${ANTHROPIC_AUTH_TOKEN:-none}" "$@"\n'


@pytest.fixture
def shimmed(home, monkeypatch):
    home.program("claude", REAL)
    line = home.run("shim", "add", "claude").stdout
    assert [(f.level, f.fix) for f in tools.shim_order()] == [("warn", line.strip())]
    path = subprocess.check_output(["sh", "-c", line + 'printf %s "$PATH"'], text=True)
    monkeypatch.setenv("PATH", path)


def plain(home, *command):
    return subprocess.check_output(command, cwd=home.path, text=True, timeout=60)


def test_a_plain_command_goes_through_run_once(home, standin, shimmed):
    home.add_key(standin)
    assert [finding.level for finding in tools.shim_order()] == ["ok"]
    token, words = plain(home, "claude", "-p", "a  b", "--").split(" ", 1)
    assert (token.startswith("authctl-grant-"), words.split(" ", 2)[2]) == (True, "-p a  b --\n")
    # Even if a login shell puts the shims back, the inner call stays on the outer grant.
    inner = f'echo "$ANTHROPIC_AUTH_TOKEN"; PATH={shims.folder()}/:$PATH claude'
    first, second = home.run("run", "--name", "claude", "--", "sh", "-c", inner).stdout.split()
    assert first == second
    [row] = json.loads(home.run("shim", "list", "--json").stdout)["shims"]
    assert row == {"tool": "claude", "program": f"{home.path}/bin/claude", "active": True}

    (home.path / "bin/claude").unlink()
    assert subprocess.run(["claude"], capture_output=True, timeout=60).returncode == 127
    assert [finding.fix for finding in tools.shim_order()] == ["authctl shim remove claude"]
    home.run("shim", "remove", "claude")
    assert "no shim" in home.run("shim", "remove", "claude", code=1).stderr
    for name in ("../x", "authctl", "a b;", ""):
        home.run("shim", "add", name, code=2)
    assert os.listdir(shims.folder()) == []


def test_the_daemon_runs_the_real_program(home, shimmed):
    home.program("claude", '#!/bin/sh\necho "fake-key-${ANTHROPIC_AUTH_TOKEN:-direct}"\n')
    home.write_config('[profiles.c]\nkind = "command"\ncommand = ["claude"]\n')
    assert home.run("token", "-p", "c").stdout == "fake-key-direct\n"


def test_a_tools_defaults_apply_and_flags_win(home, standin):
    home.add_key(standin)
    home.add_key(standin, "other")
    folder = home.write("project/.env", "secret\n").parent
    good = home.config.read_text() + (
        '\n[tools.sh]\nsandbox = true\nopenai = true\nenv = ["A"]\nbudget = 0\nper = "day"\n'
    )
    home.write_config(good)
    script = f'echo "$(grep -v ^# .env) $A $B ${{OPENAI_API_KEY:+openai}}"; {CURL} >/dev/null'

    def run(*flags, code):
        words = ("run", *flags, "--", "sh", "-c", script)
        return home.run(*words, cwd=folder, env={"A": "a", "B": "b"}, code=code)

    assert run("--name", "renamed", code=22).stdout.split() == ["a", "openai"]
    assert run("--budget", "1", "--env", "B", "--no-openai", code=0).stdout.split() == ["a", "b"]
    assert run("--no-sandbox", code=22).stdout.split() == ["secret", "a", "b", "openai"]
    # The daemon's last good config has no such table, and the one on disk has a typo.
    home.write_config(good.partition("[tools")[0])
    home.status()
    home.write_config(good.replace("sandbox", "sandbx"))
    refused = run(code=1)
    assert (refused.stdout, "did you mean sandbox" in refused.stderr) == ("", True)


def test_on_a_terminal_it_says_who_is_billed_and_what_it_cost(home, standin):
    home.add_key(standin)
    home.add_key(standin, "acme")
    home.run("use", "acme", "--here")
    cases = (((), f"acme (bound to {home.path})"), (("-p", "work"), "work (named by -p)"))
    for flags, expected in cases:
        with pty.authctl(home, "run", *flags, "--", "sh", "-c", f"{CURL}; echo") as terminal:
            first, _, last = terminal.finish().splitlines()
        assert first == f"authctl: running sh, billed to {expected}"
        assert last.startswith("authctl: sh cost ") and "$0.000" in last


@pytest.mark.parametrize(
    ("command", "script"),
    [
        ("python3.13 -u -X dev a/agent.py --key x", "agent.py"),
        ("python -m my.agent a/agent.py", "my.agent"),
        ("python -c print(1) a/agent.py", None),
        ("node --token=fake-token missing.js", None),
        ("aider a/agent.py", None),
    ],
)
def test_the_script_that_ps_shows(home, monkeypatch, command, script):
    from authctl.run import names

    monkeypatch.chdir(home.write("a/agent.py", "").parent.parent)
    assert names.script(command.split()) == script


def test_a_shim_outlives_the_python_that_wrote_it(home, standin, shimmed, monkeypatch):
    home.add_key(standin)
    with monkeypatch.context() as patch:
        patch.setattr("sys.executable", f"{home.path}/Cellar/python/3.12.1/bin/python")
        shims.add("claude")
    assert plain(home, "claude").startswith("authctl-grant-")
    assert [finding.level for finding in tools.shim_order()] == ["ok"]


def test_commands_that_call_no_model_need_no_login(home, shimmed):
    for words in ("auth login", "--version", "mcp list", "plugin install x"):
        assert plain(home, "claude", *words.split()) == f"none {words}\n"
    assert subprocess.run(["claude", "mcp", "serve"], capture_output=True).returncode == 1
    home.write_config("[tools.claude]\nsandbx = true\n")
    assert plain(home, "claude", "auth", "login") == "none auth login\n"


@pytest.mark.parametrize("key", ["sandbox", "no_network"])
def test_a_sandboxed_tool_is_sandboxed_inside_another_run_too(home, standin, key):
    home.add_key(standin)
    folder = home.write("project/.env", "secret\n").parent
    home.program("agent", "#!/bin/sh\necho ran $(grep -v ^# .env)\n")
    home.run("shim", "add", "agent")
    home.configure("tools", "agent", key, True)
    # By its bare name, by its shim's path, and after a login shell has made a PATH of its own.
    fresh = f"{shims.folder()}:{home.path}/bin:/usr/bin:/bin"
    script = f"agent; {shims.folder()}/agent; PATH={fresh} agent; AUTHCTL_NO_SHIM=1 agent"
    lines = home.run("run", "--", "sh", "-c", script, cwd=folder).stdout.splitlines()
    assert ["secret" in line for line in lines] == [False, False, False, True]
    assert home.run("run", "--no-sandbox", "--", "agent", cwd=folder).stdout == "ran secret\n"
    home.configure("tools", "agent", key, False)
    assert home.run("run", "--", "sh", "-c", "agent", cwd=folder).stdout == "ran secret\n"


def test_a_bound_folder_says_that_plain_claude_bills_its_own_login(home, standin, monkeypatch):
    home.add_key(standin)
    home.add_key(standin, "acme")
    home.program("claude", REAL)
    said = "plain `claude` bills its own login here, not acme"
    assert said in home.run("use", "acme", "--here").stderr
    for command in ("status", "doctor"):
        shown = home.run(command, code=None).stdout
        assert said in shown and "authctl shim add claude" in shown
    home.run("shim", "add", "claude")
    assert shims.path_command() in home.run("status").stdout
    monkeypatch.setenv("PATH", f"{shims.folder()}:{os.environ['PATH']}")
    assert said not in home.run("status").stdout


def test_remember_saves_who_pays_and_says_what_it_saved(home, standin):
    home.add_key(standin)
    other, tool = home.add_key(standin, "other"), ("--", "sh", "-c", CURL)
    home.run("use", "work")
    home.run("run", "--remember", "-p", "typo", *tool, code=1)
    assert "typo" not in home.config.read_text()
    said = home.run("run", "--remember", "-p", "other", "--openai", "--budget", 1, *tool).stderr
    assert all(each in said for each in ('profile = "other"', "openai = true", "budget = 1"))
    home.run("run", "--remember", "--budget", 2, *tool)
    home.run("run", *tool)
    assert [charge.key for charge in standin.bill.charges] == [other] * 3


@pytest.mark.parametrize("shell", ["sh", "fish"])
def test_in_a_shell_with_env_claude_goes_through_run(home, standin, shell):
    home.add_key(standin)
    setup = f"authctl env --shell {shell}" + " | source" * (shell == "fish")
    setup = setup if shell == "fish" else f'eval "$({setup})"'
    assert "PATH" not in home.run("env").stdout  # with no Claude Code, none seems installed
    home.program("claude", REAL)
    script = f"{setup}; {setup}; claude hi; printenv PATH"
    token, path = plain(home, shell, "-c", script).splitlines()
    assert token.startswith("authctl-grant-") and "--settings" in token
    assert path.split(":")[1:] == os.get_exec_path() and shims.tools() == []


def test_status_and_doctor_see_settings_that_beat_the_shells_grant(home, standin):
    home.add_key(standin)
    home.program("claude", REAL)
    caught = json.loads(home.run("env", "--json").stdout)
    missed = caught | {"PATH": os.environ["PATH"]}

    def warned(shell):
        said = (home.run(command, env=shell, code=None).stdout for command in ("status", "doctor"))
        return ["takes ANTHROPIC_BASE_URL from its settings" in each for each in said]

    assert warned(missed) == [False, False]
    home.write(".claude/settings.local.json", '{"env": {"ANTHROPIC_BASE_URL": "http://other"}}')
    assert (warned(missed), warned(caught)) == ([True, True], [False, False])
