"""The real Claude Code with and without authctl. docs/claude-code.md lists what may differ.

Both reach the stand-in under the API's own name, through an inspecting proxy.
"""

import difflib
import json
import re
import shutil
import subprocess
import time

import pytest

from authctl.common import shims
from authctl.run import claude_code, environment
from authctl.standin import Reply, StandIn
from authctl.standin.messages import REPLY_TEXT
from harness import claude, pty
from harness.home import AUTHCTL, wait_for
from harness.isolation import ROOT
from harness.proxied import MESSAGES
from harness.tunnel import inspecting_proxy

pytestmark = pytest.mark.peer
CLAUDE = ROOT / ".peers/node/node_modules/.bin/claude"
KINDS = ("key", "setup token", "login")
SUBSCRIPTIONS = KINDS[1:]
BASH = "call Bash " + json.dumps({"command": "echo hi"})
# What is new in each run of the same thing.
RANDOM = re.compile(
    r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{24,}|cch=\w+|cc-socks/\d+|\d{4}-\S+?Z"
    r"|Bash=\d+"
)
ABOUT_THE_ACCOUNT = {
    "/api/claude_code/settings": Reply(204),
    "/api/claude_code/policy_limits": Reply(200, {"restrictions": {}}),
    "/api/claude_cli/bootstrap": Reply(200, {}),
    "/api/claude_code_grove": Reply(200, {}),
}
UNKNOWN = {"type": "error", "error": {"type": "authentication_error", "message": "Invalid token"}}
HOP = {"accept-encoding", "connection", "content-length"}
CLEAR_AT, PROVENANCE = "mid-conversation-system-clear-at-2026-08-21", "tool-provenance-2026-10-26"
OTHER_BETAS = {
    "login": {CLEAR_AT},
    "key": {CLEAR_AT, PROVENANCE, "cyber-verification-status-2026-10-26"},
    "setup token": {
        *(CLEAR_AT, PROVENANCE, "cache-diagnosis-2026-04-07", "prompt-caching-scope-2026-01-05"),
        "thinking-binding-controls-2026-08-01",
    },
}


class User:
    """Someone who has one credential, and starts Claude Code in the same state each time."""

    def __init__(self, home, standin, kind, network):
        self.home, self.standin, self.network, self.own = home, standin, network, {}
        self.state = {"hasCompletedOnboarding": True, "userID": "0" * 64}
        self.state["projects"] = {str(home.path): {"hasTrustDialogAccepted": True}}
        self.settings, self.login = {}, None
        if kind == "key":
            self.secret = self.own["ANTHROPIC_API_KEY"] = standin.add_key()
            self.state["customApiKeyResponses"] = {"approved": [self.secret[-20:]]}
            home.run("add", "work", "--no-check", input=self.secret)
            return
        bundle = standin.issue(prefix=claude.PREFIX + "x" * 60)
        self.secret = bundle["access_token"]
        if kind == "setup token":
            self.own["CLAUDE_CODE_OAUTH_TOKEN"] = self.secret
            home.run("add", "work", "--no-check", "--kind", "setup_token", input=self.secret)
        else:
            claude.write_login(home.path / ".claude/.credentials.json", bundle)
            self.state["oauthAccount"] = {
                "accountUuid": "ada",
                "emailAddress": "ada@example.com",
                "organizationUuid": "acme",
                "organizationName": "Acme",
            }

    def start(self, wrapped, *words):
        """Return the command and its variables."""
        for path in self.home.path.glob(".claude/*"):
            if path.name != ".credentials.json":
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        self.home.write(".claude.json", json.dumps(self.state))
        self.home.write(".claude/settings.json", json.dumps(self.settings))
        self.standin.clear_scripts(), self.standin.requests.clear()
        # It asks the API itself about the account, and the API does not know a grant.
        for path, answer in ABOUT_THE_ACCOUNT.items():
            self.standin.script(path, *[Reply(401, UNKNOWN) if wrapped else answer] * 20)
        if wrapped:
            return (AUTHCTL, "run", "--", CLAUDE, *words), self.network
        return (CLAUDE, *words), self.network | self.own

    def finish(self, command, env):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return self.home.spawn(*command, env=env, **pipes).communicate(timeout=120)[0]

    def calls(self):
        return [each for each in self.standin.requests if each.route == MESSAGES]

    def assert_no_refusals(self):
        rows = self.home.run("log").stdout.splitlines()
        kinds = {row.split()[2] for row in rows if row.split()[4] != "allow"} - {"change"}
        assert kinds == {"run", "request"}, "\n".join(rows)
        assert {row.split()[4] for row in rows if row.split()[2] == "request"} == {"200"}


