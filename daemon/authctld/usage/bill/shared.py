"""One shared profile's bill in the vault.

slips/P/NAME   one gain of one machine. The name has its dollars, so one listing adds them all up
spending/P     the total: the dollars of the slips that were folded in, and who sent them
bills/P/MONTH  the rows of those slips

No two machines write the same slip. Now and then one machine folds slips into the other two
entries, and deletes them. Each entry notes every sender's last number, so a fold can stop anywhere.
"""

import contextlib
import random
import re
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

import trio

from authctl.errors import AuthctlError
from authctld.base.vault_data import Stored, checking, count, new_id
from authctld.config import fields
from authctld.usage.bill import rows
from authctld.usage.bill.outbox import Slip
from authctld.usage.bill.rows import Rows

T = TypeVar("T")
R = TypeVar("R")

VERSION = 2  # in format 1, the total had only `machines`
MAX_SENDERS = 1000
FOLD_EVERY = 16  # slips, on average
_BATCH, _BATCHES = 32, 8  # of several machines that fold at once, all but one stop after a batch
_MAX_DAYS, _MAX_SEEN = 40, 100
_AT_ONCE = 8
_NAME = re.compile(r"(\w{16})_(\w{16})_(\d{1,15})_(\d{4}-\d\d(?:-\d\d)?)_(-?\d{1,24})", re.ASCII)

Senders = dict[str, tuple[int, int]]  # each one's last number, and the version that took it in
Seen = dict[str, tuple[float, bool]]  # by machine: when it last sent, and whether it had ended


class Vault(Protocol):
    async def read(self, path: str) -> Stored: ...
    async def write(self, path: str, data: dict[str, Any], version: int) -> bool: ...
    async def names(self, folder: str) -> list[str]: ...
    async def delete(self, path: str) -> None: ...


class Name(NamedTuple):
    bill: str
    sender: str
    number: int
    period: str
    nanodollars: int

    def __str__(self) -> str:
        return "_".join(map(str, self))

    def is_in(self, senders: Senders) -> bool:
        return self.number <= senders.get(self.sender, (0, 0))[0]


class Total(NamedTuple):
    id: str  # tells this bill from one that was deleted, or that another vault has
    dollars: dict[str, float]  # by day, by month, and under "" for all time
    senders: Senders
    forgotten: int  # senders that were last folded in up to this version may be missing
    seen: Seen
    machines: dict[str, dict[str, float]]  # the `dollars` of machines that wrote format 1


class View(NamedTuple):
    """The bill at one moment. A slip that is missing from `listed` is in `total`."""

    total: Total
    stored: Stored
    listed: list[Name]

    @property
    def waiting(self) -> list[Name]:
        """The slips that the total lacks, in each sender's order."""
        total = self.total
        found = (
            n for n in sorted(self.listed) if n.bill == total.id and not n.is_in(total.senders)
        )
        return list({name[:3]: name for name in found}.values())

    def dollars(self) -> dict[str, float]:
        parts = (self.total.dollars, *self.total.machines.values())
        slips = (spread(name.period, name.nanodollars / 1e9) for name in self.waiting)
        return summed([*parts, *slips])

    def lacks(self, slip: Slip) -> bool:
        """Whether `slip` has to be sent. One that may have been counted long ago is given up."""
        total, name = self.total, Name(self.total.id, slip.sender, slip.number, "", 0)
        if name.is_in(total.senders) or any(each[:3] == name[:3] for each in self.listed):
            return False
        return slip.sender in total.senders or slip.tried is None or slip.tried > total.forgotten


