"""The HTTP side: recording, scripts, TLS, shutdown and the command."""

import hashlib
import ssl
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from authctl.standin import Reply, StandIn
from harness.tls import server_context

TLS, CA_PEM = server_context()
TOKEN = "/v1/oauth/token"


@pytest.fixture(params=[False, True], ids=["http", "https"])
def server(request):
    with StandIn(tls=TLS if request.param else None) as server:
        yield server


@pytest.fixture
def http(server):
    trust = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trust.verify_flags |= ssl.VERIFY_X509_STRICT
    trust.load_verify_locations(cadata=CA_PEM)
    headers = {"X-Api-Key": server.add_key(), "anthropic-version": "2023-06-01"}
    with httpx.Client(base_url=server.url, headers=headers, verify=trust, trust_env=False) as http:
        yield http


def refresh_form(server):
    token = server.issue()["refresh_token"]
    return {"grant_type": "refresh_token", "refresh_token": token, "client_id": server.client_id}


def until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_login_through_the_discovered_endpoints(server, http):
    found = http.get("/.well-known/openid-configuration").json()
    assert (found["issuer"], found["token_endpoint"]) == (server.url, server.token_url)
    client = {"client_id": server.client_id}
    query = client | {
        "response_type": "code",
        "state": "s",
        "code_challenge": "A" * 43,
        "code_challenge_method": "S256",
        "redirect_uri": "http://localhost:7/callback",
    }
    page = http.get(found["authorization_endpoint"], params=query)
    assert page.headers["location"].startswith("http://localhost:7/callback?code=fake-code-")
    device = http.post(found["device_authorization_endpoint"], data=client).json()
    assert http.get(device["verification_uri_complete"]).status_code == 200
    poll = {"grant_type": "urn:ietf:params:oauth:grant-type:device_code"}
    pair = http.post(TOKEN, json=client | poll | {"device_code": device["device_code"]}).json()
    http.post(found["revocation_endpoint"], data=client | {"token": pair["refresh_token"]})
    assert (server.counts["revoked"], server.counts["connections"]) == (1, 1)


def test_scripts_run_in_order_then_normal_handling_resumes(server, http):
    server.script("/v1/models", Reply(429, {"a": 1}, {"retry-after": "3"}), Reply(502, b"<html>"))
    first, second, third = (http.get("/v1/models?limit=1") for _ in range(3))
    assert (first.status_code, first.json(), first.headers["retry-after"]) == (429, {"a": 1}, "3")
    assert (second.content, third.status_code) == (b"<html>", 200)
    seen = server.requests[0]
    assert seen.path == "/v1/models?limit=1"
    assert ("X-Api-Key", seen.headers["x-API-key"]) in seen.raw_headers


@pytest.mark.parametrize(("handle", "retry_status"), [(False, 200), (True, 400)])
def test_only_a_lost_reply_spends_the_token(server, http, handle, retry_status):
    form = refresh_form(server)
    server.script(TOKEN, Reply(handle=handle, cut=True))
    with pytest.raises(httpx.TransportError):
        http.post(TOKEN, data=form)
    assert http.post(TOKEN, data=form).status_code == retry_status
    assert server.counts["token_requests"] == 2


def test_a_held_reply_has_already_rotated(server, http):
    release = threading.Event()
    server.script(TOKEN, Reply.held(release))
    with ThreadPoolExecutor() as pool:
        call = pool.submit(http.post, TOKEN, json=refresh_form(server))
        until(lambda: server.counts["refreshes"])
        with pytest.raises(TimeoutError):
            call.result(timeout=0.05)
        release.set()
        assert server.issuer.accepts(call.result().json()["access_token"])


def test_a_stream_can_pause_and_notices_a_hangup(server, http):
    release = threading.Event()
    server.script("/s", Reply.stream([b"a", release, b"b", threading.Event()], gap=0.01))
    with http.stream("GET", "/s") as reply:
        chunks = reply.iter_raw()
        assert next(chunks) == b"a"
        release.set()
        assert next(chunks) == b"b"
    until(lambda: server.counts["hangups"])


def test_a_large_chunked_upload_is_hashed_and_not_kept(server, http):
    chunks = [bytes([n]) * 2**20 for n in range(9)]
    assert http.post("/v1/files", content=iter(chunks)).json()["size_bytes"] == 9 * 2**20
    seen = server.requests[-1]
    assert (seen.body, seen.sha256) == (b"", hashlib.sha256(b"".join(chunks)).hexdigest())


def test_leaving_ends_a_waiting_call_and_entering_again_resumes(server, http):
    server.script("/v1/models", Reply(200, delay=3600))
    with ThreadPoolExecutor() as pool:
        call = pool.submit(http.get, "/v1/models", timeout=None)
        until(lambda: server.requests)
        server.__exit__()
        assert isinstance(call.exception(), httpx.TransportError)
    with server:
        assert http.get("/v1/models").status_code == 200


def test_the_command_serves_with_the_key_that_it_prints():
    command = [sys.executable, "-m", "authctl.standin"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as run:
        try:
            url, _, key = (run.stdout.readline().split()[-1] for _ in range(3))
            headers = {"x-api-key": key, "anthropic-version": "2023-06-01"}
            assert httpx.get(f"{url}/v1/models", headers=headers, trust_env=False).is_success
        finally:
            run.terminate()
