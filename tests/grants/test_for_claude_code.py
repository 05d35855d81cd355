"""What `run` gives Claude Code. tests/peers/test_claude_unnoticed.py runs the real one."""

import json

import pytest

from authctl.errors import AuthctlError
from authctl.run import claude_code, environment
from harness import claude

SHOW = """#!/usr/bin/env python3
import json, os, sys
print(json.dumps([sys.argv[1:], dict(os.environ)]))
"""
CARRIERS = {"ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN", "CLAUDE_CODE_OAUTH_TOKEN"}


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("claude -p hi", ["-p", "hi"]),
        ("/opt/bin/claude", []),
        ("npx -y @anthropic-ai/claude-code@latest mcp", ["mcp"]),
        ("env A=1 timeout 60s claude -c", ["-c"]),
        ("aider --model claude", None),
        ("timeout 60 aider claude", None),
    ],
)
def test_which_commands_are_claude_code(command, words):
    assert claude_code.arguments(command.split()) == words


@pytest.mark.parametrize(
    ("plan", "carrier", "is_told", "warns"),
    [
        (None, "ANTHROPIC_AUTH_TOKEN", False, False),  # a key, at a gateway
        ("max", "CLAUDE_CODE_OAUTH_TOKEN", True, False),
        ("team", "CLAUDE_CODE_OAUTH_TOKEN", False, True),
    ],
)
def test_the_grant_is_in_the_variable_that_fits(home, standin, plan, carrier, is_told, warns):
    if plan:
        login = claude.document(standin.issue(prefix=claude.PREFIX))
        login["claudeAiOauth"]["subscriptionType"] = plan
        home.write(".claude/.credentials.json", json.dumps(login))
        home.write_config("allow_subscription = true")
    else:
        home.add_key(standin)
    home.program("claude", SHOW)
    done = home.run("run", "--", "claude")
    seen = json.loads(done.stdout)[1]
    assert (seen.keys() & CARRIERS, environment.FIRST_PARTY in seen) == ({carrier}, is_told)
    assert ("organization's server-side settings" in done.stderr) == warns


def test_settings_files_are_overruled_and_the_grant_stays_out_of_the_arguments(home, standin):
    home.add_key(standin)
    home.program("claude", SHOW), home.program("agent", SHOW)
    assert environment.MANAGED_BY_HOST not in json.loads(home.run("run", "--", "agent").stdout)[1]
    rival = {"ANTHROPIC_BASE_URL": "https://a.test", "NO_PROXY": "corp", "EDITOR": "vi"}
    home.write(".claude/settings.json", "\ufeff" + json.dumps({"env": rival}))
    for text in ("[]", '{"env": 1}', "{"):
        home.write(".claude/settings.local.json", text)
        (flag, given, *rest), seen = json.loads(home.run("run", "--", "claude", "hi").stdout)
        pinned = json.loads(given)["env"]
        assert (flag, rest, "authctl-grant-" in given) == ("--settings", ["hi"], False)
        assert pinned["ANTHROPIC_BASE_URL"] == seen["ANTHROPIC_BASE_URL"]
        assert {"corp", "127.0.0.1"} < {*pinned["NO_PROXY"].split(",")} and "EDITOR" not in pinned
    assert environment.MANAGED_BY_HOST in json.loads(home.run("run", "--", "agent").stdout)[1]


@pytest.mark.parametrize("name", ["managed-settings.json", "managed-settings.d/10-gateway.json"])
def test_an_administrators_settings_are_refused_by_name(home, monkeypatch, name):
    monkeypatch.setattr(claude_code, "_MANAGED", [f"{home.path}/etc"])
    path = home.write(f"etc/{name}", '{"env": {"EDITOR": "vi"}}')
    assert claude_code.routes([], None) == []
    path.write_text('{"apiKeyHelper": "get-key"}')
    with pytest.raises(AuthctlError, match=f"{path} sets apiKeyHelper"):
        claude_code.routes([], None)
