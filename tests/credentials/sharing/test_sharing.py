"""Sharing with the real broker and store, and faults at chosen moments."""

import copy
import json
import shutil
import subprocess
import sys

import pytest
import trio

from authctl.errors import AuthctlError
from authctld.credentials.profiles import edits
from credentials.sharing.memory_vault import MemoryVault
from credentials.sharing.simulation import ABSENT, HOUR, UNSAVED, World
from harness.home import wait_for
from harness.rig import URL

SSO, WORK = "profiles/sso", "profiles/work"


def fails(words):
    return pytest.raises(AuthctlError, match=words)


def is_new_pair(data):
    return data.get("generation", [0, 0])[1] > 0


async def works(site, *machines):
    secrets = [await machine.secret() for machine in machines]
    return all(map(site.issuer.accepts, secrets)) and not site.issuer.counts["reused"]


async def test_machines_with_wrong_clocks_renew_once_for_all_and_ahead_of_time(
    site, autojump_clock
):
    a, b = await site.pair()
    for _ in range(12):
        await trio.sleep(900)
        began = trio.current_time()
        assert await works(site, a, b) and trio.current_time() - began < 1
    assert 3 <= site.issuer.counts["refreshes"] <= 6
    left = [(await m.row())["expires_at"] - m.clock().wall for m in (a, b)]
    assert abs(left[0] - left[1]) < 5


@pytest.mark.parametrize(("fault", "fix"), [("hung", "vault status"), ("sealed", "unseal")])
async def test_without_the_vault_valid_tokens_are_served_and_none_is_spent(
    site, autojump_clock, fault, fix
):
    a, b = await site.pair()
    a.fail(fault), b.fail(fault)
    for _ in range(35):
        await trio.sleep(100)
        began = trio.current_time()
        assert await works(site, a, b) and trio.current_time() == began
    assert fix in a.problems and fix in (await a.row())["fix"]
    await trio.sleep(200)
    with fails("cannot be renewed without the vault"):
        await a.secret()
    assert not site.asked
    a.fail(None), b.fail(None)
    await trio.sleep(70)
    assert await works(site, a, b) and not a.problems


async def test_a_lease_whose_reply_is_lost_is_given_back(site, autojump_clock):
    a, b = await site.pair()
    a.fail("lost", lambda data: data.get("lease"))
    with fails("without the vault"):
        await a.rig.refresh("sso")
    with fails("a has begun to renew"):
        await b.rig.refresh("sso")
    assert not site.asked
    await a.stop()
    a.fail(None)
    await a.start()
    await b.rig.refresh("sso")
    assert await works(site, a, b) and site.issuer.counts["refreshes"] == 1


async def test_a_holder_has_until_the_token_is_needed_to_publish(site, autojump_clock):
    a, b = await site.pair()
    a.fail("away", is_new_pair)
    await a.rig.refresh("sso")
    await trio.sleep(5)
    assert "its new login has not reached the other machines" in a.problems
    with fails("still shared"):
        await a.fleet.leave("sso", force=False, agreed=True)
    await a.stop()
    await trio.sleep(3400)
    assert await works(site, b)
    await trio.sleep(HOUR)
    a.fail(None)
    await a.start()
    await trio.sleep(70)
    assert await works(site, a, b)


async def test_a_dead_holder_is_overtaken_only_after_five_minutes_of_a_working_vault(
    site, autojump_clock
):
    a, b = await site.pair()
    a.fail("lost", lambda data: data.get("lease"))
    with fails("without the vault"):
        await a.rig.refresh("sso")
    await trio.sleep(100)
    b.fail("away")
    await trio.sleep(HOUR)
    b.fail(None)
    await trio.sleep(250)
    with fails("a has begun to renew"):
        await b.secret()
    await trio.sleep(120)
    assert await works(site, b)


async def test_a_lost_login_is_explained_and_one_new_login_fixes_all(site, autojump_clock):
    a, b = await site.pair()
    site.fault = "lost"
    with fails("broke"):
        await a.rig.refresh("sso")
    await trio.sleep(70)
    row = await b.row()
    assert row["state"] == "needs_login" and "an earlier refresh on a" in row["reason"]
    await trio.sleep(HOUR)
    assert len(site.asked) == 2
    token = await b.log_in()
    await trio.sleep(60)
    assert await a.secret() == token and (await a.row())["state"] == "ready"


