"""Renewal on a mock clock."""

import itertools

import pytest
import trio

from authctl import AuthctlError
from authctld.base.network import Reply
from authctld.credentials.profiles import edits
from harness.rig import World, add_login, running, state


@pytest.fixture
def world(monkeypatch):
    return World(monkeypatch)


@pytest.fixture
async def rig(world, tmp_path):
    async with running(tmp_path, world.clock) as rig:
        await add_login(rig, world.issuer.issue())
        yield rig


async def together(count, job):
    results = []

    async def one():
        results.append(await job())

    async with trio.open_nursery() as nursery:
        for _ in range(count):
            nursery.start_soon(one)
    return results


async def test_renews_five_minutes_early_with_nobody_asking(autojump_clock, world, rig):
    start = world.true_time()
    await trio.sleep(3500)
    assert [round(when - start) for when in world.asked] == [3300]


async def test_short_tokens_are_renewed_halfway_and_not_in_a_loop(autojump_clock, world, rig):
    world.issuer.lifetime = 60
    await rig.refresh("sso")
    await trio.sleep(610)
    assert {round(b - a) for a, b in itertools.pairwise(world.asked)} == {30}


async def test_tokens_that_arrive_expired_back_off(autojump_clock, world, rig):
    world.issuer.lifetime = 0.01
    with pytest.raises(AuthctlError, match="expired before it arrived"):
        await rig.refresh("sso")
    await trio.sleep(600)
    assert len(world.asked) < 15


async def test_a_hundred_callers_share_one_refresh(autojump_clock, world, rig):
    world.slept += 4000
    results = await together(100, lambda: rig.obtain("sso"))
    assert len({result.secret for result in results}) == len(world.asked) == 1
    assert world.issuer.accepts(results[0].secret.reveal())


async def test_a_hundred_rejections_cause_one_refresh_and_an_old_one_none(
    autojump_clock, world, rig
):
    old = (await rig.obtain("sso")).generation
    results = await together(100, lambda: rig.obtain("sso", old))
    await rig.obtain("sso", old)
    assert len(world.asked) == 1
    assert len({result.generation for result in results} - {old}) == 1


async def test_endless_rejections_back_off(autojump_clock, world, rig):
    refusals = 0
    for _ in range(6000):
        try:
            await rig.obtain("sso", (await rig.obtain("sso")).generation)
        except AuthctlError as error:
            refusals += error.code == "retrying"
        await trio.sleep(0.1)
    assert 5 <= len(world.asked) <= 12
    assert refusals > 5000


@pytest.mark.parametrize(
    "fault",
    [
        "down",
        Reply(429, {}, b'{"error": {"type": "rate_limit_error"}}'),
        Reply(503, {}, b""),
        Reply(200, {}, b"<html>Sign in to the Wi-Fi</html>"),
        Reply(403, {}, b"<html>Blocked</html>"),
        Reply(400, {}, b'{"error": "temporarily_unavailable"}'),
    ],
)
async def test_an_outage_backs_off_serves_the_valid_token_and_mends(
    autojump_clock, world, rig, fault
):
    first = await rig.obtain("sso")
    world.fault = fault
    await trio.sleep(3550)
    assert await rig.obtain("sso") == first
    assert (await state(rig))["state"] == "retrying"
    assert 6 <= len(world.asked) <= 10
    await trio.sleep(100)
    with pytest.raises(AuthctlError) as caught:
        await rig.obtain("sso")
    assert caught.value.code == "retrying"
    world.fault = None
    await trio.sleep(6)  # a caller does not sit out the long backoff
    assert world.issuer.accepts((await rig.obtain("sso")).secret.reveal())
    assert (await state(rig))["state"] == "ready"


async def test_retry_after_is_honoured_even_for_a_waiting_caller(autojump_clock, world, rig):
    world.fault = Reply(429, {"retry-after": "900"}, b"")
    await trio.sleep(3700)
    with pytest.raises(AuthctlError):
        await rig.obtain("sso")
    await trio.sleep(510)
    assert [round(b - a) for a, b in itertools.pairwise(world.asked)] == [900]


