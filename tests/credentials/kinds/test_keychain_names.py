"""Which Keychain item Claude Code uses, by how it was told of its folder."""

import hashlib

import pytest

from authctld.base.claude_code import config_dir
from authctld.credentials.kinds.claude_code import credentials


@pytest.mark.parametrize(
    ("variable", "configured", "hashed"),
    [
        ("/data/claude/", None, "/data/claude/"),
        ("/data//claude/", "/data/claude", "/data//claude/"),
        ("/data/claude", "/other/", "/other/"),
        ("/cafe\u0301", None, "/caf\xe9"),
        ("", "~/.claude", None),
    ],
)
@pytest.mark.parametrize(
    ("user", "account"), [("ada.l", "ada.l"), ("ada@corp", "claude-code-user")]
)
async def test_the_item_is_named_as_claude_code_names_it(
    home, monkeypatch, variable, configured, hashed, user, account
):
    monkeypatch.setenv("CLAUDE_CONFIG_DIR", variable)
    monkeypatch.setenv("USER", user)
    home.write("Library/Keychains/login.keychain-db", "")
    home.program("security", """#!/bin/sh\nprintf '{"account": "%s", "item": "%s"}' "$3" "$6"\n""")
    suffix = f"-{hashlib.sha256(hashed.encode()).hexdigest()[:8]}" if hashed else ""
    asked = await credentials.read_item(config_dir(configured))
    assert asked == {"account": account, "item": f"Claude Code-credentials{suffix}"}
