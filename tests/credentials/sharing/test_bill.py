"""Usage and budgets over several machines."""

import json
import random
import shutil

import pytest
import trio

from authctl.common.amounts import dollars
from authctl.errors import AuthctlError
from authctld.ipc.ops import fleet as ops
from authctld.usage.bill import shared
from authctld.usage.database import Tally, UsageKey
from credentials.sharing import jobs
from harness.books import COST, grant
from harness.traffic import message, request

EVER = ("0001-01-01", "9999-12-31")


@pytest.fixture(autouse=True)
def seeded():
    random.seed(1)


async def requests(machine, by="machine"):
    sums = await machine.bill.everyone(EVER, again=False)
    return {row[0]: row[1] for row in sums.report([by], {}, (), 99)}


async def late(machine):
    machines = (await machine.bill.everyone(EVER, again=False)).machines
    return [each["name"] for each in machines if each["out_of_date"]]


def elsewhere(machine, period=""):
    """What it takes the others to have spent, in requests."""
    return round(machine.admission.budgets.elsewhere("work", period) / COST, 6)


def book(machine, tally, day="2020-02-03", tool="old", profile="work", **names):
    machine.admission.ledger.add((UsageKey(day, tool, profile, "m", **names), ()), tally)


def slips(site):
    return [path for path in site.vault.entries if path.startswith("slips/")]


async def test_sums_are_added_up_by_machine_and_by_repository(site, autojump_clock):
    a, b = await site.pair("work")
    await a.crowd(grant("x"), grant("y"))
    await b.call(grant("x"))
    book(a, Tally(2), project="/home/ada/app", repo="git.test/app")
    book(b, Tally(5), project="/srv/build", repo="git.test/app", run="run-1")
    await b.stop(), await b.start()
    await trio.sleep(60)
    for _ in ("as slips", "folded"):
        assert await requests(a) == await requests(b) == {"a": 4, "b": 6}
        assert await requests(a, "tool") == {"old": 7, "x": 2, "y": 1}
        assert await requests(b, "repo") == {"": 3, "git.test/app": 7}
        assert "run-1" not in json.dumps(site.vault.entries)
        await a.bill.renew("work")
    assert not slips(site)


async def test_only_a_machine_that_fell_silent_is_named_and_not_for_ever(site, autojump_clock):
    a, b = await site.pair("work")
    stopped, killed = await site.machine("stopped"), await site.machine("killed")
    await stopped.join("work"), await killed.join("work", guest=True)
    for machine in (b, stopped, killed):
        await machine.call(grant())
    await trio.sleep(60)
    await stopped.stop(), killed.fail("away")
    for silent in ([], ["b"]):
        await trio.sleep(1900)
        assert await late(a) == silent
        b.fail("away")
    site.slept += 8 * 86400
    assert await late(a) == [] and await requests(a) == {"b": 1, "stopped": 1, "killed": 1}


async def test_nothing_of_a_private_profile_reaches_the_vault(site, autojump_clock):
    a, b = await site.machine("a"), await site.machine("b")
    await a.add_key("fake-one"), await a.share("work")
    await b.add_key("fake-own"), await b.add_key("fake-two", name="moonlight")
    names = {"day": b.admission.today(), "project": "/moonlight", "repo": "git.test/moonlight"}
    book(b, Tally(3), profile="moonlight", **names)
    for _ in range(2):  # a profile of the same name, before a join and after a leave
        book(b, Tally(1), tool="moonlighter", **names)
        await b.join("work", replace=True)
        await b.call(grant())
        await trio.sleep(60)
        await b.fleet.leave("work", force=False, agreed=True)
    assert "moonlight" not in json.dumps(site.vault.entries)
    assert await requests(a, "profile") == {"work": 2}
    assert await requests(b, "profile") == {"work": 4, "moonlight": 3}


