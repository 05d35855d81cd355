"""All grants: the standing ones in the store, and the leases."""

import contextlib
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import trio

from authctl.errors import AuthctlError
from authctld.base.log import log
from authctld.base.peer import Peer, Process
from authctld.credentials import Credentials
from authctld.grants.grant import Grant, digest, new_token
from authctld.grants.leases import Leases
from authctld.grants.orphans import Orphans
from authctld.grants.payers import Payers
from authctld.grants.revocations import Revocations

_Test = Callable[[Grant], Awaitable[bool]]
_SHORTEST_ID = 4
_MOST_TOKENS = 100  # of one grant, beside its first
_WHY_EXPOSED = "ended, because another program listened on the proxy's port and may have the token"


class Grants:
    def __init__(self, credentials: Credentials, folder: Path, changed: Callable[[], None]) -> None:
        self.in_flight: dict[trio.CancelScope, Grant] = {}  # cancelled by a revocation
        self._stored, self._clock = credentials.section("grants"), credentials.clock
        self._changed = changed
        self._standing: dict[str, Grant] = {}
        self._first_keys: dict[str, str] = {}  # by later key
        self.port_was_taken = False  # then all standing grants are exposed, until `save` marks them
        self.leases = Leases(folder / "leases")
        self.payers = Payers(credentials, self, folder)
        self._orphans = Orphans(credentials)
        self._revocations = Revocations(folder)
        self._writing = trio.Lock()
        credentials.config.events.on("store", self._load)
        credentials.config.events.on("config", self._follow)
        self._load()

    def check(self, token: bytes) -> Grant:
        """Return the grant of `token`, if it may be used now."""
        return self.working(digest(token))

    def working(self, key: str) -> Grant:
        """Return the grant with this key as it applies now, or raise why it does not work."""
        if (grant := self.find(key)) is None:
            if record := self._stored.get(key):  # raises if the store is locked
                Grant.from_record(record)  # raises why it was not loaded
            message = "this grant is unknown: it was revoked, or its `authctl run` has ended"
            raise AuthctlError("bad_grant", message, "authctl ps")
        if problem := self.problem(grant):
            raise problem
        return grant

    def find(self, key: str) -> Grant | None:
        return (grant := self._as_stored(key)) and self._resolved(grant)

    def _as_stored(self, key: str) -> Grant | None:
        return self._standing.get(self._first_keys.get(key, key)) or self.leases.find(key)

    def _resolved(self, grant: Grant) -> Grant:
        outer = self.find(grant.outer) if grant.outer else None
        return grant.within(outer) if outer else grant

    def problem(self, grant: Grant) -> AuthctlError | None:
        if grant.has_expired(self._clock().wall):
            why = "has expired"
        elif self._is_exposed(grant):
            why = f"was {_WHY_EXPOSED}"
        elif grant.outer and not ((outer := self.find(grant.outer)) and not self.problem(outer)):
            why = "was made inside a run or grant that no longer works"
        elif not grant.inherits and grant in self._orphans:
            why = f"was for the profile {grant.profile}, which has since been removed"
            grant = replace(grant, profile="PROFILE")
        else:
            return None
        return AuthctlError("bad_grant", f"the grant of {grant.terms.tool} {why}", grant.command())

    def around(self, key: str | None) -> Iterator[Grant]:
        """Yield the grant with this key, and then each run or grant around it."""
        while key and (grant := self.find(key)):
            yield grant
            key = grant.outer

    def limiting(self, grant: Grant) -> str | None:
        """Return the name of the nearest grant with a limit, from this one outwards."""
        return next((each.terms.tool for each in self.around(grant.key) if each.is_limited), None)

    def runs_around(self, peer: Peer) -> list[Grant]:
        """Return the run that a process is in, and each run or grant around that."""
        return list(self.around(self.leases.run_around(peer)))

    def exposure(self) -> AuthctlError | None:
        """Return the problem that names the standing grants that must be made again, if any."""
        if not (ended := list(filter(self._is_exposed, self._standing.values()))):
            return None
        names = ", ".join(sorted(grant.terms.tool for grant in ended)[:20])
        message = f"standing grants were {_WHY_EXPOSED}. Make each again, or revoke it: {names}"
        return AuthctlError("bad_grant", message, ended[0].command())

    def all(self) -> dict[str, Grant]:
        """Return them by key. While the store is locked, these are only the leases."""
        return self._standing | {key: self._resolved(g) for key, g in self.leases.live().items()}

    def after(self, last: str, name: str | None = None) -> Iterator[Grant]:
        """Yield the grants whose key follows `last`, in order. `name` narrows them down."""
        keys = [*self._standing, *self.leases.files()]
        if name is not None:
            keys = [grant.key for grant in self.matching(name)]
        for key in sorted(key for key in keys if key > last):
            with contextlib.suppress(OSError, AuthctlError):
                if grant := self.find(key):
                    yield grant

    def any_standing(self) -> bool | None:
        """Say whether a grant needs the fixed port. None if only the locked store could tell."""
        return self.leases.any_owned() or (
            None if self._stored.locked else bool(self._stored.all())
        )

    async def create(self, grant: Grant, is_spent: _Test | None = None) -> str:
        """Return a token. A grant of the same name is replaced only if it no longer works.

        If it works and has the same limits, it gets one more token: a repeated
        `grant create > FILE` has just emptied the file that held the first.
        """
        token, tool = new_token(), grant.terms.tool
        key = digest(token.encode())
        async with self._writing:
            await self._mark_exposed()
            old = next((each for each in self._standing.values() if each.terms.tool == tool), None)
            if old is None or self.problem(old) or (is_spent and await is_spent(old)):
                ended = {old.key: None} if old else {}
                await self._commit(ended | {key: replace(grant, key=key)})
            elif old.command() == grant.command():
                later = (*old.later_keys, key)[-_MOST_TOKENS:]
                await self._commit({old.key: replace(old, later_keys=later)})
            else:
                message = (
                    f"{tool} has a grant already, with other limits. Pick another name, or run "
                    f"`{old.command()}` for another token, or revoke that grant"
                )
                raise AuthctlError("exists", message, f"authctl grant revoke {tool}")
        log.info("granted %s the use of %s", tool, grant.profile)
        return token

    async def lease(self, grant: Grant, holder: Process) -> tuple[str, str]:
        """Return the token, and the file whose lock keeps it alive if it has no `owner`."""
        await self._note_payer(grant)
        token = new_token()
        return token, self.leases.add(replace(grant, key=digest(token.encode())), holder)

    def matching(self, name: str) -> list[Grant]:
        """Return the grant with this id, or all of this tool, or the one whose id starts so."""
        grants, name = self.all().values(), name.strip()
        ident = name.lower()
        started = [each for each in grants if each.id.startswith(ident)]
        found = (
            [each for each in grants if ident in (each.id, each.terms.id)]
            or [each for each in grants if each.terms.tool == name]
            or (started if len(ident) >= _SHORTEST_ID and len(started) == 1 else [])
        )
        if not found:
            self._stored.all()  # raises if the store is locked
            raise AuthctlError("unknown_grant", "no grant has that name or id", "authctl ps")
        return found

    def named(self, name: str) -> Grant:
        if len(found := self.matching(name)) > 1:
            ids = ", ".join(sorted(grant.id for grant in found)[:20])
            message = f"{name} has {len(found)} grants, so name one by its id: {ids}"
            raise AuthctlError("ambiguous", message, "authctl ps")
        return found[0]

    async def change(self, name: str, edit: Callable[[Grant], Grant], moves: bool = False) -> Grant:
        """Change a grant but not its token, and return it. `moves` says it gets a profile anew."""
        async with self._writing:
            key = self.named(name).key
            if (old := self._as_stored(key)) is None:
                raise AuthctlError("unknown_grant", "that run has just ended", "authctl ps")
            grant, before = edit(old), self._resolved(old).profile
            await self._replace(grant := grant.also_paid_by(before) if moves else grant)
            if moves:
                self._orphans.adopt(grant)
                self._changed()
        await self._note_payer(grant)
        return self._resolved(grant)

    async def _note_payer(self, inner: Grant) -> None:
        """Note in each grant around `inner` that another profile pays for part of its spending."""
        for outer in list(self.around(inner.outer)):
            if (payer := self._resolved(inner).profile) not in (outer.profile, *outer.other_payers):
                with contextlib.suppress(AuthctlError):  # a label for `ps` must not stop a run
                    async with self._writing:
                        if stored := self._as_stored(outer.key):
                            await self._replace(stored.also_paid_by(payer))

    async def move_all(self, old: str, new: str) -> None:
        """Give every grant of one profile to another, because the profile is being renamed."""
        async with self._writing:
            grants = (*self._standing.values(), *self.leases.live().values())
            await self._replace(*(replace(g, profile=new) for g in grants if g.profile == old))

    def inside(self, *keys: str) -> list[Grant]:
        """Return the grants that were made inside these, however deep."""
        leases = self.leases.live().values() if keys else ()
        found = [self._resolved(grant) for grant in leases if grant.outer in keys]
        return found and found + self.inside(*(grant.key for grant in found))

    async def revoke(self, name: str) -> int:
        """End the matching grants and all requests under them. Return how many there were."""
        async with self._writing:
            ended, problem = {grant.key: grant for grant in self.matching(name)}, None
            inner = self.inside(*ended)
            for key in ended.keys() - self._standing.keys():
                self.leases.revoke(key)
            if standing := ended.keys() & self._standing.keys():
                try:
                    await self._commit(dict.fromkeys(standing))
                except AuthctlError:
                    problem = self._revocations.add(standing)
                    self._load()
        ids = {grant.terms.id for grant in (*ended.values(), *inner)}
        for scope, grant in self.in_flight.items():
            if grant.terms.id in ids:
                scope.cancel()
        for grant in ended.values():
            log.info("revoked the grant %s of %s", grant.id, grant.terms.tool)
        if problem:
            raise problem
        if self._stored.locked and any(each.terms.tool == name for each in ended.values()):
            raise self._stored.locked.about(f"{name}'s run is cut off, but a standing grant stays")
        return len(ended)

    async def kill(self, name: str) -> tuple[Grant, bool]:
        """Revoke a run's grant and end its tool. Also returns whether SIGTERM was enough."""
        from authctld.grants.processes import RunProcesses  # psutil is seldom needed

        if (grant := self.named(name)).standing:
            message = f"{grant.id} is a standing grant, with no process to end"
            raise AuthctlError("bad_input", message, f"authctl grant revoke {grant.id}")
        holder = partial(self.leases.holder, grant.key)
        processes = await trio.to_thread.run_sync(RunProcesses, holder)
        await self.revoke(grant.terms.id)
        if not processes.found:
            message = f"the grant {grant.id} is revoked, but the daemon cannot see its process"
            raise AuthctlError("failed", f"{message}, as in a container. End the tool there")
        return grant, await processes.end()

    async def save(self) -> None:
        with contextlib.suppress(AuthctlError):  # locked meanwhile; opening it brings us back
            async with self._writing:
                await self._mark_exposed()
            await self._orphans.save()
            if keys := self._revocations.keys:
                await self._stored.commit(dict.fromkeys(keys))
                self._revocations.forget(keys)

    async def _mark_exposed(self) -> None:
        if self.port_was_taken:
            self.leases.end_owned()  # they use that port too
            self._stored.all()  # raises if the store is locked
            await self._replace(*(replace(each, exposed=True) for each in self._standing.values()))
            self.port_was_taken = False
            self._changed()

    def _is_exposed(self, grant: Grant) -> bool:
        return grant.exposed or (grant.standing and self.port_was_taken)

    async def _replace(self, *grants: Grant) -> None:
        if standing := {grant.key: grant for grant in grants if grant.standing}:
            await self._commit(standing)
        for grant in grants:
            if not grant.standing:
                self.leases.change(grant)

    async def _commit(self, grants: Mapping[str, Grant | None]) -> None:
        await self._stored.commit({k: g.to_record() if g else None for k, g in grants.items()})
        self._standing |= {key: grant for key, grant in grants.items() if grant}
        self._load()

    def _load(self) -> None:
        known, self._standing = self._standing, {}
        for key, record in ({} if self._stored.locked else self._stored.all()).items():
            with contextlib.suppress(AuthctlError):
                if key not in self._revocations.keys:
                    self._standing[key] = known.get(key) or Grant.from_record(record, key)
        self._first_keys = {k: g.key for g in self._standing.values() for k in g.later_keys}
        self._follow()

    def _follow(self) -> None:
        self._orphans.follow(self.all().values())
        self._changed()
