"""How machines keep one secret in step, and spend each refresh token once. It does no I/O itself.

A read may be old and a write's reply may be lost, so only a check-and-set that succeeded proves
anything. No two machines' clocks are compared. docs/sharing.md has the lease's table of states.
"""

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, Protocol

from authctl.errors import AuthctlError
from authctld.base.clock import Expiry, Moment
from authctld.base.vault_data import POLL, Stored, new_id
from authctld.credentials.oauth.tokens import Failed, Refused
from authctld.credentials.sharing.entry import (
    BUDGET,
    RESTORED,
    Content,
    Entry,
    Terms,
    decode,
    encode,
)

# In seconds.
LEASE = 20.0  # from asking for a lease to the latest start of the refresh
TAKEOVER = 300.0  # for which a lease must be seen to stand before it may be broken
PATIENCE = (0.1, 0.2, 0.4, 0.8, 1.5, 2.0, 3.0)  # a waiting caller's pauses while another renews
_LONGEST_GAP = 2.5 * POLL  # between two reads that count as watching it

MAX_MEMBERS = 50
UNLISTED = "unlisted"  # a member that stands for all the others, and never leaves
GUEST = "guest"  # a job that is thrown away. It is never listed, so jobs do not compete to be
_REMEMBERED = 16  # edits, and our own attempts
_TRIES = 4

# Spends the secret's refresh token. Raises Refused or Failed.
Spend = Callable[[dict[str, Any]], Awaitable[tuple[dict[str, Any], Expiry]]]


class Link(NamedTuple):
    """What one machine stores about a shared profile."""

    id: str
    member: str
    content: Content
    expiry: Expiry | None
    approved: Terms
    origins: dict[str, str]  # where the user has agreed that the secret goes
    vault: str  # the vault, and the place in it, that it may go to
    applied: dict[str, Any]  # the limits that were last written to the config
    joined: bool = False
    # What the vault may not have yet:
    creates: int | None = None  # the share itself, over this version
    edit: str | None = None  # the id of a user's new secret or logout
    unpublished: bool = False  # the tokens of our refresh
    doubt: bool = False  # our last attempt may have spent the refresh token
    refused: str | None = None
    # Our attempts on this generation. On another host, this is a copy and they are not ours.
    attempts: tuple[str, ...] = ()
    host: str = ""

    @property
    def is_new(self) -> bool:
        """Whether the vault has yet to confirm the share for the first time."""
        return self.content.generation == (0, 0)

    @property
    def is_ahead(self) -> bool:
        return self.edit is not None or self.unpublished


class Machine(Protocol):
    """The disk, the clocks and the vault, for one profile."""

    @property
    def name(self) -> str: ...
    @property
    def host(self) -> str: ...
    @property
    def link(self) -> Link: ...
    def clock(self) -> Moment: ...
    async def read(self) -> Stored: ...
    async def write(self, data: dict[str, Any], version: int) -> bool: ...

    async def save(self, link: Link, *, or_raise: bool = False) -> None:
        """If the disk fails, it is held in memory, unless `or_raise`."""

    async def unlink(self, *, keep: bool) -> None:
        """Stop sharing. With `keep`, the secret becomes this machine's alone."""


class Busy(AuthctlError):
    """Another machine has the lease."""


class Unlinked(AuthctlError):
    """This machine no longer takes part."""


def margin(expiry: Expiry, chance: float) -> float:
    """How long before its end a token is renewed. `chance`, from 0 to 1, spreads the machines.

    It is early, so that a holder who is cut off has time to come back before anyone needs it.
    """
    return (expiry.lifetime or 0) * (1 + chance) / 4