async def test_a_holder_that_sleeps_before_it_spends_asks_again(site, autojump_clock):
    a, _ = await site.pair()
    leases = []

    def sleep_on_the_first(data):
        if data and data.get("lease"):
            site.slept += 0 if leases else 30
            leases.append(len(site.asked))

    a.fault = sleep_on_the_first
    await a.rig.refresh("sso")
    assert leases == [0, 0] and len(site.asked) == 1


@pytest.mark.parametrize("how", ["snapshot", "rollback"])
async def test_a_vault_that_goes_back_is_put_right(site, autojump_clock, how):
    a, b = await site.pair()
    old = site.vault.entries[SSO]
    await b.stop()
    await a.rig.refresh("sso")
    await a.stop()
    if how == "snapshot":
        site.vault.entries[SSO] = old
    else:
        site.vault.put(SSO, old[1])
        await b.start()
        with fails("restored"):
            await b.rig.refresh("sso")
        await b.stop()
    await a.start()
    await trio.sleep(1)
    await b.start()
    await trio.sleep(2 * HOUR)
    assert await works(site, a, b)


async def test_a_copied_store_takes_leases_of_its_own(site, autojump_clock):
    a, _ = await site.pair()
    twin = await site.machine("twin")
    await twin.stop()
    for name in ("store.json", "store.key", "config.toml"):
        shutil.copy(a.folder / name, twin.folder)
    await twin.start()
    async with trio.open_nursery() as nursery:
        for machine in (a, twin):
            nursery.start_soon(machine.rig.refresh, "sso")
    assert await works(site, a, twin) and site.issuer.counts["refreshes"] == 1


async def test_a_new_key_and_a_logout_arrive_in_a_minute_or_after_a_401(site, autojump_clock):
    a, b = await site.pair("work")
    stale = (await b.rig.obtain("work")).generation
    await a.add_key("fake-two")
    assert await b.secret("work", rejected=stale) == "fake-two"
    await b.add_key("fake-three")
    await trio.sleep(60)
    assert await a.secret("work") == "fake-three"
    await edits.logout(a.profiles, "work", agreed=True)
    assert "fake-" not in json.dumps(site.vault.data(WORK))
    await trio.sleep(60)
    with fails("logged out"):
        await b.secret("work")


@pytest.mark.parametrize("ask", ["obtain", "refresh"])
async def test_a_login_after_a_logout_is_found_by_the_first_caller(site, autojump_clock, ask):
    a, b = await site.pair()
    await edits.logout(a.profiles, "sso", agreed=True)
    await trio.sleep(60)
    assert (await b.row())["shared"]
    before = b.calls
    for _ in range(20):
        with fails("logged out"):
            await b.secret()
    assert b.calls - before < 5
    await a.log_in()
    await trio.sleep(3)
    assert site.issuer.accepts((await getattr(b.rig, ask)("sso")).secret.reveal())


async def test_one_answer_from_the_vault_brings_all_that_waited_for_it(site, autojump_clock):
    a, b = await site.pair("work")
    a.fail("sealed")
    await a.add_key("fake-two")
    await trio.sleep(700)
    a.fail(None)
    with fails("no profile other; it has had these: work"):
        await a.join("other")
    await trio.sleep(1)
    assert not a.problems and "fake-two" in json.dumps(site.vault.data(WORK))
    for machine in (a, b):
        await machine.fleet.leave("work", force=False, agreed=True)
    with fails("no profile work any more"):
        await a.join("work")


async def test_a_vault_that_refuses_only_writes_is_not_hammered(site, autojump_clock):
    a, _ = await site.pair("work")
    a.fault = lambda data: "sealed" if data else None
    await a.add_key("fake-two")
    before = a.calls
    await trio.sleep(600)
    assert a.calls - before < 150


async def test_edits_made_while_the_vault_is_away_follow_once(site, autojump_clock):
    a, b = await site.pair("work")
    a.fail("lost", lambda data: "edits" in data)
    await a.add_key("fake-two")
    assert await a.secret("work") == "fake-two" and "has not reached" in a.problems
    await b.add_key("fake-three")
    a.fail(None)
    await trio.sleep(60)
    assert await a.secret("work") == await b.secret("work") == "fake-three"
    a.fail("away")
    with fails("logged out here"):
        await edits.logout(a.profiles, "work", agreed=True)
    with fails("leave it first"):
        await edits.remove(a.profiles, "work", agreed=True)
    with fails("leave it first"):
        edits.plan_add(a.profiles, "work", "oauth", True)
    await a.stop()
    a.fail(None)
    await a.start()
    await trio.sleep(60)
    with fails("logged out"):
        await b.secret("work")


