"""Usage and budgets over several machines."""

import json
import shutil

import pytest
import trio

from authctld.usage.database import Tally, UsageKey
from harness.books import COST, grant

EVER = ("0001-01-01", "9999-12-31")


async def requests(machine, by="machine"):
    sums = await machine.bill.everyone(EVER, again=False)
    return {row[0]: row[1] for row in sums.report([by], {}, (), 99)}


async def test_sums_are_added_up_and_a_silent_machine_is_named(site, autojump_clock):
    a, b = await site.pair("work")
    await a.crowd(grant("x"), grant("y"))
    await b.call(grant("x"))
    b.traffic.ledger.add((UsageKey("2020-02-03", "old", "work", "m", run="run-1"), ()), Tally(5))
    await b.stop(), await b.start()
    await trio.sleep(60)
    assert await requests(a) == await requests(b) == {"a": 2, "b": 6}
    assert await requests(a, "tool") == {"old": 5, "x": 2, "y": 1}
    assert "run-1" not in json.dumps(site.vault.entries)
    for silent in ([], ["b"]):
        await trio.sleep(1900)
        machines = (await a.bill.everyone(EVER, again=False)).machines
        assert [each["name"] for each in machines if each["out_of_date"]] == silent
        b.fail("away")
    path = f"machines/{b.rig.credentials.section('machine').get('identity')['id']}"
    site.vault.put(path, site.vault.data(path) | {"rows": [["=x"]]})
    machines = (await a.bill.everyone(EVER, again=False)).machines
    assert sum("damaged" in (each["problem"] or "") for each in machines) == 1


async def test_a_copied_store_counts_nothing_twice(site, autojump_clock):
    a, b = await site.pair("work", budget=100)
    await a.crowd(grant(), grant(), grant())
    await trio.sleep(60)
    twin = await site.machine("twin")
    await a.stop(), await twin.stop()
    shutil.copytree(a.folder, twin.folder, dirs_exist_ok=True)
    await a.start(), await twin.start()
    for machine in (a, twin, twin, a):
        await machine.call(grant())
        await trio.sleep(60)
    await trio.sleep(60)
    assert sum((await requests(b)).values()) == 7
    for machine, own in ((a, 5), (twin, 5), (b, 0)):
        assert machine.traffic.budgets.elsewhere("work", "") == pytest.approx((7 - own) * COST)


@pytest.mark.parametrize("restored", [False, True])
async def test_a_deleted_or_older_database_takes_nothing_off_the_bill(
    site, autojump_clock, restored
):
    a, b = await site.pair("work", budget=100)
    await a.call(grant())
    await a.stop()
    backup = {file: file.read_bytes() for file in a.folder.glob("usage.db*")}
    await a.start()
    await a.crowd(grant(), grant())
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
    assert b.traffic.budgets.elsewhere("work", "") == pytest.approx(4 * COST)


async def test_a_budget_covers_all_machines_within_the_stated_bound(site, autojump_clock):
    a, b = await site.pair("work", budget=40 * COST, budget_per="month")
    for _ in range(40):  # each machine makes two requests a minute
        await a.call(grant()), await b.call(grant())
        await trio.sleep(30)
    assert 40 <= len(a.admitted) + len(b.admitted) <= 40 + 4 + 1
    assert {error.code for error in a.refused + b.refused} == {"budget_spent"}
    b.fail("away")
    await b.stop(), await b.start()
    admitted = len(b.admitted)
    await b.call(grant())
    assert len(b.admitted) == admitted
    b.fail(None)
    await a.configure("profiles", "work", "budget", 5)
    assert "authctl share work" in a.problems
    await a.share("work")
    await trio.sleep(60)
    await b.call(grant())
    assert len(b.admitted) == admitted + 1 and not a.problems + b.problems


async def test_a_clock_that_is_ahead_takes_no_other_machines_spending_away(site, autojump_clock):
    a, b = await site.pair("work", budget=100, budget_per="day")
    await b.crowd(grant(), grant())
    await b.stop()  # for good, as a CI job does
    today = a.traffic.today()
    a.traffic.today = lambda: "2099-01-01"
    await a.call(grant())
    await trio.sleep(120)
    del a.traffic.today
    await trio.sleep(120)
    assert a.traffic.budgets.elsewhere("work", today) == pytest.approx(2 * COST)
    assert await requests(a) == {"a": 1, "b": 2}


async def test_a_round_costs_the_same_however_many_machines_there_are(site, autojump_clock):
    a, _ = await site.pair("work", budget=100)
    calls = []
    for others in (1, 1000):
        spending = {f"{number:016x}": {"": 0.01} for number in range(others)}
        site.vault.put("spending/work", {"version": 1, "machines": spending})
        for machine in spending:
            site.vault.put(f"machines/{machine}", {})
        await a.call(grant())
        before = a.calls
        await a.bill.exchange()
        calls.append(a.calls - before)
        assert a.traffic.budgets.elsewhere("work", "") == pytest.approx(others * 0.01)
    assert calls == [4, 4]
