"""The tool gets what the API sent, when it sent it, and the API gets what the tool meant."""

import base64
import json
import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import anthropic
import httpx
import pytest

from authctl.standin import Reply, StandIn
from harness.home import wait_for
from harness.proxied import MESSAGE, MESSAGES, Granted, read_to_end, read_until, refusal, send
from harness.tls import server_context
from harness.tunnel import inspecting_proxy

PIXELS = base64.b64encode(random.Random(1).randbytes(700_000)).decode()
IMAGE = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": PIXELS}}
ODD_EVENTS = [
    b"event: ping\r\ndata: {}\r\n\r\n",
    b": a comment\n\nevent: from_the_future\nda",
    b'ta: {"x": "\xf0\x9f',
    b'\x99\x82"}\n\nevent: error\ndata: not json\n\n',
]
ERROR = b'{"type":"error","error":{"type":"invalid_request_error","message":"no"}}'
CASES = {
    "plain": ({}, None),
    "stream": ({"stream": True}, None),
    "thinking": ({"stream": True, "thinking": {"type": "enabled", "budget_tokens": 1024}}, None),
    "image": ({"messages": [{"role": "user", "content": [IMAGE]}]}, None),
    "odd events": ({}, Reply.stream(ODD_EVENTS, headers={"X-New": "a, b", "set-cookie": "c=d"})),
    "error": ({}, Reply(400, ERROR)),
    "redirect": ({}, Reply(307, b"", {"location": "/v1/models"})),
}
HEADERS = (
    "Content-Type: application/json",
    "anthropic-version: 2099-01-01",
    "Anthropic-Beta: one, two",
    "anthropic-beta: three",
    "User-Agent: a-tool/1.0",
    "X-Twice: 1",
    "X-Twice: 2",
)


def test_the_recorded_bytes_are_the_same_with_and_without_the_proxy(standin, tool):
    def record(port, key, fields, scripted):
        # Spaces, escapes and raw UTF-8 that a parser would not give back.
        body = json.dumps(MESSAGE | fields, indent=1)[:-1] + ', "metadata" :{"a":"\\u00e9é"}}\n'
        head = tool.head_for(*HEADERS, f"Content-Length: {len(body.encode())}")
        head = head.replace(tool.token.encode(), key.encode()).replace(b"ges H", b"ges?a=%2f&b H")
        standin.script(MESSAGES, *filter(None, [scripted]))
        standin.requests.clear()
        with send(port, head + body.encode()) as sock:
            reply = read_until(sock, b"\r\n\r\n")
            if b"chunked" in reply:
                while not reply.endswith(b"\r\n0\r\n\r\n"):
                    reply += sock.recv(65536)
            else:
                length = int(reply.split(b"content-length: ")[1].split()[0])
                while len(reply.partition(b"\r\n\r\n")[2]) < length:
                    reply += sock.recv(65536)
        [seen] = standin.requests
        assert seen.header("x-api-key") == tool.key
        ours = ("host", "x-api-key", "accept-encoding")
        headers = [pair for pair in seen.raw_headers if pair[0].lower() not in ours]
        return seen.path, headers, seen.sha256, reply

    for name, case in CASES.items():
        direct = record(standin.port, tool.key, *case)
        assert record(tool.port, tool.token, *case) == direct, name
        assert case[1] or direct[-1].startswith(b"HTTP/1.1 200 "), name


def test_the_head_and_each_event_arrive_before_the_next_is_sent(standin, tool):
    gates = [threading.Event() for _ in range(3)]
    standin.script(MESSAGES, Reply.stream([gates[0], b"one", gates[1], b"two", gates[2]]))
    with tool.raw(tool.message()) as sock:
        for gate, marker in zip(gates, (b"\r\n\r\n", b"one", b"two"), strict=True):
            read_until(sock, marker)
            gate.set()
        read_until(sock, b"0\r\n\r\n")


def test_a_hang_up_cancels_the_call_before_and_during_the_reply(standin, tool):
    never = threading.Event()
    standin.script(MESSAGES, Reply.held(never), Reply.stream([b"one", never]))
    standin.requests.clear()
    with tool.raw(tool.message()):
        wait_for(lambda: standin.requests)
    wait_for(lambda: standin.counts["hangups"] == 1)
    with tool.raw(tool.message()) as sock:
        read_until(sock, b"one")
    wait_for(lambda: standin.counts["hangups"] == 2)


