"""One bill: this machine's daily sums go to the vault, and the other machines' come from it.

machines/ID      a machine's name, this month's sums, and a digest of each earlier month
months/ID-MONTH  an earlier month's sums
spending/P       what each machine has spent with the shared profile P, for its budget
"""

import hashlib
import random
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, timedelta
from functools import partial
from operator import add, sub
from typing import Any, NamedTuple

import trio

from authctl.common.messages.fleet import MachineSeen
from authctl.common.text import printable
from authctl.errors import AuthctlError
from authctld.base.events import Change
from authctld.base.log import log_crash
from authctld.base.tasks import Bell
from authctld.base.vault_data import POLL, VERSION, Stored, checking, count, new_id
from authctld.config import fields
from authctld.credentials import Credentials
from authctld.usage.admission import Traffic
from authctld.usage.database import ALL_TIME, COST, Tally

COLUMNS = ("day", "tool", "profile", "model", "project")  # not `run`, which is close to a request
HEARTBEAT = 600.0  # seconds between writes when nothing has changed
OUT_OF_DATE = 1800.0
MAX_ROWS = 2000  # of one month. Past this or MAX_BYTES, they lose the project, then tool and model
MAX_BYTES = 400_000
_DETAIL = (COLUMNS, COLUMNS[:-1], ("day", "profile"))
_TRIES = 3
_READERS = 8
LAST_SECONDS = 3.0

Row = Sequence[Any]  # COLUMNS, then a Tally's fields
_KEY = len(COLUMNS)


class Identity(NamedTuple):
    """This machine's place in the vault. It takes a new one when its books fork from that one."""

    id: str
    writes: int = 0  # to the vault, counted before each is made
    last: Sequence[Row] = ()  # the latest day's sums, as of our latest write
    inherited: Sequence[Row] = ()  # up to these sums, our books were published under another id


class Sums(NamedTuple):
    """Every machine's rows, each led by the machine's name."""

    rows: list[Row]
    machines: list[MachineSeen]

    def report(
        self, by: Sequence[str], only: Mapping[str, str], after: Sequence[str], limit: int
    ) -> list[Any]:
        """Group the rows, as Ledger.report does."""
        index = {name: place for place, name in enumerate(("machine", *COLUMNS))}
        if not by or not {*by, *only} <= index.keys():
            message = f"machines publish no single runs. Their usage is kept by {', '.join(index)}"
            raise AuthctlError("bad_input", message)
        groups: dict[tuple[str, ...], Row] = {}
        for row in self.rows:
            if all(row[index[name]] == value for name, value in only.items()):
                key, tally = tuple(row[index[name]] for name in by), row[len(index) :]
                groups[key] = tuple(map(add, groups[key], tally)) if key in groups else tally
        return [(*key, *groups[key]) for key in sorted(groups) if key > tuple(after)][:limit]


