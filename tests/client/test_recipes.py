"""The recipes and the Node client, as the docs print them."""

import json
import re
import subprocess
import sys

import pytest

from authctl.standin import REPLY_TEXT
from harness import claude
from harness.home import wait_for
from harness.isolation import ROOT
from harness.proxied import CURL, MESSAGE, recipe

NODE = ROOT / ".peers/node/node_modules"
SDKS = ROOT / ".peers/sdks/bin"
QUIET = {"CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1"}
ASK = f"""
import json, os, urllib.request
headers = {{"x-api-key": os.environ["ANTHROPIC_API_KEY"], "content-type": "application/json"}}
url, body = os.environ["ANTHROPIC_BASE_URL"] + "/v1/messages", json.dumps({MESSAGE}).encode()
def ask():
    reply = urllib.request.urlopen(urllib.request.Request(url, body, headers))
    return json.load(reply)["content"][0]["text"]
"""


def output(home, *command, **options):
    process = home.spawn(*command, stdout=subprocess.PIPE, text=True, **options)
    text = process.communicate(timeout=150)[0]
    assert process.returncode == 0, text
    return text


def spenders(home):
    return [row["tool"] for row in json.loads(home.run("usage", "--json").stdout)["rows"]]


def test_the_prompt_names_the_profile_and_starts_no_daemon(home, standin):
    script = recipe("A shell prompt", "sh") + 'echo "${PS1@P}"'
    assert output(home, "bash", "-c", script).startswith("[no daemon] ")
    home.add_key(standin)
    assert output(home, "bash", "-c", script).startswith("[work] ")


def test_a_second_login_is_a_profile_of_its_own(home, standin):
    _, add, run = re.findall(r"(?m)^\$ (.*)", recipe("A second Claude Code login", "console"))
    logins = {name: standin.issue(prefix=claude.PREFIX) for name in (".claude", ".claude-second")}
    for folder, login in logins.items():
        claude.write_login(home.path / folder / ".credentials.json", login)
        home.may_hold_secrets.add(home.path / folder)
    output(home, "sh", "-c", f"{add} --yes --base-url {standin.url}")
    assert REPLY_TEXT in home.run(*run.split()[1:-1], "sh", "-c", CURL).stdout
    token = logins[".claude-second"]["access_token"]
    assert standin.requests[-1].header("authorization") == f"Bearer {token}"


def test_the_container_recipe_keeps_a_live_grant_when_it_is_run_again(home, standin):
    home.add_key(standin)
    for profile, code in (("work", 0), ("work", 0), ("typo", 1)):
        env = {"AUTHCTL_PROFILE": profile}
        assert home.spawn("sh", "-c", recipe("Containers", "sh"), env=env).wait() == code
    assert REPLY_TEXT in output(home, "sh", "-c", f"set -a; . ./grant.env; {CURL}")


def test_a_grant_from_the_socket_has_a_budget_and_ends_with_its_process(home, standin):
    key = home.add_key(standin)
    program = f"""
import json, os, socket
with socket.socket(socket.AF_UNIX) as sock:
    sock.connect("{home.state}/authctld.sock")
    sock.sendall(b'{{"v": 1, "op": "grant", "name": "mine", "budget": 5}}\\n')
    made = json.loads(sock.makefile().readline())["result"]
os.environ.update(ANTHROPIC_API_KEY=made["token"], ANTHROPIC_BASE_URL=made["base_url"])
{ASK}
os.system("authctl restart >&2")
print(ask(), flush=True)
os.system("authctl ps")
"""
    assert re.search(
        rf"(?s){REPLY_TEXT}.* mine .*\$5.00", output(home, sys.executable, "-c", program)
    )
    assert [charge.key for charge in standin.bill.charges] == [key]
    wait_for(lambda: not home.call("grant.list")["grants"])


@pytest.mark.peer
def test_the_node_client(home, standin):
    home.add_key(standin)
    home.stop_daemon()
    (home.path / "node_modules").symlink_to(NODE)
    code = re.search(r"(?s)```js\n(.*?)```", (ROOT / "docs/protocol.md").read_text())[1]
    assert output(home, NODE / ".bin/node", home.write("hello.mjs", code)) == f"{REPLY_TEXT}\n"
    assert spenders(home) == ["node"]


@pytest.mark.peer
def test_claude_code_with_the_key_helper_or_in_a_shell_with_env(home, standin):
    key, ask = home.add_key(standin), f"{NODE}/.bin/claude -p hi"
    script = recipe("Every tool in a shell", "sh") + ask
    assert REPLY_TEXT in output(home, "sh", "-c", script, env=QUIET)
    assert spenders(home) == ["shell-work"]
    home.write(".claude/settings.json", recipe("Claude Code's apiKeyHelper", "json"))
    env = QUIET | {"ANTHROPIC_BASE_URL": standin.url}
    assert REPLY_TEXT in output(home, "sh", "-c", ask, env=env)
    assert standin.requests[-1].header("x-api-key") == key


@pytest.mark.peer
def test_an_mcp_server_under_claude_code(home, standin):
    home.add_key(standin)
    home.program("python", f'#!/bin/sh\nexec {SDKS}/python "$@"')
    server = """
from mcp.server import MCPServer
server = MCPServer("notes")
server.tool()(ask)
server.run()
"""
    home.write("server.py", ASK + server)
    config = home.write("mcp.json", recipe("An MCP server", "json"))
    flags = ["--mcp-config", config, "--allowedTools", "mcp__notes__ask"]
    words = [NODE / ".bin/claude", "-p", "call mcp__notes__ask {}", *flags]
    assert REPLY_TEXT in home.run("run", "--", *words, env=QUIET).stdout
    assert sorted(spenders(home)) == ["claude", "notes"]


@pytest.mark.peer
def test_a_jupyter_kernel_survives_an_interrupt_and_a_restart(home, standin):
    home.add_key(standin)
    home.program("python", f'#!/bin/sh\nexec {SDKS}/python "$@"')
    kernel = recipe("A Jupyter kernel", "json")
    home.write(".local/share/jupyter/kernels/authctl/kernel.json", kernel)
    program = f"""
from jupyter_client.manager import start_new_kernel
manager, client = start_new_kernel(kernel_name="authctl")
def interrupt(message):
    if message["msg_type"] == "stream":
        manager.interrupt_kernel()
waits = "import time; print(flush=True); time.sleep(200)"
print(client.execute_interactive(waits, output_hook=interrupt)["content"]["ename"])
for _ in range(2):
    client.wait_for_ready()
    client.execute_interactive({ASK + "print(ask())"!r})
    manager.restart_kernel()
manager.shutdown_kernel()
"""
    said = output(home, SDKS / "python", "-c", program)
    assert said.splitlines() == ["KeyboardInterrupt", REPLY_TEXT, REPLY_TEXT]
    assert spenders(home) == ["jupyter"]
    wait_for(lambda: not home.call("grant.list")["grants"])
