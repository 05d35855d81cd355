"""`status` and the log say whose account a profile bills."""

import json
import shutil

import pytest

from authctl.standin import Reply
from harness.home import wait_for
from harness.proxied import MESSAGES, Granted
from harness.subscription import answer, enable, log_in_as, note_account


def account(home, name="claude-code"):
    return home.profile(name).get("account", {})


def changes(home):
    rows = map(json.loads, home.call("log.read", event="change")["lines"].splitlines())
    return [(r["previous_account"], r["account"]) for r in rows if r["action"] == "account.change"]


def test_a_login_to_another_account_is_told_and_a_renewal_is_not(home, standin):
    log_in_as(home, standin, "ann", 200)
    enable(home, standin, 'refresh = "follow"')
    ann = {"email": "ann@example.com", "organization": "Ann Ltd", "plan": "max"}
    assert account(home).items() >= ann.items()
    standin.script(MESSAGES, answer("ann", 0.42))
    with Granted(home) as tool:
        tool.ask()
    log_in_as(home, standin, "ann")  # as Claude Code renews a token that is due
    row = home.profile("claude-code")
    assert row["verified_at"] and row["subscription_limits"] and "account_change" not in row

    log_in_as(home, standin, "bob")
    row, said = home.profile("claude-code"), home.run("status", "--check").stdout
    assert row["verified_at"] is None and "subscription_limits" not in row
    assert "bob@example.com (Bob Ltd, max plan)" in said
    assert "It was ann@example.com (Ann Ltd)" in " ".join(said.split())
    assert changes(home) == [("ann@example.com (Ann Ltd)", "bob@example.com (Bob Ltd)")]
    assert "to bob@example.com" in home.run("log").stdout


def test_a_swap_of_the_tokens_alone_shows_with_the_first_reply(home, standin):
    log_in_as(home, standin, "ann")
    enable(home, standin)
    assert account(home)["email"] == "ann@example.com"
    log_in_as(home, standin, "bob", noted=False)
    standin.script(MESSAGES, answer("bob"))
    with Granted(home) as tool:
        tool.ask()
    assert (account(home)["organization"], account(home).get("email")) == ("org-bob", None)
    log_in_as(home, standin, "bob")  # Claude Code's note catches up
    assert account(home)["email"] == "bob@example.com"
    assert changes(home) == [("ann@example.com (Ann Ltd)", "org-bob")]


def test_a_login_that_replaces_a_due_one_is_not_shown_as_accepted(home, standin):
    log_in_as(home, standin, "ann", 200)
    enable(home, standin, 'refresh = "follow"')
    home.add_login(standin, bundle=standin.issue(200), token_url="http://127.0.0.1:1/token")
    home.run("status", "--probe")
    assert home.profile("claude-code")["verified_at"] and home.profile("sso")["verified_at"]
    # Until Claude Code notes the account, the new tokens look like a renewal.
    log_in_as(home, standin, "bob", noted=False)
    home.status()
    note_account(home, "bob")
    assert home.profile("claude-code")["verified_at"] is None
    home.add_login(standin)
    assert home.profile("sso")["verified_at"] is None


@pytest.mark.parametrize("way", ["made again", "link"])
def test_proxied_calls_follow_a_folder_that_is_replaced(home, standin, way):
    def switch_to(user):
        bundle, folder = log_in_as(home, standin, user, folder=user), home.path / ".claude"
        if way == "link":
            (home.path / "next").symlink_to(user)
            (home.path / "next").replace(folder)
        else:
            shutil.rmtree(folder, ignore_errors=True)
            shutil.copytree(home.path / user, folder)
        return f"Bearer {bundle['access_token']}"

    def pays():  # through the proxy alone, since a new connection to the socket makes it look
        return tool.ask().is_success and standin.requests[-1].header("authorization")

    home.may_hold_secrets.add(home.path / ".claude")
    switch_to("ann")
    enable(home, standin)
    with Granted(home) as tool:
        for user in ("bob", "cy"):
            expected = switch_to(user)
            wait_for(lambda expected=expected: pays() == expected, 4)
        (home.path / ".claude/.credentials.json").unlink()
        wait_for(lambda: not pays(), 4)


def test_a_key_and_a_login_of_our_own(home, standin):
    home.add_key(standin)
    standin.script(MESSAGES, answer("acme"))
    with Granted(home, profile="work") as tool:
        tool.ask()
    assert account(home, "work")["organization"] == "org-acme"

    home.add_login(standin)
    whose = {"account": {"uuid": "u", "email_address": "cy@example.com"}}
    whose |= {"organization": {"uuid": "o", "name": "Cy Ltd"}, "refresh_token_expires_in": 86400}
    standin.script("/v1/oauth/token", Reply(200, {"access_token": "fake-access", **whose}))
    for _ in "ab":  # the second reply names nobody
        home.call("profile.refresh", profile="sso")
    home.stop_daemon()
    assert account(home, "sso")["email"] == "cy@example.com"
    assert home.profile("sso")["warnings"][0]["message"] == "its login ends in 24 h"


def test_an_empty_storage_variable_means_the_usual_folder(home, standin):
    ann = log_in_as(home, standin, "ann")
    log_in_as(home, standin, "bob", folder="other")
    enable(home, standin)
    env = {"CLAUDE_CONFIG_DIR": str(home.path / "other"), "CLAUDE_SECURESTORAGE_CONFIG_DIR": ""}
    assert home.run("token", env=env).stdout.strip() == ann["access_token"]
    home.run("use", "claude-code", env=env)
    assert home.call("token")["token"] == ann["access_token"]
    home.stop_daemon()
    home.run("status", env={"CLAUDE_CONFIG_DIR": str(home.path / "third")})
    assert wait_for(lambda: account(home))["email"] == "ann@example.com"