class Bill:
    def __init__(self, credentials: Credentials, traffic: Traffic) -> None:
        self._problem: AuthctlError | None = None
        self._calls = self._calls_published = 0  # since the daemon started
        self._config, self._clock, self._traffic = credentials.config, credentials.clock, traffic
        self._sharing, self._vault = credentials.sharing, credentials.sharing.vault
        self._machine = credentials.section("machine")
        self._settings = self._config.current.vault, self._config.current.network
        self._caught_up = -POLL
        self._bell, self._turn = Bell(), trio.Lock()
        self._first = Identity(new_id())  # until one is stored
        self._changed = True
        self._published = 0.0  # when, on the steady clock
        self._checked = ""  # the day on which earlier months were last compared
        self._reported: dict[str, dict[str, float]] = {}  # by profile: what the vault has of ours
        self._sums: Sums | None = None  # for a report's later pages
        traffic.on_finished.append(self._note_change)
        traffic.budgets.elsewhere = self._elsewhere
        self._config.events.subscribe(self._follow)

    def problems(self) -> list[AuthctlError]:
        return [self._problem] if self._problem and self._config.current.vault else []

    async def unpublished(self) -> list[str]:
        """Try once more to send what only this machine has, and return what that still is."""
        if self._machine.locked or self._config.current.vault is None:
            return []
        if self._calls != self._calls_published:
            with trio.move_on_after(LAST_SECONDS):
                await self.exchange()
        return ["this machine's latest usage"] * (self._calls != self._calls_published)

    def soon(self) -> None:
        self._changed, self._checked, self._reported = True, "", {}
        self._bell.ring()

    async def run(self) -> None:
        try:
            while True:
                await self.exchange()
                await self._bell.wait(POLL * random.uniform(0.8, 0.9))
                self._sums = None
        finally:
            if self._changed:  # a CI job's last requests
                with trio.move_on_after(LAST_SECONDS, shield=True):
                    await self.exchange()

    async def exchange(self) -> None:
        """Publish our sums and read the others' spending. More machines need no more calls."""
        if self._machine.locked or self._config.current.vault is None:
            return
        async with self._turn:
            changed, self._changed, problems = self._changed, False, []
            is_done, calls = False, self._calls
            try:
                is_due = self._clock().steady - self._published >= HEARTBEAT
                names = self._sharing.names()
                jobs = [partial(self._exchange_spending, name) for name in names]
                for job in [partial(self._publish), *jobs] if changed or is_due else jobs:
                    try:
                        await job()
                    except AuthctlError as error:
                        problems.append(error.with_traceback(None))
                if is_done := not problems:
                    self._calls_published = calls
            except Exception as error:
                log_crash("publishing usage", error)
            finally:
                self._changed |= changed and not is_done
            self._problem = next(iter(problems), None)

    async def everyone(self, span: tuple[str, str], *, again: bool) -> Sums:
        """Return every machine's sums. With `again`, reuse those of a report's earlier page."""
        if again and self._sums:
            return self._sums
        self._vault.settings  # noqa: B018 (it raises if there is no vault)
        await self.exchange()
        me, limiter = self._identity(), trio.CapacityLimiter(_READERS)
        months = [month for month in await self._months() if span[0][:7] <= month <= span[1][:7]]
        own = [row for month in months for row in _without(await self._rows(month), me.inherited)]
        found = {
            me.id: _Machine(
                self._sharing.machine_name(), bool(self._vault.settings.machine), 0, own
            )
        }

        async def fetch(machine: str) -> None:
            async with limiter:
                found[machine] = await self._fetch(machine, span)

        others = [each for each in await self._vault.names("machines") if each != me.id]
        async with trio.open_nursery() as nursery:
            for machine in others:
                if re.fullmatch("[0-9a-f]{16}", machine):
                    nursery.start_soon(fetch, machine)
        names, now = Counter(each.name for each in found.values()), self._clock().wall
        self._sums = sums = Sums([], [])
        for machine, (name, is_chosen, age, rows, problem) in sorted(found.items()):
            name = name if is_chosen or names[name] == 1 else f"{name}-{machine[:4]}"
            sums.rows.extend((name, *row) for row in rows if span[0] <= row[0] <= span[1])
            sums.machines.append(
                {
                    "name": name,
                    "published_at": None if age is None else int(now - age),
                    "out_of_date": age is None or age > OUT_OF_DATE,
                    "problem": problem,
                }
            )
        return sums

    async def _fetch(self, machine: str, span: tuple[str, str]) -> "_Machine":
        name = machine
        try:
            head = await self._vault.read(f"machines/{machine}")
            with checking(data := head.data or {}, "its usage"):
                name, rows = fields.name(data["name"]), _checked_rows(data["rows"])
                months = [m for m in data["months"] if re.fullmatch(r"\d{4}-\d\d", m, re.ASCII)]
            for month in months:
                if span[0][:7] <= month <= span[1][:7]:
                    earlier = (await self._vault.read(f"months/{machine}-{month}")).data or {}
                    with checking(earlier, "its usage"):
                        rows += _checked_rows(earlier["rows"])
            return _Machine(name, data.get("named") is True, head.age, rows)
        except AuthctlError as error:
            return _Machine(name, False, None, [], error.message)

    async def _publish(self) -> None:
        await self._check_books()
        today, me = self._traffic.today(), self._identity()
        head = await self._vault.read(f"machines/{me.id}")
        with checking(old := head.data or {"version": VERSION}, "this machine's usage"):
            digests, writes = dict(old.get("months", {})), count(old.get("writes", 0))
        if writes > me.writes:  # a copy of this store has published too
            await self._start_anew(me.last or me.inherited)
            me, head, digests = self._identity(), Stored(), {}
        if self._checked != today or head.data is None:
            digests = await self._publish_months(me, today[:7], digests)
        whole = await self._rows(today[:7])
        rows = _without(whole, me.inherited)
        if head.data is None or (head.data.get("rows"), head.data["months"]) != (rows, digests):
            last = [row for row in whole if row[0] == whole[-1][0]] or me.last
            me = me._replace(writes=me.writes + 1, last=last)
            await self._machine.commit({"identity": me._asdict()})
        data = {
            "version": VERSION,
            "name": self._sharing.machine_name(),
            "named": bool(self._vault.settings.machine),
            "writes": me.writes,
            "months": digests,
            "rows": rows,
        }
        await self._put(f"machines/{me.id}", data, head.version)
        self._published, self._checked = self._clock().steady, today

    async def _check_books(self) -> None:
        """If usage.db was deleted or put back, go on as a new machine, and leave the old sums."""
        if not (last := self._identity().last):
            return
        rows = [row for row in await self._rows(last[0][0][:7]) if row[0] == last[0][0]]
        if sum(row[_KEY] for row in rows) < sum(row[_KEY] for row in last):
            day = min(last[0][0], self._traffic.today())
            await self._start_anew(rows or [[day, *last[0][1:_KEY], *Tally(0)]])

    async def _start_anew(self, inherited: Sequence[Row]) -> None:
        me = Identity(new_id(), inherited=inherited)
        await self._machine.commit({"identity": me._asdict()})
        self._reported = {}

    async def _publish_months(
        self, me: Identity, current: str, old: dict[str, str]
    ) -> dict[str, str]:
        """Publish the other months that have changed, and return the digests of all."""
        digests = {}
        for month in await self._months():
            if month != current and (rows := _without(await self._rows(month), me.inherited)):
                digests[month] = hashlib.sha256(repr(rows).encode()).hexdigest()[:16]
                if digests[month] != old.get(month):
                    stored = await self._vault.read(path := f"months/{me.id}-{month}")
                    await self._put(path, {"version": VERSION, "rows": rows}, stored.version)
        return digests

    async def _put(self, path: str, data: dict[str, Any], version: int) -> None:
        if not await self._vault.write(path, data, version):
            raise AuthctlError("vault", "this machine's latest usage is not in the vault yet")

    async def _exchange_spending(self, name: str) -> None:
        me, profile = self._identity(), self._config.current.profiles.get(name)
        if not me.writes:
            return  # an id that is not stored yet could count our spending twice
        today = date.fromisoformat(self._traffic.today())
        # Another machine's today may be our yesterday.
        days = [str(today - timedelta(back)) for back in range(3)]
        periods = dict.fromkeys(("", *(day[:7] for day in days), *days))
        rows = await self._traffic.ledger.report(["day"], ALL_TIME, {"profile": name}, None, -1)
        daily = {row[0]: row[1 + COST] for row in rows}
        here = _by_period(daily, periods)
        if me.inherited:
            last = me.inherited[0][0]
            daily = {day: dollars for day, dollars in daily.items() if day >= last}
            inherited = sum(row[_KEY + COST] for row in me.inherited if row[2] == name)
            daily[last] = max(daily.get(last, 0) - inherited, 0)
        ours = _by_period(daily, periods)
        if not (profile and profile.budget is not None) and ours == self._reported.get(name):
            return
        for _ in range(_TRIES):
            stored = await self._vault.read(f"spending/{name}")
            with checking(
                data := stored.data or {"version": VERSION, "machines": {}},
                f"the spending of {name}",
            ):
                machines = _recent(data["machines"], me.id, today)
            is_current, machines[me.id] = machines.get(me.id, {}) == ours, ours
            whole: defaultdict[str, float] = defaultdict(float)
            for each in machines.values():
                for period, dollars in each.items():
                    whole[period] += dollars
            # Stored, so that a restart with the vault away does not hand out the budget again.
            others = {p: d for p in whole if (d := round(whole[p] - here.get(p, 0), 9)) > 0}
            if others != self._machine.all().get(f"others:{name}", {}):
                await self._machine.keep({f"others:{name}": others})
            data = {"version": VERSION, "machines": machines}
            if is_current or await self._vault.write(f"spending/{name}", data, stored.version):
                self._reported[name] = ours
                return

    def _elsewhere(self, profile: str, period: str) -> float:
        if profile not in self._sharing.names():
            return 0.0
        return float((self._machine.get(f"others:{profile}") or {}).get(period, 0.0))

    def _identity(self) -> Identity:
        stored = self._machine.get("identity")
        return Identity(*(stored[key] for key in Identity._fields)) if stored else self._first

    async def _months(self) -> list[str]:
        days = await self._traffic.ledger.report(["day"], ALL_TIME, {}, None, -1)
        return sorted({row[0][:7] for row in days})

    async def _rows(self, month: str) -> list[Row]:
        for by in _DETAIL:
            limit = -1 if by is _DETAIL[-1] else MAX_ROWS + 1
            found = await self._traffic.ledger.report(
                by, (f"{month}-01", f"{month}-31"), {}, None, limit
            )
            if len(found) <= MAX_ROWS and len(ascii(found)) <= MAX_BYTES:
                break
        return [
            [*(row[by.index(c)] if c in by else "" for c in COLUMNS), *row[len(by) :]]
            for row in found
        ]

    def _follow(self, change: Change) -> None:
        config, now = self._config.current, self._clock().steady
        before, self._settings = self._settings, (config.vault, config.network)
        # Not too often: a policy may allow some paths and refuse others.
        is_back = change.what == "vault" and self._problem and now - self._caught_up >= POLL
        if is_back or before != self._settings:
            self._caught_up = now
            self.soon()

    def _note_change(self, _: object) -> None:
        self._changed, self._calls = True, self._calls + 1


