"""`authctl env`."""

import json
import os
import signal
import subprocess

import pytest

from authctl.spawn import store_holder
from harness.home import AUTHCTL
from harness.proxied import CURL

SETUP = {
    "dash": 'eval "$(authctl env {})"',
    "bash": 'eval "$(authctl env {})"',
    "zsh": 'eval "$(authctl env {})"',
    "fish": "authctl env --shell fish {} | source",
}


def variables(home, *words, **options):
    return json.loads(home.run("env", "--json", *words, **options).stdout)


def names(home):
    return sorted(grant["name"] for grant in home.call("grant.list")["grants"])


def payer(home, standin, script, **options):
    options = {"cwd": home.path, "capture_output": True, "check": True, **options}
    subprocess.run(["sh", "-c", f"{script} && {CURL}"], **options)
    return standin.bill.charges[-1].key


def test_each_shell_gets_the_same_grant(home, standin):
    key = home.add_key(standin)
    odd = "it's \\ $(touch ran)`touch ran`".replace(" ", "\\")
    rivals = {"ANTHROPIC_AUTH_TOKEN": "fake-old", "CLAUDE_CODE_USE_BEDROCK": "1", "NO_PROXY": odd}
    shells = [
        home.spawn(
            *(shell, "-c", f"{setup.format('')}; {setup.format('')}; {CURL} >/dev/null && env"),
            env=rivals | {"http_proxy": "http://127.0.0.1:9", "MINE": "sk-ant-fake-mine"},
            stdout=subprocess.PIPE,
            text=True,
        )
        for shell, setup in SETUP.items()
    ]
    outputs = [shell.communicate()[0] for shell in shells]
    home.stop_daemon()
    token = variables(home)["ANTHROPIC_API_KEY"]
    for output in outputs:
        seen = dict(line.split("=", 1) for line in output.splitlines())
        assert (seen["ANTHROPIC_API_KEY"], seen["MINE"]) == (token, "sk-ant-fake-mine")
        assert seen["NO_PROXY"].startswith(f"{odd},")
        assert seen.keys() & rivals.keys() == {"NO_PROXY"}
    assert [charge.key for charge in standin.bill.charges] == [key] * 4
    assert names(home) == ["shell-work"]


def test_who_pays(home, standin):
    work, acme = home.add_key(standin), home.add_key(standin, "acme")
    home.run("use", "work")
    (bound := home.path / "bound").mkdir()
    home.run("use", "acme", "--here", cwd=bound)
    plain, named = (SETUP["dash"].format(words) for words in ("", "-p acme"))
    assert payer(home, standin, f"{plain}; {named}") == acme
    assert payer(home, standin, f"{named}; {plain}") == work
    assert payer(home, standin, f"{plain}; cd bound; {plain}") == acme
    # A start-up file's grant does not outrank a binding.
    shell = os.environ | variables(home)
    assert home.run("run", "--", "sh", "-c", CURL, env=shell, cwd=bound).stdout
    assert standin.bill.charges[-1].key == acme
    assert names(home) == ["env-acme", "shell-acme", "shell-work"]

    home.run("grant", "set", "env-acme", "-p", "work")
    assert payer(home, standin, named) == acme
    with pytest.raises(subprocess.CalledProcessError):  # and not the shell's earlier grant
        payer(home, standin, f"{plain}; {SETUP['dash'].format('-p typo')}")


def test_inside_a_run_its_profile_and_its_budget_hold(home, standin):
    _, acme = home.add_key(standin), home.add_key(standin, "acme")
    home.run("use", "work")
    plain, other = (SETUP["dash"].format(words) for words in ("", "-p work"))
    for script in (plain, f"{other}; {plain}"):
        home.run("run", "-p", "acme", "--", "sh", "-c", f"{script}; {CURL}")
        assert standin.bill.charges[-1].key == acme
    script = f"{other}; {CURL}"
    assert "402" in home.run("run", "--budget", 0, "--", "sh", "-c", script, code=22).stderr
    assert names(home) == []


def test_a_new_shell_does_not_renew_a_spent_budget_or_lose_it(home, standin):
    home.add_key(standin)
    first = variables(home)
    home.run("grant", "set", "shell-work", "--budget", 0)
    assert variables(home) == first
    home.call("grant.set", name="shell-work", lifetime=1e-6)
    assert variables(home) != first
    assert [grant["budget"] for grant in home.call("grant.list")["grants"]] == [0]
    home.run("grant", "revoke", "shell-work")
    (home.state / "env-grants.json").write_text("damaged")
    assert variables(home) == variables(home)


def test_a_locked_store_or_a_frozen_daemon_holds_up_no_shell(home, standin):
    home.add_key(standin)
    home.run("use", "work")
    first = variables(home)
    home.call("store.move", holder="passphrase", passphrase="fake-passphrase")
    home.run("lock")
    locked = home.run("env", "--json")
    assert (json.loads(locked.stdout), "authctl unlock" in locked.stderr) == (first, True)

    os.kill(daemon := store_holder(), signal.SIGSTOP)
    try:
        done = subprocess.run([AUTHCTL, "env"], capture_output=True, text=True, timeout=60)
    finally:
        os.kill(daemon, signal.SIGCONT)
    assert (done.returncode, done.stdout, "in 4 s" in done.stderr) == (1, "", True)
