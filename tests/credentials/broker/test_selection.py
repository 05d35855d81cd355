"""Who pays."""

import json

import pytest

import authctl
from authctl import AuthctlError
from harness import claude
from harness.home import wait_for

SETUP_TOKEN = "sk-ant-oat01-fake-" + "x" * 70


def payer(home, *words, **options):
    return json.loads(home.run("headers", "--json", *words, **options).stdout)["profile"]


def test_flag_beats_variable_beats_nearest_folder_beats_default(home, standin):
    for name in "abcde":
        home.add_key(standin, name)
    inner = home.path / 'a "${HOME}" é/inner/deep'
    inner.mkdir(parents=True)
    home.run("use", "b", "--here", cwd=inner.parent.parent)
    home.run("use", "c", "--here", cwd=inner.parent)
    assert payer(home) == "a"
    assert payer(home, cwd=inner.parent.parent) == "b"
    assert payer(home, cwd=inner) == "c"
    assert payer(home, cwd=inner, env={"AUTHCTL_PROFILE": "d"}) == "d"
    assert payer(home, "-p", "e", cwd=inner, env={"AUTHCTL_PROFILE": "d"}) == "e"
    assert f"Active profile: c (bound to {inner.parent})" in home.run("status", cwd=inner).stdout
    home.run("use", "auto", "--here", cwd=inner.parent)
    assert payer(home, cwd=inner) == "b"


def test_auto_refuses_a_tie_and_keeps_its_choice(home, standin):
    home.add_key(standin, "a")
    home.add_key(standin, "b")
    home.configure("default_profile", "auto")
    assert "a and b are equally good" in home.run("headers", code=1).stderr
    home.run("remove", "b", "--yes")
    assert payer(home) == "a"
    home.add_login(standin)
    home.stop_daemon()
    assert payer(home) == "a"
    home.run("use", "auto")
    assert payer(home) == "sso"


def test_the_payer_does_not_change_when_its_profile_or_the_config_goes(home, standin):
    home.start_daemon({"ANTHROPIC_API_KEY": "sk-ant-api03-fake-env"})
    home.add_key(standin)
    config = home.config.read_text()
    home.config.unlink()
    assert "no profile work" in home.run("headers", code=1).stderr
    assert "authctl remove work" in home.run("status").stdout
    home.config.write_text(config)
    assert "No active profile" in home.run("remove", "work", "--yes").stderr
    home.run("headers", code=1)


def test_a_subscription_needs_agreement_once(home):
    refused = home.run(
        "add", "max", "--kind", "setup_token", "--no-check", input=SETUP_TOKEN, code=1
    )
    for words in ("not Anthropic's permission", "may refuse", "--yes"):
        assert words in refused.stderr
    assert not home.config.exists()
    home.run("add", "max", "--kind", "setup_token", "--no-check", "--yes", input=SETUP_TOKEN)
    assert authctl.headers() == {
        "anthropic-version": "2023-06-01",
        "authorization": f"Bearer {SETUP_TOKEN}",
        "anthropic-beta": "oauth-2025-04-20",
    }
    home.configure("allow_subscription", False)
    assert (home.profile("max")["state"], home.profile("max")["fix"]) == (
        "not_enabled",
        "authctl consent give",
    )


def test_a_subscription_is_recognised_whatever_kind_was_declared(home, standin):
    home.start_daemon({"ANTHROPIC_AUTH_TOKEN": SETUP_TOKEN})
    assert home.profile("env")["state"] == "not_enabled"
    assert "subscription" in home.run("add", "k", "--no-check", input=SETUP_TOKEN, code=1).stderr
    with pytest.raises(AuthctlError, match="subscription"):
        home.add_login(standin, bundle=standin.issue(prefix=claude.PREFIX))


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"ANTHROPIC_API_KEY": "fake-one1", "ANTHROPIC_AUTH_TOKEN": "fake-two2"}, "fake-one1"),
        (
            {"ANTHROPIC_API_KEY": "authctl-grant-x", "API_KEY": "sk-ant-fake-two2"},
            "sk-ant-fake-two2",
        ),
        ({"API_KEY": "fake-of-another-service"}, None),
    ],
)
def test_env_serves_a_daemon_started_by_hand(home, variables, expected):
    home.start_daemon(variables)
    assert home.run("token", code=None).stdout.strip() == (expected or "")


def test_a_daemon_that_a_client_starts_does_not_get_its_key(home):
    done = home.run("headers", env={"ANTHROPIC_API_KEY": "sk-ant-api03-fake-shell"}, code=1)
    assert "authctl import" in done.stderr


def test_a_429_moves_to_a_fallback_that_looks_the_same_and_back(home, standin):
    home.add_key(standin, "far", base_url="http://127.0.0.1:9")
    home.add_login(standin)
    home.add_key(standin, "backup")
    home.add_key(standin, "work", fallback=["far", "sso", "backup"])
    first = home.call("headers", profile="work")
    home.call("report", generation=first["generation"], status=429, retry_after=2)
    assert home.profile("work")["state"] == "cooling_down"
    assert home.profile("work")["until"]
    assert home.call("headers", profile="work")["profile"] == "backup"
    wait_for(lambda: home.call("headers", profile="work")["profile"] == "work")


def test_one_subscription_never_stands_in_for_another(home):
    for name in ("a", "b"):
        home.run("add", name, "--kind", "setup_token", "--no-check", "-y", input=SETUP_TOKEN + name)
    home.configure("profiles", "a", "fallback", ["b"])
    home.call("report", generation=home.call("headers")["generation"], status=429)
    assert home.call("headers")["profile"] == "a"


def test_use_auto_chooses_at_once_so_that_a_later_add_does_not_take_over(home, standin):
    home.add_key(standin)
    assert "Active profile: work" in home.run("use", "auto").stderr
    home.add_key(standin, "personal")
    assert payer(home) == "work"
    assert "nothing was changed" in home.run("use", "auto", code=1).stderr  # now a tie
    assert payer(home) == "work"


def test_a_binding_to_a_removed_profile_is_named_with_its_own_fix(home, standin):
    home.add_key(standin)
    home.add_key(standin, "personal")
    home.run("use", "personal", "--here")
    home.run("remove", "personal", "--yes")
    assert f"to which {home.path} is bound" in home.run("token", code=1).stderr
    assert "Run: authctl use PROFILE --here" in home.run("use", "work").stderr
    home.run("use", "work", "--here")
    assert payer(home) == "work"