def test_a_reply_that_breaks_off_is_not_retried_and_does_not_look_whole(standin, tool):
    standin.script(MESSAGES, Reply.stream([b"one"], cut=True), Reply.drop())
    standin.requests.clear()
    with pytest.raises(httpx.RemoteProtocolError, match="incomplete chunked read"):
        tool.ask()
    refusal(dropped := tool.ask(), 502, "unreachable")
    assert dropped.headers["x-should-retry"] == "true"
    assert len(standin.requests) == 2


def test_a_login_replaces_the_grant_in_either_header_and_merges_its_beta(home, standin):
    access = home.add_login(standin, headers={"x-team": "ours"}, params={"p": "1"})["access_token"]
    with Granted(home) as tool:
        headers = {
            "authorization": f"Bearer {tool.token}",
            "anthropic-beta": "mine",
            "x-team": "theirs",
            "connection": "x-hop",
            "x-hop": "1",
            "proxy-authorization": "Basic abc",
        }
        assert tool.post(f"{MESSAGES}?p=2&beta=true", json=MESSAGE, headers=headers).is_success
        seen = standin.requests[-1]
        assert seen.header("authorization") == f"Bearer {access}"
        assert seen.betas == ["mine", "oauth-2025-04-20"]
        assert (seen.header("x-team"), seen.path) == ("ours", f"{MESSAGES}?beta=true&p=1")
        assert not {"x-api-key", "x-hop", "proxy-authorization"} & set(seen.headers)
        assert tool.token not in repr(seen.raw_headers)


def test_the_forms_of_http_that_tools_use(standin, tool):
    body = json.dumps(MESSAGE).encode()
    assert tool.post(MESSAGES, content=(bytes([byte]) for byte in body)).is_success
    assert standin.requests[-1].body == body

    with tool.raw(tool.head_for("expect: 100-continue", f"content-length: {len(body)}")) as sock:
        assert read_until(sock, b"\r\n\r\n").startswith(b"HTTP/1.1 100 ")
        sock.sendall(body)
        read_until(sock, b"HTTP/1.1 200 ")

    offer = ("connection: Upgrade, close", "upgrade: h2c")  # as Java's client sends
    assert read_to_end(tool.raw(tool.message(*offer))).startswith(b"HTTP/1.1 200 ")
    assert standin.requests[-1].body == body

    pipelined = read_to_end(tool.raw(tool.message() * 2 + tool.message("connection: close")))
    assert pipelined.count(b"HTTP/1.1 200 ") == 3

    old = read_to_end(tool.raw(tool.message(stream=True).replace(b"HTTP/1.1", b"HTTP/1.0")))
    assert old.endswith(b'{"type": "message_stop"}\n\n')

    standin.script("/v1/models", Reply(200, b"twelve bytes"))
    assert tool.head("/v1/models").headers["content-length"] == "12"
    assert tool.get("/v1/models").json()["data"]

    transport = httpx.HTTPTransport(uds=tool.socket, verify=False)
    with httpx.Client(transport=transport, headers=tool.headers) as by_socket:
        assert by_socket.post(f"http://localhost{MESSAGES}", json=MESSAGE).is_success


def test_tls_is_verified_warmed_pooled_and_replaced_when_the_server_closes_it(home):
    tls, ca_pem = server_context()
    server = StandIn(tls=tls)
    with server:
        home.add_key(server)
        tool = Granted(home)
        assert "ca_file" in refusal(tool.ask(), 502, "unreachable")["message"]
        assert not server.requests
        home.configure("network", "ca_file", str(home.write("ca.pem", ca_pem)))
        before = server.counts["connections"]
        home.call("grant.lease", name="early")
        wait_for(lambda: server.counts["connections"] == before + 1)
        assert tool.ask().is_success
        # The first request may have overtaken the warm connection's handshake.
        before = server.counts["connections"]
        assert all(tool.ask(stream=stream).is_success for stream in (True, False, True))
        assert tool.ask(messages=[{"role": "user", "content": [IMAGE]}]).is_success
        assert server.counts["connections"] == before
    refusal(tool.ask(), 502, "unreachable")
    with server:
        assert tool.ask().is_success
    with server:  # the pooled connection is dead
        assert tool.ask().is_success


def test_a_company_proxy_carries_the_requests(home, standin, tmp_path):
    with inspecting_proxy(standin, tmp_path, "api.example.test") as (url, ca, asked):
        home.write_config(f'[network]\nproxy = "{url}"\nca_file = "{ca}"\n')
        home.add_key(standin, base_url="https://api.example.test")
        with Granted(home) as tool:
            assert tool.ask().is_success
            assert tool.ask(stream=True).is_success
            assert asked == ["api.example.test:443"]
            assert standin.requests[-1].header("host") == "api.example.test"

            home.configure("network", "proxy", f"http://me:fake-password@127.0.0.1:{standin.port}")
            assert "[network] proxy" in refusal(tool.ask(), 502, "unreachable")["message"]
            login = base64.b64encode(b"me:fake-password").decode()
            assert standin.requests[-1].header("proxy-authorization") == f"Basic {login}"


