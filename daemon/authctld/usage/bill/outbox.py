"""What this machine's books have gained, cut into slips for the vault.

The record of what was cut is in usage.db, beside the sums. So whatever copies, restores or deletes
the sums does the same to the record, and nothing is sent twice.
"""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from authctld.base.sqlite import in_thread
from authctld.base.vault_data import new_id
from authctld.usage import database
from authctld.usage.admission import Admission
from authctld.usage.bill import rows
from authctld.usage.bill.rows import Rows
from authctld.usage.database import ALL_TIME, Tally, UsageKey
from authctld.usage.ledger import Ledger

# The table's first column is a profile's name, a slash, and one of these or a bill's id.
_STATE, _WITHHELD = "state", "withheld"
_SINGLE_DAYS = 3  # earlier ones go by the month, since no machine's daily budget counts them


@dataclass
class Slip:
    """One gain. It is counted once, by its sender and number, however often it is sent."""

    sender: str
    number: int
    period: str  # a day or a month
    table: dict[str, Any]
    dollars: float
    tried: int | None = None  # the total's version before the last attempt to send it


@dataclass
class State:
    bill: str = ""  # the id of the total in the vault
    sender: str = field(default_factory=new_id)  # new at each start, so copies never collide
    number: int = 0
    dollars: dict[str, float] = field(default_factory=dict)  # in the books, by day, when last cut
    queue: list[Slip] = field(default_factory=list)


async def books(ledger: Ledger, span: tuple[str, str], **only: str) -> Rows:
    by = [name for name in rows.KEY if name in UsageKey._fields]
    found = await ledger.report(by, span, only, None, -1)
    return rows.decode({"columns": [*by, *Tally._fields], "rows": found})


class Outbox:
    """For one profile. Its methods must not run at the same time, and `load` comes first."""

    def __init__(self, profile: str, admission: Admission) -> None:
        self.state, self._admission = State(), admission
        self._profile, self._ledger, self._sender = profile, admission.ledger, new_id()
        self._totals: dict[str, Any] = {}  # of all profiles, by day: where not to look again

    async def load(self) -> None:
        saved = (await self._read(_STATE, ("", ""))).get("", {"queue": []})
        state = State(**saved | {"queue": [Slip(**each) for each in saved["queue"]]})
        if state != self.state:  # such as a backup that was put back
            self.state, self._totals = state, {}

    async def save(self, part: str = _STATE, days: Rows | None = None) -> None:
        """Save the state and, in the same step, whole days of `part`."""
        records = {(part, day): rows.encode(each) for day, each in _by_day(days or {}).items()}
        records[_STATE, ""] = asdict(self.state)
        values = [(f"{self._profile}/{p}", day, json.dumps(r)) for (p, day), r in records.items()]
        await in_thread(_write, self._ledger.path, values)

    async def collect(self, bill: str | None = None) -> None:
        """Queue what the books have gained. A new `bill` has nothing yet, so it gets it all."""
        state, before, now = self.state, asdict(self.state), Rows()
        if bill and bill != state.bill:
            state.bill, state.queue, self._totals = bill, [], {}
        report = await self._ledger.report(["day"], ALL_TIME, {}, None, -1)
        totals = {row[0]: row for row in report}
        if changed := [day for day in totals if totals[day] != self._totals.get(day)]:
            span = min(changed), max(changed)
            now = await books(self._ledger, span, profile=self._profile)
            for day, each in _by_day(now).items():
                state.dollars[day] = rows.worth(each, self._admission.models)
            now = rows.less(now, await self.cut(_WITHHELD, span))
            gained = rows.less(now, await self.cut(state.bill, span))
            # Fewer requests than before are books that were repaired, and no refund.
            gained = {key: tally for key, tally in gained.items() if tally[0] >= 0}
            single = sorted({key[0] for key in gained})[-_SINGLE_DAYS:]
            periods = rows.grouped(gained, lambda key: key[0][: 10 if key[0] in single else 7])
            for period in sorted(periods):
                self.add(period, periods[period])
        # A daemon's first gain is from before it started, and a copy of the books has it too. So
        # it took the earlier sender's next number, and only one of the two will count.
        if state.sender != self._sender:
            state.sender, state.number = self._sender, 0
        if asdict(state) != before:
            await self.save(state.bill, now)
        self._totals = totals

    def add(self, period: str, gained: Rows) -> None:
        """Queue a gain. While the vault is away, the newest slip grows."""
        state, dollars = self.state, rows.worth(gained, self._admission.models)
        last = state.queue[-1] if state.queue else None
        if last and (last.sender, last.period, last.tried) == (state.sender, period, None):
            last.table = rows.encode(rows.added(rows.decode(last.table).items(), gained.items()))
            last.dollars += dollars
        else:
            state.number += 1
            state.queue.append(
                Slip(state.sender, state.number, period, rows.encode(gained), dollars)
            )

    async def withhold(self, part: Rows) -> None:
        """Keep whole days' rows out of the vault for good."""
        await self.save(_WITHHELD, part)

    async def sent(self, bill: str, span: tuple[str, str]) -> Rows:
        """Return the part of the books that `bill` has."""
        queue = self.state.queue if bill == self.state.bill else []
        queued = rows.added(*(rows.decode(slip.table).items() for slip in queue))
        return rows.less(await self.cut(bill, span), queued)

    async def cut(self, part: str, span: tuple[str, str]) -> Rows:
        """Return the rows that were cut for a bill, sent or not."""
        days = (await self._read(part, span)).values()
        return {key: tally for day in days for key, tally in rows.decode(day).items()}

    async def _read(self, part: str, span: tuple[str, str]) -> dict[str, Any]:
        query = "SELECT day, state FROM published WHERE profile = ? AND day BETWEEN ? AND ?"
        database.check(path := self._ledger.path)
        values = (f"{self._profile}/{part}", *span)
        found = await in_thread(database.FORMAT.select, path, query, values)
        return {day: json.loads(text) for day, text in found}


def _by_day(found: Rows) -> dict[str, Rows]:
    return rows.grouped(found, lambda key: key[0])


def _write(path: Path, values: list[tuple[str, str, str]]) -> None:
    with database.FORMAT.open(path, "write") as db:
        db.execute("BEGIN IMMEDIATE")
        db.executemany("INSERT OR REPLACE INTO published VALUES (?, ?, ?)", values)
        db.execute("COMMIT")
