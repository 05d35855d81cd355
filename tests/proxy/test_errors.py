"""What the proxy does when the API refuses."""

import contextlib
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from authctl.standin import Issuer, Reply, StandIn
from authctld.base.connection import Connection
from authctld.base.network import Network
from authctld.grants.grant import Grant
from authctld.grants.grants import Grants
from authctld.proxy import exchange, upstream
from authctld.proxy.server import Server
from authctld.usage.admission import Admission
from authctld.usage.policy import GrantLimits
from harness import rig
from harness.proxied import MESSAGE, MESSAGES, Granted, read_to_end, refusal

SDK = {"x-stainless-retry-count": "0"}
SOON = {"retry-after-ms": "1"}
LARGE = bytes(9 * 2**20)


def sent(standin):
    """The messages since the last call."""
    seen = [request for request in standin.requests if request.route == MESSAGES]
    standin.requests.clear()
    return seen


@pytest.mark.parametrize(
    ("status", "headers", "retries", "itself", "seconds"),
    [
        (500, {}, 0, False, 0.5),
        (529, {}, 1, False, 1.0),
        (529, {}, 2, False, None),
        (529, {}, 0, True, None),
        (503, {"x-should-retry": "false"}, 0, False, None),
        (503, {"retry-after": "3"}, 0, False, 3),
        (429, {"retry-after": "3", "retry-after-ms": "250"}, 0, False, 0.25),
        (429, {"retry-after": "Mon, 01 Jan 2001 00:00:00 GMT"}, 0, False, 0),
        (429, {"retry-after": "11"}, 0, False, None),
        (429, {}, 0, False, None),
        (403, {"retry-after": "1"}, 0, False, None),
    ],
)
def test_when_to_retry(status, headers, retries, itself, seconds):
    assert exchange.retry_pause(status, headers, retries, itself, jitter=0) == seconds


def test_twenty_401s_at_once_cause_one_refresh_and_are_each_replayed(home, standin):
    home.add_login(standin)
    with Granted(home) as tool, ThreadPoolExecutor(20) as threads:
        standin.expire_access_tokens()
        replies = list(threads.map(lambda n: tool.ask(system=str(n)), range(20)))
    assert [reply.status_code for reply in replies] == [200] * 20
    assert (standin.counts["refreshes"], standin.counts["api_ok"]) == (1, 20)
    assert standin.counts["api_401"] >= 1
    assert {request.json()["system"] for request in sent(standin)} == set(map(str, range(20)))


def test_a_401_that_cannot_be_cured_says_whether_it_was_a_key_or_a_login(home, standin, tool):
    standin.revoke_key(tool.key)
    error = refusal(reply := tool.ask(), 401, "rejected")
    assert "work: the API refused this key" in error["message"]
    assert "authctl add work" in error["fix"]
    assert (reply.headers["x-should-retry"], len(sent(standin))) == ("false", 1)
    home.add_key(standin)
    assert tool.ask().is_success

    home.add_login(standin)
    with Granted(home, "other", profile="sso") as other:
        sent(standin)
        standin.script(MESSAGES, Reply(401), Reply(401))
        assert "refused this login" in refusal(other.ask(), 401, "rejected")["message"]
        assert len(sent(standin)) == 2

        home.add_login(standin)
        standin.expire_access_tokens()
        standin.script("/v1/oauth/token", Reply(400, {"error": "invalid_grant"}))
        error = refusal(other.ask(), 401, "rejected")
        assert "renewing it failed" in error["message"]
        assert error["fix"] == home.profile("sso")["fix"]
        asked = standin.counts["token_requests"]
        assert refusal(other.ask(), 401, "rejected") == error
        assert standin.counts["token_requests"] == asked


def test_a_body_too_large_to_keep_is_not_replayed_but_the_login_is_renewed(home, standin):
    home.add_login(standin)
    with Granted(home) as tool:
        standin.expire_access_tokens()
        refusal(reply := tool.post(MESSAGES, content=LARGE), 401, "renewed")
        assert (reply.headers["x-should-retry"], len(sent(standin))) == ("true", 1)
        standin.script(MESSAGES, Reply(529, b"", SOON))
        assert [tool.post(MESSAGES, content=LARGE).status_code for _ in "ab"] == [529, 200]
        assert standin.counts["api_401"] == 1


