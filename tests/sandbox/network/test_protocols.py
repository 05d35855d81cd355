"""The names inside a connection are checked before they leave, however the bytes are split."""

import contextlib
import ssl

import dns.message
import dns.name
import dns.rcode
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from authctl.sandbox.network import protocols
from authctl.sandbox.network.names import Names


def check(host, port):
    if host != "good.test":
        raise PermissionError


def hello(name):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    client = context.wrap_bio(ssl.MemoryBIO(), out := ssl.MemoryBIO(), server_hostname=name)
    with contextlib.suppress(ssl.SSLWantReadError):
        client.do_handshake()
    return out.read()


def in_two_records(record):
    halves = record[5:40], record[40:]
    return b"".join(record[:3] + len(half).to_bytes(2) + half for half in halves)


def get(host, target="/", more=""):
    return f"GET {target} HTTP/1.1\r\nHost: {host}\r\n{more}\r\n".encode()


def direct(pieces, port):
    return protocols.direct(pieces, port, check)


def proxied(pieces, _):
    return protocols.to_proxy(pieces, check, None, direct)


def passed(way, data, port, step):
    """What gets out, and whether the connection was refused."""
    out = b""
    try:
        for piece in way(iter([data[n : n + step] for n in range(0, len(data), step)]), port):
            out += piece
    except OSError:
        return out, True
    return out, False


GOOD, EVIL = get("good.test"), get("evil.test")
CHUNKED = get("good.test", more="Transfer-Encoding: chunked\r\n") + b"3\r\nabc\r\n0\r\n\r\n"
UPGRADE = get("good.test", more="Connection: Upgrade\r\nUpgrade: websocket\r\n")
CONNECT = b"CONNECT good.test:443 HTTP/1.0\r\n\r\n"
STEPS = st.sampled_from([1, 2, 7, 50, 100_000])


@pytest.mark.parametrize(
    ("way", "port", "data"),
    [
        (direct, 443, hello("good.test") + b"anything"),
        (direct, 443, in_two_records(hello("GOOD.test"))),
        (direct, 6380, hello(None)),
        (direct, 80, GOOD + CHUNKED + get("good.test:80", more="Content-Length: 2\r\n") + b"ab"),
        (direct, 80, UPGRADE + b"\x81\x05hello"),
        (direct, 443, b"SSH-2.0-OpenSSH\r\n"),
        (direct, 25, b"EHLO me\r\nQUIT\r\n"),
        (direct, 5432, b"\0\0\0\x08\x04\xd2\x16\x2f"),
        (direct, 7, b"x" * 200),
        (proxied, 3128, 2 * get("good.test", "http://good.test/a")),
        (proxied, 3128, CONNECT + hello("good.test")),
    ],
    ids=range(11),
)
@settings(max_examples=5)
@given(step=STEPS)
def test_what_passes_is_unchanged(way, port, data, step):
    assert passed(way, data, port, step) == (data, False)


@pytest.mark.parametrize(
    ("way", "port", "data"),
    [
        (direct, 443, hello("evil.test")),
        (direct, 8443, in_two_records(hello("evil.test"))),
        (direct, 443, hello("good.test.evil.test").replace(b"test.evil", b"test\0evil")),
        (direct, 443, b"\x15\x03\x01\x00\x02\x01\x5a" + hello("evil.test")),
        (direct, 443, hello(None)),
        (direct, 80, EVIL),
        (direct, 8080, b"\r\n" + EVIL),
        (direct, 8080, CHUNKED + EVIL),
        (direct, 80, UPGRADE + EVIL),
        (direct, 80, get("good.test", more="Host: evil.test\r\n")),
        (direct, 80, get("good.test", "http://evil.test/")),
        (direct, 80, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\nevil.test\n"),
        (direct, 80, CHUNKED.replace(b"Host", b"Content-Length: 1\r\nHost") + EVIL),
        (direct, 80, get("good.test", more="a: b\r\n" * 12_000)[:-2]),
        (proxied, 3128, b"CONNECT evil.test:443 HTTP/1.1\r\nHost: good.test\r\n\r\n"),
        (proxied, 3128, CONNECT + hello("evil.test")),
        (proxied, 3128, get("good.test", "http://good.test/") + get("evil.test", "http://evil.test/")),
        (proxied, 3128, get("evil.test", "http://good.test/")),
        (proxied, 3128, get("good.test", "http://good.test@evil.test/")),
        (proxied, 3128, get("good.test", "/settings")),
        (proxied, 3128, get("good.test", "http://good.test/").replace(b"GET", b"TRACE")),
        (proxied, 3128, b"\x05\x01\x00evil.test"),
    ],
    ids=range(22),
)  # fmt: skip
@settings(max_examples=5)
@given(step=STEPS)
def test_another_name_never_gets_out(way, port, data, step):
    out, refused = passed(way, data, port, step if len(data) < 9000 else 9000)
    assert refused
    assert b"evil" not in out or b"\n" not in out  # the start of a request line is not a request


def test_a_protocol_that_waits_for_an_answer_is_not_held_back():
    def tool():
        yield b"ruok"
        raise AssertionError("it would wait here for ever")

    stream = direct(tool(), 2181)
    assert next(filter(None, stream)) == b"ruok"


def test_the_proxys_login_is_added_to_each_request_and_never_inside_a_tunnel():
    plain = get("good.test", "http://good.test/")
    for data, count in ((2 * plain, 2), (CONNECT + GOOD, 1)):
        out = b"".join(protocols.to_proxy(iter([data]), check, "Basic eDp5", direct))
        assert out.count(b"\r\nProxy-Authorization: Basic eDp5\r\n") == count


@given(st.binary(max_size=60), st.lists(st.binary(min_size=1, max_size=20), max_size=4))
def test_the_resolver_takes_any_packet_and_asks_only_about_plain_names(junk, labels):
    asked = []
    names = Names(asked.append)
    names.answer(junk)
    query = dns.message.make_query(dns.name.Name([*labels, b"test", b""]), "A")
    assert dns.message.from_wire(names.answer(query.to_wire())).rcode() == dns.rcode.NXDOMAIN
    assert all(name.replace("-", "").replace("_", "").replace(".", "").isalnum() for name in asked)