@pytest.mark.parametrize("fault", ["away", "lost"])
async def test_an_interrupted_share_and_last_leave_finish_later(site, autojump_clock, fault):
    a = await site.machine("a")
    await a.log_in()
    a.fail(fault, lambda data: "lease" in data)
    with fails("will be shared"):
        await a.share()
    with fails("without the vault"):
        await a.rig.refresh("sso")
    await a.stop()
    a.fail(None)
    await a.start()
    await a.rig.refresh("sso")
    a.fail(fault, lambda data: data.get("heir"))
    with fails("still shared"):
        await a.fleet.leave("sso", force=False, agreed=True)
    a.fail(None)
    assert await a.fleet.leave("sso", force=False, agreed=True)
    a.fail("away")
    await a.rig.refresh("sso")
    assert await works(site, a) and site.vault.data(SSO)["secret"] is None
    a.fail(None)
    assert await a.share()


async def test_a_name_is_shared_once_and_a_local_secret_is_not_replaced_unasked(
    site, autojump_clock
):
    a, b = await site.machine("a"), await site.machine("b")
    await a.add_key("fake-a"), await b.add_key("fake-b")
    refused = []

    async def share(machine):
        try:
            await machine.share("work")
        except AuthctlError:
            refused.append(machine)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(share, a), nursery.start_soon(share, b)
    (loser,) = refused
    assert [await a.secret("work"), await b.secret("work")] == ["fake-a", "fake-b"]
    with fails("already holds"):
        await loser.share("work")
    with fails("--replace"):
        await loser.join("work")
    await loser.join("work", replace=True)
    assert await a.secret("work") == await b.secret("work")


async def test_leaving_by_force_needs_no_vault(site, autojump_clock):
    _, b = await site.pair("work")
    await edits.configure(b.profiles, {("vault",): None})
    await trio.sleep(1)
    assert await b.secret("work") == "fake-one" and "no [vault]" in b.problems
    assert not await b.fleet.leave("work", force=True, agreed=True)
    await edits.remove(b.profiles, "work", agreed=True)
    assert not b.problems


@pytest.mark.parametrize("how", ["a lost reply", "another of that name"])
async def test_leaving_by_force_keeps_what_may_be_the_only_copy(site, autojump_clock, how):
    a = await site.machine("a")
    await a.add_key("fake-one"), await a.share("work")
    if how == "a lost reply":
        a.fail("lost", lambda data: data.get("heir"))
        with fails("still shared"):
            await a.fleet.leave("work", force=False, agreed=True)
    else:
        site.vault = MemoryVault(site.true_time)
        b = await site.machine("b")
        await b.add_key("fake-two"), await b.share("work")
    assert await a.fleet.leave("work", force=True, agreed=True)
    assert await a.secret("work") == "fake-one"


async def test_an_outage_is_not_reported_for_ever_once_nothing_is_shared(site, autojump_clock):
    _, b = await site.pair("work")
    b.fail("sealed")
    await b.fleet.leave("work", force=True, agreed=True)
    b.fail(None)
    await trio.sleep(180)
    assert not b.problems


async def test_a_key_is_not_replaced_by_a_logout(site, autojump_clock):
    a, b = await site.machine("a"), await site.machine("b")
    await a.add_key("fake-one"), await a.share("work"), await b.add_key("fake-two")
    await edits.logout(a.profiles, "work", agreed=True)
    with fails("is logged out"):
        await b.join("work", replace=True)
    assert await b.secret("work") == "fake-two"


async def test_sharing_again_sends_a_stricter_reveal(site, autojump_clock):
    a, b = await site.pair("work")
    await a.configure("profiles", "work", "reveal", "ask")
    await a.share("work")
    await trio.sleep(120)
    assert b.profiles.levels.level("work") == "ask"


async def test_nothing_is_chosen_or_agreed_to_for_the_user(site, autojump_clock):
    a, b = await site.machine("a", "allow_subscription = true"), await site.machine("b")
    await a.add_key("sk-ant-oat01-fake-one", reveal="ask")
    a.profiles.gate._answers.get = lambda *_: True  # the user says yes
    with fails("belongs to one machine"):
        await a.share("claude-code")
    await a.share("work")
    await trio.sleep(120)
    assert "work" not in b.profiles.all
    with fails("subscription"):
        await b.join("work")
    await b.join("work", agreed=True)
    with fails("authctl use work"):
        await b.profiles.auto()
    site.vault.put(WORK, site.vault.data(WORK) | {"limits": {"reveal": "always"}})
    await trio.sleep(60)
    assert b.profiles.get("work").reveal == "ask"


