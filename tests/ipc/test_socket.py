import contextlib
import fcntl
import json
import os
import random
import re
import resource
import signal
import socket
import struct
import subprocess
import sys
import threading
from pathlib import Path

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl import AuthctlError, connection, spawn
from authctl.common import places, wire
from harness.home import AUTHCTL, wait_for


class Client:
    def __init__(self):
        self.sock, self.buffer = socket.socket(socket.AF_UNIX), bytearray()
        self.sock.connect(places.socket_path())
        self.sock.settimeout(60)

    def read(self):
        while (reply := wire.take(self.buffer)) is None:
            if not (data := self.sock.recv(65536)):
                return None
            self.buffer += data
        return reply

    def ask(self, **message):
        self.sock.sendall(wire.encode({"v": 1, **message}))
        return self.read()


def frame(body):
    return struct.pack(">I", len(body)) + body


@pytest.fixture
def key(home, standin):
    return home.add_key(standin)


def test_the_reply_has_the_documented_shape(key, standin):
    reply = Client().ask(id=7, op="headers", profile="work", unknown=[1])
    assert reply["result"].pop("generation")
    assert reply == {
        "id": 7,
        "ok": True,
        "result": {
            "profile": "work",
            "headers": {"anthropic-version": "2023-06-01", "x-api-key": key},
            "base_url": standin.url,
            "params": {},
            "expires_at": None,
        },
    }


def test_generations_differ_across_profiles_and_restarts(home, standin, key):
    home.add_key(standin, "other")
    seen = {home.call("headers", profile=name)["generation"] for name in ("work", "other")}
    home.stop_daemon()
    assert len(seen | {home.call("headers")["generation"]}) == 3


def test_a_rejected_key_is_shown_and_still_served(home, key):
    generation = home.call("headers")["generation"]
    with pytest.raises(AuthctlError, match="refused this key.*add work --replace"):
        home.call("headers", rejected=generation)
    assert home.profile("work")["state"] == "needs_login"
    home.call("report", generation=home.call("headers")["generation"], status=200)
    assert home.profile("work")["state"] == "ready"
    assert home.profile("work")["verified_at"]


def test_a_wrong_request_gets_an_error_and_the_connection_goes_on(key):
    client = Client()
    for message, code in [
        ({"op": "nothing"}, "unknown_op"),
        ({"op": "os.system"}, "unknown_op"),
        ({}, "bad_request"),
        ({"op": "headers", "v": 2}, "bad_version"),
        ({"op": "headers", "profile": 5}, "bad_request"),
        ({"op": "report", "generation": "g"}, "bad_request"),
        ({"op": "report", "generation": "g", "status": True}, "bad_request"),
        ({"op": "grant.create"}, "bad_request"),
        ({"op": "grant.create", "name": "tool", "models": ["a", 1]}, "bad_request"),
        ({"op": "headers", "profile": "x" * 200_000}, "unknown_profile"),
        (
            {"op": "report", "generation": "g", "status": 429, "retry_after": float("nan")},
            "bad_request",
        ),
    ]:
        assert client.ask(**message)["error"]["code"] == code
    assert client.ask(op="headers")["ok"]


def test_bad_and_stalled_clients_are_dropped_and_disturb_nobody(home, key):
    idle, half, half_line, deaf = Client(), Client(), Client(), Client()
    half_line.sock.sendall(b'{"v": 1, ')
    half.sock.sendall(frame(b"x" * 100)[:30])
    deaf.sock.setblocking(False)
    with pytest.raises(BlockingIOError):  # it asks and asks, and never reads
        while True:
            deaf.sock.send(wire.encode({"v": 1, "op": "status"}) * 50)
    for data, code in [
        (struct.pack(">I", 256 * 1024 + 1), "too_large"),
        (b"GET / HTTP/1.1\r\n\r\n", "too_large"),
        (frame(b"\xc1"), "bad_frame"),
        (frame(msgpack.packb([1])), "bad_frame"),
        (frame(b"\x91" * 100_000), "bad_frame"),
        (frame(b""), "bad_frame"),
    ]:
        client = Client()
        client.sock.sendall(data)
        assert client.read()["error"]["code"] == code
        assert client.read() is None
        assert idle.ask(op="headers")["ok"]
    assert half.read()["error"]["code"] == "bad_frame"
    assert json.loads(half_line.sock.makefile().read())["error"]["code"] == "bad_frame"

    def is_dropped():
        try:
            deaf.sock.send(b"\0")
        except OSError as error:
            return isinstance(error, ConnectionError)

    wait_for(is_dropped)
    assert idle.ask(op="headers")["ok"]


