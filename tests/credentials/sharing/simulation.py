"""Many machines share one login for weeks. Each runs the daemon's own `protocol.Member`.

The vault, the issuer, the disks, the clocks and the broker's timer are simulated. Faults come at
random, and far more often in the middle of a renewal, where they matter.

    python -m credentials.sharing.simulation [MACHINES [DAYS [SEED]]]
"""

import heapq
import itertools
import json
import random
import sys
import types
from collections import Counter, deque
from dataclasses import dataclass

from authctl.errors import AuthctlError
from authctld.base.clock import Expiry, Moment
from authctld.credentials.oauth.tokens import Failed, Refused
from authctld.credentials.sharing import protocol
from authctld.credentials.sharing.entry import Content, Terms
from authctld.credentials.sharing.protocol import Link, Member, new_id
from authctld.credentials.sharing.vault import Stored

HOUR, DAY = 3600, 86400
TERMS = Terms("oauth", {"client_id": "c", "token_url": "https://issuer.example/token"}, {})
# As the docs state them. They are not imported, so that a change to the protocol's is noticed.
POLL, LEASE, TAKEOVER = 60, 20, 300
UNSAVED = "the reply was lost, or the daemon killed before it was saved"
ABSENT = "the holder was away for 5 minutes, and another machine took over"


class Killed(BaseException):
    pass


@types.coroutine
def until(instant):
    yield instant


@dataclass
class Spending:
    machine: "Machine"
    leased_at: float
    saved: bool = False


class World:
    def __init__(self, machines, seed, lifetime=4 * HOUR, danger=0.01):
        """`danger` is the chance of a fault at each step of a renewal."""
        self.random, self.lifetime, self.danger = random.Random(seed), lifetime, danger
        self.now = self.down_until = self.longest_stall = 0.0
        self.versions = deque([(0, None, 0.0)], maxlen=3)  # number, data, when
        self.counts, self.losses = Counter(), Counter()
        self.spent, self.lost_logins = {}, set()
        self.ends, self.written_late = {}, set()  # by access token
        self.logged_in, self.serial = -HOUR, itertools.count()
        self.machines = [Machine(self, number) for number in range(machines)]

    def run(self, days):
        first, *others = self.machines
        secret, expiry = self.issue(next(self.serial), first.clock())
        link = Link("share", "m0", Content((0, 0), TERMS, {}, secret), expiry, TERMS, {}, "", {})
        first.link = link._replace(creates=0, edit=new_id())
        for machine in others:  # as after joining a profile that was logged out
            content = link.content._replace(secret=None)
            machine.link = link._replace(member=machine.name, content=content, expiry=None)
        tasks = [self.outages(), self.watch(), *(machine.live() for machine in self.machines)]
        queue = [(self.random.uniform(0, POLL), n, task) for n, task in enumerate(tasks)]
        heapq.heapify(queue)
        while queue[0][0] < days * DAY:
            self.now, number, task = queue[0]
            heapq.heapreplace(queue, (task.send(None), number, task))
        for task in tasks:
            task.close()
        return self

    @property
    def calls_per_hour(self):
        """For each machine, in the hours that it was awake."""
        awake = sum(self.now - min(machine.slept, self.now) for machine in self.machines)
        return sum(machine.calls for machine in self.machines) / (awake / HOUR)

    async def outages(self):
        while True:
            await until(self.now + self.random.expovariate(1 / (2 * DAY)))
            self.down_until = self.now + self.random.choice((5, 120, HOUR, 6 * HOUR))
            self.counts["vault outages"] += 1

    async def watch(self):
        """No fault may stop renewals for long, as long as the vault works."""
        stalled = 0
        while True:
            await until(self.now + 600)
            data = self.versions[-1][1]
            if data and self.now > self.down_until:
                is_stalled = self.ends[data["secret"]["access_token"]] < self.now
                stalled = stalled + 600 if is_stalled else 0
                self.longest_stall = max(self.longest_stall, stalled)

    def issue(self, login, asked):
        name = f"{login}-{next(self.serial)}"
        self.ends[f"fake-a-{name}"] = self.now + self.lifetime
        secret = {"access_token": f"fake-a-{name}", "refresh_token": f"fake-r-{name}"}
        return secret, Expiry.after(self.lifetime, asked)

    def redeem(self, token, spending, asked):
        """A strict issuer: a second use of a refresh token ends its login."""
        login = token.split("-")[2]
        if login not in self.lost_logins and token in self.spent:
            self.losses[self.window(self.spent[token], spending)] += 1
            self.lost_logins.add(login)
        if login in self.lost_logins:
            raise Refused("invalid_grant")
        self.spent[token] = spending
        self.counts["rotations"] += 1
        return self.issue(login, asked)

    def check_expiry(self, token, left):
        overrated = left - (self.ends[token] - self.now)
        assert left <= 0 or overrated < 10 or token in self.written_late, "a wrong expiry"

    def window(self, first, second):
        """The documented window that explains a second use. Anything else is a bug."""
        if not first.saved and first.machine.spending is not first:
            return UNSAVED
        earlier, later = sorted((first, second), key=lambda spending: spending.leased_at)
        assert later.leased_at - earlier.leased_at >= TAKEOVER - 1, "a lease was broken early"
        absence = earlier.machine.absence(earlier.leased_at, later.leased_at)
        assert absence >= TAKEOVER - 2 * POLL, "a holder that could publish was overtaken"
        return ABSENT


