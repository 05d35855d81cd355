"""`sdk_options()` and `Auth` hold a grant, and never the secret."""

import asyncio
import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import anthropic
import httpx
import httpx2
import pytest

import authctl
from authctl.standin import REPLY_TEXT, StandIn
from credentials.clouds import accounts
from credentials.clouds.sky import Sky
from harness.home import wait_for
from harness.proxied import MESSAGE

START = f"import anthropic, authctl, os, sys\nMESSAGE = {MESSAGE}\n"
API = "https://api.anthropic.com"
pytestmark = pytest.mark.filterwarnings("ignore:The model")
# It has the SDK's search tool, which the stand-in bills at 22 cents.
DEAR = MESSAGE | {"model": "claude-opus-4-5", "tools": [{"type": "web_search_20250305"}]}


def grants(home):
    return home.call("grant.list")["grants"]


def payers(standin):
    return [charge.key for charge in standin.bill.charges]


def client(*profile, **terms):
    return anthropic.Anthropic(**authctl.sdk_options(*profile, **terms), max_retries=0)


def memory_holds(pid, text):
    with open(f"/proc/{pid}/maps") as maps, open(f"/proc/{pid}/mem", "rb", 0) as memory:
        for span, mode, *_ in map(str.split, maps):
            if mode.startswith("rw"):
                start, end = (int(each, 16) for each in span.split("-"))
                memory.seek(start)
                if text.encode() in memory.read(end - start):
                    return True
    return False


def test_an_old_program_never_holds_the_key_and_a_budget_stops_it(home, standin):
    key = home.add_key(standin, budget=1)
    program = f"""{START}
import httpx
with httpx.Client(auth=authctl.Auth("work")) as client:
    client.get("{API}/v1/models").raise_for_status().json()
client = anthropic.Anthropic(**authctl.sdk_options("work"))
try:
    for _ in range(100):
        client.messages.create(**{DEAR})
except anthropic.APIStatusError as error:
    print(error.status_code, flush=True)
sys.stdin.read()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = home.spawn(sys.executable, home.write("agent.py", program), **pipes)
    assert process.stdout.readline() == b"402\n"
    assert 0.5 < standin.bill.dollars(key) <= 1 + standin.bill.charges[0].dollars
    assert memory_holds(process.pid, "authctl-grant-")
    assert not memory_holds(process.pid, key)
    (grant,) = grants(home)
    assert grant["name"] == "agent.py"
    assert grant["spent"] == pytest.approx(standin.bill.dollars())
    assert "agent.py" in home.run("usage").stdout
    process.kill()
    wait_for(lambda: not grants(home))


def test_a_client_keeps_its_payer_and_new_clients_share_its_grant(home, standin):
    first, second = home.add_key(standin), home.add_key(standin, "other")
    home.run("use", "work")
    before = client()
    home.run("use", "other")
    for each in (before, client(), client("work"), client()):
        each.messages.create(**MESSAGE)
    assert payers(standin) == [first, second, first, second]
    assert len(grants(home)) == 2

    with pytest.raises(anthropic.APIStatusError, match="budget"):
        for _ in range(20):
            client(name="job", budget=0.5).messages.create(**DEAR)
    home.run("grant", "revoke", next(g["id"] for g in grants(home) if g["profile"] == "work"))
    with pytest.raises(anthropic.AuthenticationError, match="revoked"):
        before.messages.create(**MESSAGE)
    with pytest.raises(authctl.AuthctlError, match="budget"):
        client(budget=-1)


def test_every_path_works_on_threads_and_after_the_daemon_is_gone(home, standin):
    home.add_key(standin)
    sdk, http = client(), httpx.Client(auth=authctl.Auth())
    with ThreadPoolExecutor(8) as pool:
        replies = pool.map(lambda _: sdk.messages.create(**MESSAGE), range(24))
        assert {reply.content[0].text for reply in replies} == {REPLY_TEXT}
    home.run("restart")
    batch = sdk.messages.batches.create(requests=[{"custom_id": "a", "params": MESSAGE}])
    home.stop_daemon(signal.SIGKILL)
    assert [each.custom_id for each in sdk.messages.batches.results(batch.id)] == ["a"]
    home.stop_daemon()
    results = http.get(f"{API}/v1/messages/batches/{batch.id}").json()["results_url"]
    assert http.get(results).json()["custom_id"] == "a"
    sdk.files.upload(file=("a.txt", b"text"))
    assert b"text" in standin.requests[-1].body

    async def after_a_stop():
        async with anthropic.AsyncAnthropic(**authctl.sdk_options(), max_retries=0) as later:
            home.stop_daemon()
            return await later.messages.create(**MESSAGE)

    assert asyncio.run(after_a_stop()).content[0].text == REPLY_TEXT
    assert len(grants(home)) == 1


def test_forks_share_the_grant_and_outlive_their_parent(home, standin):
    home.add_key(standin)
    program = f"""{START}
