"""Refreshes in the real daemon."""

import os
import signal
import socket
import threading

import authctl
from authctl.common import places, wire
from authctl.demo.crowd import run_crowd
from authctl.standin import Reply
from harness.home import wait_for

TOKEN = "/v1/oauth/token"


def accepted(standin, profile=None):
    return standin.issuer.accepts(authctl.headers(profile)["authorization"].split()[1])


def begin_refresh(standin, name="sso"):
    """Returns once the server has rotated: the client's socket, and what releases the reply."""
    standin.script(TOKEN, Reply.held(release := threading.Event()))
    client = socket.socket(socket.AF_UNIX)
    client.connect(places.socket_path())
    client.sendall(wire.encode({"v": 1, "op": "profile.refresh", "profile": name}))
    wait_for(lambda: standin.counts["refreshes"])
    return client, release


def test_100_processes_through_20_rotations(home, standin):
    home.add_login(standin)

    def rotate():
        # Driven from here rather than by short tokens, which a busy machine could outlast.
        for _ in range(20):
            calls = standin.counts["api_ok"]
            wait_for(lambda calls=calls: standin.counts["api_ok"] >= calls + 100)
            home.call("profile.refresh")

    worked, failed = run_crowd(100, standin.url, 0.2, os.environ, rotate)
    assert (failed, standin.counts["api_401"], standin.counts["reused"]) == (0, 0, 0)
    assert standin.counts["refreshes"] == 20
    assert worked >= 2000


def test_a_hang_up_and_sigterm_during_a_refresh_lose_nothing(home, standin):
    daemon = home.start_daemon()
    home.add_login(standin)
    client, release = begin_refresh(standin)
    client.close()
    daemon.send_signal(signal.SIGTERM)
    daemon.send_signal(signal.SIGINT)
    threading.Timer(1, release.set).start()
    assert daemon.wait(30) == 0
    assert release.is_set()
    home.run("refresh")
    assert accepted(standin)
    assert standin.counts["reused"] == 0


def test_a_kill_after_the_rotation_is_named_in_status(home, standin):
    home.add_login(standin)
    client, release = begin_refresh(standin)
    home.stop_daemon(signal.SIGKILL)
    client.close()
    release.set()
    wait_for(lambda: home.profile("sso")["state"] == "needs_login")
    assert "killed during an earlier refresh" in home.run("status").stdout


def test_a_hanging_refresh_delays_neither_others_nor_its_own_valid_token(home, standin):
    home.add_login(standin)
    key = home.add_key(standin)
    client, release = begin_refresh(standin)
    with client:
        assert authctl.headers("work")["x-api-key"] == key
        assert accepted(standin, "sso")
        assert home.profile("sso")["state"] == "ready"
        client.setblocking(False)
        assert not _has_reply(client)
        release.set()
        wait_for(lambda: _has_reply(client))


def _has_reply(client):
    try:
        return client.recv(1, socket.MSG_PEEK)
    except BlockingIOError:
        return False


def unsaved_login(home, standin):
    """The store cannot be written, and a tool whose token was refused has forced a refresh."""
    home.add_login(standin)
    (obstacle := home.state / ".store.json.authctl-new").mkdir()
    home.call("headers", rejected=home.call("headers")["generation"])
    return obstacle


def test_a_token_that_works_is_not_spent_while_the_store_cannot_be_written(home, standin):
    home.add_login(standin, bundle=standin.issue(302))
    (home.state / ".store.json.authctl-new").mkdir()
    wait_for(lambda: home.profile("sso")["state"] == "retrying")
    assert "could not be saved" in home.run("refresh", code=1).stderr
    assert accepted(standin)
    home.run("stop")
    assert standin.counts["token_requests"] == 0


def test_stop_refuses_to_lose_a_login_unless_it_is_forced(home, standin):
    unsaved_login(home, standin)
    refusal = home.run("stop", code=1).stderr
    assert "--force" in refusal and "may lose a login (sso)" in refusal
    assert home.is_listening()
    assert "this is lost: cannot write the store" in home.run("stop", "--force").stderr
    assert not home.is_listening()


def test_a_store_that_cannot_be_written_is_served_from_memory_and_saved_later(home, standin):
    obstacle = unsaved_login(home, standin)
    assert accepted(standin)
    assert "may lose a login" in home.run("status").stdout
    obstacle.rmdir()
    wait_for(lambda: not home.status()["problems"])
    home.stop_daemon(signal.SIGKILL)
    home.run("refresh")
    assert standin.counts["reused"] == 0


def test_an_error_that_quotes_the_token_is_not_repeated(home, standin):
    token = home.add_login(standin)["refresh_token"]
    standin.script(TOKEN, Reply(400, {"error": "invalid_grant", "error_description": token}))
    assert "(invalid_grant)" in home.run("refresh", code=1).stderr
    home.run("refresh")  # asked for by name, it gets another try
    assert home.profile("sso")["state"] == "ready"
