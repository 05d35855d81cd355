"""Usage and spending: summed in memory, and written a few times a second by a thread."""

import os
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from operator import add
from pathlib import Path
from typing import Any, TypeVar

import trio

from authctl.errors import AuthctlError
from authctld.base.log import log
from authctld.base.sqlite import in_thread
from authctld.base.tasks import Bell
from authctld.usage import database
from authctld.usage.database import COST, Batch, Place, Tally

T = TypeVar("T")

FILE = "usage.db"
ZONE_FILE = "/etc/localtime"
PAUSE = 0.25  # seconds between writes
PAUSE_AFTER_FAILURE = 10.0
MAX_UNSAVED = 10_000  # rows; past this, new ones lose their tool and model
MAX_REMEMBERED = 10_000  # accounts
_QUARTER = 900  # every time zone changes its date on a quarter of an hour


def day(wall: float) -> str:
    """Return the date in the machine's time zone, not in `TZ`, which any client may have set."""
    return _day(int(wall // _QUARTER))


def period(kind: str, day: str) -> str:
    """Return the prefix of all dates in the period of this `kind` that holds `day`."""
    return day if kind == "day" else day[:7] if kind == "month" else ""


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
    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE
        self._problem: AuthctlError | None = None
        self._unsaved: dict[Place, Sequence[float]] = {}
        self._spent: dict[str, dict[str, float]] = {}  # by account and period, unsaved included
        self._in_flight: dict[object, tuple[Place, Tally]] = {}
        self._batches: dict[str, Batch] = {}
        self._unsaved_batches: set[str] = set()
        self._changed = self._recovered = False
        self._bell = Bell()
        self._disk = trio.Lock()  # so that a reader sees each sum on disk or in memory, never both

    @property
    def problem(self) -> AuthctlError | None:
        try:
            database.check(self._path)
        except AuthctlError as error:
            self._fail(error)
        return self._problem

    def add(self, place: Place, tally: Sequence[float]) -> None:
        """Count `tally`, which has the fields of a Tally, and charge its cost to the accounts."""
        if dollars := tally[COST]:
            key, accounts = place
            for account in accounts:
                for start in (periods := self._spent.get(account, {})):
                    if key.day.startswith(start):
                        periods[start] += dollars
        self._keep(place, tally)

    def note_in_flight(self, request: object, charge: tuple[Place, Tally] | None) -> None:
        """Record what `request` is charged if the daemon dies now. None says it has ended."""
        if charge:
            self._in_flight[request] = charge
        else:
            self._in_flight.pop(request, None)
        self._ring()

    def known(self, account: str, period: str) -> float | None:
        """Return what `spent` would, or None if that needs the file."""
        return self._spent.get(account, {}).get(period)

    async def spent(self, account: str, period: str) -> float:
        async with self._disk:
            if (dollars := self.known(account, period)) is not None:
                return dollars
            dollars = await self._use(database.spent, account, period) + sum(
                tally[COST]
                for (key, accounts), tally in self._unsaved.items()
                if account in accounts and key.day.startswith(period)
            )
            if len(self._spent) >= MAX_REMEMBERED:
                del self._spent[next(iter(self._spent))]
            periods = self._spent.setdefault(account, {})
            for past in [start for start in periods if len(start) == len(period)]:
                del periods[past]
            periods[period] = dollars
            return dollars

    async def load_batch(self, name: str, place: Place) -> None:
        """Read a batch into memory. One that the books have not seen is filed under `place`."""
        async with self._disk:
            saved = self._batches.get(name) or await self._use(database.batch, name)
            self._batches.setdefault(name, saved or Batch(place))

    def batch(self, name: str) -> Batch:
        return self._batches[name]

    def set_batch(self, name: str, batch: Batch) -> None:
        """Change a batch. It is saved in one transaction with the sums that are added now."""
        self._batches[name] = batch
        self._unsaved_batches.add(name)
        self._ring()

    async def report(
        self,
        by: Sequence[str],
        span: tuple[str, str],
        only: Mapping[str, str],
        after: Sequence[str] | None,
        limit: int,
    ) -> list[Any]:
        await self.save()
        return await in_thread(database.report, self._path, by, span, only, after, limit)

    async def run(self) -> None:
        await self.save()
        while True:
            await self._bell.wait()
            await self.save()
            await trio.sleep(PAUSE_AFTER_FAILURE if self._problem else PAUSE)

    async def save(self) -> AuthctlError | None:
        """Write what has changed. Return the problem if some usage stays unsaved."""
        with trio.CancelScope(shield=True):
            async with self._disk:
                try:
                    await self._recover()
                    if self._changed or self._problem:
                        await self._write()
                except AuthctlError as error:
                    self._fail(error)
        return self._problem if self._unsaved else None

    async def _write(self) -> None:
        sums, self._unsaved = self._unsaved, {}
        names, self._unsaved_batches = self._unsaved_batches, set()
        self._changed = False
        batches = {name: self._batches[name] for name in names}
        try:
            await in_thread(database.add, self._path, sums, list(self._in_flight.values()), batches)
        except AuthctlError:
            self._unsaved_batches |= names
            for place, tally in sums.items():
                self._keep(place, tally)
            raise
        self._problem = None

    def _keep(self, place: Place, tally: Sequence[float]) -> None:
        earlier = self._unsaved.get(place)
        if earlier is None and len(self._unsaved) >= MAX_UNSAVED:
            place = place[0]._replace(tool="", model=""), place[1]
            earlier = self._unsaved.get(place)
        self._unsaved[place] = tuple(map(add, earlier, tally)) if earlier else tally
        self._ring()

    def _ring(self) -> None:
        if not self._changed:
            self._changed = True
            self._bell.ring()

    def _fail(self, error: AuthctlError) -> None:
        """Report `error` until a write works again. One is tried even with nothing to save."""
        message = f"usage and spending cannot be saved: {error.message}"
        if self._problem is None:
            log.warning("%s", message)
        self._problem = AuthctlError(error.code, message, error.fix)
        self._bell.ring()

    async def _recover(self) -> None:
        """Charge what an earlier daemon left in flight, before this one first uses the file."""
        if not self._recovered and os.path.lexists(self._path):
            await in_thread(database.recover, self._path)
        self._recovered = True

    async def _use(self, job: Callable[..., T], *arguments: object) -> T:
        try:
            await self._recover()
            return await in_thread(job, self._path, *arguments)
        except AuthctlError as error:
            self._fail(error)
            raise
