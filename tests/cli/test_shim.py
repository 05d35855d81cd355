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
    assert (token.startswith("authctl-grant-"), words) == (True, "-p a  b --\n")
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
    script = f'echo "$(cat .env) $A $B ${{OPENAI_API_KEY:+openai}}"; {CURL} >/dev/null'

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
