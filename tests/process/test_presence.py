"""Something deletes the running daemon's lock, sockets or whole folder."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from authctl.common import places
from authctl.spawn import EXIT_ALREADY_RUNNING, daemon_command, store_holder
from harness.home import AUTHCTL, wait_for
from harness.proxied import Granted
from harness.refresh import refresh_in_flight


@pytest.mark.parametrize("what", ["lock and socket", "spare lock"])
def test_no_second_daemon_spends_the_token_again(home, standin, what):
    daemon = home.start_daemon()
    home.add_login(standin)
    with refresh_in_flight(standin):
        daemon.send_signal(signal.SIGSTOP)  # so that it cannot be the quicker one
        try:
            if what == "folder":
                shutil.rmtree(home.state)
            else:
                spare = what == "spare lock"
                os.unlink(places.short_path("store.lock") if spare else places.lock_file())
                os.unlink(places.socket_path())
            second = home.spawn(*daemon_command(), stderr=subprocess.DEVNULL)
            assert second.wait(20) == EXIT_ALREADY_RUNNING
            client = home.spawn(AUTHCTL, "token", stdout=subprocess.DEVNULL)
        finally:
            daemon.send_signal(signal.SIGCONT)
    assert client.wait(60) == 0
    assert store_holder() == daemon.pid
    home.run("restart")
    assert store_holder() == daemon.pid
    home.run("stop")
    assert not os.path.exists(places.short_path("store.lock"))
    assert home.call("profile.refresh")["renewed"]
    assert standin.counts["reused"] == 0


def test_it_keeps_serving_when_a_cleaner_deletes_its_sockets(home, standin, monkeypatch):
    monkeypatch.setenv("AUTHCTL_HOME", str(home.path / ("long" * 30)))
    daemon = home.start_daemon()
    home.add_key(standin)
    with Granted(home) as tool:
        files = [Path(places.socket_path()), Path(tool.socket)]
        assert not any(file.is_relative_to(home.path) for file in files)
        for file in 2 * files:
            file.unlink()
            wait_for(file.exists)
        assert tool.ask().is_success
    assert home.status()["daemon"]["pid"] == daemon.pid
    home.run("stop")
    assert not any(file.exists() for file in files)


def test_it_ends_when_its_scratch_home_is_thrown_away(home, standin, monkeypatch):
    monkeypatch.setenv("AUTHCTL_HOME", str(home.path / "scratch/authctl"))
    daemon = home.start_daemon()
    home.add_key(standin)
    (home.path / "scratch").rename(home.path / "trash")
    assert daemon.wait(30) == 0
    assert not (home.path / "scratch").exists()