class SharedBill:
    def __init__(self, profile: str, vault: Vault) -> None:
        self._profile, self._vault = profile, vault
        self._what = f"the spending of {profile}"
        self.must_fold = False

    async def look(self, *, create: bool = True) -> View:
        """Read the bill in two calls, however many machines there are."""
        names = map(_NAME.fullmatch, await self._vault.names(f"slips/{self._profile}"))
        listed = [Name(n[1], n[2], int(n[3]), n[4], int(n[5])) for n in names if n]
        stored = await self._read(f"spending/{self._profile}")
        with checking(data := stored.data or {"version": 1, "machines": {}}, self._what, VERSION):
            machines = {machine: _amounts(each) for machine, each in data["machines"].items()}
            total = Total(new_id(), {}, {}, 0, {}, machines)
            if data["version"] == VERSION:
                seen = {fields.name(k): (float(at), end) for k, (at, end) in data["seen"].items()}
                dollars, forgotten = _amounts(data["dollars"]), count(data["forgotten"])
                total = Total(
                    fields.name(data["id"]), dollars, _senders(data), forgotten, seen, machines
                )
        if create and data["version"] != VERSION:
            await self.replace(total, stored)
            view = await self.look(create=False)
            if (view.stored.data or {}).get("version") != VERSION:  # a standby's old answer
                raise AuthctlError("vault", f"{self._what} has not appeared in the vault yet")
            return view
        return View(total, stored, listed)

    async def replace(self, total: Total, old: Stored) -> bool:
        data = {"version": VERSION, **total._asdict()}
        return await self._vault.write(f"spending/{self._profile}", data, old.version)

    async def send(self, view: View, slip: Slip, machine: str, *, is_last: bool) -> None:
        found = rows.fitted(rows.decode(slip.table))
        name = Name(view.total.id, slip.sender, slip.number, slip.period, round(slip.dollars * 1e9))
        data = {"version": VERSION, "machine": machine, "last": is_last, **rows.encode(found)}
        await self._vault.write(self._path(name), data, 0)  # if it is there already, all is well
        self.must_fold |= len(view.listed) >= FOLD_EVERY and random.random() < 1 / FOLD_EVERY

    async def fold(self) -> None:
        """Move slips into the months and the total. If another machine is quicker, give up."""
        for _ in range(_BATCHES):
            if not await self._fold_batch():
                break

    async def _fold_batch(self) -> bool:
        """Return whether to go on."""
        view = await self.look()
        total, stored, listed = view
        done = [name for name in listed if name.bill != total.id or name.is_in(total.senders)]
        await each(self._vault.delete, map(self._path, done[:_BATCH]))  # or stop, if we may not
        self.must_fold, batch = False, view.waiting[:_BATCH]
        # The months before the slips: one that is still there is then known to them, or new.
        months = await each(lambda m: self._month(total, m), {name.period[:7] for name in batch})
        slips = await each(self._slip, batch)
        if not all(slips.values()):
            return False
        for month, (old, senders, before) in months.items():
            if new := [n for n in batch if n.period[:7] == month and not n.is_in(senders)]:
                gains = (found[0].items() for name in new if (found := slips[name]))
                data = rows.encode(rows.fitted(rows.added(before.items(), *gains)))
                _note(senders, new, old.version + 1, listed)
                data |= {"version": VERSION, "id": total.id, "senders": senders}
                if not await self._vault.write(f"bills/{self._profile}/{month}", data, old.version):
                    return False
        dollars = summed([total.dollars, *(spread(n.period, n.nanodollars / 1e9) for n in batch)])
        for day in sorted(period for period in dollars if len(period) == 10)[:-_MAX_DAYS]:
            del dollars[day]
        seen = latest([total.seen, *(found[1] for found in slips.values() if found)])
        forgotten = max(total.forgotten, _note(total.senders, batch, stored.version + 1, listed))
        total = total._replace(dollars=dollars, forgotten=forgotten, seen=seen)
        if is_ours := await self.replace(total, stored):
            await each(self._vault.delete, map(self._path, batch))
        return is_ours and len(view.waiting) > _BATCH

    async def report(self, span: tuple[str, str]) -> tuple[View, Rows, Seen]:
        view = await self.look(create=False)
        # The slips before the months: one that has gone meanwhile is then in them.
        slips = {n: found for n, found in (await each(self._slip, view.waiting)).items() if found}
        kept = await self._vault.names(f"bills/{self._profile}")
        wanted = [month for month in kept if span[0][:7] <= month <= span[1][:7]]
        months = await each(lambda month: self._month(view.total, month), wanted)
        parts = [found for _, _, found in months.values()]
        for name, (found, _) in slips.items():
            if not ((month := months.get(name.period[:7])) and name.is_in(month[1])):
                parts.append(found)
        seen = latest([view.total.seen, *(seen for _, seen in slips.values())])
        return view, rows.added(*(part.items() for part in parts)), seen

    async def _slip(self, name: Name) -> tuple[Rows, Seen] | None:
        """Return None if another machine has folded it."""
        if not (stored := await self._vault.read(self._path(name))).version:
            return None
        try:
            with checking(data := stored.data or {}, self._what, VERSION):
                machine = fields.name(data["machine"])
                found = rows.decode(data, profile=self._profile, machine=machine)
                return found, {machine: (stored.now - stored.age, data["last"] is True)}
        except AuthctlError as error:
            if error.code != "damaged":
                raise
        with contextlib.suppress(ValueError):  # its name still has the dollars
            table = {
                "columns": ["day", "cost"],
                "rows": [[f"{name.period}-01"[:10], name[4] / 1e9]],
            }
            return rows.decode(table, profile=self._profile), {}
        return {}, {}

    async def _month(self, total: Total, month: str) -> tuple[Stored, Senders, Rows]:
        stored = await self._read(f"bills/{self._profile}/{month}")
        with checking(data := stored.data or {"version": VERSION}, self._what, VERSION):
            if data.get("id") != total.id:
                return stored, {}, {}
            return stored, _senders(data), rows.decode(data, profile=self._profile)

    async def _read(self, path: str) -> Stored:
        if (stored := await self._vault.read(path)).version and stored.data is None:
            # To start from zero would hand out the budget a second time.
            message = (
                f"{path} was deleted from the vault, by hand or by the mount's "
                "delete_version_after. An administrator can undelete its version "
                f"{stored.version}, or delete its metadata too and so forget what machines that "
                "are gone have spent"
            )
            raise AuthctlError("vault", message)
        return stored

    def _path(self, name: Name) -> str:
        return f"slips/{self._profile}/{name}"


