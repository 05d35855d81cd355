"""Whatever a command can set up, a command can change or undo."""

import json
import subprocess
import threading
import tomllib

from harness import claude
from harness.home import wait_for
from harness.proxied import CURL, Granted

TOKEN = "sk-ant-oat01-fake-" + "t" * 80


def advised(error):
    """The words of the authctl command that a message advises."""
    return error.rpartition("Run: authctl ")[2].split()


def log_claude_code_in(home, standin):
    home.write_config(f'[profiles.claude-code]\nbase_url = "{standin.url}"\n')
    claude.write_login(home.write(".claude/.credentials.json", ""), standin.issue())


def test_two_tools_share_claude_codes_login_until_consent_is_withdrawn(home, standin):
    log_claude_code_in(home, standin)
    home.run("use", "claude-code", "--yes")
    home.run("run", "--", "sh", "-c", CURL)
    assert "Active profile: claude-code" in home.run("status").stdout

    with Granted(home) as tool:
        assert tool.ask().is_success
        said = home.run("logout", "claude-code", "--yes", code=1).stderr
        assert "claude auth logout" in said
        home.run(*advised(said))
        sent = len(standin.requests)
        assert tool.ask().json()["error"]["code"] == "not_enabled" and len(standin.requests) == sent
        home.run("headers", code=1)
        assert "--yes" in home.run("consent", "give", code=1).stderr
        home.run("consent", "give", "--yes")
        assert tool.ask().is_success


def test_three_commands_put_two_tools_on_one_key(home, standin):
    key = standin.add_key()
    home.run("add", "work", "--base-url", standin.url, input=key)
    home.run("run", "--", "sh", "-c", CURL)
    home.run("ask", "Hello")
    calls = [each for each in standin.requests if each.route == "/v1/messages"]
    assert [each.header("x-api-key") for each in calls] == [key, key]


def test_context_1m_can_be_set_for_one_model(home, standin):
    home.add_key(standin)
    home.configure("models", "claude-sonnet-4-5", "context_1m", True)
    for model, is_long in ("claude-sonnet-4-5", True), ("claude-haiku-4-5", False):
        home.run("ask", "--model", model, "Hello")
        assert ("context-1m-2025-08-07" in standin.requests[-1].betas) == is_long


def test_the_advice_of_login_claude_code_leads_somewhere(home, standin):
    log_claude_code_in(home, standin)
    assert "Run: claude auth login" in home.run("login", "claude-code", code=1).stderr
    said = home.run("login", "claude-code", "--client-id", standin.client_id, code=1).stderr
    home.run(*advised(said))
    home.run("set", "-p", "claude-code", f"token_url={standin.token_url}")
    home.run("use", "claude-code", "--yes")
    home.run("refresh", "claude-code")
    assert standin.counts["refreshes"] == 1


def test_set_changes_only_the_named_keys_and_keeps_the_secret(home, standin):
    key = home.add_key(standin, reveal="never", default_model="old")
    said = home.run("set", "work", "headers.x-team=7", "--unset", "default_model", "reveal=always")
    assert "default_model" not in home.config.read_text()
    home.run(*advised(said.stderr.splitlines()[1]))
    assert home.call("headers")["headers"].items() >= {("x-api-key", key), ("x-team", "7")}
    before = home.config.read_text()
    assert "no profile wrok" in home.run("set", "wrok", "budget=1", code=1).stderr
    assert "did you mean budget?" in home.run("set", "work", "budgt=1", code=1).stderr
    for words in (["work"], ["budget=1"], ["work", "budget"], ["work", "key=sk-ant-fake-1234"]):
        home.run("set", *words, code=2)
    assert home.config.read_text() == before


def test_a_rename_takes_along_all_that_names_the_profile(home, standin):
    home.write_config(
        'default_profile = "work"\n\n'
        '# About work\n[profiles.work] # the main one\nkind = "api_key"\n# Ours\nbudget = 100\n'
        f'[tools.aider]\nprofile = "work"\n[folders]\n"{home.path}" = "work"\n'
    )
    key = home.add_key(standin)
    home.call("gateway.set", name="work", part="headers", key="x-gate", secret="fake-gate-secret")
    home.add_key(standin, "other", fallback=["work"])
    replies, is_over = [], threading.Event()
    with Granted(home, profile="work") as tool:

        def keep_asking():
            while not is_over.wait(0.005):
                replies.append(tool.ask().status_code)

        (asking := threading.Thread(target=keep_asking)).start()
        wait_for(lambda: replies)
        try:
            home.run("rename", "work", "acme.eu")
        finally:
            is_over.set()
            asking.join()
        spent = home.profile("acme.eu")["budget"]["spent"]
        assert tool.ask().is_success and set(replies) == {200}
        each = home.profile("acme.eu")["budget"]["spent"] - spent
    assert round(spent / each) == len(replies)
    sent = standin.requests[-1]
    assert (sent.header("x-api-key"), sent.header("x-gate")) == (key, "fake-gate-secret")
    text = home.config.read_text()
    assert '# About work\n[profiles."acme.eu"] # the main one' in text and "# Ours" in text
    assert "work" not in json.dumps(tomllib.loads(text)).replace(str(home.path), "")
    assert not home.status()["problems"]


def test_a_rename_loses_no_login_and_loosens_nothing(home, standin):
    home.add_login(standin, reveal="never")
    home.configure("profiles", "sso", "reveal", None)
    key = home.add_key(standin)
    for old, new in (
        ("sso", "work"),
        ("sso", "env"),
        ("env", "new"),
        ("none", "new"),
        ("sso", "a b"),
    ):
        home.run("rename", old, new, code=1)
    home.run("rename", "-p", "sso", "company")
    home.stop_daemon()
    home.run("refresh", "company")
    assert "never" in home.run("token", "company", code=1).stderr
    assert home.call("token", profile="work")["token"] == key


def test_use_names_the_live_tools_that_it_did_not_move(home, standin):
    home.add_key(standin)
    other = home.add_key(standin, "other")
    with Granted(home, "editor") as tool:
        assert "editor" not in home.run("use", "work").stderr
        said = home.run("use", "other").stderr
        assert "editor still bills work" in said
        subprocess.run(said.rpartition("run: ")[2], shell=True, check=True)
        assert tool.ask().is_success and standin.requests[-1].header("x-api-key") == other


def test_add_stores_a_setup_token_as_one(home, standin):
    words = ("--base-url", standin.url, "--yes")
    assert (
        "--kind setup_token"
        in home.run("add", "a", "--kind", "api_key", *words, input=TOKEN, code=1).stderr
    )
    home.run("add", "a", *words, input=standin.add_key(TOKEN))
    assert home.profile("a")["kind"] == "setup_token"
    assert "refresh token" in home.run("add", "b", input="sk-ant-ort01-fake-1234", code=1).stderr


def test_a_key_is_not_written_to_the_config_as_a_setting(home, standin):
    key = home.add_key(standin)
    for words in (("set", "work"), ("add", "other", "--set")):
        said = home.run(*words, f"headers.x-api-key={key}", code=2).stderr
        assert "authctl gateway set" in said and key not in said
    assert key not in home.config.read_text()