def test_retries_are_bounded_and_do_not_multiply_an_sdks(standin, tool):
    for statuses, headers, last, count in [
        ([400], None, 400, 1),
        ([402], None, 402, 1),
        ([403], None, 403, 1),
        ([500, 529], None, 200, 3),
        ([429], None, 200, 2),
        ([503, 503, 529], None, 529, 3),
        ([529], SDK, 529, 1),
        ([429], SDK, 429, 1),
    ]:
        standin.script(MESSAGES, *(Reply(status, b"theirs", SOON) for status in statuses))
        reply, seen = tool.ask(headers), sent(standin)
        assert (reply.status_code, len(seen)) == (last, count), statuses
        assert last == 200 or reply.content == b"theirs"
        assert all(request.json() == MESSAGE for request in seen)


def test_a_429_with_no_time_cools_the_profile_for_a_minute(home, standin, tool):
    standin.script(MESSAGES, Reply(429, b"theirs"))
    start = time.time()
    assert tool.ask().content == b"theirs"
    status = home.profile("work")
    assert status["state"] == "cooling_down"
    assert start + 59 <= status["until"] <= time.time() + 61
    refusal(reply := tool.ask(), 429, "cooling_down")
    assert 0 < int(reply.headers["retry-after"]) <= 60
    assert len(sent(standin)) == 1


def test_a_429_cools_one_model_at_one_speed_and_a_spend_limit_all(standin, tool):
    opus, later = {"model": "claude-opus-4-5"}, {"retry-after": "600"}
    standin.script(MESSAGES, Reply(429, b"theirs", later))
    assert tool.ask(**opus, speed="fast").content == b"theirs"
    refusal(tool.ask(**opus, speed="fast"), 429, "cooling_down")
    assert tool.ask(**opus).is_success
    assert sent(standin)[-1].json() == MESSAGE | opus

    standin.script(MESSAGES, Reply(429, {"error": {"type": "rate_limit_error"}}, later))
    standin.script("/v1/models", Reply(429, b"", later))
    assert (tool.ask(**opus).status_code, tool.get("/v1/models").status_code) == (429, 429)
    refusal(tool.ask(model="claude-opus-4-5-20251101"), 429, "cooling_down")
    refusal(tool.get("/v1/models"), 429, "cooling_down")
    assert tool.ask().is_success
    assert tool.post(f"{MESSAGES}/count_tokens", json=MESSAGE | opus).is_success

    error = {"type": "rate_limit_error", "details": {"error_code": "enforced_spend_limit_reached"}}
    standin.script(MESSAGES, Reply(429, {"error": error}))
    assert tool.ask().json() == {"error": error}
    refusal(tool.ask(model="claude-sonnet-4-5"), 429, "cooling_down")


def test_failover_goes_only_along_the_list_and_each_key_only_to_its_origin(home, standin):
    with StandIn() as elsewhere:
        spare = home.add_key(elsewhere, "spare")
        home.add_key(standin, "unlisted")
        first = home.add_key(standin, fallback=["spare"])
        with Granted(home, profile="work") as tool:
            standin.script(MESSAGES, Reply(403), Reply(402))
            assert [tool.ask().status_code for _ in "ab"] == [403, 402]
            assert not elsewhere.requests

            standin.script(MESSAGES, Reply(429, b"", {"retry-after": "600"}))
            assert tool.ask(SDK).is_success
            assert tool.ask().is_success
            assert [request.header("x-api-key") for request in sent(standin)] == [first] * 3
            assert [request.header("x-api-key") for request in sent(elsewhere)] == [spare] * 2

            elsewhere.script(MESSAGES, Reply(429, b"theirs"))
            assert tool.ask().content == b"theirs"
            refusal(tool.ask(), 429, "cooling_down")
            assert not sent(standin)

            standin.revoke_key(home.add_key(standin, fallback=["spare"]))
            home.add_key(elsewhere, "spare")
            assert tool.ask().is_success
            assert (len(sent(standin)), home.profile("work")["state"]) == (1, "needs_login")
            assert tool.post(MESSAGES, content=LARGE).is_success


def test_a_fallback_whose_budget_is_spent_is_passed_over(home, standin):
    home.add_key(standin, "spent", budget=0)
    last = home.add_key(standin, "last")
    home.add_key(standin, fallback=["spent", "last"])
    with Granted(home, profile="work") as tool:
        standin.script(MESSAGES, Reply(429, b"", {"retry-after": "600"}))
        assert tool.ask().is_success
        assert standin.requests[-1].header("x-api-key") == last
        home.configure("profiles", "work", "fallback", ["spent"])
        assert "work" in refusal(tool.ask(), 429, "cooling_down")["message"]