class Machine:
    def __init__(self, world, number):
        self.world, self.name, self.host = world, f"m{number}", f"host{number}"
        self.random = chance = random.Random(world.random.random())
        self.is_laptop, self.chance = number % 5 != 0, chance.random()
        self.skew, self.rate = chance.uniform(-DAY, DAY), 1 + chance.uniform(-1e-4, 1e-4)
        self.boot = chance.uniform(0, 1e6)
        self.member = Member("sso", self)
        self.calls = self.slept = self.cut_until = self.leased_at = 0
        self.absences = deque(maxlen=200)
        self.spending = None

    def clock(self):
        now = self.world.now * self.rate
        return Moment(now + self.skew, now + self.boot)

    async def live(self):
        """The daemon's two timers: the profile's reads, and the broker's renewals."""
        world, chance = self.world, self.random.random
        read_at = renew_at = event_at = failed_reads = failed_renewals = 0
        while True:
            try:
                if world.now >= event_at:
                    await self.daily_life()
                    event_at = world.now + self.random.expovariate(1 / (2 * HOUR))
                is_used, secret = False, self.link.content.secret
                if world.now >= read_at:
                    is_used, pause = chance() < 0.02, POLL * (0.8 + 0.1 * chance())
                    try:
                        await self.member.sync()
                        failed_reads = 0
                    except AuthctlError:
                        pause, failed_reads = (
                            min(pause, 2 ** min(failed_reads, 9)),
                            failed_reads + 1,
                        )
                    read_at = world.now + pause
                if self.link.content.secret is not secret:
                    renew_at = failed_renewals = 0
                if world.now >= renew_at or is_used:
                    due = self.due_in(self.link, is_used)
                    urgent = is_used and due <= 0 and self.link.expiry.remaining(self.clock()) <= 0
                    if due > 0:
                        renew_at = world.now + min(due + 0.01, 600)
                    elif world.now >= renew_at or urgent:
                        failed_renewals = 0 if await self.renew(urgent) else failed_renewals + 1
                        backoff = min(2 ** min(failed_renewals, 9), 300) * (1 + chance()) / 2
                        renew_at = world.now + backoff
                        read_at = world.now if self.link.attempts else read_at
            except Killed:
                self.member, self.spending = Member("sso", self), None
                await self.away(self.random.choice((1, 30, 600, 8 * HOUR)))
            await until(max(min(read_at, renew_at), world.now))

    async def renew(self, urgent):
        world, seen = self.world, self.link.content.generation
        for pause in (*(protocol.PATIENCE if urgent else ()), 0):
            try:
                await self.member.renew(seen, self.spend, lambda: None, urgent=urgent)
                return True
            except protocol.Busy:
                await until(world.now + pause)
            except AuthctlError as error:
                if error.code == "needs_login" and urgent and world.now > world.logged_in + HOUR:
                    self.log_in()
                break
        return False

    def due_in(self, link, is_used):
        if link.expiry is None:
            return POLL
        world, left = self.world, link.expiry.remaining(self.clock())
        if is_used:
            token = link.content.secret["access_token"]
            world.counts["look-ups" if left > 0 else "look-ups that found no valid token"] += 1
            world.check_expiry(token, left)
        return left - protocol.margin(link.expiry, self.chance)

    async def daily_life(self):
        world, event = self.world, self.random.random()
        if event < 0.05:
            world.counts["clock steps"] += 1
            self.skew += self.random.uniform(-HOUR, HOUR)
        elif event < 0.1:
            self.cut_off()
        elif event < 0.12:
            world.counts["kills"] += 1
            raise Killed
        elif self.is_laptop and event < 0.52:
            world.counts["sleeps"] += 1
            await self.away(self.random.choice((600, 2 * HOUR, 14 * HOUR, 60 * HOUR)))

    def log_in(self):
        world = self.world
        world.logged_in = world.now
        secret, expiry = world.issue(next(world.serial), self.clock())
        content = self.link.content._replace(secret=secret)
        self.link = self.link._replace(
            content=content, expiry=expiry, edit=new_id(), unpublished=False
        )

    async def away(self, seconds):
        self.slept += seconds
        self.absences.append((self.world.now, self.world.now + seconds))
        await until(self.world.now + seconds)

    def cut_off(self):
        world = self.world
        world.counts["partitions"] += 1
        self.cut_until = max(self.cut_until, world.now + self.random.choice((3, 60, 900, 5 * HOUR)))
        self.absences.append((world.now, self.cut_until))

    def absence(self, start, end):
        return sum(max(min(b, end) - max(a, start), 0) for a, b in self.absences)

    async def step(self):
        """Some time passes in a renewal. True if the machine slept."""
        world = self.world
        await until(world.now + self.random.uniform(0.005, 0.2))
        if self.random.random() >= world.danger:
            return False
        world.counts["faults in a renewal"] += 1
        fault = self.random.choice(("sleep", "kill", "cut"))
        if fault == "kill":
            raise Killed
        if fault == "cut":
            self.cut_off()
        else:
            await self.away(self.random.choice((10, 100, 1000, 5 * HOUR)))
        return fault == "sleep"

    def reach(self):
        if self.world.now < self.cut_until or self.world.now < self.world.down_until:
            raise AuthctlError("vault", "cannot be reached")

    async def read(self):
        self.calls += 1
        self.reach()
        world = self.world
        version, data, when = world.versions[-1]
        if world.now - when < 10 and self.random.random() < 0.3:  # a standby that lags
            version, data, when = self.random.choice(world.versions)
        return Stored(version, data, world.now - when + 0.5)

    async def write(self, data, version):
        world = self.world
        self.calls += 1
        token, left = data["secret"]["access_token"], data["seconds"][0]
        world.check_expiry(token, left)
        if await self.step():  # it slept with the request made, so its figure is old
            world.written_late.add(token)
        self.reach()
        if is_current := version == world.versions[-1][0]:
            world.versions.append((version + 1, json.loads(json.dumps(data)), world.now))
            if data["holder"] == self.name:
                self.leased_at = world.now
        else:
            world.counts["writes that lost a race"] += 1
        await self.step()
        self.reach()  # or the reply is lost
        return is_current

    async def save(self, link, or_raise=False):
        if link.attempts:
            await self.step()
        self.link = link
        if self.spending and link.unpublished:
            self.spending.saved = True
        self.spending = None

    async def spend(self, secret):
        world, asked = self.world, self.clock()
        assert world.now - self.leased_at <= LEASE + 1, "a token was spent without a fresh lease"
        self.spending = spending = Spending(self, self.leased_at)
        await self.step()
        if self.random.random() < 0.03:
            raise Failed("the issuer is down", unsure=False)
        result = world.redeem(secret["refresh_token"], spending, asked)
        await self.step()
        if self.random.random() < world.danger / 2:
            raise Failed("the connection broke", unsure=True)
        return result


def main(machines=1000, days=30, seed=1):
    rates = []
    for size in sorted({min(10, machines), min(100, machines), machines}):
        world = World(size, seed).run(days)
        rates.append(world.calls_per_hour)
        print(
            f"{size} machines, {days} days: {rates[-1]:.1f} vault calls a machine and waking hour"
        )
        for what, number in sorted(world.counts.items()):
            print(f"{number:>10,} {what}")
        for window, number in world.losses.items():
            print(f"{number:>10,} logins lost: {window}")
        print(f"{world.longest_stall / 60:>10.0f} minutes at most with no valid token in the vault")
        sys.stdout.flush()
    assert rates[-1] <= 1.05 * rates[0], "the calls grow with the fleet"


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