@pytest.mark.parametrize("copied", ["usage.db*", "*"])
@pytest.mark.parametrize("fault", [None, "away"])
async def test_a_copy_counts_nothing_twice(site, autojump_clock, copied, fault):
    a, b = await site.pair("work", budget=100)
    twin = await site.machine("twin")
    a.fail(fault)
    await a.crowd(grant(), grant(), grant())
    await a.stop(), await twin.stop()
    for file in filter(lambda file: file.is_file(), a.folder.glob(copied)):
        shutil.copy(file, twin.folder)
    a.fail(None)
    await a.start(), await twin.start(), await twin.join("work")
    for machine in (a, twin, twin, a):
        await machine.call(grant())
        await trio.sleep(60)
    await trio.sleep(60)
    assert sum((await requests(b)).values()) == 7
    assert [elsewhere(each) for each in (a, twin, b)] == [2, 2, 7]


async def test_a_reset_store_that_joins_again_counts_nothing_twice(site, autojump_clock):
    a, b = await site.pair("work", budget=100)
    await b.crowd(grant(), grant())
    await b.stop()
    (b.folder / "store.json").write_text("")
    await b.start(), await b.rig.store.reset()
    assert (await b.row("work"))["fix"] == "authctl join work"
    await b.join("work"), await b.call(grant())
    await trio.sleep(120)
    assert await requests(a) == await requests(b) == {"b": 3}
    assert (elsewhere(a), elsewhere(b)) == (3, 0)


@pytest.mark.parametrize("restored", [False, True])
async def test_a_deleted_or_older_database_takes_nothing_off_the_bill(
    site, autojump_clock, restored
):
    a, b = await site.pair("work", budget=100)
    await a.call(grant())
    await trio.sleep(60)
    await a.call(grant())  # which is in the backup, and not cut yet
    await a.admission.save()
    backup = {file: file.read_bytes() for file in a.folder.glob("usage.db*")}
    await a.call(grant())
    await a.stop()
    for file in a.folder.glob("usage.db*"):
        file.unlink()
    for file, content in backup.items() if restored else ():
        file.write_bytes(content)
    a.fail("away")
    await a.start()
    await trio.sleep(1)
    await a.call(grant())
    a.fail(None)
    await trio.sleep(180)
    assert await requests(a) == await requests(b) == {"a": 4}
    assert (elsewhere(a), elsewhere(b)) == (1 if restored else 3, 4)


async def test_a_slip_whose_reply_is_lost_counts_once(site, autojump_clock):
    a, b = await site.pair("work", budget=100)
    b.fail("lost", lambda data: "columns" in data)
    await b.call(grant())
    assert "not in the vault yet" in (await b.bill.publish()).message
    await a.bill.renew("work")
    assert not slips(site)
    await b.stop(), b.fail(None), await b.start()
    assert await b.bill.publish() is None
    await trio.sleep(60)
    assert elsewhere(a) == 1


async def test_a_budget_covers_all_machines_within_the_stated_bound(site, autojump_clock):
    a, b = await site.pair("work", budget=100 * COST, budget_per="month")
    for _ in range(80):  # each makes a request in 5 s, and knows of the other's 20 s later
        await a.call(grant()), await b.call(grant())
        await trio.sleep(5)
    assert 100 <= len(a.admitted) + len(b.admitted) <= 100 + 4 + 1
    assert {error.code for error in a.refused + b.refused} == {"budget_spent"}
    b.fail("away")
    await b.stop(), await b.start()
    admitted = len(b.admitted)
    await b.call(grant())
    assert len(b.admitted) == admitted
    b.fail(None)
    await a.configure("profiles", "work", "budget", 5)
    assert a.problems.endswith("Run: authctl share work")
    await a.share("work")
    await trio.sleep(60)
    await b.call(grant())
    assert len(b.admitted) == admitted + 1 and not a.problems + b.problems


async def test_short_jobs_are_all_counted_and_overrun_by_one_round_at_most(site, autojump_clock):
    a = await site.machine("a")
    await a.add_key("fake-one", budget=25 * COST), await a.share("work")
    site.delay, version, admitted = 0.08, site.vault.entries["profiles/work"][0], []

    async def job(name):
        machine = await site.machine(name)
        await machine.join("work", guest=True)
        await machine.call(grant())
        assert await machine.bill.publish() is None
        machine.fail("away")  # as good as killed
        await machine.stop()
        admitted.extend(machine.admitted)

    for wave in range(4):
        async with trio.open_nursery() as nursery:
            for number in range(10):
                nursery.start_soon(job, f"job-{wave}-{number}")
    await trio.sleep(60)
    assert len(admitted) == elsewhere(a) == 30
    assert site.vault.entries["profiles/work"][0] == version  # no job wrote there


