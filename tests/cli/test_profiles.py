import json
import subprocess

import pytest

from authctl import __version__
from authctl.cli.parser import COMMANDS, load
from harness.home import wait_for

KEY = "sk-ant-api03-fake-typed"


def test_from_a_key_to_curl(home, standin):
    added = home.run("add", "work", "--base-url", standin.url, input=standin.add_key(KEY) + "\n")
    assert "The API accepted it" in added.stderr
    assert "Active profile: work" in added.stderr
    pipeline = f"authctl headers | curl -sSf -H @- {standin.url}/v1/models"
    assert json.loads(subprocess.check_output(pipeline, shell=True))["data"]
    assert home.run("token").stdout == KEY + "\n"
    second = home.run("add", "other", "--base-url", standin.url, input=standin.add_key())
    assert "work (default)\nTo use other for one command, pass -p other." in second.stderr


def test_add_works_offline_and_status_does_not_claim_a_check(home):
    added = home.run("add", "work", "--base-url", "http://127.0.0.1:9", input=KEY)
    assert "could not check" in added.stderr
    assert "Run: authctl doctor" in added.stderr
    assert home.profile("work")["verified_at"] is None
    assert "not checked" in home.run("status", "--check").stdout


def test_add_says_which_profile_cannot_work_and_why(home, standin):
    home.add_key(standin)
    added = home.run("add", "vault", "--kind", "command", "--set", 'command=["no-such-program"]')
    assert "vault is not ready: its program is not on" in added.stderr
    url = f"{standin.url}/v1/messages"
    added = home.run("add", "long", "--base-url", url, input=standin.add_key())
    assert "take /v1/messages off the end" in added.stderr


def test_a_kind_that_cannot_work_does_not_replace_a_stored_key(home, standin):
    key = home.add_key(standin)
    words = ("add", "work", "--replace", "--kind", "command", "--set", 'command=["typo"]')
    assert "not on the daemon's PATH" in home.run(*words, code=1).stderr
    assert home.run("token").stdout.strip() == key
    home.run(*words, "--no-check")
    assert home.profile("work")["kind"] == "command"


def test_check_fails_for_a_command_whose_key_the_api_keeps_refusing(home, standin):
    home.program("key", "#!/bin/sh\necho fake-revoked-key\n")
    settings = {"command": ["key"], "base_url": standin.url}
    home.call("profile.add", name="work", kind="command", settings=settings)

    def check():  # at first the command is run again at once, and may bring another key
        home.call("report", generation=home.call("headers")["generation"], status=401)
        done = home.run("status", "--check", code=None)
        return done.returncode == 1 and "keeps refusing this key (401)" in done.stdout

    wait_for(check, 90)


def test_use_says_what_it_changed_where_a_binding_hides_that(home, standin):
    home.add_key(standin), home.add_key(standin, "other")
    below = home.write("shop/src/file", "").parent
    home.run("use", "work", "--here", cwd=below.parent)
    assert "The default profile is now other" in home.run("use", "other", cwd=below).stderr
    assert "nothing was removed" in home.run("use", "auto", "--here", cwd=below).stderr
    assert "removed" not in home.run("use", "auto", "--here", cwd=below.parent).stderr


def test_a_mistyped_replacement_does_not_destroy_a_working_key(home, standin):
    key = home.add_key(standin, headers={"X-Team": "a"})
    assert "--replace" in home.run("add", "work", input=KEY, code=1).stderr
    assert "nothing was changed" in home.run("add", "work", "--replace", input=KEY, code=1).stderr
    assert home.run("token").stdout.strip() == key
    home.run("add", "work", "--replace", input=standin.add_key(KEY))
    assert {f"x-api-key: {KEY}", "x-team: a"} <= set(home.run("headers").stdout.splitlines())


@pytest.mark.parametrize(
    ("words", "secret", "message"),
    [
        (["--kind", "setup_token"], KEY, "starts with sk-ant-oat01-"),
        (["--kind", "setup_token"], "sk-ant-oat01-fake-short", "80 characters"),
        (
            ["--kind", "oauth"],
            '{"access_token": "fake-aaaa", "refresh_token": "fake-rrrr"}',
            "--client-id",
        ),
        (["--kind", "oauth"], '{"access_token": "fake-aaaa"', "not valid JSON"),
        (["--kind", "nothing"], KEY, "must be one of"),
        (["--base-url", "http://example.com"], KEY, "plain HTTP is for loopback"),
        ([], "", "empty"),
    ],
)
def test_bad_input_is_refused_at_once_and_stores_nothing(home, words, secret, message):
    assert message in home.run("add", "p", *words, input=secret, code=1).stderr
    assert not home.config.exists()