def test_a_base_url_without_v1_gets_the_same_guards_and_metering(home, standin):
    home.add_key(standin)
    with Granted(home, models=["claude-haiku-*"], budget=1) as tool:
        assert tool.post("/messages?beta=true", json=MESSAGE).is_success
        assert standin.requests[-1].path == f"{MESSAGES}?beta=true"
        assert tool.post("/messages/count_tokens", json=MESSAGE).is_success
        assert tool.get("/models").json()["data"]
        refusal(
            tool.post("/messages", json=MESSAGE | {"model": "claude-opus-4-5"}), 403, "forbidden"
        )
        refusal(tool.post("/messages/batches", json={}), 403, "forbidden")
    assert home.call("grant.list")["grants"][0]["spent"] > 0


def test_openais_format_goes_to_anthropics_endpoint_with_the_key_as_a_bearer(standin, tool):
    for path in ("/v1/chat/completions", "/chat/completions"):
        assert tool.post(path, json=MESSAGE).json()["choices"]
        seen = standin.requests[-1]
        assert (seen.path, seen.json()) == ("/v1/chat/completions", MESSAGE)
        assert (seen.header("authorization"), seen.header("x-api-key")) == (
            f"Bearer {tool.key}",
            None,
        )


def test_a_batchs_results_url_leads_back_through_the_proxy(home, standin):
    home.add_key(standin)
    with Granted(home, any_path=True) as tool:
        url = str(tool.base_url).rstrip("/")
        batches = anthropic.Anthropic(base_url=url, api_key=tool.token).messages.batches
        made = batches.create(requests=[{"custom_id": "one", "params": MESSAGE}])
        assert [result.custom_id for result in batches.results(made.id)] == ["one"]

        results = "/v1/messages/batches/b1/results"
        page = {
            "data": [{"results_url": f"https://gw.example.test/x{results}"}, {"results_url": None}]
        }
        standin.script(f"{MESSAGES}/batches", Reply(200, page))
        listed = tool.get(f"{MESSAGES}/batches").json()["data"]
        assert [batch["results_url"] for batch in listed] == [url + results, None]


def test_a_reused_connection_that_closes_unanswered_gets_one_more_try(standin, tool):
    for scripted, status, count in [
        ([Reply.drop()], 200, 2),
        ([Reply.drop(), Reply.drop()], 502, 2),
    ]:
        assert tool.ask().is_success
        standin.requests.clear()
        standin.script(MESSAGES, *scripted)
        assert (tool.ask().status_code, len(standin.requests)) == (status, count)
        assert all(request.json() == MESSAGE for request in standin.requests)


def test_the_forms_of_http_that_gateways_use(home, standin):
    replies = [
        b"HTTP/1.1 103 Early Hints\r\nlink: </x>\r\n\r\nHTTP/1.1 200 OK\r\nconnection: close\r\n"
        b"content-length: 2\r\n\r\nok",
        b"HTTP/1.0 200\r\n\r\nok",
        b"HTTP/1.1 200 OK\nconnection: close\ncontent-length: 2\n\nok",
        b"HTTP/1.1 200 OK\r\ncontent-length: 9\r\ntransfer-encoding: chunked\r\n"
        b"connection: close\r\n\r\n2 \r\nok\r\n0\r\nx: y\r\n\r\n",
        b"HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: x\r\n\r\n",
        b"HTTP/1.1 200 OK\r\ntransfer-encoding: gzip\r\n\r\nok",
        b"SSH-2.0-OpenSSH\r\n",
    ]
    home.add_key(standin)
    with socket.create_server(("127.0.0.1", 0)) as gateway, ThreadPoolExecutor() as threads:
        home.configure(
            "profiles", "work", "base_url", f"http://127.0.0.1:{gateway.getsockname()[1]}"
        )
        home.run("trust", "work")
        tool, got = Granted(home), []
        for reply in replies:
            asked = threads.submit(tool.get, "/v1/models")
            with gateway.accept()[0] as sock:
                read_until(sock, b"\r\n\r\n")
                sock.sendall(reply)
            got.append(
                asked.result().content if asked.result().is_success else asked.result().status_code
            )
    assert got == [b"ok"] * 4 + [502] * 3