class Member:
    """One machine's part in one share. Its methods must not run at the same time."""

    def __init__(self, profile: str, machine: Machine) -> None:
        self.entry: Entry | None = None  # as last read or written
        self._profile, self._machine = profile, machine
        self._stored = Stored()
        self._asked = Moment(0, 0)  # for `_stored`
        self._watched: object = None  # the lease that has stood since `_since`
        self._since = 0.0

    async def sync(self) -> Entry:
        """Publish what the vault lacks, or adopt what we lack."""
        for _ in range(_TRIES):
            if entry := await self._try_sync():
                return entry
        raise self._crowded()

    async def renew(
        self,
        seen: tuple[int, int],
        spend: Spend,
        no_way_back: Callable[[], None],
        *,
        urgent: bool = False,
        requested: bool = False,
    ) -> None:
        """Get tokens that are newer than the generation `seen`, from the vault or the issuer."""
        machine = self._machine
        for _ in range(_TRIES):
            entry, link = await self.sync(), machine.link
            content, expiry = link.content, link.expiry
            secret = content.secret or {}
            if not (expiry and "refresh_token" in secret and content.terms == link.approved):
                return None
            is_usable = expiry.remaining(machine.clock()) > (expiry.lifetime or 0) / 8
            if content.generation != seen and is_usable:
                return None
            if entry.refused and not requested:
                raise self.refusal(entry)
            if entry.lease:
                self._check_takeover(entry, needed=urgent or requested)
            # Saved first, so that after a crash we know the lease for ours.
            link = self._attempting(link)._replace(doubt=True, refused=None)
            await machine.save(link, or_raise=not urgent)
            no_way_back()
            doubt, asked = entry.holder or entry.doubt, machine.clock()
            leased = entry._replace(lease=link.attempts[-1], holder=machine.name, doubt=doubt)
            try:
                # We may have slept since, and lost the lease.
                is_ours = await self._write(leased) and self._seconds_since(asked) < LEASE
            except AuthctlError:
                await machine.save(link._replace(doubt=False))
                raise
            if is_ours:
                return await self._spend(link, spend)
            await machine.save(link._replace(doubt=False))
        raise self._crowded()

    async def set_budget(self, budget: dict[str, Any]) -> None:
        for _ in range(_TRIES):
            entry = await self.sync()
            limits = {k: v for k, v in entry.content.limits.items() if k not in BUDGET} | budget
            if await self._write(entry._replace(content=entry.content._replace(limits=limits))):
                return
        raise self._crowded()

    async def leave(self) -> None:
        """The last machine to leave takes the secret back out of the vault."""
        machine = self._machine
        for _ in range(_TRIES):
            entry, link = await self.sync(), machine.link
            others = tuple(member for member in entry.members if member != link.member)
            if others or link.member == GUEST:
                entry = entry._replace(members=others)
            else:
                if entry.lease:
                    self._check_takeover(entry, needed=True)
                if link.content.secret and link.content.terms != link.approved:
                    raise unapproved(self._profile, "its settings in the vault have changed")
                await machine.save(link := self._attempting(link), or_raise=True)
                emptied = entry.content._replace(secret=None)
                entry = Entry(entry.id, emptied, edits=entry.edits, heir=link.attempts[-1])
            if await self._write(entry):
                return await machine.unlink(keep=entry.heir is not None)
        raise self._crowded()

    def may_be_alone(self) -> bool:
        """Say whether ours may be the only copy, so that leaving by force must keep it."""
        link, last = self._machine.link, self.entry
        if last and last.id != link.id:  # two machines that kept a login would both renew it
            return "refresh_token" not in (link.content.secret or {}) or link.is_new
        # The vault may never have had it, or may have taken our write that empties it.
        return link.is_new or bool(link.attempts and last and {*last.members} <= {link.member})

    def refusal(self, entry: Entry) -> AuthctlError:
        message = f"the server refused the refresh token ({entry.refused})"
        if entry.doubt:
            message += f": an earlier refresh on {entry.doubt} did not reach the vault"
        return AuthctlError("needs_login", message)

    async def _try_sync(self) -> Entry | None:
        """None if another machine wrote first."""
        machine, name = self._machine, self._profile
        entry, link = await self._read(), machine.link
        if link.creates is not None and (entry is None or entry.id != link.id):
            return await self._create(link, entry)
        if entry is None:
            message = (
                "it has been deleted from the vault, by hand or by the mount's "
                "delete_version_after. Any machine that has it can put it back"
            )
            raise AuthctlError("vault", message, f"authctl share {name}")
        if entry.id != link.id:
            message = "the vault now holds another profile of that name"
            raise AuthctlError("vault", message, f"authctl leave {name} --force")
        has_edit = link.edit is not None and link.edit not in entry.edits
        if entry.heir:
            await machine.unlink(keep=entry.heir in link.attempts or has_edit)
            raise Unlinked("missing", "it is no longer shared")
        ours, theirs = link.content, entry.content
        if has_edit:
            return await self._publish(_edited(link, entry))
        if link.edit is None and ours.generation > theirs.generation:
            return await self._publish(_caught_up(link, entry))
        if ours != theirs or link.is_ahead:
            link = await self._adopt(entry)
        wanted = entry
        if entry.lease in link.attempts and link.host == machine.host:  # ours, and it is over
            doubt = machine.name if link.doubt else entry.doubt
            wanted = entry._replace(lease=None, holder=None, doubt=doubt, refused=link.refused)
        wanted = _listing(link.member, wanted)
        return self.entry if wanted is entry or await self._write(wanted) else None

    async def _create(self, link: Link, found: Entry | None) -> Entry | None:
        if self._stored.version < (link.creates or 0) and found:
            return None  # an old read
        if found and not found.heir:
            if not link.is_new:  # others may have it too
                await self._machine.save(link._replace(creates=None))
                return None
            await self._machine.unlink(keep=True)
            raise Unlinked("exists", "another machine has just shared that name")
        # After a deletion, the other members list themselves again.
        entry = Entry(link.id, link.content)
        return await self._publish((_edited if link.edit else _caught_up)(link, entry))

    async def _spend(self, link: Link, spend: Spend) -> None:
        content, failure = link.content, None
        assert content.secret is not None
        try:
            secret, expiry = await spend(content.secret)
            edits, refreshes = content.generation
            content = content._replace(generation=(edits, refreshes + 1), secret=secret)
            link = link._replace(content=content, expiry=expiry, unpublished=True)
        except Refused as refused:
            link = link._replace(doubt=False, refused=refused.code)
            assert self.entry is not None
            failure = self.refusal(self.entry._replace(refused=refused.code))
        except Failed as failed:
            link, failure = link._replace(doubt=failed.unsure), failed.retrying()
        await self._machine.save(link)
        try:
            await self.sync()
        except AuthctlError:  # the tokens are safe here, and the next `sync` publishes them
            self._watched = None
        if failure:
            raise failure

    def _check_takeover(self, entry: Entry, *, needed: bool) -> None:
        """Its holder may have spent the token, and spending it again can end the login."""
        if self._asked.steady - self._since >= TAKEOVER and (needed or entry.lease == RESTORED):
            return
        if entry.holder:
            message = f"{entry.holder} has begun to renew it, and has not published the new tokens"
        else:
            message = "the vault was restored, and another machine may have newer tokens"
        wait = f"If that lasts {TAKEOVER / 60:.0f} minutes, this machine can take over"
        raise Busy("retrying", f"{message}. {wait}", "authctl status")

    async def _read(self) -> Entry | None:
        asked, watched, self._watched = self._machine.clock(), self._watched, None
        stored = await self._machine.read()
        if stored[:2] != self._stored[:2]:
            self.entry = None if stored.data is None else decode(stored.data, stored.version)
        # Time counts against a holder only while the vault answers: it needs the vault too.
        if (entry := self.entry) and entry.lease:
            self._watched = entry.lease, entry.content.generation
            if self._watched != watched or asked.steady - self._asked.steady > _LONGEST_GAP:
                self._since = self._machine.clock().steady
        self._stored, self._asked = stored, asked
        return entry

    async def _write(self, entry: Entry, expiry: Expiry | None = None) -> bool:
        """Over the version last read. Without `expiry`, the token is the one that was read."""
        now, version = self._machine.clock(), self._stored.version
        if expiry := expiry or self._expiry(entry):
            left = max(expiry.remaining(now), 0)
            entry = entry._replace(seconds=(left, expiry.lifetime or left))
        data = encode(entry, version)
        if is_written := await self._machine.write(data, version):
            self.entry, self._stored, self._asked = entry, Stored(version + 1, data), now
        return is_written

    async def _publish(self, entry: Entry) -> Entry | None:
        link = self._machine.link
        entry = _listing(link.member, entry)
        if not await self._write(entry._replace(seconds=None), link.expiry):
            return None
        await self._adopt(entry)
        return self.entry

    async def _adopt(self, entry: Entry) -> Link:
        old = self._machine.link
        link = old._replace(content=entry.content, creates=None, edit=None, unpublished=False)
        if entry.content.secret != old.content.secret:
            link = link._replace(expiry=self._expiry(entry))
        if entry.content.generation != old.content.generation or old.is_ahead:
            link = link._replace(attempts=(), doubt=False, refused=None)
        await self._machine.save(link)
        return link

    def _expiry(self, entry: Entry) -> Expiry | None:
        return entry.expiry(self._stored.age, self._asked)

    def _attempting(self, link: Link) -> Link:
        earlier = link.attempts if link.host == self._machine.host else ()
        attempts = (*earlier, new_id())[-_REMEMBERED:]
        return link._replace(attempts=attempts, host=self._machine.host)

    def _seconds_since(self, then: Moment) -> float:
        now = self._machine.clock()
        return max(now.wall - then.wall, now.steady - then.steady)

    def _crowded(self) -> AuthctlError:
        return Busy("retrying", "other machines keep changing it in the vault", "authctl status")


