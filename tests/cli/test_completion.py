"""Completion: its answers, and its scripts in the real shells."""

import subprocess

import pytest

from authctl.cli import parser
from harness.completion import offered
from harness.pty import CTRL_U, Terminal

CONFIG = """
[profiles.work]
kind = "api_key"
[profiles.team-a]
kind = "oauth"
[profiles."w$(touch pwned)"]
kind = "api_key"
"""
# What is typed before Tab, and the words that the command then gets.
TYPED = {
    "sta": "status",
    "status --prob": "status --probe",
    "use w": "use work",
    "headers -p te": "headers -p team-a",
    "headers --profile=te": "headers --profile=team-a",
    "add new --kind set": "add new --kind setup_token",
    "grant rev": "grant revoke",
    "import keys-": "import keys-of-old.env",
    "run -p work -- my-too": "run -p work -- my-tool",
}
SHELLS = {
    "bash": (["bash", "--norc", "-i"], 'eval "$(authctl completion bash)"'),
    "zsh": (
        ["zsh", "-f", "-i"],
        'autoload compinit; compinit -u -D; eval "$(authctl completion zsh)"',
    ),
    "zsh from fpath": (
        ["zsh", "-f", "-i"],
        "authctl completion zsh > bin/_authctl; fpath+=~/bin; autoload compinit; compinit -u -D",
    ),
}


@pytest.fixture(autouse=True)
def scene(home):
    home.write_config(CONFIG)
    home.write("keys-of-old.env", "")
    home.program("my-tool", "#!/bin/sh\n")
    yield
    assert not home.state.exists(), "completion started the daemon"
    assert not (home.path / "pwned").exists()


@pytest.mark.parametrize("name", SHELLS)
def test_tab_completes_in_a_real_shell(home, name):
    command, load = SHELLS[name]
    with Terminal(home, *command, env={"PS1": "ready> "}) as terminal:
        terminal.answer("ready> ", f"bindkey -e 2>/dev/null; {load}")
        for typed, whole in TYPED.items():
            terminal.expect("ready> ")
            # Ctrl-A, then echo: the shell prints the completed line and does not run it.
            terminal.type(f"{CTRL_U}authctl {typed}\t\x01echo got \r")
            assert terminal.expect(r"\ngot authctl (.*)\n")[1] == whole


def test_fish_completes(home):
    lines = [f"complete -C 'authctl {typed}'" for typed in TYPED]
    script = "; ".join(["authctl completion fish | source", *lines])
    done = subprocess.run(
        ["fish", "-N", "-c", script], cwd=home.path, capture_output=True, text=True
    )
    assert done.stderr == ""
    words = [line.split("\t")[0] for line in done.stdout.splitlines()]
    assert words == [whole.split()[-1] for whole in TYPED.values()]


def test_every_command_offers_the_flags_of_its_own_help():
    assert offered("") == [*parser.COMMANDS, "help"]
    for name in parser.COMMANDS:
        flags = offered(f"{name} --")
        assert "--help" in flags
        assert all(flag in parser.load(name)[1].format_help() for flag in flags)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("use ", ["work", "team-a", "claude-code", "env", "auto"]),
        ("-p t", ["team-a"]),
        ("-p work hea", ["headers"]),
        ("help imp", ["import"]),
        ("login --provider c", ["claude", "console"]),
        ("login --client-id ", []),
        ("use --here w", ["work"]),
        ("use work --he", ["--help", "--here"]),
        ("grant create tool -p w", ["work"]),
        ("run -- tool --he", []),
        ("run -- my-tool keys-", ["keys-of-old.env"]),
        ("run --sandbox --allow keys-", ["keys-of-old.env"]),
        ("kill ", []),
    ],
)
def test_what_is_offered_depends_on_the_place(line, words):
    assert offered(line) == words


def test_a_broken_config_leaves_the_built_in_profiles(home):
    home.write_config("[profiles")
    assert offered("trust ") == ["claude-code", "env"]
