"""The daemon keeps a look-up's reply for a second. Nobody may be able to tell."""

import fcntl
import json
import socket
import subprocess
import sys
import time

import pytest

from authctl.common import places, wire

QUESTION = b'{"v": 1, "op": "token"}\n'
BELOW = f"""
import socket, sys
sock = socket.socket(socket.AF_UNIX)
sock.connect(sys.argv[1])
print(flush=True)
sys.stdin.readline()
sock.sendall({QUESTION})
print(sock.makefile().readline())
"""


@pytest.fixture
def ask(home, standin):
    """Return a function that asks twice, so that the reply is kept, and returns the result."""
    home.add_key(standin, "backup")
    home.add_key(standin, fallback=["backup"])
    home.call("profile.use", name="work")
    with socket.socket(socket.AF_UNIX) as sock, sock.makefile("rb") as replies:
        sock.connect(places.socket_path())

        def twice(question=QUESTION):
            seen = []
            for _ in range(2):
                sock.sendall(question)
                seen.append(json.loads(replies.readline()))
            assert seen[0] == seen[1]
            return seen[0].get("result") or seen[0]["error"]

        yield twice


def test_a_429_moves_the_next_look_up_to_the_fallback(home, ask):
    home.call("report", generation=ask()["generation"], status=429, retry_after=600)
    assert ask()["profile"] == "backup"


def test_a_program_in_a_run_does_not_get_the_reply_of_one_outside(home, ask):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    below = home.spawn(sys.executable, "-c", BELOW, places.socket_path(), **pipes)
    below.stdout.readline()
    run = home.call("grant.lease", name="job", profile="backup", wraps=True)
    with open(run["lock"], "a") as lock:
        fcntl.lockf(lock, fcntl.LOCK_EX)
        assert ask()["profile"] == "work"
        assert json.loads(below.communicate(b"\n")[0])["result"]["profile"] == "backup"


def test_a_config_that_puts_the_default_in_doubt_is_heeded_at_once(home, ask):
    assert ask()["profile"] == "work"
    home.write_config("colour = 1\n" + home.config.read_text().replace('"work"', '"backup"', 1))
    time.sleep(0.002)  # the daemon looks at its files once a millisecond for open connections
    assert ask()["code"] == "bad_config"


def test_a_stricter_reveal_holds_at_once_on_an_open_connection(home, ask):
    assert ask()["profile"] == "work"
    table = "[profiles.work]\n"
    home.write_config(home.config.read_text().replace(table, f'{table}reveal = "never"\n'))
    time.sleep(0.002)
    assert ask()["code"] == "not_revealed"


def test_a_bound_folder_that_is_moved_to_the_callers_path_is_noticed_at_once(home, ask):
    bound, other = (home.write(f"{name}/src/file", "").parents[1] for name in ("bound", "other"))
    home.call("profile.use", name="backup", folder=str(bound))
    question = json.dumps({"v": 1, "op": "token", "cwd": f"{other}/src"}).encode() + b"\n"
    assert ask(question)["profile"] == "work"
    other.rename(home.path / "away"), bound.rename(other)
    assert ask(question)["code"] == "unbound"


def test_each_repeat_is_logged_and_shown_as_uncounted(home, ask):
    ask(), ask()
    assert json.loads(home.call("log.read", event="reveal")["lines"])["count"] == 4
    assert json.loads(home.run("usage", "--json").stdout)["total"]["uncounted_lookups"] == 4


def test_a_line_on_a_msgpack_connection_is_still_refused(ask):
    with socket.socket(socket.AF_UNIX) as sock:
        sock.connect(places.socket_path())
        for question, code in ((wire.encode({"v": 1}), "bad_request"), (QUESTION, "too_large")):
            ask()
            sock.sendall(question)
            assert wire.take(bytearray(sock.recv(4096)))["error"]["code"] == code