async def test_a_refusal_needs_login_and_is_not_repeated_after_a_restart(
    autojump_clock, world, tmp_path
):
    async with running(tmp_path, world.clock) as rig:
        await add_login(rig, world.issuer.issue())
        world.fault = Reply(400, {}, b'{"error": "invalid_grant"}')
        await trio.sleep(3400)
        assert world.issuer.accepts((await rig.obtain("sso")).secret.reveal())
    async with running(tmp_path, world.clock) as rig:
        assert (await state(rig))["state"] == "needs_login"
        await trio.sleep(3600)
        with pytest.raises(AuthctlError, match=r"sso: .*\(invalid_grant\)"):
            await rig.obtain("sso")
    assert len(world.asked) == 1


async def test_a_lost_reply_gets_one_retry_and_is_named(autojump_clock, world, rig):
    world.fault = "lost"
    await trio.sleep(10_000)
    assert len(world.asked) == 2
    assert (await state(rig))["state"] == "needs_login"
    assert "reply to an earlier refresh was lost" in (await state(rig))["reason"]
    assert rig.store.get("credentials", "sso")["refresh_token"]


@pytest.mark.parametrize(
    "jump",
    [{"slept": 4000}, {"frozen": 4000}, {"slept": 4000, "skew": -4000}, {"skew": 86400}],
    ids=["suspend", "paused VM", "suspend and step back", "step forward"],
)
async def test_the_first_request_after_a_jump_gets_a_valid_token(autojump_clock, world, rig, jump):
    await rig.obtain("sso")
    vars(world).update(jump)
    credential = await rig.obtain("sso")
    assert world.issuer.accepts(credential.secret.reveal())
    assert 3590 < credential.expiry.unix(world.clock()) - world.clock().wall <= 3600


async def test_a_caller_that_gives_up_does_not_cancel_the_refresh(autojump_clock, world, rig):
    world.slept, world.latency = 4000, 5
    with trio.move_on_after(1):
        await rig.obtain("sso")
    assert world.issuer.accepts((await rig.obtain("sso")).secret.reveal())
    assert len(world.asked) == 1


async def test_a_profile_that_vanishes_and_returns_mid_refresh_is_refreshed_once(
    autojump_clock, world, rig
):
    config, world.latency = rig.config, 10
    text = config.path.read_text()
    await trio.sleep(3302)
    for content in ("", text):  # an editor that truncates, then writes
        config.path.write_text(content)
        config.reload()
    await trio.sleep(60)
    assert world.issuer.accepts((await rig.obtain("sso")).secret.reveal())
    assert len(world.asked) == 1


async def test_callers_share_a_failed_attempt_and_a_requested_one(autojump_clock, world, rig):
    await together(20, lambda: rig.refresh("sso"))
    assert len(world.asked) == 1

    async def fail():
        with pytest.raises(AuthctlError):
            await rig.obtain("sso")

    world.slept, world.fault = 4000, "down"
    await together(100, fail)
    assert len(world.asked) == 2


@pytest.mark.parametrize(
    "edit",
    [
        {("profiles", "sso", "default_model"): "m"},
        {("profiles", "sso", "headers", "x-team"): "a"},
        {("allow_subscription",): True},
        {("network", "no_proxy"): "example.com"},
    ],
)
async def test_an_edit_during_a_refresh_holds_up_nobody(autojump_clock, world, rig, edit):
    old, world.latency = await rig.obtain("sso"), 5
    await trio.sleep(3301)
    with trio.fail_after(0.1):
        await edits.configure(rig.profiles, edit)
        during = await rig.obtain("sso")
    await trio.sleep(10)
    later = await rig.obtain("sso")
    assert during.secret == old.secret != later.secret
    assert (
        during.headers.get("x-team")
        == later.headers.get("x-team")
        == ("a" if "a" in edit.values() else None)
    )
    assert len(world.asked) == 1