@pytest.fixture
def user(home, standin, tmp_path, kind):
    home.may_hold_secrets |= {home.path / ".claude", home.path / ".claude.json"}
    with inspecting_proxy(standin, tmp_path, "api.anthropic.com") as (url, ca, _):
        network = f'[network]\nproxy = "{url}"\nca_file = "{ca}"'
        home.write_config(f"allow_subscription = true\n{network}")
        variables = {"HTTPS_PROXY": url, "NODE_EXTRA_CA_CERTS": str(ca), "DISABLE_AUTOUPDATER": "1"}
        yield User(home, standin, kind, variables)


def differences(first, second, *ignored):
    lines = (
        json.dumps([call | dict.fromkeys(ignored) for call in calls], indent=0, sort_keys=True)
        .replace("\\n", "\n")
        .splitlines()
        for calls in (first, second)
    )
    return "\n".join(difflib.unified_diff(*lines, n=1))


def cache_times(call):
    return set(
        re.findall(r'"cache_control": {"type": "ephemeral"(, "ttl": "1h")?', json.dumps(call))
    )


def steady(value):
    return json.loads(RANDOM.sub("", json.dumps(value)))


@pytest.mark.parametrize("kind", KINDS)
def test_the_requests_and_the_output_are_the_same(user, kind):
    def session(wrapped, more=None):
        command, env = user.start(wrapped, "-p", BASH, "--verbose", "--output-format=stream-json")
        start, *events = map(json.loads, user.finish(command, env | (more or {})).splitlines())
        assert not events[-1]["is_error"]
        said = [each["message"]["content"] for each in events if "message" in each]
        said.append(events[-1]["result"])
        said.append(
            {name: each["contextWindow"] for name, each in events[-1]["modelUsage"].items()}
        )
        calls = [
            {"path": call.path, **call.json()}
            | {k: call.header(k) for k in {*call.headers} - HOP}
            | {"anthropic-beta": call.betas}
            for call in user.calls()
        ]
        assert len(calls) == 2 and all(user.secret in json.dumps(call) for call in calls)

        return steady(start), steady(said), steady(calls)

    plain, wrapped = session(False), session(True)
    user.assert_no_refusals()
    differing = {key for key in plain[0] | wrapped[0] if plain[0].get(key) != wrapped[0].get(key)}
    assert differing == {"served_by_anthropic", *["apiKeySource"] * (kind == "key")}
    assert plain[1] == wrapped[1]
    for ours, theirs in zip(wrapped[2], plain[2], strict=True):
        assert set(theirs["anthropic-beta"]) ^ set(ours["anthropic-beta"]) == OTHER_BETAS[kind]
        assert ours["model"] == theirs["model"] and cache_times(ours) == cache_times(theirs)

    # All else is as if it had the credential itself, and another address with no authctl behind it.
    elsewhere = {"ANTHROPIC_BASE_URL": user.standin.url, "NO_PROXY": "127.0.0.1"}
    if kind != "setup token":
        elsewhere[environment.FIRST_PARTY] = "1"
        assert not differences(plain[2], wrapped[2], "anthropic-beta", "metadata")
    ignored = ["anthropic-beta"] * (kind == "key")
    assert not differences(session(False, elsewhere)[2], wrapped[2], "host", *ignored)


