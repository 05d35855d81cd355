"""One bill for each shared profile: our spending goes to the vault, and the others' comes back."""

import random
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import trio

from authctl.common.amounts import dollars
from authctl.common.messages.fleet import MachineSeen
from authctl.errors import AuthctlError
from authctld.base.events import Change
from authctld.base.log import log_crash
from authctld.base.tasks import Bell
from authctld.base.vault_data import POLL
from authctld.credentials import Credentials
from authctld.usage.admission import Admission
from authctld.usage.bill import format_1, rows
from authctld.usage.bill.outbox import Outbox, books
from authctld.usage.bill.rows import KEY, Rows
from authctld.usage.bill.shared import Seen, SharedBill, View, each, latest, spread, summed
from authctld.usage.database import ALL_TIME

# In seconds.
PACE = 10.0  # between two rounds, while requests are made
_HASTE = 0.5  # likewise, when the vault's token is about to end
HEARTBEAT = 600.0  # between two slips, when nothing is spent
OUT_OF_DATE, GONE = 1800.0, 7 * 86400.0  # a machine that is silent for so long is named, until then
_PATIENCE, _LAST_SECONDS = 15.0, 5.0


class Sums(NamedTuple):
    rows: Rows
    machines: list[MachineSeen]

    def report(
        self, by: Sequence[str], only: Mapping[str, str], after: Sequence[str], limit: int
    ) -> list[Any]:
        """Group the rows, as Ledger.report does."""
        if not by or not {*by, *only} <= set(KEY):
            message = f"machines publish no single runs. Their usage is kept by {', '.join(KEY)}"
            raise AuthctlError("bad_input", message)
        groups = rows.added(
            (tuple(key[KEY.index(name)] for name in by), tally)
            for key, tally in self.rows.items()
            if all(key[KEY.index(name)] == value for name, value in only.items())
        )
        return [(*key, *groups[key]) for key in sorted(groups) if key > tuple(after)][:limit]


@dataclass
class _Share:
    """One profile's outbox, and its bill in the vault."""

    outbox: Outbox
    bill: SharedBill
    sent_at: float | None = None  # on the steady clock. None: nobody expects more of us


