"""Thrown-away machines add to one bill, each through the daemon's own `SharedBill`.

They come in bursts, 80 ms from the vault. Any call can lose its reply, and any machine can be
killed at any call. The bill must come to exactly the slips that reached the vault.

    python -m credentials.sharing.jobs [MACHINES [DAYS [SEED]]]
"""

import json
import random
import sys
from collections import Counter
from datetime import date, timedelta
from types import SimpleNamespace

import trio
import trio.testing

from authctl.errors import AuthctlError
from authctld.base.vault_data import Stored, new_id
from authctld.usage.bill import rows
from authctld.usage.bill.outbox import Slip
from authctld.usage.bill.shared import SharedBill
from authctld.usage.database import COST

DELAY, DANGER, BURST = 0.08, 0.004, 100


def cost(found):
    return sum(tally[COST] for tally in found.values())


class Vault:
    """One machine's way to `world.entries`."""

    def __init__(self, world, life=None):
        self.world, self.life, self.open = world, life, 0

    async def call(self, act):
        self.world.counts["calls"] += 1
        self.open += 1
        await trio.sleep(random.uniform(0, DELAY))
        # Faults come with time, so calls that are made at once share the danger.
        result, chance = act(self.world.entries), random.random() * self.open
        if self.life and chance < DANGER:
            self.world.counts["killed"] += 1
            self.life.cancel()
        await trio.sleep(DELAY / 2)
        self.open -= 1
        if self.life and DANGER <= chance < 2 * DANGER:
            self.world.counts["lost replies"] += 1
            raise AuthctlError("vault", "the connection broke")
        return result

    async def read(self, path):
        version, text = await self.call(lambda entries: entries.get(path, (0, "null")))
        return Stored(version, json.loads(text), 0, trio.current_time())

    async def write(self, path, data, version):
        def act(entries):
            if entries.get(path, [0])[0] != version:
                self.world.counts["writes that lost a race"] += 1
                return False
            entries[path] = version + 1, (text := json.dumps(data))
            self.world.largest = max(self.world.largest, len(text))
            self.world.most = max(self.world.most, len(entries))
            if path.startswith("slips/"):
                self.world.arrived[data["machine"]] = cost(rows.decode(data))
            return True

        return await self.call(act)

    async def names(self, folder):
        start = f"{folder}/"
        return await self.call(lambda e: [p[len(start) :] for p in e if p.startswith(start)])

    async def delete(self, path):
        await self.call(lambda entries: entries.pop(path, None))


async def job(world, number, day):
    cells = [day, f"/build/{number}", f"git.test/{number % 5}", 1, random.randrange(1, 100) / 100]
    table = {"columns": ["day", "project", "repo", "requests", "cost"], "rows": [cells]}
    slip, is_sent = Slip(new_id(), 1, day, table, cells[-1]), False
    with trio.CancelScope() as life:
        bill = SharedBill("work", Vault(world, life))
        while not is_sent:
            try:
                if (view := await bill.look()).lacks(slip):
                    slip.tried = view.stored.version
                    await bill.send(view, slip, f"job-{number}", is_last=True)
                is_sent = True
                assert f"job-{number}" in world.arrived
                if bill.must_fold:
                    await bill.fold()
            except AuthctlError:
                await trio.sleep(1)


def simulate(machines, days=30, seed=1):
    world = SimpleNamespace(entries={}, arrived={}, counts=Counter(), largest=0, most=0)

    async def run():
        left = list(range(machines))
        while left:
            day = date(2027, 1, 15) + timedelta(days * (machines - len(left)) // machines)
            async with trio.open_nursery() as nursery:
                for _ in range(min(random.choice((1, 1, 3, 10, BURST)), len(left))):
                    nursery.start_soon(job, world, left.pop(), str(day))
        view, found, _ = await SharedBill("work", Vault(world)).report(("0", "9"))
        spent = round(sum(world.arrived.values()), 2)
        assert round(view.dollars()[""], 2) == round(cost(found), 2) == spent
        assert sum(tally[0] for tally in found.values()) == len(world.arrived)
        assert len({key[rows.KEY.index("repo")] for key in found}) == 5
        assert len(world.arrived) >= machines - world.counts["killed"]
        world.spent = spent

    random.seed(seed)
    trio.run(run, clock=trio.testing.MockClock(autojump_threshold=0))
    world.calls = world.counts["calls"] / machines
    return world


def main(machines=100_000, days=30, seed=1):
    rates = []
    for size in sorted({min(1000, machines), min(10_000, machines), machines}):
        world = simulate(size, days, seed)
        rates.append(world.calls)
        print(f"{size:,} machines: ${world.spent:,.2f} counted, {world.calls:.1f} calls each")
        print(f"{world.most:>10,} entries at most; the largest had {world.largest:,} bytes")
        for what, number in sorted(world.counts.items()):
            print(f"{number:>10,} {what}", flush=True)
    assert world.most < 20 * BURST, "the entries pile up"
    assert rates[-1] <= 1.2 * rates[0], "the calls grow with the fleet"


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
