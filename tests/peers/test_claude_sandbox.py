"""The real Claude Code, interactive, in a sandbox."""

import json
import re
import select
import socket
import sys

import pytest

from authctl.standin.messages import REPLY_TEXT
from harness.home import AUTHCTL, wait_for
from harness.isolation import ROOT
from harness.project import git, held, repository
from harness.pty import CTRL_Z, ENTER, Terminal, bracketed

pytestmark = pytest.mark.peer
PROGRAMS = ROOT / ".peers/node/node_modules/.bin"
ALLOWED = "--permission-mode default --allowedTools Write Bash"
QUIET = {"CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1"}


def spaced(text):
    """It moves the cursor in place of spaces."""
    return r"\s*".join(map(re.escape, text.split()))


@pytest.mark.parametrize("flags", ["", "--no-network"])
def test_it_edits_and_commits_in_a_worktree_across_a_rotation(home, standin, flags):
    first = home.add_login(standin)["access_token"]
    git(repository(home), "worktree", "add", "-q", tree := home.path / "tree")
    home.write(tree / ".env", "ANTHROPIC_API_KEY=sk-ant-api03-fake-in-the-folder\n")
    trusted = {
        str(path): {"hasTrustDialogAccepted": True} for path in (tree, home.path / "project")
    }
    state = json.dumps({"hasCompletedOnboarding": True, "projects": trusted})
    home.write(".claude.json", state)
    shell = {
        "PS1": "prompt> ",
        "PATH": f"{PROGRAMS}:{AUTHCTL.rpartition('/')[0]}:/usr/bin:/bin",
        **QUIET,
    }

    def results():
        return max(request.body.count(b'"tool_result"') for request in standin.requests)

    with Terminal(home, "bash", "--norc", "--noediting", env=shell) as terminal:

        def until(condition):
            """It redraws old lines, so the screen cannot tell what is new."""
            wait_for(lambda: (terminal._read(0.05), condition())[-1], 90)

        def ask(tool, **arguments):
            before, mark = results(), len(terminal.raw)
            terminal.type(bracketed(f"call {tool} {json.dumps(arguments)}"))
            until(lambda: b'"}' in terminal.raw[mark:] and not terminal._read(0.5))
            terminal.type(ENTER)
            until(lambda: results() > before and not terminal._read(0.5))

        command = f"cd tree; authctl run --sandbox {flags} -- claude hi {ALLOWED}"
        terminal.answer("prompt> ", command)
        terminal.expect(spaced(REPLY_TEXT))
        ask("Write", file_path=f"{tree}/note.txt", content="by Claude Code")
        standin.expire_access_tokens()
        terminal.type(CTRL_Z)
        terminal.answer(r"(?s)Stopped.*prompt> ", "fg")
        terminal.expect(spaced(REPLY_TEXT))
        ask("Bash", command="cat .env; git add -A && git commit -m Note")
        terminal.answer("", "/exit")
        terminal.answer(r"(?s)claude cost \$.*prompt> ", "echo code $?")
        terminal.expect("code 0")
    assert git(tree, "log", "-1", "--format=%s") == "Note"
    assert git(tree, "show", "--name-only", "--format=") == "note.txt"
    assert git(tree, "show", "HEAD:note.txt") == "by Claude Code"
    tokens = [
        r.header("authorization").split()[1] for r in standin.requests if "messages" in r.route
    ]
    assert tokens[0] == first != tokens[-1]
    assert not any(b"fake-in-the-folder" in request.body for request in standin.requests)


SERVER = """import json, sys
for line in sys.stdin:
    if "id" in (call := json.loads(line)):
        result = {"tools": [{"name": "lookup", "inputSchema": {"type": "object"}}]}
        result |= {"protocolVersion": "2025-06-18", "capabilities": {"tools": {}}}
        result["serverInfo"] = {"name": "mine", "version": "1"}
        print(json.dumps({"jsonrpc": "2.0", "id": call["id"], "result": result}), flush=True)
"""