async def test_a_model_with_no_price_is_not_free_on_other_machines(site, autojump_clock):
    a, b = await site.pair("work")
    await b.call(grant(), request(model="claude-unheard-of"), message(model="claude-unheard-of"))
    await a.configure("profiles", "work", "budget", 100), await a.share("work")
    await trio.sleep(120)
    assert (await b.bill.everyone(EVER, again=False)).report(["day"], {}, (), 9)[0][7:9] == (0, 1)
    assert elsewhere(a) > 1 and elsewhere(b) == 0


async def test_a_job_does_not_start_from_zero_if_the_spending_cannot_be_read(site, autojump_clock):
    a, job = (await site.pair("work", budget=1))[0], await site.machine("job")
    site.vault.put("spending/work", None)
    with pytest.raises(AuthctlError, match="is unknown.*delete_version_after"):
        await job.join("work", guest=True)
    await trio.sleep(60)
    assert "undelete" in a.problems


async def test_a_deleted_bill_gets_the_books_of_those_that_remain(site, autojump_clock):
    a, b = await site.pair("work", budget=100)
    await a.call(grant()), await a.bill.renew("work"), await b.crowd(grant(), grant())
    await trio.sleep(60)
    del site.vault.entries["spending/work"]
    await trio.sleep(180)
    assert (elsewhere(a), elsewhere(b), await requests(a)) == (2, 1, {"a": 1, "b": 2})


async def test_a_clock_that_is_ahead_takes_no_other_machines_spending_away(site, autojump_clock):
    a, b = await site.pair("work", budget=100, budget_per="day")
    await b.crowd(grant(), grant())
    await b.stop()  # for good, as a CI job does
    today = a.admission.today()
    a.admission.today = lambda: "2099-01-01"
    await a.call(grant()), await a.bill.renew("work")
    del a.admission.today
    await trio.sleep(120)
    assert elsewhere(a, today) == 2 and await requests(a) == {"a": 1, "b": 2}


async def test_a_damaged_slip_keeps_its_dollars(site, autojump_clock):
    a, b = await site.pair("work", budget=100)
    await b.call(grant()), await b.bill.publish()
    site.vault.put(
        *slips(site), {"version": 2, "machine": "b", "rows": [["=x"]], "columns": ["day"]}
    )
    await a.bill.renew("work")
    (row,) = (await a.bill.everyone(EVER, again=False)).report(["profile"], {}, (), 9)
    assert (Tally(*row[1:]).cost, elsewhere(a), slips(site)) == (COST, 1, [])


async def test_a_policy_that_cannot_delete_is_named_and_miscounts_nothing(site, autojump_clock):
    a, b = await site.pair("work", budget=100)
    site.vault.forbidden.add("DELETE")
    for _ in range(3):
        await b.call(grant()), await b.bill.publish(), await a.bill.renew("work")
    assert "our policy may not remove" in a.problems and elsewhere(a) == 3
    assert await requests(a) == {"b": 3}
    site.vault.forbidden.clear()
    await trio.sleep(60)
    assert not a.problems and not slips(site)