def set_limits(standin, used, reset):
    unified = {"status": "allowed", "reset": reset, "representative-claim": "five_hour"}
    unified |= {"5h-utilization": used, "5h-reset": reset, "7d-utilization": 0.1, "7d-reset": reset}
    standin.rate_limits |= {f"anthropic-ratelimit-unified-{k}": str(v) for k, v in unified.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_the_banner_and_the_status_line_are_the_same(user, home, kind):
    if kind != "key":
        set_limits(user.standin, 0.42, int(time.time()) + 3600)
    line = home.path / "status-line"
    user.settings = {"statusLine": {"type": "command", "command": f"cat >> {line}; echo >> {line}"}}

    def session(wrapped):
        line.write_text("")
        command, env = user.start(wrapped, "hi")
        with pty.Terminal(home, *command, env=env, shows_secrets=True) as terminal:
            banner = terminal.expect(r"(Opus|Sonnet)[^\n]*·[^\n]*")[0]
            terminal.expect(r"No\s*model\s*wrote\s*this")
            wait_for(lambda: terminal._read(0.05) < 2 and '"input_tokens"' in line.read_text())
            terminal.process.terminate(), terminal.process.wait()
        assert "⚠" not in terminal.screen and "automodeon" in terminal.screen
        given = next(each for each in line.read_text().splitlines() if '"input_tokens"' in each)
        return "".join(banner.split()), json.loads(given).get("rate_limits")

    plain, wrapped = session(False), session(True)
    assert plain == wrapped
    assert kind == "key" or wrapped[1]["five_hour"]["used_percentage"] == 42
    user.assert_no_refusals()


@pytest.mark.parametrize("kind", SUBSCRIPTIONS)
def test_a_spent_limit_is_worded_the_same(user):
    set_limits(user.standin, 1, int(time.time()) + 7200)
    headers = user.standin.rate_limits | {"anthropic-ratelimit-unified-status": "rejected"}
    error = {"type": "error", "error": {"type": "rate_limit_error", "message": "Rate limited"}}
    said = []
    for wrapped in (False, True, True):  # the last is refused by the proxy itself
        command, env = user.start(wrapped, "-p", "hi")
        user.standin.script(MESSAGES, *[Reply(429, error, headers | {"retry-after": "7200"})] * 9)
        said.append(user.finish(command, env).splitlines()[-1])
    assert "resets" in said[0] and said == said[:1] * 3


@pytest.mark.parametrize("kind", ["key", "setup token"])
@pytest.mark.parametrize(
    "place", ["user", "project", "local", "--settings", "helper", "bearer", "sandbox"]
)
def test_the_grant_wins_over_the_settings(user, home, place):
    with StandIn() as other:
        key = other.add_key()
        rival = {"env": {"ANTHROPIC_BASE_URL": other.url, "ANTHROPIC_API_KEY": key}}
        if place == "helper":
            rival = {"apiKeyHelper": f"echo {key}", "env": {"CLAUDE_CODE_USE_BEDROCK": "1"}}
        if place == "bearer":
            rival["env"] |= dict.fromkeys(("ANTHROPIC_AUTH_TOKEN", "CLAUDE_CODE_OAUTH_TOKEN"), key)
        user.settings = rival if place == "user" else {}
        name = {"local": ".claude/settings.local.json", "--settings": "mine.json"}.get(place)
        path = home.write(f"shop/{name or '.claude/settings.json'}", json.dumps(rival))
        path.write_text("{}") if place == "user" else None
        command, env = user.start(True, "-p", "hi", *[place, path] * (place == "--settings"))
        words = command[1:]
        if place == "sandbox":  # where the other server is in reach, so only the settings decide
            words = ("run", "--sandbox", "--allow-port", other.port, *words[1:])
        assert REPLY_TEXT in home.run(*words, env=env, cwd=home.path / "shop").stdout
        assert not other.requests
    assert all(user.secret in str(call.raw_headers) for call in user.calls())
    user.assert_no_refusals()


@pytest.mark.parametrize("kind", KINDS)
def test_a_claude_code_that_it_starts_stays_on_the_grant(user):
    inner = "call Bash " + json.dumps({"command": f"{CLAUDE} -p hi"})
    said = user.finish(*user.start(True, "-p", inner, "--allowedTools", "Bash"))
    assert REPLY_TEXT in user.calls()[-1].body.decode(), said
    assert len(user.calls()) == user.home.run("log").stdout.count(" request ") == 3
    user.assert_no_refusals()


def test_through_a_shim_what_calls_no_model_needs_no_login(home):
    home.program("claude", f'#!/bin/sh\nexec {CLAUDE} "$@"\n')
    shims.add("claude")
    for words in ("--version", "auth status", "auth login --help", "mcp list"):
        plain, shimmed = (
            subprocess.run([path, *words.split()], cwd=home.path, capture_output=True, timeout=120)
            for path in (CLAUDE, f"{shims.folder()}/claude")
        )
        assert (plain.returncode, plain.stdout) == (shimmed.returncode, shimmed.stdout)


@pytest.mark.parametrize("word", [*claude_code.ABOUT_ITSELF[:-4], *claude_code._NO_MODEL])
def test_a_word_that_gets_no_grant_is_a_command_and_no_prompt(home, word):
    shown = subprocess.run([CLAUDE, word, "--help"], capture_output=True, text=True, timeout=120)
    assert re.match(r"Usage: claude \w", shown.stdout)


@pytest.mark.parametrize("kind", ["key"])
def test_a_command_that_may_call_a_model_still_gets_its_arguments(user):
    plain, wrapped = (user.finish(*user.start(each, "mcp", "serve", "-h")) for each in (0, 1))
    assert plain == wrapped and "mcp serve" in plain


@pytest.mark.parametrize("kind", ["key"])
def test_in_a_shell_with_env_it_asks_nothing_and_the_grant_wins(user, home):
    home.program("claude", f'#!/bin/sh\nexec {CLAUDE} "$@"\n')
    with StandIn() as other:
        user.settings = {"env": {"ANTHROPIC_BASE_URL": other.url}}
        env, script = user.start(True)[1], 'eval "$(authctl env)"; exec claude hi'
        with pty.Terminal(home, "sh", "-c", script, env=env, shows_secrets=True) as terminal:
            assert "model" in terminal.expect(r"No\s*model\s*wrote|use\s*this\s*API\s*key")[0]
            terminal.process.terminate(), terminal.process.wait()
        assert not other.requests
    assert user.secret in str(user.calls()[0].raw_headers)