class _Machine(NamedTuple):
    name: str
    is_chosen: bool  # by its user, so that others of the same name are meant to count with it
    age: float | None  # None if its sums cannot be read
    rows: list[Row]
    problem: str | None = None


def _without(rows: list[Row], inherited: Sequence[Row]) -> list[Row]:
    """Take off the sums that were published under an earlier id."""
    if not inherited:
        return rows
    before, kept = {tuple(row[:_KEY]): row[_KEY:] for row in inherited}, list[Row]()
    for row in rows:
        tally = row[_KEY:]
        if old := before.get(tuple(row[:_KEY])):
            tally = [max(each, 0) for each in map(sub, tally, old)]
        if row[0] >= inherited[0][0] and any(tally):
            kept.append([*row[:_KEY], *tally])
    return kept


def _recent(machines: dict[str, Any], me: str, today: date) -> dict[str, dict[str, float]]:
    """Drop the periods that are long over, by our clock and by another machine's too."""
    days = [p for machine, each in machines.items() if machine != me for p in each if len(p) == 10]
    oldest = str(min(today, date.fromisoformat(max(["1970-01-01", *days]))) - timedelta(4))
    return {
        machine: {p: fields.amount(d) for p, d in each.items() if p >= oldest[: len(p)]}
        for machine, each in machines.items()
    }


def _by_period(daily: Mapping[str, float], periods: Iterable[str]) -> dict[str, float]:
    sums = {p: sum(dollars for day, dollars in daily.items() if day.startswith(p)) for p in periods}
    return {period: round(dollars, 9) for period, dollars in sums.items() if dollars > 1e-9}


def _checked_rows(rows: list[Row]) -> list[Row]:
    checked: list[Row] = []
    for row in rows:
        key, tally = [printable(text[:1024]) for text in row[:_KEY]], row[_KEY:]
        if len(tally) != len(Tally._fields) or str(date.fromisoformat(key[0])) != key[0]:
            raise ValueError
        for number in tally:
            fields.amount(abs(number))
        checked.append([*key, *tally])
    return checked