class Bill:
    def __init__(self, credentials: Credentials, admission: Admission) -> None:
        self._config, self._clock = credentials.config, credentials.clock
        self._admission = admission
        self._sharing, self._vault = credentials.sharing, credentials.sharing.vault
        self._machine = credentials.section("machine")
        self._shares: dict[str, _Share] = {}
        self._problem: AuthctlError | None = None  # why the vault may lack some of our spending
        self._untidy: AuthctlError | None = None  # why the last fold failed
        self._calls, self._calls_published = 0, -1
        self._bell, self._turn = Bell(), trio.Lock()
        self._sums: Sums | None = None  # for a report's later pages
        admission.on_finished.append(self._note_call)
        admission.budgets.elsewhere = self._elsewhere
        self._config.events.subscribe(self._follow)

    def problems(self) -> list[AuthctlError]:
        found = (self._problem, self._untidy) if self._config.current.vault else ()
        return [each for each in found if each]

    async def run(self) -> None:
        try:
            while True:
                await self.exchange()
                await trio.sleep(_HASTE)
                if not 0 < self._vault.token_ends - trio.current_time() < 2 * PACE:
                    await trio.sleep(PACE - _HASTE)
                await self._bell.wait(POLL * random.uniform(0.8, 0.9) - PACE)
                self._sums = None
        finally:
            with trio.move_on_after(_LAST_SECONDS, shield=True):
                await self.exchange(is_last=True)

    async def publish(self) -> AuthctlError | None:
        """Send what only this machine has now, or return why that failed."""
        if (calls := self._calls) > self._calls_published and self._sharing.names():
            with trio.move_on_after(_PATIENCE):
                await self.exchange()
            if calls > self._calls_published:
                cause = self._problem or AuthctlError("vault", "it is slow", "authctl status")
                return AuthctlError("vault", f"{self._unsent()}: {cause.message}", cause.fix)
        return None

    def _unsent(self) -> str:
        guests = filter(self._sharing.is_guest, self._sharing.names())
        if not (slips := [s for name in guests for s in self._share(name).outbox.state.queue]):
            return "this machine's latest spending is not in the vault yet"
        # A job's books end with it. But a slip whose reply was lost may have arrived.
        verb = "will" if all(slip.tried is None for slip in slips) else "may"
        lost = dollars(sum(slip.dollars for slip in slips))
        return f"the shared budget {verb} never count {lost} that this job spent"

    async def carry_over(self, name: str, to: str | None = None) -> None:
        """Go on counting others' spending once a profile is ours alone, or is renamed `to`."""
        former = dict(self._machine.get("former") or {})
        if spent := former.pop(name, None) if to else self._machine.get(f"others:{name}"):
            await self._machine.keep({"former": former | {to or name: spent}})

    async def withhold(self, name: str) -> None:
        """Call before a join: what a private profile of that name spent is nobody's business."""
        whole = await books(self._admission.ledger, ALL_TIME, profile=name)
        if whole and name not in self._sharing.names():
            async with self._turn:
                share = self._share(name)
                bill = (await share.bill.look(create=False)).total.id
                await share.outbox.load()
                published = await share.outbox.cut(bill, ALL_TIME)
                await share.outbox.withhold(rows.less(whole, published))

    async def renew(self, name: str) -> None:
        """Call after a share. It also writes the total anew, should the old one be expiring."""
        self._share(name).bill.must_fold = True
        await self.exchange()

    async def exchange(self, *, is_last: bool = False) -> dict[str, AuthctlError]:
        """Send our gains and read the others' spending. Returns the failures, by profile."""
        if self._machine.locked:
            return {}
        async with self._turn:
            calls, names, failures = self._calls, self._sharing.names(), {}
            try:
                for name in names:
                    try:
                        await self._exchange(name, is_last)
                    except AuthctlError as error:
                        failures[name] = error.with_traceback(None)
                self._problem = next(iter(failures.values()), None)
                if not failures:
                    self._calls_published = calls
                    await self._tidy([] if is_last else names)
            except Exception as error:
                log_crash("publishing usage", error)
        return failures

    async def everyone(self, span: tuple[str, str], *, again: bool) -> Sums:
        """Return every machine's sums. With `again`, reuse those of a report's earlier page."""
        if again and self._sums:
            return self._sums
        me, parts, seen, machines = self._vault.machine, [], list[Seen](), list[MachineSeen]()
        await self.exchange()
        async with self._turn:
            own, now = await books(self._admission.ledger, span), self._clock().wall
            for name in await self._vault.names("spending"):
                share = self._share(name)
                view, found, senders = await share.bill.report(span)
                await share.outbox.load()
                own = rows.less(own, await share.outbox.sent(view.total.id, span))
                now = view.stored.now
                parts.append(found)
                seen.append(senders)

        async def read_format_1(machine: str) -> None:
            try:
                found, senders = await format_1.read(self._vault, machine, span)
                parts.append(found)
                seen.append(senders)
            except AuthctlError as error:
                machines.append(_seen(machine, None, True, error.message))

        earlier = await self._vault.names("machines")
        await each(read_format_1, filter(re.compile("[0-9a-f]{16}").fullmatch, earlier))
        for name, (at, has_ended) in sorted(latest([*seen, {me: (now, True)}]).items()):
            is_late = OUT_OF_DATE < now - at < GONE and not has_ended
            machines.append(_seen(name, int(self._clock().wall - (now - at)), is_late, None))
        parts.append(rows.decode(rows.encode(own), machine=me))
        found = rows.added(*(part.items() for part in parts))
        self._sums = Sums({k: n for k, n in found.items() if span[0] <= k[0] <= span[1]}, machines)
        return self._sums

    async def _exchange(self, name: str, is_last: bool) -> None:
        share, earlier = self._share(name), self._machine.get("identity")
        outbox, is_guest, now = share.outbox, self._sharing.is_guest(name), self._clock().steady
        await outbox.load()
        if earlier and not outbox.state.bill:
            whole = await books(self._admission.ledger, ALL_TIME, profile=name)
            await outbox.withhold(format_1.inherited(earlier, name, whole))
        await outbox.collect()
        # An empty slip says that this machine is still there, or that it has sent its last.
        is_due = is_last or now - (share.sent_at or now) >= HEARTBEAT
        if share.sent_at is not None and is_due and not outbox.state.queue:
            outbox.add(self._admission.today(), {})
        profile = self._config.current.profiles.get(name)
        must_read = not is_last and (earlier or (profile and profile.budget is not None))
        if not (must_read or outbox.state.queue):
            return
        self._sharing.check_vault(name)
        view = await share.bill.look()
        if earlier:
            await format_1.withdraw_spending(earlier["id"], share.bill, view)
        if view.total.id != outbox.state.bill:
            await outbox.collect(view.total.id)
        queue = outbox.state.queue
        queue[:], had_slips = filter(view.lacks, queue), bool(queue)
        await self._note_others(name, view, outbox)
        for slip in queue.copy():
            slip.tried = view.stored.version
            await outbox.save()
            await share.bill.send(view, slip, self._vault.machine, is_last=is_last or is_guest)
            share.sent_at = None if is_last or is_guest else now
            queue.remove(slip)
        if had_slips:
            await outbox.save()

    async def _note_others(self, name: str, view: View, outbox: Outbox) -> None:
        """Store them, so that a restart with the vault away does not hand out the budget again."""
        queued = [spread(slip.period, slip.dollars) for slip in outbox.state.queue]
        ours = [spread(day, -spent) for day, spent in outbox.state.dollars.items()]
        others = summed([view.dollars(), *queued, *ours])
        if others != (self._machine.get(f"others:{name}") or {}):
            await self._machine.keep({f"others:{name}": others})

    async def _tidy(self, names: list[str]) -> None:
        try:
            if (earlier := self._machine.get("identity")) and self._config.current.vault:
                await format_1.withdraw_rows(earlier["id"], self._vault)
                await self._machine.keep({"identity": None})
            for name in names:
                if (bill := self._share(name).bill).must_fold:
                    await bill.fold()
            self._untidy = None
        except AuthctlError as error:
            self._untidy = error.with_traceback(None)

    def _share(self, name: str) -> _Share:
        if name not in self._shares:
            outbox = Outbox(name, self._admission)
            self._shares[name] = _Share(outbox, SharedBill(name, self._vault))
        return self._shares[name]

    def _elsewhere(self, profile: str, period: str) -> float:
        kept = {} if self._machine.locked else self._machine.all()
        is_shared = profile in self._sharing.names()
        spent = kept.get(f"others:{profile}") if is_shared else kept.get("former", {}).get(profile)
        return float((spent or {}).get(period, 0.0))

    def _follow(self, change: Change) -> None:
        if change.what in ("config", "store") or (change.what == "vault" and self._problem):
            self._bell.ring()

    def _note_call(self, _: object) -> None:
        self._calls += 1
        self._bell.ring()


def _seen(name: str, at: int | None, is_late: bool, problem: str | None) -> MachineSeen:
    return {"name": name, "published_at": at, "out_of_date": is_late, "problem": problem}
