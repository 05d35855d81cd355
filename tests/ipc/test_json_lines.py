"""The socket speaks JSON lines, with the same fields and limits as msgpack."""

import json
import socket

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl import AuthctlError
from authctl.common import places, wire
from authctld.ipc.encodings import JSON, MAX_DEPTH, MSGPACK


def connect():
    sock = socket.socket(socket.AF_UNIX)
    sock.connect(places.socket_path())
    sock.settimeout(60)
    return sock, sock.makefile("rb")


def replies(data):
    sock, lines = connect()
    with sock, lines:
        sock.sendall(data)
        sock.shutdown(socket.SHUT_WR)
        return list(map(json.loads, lines))


def test_lines_get_the_replies_that_frames_get(home, standin):
    home.add_key(standin)
    result = home.call("headers")
    line = b'{"v": 1, "id": "\xc3\xa9", "op": "headers", "cwd": "/\xff"}'
    expected = {"id": "é", "ok": True, "result": result}
    assert replies(line + b"\r\n\n " + line + b"\n" + line) == [expected] * 3
    wrong = b'{"v": 1, "op": "report", "generation": "g", "status": 1%b}\n' % (b"0" * 5000)
    first, second = replies(wrong + line + b"\n\n")
    assert (first["error"]["code"], second) == ("bad_request", expected)

    for data, code in [
        (b"{nonsense}\n", "bad_frame"),
        (b'{"op": "\\ud800"}\n', "bad_frame"),
        (b'{"a": ' + b"[" * 100_000 + b"]" * 100_000 + b"}\n", "bad_frame"),
        (b"{" + b" " * wire.MAX_FRAME, "too_large"),
    ]:
        (reply,) = replies(data)
        assert (reply["id"], reply["error"]["code"]) == (None, code)

    sock, lines = connect()
    sock.sendall(line + b"\n")
    lines.readline()
    home.run("restart")
    sock.sendall(b"\n" + line + b"\n")
    assert json.loads(lines.readline())["result"]["headers"] == result["headers"]


@pytest.mark.parametrize("encoding", [JSON, MSGPACK])
def test_both_have_the_same_limits(encoding):
    def nested(depth):
        return {"a": json.loads("[" * (depth - 1) + "]" * (depth - 1))}

    assert encoding.take(bytearray(encoding.encode(nested(MAX_DEPTH)))) == nested(MAX_DEPTH)
    with pytest.raises(AuthctlError, match="nested"):
        encoding.take(bytearray(encoding.encode(nested(MAX_DEPTH + 1))))

    around = 8  # the bytes of {"a": ""}, in either encoding
    largest = {"a": "x" * (wire.MAX_FRAME - around)}
    assert encoding.take(bytearray(encoding.encode(largest))) == largest
    larger = {"a": largest["a"] + "x"}
    line, body = json.dumps(larger, separators=(",", ":")).encode(), msgpack.packb(larger)
    data = line + b"\n" if encoding is JSON else len(body).to_bytes(4, "big") + body
    with pytest.raises(AuthctlError, match="at most"):
        encoding.take(bytearray(data))


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.text(),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=5,
)


@given(st.lists(st.dictionaries(st.text(), VALUES, max_size=3), max_size=4), st.integers(1, 40))
def test_lines_are_read_however_they_are_cut(messages, step):
    data, buffer, read = b"".join(map(JSON.encode, messages)), bytearray(), []
    for start in range(0, len(data), step):
        buffer += data[start : start + step]
        while (message := JSON.take(buffer)) is not None:
            read.append(message)
    assert read == messages