def test_a_429_that_a_socket_client_reports_moves_the_proxy_too(home, standin):
    spare = home.add_key(standin, "spare")
    home.add_key(standin, fallback=["spare"])
    generation = home.call("headers", profile="work")["generation"]
    home.call("report", generation=generation, status=429, retry_after=600.0)
    assert home.call("headers", profile="work")["profile"] == "spare"
    with Granted(home, profile="work") as tool:
        assert tool.ask().is_success
    assert standin.requests[-1].header("x-api-key") == spare


def test_an_edited_base_url_gets_no_credential(home, standin, tool):
    assert tool.ask().is_success
    with StandIn() as elsewhere:
        home.write_config(home.config.read_text().replace(standin.url, elsewhere.url))
        assert home.profile("work")["state"] == "needs_approval"
        assert refusal(tool.ask(), 401, "needs_approval")["fix"] == "authctl trust work"
        assert not elsewhere.counts["connections"]


async def test_silence_ends_a_call_and_pings_keep_one_alive(standin, tmp_path, monkeypatch):
    monkeypatch.setattr(upstream, "_SWEEP_EVERY", 0.05)
    monkeypatch.setattr(upstream, "IDLE_LIMIT", 1.0)
    standin.script(MESSAGES, Reply.stream([b"ping"] * 75, gap=0.02), Reply.held(threading.Event()))
    async with rig.running(tmp_path) as parts:
        await rig.add_login(parts, standin.issue(), url=standin.url)
        grants = Grants(parts.credentials, tmp_path, lambda: None)
        token = await grants.create(Grant(GrantLimits("id", "tool"), "sso", 0), None)
        admission = Admission(parts.config, parts.clock, tmp_path)
        server = Server(parts.credentials, admission, parts.log, grants, parts.nursery)
        near, far = socket.socketpair()
        parts.nursery.start_soon(server.run)
        server.adopt(far)
        request = f"POST {MESSAGES} HTTP/1.1\r\nhost: localhost\r\nx-api-key: {token}\r\n"
        near.sendall(f"{request}\r\n{request}connection: close\r\n\r\n".encode())
        replies = await trio.to_thread.run_sync(read_to_end, near)
    assert replies.count(b"ping") == 75
    assert b"0\r\n\r\nHTTP/1.1 504 " in replies


@pytest.mark.parametrize(("minutes", "status"), [(61, b"200"), (66, b"504")])
async def test_a_silent_call_lasts_as_long_as_the_api_allows(
    tmp_path, monkeypatch, mock_clock, minutes, status
):
    """`server_timeout_minutes` may be 60."""
    (near, far), (ours, api) = socket.socketpair(), socket.socketpair()
    ours.setblocking(False)

    async def connect(network, origin):
        return Connection(ours)

    monkeypatch.setattr(Network, "connect", connect)
    async with rig.running(tmp_path) as parts:
        await rig.add_login(parts, Issuer().issue())
        grants = Grants(parts.credentials, tmp_path, lambda: None)
        token = await grants.create(Grant(GrantLimits("id", "tool"), "sso", 0), None)
        admission = Admission(parts.config, parts.clock, tmp_path)
        server = Server(parts.credentials, admission, parts.log, grants, parts.nursery)
        parts.nursery.start_soon(server.run)
        server.adopt(far)
        with near, api:
            head = f"POST {MESSAGES} HTTP/1.1\r\nhost: localhost\r\nx-api-key: {token}\r\n\r\n"
            near.sendall(head.encode())
            await trio.lowlevel.wait_readable(api)
            for _ in range(minutes * 12):
                await wait_all_tasks_blocked()
                mock_clock.jump(5)
            with contextlib.suppress(BrokenPipeError):
                api.sendall(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n{}")
            await trio.lowlevel.wait_readable(near)
            assert near.recv(4096).split()[1] == status


def test_a_redirect_that_quotes_a_gateways_secret_is_withheld(home, standin, tool):
    home.run("gateway", "set", "work", "--param", "key", input="fake-param/secret")
    there = "/login?next=%2Fv1%2Fmessages%3Fkey%3Dfake-param%252Fsecret"
    standin.script(MESSAGES, Reply(302, there.encode(), {"location": there}))
    refusal(reply := tool.ask(), 502, "redirected")
    assert "location" not in reply.headers