def test_mangled_frames_never_hit_a_bug(home, key):
    dice = random.Random(1)
    seeds = [
        msgpack.packb({"v": 1, "id": 1, "op": op, "profile": "work", "cwd": "/a", **more})
        for op, more in [
            ("headers", {"rejected": "g"}),
            ("status", {}),
            ("report", {"generation": "g", "status": 429, "retry_after": 1.5}),
        ]
    ]
    for _ in range(2000):
        body = bytearray(dice.choice(seeds))
        for _ in range(dice.randint(1, 3)):
            body[dice.randrange(len(body))] = dice.randrange(256)
        client = Client()
        with client.sock:
            client.sock.sendall(frame(body))
            assert client.read().get("error", {}).get("code") != "internal"


@pytest.mark.skipif(os.geteuid() != 0 and "CI" not in os.environ, reason="it must change uid")
def test_another_uid_is_refused_even_if_the_modes_let_it_in(home, key):
    for path in (Path(places.socket_path()), home.state, *home.state.parents[:3]):
        path.chmod(0o777)
    os.seteuid(65534)
    try:
        stranger = Client()
    finally:
        os.seteuid(0)
    assert stranger.read()["error"]["code"] == "forbidden"
    assert stranger.read() is None


def test_many_clients_start_one_daemon_over_a_dead_socket(home, key):
    home.stop_daemon(signal.SIGKILL)
    assert Path(places.socket_path()).exists()
    command = (AUTHCTL, "status", "--json")
    clients = [
        home.spawn(
            *command, stdout=subprocess.PIPE, env={"XDG_STATE_HOME": f"/{n}", "TMPDIR": f"/{n}"}
        )
        for n in range(8)
    ]
    assert len({json.load(client.stdout)["daemon"]["pid"] for client in clients}) == 1
    rival = subprocess.run([sys.executable, "-m", "authctld"], capture_output=True, text=True)
    assert rival.returncode != 0
    assert "already runs" in rival.stderr


def test_a_deep_home_gets_a_short_socket(home):
    env = {"AUTHCTL_HOME": str(home.path / ("deep" * 30))}
    path = json.loads(home.run("status", "--json", env=env).stdout)["daemon"]["socket"]
    assert len(path) < 104
    assert os.stat(os.path.dirname(path)).st_mode & 0o777 == 0o700
    assert "Stopped" in home.run("stop", env=env).stderr
    assert not os.path.exists(path)


def test_a_client_waits_for_a_deleted_socket_and_starts_no_second_daemon(home, key, monkeypatch):
    monkeypatch.setattr(spawn, "daemon_command", lambda: pytest.fail("one is running"))
    os.unlink(places.socket_path())
    assert home.call("token")["token"] == key


def test_a_named_socket_starts_no_daemon_and_no_code_loads_from_the_folder(home):
    done = home.run("headers", env={"AUTHCTL_SOCKET": str(home.path / "none")}, code=1)
    assert "AUTHCTL_SOCKET" in done.stderr
    assert not home.state.exists()
    home.write("trio.py", "raise SystemExit('loaded from the folder')")
    home.run("status")


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_files_are_private_and_there_are_no_core_dumps(home, key):
    assert home.state.stat().st_mode & 0o777 == 0o700
    for name in ("store.json", "store.key", "authctld.sock", "authctld.log"):
        assert (home.state / name).stat().st_mode & 0o777 == 0o600
    limits = Path(f"/proc/{home.status()['daemon']['pid']}/limits").read_text()
    assert re.search(r"core file size +0 +0", limits)


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(connection, "_PROBE_AFTER", 0.05)
    monkeypatch.setattr(connection, "_PROBE_TIMEOUT", 0.3)