async def test_what_format_1_holds_counts_once_and_private_rows_leave_it(site, autojump_clock):
    a, b = await site.pair("work", budget=100)
    await a.stop(), await b.stop()
    (b.folder / "usage.db").unlink()
    del site.vault.entries["spending/work"]
    b.fail("away"), await b.start()
    day, gone, mine = b.admission.today(), "0" * 16, "1" * 16

    def row(count, profile="work"):
        return [day, "old", profile, "m", "", *Tally(count, cost=count * COST)[:14]]

    # Its first request was published under the id `gone`, and its last not at all.
    identity = {"id": mine, "writes": 1, "last": [], "inherited": [row(1)]}
    await b.rig.credentials.section("machine").commit({"identity": identity})
    await b.stop()
    (b.folder / "usage.db").unlink()
    book(b, Tally(4, cost=4 * COST), day), await b.admission.save()
    for machine, rows in ((gone, [row(1)]), (mine, [row(2), row(9, "moonlight")])):
        data = {"version": 1, "name": "b", "months": {}, "rows": rows}
        site.vault.put(f"machines/{machine}", data)
    site.vault.put(f"machines/{'2' * 16}", {"version": 1, "name": "c", "rows": [["=x"]]})
    spent = {gone: {"": COST}, mine: {"": 2 * COST}}
    site.vault.put("spending/work", {"version": 1, "machines": spent})
    await a.start(), await trio.sleep(1)
    assert elsewhere(a) == 3
    b.fail(None), await b.start()
    await trio.sleep(120)
    assert (elsewhere(a), elsewhere(b), await requests(a)) == (4, 0, {"b": 4})
    assert "moonlight" not in json.dumps(site.vault.entries)
    machines = (await a.bill.everyone(EVER, again=False)).machines
    assert sum("damaged" in (each["problem"] or "") for each in machines) == 1


def test_thrown_away_machines_age_out_and_cost_the_others_nothing(monkeypatch):
    monkeypatch.setattr(shared, "MAX_SENDERS", 50)
    few, many = jobs.simulate(300, days=2), jobs.simulate(1200, days=2)
    assert many.calls <= 1.2 * few.calls and many.most < 600
    assert len(json.loads(many.entries["spending/work"][1])["senders"]) < 300
    assert many.counts["killed"] and many.counts["lost replies"]


@pytest.mark.parametrize("fault", ["sealed", "expired"])
async def test_a_job_says_how_much_will_never_be_counted(site, autojump_clock, fault):
    await site.pair("work", budget=100)
    await (job := await site.machine("job")).join("work", guest=True)
    await job.call(grant()), await job.bill.publish(), job.fail(fault)
    await job.crowd(grant(), grant())
    assert f"will never count {dollars(2 * COST)} " in (await job.bill.publish()).message


async def test_a_job_publishes_before_its_token_ends(site, autojump_clock):
    a, _ = await site.pair("work", budget=100)
    answer, ends = site.vault.answer, trio.current_time() + 6

    def with_a_short_token(method, route, content):
        if "lookup-self" in route:
            return 200, {}, {"data": {"ttl": max(int(ends - trio.current_time()), 1)}}
        return answer(method, route, content)

    site.vault.answer = with_a_short_token
    await (job := await site.machine("job")).join("work", guest=True)
    await job.call(grant()), await trio.sleep_until(ends), job.fail("expired")
    await trio.sleep(60)
    assert await job.bill.publish() is None and elsewhere(a) == 1


async def test_the_last_to_leave_still_counts_what_others_spent(site, autojump_clock):
    a, job = await site.machine("a"), await site.machine("job")
    await a.add_key("fake-one", budget=COST), await a.share("work")
    await job.join("work", guest=True), await job.call(grant()), await job.bill.publish()
    with pytest.raises(AuthctlError, match="CI jobs that use it stop working"):
        await a.fleet.leave("work", force=False, agreed=False)
    await ops.leave(a.request, name="work", yes=True)
    await a.stop(), await a.start(), await a.call(grant())
    assert [error.code for error in a.refused] == ["budget_spent"]
    await a.share("work")
    assert elsewhere(a) == 1


async def test_share_names_both_amounts_and_never_puts_an_old_one_back(site, autojump_clock):
    a, b = await site.pair("work", budget=0)
    await a.call(grant())
    assert a.refused[0].fix == "authctl set work budget=1 && authctl share work"
    await a.configure("profiles", "work", "budget", 3)
    done = [await ops.share(each.request, name="work", yes=True) for each in (a, b)]
    assert [(n["before"], n["budget"]) for n in done] == [("$0.00", "$3.00"), (None, "$3.00")]
    await trio.sleep(60)
    assert a.profiles.get("work").budget == b.profiles.get("work").budget == 3