def unapproved(profile: str, change: str) -> AuthctlError:
    return AuthctlError("needs_approval", change, f"authctl trust {profile}")


def _listing(member: str, entry: Entry) -> Entry:
    if member in (GUEST, *entry.members) or UNLISTED in entry.members:
        return entry
    listed = member if len(entry.members) < MAX_MEMBERS else UNLISTED
    return entry._replace(members=(*entry.members, listed))


def _edited(link: Link, entry: Entry) -> Entry:
    """Of two users' edits, the one that reaches the vault last wins. It ends any lease."""
    assert link.edit is not None
    edits = max(link.content.generation[0], entry.content.generation[0]) + 1
    content = link.content._replace(generation=(edits, 0), limits=entry.content.limits)
    return Entry(entry.id, content, entry.members, (*entry.edits, link.edit)[-_REMEMBERED:])


def _caught_up(link: Link, entry: Entry) -> Entry:
    """The vault lacks our own refresh, or it has gone back. After an old read, the write fails."""
    if link.unpublished and entry.lease != RESTORED:
        content = link.content._replace(limits=entry.content.limits)
        return Entry(entry.id, content, entry.members, entry.edits)
    lease = RESTORED if "refresh_token" in (link.content.secret or {}) else None
    return Entry(entry.id, link.content, entry.members, entry.edits, lease=lease)