def fill_queue():
    with pytest.raises(BlockingIOError):
        while True:
            with socket.socket(socket.AF_UNIX) as sock:  # a closed one stays in the queue
                sock.setblocking(False)
                sock.connect(places.socket_path())


def test_a_frozen_daemon_is_reported_soon(home, key, request):
    pid = home.status()["daemon"]["pid"]
    request.getfixturevalue("hasty")
    os.kill(pid, signal.SIGSTOP)
    try:
        for fields in ({}, {"profile": "x" * 250_000}):  # the second does not fit the buffer
            with pytest.raises(AuthctlError, match="not responding.*authctl doctor"):
                home.call("headers", **fields)
        fill_queue()
        with pytest.raises(AuthctlError, match="not responding"):
            home.call("headers")
    finally:
        os.kill(pid, signal.SIGCONT)


def test_a_slow_renewal_is_waited_for(home, monkeypatch):
    command = ["sh", "-c", "sleep 1; echo $0-slow-key", "fake"]
    home.call("profile.add", name="slow", kind="command", settings={"command": command})
    probes, probe = [], connection._answers_probe
    monkeypatch.setattr(connection, "_PROBE_AFTER", 0.05)
    monkeypatch.setattr(connection, "_answers_probe", lambda sock: probes.append(1) or probe(sock))
    assert home.call("token", profile="slow")["token"] == "fake-slow-key"
    assert probes


def test_a_daemon_that_is_starting_is_waited_for(home, hasty):
    def answer():
        with listener.accept()[0] as sock:
            sock.recv(4096)
            sock.sendall(wire.encode({"id": 1, "ok": True, "result": "late"}))

    places.ensure_private(places.state_dir())
    with open(places.lock_file(), "w") as lock, socket.socket(socket.AF_UNIX) as listener:
        fcntl.flock(lock, fcntl.LOCK_EX)
        listener.bind(places.socket_path())
        listener.listen()
        threading.Timer(0.8, answer).start()
        assert home.call("status") == "late"


@pytest.mark.parametrize("call", [connection.call, connection.call_if_running])
def test_a_refused_connection_is_tried_again_while_the_daemon_serves(home, monkeypatch, call):
    """As on macOS when over 128 clients connect at once."""
    pid, refusals, connect = home.status()["daemon"]["pid"], [None] * 5, connection.connect
    monkeypatch.setattr(spawn, "start_daemon", lambda connect: pytest.fail("it is running"))
    monkeypatch.setattr(connection, "connect", lambda p: refusals.pop() if refusals else connect(p))
    assert call("status")["daemon"]["pid"] == pid


@pytest.mark.skipif(sys.platform != "linux", reason="it needs prlimit")
def test_a_burst_past_the_descriptor_limit_gets_answers_or_a_clear_error(home, key):
    resource.prlimit(home.status()["daemon"]["pid"], resource.RLIMIT_NOFILE, (100, 100))
    clients = [Client() for _ in range(300)]
    for client in clients:
        with contextlib.suppress(ConnectionError):
            client.sock.sendall(wire.encode({"v": 1, "op": "headers"}))
    codes = [client.read().get("error", {}).get("code") for client in clients]
    assert set(codes) == {None, "overloaded"}
    assert codes.count(None) > 40
    assert home.log().count("turning clients away") == 1
    threading.Timer(0.1, lambda: [client.sock.close() for client in clients]).start()
    home.configure("default_model", "m")  # it was not read, so even an edit is sent again


MESSAGES = st.dictionaries(st.text(), st.none() | st.integers(-(2**63), 2**63) | st.text())


@given(st.lists(MESSAGES, max_size=4), st.integers(1, 40))
def test_frames_survive_any_split(messages, size):
    data, buffer, read = b"".join(map(wire.encode, messages)), bytearray(), []
    for start in range(0, len(data), size):
        buffer += data[start : start + size]
        while (message := wire.take(buffer)) is not None:
            read.append(message)
    assert (read, buffer) == (messages, b"")


@given(st.binary())
def test_any_body_is_a_map_or_a_clear_error(body):
    try:
        assert isinstance(wire.take(bytearray(frame(body))), dict)
    except AuthctlError as error:
        assert error.code == "bad_frame"
