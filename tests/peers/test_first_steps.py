"""From nothing to two tools on Claude Code's login, in three commands."""

import sys

import pytest

from harness import claude
from harness.isolation import ROOT
from harness.pty import authctl
from harness.tunnel import inspecting_proxy

pytestmark = pytest.mark.peer
CLAUDE = ROOT / ".peers/node/node_modules/.bin/claude"
TOOL = """import anthropic
hello = [{"role": "user", "content": "Hello"}]
anthropic.Anthropic().messages.create(model="claude-haiku-4-5", max_tokens=9, messages=hello)"""


def test_claude_code_and_the_sdk_share_one_login(home, standin, tmp_path):
    home.may_hold_secrets.add(home.path / ".claude")
    claude.write_login(home.write(".claude/.credentials.json", ""), login := standin.issue())
    with inspecting_proxy(standin, tmp_path, "api.anthropic.com") as (proxy, ca_file, *_):
        home.write_config(f'[network]\nproxy = "{proxy}"\nca_file = "{ca_file}"\n')
        with authctl(home, "use", "claude-code") as terminal:
            terminal.answer(r"Use subscriptions anyway\? \[y/N\] ", "y")
            terminal.finish()
        quiet = {"CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1"}
        home.run("run", "--", CLAUDE, "-p", "Hello", env=quiet)
        home.run("run", "--", sys.executable, "-c", TOOL)
        assert "Active profile: claude-code" in home.run("status").stdout
    calls = [each for each in standin.requests if each.route == "/v1/messages"]
    assert len({each.header("user-agent") for each in calls}) == 2
    assert {each.header("authorization") for each in calls} == {f"Bearer {login['access_token']}"}
