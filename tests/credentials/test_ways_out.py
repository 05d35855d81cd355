"""A secret that goes to an issuer, or to Claude Code's file, leaves a row in the log."""

import json

from harness import claude
from harness.login import log_in


def released(home, profile):
    lines = home.call("log.read", event="release", profile=profile)["lines"].splitlines()
    return {row["action"]: row["count"] for row in map(json.loads, lines)}


def test_a_code_a_refresh_token_and_a_revocation(home, standin):
    log_in(home, standin)
    assert released(home, "sso") == {"issuer": 1}
    home.call("profile.refresh", profile="sso")
    assert released(home, "sso") == {"issuer": 2}
    assert "The issuer revoked it" in home.run("logout", "sso", "--yes").stderr
    assert released(home, "sso") == {"issuer": 3}


def test_an_identity_token(home, standin):
    log_in(home, standin)
    ids = {"federation_rule_id": "fdrl_1", "organization_id": "org-1"}
    settings = {"base_url": standin.url, "identity_profile": "sso", **ids}
    home.call("profile.add", name="work", kind="federation", settings=settings)
    home.call("token", profile="work")
    assert released(home, "work") == {"issuer": 1}


def test_the_write_back_to_claude_codes_file(home, standin):
    home.may_hold_secrets.add(home.path / ".claude")
    claude.write_login(home.path / ".claude/.credentials.json", standin.issue())
    settings = claude.direct_settings(standin)
    home.write_config(f"allow_subscription = true\n[profiles.claude-code]\n{settings}")
    assert released(home, "claude-code") == {}
    home.call("profile.refresh", profile="claude-code")
    assert released(home, "claude-code") == {"issuer": 1, "claude-code": 1}
