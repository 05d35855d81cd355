"""`status` warns before something breaks, and the command that it advises repairs it."""

import json
import os
import re
import shlex
import signal
import subprocess
import time

import pytest

from authctl.common import health
from authctl.standin import Reply
from credentials.sharing.real import SERVER
from credentials.sharing.test_vault import dev_server
from harness import claude
from harness.home import wait_for
from harness.proxied import Granted
from harness.subscription import enable, log_in_as

TOKEN = "/v1/oauth/token"


def trouble(home, short=1):
    """Return what status says is wrong, after checking that `--check` and `--short` fail on it."""
    said = home.run("status", "--check", code=1).stdout
    assert " ! " in home.run("status", "--short", code=short).stdout
    found = health.verdict(home.status())[1]
    assert found.fix in said
    return found


def follow(home, fix):
    subprocess.run(shlex.split(fix), check=True, capture_output=True)
    home.run("status", "--check")
    assert "!" not in home.run("status", "--short").stdout


def claude_that_logs_in(home, standin, words):
    claude.write_login(home.write("fresh/login", ""), standin.issue())
    move = "mv ~/fresh/login ~/.claude/.credentials.json"
    home.program("claude", f'#!/bin/sh\nif [ "$*" = "{words}" ]; then {move}; fi\n')


def test_a_login_that_ends_tomorrow(home, standin):
    claude_that_logs_in(home, standin, "auth login")
    enable(home, standin)
    log_in_as(home, standin, "ann", refreshTokenExpiresAt=(time.time() + 20 * 86400) * 1000)
    home.run("status", "--check")
    log_in_as(home, standin, "ann", refreshTokenExpiresAt=(end := int(time.time()) + 86400) * 1000)
    row, found = home.profile("claude-code"), trouble(home)
    assert (row["state"], row["login_expires_at"]) == ("ready", end)
    assert found.message == "its login ends in 24 h"
    assert found.message in home.run("doctor", code=None).stdout
    follow(home, found.fix)


@pytest.mark.parametrize("setting", ["", 'refresh = "delegate"'])
def test_a_login_that_nothing_can_renew(home, standin, setting):
    log_in_as(home, standin, "ann")
    enable(home, standin, f'token_url = "{standin.token_url}"\n{setting}')
    fix = trouble(home).fix
    log_in_as(home, standin, "ann", -1)
    assert fix in home.run("headers", code=1).stderr
    follow(home, fix.replace("=ID", f"={standin.client_id}"))
    assert standin.issuer.accepts(home.call("token")["token"])


def test_installing_claude_code_repairs_that_too(home, standin):
    log_in_as(home, standin, "ann")
    enable(home, standin)
    assert home.profile("claude-code")["warnings"]
    home.program("claude", "#!/bin/sh\n")
    row = home.profile("claude-code")
    assert (row["refresh"], row["renews"], row.get("warnings")) == ("delegate", True, None)


def test_a_followed_login_is_fine_until_claude_code_fails_to_renew_it(home, standin):
    claude_that_logs_in(home, standin, "")
    enable(home, standin, 'refresh = "follow"')
    log_in_as(home, standin, "ann")
    home.run("status", "--check")
    log_in_as(home, standin, "ann", 200)
    follow(home, trouble(home).fix)


def test_a_renewal_that_fails_while_the_token_still_works(home, standin):
    standin.script(TOKEN, Reply(503, headers={"retry-after": "600"}))
    home.add_login(standin, bundle=standin.issue(97))
    wait_for(lambda: home.profile("sso")["state"] == "retrying")
    follow(home, trouble(home).fix)
    rows = map(json.loads, home.call("log.read", profile="sso")["lines"].splitlines())
    renewals = [(row["event"], row.get("reason")) for row in rows if row.get("action") == "renew"]
    assert renewals == [("refusal", "retrying"), ("change", None)]


def test_offline_a_delegate_advises_no_new_login(home, standin):
    home.program("claude", "#!/bin/sh\n")
    log_in_as(home, standin, "ann", 100)
    enable(home, standin, 'token_url = "http://127.0.0.1:1/token"')
    standin.expire_access_tokens()
    with Granted(home) as tool:
        error = tool.ask().json()["error"]
    assert "auth login" not in error["message"] + home.run("status").stdout
    assert error["fix"] == trouble(home).fix == "authctl doctor"
    said = home.run("doctor", code=1).stdout
    assert "127.0.0.1:1" in said and not re.search("Run: authctl (status|doctor)", said)


def test_a_refusal_that_depends_on_the_place_is_not_final(home, standin):
    def refuse(number):
        body = {"error": "invalid_grant", "error_description": f"AADSTS{number}: Blocked."}
        standin.script(TOKEN, Reply(400, body))
        assert f"AADSTS{number}" in home.run("refresh", code=1).stderr
        return home.profile("sso")

    home.add_login(standin)
    row = refuse(53003)
    assert row["state"] == "retrying" and row["until"]
    follow(home, trouble(home).fix)
    row = refuse(700082)
    assert row["state"] == "needs_login" and "AADSTS700082" in row["reason"]
    follow(home, re.search("`(.*)`", row["reason"])[1])


def test_a_spent_budget(home, standin):
    home.add_key(standin, budget=0.000001)
    with Granted(home) as tool:
        home.run("status", "--check")
        assert [tool.ask().status_code for _ in "ab"] == [200, 402]
        follow(home, trouble(home, short=2).fix)
        assert tool.ask().is_success


def test_a_login_file_that_can_no_longer_be_read(home, standin):
    claude_that_logs_in(home, standin, "auth login")
    log_in_as(home, standin, "ann")
    enable(home, standin)
    home.run("status", "--check")
    home.write(".claude/.credentials.json", "{")
    follow(home, trouble(home).fix)


@pytest.mark.peer
def test_a_vault_token_that_has_expired(home, standin):
    home.program("vault", f'#!/bin/sh\nexec {shlex.quote(str(SERVER))} "$@"\n')
    with dev_server() as vault:
        home.write(".vault-token", token := vault.token("authctl/ada"))
        home.write_config(f'[vault]\nurl = "{vault.url}"\npath = "authctl/ada"\n')
        home.add_key(standin)
        home.run("share", "work", "--yes")
        home.run("status", "--check")
        vault.do("auth/token/revoke", token=token)
        wait_for(lambda: home.status()["problems"], 120)
        login = [*shlex.split(trouble(home).fix), "-"]
        subprocess.run(login, input=vault.token("authctl/ada").encode(), check=True)
        wait_for(lambda: home.run("status", "--check", code=None).returncode == 0, 120)


def test_short_starts_no_daemon_and_does_not_wait_for_a_stuck_one(home, standin):
    assert home.run("status", "--short", code=3).stdout == "no daemon\n"
    assert not home.state.exists()
    pid = home.status()["daemon"]["pid"]
    assert home.run("status", "--short", code=2).stdout.startswith("no profile ! ")
    home.add_key(standin)
    for words in (["--short"], ["--short", "-p", "work"], ["-p", "work", "--short"]):
        assert home.run("status", *words).stdout == "work\n"
    os.kill(pid, signal.SIGSTOP)
    try:
        assert home.run("status", "--short", code=2).stdout == "! the daemon is not responding\n"
    finally:
        os.kill(pid, signal.SIGCONT)