def test_a_secret_in_the_arguments_is_not_echoed(home):
    assert "never in arguments" in home.run("add", "work", KEY, code=2).stderr
    for words in (["add", KEY], ["use", KEY], ["headers", "-p", KEY], ["logout", KEY]):
        home.run(*words, code=1)


def test_a_bundle_from_another_issuer_goes_to_no_api(home, standin):
    words = ["--kind", "oauth", "--token-url", standin.token_url, "--client-id", standin.client_id]
    bundle = json.dumps(standin.issue())
    assert "goes to no API" in home.run("add", "sso", *words, input=bundle).stderr
    assert "goes to no API" in home.run("headers", "-p", "sso", code=1).stderr
    assert (
        "already holds this login" in home.run("add", "twin", *words, input=bundle, code=1).stderr
    )


@pytest.mark.parametrize("key", ["base_url", "token_url"])
def test_a_changed_origin_needs_trust(home, standin, key):
    home.add_login(standin)
    home.configure("profiles", "sso", key, "http://127.0.0.1:9/x")
    assert home.profile("sso")["state"] == "needs_approval"
    for command in ("headers", "refresh"):
        assert "authctl trust sso" in home.run(command, code=1).stderr
    assert "http://127.0.0.1:9" in home.run("trust", "sso").stderr
    home.run("headers")


def test_logout_keeps_the_settings_and_remove_does_not(home, standin):
    home.add_key(standin, "backup")
    home.add_key(standin, fallback=["backup"])
    home.run("logout", "backup", "--yes")
    assert home.profile("backup")["state"] == "missing"
    home.run("status", "--check", "-p", "backup", code=1)
    home.run("remove", "backup", "--yes")
    assert home.profile("work")["fallback"] == []
    assert "profiles.backup" not in home.config.read_text()


def test_status_json_probe_and_no_start(home, standin):
    assert json.loads(home.run("status", "--json", "--no-start").stdout)["daemon"] is None
    home.run("status", "--check", "--no-start", code=1)
    assert "was not running" in home.run("stop").stderr
    assert not home.is_listening()
    home.add_login(standin)
    standin.revoke_key(home.add_key(standin))
    standin.expire_access_tokens()
    status = json.loads(home.run("status", "--json", "--probe", "--check").stdout)
    profiles = {profile["name"]: profile for profile in status["profiles"]}
    assert status["daemon"].keys() >= {"pid", "version", "socket"}
    assert status["default_profile"] == "sso"
    assert profiles["sso"]["verified_at"]
    assert profiles["work"]["state"] == "needs_login"
    assert profiles["work"]["fix"] == "authctl add work --replace"
    assert profiles["work"]["probe"]["words"] == profiles["work"]["reason"]  # so it is said once
    shadowed = home.run("status", env={"ANTHROPIC_API_KEY": KEY}).stdout
    assert "unset ANTHROPIC_API_KEY" in shadowed


def test_usage_errors_and_version(home):
    assert home.run("--version").stdout == f"authctl {__version__}\n"
    assert "did you mean status?" in home.run("stauts", code=2).stderr
    assert "examples:" in home.run("--help").stdout
    home.run("headers", "--nothing", code=2)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_an_example(name):
    assert f"authctl {name}" in load(name)[1].format_help().partition("examples:")[2]


def test_common_slips_are_named(home, standin):
    words = ["--replace", "--base-url", f"{standin.url}/v1", "--set", "headers.x-team=7"]
    said = home.run("add", "wrok", *words, input=standin.add_key()).stderr
    assert "no profile wrok to replace" in said and "take /v1 off" in said
    assert "x-team: 7" in home.run("headers").stdout
    again = home.run("add", "wrok", "--base-url", standin.url, code=1).stderr
    assert "repeat the command with --replace" in again and "Run:" not in again
    assert "remove" not in home.run("login", "wrok", code=1).stderr
    home.run("status", "--check")
    home.run("status", "--check", "--probe", code=1)
    home.write_config('[profiles.wrok]\nkind = "api_key"\nkey = "$MY_KEY"\n')
    assert "needs braces" in home.run("status").stdout
