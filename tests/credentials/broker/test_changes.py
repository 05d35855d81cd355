"""Commands that change a profile do what they say, or nothing."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from authctl import AuthctlError
from authctl.standin import Reply
from harness.home import wait_for


@pytest.mark.parametrize("name", ["sso", "twin"])
def test_a_bundle_that_has_been_spent_here_is_not_added_again(home, standin, name):
    bundle = home.add_login(standin, bundle=standin.issue())
    home.add_login(standin, bundle=bundle)  # harmless until it has been renewed
    home.call("profile.refresh", profile="sso")
    with pytest.raises(AuthctlError, match="sso already holds this login"):
        home.add_login(standin, name, bundle)
    home.call("profile.refresh", profile="sso")
    assert standin.counts["reused"] == 0


def test_another_kind_does_not_inherit_the_old_kinds_token_url(home, standin):
    home.add_login(standin)
    settings = {"identity_token_file": str(home.write("id", "fake-identity"))}
    settings |= {"federation_rule_id": "r", "organization_id": "o"}
    home.call("profile.add", name="sso", kind="federation", settings=settings, replace=True)
    assert "token_url" not in home.config.read_text()
    assert home.profile("sso")["base_url"] == standin.url


def test_use_auto_changes_nothing_while_the_store_is_locked(home, standin):
    home.add_key(standin)
    home.call("store.move", holder="passphrase", passphrase="fake-correct horse")
    home.call("store.lock")
    with pytest.raises(AuthctlError, match="is locked"):
        home.call("profile.use", name="auto")
    assert home.status()["default_profile"] == "work"


def test_a_folder_is_unbound_however_the_config_spells_it(home):
    home.write_config('default_profile = "env"\n[folders]\n"~/project/" = "claude-code"\n')
    folder = str(home.path / "project")
    assert home.status(cwd=folder)["selected"]["why"] == "folder"
    home.call("profile.use", name="auto", folder=folder)
    assert home.status(cwd=folder)["selected"]["why"] == "default"


def test_trust_approves_no_address_that_it_could_not_read(home, standin):
    home.add_key(standin)
    config = home.config.read_text()
    home.write_config(config.replace(standin.url, "${GATEWAY}"))
    with pytest.raises(AuthctlError, match="GATEWAY"):
        home.call("profile.trust", name="work")
    home.write_config(config)
    wait_for(lambda: home.profile("work")["state"] == "ready")


def test_logout_is_refused_where_the_profile_would_go_on_paying(home):
    home.write_config(
        '[profiles.vault]\nkind = "command"\ncommand = ["true"]\n'
        '[profiles.plain]\nkind = "api_key"\nkey = "fake-in-the-config"\n'
    )
    for name in ("vault", "plain"):
        assert f"authctl remove {name}" in home.run("logout", name, "--yes", code=1).stderr


def test_a_cloud_that_lacks_its_gateway_secret_is_not_ready(home):
    home.write_config(
        '[profiles.aws]\nkind = "bedrock"\nregion = "us-east-1"\n'
        'base_url = "http://127.0.0.1:1"\nheaders = { x-gate = "<stored>" }\n'
    )
    assert home.profile("aws")["fix"] == "authctl gateway set aws --header x-gate"


def test_rotating_a_key_does_not_make_it_pay_for_a_removed_default(home, standin):
    home.add_key(standin, "work")
    home.add_key(standin, "spare")
    home.call("profile.remove", yes=True, name="work")
    for name in ("spare", "new"):
        home.add_key(standin, name)
        assert home.status()["selected"] is None


def at_once(*jobs):
    """The error codes of the jobs that failed."""
    with ThreadPoolExecutor(len(jobs)) as pool:
        errors = [future.exception() for future in [pool.submit(job) for job in jobs]]
    return [error.code for error in errors if error]


def test_of_two_adds_of_one_name_one_is_refused(home, standin):
    home.status()
    release = threading.Event()
    standin.script("/v1/models", Reply.held(release), Reply.held(release))

    def add():
        settings = {"base_url": standin.url}
        home.call("profile.add", name="w", secret=standin.add_key(), settings=settings, check=True)

    def release_both():
        wait_for(lambda: len(list(standin.requests)) == 2)
        release.set()

    assert at_once(add, add, release_both) == ["exists"]


def test_of_adds_of_one_login_under_several_names_one_succeeds(home, standin):
    home.status()
    bundle = standin.issue()
    jobs = [partial(home.add_login, standin, name, bundle) for name in "abcdef"]
    assert at_once(*jobs) == ["exists"] * 5
