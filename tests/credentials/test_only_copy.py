"""No command destroys the only copy of a working secret unasked."""

import socket

import pytest

from authctl.standin import Reply


def key_of(home):
    return home.call("token", profile="work")["token"]


def test_a_key_gives_way_only_to_one_that_the_api_accepts(home, standin):
    old, words = home.add_key(standin), ("add", "work", "--replace")
    portal = Reply(200, b"<html>Sign in to the Wi-Fi</html>")
    for reply in (*(Reply(status, {}) for status in (400, 403, 404, 429, 503)), portal):
        standin.script("/v1/models", reply)
        assert "--no-check" in home.run(*words, input=standin.add_key(), code=1).stderr
        assert key_of(home) == old
    with socket.socket() as unserved:
        unserved.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unserved.getsockname()[1]}"
        home.run(*words, "--base-url", url, input=standin.add_key(), code=1)
    assert key_of(home) == old

    home.run(*words, input=(accepted := standin.add_key()))
    assert key_of(home) == accepted
    home.run(*words, "--no-check", input="fake-unchecked")
    assert key_of(home) == "fake-unchecked"


@pytest.mark.parametrize("command", ["logout", "remove"])
def test_deleting_a_stored_key_needs_a_yes(home, standin, command):
    key = home.add_key(standin)
    config = home.config.read_text()
    assert "--yes" in home.run(command, "work", code=1).stderr
    assert (key_of(home), home.config.read_text()) == (key, config)
    home.run(command, "work", "--yes")
    home.run("token", "-p", "work", code=1)


def test_so_does_a_gateways_secret_and_a_key_in_the_config(home):
    home.write_config('[profiles.work]\nkind = "api_key"\nkey = "fake-in-the-config"\n')
    assert "--yes" in home.run("remove", "work", code=1).stderr
    home.run("gateway", "set", "work", "--header", "x-gate", input="fake-gateway")
    assert "--yes" in home.run("gateway", "unset", "work", "--header", "x-gate", code=1).stderr
    headers = home.call("headers", profile="work")["headers"]
    assert (headers["x-api-key"], headers["x-gate"]) == ("fake-in-the-config", "fake-gateway")


def test_a_profile_with_no_secret_goes_without_a_question(home):
    home.write_config('[profiles.work]\nkind = "command"\ncommand = ["false"]\n')
    home.run("remove", "work")
    assert "work" not in home.config.read_text()
