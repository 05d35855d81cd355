"""Thirty days of a laptop's life."""

import random

import pytest
import trio

from authctl import AuthctlError
from authctld.base.network import Reply
from harness.rig import World, add_login, running

DAYS = 30
OUTAGES = ("down", Reply(503, {}, b""), Reply(429, {"retry-after": "120"}, b""))


@pytest.mark.parametrize(("seed", "lifetime"), [(1, 8 * 3600), (2, 3600), (3, 1800)])
async def test_no_token_is_spent_twice_or_served_expired(
    seed, lifetime, monkeypatch, tmp_path, autojump_clock
):
    world, dice = World(monkeypatch, lifetime), random.Random(seed)
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    random.seed(seed)
    end = world.true_time() + DAYS * 86400
    seen = dict.fromkeys(("served", "outage", "suspend", "step", "401", "restart"), 0)
    calm_since = 0.0

    async def ask(rig):
        try:
            credential = await rig.obtain("sso")
            assert world.issuer.accepts(credential.secret.reveal())
            seen["served"] += 1
            if dice.random() < 0.01:
                seen["401"] += 1
                await rig.obtain("sso", credential.generation)
        except AuthctlError as error:
            assert error.code == "retrying"
            assert world.fault or world.true_time() - calm_since < 130

    async with running(tmp_path, world.clock) as rig:
        await add_login(rig, world.issuer.issue())
    while world.true_time() < end:
        seen["restart"] += 1
        async with running(tmp_path, world.clock) as rig:
            while world.true_time() < end and dice.random() > 0.01:
                await trio.sleep(dice.expovariate(1 / 600))
                world.latency = dice.choice((0.05, 0.5, 20))
                event = dice.random()
                if world.fault and event < 0.3:
                    world.fault, calm_since = None, world.true_time()
                elif event < 0.02:
                    seen["outage"] += 1
                    world.fault = dice.choice(OUTAGES)
                elif event < 0.04:
                    seen["suspend"] += 1
                    world.slept += dice.uniform(60, 12 * 3600)
                elif event < 0.06:
                    seen["step"] += 1
                    world.skew = dice.choice((0, dice.uniform(-86400, 86400)))
                async with trio.open_nursery() as nursery:
                    for _ in range(dice.randint(1, 3)):
                        nursery.start_soon(ask, rig)
    assert world.issuer.counts["reused"] == 0
    assert world.issuer.counts["refreshes"] >= 60
    assert min(seen.values()) >= 10, seen