client = anthropic.Anthropic(**authctl.sdk_options(budget=5), max_retries=0)
client.messages.create(**MESSAGE)
for name in "123":
    if os.fork() == 0:
        for _ in range(10):
            reply = client.messages.create(**MESSAGE | {{"max_tokens": int(name)}})
            assert reply.usage.output_tokens == int(name)  # and not another fork's reply
        sys.stdin.read()
        client.messages.create(**MESSAGE)
        os._exit(os.write(1, name.encode()))
"""
    process = home.spawn(
        sys.executable, "-c", program, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    assert process.wait() == 0
    wait_for(lambda: len(payers(standin)) == 31)
    assert [grant["budget"] for grant in grants(home)] == [5]
    process.stdin.close()
    assert sorted(process.stdout.read()) == list(b"123")
    wait_for(lambda: not grants(home))


def test_a_companys_proxy_sees_nothing(home, standin, monkeypatch):
    home.add_key(standin)
    with StandIn() as company:
        for name in ("HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"):
            monkeypatch.setenv(name, company.url)
        own = anthropic.DefaultHttpxClient(proxy=company.url)
        client().messages.create(**MESSAGE)
        anthropic.Anthropic(**authctl.sdk_options(), http_client=own).messages.create(**MESSAGE)
        for library in (httpx, httpx2):
            reply = library.post(f"{API}/v1/messages", json=MESSAGE, auth=authctl.Auth())
            assert (reply.status_code, reply.url) == (200, f"{API}/v1/messages")
            assert "authctl-grant-" not in str(reply.request.headers.raw)
        assert (len(payers(standin)), list(company.requests)) == (4, [])

        httpx.get(f"{standin.url.replace('127.0.0.1', 'localhost')}/other", auth=authctl.Auth())
        assert "authctl" not in str([request.raw_headers for request in company.requests])
        assert company.requests  # its other calls still go through the company


def test_a_mock_transport_spends_nothing(home, standin):
    home.add_key(standin)
    mock = httpx.MockTransport(lambda _: httpx.Response(204))
    with httpx.Client(auth=authctl.Auth(), transport=mock) as http:
        assert http.post(f"{API}/v1/messages", json=MESSAGE).status_code == 204


def test_the_clouds_work(home):
    sky = Sky()
    try:
        accounts.add_all(home, sky)
        for profile in ("invoke", "mantle", "vertex", "foundry"):
            with client(profile).messages.stream(**MESSAGE) as stream:
                assert stream.get_final_text() == REPLY_TEXT
            reply = httpx.post(f"{API}/v1/messages", json=MESSAGE, auth=authctl.Auth(profile))
            assert reply.json()["content"][0]["text"] == REPLY_TEXT
            assert accounts.usage(home, profile)[0]["requests"] == 2
    finally:
        sky.close()


IN_A_RUN = f"""{START}
import json, subprocess
client = anthropic.Anthropic(**authctl.sdk_options(), max_retries=0)
client.messages.create(**MESSAGE)
"""


def test_in_a_run_the_runs_grant_is_used_and_other_paths_stay_open(home, standin):
    home.add_key(standin)
    key = home.add_key(standin, "acme")
    home.run("use", "work")
    more = """
subprocess.run(["authctl", "ps", "--json"])
client.files.upload(file=("a.txt", b"text"))
"""
    done = home.run("run", "-p", "acme", "--", sys.executable, "-c", IN_A_RUN + more)
    assert done.stdout.count('"profile": "acme"') == 1, json.loads(done.stdout)
    assert {request.header("x-api-key") for request in standin.requests} == {key}

    escape = f"""{START}
for number in range(20):
    anthropic.Anthropic(**authctl.sdk_options("work", name=str(number))).messages.create(**{DEAR})
"""
    script = f"exec {sys.executable} {home.write('escape.py', escape)} 2>&1"
    done = home.run("run", "-p", "acme", "--budget", 0.5, "--", "sh", "-c", script, code=1)
    assert "402" in done.stdout
    assert standin.bill.dollars() < 0.8


def test_in_a_sandbox_it_needs_no_daemon(home, standin):
    key = home.add_key(standin)
    (project := home.path / "project").mkdir()
    more = """
try:
    authctl.sdk_options("another")
except authctl.AuthctlError as error:
    print(error.code)
"""
    words = ["--allow-read", authctl.__path__[0] + "/..", "--", sys.executable, "-c"]
    done = home.run("run", "--sandbox", *words, IN_A_RUN + more, cwd=project)
    assert (done.stdout, payers(standin)) == ("unreachable\n", [key])
