"""A credential reaches no tool, whatever a gateway quotes, and does not outlive its profile."""

import gzip
import json
import signal
import subprocess
import sys
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl.standin import Reply
from authctld.credentials.signing import Mask
from harness.home import assert_no_secret, wait_for
from harness.proxied import MESSAGES, Granted, read_until

HEADER, PARAM = "fake-header/secret-0123456789", "fake-param/secret"


@given(st.lists(st.sampled_from(["a", "ab", "abab", "abac-key", "-key", "zz", "\n"])), st.data())
def test_a_mask_does_not_depend_on_where_the_body_is_split(parts, data):
    body, secrets = "".join(parts).encode(), [b"ababac-key", b"zzzz"]
    cuts = sorted(data.draw(st.lists(st.integers(0, len(body)))))
    mask = Mask(secrets)
    sent = b"".join(mask.feed(body[a:b]) for a, b in zip([0, *cuts], [*cuts, None], strict=True))
    assert sent + mask.feed(b"", last=True) == mask.text(body)


def test_an_error_that_quotes_a_secret_is_masked(home, standin, tool):
    home.run("gateway", "set", "work", "--header", "authorization", input=f"Bearer {HEADER}")
    home.run("gateway", "set", "work", "--param", "key", input=PARAM)
    quotes = [tool.key, HEADER, HEADER.replace("/", "\\/"), PARAM, quote(PARAM, safe="")]
    body = f"bad key {' and '.join(quotes)}.".encode()
    clean = f"bad key {' and '.join('*' * len(each) for each in quotes)}.".encode()

    def bytewise(data):
        return [data[at : at + 1] for at in range(len(data))]

    headers = {"x-debug": f"got {tool.key}"}
    for reply in (
        Reply(403, body, headers),
        Reply.stream(bytewise(body), 0.0002, status=403, headers=headers),
    ):
        standin.script(MESSAGES, reply)
        got = tool.ask()
        assert (got.status_code, got.content) == (403, clean)
        assert got.headers["x-debug"] == "got " + "*" * len(tool.key)

    standin.script("/v1/models", Reply(403, {"error": {"message": f"bad key {tool.key}"}}))
    assert "bad key ****" in home.run("models", code=1).stderr


def test_an_error_after_a_200_is_masked(standin, tool):
    event = f"event: error\ndata: {json.dumps({'message': tool.key})}\n\n".encode()
    standin.script(MESSAGES, Reply.stream([event[:50], event[50:]], 0.01))
    assert tool.ask().content == event.replace(tool.key.encode(), b"*" * len(tool.key))


def test_a_reply_that_is_compressed_unasked_is_withheld_and_not_free(home, standin, tool):
    body, headers = gzip.compress(tool.key.encode()), {"content-encoding": "gzip"}
    for status, shown in ((400, 400), (200, 502)):
        standin.script(MESSAGES, Reply(status, body, headers))
        got = tool.ask()
        assert standin.requests[-1].header("accept-encoding") == "identity"
        assert (got.status_code, "withheld" in got.json()["error"]["message"]) == (shown, True)
    assert got.headers["x-should-retry"] == "false"
    assert "is estimated" in home.run("usage").stderr


# The daemon looks through its own objects on SIGUSR1, for the key that the test names backwards.
SEARCH = """
import gc, os, signal, sys
from authctld.__main__ import main

def search(*_):
    home = os.environ["HOME"]
    gc.unfreeze(), gc.collect()
    backwards, found, seen, todo = open(f"{home}/backwards").read(), 0, set(), gc.get_objects()
    while todo:
        if id(item := todo.pop()) not in seen:
            seen.add(id(item))
            todo += gc.get_referents(item)
            if isinstance(item, bytes | bytearray | str):
                text = item if isinstance(item, str) else item.decode("latin-1")
                found += backwards in text[::-1]
    print(found, flush=True)

signal.signal(signal.SIGUSR1, search)
main()
"""


@pytest.mark.parametrize("how", ["lock", "remove"])
def test_no_reference_to_a_key_is_left(home, standin, how):
    daemon = home.spawn(sys.executable, "-c", SEARCH, stdout=subprocess.PIPE)
    wait_for(home.is_listening)
    key = home.add_key(standin)
    home.write("backwards", key[::-1])
    if how == "lock":
        home.run("store", "move", "passphrase", input="a long passphrase")

    def references():
        daemon.send_signal(signal.SIGUSR1)
        return int(daemon.stdout.readline())

    tool = Granted(home)
    standin.script(MESSAGES, Reply(403, key.encode(), {"x-debug": key}))
    with tool.raw(tool.message() * 2) as idle:
        assert_no_secret(read_until(idle, b"}}"), "a reply")
        assert references() > 0
        home.run(*(["lock"] if how == "lock" else ["remove", "work", "--yes"]))
        assert references() == 0
