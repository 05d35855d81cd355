import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import anthropic
import httpx
import httpx2
import pytest
import trio

import authctl
from authctl.common.shell import GRANT_PREFIX
from authctl.standin import REPLY_TEXT, Reply, StandIn

PROMPT = {
    "model": "claude-haiku-4-5",
    "max_tokens": 9,
    "messages": [{"role": "user", "content": "hi"}],
}


def test_headers_on_threads_trio_asyncio_after_fork_and_restart(home, standin):
    expected = {"anthropic-version": "2023-06-01", "x-api-key": home.add_key(standin)}
    with ThreadPoolExecutor(16) as pool:
        assert list(pool.map(authctl.headers, ["work"] * 200)) == [expected] * 200
    assert trio.run(authctl.headers_async) == asyncio.run(authctl.headers_async()) == expected
    forked = "import authctl, os; authctl.headers(); p = os.fork(); print(authctl.headers() != {})"
    assert subprocess.check_output([sys.executable, "-c", forked]).count(b"True") == 2
    home.stop_daemon()
    assert authctl.headers() == expected


def test_an_error_has_a_code_and_a_fix(home):
    with pytest.raises(authctl.AuthctlError) as caught:
        authctl.headers()
    assert (caught.value.code, caught.value.fix) == ("missing", "authctl setup")


@pytest.mark.parametrize("library", [httpx, httpx2])
def test_auth_retries_one_401_and_keeps_the_callers_betas(home, standin, library):
    home.add_login(standin, params={"tenant": "a b"})
    standin.expire_access_tokens()
    with library.Client(auth=authctl.Auth(), headers={"anthropic-beta": "mine"}) as client:
        assert client.post(f"{standin.url}/v1/messages", json=PROMPT).status_code == 200
        assert standin.requests[-1].betas == ["mine", "oauth-2025-04-20"]
        assert standin.requests[-1].query == {"tenant": "a b"}
        standin.script("/v1/models", *[Reply(401, {})] * 2)
        assert client.get(f"{standin.url}/v1/models").status_code == 401
    assert standin.counts["refreshes"] == 2


async def test_auth_works_in_an_async_client_and_reports(home, standin):
    home.add_login(standin)
    standin.expire_access_tokens()
    async with httpx.AsyncClient(auth=authctl.Auth("sso"), base_url=standin.url) as client:
        for _ in range(2):
            assert (await client.get("/v1/models")).status_code == 200
        assert home.profile("sso")["verified_at"]
        standin.script("/v1/models", Reply(429, {}, headers={"retry-after": "500"}))
        await client.get("/v1/models")
        sent = len(list(standin.requests))
        assert (await client.get("/v1/models")).json()["error"]["code"] == "cooling_down"
    assert len(list(standin.requests)) == sent


@pytest.mark.parametrize("library", [httpx, httpx2])
def test_auth_sends_nothing_to_another_origin_even_by_redirect(home, standin, library):
    key = home.add_key(standin)
    with StandIn() as other, library.Client(auth=authctl.Auth(), follow_redirects=True) as client:
        client.get(f"{other.url}/v1/models")
        standin.script(
            "/v1/models", Reply(307, b"", headers={"location": f"{other.url}/v1/models"})
        )
        client.get(f"{standin.url}/v1/models")
        assert standin.requests[-1].header("x-api-key") == key
        seen = [str(request.raw_headers) for request in other.requests]
        assert [key in each or GRANT_PREFIX in each for each in seen] == [False, False]
    assert home.profile("work")["state"] == "ready"


def test_the_sdk_survives_a_rotation_and_a_401(home, standin, monkeypatch):
    monkeypatch.setenv("ANTHROPIC_API_KEY", "sk-ant-api03-fake-stray")
    home.add_login(standin)
    with anthropic.Anthropic(**authctl.sdk_options(), max_retries=0) as client:
        assert client.messages.create(**PROMPT).content[0].text == REPLY_TEXT
        standin.expire_access_tokens()
        home.run("refresh")
        client.messages.create(**PROMPT)
        assert standin.counts["api_401"] == 0
        standin.expire_access_tokens()
        with client.beta.messages.stream(**PROMPT, betas=["mine"]) as stream:
            assert stream.get_final_text() == REPLY_TEXT
    assert standin.requests[-1].betas == ["mine", "oauth-2025-04-20"]
    assert (standin.counts["api_401"], standin.counts["refreshes"]) == (1, 2)


async def test_the_async_sdk_follows_a_replaced_key_and_survives_a_401(home, standin):
    standin.revoke_key(home.add_key(standin))
    async with anthropic.AsyncAnthropic(**authctl.sdk_options(), max_retries=0) as client:
        with pytest.raises(anthropic.AuthenticationError):
            await client.messages.create(**PROMPT)
        key = home.add_key(standin)
        await client.messages.create(**PROMPT)
        assert standin.requests[-1].header("x-api-key") == key
        assert standin.requests[-1].header("authorization") is None


def test_headers_and_token_load_only_the_standard_library_and_msgpack(home, standin):
    home.add_key(standin)

    def loaded(*words):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", *words], capture_output=True, check=True, text=True
        )
        return {line.split()[-1].split(".")[0] for line in done.stderr.splitlines()}

    for words in (["token"], ["headers", "-p", "work"], ["headers", "--json"]):
        added = loaded("-c", "from authctl.cli import main; main()", *words) - loaded("-c", "")
        assert added - sys.stdlib_module_names == {"authctl", "msgpack"}
        assert "--json" in words or "typing" not in added


def test_the_sdk_keeps_the_betas_of_its_client(home, standin):
    home.add_login(standin)
    betas = {"anthropic-beta": "mine"}
    with anthropic.Anthropic(**authctl.sdk_options(), default_headers=betas) as client:
        client.messages.create(**PROMPT)
    assert standin.requests[-1].betas == ["mine", "oauth-2025-04-20"]


def test_the_sdk_takes_no_key_along_a_redirect(home, standin):
    key = home.add_key(standin)
    with StandIn() as other, anthropic.Anthropic(**authctl.sdk_options(), max_retries=0) as client:
        away = {"location": f"{other.url}/v1/models"}
        standin.script("/v1/models", Reply(307, b"", headers=away))
        with pytest.raises(anthropic.APIStatusError):
            client.models.list()
        assert key not in str([request.raw_headers for request in other.requests])


def test_the_library_needs_only_what_it_installs_alone():
    modules = ["detour", "process_grant", "spawn", "service.launchd", "service.systemd"]
    probe = (
        f"import sys; before = set(sys.modules); import authctl.{', authctl.'.join(modules)};"
        "print(*set(sys.modules) - before)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", probe], text=True).split()
    parts = [name.split(".") for name in loaded if "cython" not in name]
    assert {each[0] for each in parts} - sys.stdlib_module_names == {"authctl", "msgpack"}
    assert {each[1] for each in parts if each[0] == "authctl" and each[2:]} == {"common", "service"}
