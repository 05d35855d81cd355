"""`stop` and `restart` refuse to do harm, and a command refuses a daemon of another release."""

import subprocess
import sys

import pytest

from authctl import AuthctlError, connection
from harness.claude import direct_settings, write_login
from harness.home import AUTHCTL, wait_for
from harness.proxied import Granted, refusal
from harness.refresh import refresh_in_flight


def start_daemon_with(home, change):
    home.spawn(sys.executable, "-c", f"{change}; import authctld.__main__ as d; d.main()")
    wait_for(home.is_listening)


@pytest.mark.parametrize("command", ["stop", "restart"])
@pytest.mark.parametrize("name", ["sso", "claude-code"])
def test_a_refresh_in_flight_that_cannot_be_saved_is_not_lost(home, standin, command, name):
    if name == "sso":
        file = home.state / "store.json"
        home.add_login(standin)
    else:
        file = home.path / ".claude/.credentials.json"
        home.may_hold_secrets.add(file.parent)
        write_login(file, standin.issue())
        table = f'[profiles.claude-code]\nrefresh = "direct"\nbase_url = "{standin.url}"\n'
        home.write_config(f"allow_subscription = true\n{table}{direct_settings(standin)}")
        home.status()
    with refresh_in_flight(standin, name):
        (obstacle := file.with_name(f".{file.name}.authctl-new")).mkdir()
        ending = home.spawn(AUTHCTL, command, stderr=subprocess.PIPE, text=True)
        with pytest.raises(subprocess.TimeoutExpired):
            ending.wait(3)
    assert "the daemon keeps running" in ending.communicate()[1]
    assert ending.returncode == 1
    obstacle.rmdir()
    wait_for(lambda: home.run(command, code=None).returncode == 0)
    assert home.call("profile.refresh", profile=name)["renewed"]
    assert standin.counts["reused"] == 0


def test_a_refresh_whose_reply_does_not_come_is_named(home, standin):
    start_daemon_with(home, "import authctld.ipc.ops.daemon as ops; ops._LAST_RENEWAL = 0.1")
    home.add_login(standin)
    with refresh_in_flight(standin):
        assert "the renewal of sso has no reply yet" in home.run("stop", code=1).stderr
    home.run("stop")


def test_a_typo_in_the_config_stops_a_restart_and_is_named_to_tools(home, standin):
    key = home.add_key(standin)
    good = home.config.read_text()
    with Granted(home) as tool:
        home.write_config(good + "bse_url = 1\n")
        said = home.run("restart", code=1).stderr
        assert "keeps running" in said and "bse_url" in said
        assert tool.ask().is_success

        home.run("stop")
        assert "bse_url" in home.run("restart", code=1).stderr
        assert refusal(reply := tool.ask(), 503, "bad_config") and "bse_url" in reply.text
        for op in ("token", "profile.refresh", "profile.probe"):
            with pytest.raises(AuthctlError, match="bse_url"):
                home.call(op, profile="work", name="work")

        home.write_config(good)
        assert home.call("token")["token"] == key
        assert tool.ask().is_success


def test_a_command_does_not_act_through_a_daemon_of_another_release(home, standin, monkeypatch):
    start_daemon_with(home, "import authctl; authctl.__version__ = '0.0.9'")
    monkeypatch.setattr(connection, "_met_own_release", True)  # as in a `run` from before
    key = home.add_key(standin)
    assert home.run("remove", "work", code=1).stderr.endswith("Run: authctl restart\n")
    assert home.run("token").stdout == key + "\n"
    home.run("stop")
