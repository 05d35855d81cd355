"""A budget cannot bind a program that holds the secret, so it must be shown on purpose."""

import pytest

from harness.proxied import Granted


@pytest.mark.parametrize("key", ["stop_at", "requests_per_second"])
def test_a_profiles_other_limits_hide_its_secret_too(home, standin, key):
    home.add_key(standin, **{key: 80})
    assert f"work has a {key}" in home.run("token", code=1).stderr


def test_so_does_each_limit_of_a_grant_around_the_caller(home, standin):
    key = home.add_key(standin)
    assert key in home.run("run", "--", "authctl", "token").stdout
    inner = ("--", "authctl", "run", "--", "authctl", "headers", "-p", "work")
    for limit in ("--budget=0", "--stop-at=80", "--model=x", "--rate=5", "--expires=1h"):
        refused = home.run("run", limit, *inner, code=1)
        assert (refused.stdout, 'reveal = "always"' in refused.stderr) == ("", True)
    with Granted(home, budget=1) as tool:
        home.run("token", env={"ANTHROPIC_API_KEY": tool.token}, code=1)
        home.configure("profiles", "work", "reveal", "always")
        assert key in home.run("token", env={"ANTHROPIC_API_KEY": tool.token}).stdout


def test_a_profile_with_a_budget_shows_its_secret_only_if_reveal_allows(home, standin):
    key = home.add_key(standin)
    assert key in home.run("token").stdout
    home.configure("profiles", "work", "budget", 1)
    for command in ("token", "headers"):
        refused = home.run(command, code=1)
        assert (refused.stdout, 'reveal = "always"' in refused.stderr) == ("", True)
    home.run("run", "--", "true")

    home.configure("profiles", "work", "reveal", "always")
    assert key in home.run("token").stdout
    home.configure("profiles", "work", "reveal", None)
    home.run("token", code=1)
    home.configure("profiles", "work", "budget", None)
    assert key in home.run("token").stdout


def test_a_fallback_with_a_budget_is_not_shown_in_another_profiles_place(home, standin):
    home.add_key(standin, "spare", budget=1)
    key = home.add_key(standin, fallback=["spare"])
    generation = home.call("token", profile="work")["generation"]
    home.call("report", generation=generation, status=429)
    assert home.call("token", profile="work")["token"] == key
