"""The desktop keyring as the key holder, against the real gnome-keyring."""

import signal
import socket

import pytest

from authctl import AuthctlError
from authctld.base.account import buses
from harness.disk import contents
from harness.home import wait_for
from harness.keyring import Desktop


@pytest.fixture
def desktop(home, monkeypatch):
    with Desktop(home, monkeypatch) as desktop:
        yield desktop


def served(home):
    wait_for(lambda: home.profile("work")["state"] == "ready", 60)
    return home.call("headers", profile="work")["headers"]["x-api-key"]


def store_files(home):
    return {name: data for name, data in contents(home.state).items() if name.startswith("store")}


def test_it_is_the_default_and_a_move_leaves_no_old_key(home, standin, desktop):
    desktop.log_in()
    key = home.add_key(standin)
    assert "Key holder: keyring, which protects against" in home.run("status").stdout
    [material] = desktop.keys()
    assert len(bytes.fromhex(material)) == 32
    assert store_files(home).keys() == {"store.json"}

    home.call("store.move", holder="file")
    assert desktop.keys() == []
    home.call("store.move", holder="keyring")
    assert store_files(home).keys() == {"store.json"}
    home.stop_daemon()
    assert served(home) == key

    desktop.secret_tool("clear", "service", "authctl")
    home.stop_daemon()
    before = store_files(home)
    assert "is not in the desktop keyring" in home.profile("work")["reason"]
    assert home.profile("work")["fix"] == "authctl store reset"
    assert (store_files(home), desktop.keys()) == (before, [])


def test_a_late_locked_or_hung_keyring_means_locked_and_then_recovers(home, standin, desktop):
    desktop.log_in()
    key = home.add_key(standin)
    before = (store_files(home), desktop.keys())

    def restart_and_expect(cause):
        home.stop_daemon()
        profile = home.profile("work")
        assert (profile["state"], profile["fix"]) == ("locked", "authctl unlock")
        assert cause in profile["reason"]
        with pytest.raises(AuthctlError, match="keyring") as refusal:
            home.add_key(standin, "other")
        assert refusal.value.code == "locked"

    def expect_recovery():
        assert served(home) == key
        assert (store_files(home), desktop.keys()) == before

    desktop.log_out()
    restart_and_expect("no desktop keyring is running")
    desktop.log_in()
    expect_recovery()

    desktop.start_keyring(unlock=False)
    restart_and_expect("the desktop keyring is locked")
    desktop.start_keyring()
    expect_recovery()

    desktop.keyring.send_signal(signal.SIGSTOP)
    restart_and_expect("does not answer")
    desktop.keyring.send_signal(signal.SIGCONT)
    expect_recovery()


def test_a_keyring_that_would_need_a_dialog_is_not_the_default(home, standin, desktop):
    desktop.log_in(unlock=False)
    home.add_key(standin)
    assert home.status()["store"]["key_holder"] == "file"
    with pytest.raises(AuthctlError, match="the key was not moved: no desktop keyring"):
        home.call("store.move", holder="keyring")


def test_the_accounts_bus_is_used_only_from_the_accounts_home(tmp_path_factory):
    runtime = tmp_path_factory.mktemp("r")
    address = f"unix:path={runtime}/bus"
    named = {"DBUS_SESSION_BUS_ADDRESS": f"{address},guid=1", "XDG_RUNTIME_DIR": str(runtime)}
    assert buses(named, runtime, home=True) == []  # nothing is there yet
    with socket.socket(socket.AF_UNIX) as bus:
        bus.bind(f"{runtime}/bus")
        assert buses({}, runtime, home=True) == [address]  # as under cron
        assert buses(named, runtime, home=True) == [address]
        assert buses(named, runtime, home=False) == []
        assert buses(named, runtime / "elsewhere", home=False) == [address]
        assert buses({"DBUS_SESSION_BUS_ADDRESS": "disabled:"}, runtime, home=True) == []