def spread(period: str, dollars: float) -> dict[str, float]:
    """Return the dollars under each period whose budget counts them."""
    return dict.fromkeys(("", period[:7], period), dollars)


def summed(parts: Iterable[Mapping[str, float]]) -> dict[str, float]:
    sums: defaultdict[str, float] = defaultdict(float)
    for part in parts:
        for period, dollars in part.items():
            sums[period] += dollars
    return {period: round(dollars, 9) for period, dollars in sums.items() if dollars > 1e-10}


def latest(parts: Iterable[Seen]) -> Seen:
    merged = dict(sorted((item for part in parts for item in part.items()), key=lambda i: i[1]))
    return dict(sorted(merged.items(), key=lambda item: item[1])[-_MAX_SEEN:])


async def each(job: Callable[[T], Awaitable[R]], items: Iterable[T]) -> dict[T, R]:
    """Do the job for several items at once. Return the results, or raise the first failure."""
    results, failures, left = {}, list[AuthctlError](), iter(items)

    async def work() -> None:
        try:
            for item in left:
                results[item] = await job(item)
        except AuthctlError as error:
            failures.append(error)

    async with trio.open_nursery() as nursery:
        for _ in range(_AT_ONCE):
            nursery.start_soon(work)
    if failures:
        raise failures[0]
    return results


def _note(senders: Senders, folded: list[Name], version: int, listed: list[Name]) -> int:
    """Note the senders of `folded`, and forget the oldest. Returns the last version forgotten."""
    senders |= {name.sender: (name.number, version) for name in folded}
    idle = sorted(senders.keys() - {name.sender for name in listed}, key=lambda s: senders[s][1])
    gone = idle[: max(len(senders) - MAX_SENDERS, 0)]
    return max([senders.pop(sender)[1] for sender in gone], default=0)


def _senders(data: Mapping[str, Any]) -> Senders:
    return {sender: (count(n), count(version)) for sender, (n, version) in data["senders"].items()}


def _amounts(dollars: Mapping[str, object]) -> dict[str, float]:
    return {period: fields.amount(amount) for period, amount in dollars.items()}