async def test_another_origin_needs_trust(site, autojump_clock):
    a, b = await site.pair("work")
    await a.add_key("fake-two", base_url="https://elsewhere.example/${HOME}")
    await trio.sleep(60)
    with fails("send the secret to https://elsewhere.example.*authctl trust work"):
        await b.secret("work")
    assert b.profiles.get("work").base_url == URL
    await edits.trust(b.profiles, "work")
    assert (await b.rig.obtain("work")).base_url == "https://elsewhere.example/${HOME}"

    site.machines[9000] = b
    del site.vault.entries[WORK]
    await b.configure("vault", "url", "http://127.0.0.1:9000")
    with fails("authctl trust work"):
        await b.share("work")
    assert WORK not in site.vault.entries


@pytest.mark.parametrize("key", ["path", "mount"])
async def test_another_place_in_the_vault_needs_trust(site, autojump_clock, key):
    """Or the login would be renewed from two entries, each with a lease of its own."""
    _, b = await site.pair()
    await b.configure("vault", key, "other")
    with fails("now .*other.* Change it back.*authctl trust sso"):
        await b.share()


async def test_a_change_that_waits_is_named_from_the_daemons_start(site, autojump_clock):
    a, _ = await site.pair("work")
    a.fail("hung")
    await a.add_key("fake-two")
    await a.stop(), await a.start()
    assert "its change has not reached the other machines" in a.problems


async def test_a_broken_config_is_not_taken_for_one_with_no_vault(site, autojump_clock):
    a = await site.machine("a", top="typo = 1")
    with fails("line 1, typo"):
        await a.join()


async def test_what_is_never_shared_is_refused_and_left_untouched(site, autojump_clock):
    a, _ = await site.pair()
    c, good = await site.machine("c"), site.vault.data(SSO)
    terms, settings = good["terms"], good["terms"]["settings"]
    for change in [
        {"version": 2},
        {"terms": {**terms, "kind": "command", "settings": {"command": ["true"]}}},
        {"terms": {**terms, "kind": "claude_code", "settings": {}}},
        {"terms": {**terms, "settings": {**settings, "headers": {"x": "${HOME}"}}}},
        {"terms": {**terms, "settings": {**settings, "token_url": "http://plain.example"}}},
        {"limits": {"fallback": ["env"]}},
        {"secret": {"access_token": "fake-one\r\nx: y"}},
        {"secret": {**good["secret"], "origins": "x"}},
        {"holder": "\x1b[2J"},
        *({key: junk} for key in good if key != "replaces" for junk in ([[]], -1.5)),
    ]:
        site.vault.put(SSO, bad := copy.deepcopy(good | change))
        with fails("newer authctl|damaged"):
            await c.join()
        with fails("newer authctl|damaged"):
            await a.rig.refresh("sso")
        assert site.vault.data(SSO) == bad and await works(site, a)
    assert not site.asked and "sso" not in c.profiles.all


def test_logins_are_lost_only_in_the_documented_windows():
    worlds = [World(5, seed, HOUR, danger=0.06).run(days=2) for seed in range(4)]
    assert {window for world in worlds for window in world.losses} == {ABSENT, UNSAVED}
    assert sum(world.counts["rotations"] for world in worlds) > 150


def test_the_calls_of_each_machine_do_not_grow_with_the_fleet():
    small, large = (World(size, 1, HOUR, danger=0).run(days=0.1) for size in (5, 200))
    assert large.counts["rotations"] >= 3
    assert large.calls_per_hour <= 1.05 * small.calls_per_hour


def test_without_a_vault_nothing_of_it_is_loaded(home, standin):
    command = (sys.executable, "-v", "-m", "authctld")
    with home.write("imports", "").open("w") as imports:
        home.spawn(*command, stderr=imports, stdout=subprocess.DEVNULL)
    wait_for(home.is_listening)
    home.add_login(standin)
    home.call("profile.refresh"), home.status(), home.call("usage.report", by=["tool"])
    home.call("profile.logout", yes=True, name="sso")
    assert "authctld.credentials.sharing" not in (home.path / "imports").read_text()
    assert "no [vault]" in home.run("share", "sso", "--yes", code=1).stderr
    assert "authctld.credentials.sharing" in (home.path / "imports").read_text()
