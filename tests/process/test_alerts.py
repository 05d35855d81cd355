import json
import os
import signal
import subprocess

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st
from jeepney import HeaderFields, message_bus, new_method_return
from jeepney.io.blocking import open_dbus_connection

from authctl import AuthctlError
from authctl.standin.exchange import Reply
from authctld.process import desktop
from authctld.process.alerts import review
from harness.claude import document
from harness.home import wait_for
from harness.proxied import Granted

# No service folder, so it starts nothing.
BUS = """<busconfig><listen>unix:path={path}</listen><policy context="default">
<allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy></busconfig>"""
HOOK = 'echo "$AUTHCTL_PROFILE|$AUTHCTL_STATE|$AUTHCTL_FIX|$ANTHROPIC_API_KEY" >> ~/told'


@pytest.fixture
def notifications(home, monkeypatch):
    """A desktop of the test's own. Call it for the next notification's arguments."""
    config = home.write("bus.xml", BUS.format(path=home.path / "bus"))
    command = ("dbus-daemon", f"--config-file={config}", "--print-address")
    address = home.spawn(*command, stdout=subprocess.PIPE, text=True).stdout.readline().strip()
    monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", address)
    with open_dbus_connection(address) as bus:
        bus.send_and_get_reply(message_bus.RequestName("org.freedesktop.Notifications"))

        def take():
            while (call := bus.receive(timeout=60)).header.fields.get(
                HeaderFields.member
            ) != "Notify":
                pass
            bus.send(new_method_return(call, "u", (1,)))
            return call.body

        yield take


def refuse(home, standin, name):
    standin.script("/v1/oauth/token", Reply(400, {"error": "invalid_grant"}))
    with pytest.raises(AuthctlError, match="invalid_grant"):
        home.call("profile.refresh", profile=name)


def told(home, count):
    path = home.path / "told"
    wait_for(lambda: path.exists() and path.read_text().count("\n") >= count)
    return path.read_text().splitlines()


def test_each_incident_is_told_once_even_across_a_restart(home, standin, notifications):
    home.start_daemon(env={"ANTHROPIC_API_KEY": "fake-key-1", "ANTHROPIC_BASE_URL": standin.url})
    home.configure("notify", "command", ["sh", "-c", HOOK])
    for name in ("sso", "other", "gone"):
        home.add_login(standin, name)
    refuse(home, standin, "sso")
    title, body = notifications()[3:5]
    assert title == "authctl: sso needs you"
    assert "invalid_grant" in body
    assert body.endswith("Run: authctl add sso --replace")
    assert told(home, 1) == ["sso|needs_login|authctl add sso --replace|"]

    refuse(home, standin, "sso")
    home.call("profile.logout", yes=True, name="gone")
    home.stop_daemon()
    refuse(home, standin, "other")
    assert notifications()[3] == "authctl: other needs you"

    home.add_login(standin, "sso")
    wait_for(lambda: "sso" not in (home.state / "alerts.json").read_text())
    refuse(home, standin, "sso")
    assert notifications()[3] == "authctl: sso needs you"
    assert [line.split("|")[0] for line in told(home, 3)] == ["sso", "other", "sso"]


def test_a_token_that_just_runs_out_is_told_and_a_broken_hook_harms_nothing(home, standin):
    newer = home.write(home.state / "alerts.json", '{"version": 2}')
    home.write_config(
        "allow_subscription = true\n"
        f'[profiles.claude-code]\nrefresh = "follow"\nbase_url = "{standin.url}"\n'
        '[notify]\ndesktop = false\ncommand = ["/no/such/hook"]\n'
    )
    home.status()
    home.write(".claude/.credentials.json", json.dumps(document(standin.issue(3))))
    wait_for(lambda: "[notify] command: `hook` cannot be started" in home.log())
    assert home.profile("claude-code")["state"] == "needs_login"
    assert "desktop" not in home.log()
    assert newer.read_text() == '{"version": 2}'


def test_on_macos_the_text_is_never_script(home):
    home.program("osascript", '#!/bin/sh\nprintf "%s\\n" "$3" "$4" > ~/shown\n')
    assert trio.run(desktop.show, "title", '" & (do shell script "x")', "darwin")
    assert (home.path / "shown").read_text() == 'title\n" & (do shell script "x")\n'
    assert not trio.run(desktop.show, "title", "there is no bus", "linux")


@given(st.lists(st.sampled_from(["ready", "retrying", "locked", "needs_login", "needs_approval"])))
def test_one_alert_between_two_working_states(states):
    open_incidents, alerts, expected, mended = set(), 0, 0, True
    for state in states:
        profile = {"name": "p", "kind": "oauth", "state": state}
        new, open_incidents = review([profile], open_incidents, ())
        alerts += len(new)
        if state.startswith("needs_") and mended:
            expected, mended = expected + 1, False
        mended = mended or state == "ready"
        assert alerts == expected


def test_claude_codes_logout_counts_only_if_its_login_was_in_use():
    profile = {"name": "claude-code", "kind": "claude_code", "state": "missing"}
    assert review([profile], (), ()) == ([], set())
    assert review([profile], (), {"claude-code"}) == ([profile], {"claude-code"})


def test_a_profiles_budget_is_told_even_if_the_daemon_stops_at_once(home, standin, notifications):
    home.add_key(standin, budget=0.00001)
    home.configure("notify", "command", ["sh", "-c", f"sleep 0.5; {HOOK}"])
    assert Granted(home).ask().is_success
    os.kill(home.status()["daemon"]["pid"], signal.SIGTERM)
    assert {notifications()[3] for _ in range(2)} == {
        f"authctl: work has spent {percent}% of its budget" for percent in (80, 100)
    }
    fix = "authctl set work budget=1"
    assert sorted(told(home, 2)) == [f"work|budget_spent|{fix}|", f"work|budget_warning|{fix}|"]
