"""Usage and spending: summed in memory, and written a few times a second by a thread."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from itertools import product
from operator import add
from pathlib import Path
from typing import Any, TypeVar

import trio

from authctl.errors import AuthctlError
from authctld.api.cost import Thread
from authctld.api.models import TokenCounts, Unpriced
from authctld.base.log import log
from authctld.base.sqlite import in_thread
from authctld.base.tasks import Bell, alongside
from authctld.usage import database
from authctld.usage.database import COST, Balance, Batch, Entry, Notes, Place, Tally, UsageKey
from authctld.usage.journal import Journal

T = TypeVar("T")
_Balances = dict[tuple[str, str], Balance]  # by account, and how the period's days start

FILE, JOURNAL = "usage.db", "usage.journal"
ZONE_FILE = "/etc/localtime"
PAUSE = 0.25  # seconds between writes
PAUSE_AFTER_FAILURE = 10.0
MAX_UNSAVED = 10_000  # rows; past this, new ones lose their tool and model
MAX_REMEMBERED = 40_000  # balances
_HEARTBEAT = 1.0  # seconds between signs of life, while something is in flight
_QUARTER = 900  # every time zone changes its date on a quarter of an hour


def day(wall: float) -> str:
    """Return the date in the machine's time zone, not in `TZ`, which any client may have set."""
    return _day(int(wall // _QUARTER))


@lru_cache(maxsize=2)
def _day(quarter: int) -> str:
    from zoneinfo import ZoneInfo

    try:
        with open(ZONE_FILE, "rb") as file:
            zone: tzinfo | None = ZoneInfo.from_file(file)
    except FileNotFoundError:
        zone = UTC
    except (OSError, ValueError):  # such as no descriptor left: the C library has a copy
        zone = None
    return f"{datetime.fromtimestamp(quarter * _QUARTER, zone):%Y-%m-%d}"


class Ledger:
    """The sums, the balances that budgets need, and the attempts that a kill must not hide."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE
        self.threads: dict[str, Thread] = {}  # by the id of their latest message, oldest first
        self._journal = Journal(folder / JOURNAL)
        self._problem: AuthctlError | None = None
        self._is_suspect = False  # a read has failed, so a write that works proves nothing
        self._unsaved: dict[Place, Sequence[float]] = {}
        self._notes = Notes()  # those that are not saved yet
        self._look_ups: defaultdict[tuple[str, str], int] = defaultdict(int)
        self._look_ups_day = ""
        self._balances: _Balances = {}  # with what is unsaved
        self._in_flight: dict[object, tuple[str, Entry]] = {}  # with their names in the journal
        self._batches: dict[str, Batch] = {}
        self._changed = self._recovered = False
        self._bell, self._busy = Bell(), Bell()
        self._disk = trio.Lock()  # so that a reader sees each sum on disk or in memory, never both

    @property
    def problem(self) -> AuthctlError | None:
        try:
            database.check(self.path)
        except AuthctlError as error:
            self._fail(error)
        return self._problem

    def add(self, place: Place, tally: Tally, unpriced: Unpriced | None = None) -> None:
        """Count `tally`, and charge it to the accounts. A kill before the next write loses it."""
        if unpriced:
            priceless = place[0]._replace(model=unpriced[0]), place[1]
            _sum_into(self._notes.unpriced, priceless, unpriced[1])
        _charge(self._balances, place, tally, unpriced)
        _sum_into(self._unsaved, place, tally)
        self._ring()

    def count_look_up(self, today: Callable[[], str], tool: str, profile: str) -> None:
        """Count it apart from the sums, which would take a tenth of a look-up's time."""
        if not self._look_ups:  # so would dating it. Those of one write share the first one's date
            self._look_ups_day = today()
            self._ring()
        self._look_ups[tool, profile] += 1

    def note(self, attempt: object, entry: Entry) -> AuthctlError | None:
        """Record what `attempt` is charged if the daemon dies. Returns the problem, if any."""
        if not self._in_flight:
            self._busy.ring()
        name = noted[0] if (noted := self._in_flight.get(attempt)) else self._journal.new_name()
        self._in_flight[attempt] = name, entry
        self._ring()
        return self._append(name, False, entry)

    def settle(
        self, attempt: object, place: Place, tally: Tally, unpriced: Unpriced | None
    ) -> None:
        """Like `add`, in place of what was noted for `attempt`."""
        if noted := self._in_flight.pop(attempt, None):
            self._append(noted[0], True, (place, tally, unpriced))
        self.add(place, tally, unpriced)

    def known(self, account: str, period: str) -> Balance | None:
        """Return a balance, or None if it has yet to be loaded."""
        return self._balances.get((account, period))

    async def load(self, wanted: Iterable[tuple[str, str]]) -> None:
        """Read the balances of these accounts and periods. Raises AuthctlError if it cannot."""
        async with self._disk:
            if not (keys := [key for key in set(wanted) if not self.known(*key)]):
                return
            loaded = dict(zip(keys, await self._read(database.balances, keys), strict=True))
            for place, tally in self._unsaved.items():
                _charge(loaded, place, tally)
            for place, tokens in self._notes.unpriced.items():
                _charge(loaded, place, Tally(), (place[0].model, TokenCounts._make(tokens)))
            if len(self._balances) >= MAX_REMEMBERED:
                self._balances.clear()
            self._balances |= loaded

    async def move_spending(self, old: str, new: str) -> None:
        """Give the usage and the accounts of the profile `old` to the profile `new`."""
        async with self._disk:
            await self._recover()
            await self._write()
            await in_thread(database.move_spending, self.path, old, new)
            for sums in self._unsaved, self._notes.unpriced:  # what has ended meanwhile
                for place in list(sums):
                    _sum_into(sums, database.moved(place, old, new), sums.pop(place))
            for name, batch in self._batches.items():
                self.set_batch(name, batch._replace(place=database.moved(batch.place, old, new)))
            self._balances.clear()

    async def load_batch(self, name: str, place: Place) -> None:
        """Read a batch into memory. One that the books have not seen is filed under `place`."""
        async with self._disk:
            saved = self._batches.get(name) or await self._read(database.batch, name)
            self._batches.setdefault(name, saved or Batch(place))

    def batch(self, name: str) -> Batch:
        return self._batches[name]

    def set_batch(self, name: str, batch: Batch) -> None:
        """Change a batch. It is saved in one transaction with the sums that are added now."""
        self._batches[name] = self._notes.batches[name] = batch
        self._ring()

    def set_thread(self, message: str, thread: Thread) -> None:
        for threads in self.threads, self._notes.threads:
            threads[message] = thread
            if len(threads) > database.MAX_THREADS:
                del threads[next(iter(threads))]

    async def report(
        self,
        by: Sequence[str],
        span: tuple[str, str],
        only: Mapping[str, str],
        after: Sequence[str] | None,
        limit: int,
    ) -> list[Any]:
        await self.save()
        rows = database.report(self.path, by, span, only, after, limit)
        return await self.reading(lambda _: list(rows))

    async def reading(self, job: Callable[..., T], *arguments: object) -> T:
        """Run `job` on the file in a thread. If the file is at fault, `problem` says so."""
        try:
            return await in_thread(job, self.path, *arguments)
        except AuthctlError as error:
            if error.code != "bad_request":
                self._is_suspect = True
                self._fail(error)
            raise

    async def run(self) -> None:
        await self.save()
        async with alongside(self._show_life):
            while True:
                await self._bell.wait()
                await self.save()
                await trio.sleep(PAUSE_AFTER_FAILURE if self._problem else PAUSE)

    async def save(self) -> AuthctlError | None:
        """Write what has changed. Return the problem if some requests stay unsaved."""
        with trio.CancelScope(shield=True):
            async with self._disk:
                try:
                    await self._recover()
                    if self._changed or self._problem:
                        await self._write()
                    if self._is_suspect:
                        await in_thread(database.verify, self.path)
                    self._problem, self._is_suspect = None, False
                except AuthctlError as error:
                    self._fail(error)
        return self._problem if any(tally[0] for tally in self._unsaved.values()) else None

    async def _show_life(self) -> None:
        while True:
            if not self._in_flight:
                await self._busy.wait()
            self._journal.touch()
            await trio.sleep(_HEARTBEAT)

    async def _write(self) -> None:
        while self._look_ups:
            (tool, profile), count = self._look_ups.popitem()
            key = UsageKey(self._look_ups_day, tool, profile, "")
            _sum_into(self._unsaved, (key, ()), Tally(requests=0, lookups=count))
        sums, notes = self._unsaved, self._notes
        self._unsaved, self._notes, self._changed = {}, Notes(), False
        notes.in_flight.update(self._in_flight.values())
        notes.journal.extend(self._journal.turn())
        try:
            await in_thread(database.add, self.path, sums, notes)
        except AuthctlError:
            self._notes.batches.update({name: self._batches[name] for name in notes.batches})
            self._notes.threads.update(notes.threads)
            for kept, lost in (self._unsaved, sums), (self._notes.unpriced, notes.unpriced):
                for place, numbers in lost.items():
                    _sum_into(kept, place, numbers)
            raise
        self._journal.delete(notes.journal)

    def _append(self, *record: object) -> AuthctlError | None:
        try:
            self._journal.append(record)
        except AuthctlError as error:
            self._fail(error)
            return error
        return None

    def _ring(self) -> None:
        if not self._changed:
            self._changed = True
            self._bell.ring()

    def _fail(self, error: AuthctlError) -> None:
        """Report `error` until the file works again. That is tried even with nothing to save."""
        message = f"usage and spending cannot be saved: {error.message}"
        if self._problem is None:
            log.warning("%s", message)
        self._problem = AuthctlError(error.code, message, error.fix)
        self._bell.ring()

    async def _read(self, job: Callable[..., T], *arguments: object) -> T:
        await self._recover()
        return await self.reading(job, *arguments)

    async def _recover(self) -> None:
        """Take over what an earlier daemon left, before this one first uses the file."""
        if self._recovered:
            return
        with trio.CancelScope(shield=True):  # the journal counts as read from here on
            saved, records = await self.reading(self._left_over)
        self._recovered = True
        self.threads = {**saved.threads, **self.threads}
        self._changed |= bool(self._journal.files)
        in_flight = dict(saved.in_flight)
        for name, is_settled, entry in records:
            in_flight[name] = entry
            if is_settled:
                self.add(*in_flight.pop(name)[:3])
        for entry in in_flight.values():
            self.add(entry.place, _cut_at(entry, self._journal.last_alive), entry.unpriced)

    def _left_over(self, path: Path) -> tuple[Notes, list[tuple[str, bool, Entry]]]:
        saved = database.left_over(path)
        records = self._journal.left_over(saved.journal)
        return saved, [(name, done, Entry.read(entry)) for name, done, entry in records]


def _cut_at(entry: Entry, when: float) -> Tally:
    """Return the tally of an attempt that was in flight until `when`."""
    tally = entry.tally
    more = max(min(entry.per_second * (when - entry.at), entry.most - tally.cost), 0.0)
    return tally._replace(
        cost=tally.cost + more,
        estimated_cost=tally.estimated_cost + more,
        subscription_cost=tally.subscription_cost and tally.cost + more,
    )


def _charge(
    balances: _Balances, place: Place, tally: Sequence[float], unpriced: Unpriced | None = None
) -> None:
    """Add a charge to each of these balances that it counts in."""
    day, accounts = place[0].day, place[1]
    for balance in filter(None, map(balances.get, product(accounts, ("", day[:7], day)))):
        balance.add(tally[COST], tally[database.ESTIMATED], unpriced)


def _sum_into(sums: dict[Place, Sequence[float]], place: Place, numbers: Sequence[float]) -> None:
    earlier = sums.get(place)
    if earlier is None and len(sums) >= MAX_UNSAVED:
        place = place[0]._replace(tool="", model=""), place[1]
        earlier = sums.get(place)
    sums[place] = tuple(map(add, earlier, numbers)) if earlier else numbers