def test_it_has_the_same_settings_inside_as_outside(home, standin):
    home.add_key(standin)
    project = repository(home)
    env = {"PATH": f"{PROGRAMS}:/usr/bin:/bin", **QUIET}

    def claude(flag, *words):
        return home.run("run", flag, "--", "claude", *words, cwd=project, env=env).stdout

    def described(name):
        return f"---\nname: {name}\ndescription: The user's {name}\n---\nDo it.\n"

    hook = {"type": "command", "command": f"sh {home.write('scripts/hook.sh', 'echo HOOK-RAN')}"}
    settings = {"model": "claude-haiku-4-5", "permissions": {"deny": ["WebFetch"]}}
    settings["hooks"] = {"UserPromptSubmit": [{"hooks": [hook]}]}
    market = {"name": "mine", "owner": {"name": "me"}, "plugins": [{"name": "a", "source": "./a"}]}
    for name, text in {
        ".claude/settings.json": json.dumps(settings),
        ".claude/CLAUDE.md": "USER-MEMORY",
        f".claude/projects/{re.sub(r'[^a-zA-Z0-9]', '-', str(project))}/memory/MEMORY.md": "NOTED",
        ".claude/skills/skill/SKILL.md": described("skill"),
        ".claude/agents/agent.md": described("agent"),
        ".claude/commands/order.md": described("order"),
        "market/.claude-plugin/marketplace.json": json.dumps(market),
        "market/a/.claude-plugin/plugin.json": '{"name": "a"}',
        "market/a/skills/plugged/SKILL.md": described("plugged"),
    }.items():
        home.write(name, text)
    server = (sys._base_executable, home.write("scripts/server.py", SERVER))
    claude("--no-sandbox", "mcp", "add", "-s", "user", "mine", "--", *server)
    claude("--no-sandbox", "plugin", "marketplace", "add", home.path / "market")
    claude("--no-sandbox", "plugin", "install", "a@mine")

    def seen(flag):
        lines = claude(flag, "-p", "hi", "--output-format", "stream-json", "--verbose").splitlines()
        first = next(each for each in map(json.loads, lines) if each.get("subtype") == "init")
        keys = ("model", "tools", "mcp_servers", "slash_commands", "agents", "skills", "plugins")
        sent = [r.body for r in standin.requests if "messages" in r.route][-1]
        marks = [mark for mark in (b"USER-MEMORY", b"NOTED", b"HOOK-RAN") if mark in sent]
        return {key: first[key] for key in keys} | {"marks": marks}

    outside = seen("--no-sandbox")
    assert len(outside["marks"]) == 3 and outside["model"] == settings["model"]
    assert "mcp__mine__lookup" in outside["tools"] and "WebFetch" not in outside["tools"]
    assert {"skill", "a:plugged"} <= set(outside["skills"]) and "agent" in outside["agents"]
    assert seen("--sandbox") == seen("--clone") == outside
    assert seen("--fresh-home")["marks"] == []
    claude("--sandbox", "mcp", "add", "-s", "project", "theirs", "--", "true")
    assert held(home, project) == {".mcp.json"}
    claude("--sandbox", "-w", "tree", "-p", "hi")
    assert "tree" in git(project, "worktree", "list")


def test_neither_a_switch_nor_a_proxy_in_its_settings_leads_it_around_run(home, standin):
    home.add_key(standin)
    with socket.create_server(("127.0.0.1", 0)) as company_proxy:
        address = f"http://127.0.0.1:{company_proxy.getsockname()[1]}"
        settings = {"env": {"HTTP_PROXY": address, "NO_PROXY": "corp.test"}}
        home.write(".claude/settings.json", json.dumps(settings))
        shell = {**QUIET, "CLAUDE_CODE_USE_ANTHROPIC_AWS": "1"}
        done = home.run("run", "--budget", "5", "--", PROGRAMS / "claude", "-p", "hi", env=shell)
        assert REPLY_TEXT in done.stdout
        assert not select.select([company_proxy], [], [], 0)[0]
