import itertools
import json

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

import authctl
from authctl import AuthctlError
from authctld.api.issuers import AuthServer
from authctld.base.network import Network, Reply
from authctld.credentials.oauth.device import DeviceLogin, device_login
from authctld.credentials.oauth.endpoint import Endpoint
from authctld.credentials.store.secrets import plain
from harness.login import Login, query, visit
from harness.rig import URL, World

REPLY = {"device_code": "fake-device", "user_code": "AB-CD", "verification_uri": URL}


def test_a_code_is_approved_elsewhere(home, standin):
    standin.issuer.device_interval = 0.2
    words = ("--issuer", standin.url, "--client-id", standin.client_id, "--base-url", standin.url)
    login = Login(home, *words, "--device")
    visit(login.url)
    assert query(login.url)["user_code"] in login.finish()
    headers = authctl.headers()
    assert visit(f"{standin.url}/v1/models", headers=headers).status == 200

    login = Login(home, "sso", "--device")
    standin.deny_device()
    assert "access_denied" in login.finish(1)
    assert authctl.headers() == headers


@pytest.fixture
def world(monkeypatch):
    world = World(monkeypatch)
    world.latency, world.issuer.device_interval = 0, 5
    world.endpoint = Endpoint(URL, world.issuer.client_id, Network(), world.clock, plain)
    return world


async def poll(world, *faults):
    """The first polls meet `faults`. Nobody approves."""
    _, fields = world.issuer.start_device({"client_id": world.issuer.client_id})
    login = DeviceLogin(fields, world.endpoint, save=None)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(login.run)
        for count, fault in enumerate(faults, 1):
            world.fault = fault
            while len(world.asked) < count:  # noqa: ASYNC110
                await trio.sleep(0.7)
        world.fault = None
    await login.result()


def error(code, status=400):
    return Reply(status, {}, json.dumps({"error": code}).encode())


async def test_polling_slows_down_when_told_outlasts_an_outage_and_ends(autojump_clock, world):
    faults = (error("authorization_pending", 428), error("slow_down"), "down", "down")
    with pytest.raises(AuthctlError, match="expired|within 10 minutes"):
        await poll(world, *faults)
    gaps = [round(b - a) for a, b in itertools.pairwise(world.asked)]
    assert gaps[:5] == [5, 10, 20, 40, 10]


@pytest.mark.parametrize("seconds", [60, 1800])
async def test_the_login_lasts_as_long_as_its_code(autojump_clock, world, seconds):
    world.fault = error("authorization_pending")
    await DeviceLogin(REPLY | {"expires_in": seconds}, world.endpoint, save=None).run()
    assert trio.current_time() == pytest.approx(seconds, abs=5)


async def test_an_expired_code_ends_the_login(autojump_clock, world):
    with pytest.raises(AuthctlError, match="expired before anybody approved"):
        await poll(world, error("expired_token"))
    assert len(world.asked) == 1


async def test_an_issuer_without_the_flow_is_named(autojump_clock, world):
    with pytest.raises(AuthctlError, match="no device login.*--no-browser"):
        await device_login(AuthServer(URL, URL, ""), world.endpoint, save=None)


@given(
    st.sampled_from([*REPLY, "interval", "verification_uri_complete"]),
    st.none() | st.text() | st.floats() | st.integers() | st.just("file:///x"),
)
def test_any_reply_is_a_safe_code_or_a_clear_error(key, value):
    try:
        code = DeviceLogin(REPLY | {key: value}, endpoint=None, save=None)
    except AuthctlError:
        assert key in REPLY
    else:
        assert code.url == URL and code.user_code.isprintable() and code.interval >= 0.1
