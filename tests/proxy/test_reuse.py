"""No reply reaches the wrong tool, and none hangs, however an upstream treats its connections."""

import contextlib
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest

from authctld.proxy.guards import MIB
from authctld.proxy.http1 import MAX_PIPELINED
from harness.proxied import Granted, read_to_end, read_until
from harness.tls import server_context


def reply(body, status=200):
    return b"HTTP/1.1 %d X\r\ncontent-length: %d\r\n\r\n%b" % (status, len(body), body)


class Peer:
    """The server's end of one TLS connection. The test decides where records and segments end."""

    def __init__(self, sock, context):
        self.sock, self._in, self._out = sock, ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._in, self._out, server_side=True)
        sock.settimeout(20)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._retry(self._tls.do_handshake)
        read_until(self, b"\r\n\r\n")

    def recv(self, size):
        return self._retry(lambda: self._tls.read(size))

    def records(self, *texts):
        for text in texts:
            self._tls.write(text)
        return self._out.read()

    def send(self, *texts):
        self.sock.sendall(self.records(*texts))

    def _retry(self, step):
        while True:
            try:
                return step()
            except ssl.SSLWantReadError:
                self.sock.sendall(self._out.read())
                assert self._in.write(self.sock.recv(4096)), "the proxy closed the connection"


@pytest.fixture
def threads():
    with ThreadPoolExecutor() as pool:
        yield pool


@pytest.fixture
def accept(home, standin, threads):
    """Returns the next connection of the profiles `work` and `other`, once it has sent a head."""
    context, ca_pem = server_context()
    with socket.create_server(("127.0.0.1", 0)) as server, contextlib.ExitStack() as stack:
        server.settimeout(20)
        home.add_key(standin)
        home.add_key(standin, "other")
        home.configure("network", "ca_file", str(home.write("ca.pem", ca_pem)))
        for name in ("work", "other"):
            url = f"https://127.0.0.1:{server.getsockname()[1]}"
            home.configure("profiles", name, "base_url", url)
            home.run("trust", name)
        yield lambda: Peer(stack.enter_context(server.accept()[0]), context)


def test_a_connection_on_which_any_layer_holds_a_byte_is_not_used_again(home, accept, threads):
    tool, stale = Granted(home, profile="work"), reply(b"stale")
    large = reply(b"x" * 16_000)
    for name, answer, now, later in [
        ("a second record", reply(b"a"), lambda peer: peer.records(stale), False),
        ("half a record", reply(b"b"), lambda peer: peer.records(stale)[:20], False),
        ("part of a record's header", reply(b"c"), lambda peer: peer.records(stale)[:2], False),
        ("the same record", reply(b"d") + stale, lambda peer: b"", False),
        ("part of a head", large + b"HT", lambda peer: b"", False),
        ("while it is idle", reply(b"e"), lambda peer: b"", True),
        ("the end", reply(b"f"), lambda peer: b"", False),
    ]:
        asked, peer = threads.submit(tool.get, "/v1/models"), accept()
        peer.sock.sendall(peer.records(answer) + now(peer))
        assert asked.result().content in answer and asked.result().content != b"stale", name
        if later:
            peer.send(stale)


def test_a_connection_serves_one_profile(home, accept, threads):
    work, other = (Granted(home, name, profile=name) for name in ("work", "other"))
    peers = []
    for tool in (work, other):
        asked = threads.submit(tool.get, "/v1/models")
        peers.append(accept())
        peers[-1].send(reply(b"first"))
        assert asked.result().content == b"first"
    for tool, peer in zip((work, other), peers, strict=True):
        asked = threads.submit(tool.get, "/v1/models")
        read_until(peer, b"\r\n\r\n")
        peer.send(reply(b"second"))
        assert asked.result().content == b"second"


def test_the_408_of_an_idle_connection_is_not_the_tools(home, accept, threads):
    tool = Granted(home, profile="work")
    asked, peer = threads.submit(tool.get, "/v1/models"), accept()
    peer.send(reply(b"first"))
    assert asked.result().is_success
    for answer, status in ((reply(b"fresh"), 200), (reply(b"really", 408), 408)):
        asked = threads.submit(tool.get, "/v1/models")
        read_until(peer, b"\r\n\r\n")
        peer.send(reply(b"idle", 408))
        peer = accept()
        peer.send(answer)
        assert asked.result().status_code == status
    assert asked.result().content == b"really"


@pytest.mark.parametrize("case", ["unread", "closed", "unsent by the tool", "a 200"])
def test_a_reply_that_comes_before_the_body_is_sent_is_passed_on(home, accept, threads, case):
    tool, status = Granted(home, profile="work"), 200 if case == "a 200" else 413
    with tool.raw(tool.head_for(f"content-length: {30 * MIB}") + b"{") as sock:
        sock.settimeout(20)
        if case != "unsent by the tool":
            threads.submit(sock.sendall, bytes(30 * MIB - 1))
        peer, early = accept(), reply(b"too large", status)
        peer.send(early[:-5], early[-5:])
        if case == "closed":
            peer.sock.close()
        assert read_until(sock, b"too large").startswith(b"HTTP/1.1 %d " % status)


def test_pipelined_requests_are_answered_or_the_connection_is_closed(tool):
    one = tool.head_for(target="/v1/models").replace(b"POST", b"GET")
    with tool.raw(one * (MAX_PIPELINED + 1)) as sock:
        sock.settimeout(20)
        replies = read_to_end(sock).split(b"HTTP/1.1 ")[1:]
    assert [each[:3] for each in replies] == [b"200"] * MAX_PIPELINED
    assert b"Connection: close" in replies[-1]
    with tool.raw(one + b"\x01nonsense") as sock:
        sock.settimeout(20)
        assert [each[:3] for each in read_to_end(sock).split(b"HTTP/1.1 ")[1:]] == [b"200", b"400"]
