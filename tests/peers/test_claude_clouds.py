"""The real Claude Code behind `run` on each cloud, speaking the plain API and the cloud's own."""

import contextlib

import pytest

from authctl.standin.messages import REPLY_TEXT
from credentials.clouds.accounts import add_all
from credentials.clouds.sky import PROJECT, Sky
from harness.isolation import ROOT

pytestmark = pytest.mark.peer
ASK = [ROOT / ".peers/node/node_modules/.bin/claude", "-p", "hi", "--model", "claude-sonnet-5"]
OWN_API = {
    "invoke": ["CLAUDE_CODE_USE_BEDROCK=1", "AWS_REGION=eu-west-1"],
    "vertex": [
        "CLAUDE_CODE_USE_VERTEX=1",
        "CLAUDE_CODE_SKIP_VERTEX_AUTH=1",
        "CLOUD_ML_REGION=us-east5",
        f"ANTHROPIC_VERTEX_PROJECT_ID={PROJECT}",
    ],
    "foundry": ["CLAUDE_CODE_USE_FOUNDRY=1"],
}


@pytest.mark.parametrize("profile", OWN_API)
def test_claude_code_works_in_either_dialect(home, profile):
    quiet = {"CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1"}
    with contextlib.closing(Sky()) as sky:
        add_all(home, sky)
        modest = quiet | {"CLAUDE_CODE_DISABLE_EXPERIMENTAL_BETAS": "1"}
        assert REPLY_TEXT in home.run("run", "-p", profile, "--", *ASK, env=modest).stdout
        assert "context_management" not in sky.calls[-1].json()
        own = ["--any-path", "--", "env", *OWN_API[profile], *ASK]
        assert REPLY_TEXT in home.run("run", "-p", profile, *own, env=quiet).stdout
