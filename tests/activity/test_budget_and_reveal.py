"""A budget cannot bind a program that holds the secret, so it must be shown on purpose."""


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
