"""The standing grants' port stays ours, or the grants end."""

import shlex
import signal
import socket

import httpx
import pytest

from harness.home import wait_for
from harness.proxied import CURL, Granted, refusal

PASSPHRASE = "a fake-passphrase of some length"


def is_free(port):
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def codes(home):
    return [problem["code"] for problem in home.status()["problems"]]


def test_the_port_stays_held_after_stop_for_as_long_as_a_grant_needs_it(home, tool):
    for stop in (lambda: home.run("stop"), home.stop_daemon):
        stop()
        assert not is_free(tool.port)
        with socket.create_connection(("127.0.0.1", tool.port)):  # a silent one holds up nobody
            for size in (10, 5_000_000):
                reply = httpx.post(f"{tool.base_url}/v1/messages", content=bytes(size))
                assert refusal(reply, 503, "not_running")["fix"] == "authctl status"
        assert codes(home) == []
        assert tool.ask().is_success
    home.run("grant", "revoke", "tool")
    home.run("stop")
    wait_for(lambda: is_free(tool.port))


def test_the_keeper_goes_with_the_state(home, tool):
    home.run("stop")
    assert not is_free(tool.port)
    (home.state / "proxy-port.json").unlink()
    wait_for(lambda: is_free(tool.port))


@pytest.mark.parametrize("locked", [False, True])
def test_a_daemon_that_finds_the_port_taken_ends_the_grants(home, standin, locked):
    home.add_key(standin)
    tool = Granted(home, budget=5)
    if locked:
        home.run("store", "move", "passphrase", input=PASSPHRASE)
    home.stop_daemon(signal.SIGKILL)
    with socket.create_server(("127.0.0.1", tool.port)):
        assert "port_taken" in codes(home)
    wait_for(lambda: "port_taken" not in codes(home))
    home.run("stop")  # the next daemon must still know
    if locked:
        home.call("store.unlock", passphrase=PASSPHRASE)
    [problem] = home.status()["problems"]
    assert "another program listened" in problem["message"]
    assert problem["fix"] == "authctl grant create tool -p work --budget 5"
    assert refusal(tool.ask(), 401, "bad_grant")["fix"] == problem["fix"]

    home.run(*shlex.split(problem["fix"])[1:])
    assert codes(home) == []
    refusal(tool.ask(), 401, "bad_grant")
    assert Granted(home, "another").ask().is_success


def test_choosing_a_port_that_is_taken_ends_no_grant(home, tool):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        home.configure("proxy_port", port)
        wait_for(lambda: codes(home) == ["port_taken"])
    wait_for(lambda: not codes(home))
    tool.base_url = f"http://127.0.0.1:{port}"
    assert tool.ask().is_success


@pytest.mark.parametrize("what", ["proxy/proxy.sock", "proxy-run.sock", "proxy"])
def test_a_socket_that_is_deleted_comes_back_and_a_run_goes_on(home, tool, what):
    script = f'rm -r "$0"; until [ -S "{tool.socket}" ]; do sleep 0.05; done; {CURL}'
    home.run("run", "--", "sh", "-c", script, home.state / what)
    home.run("run", "--", "sh", "-c", CURL)
    assert (home.state / "proxy-run.sock").is_socket()
    with httpx.Client(transport=httpx.HTTPTransport(uds=tool.socket)) as client:
        assert client.get("http://localhost/v1/models", headers=tool.headers).is_success
    assert codes(home) == []
    assert "cannot" not in home.log()
