"""All grants: the standing ones in the store, and the leases."""

import contextlib
from collections.abc import Awaitable, Callable
from dataclasses import replace
from pathlib import Path

import trio

from authctl.errors import AuthctlError
from authctld.base.log import log
from authctld.credentials import Credentials
from authctld.grants.grant import Grant, digest, new_token
from authctld.grants.leases import Leases
from authctld.grants.orphans import Orphans

_SHORTEST_ID = 4


class Grants:
    def __init__(self, credentials: Credentials, folder: Path, changed: Callable[[], None]) -> None:
        self.in_flight: dict[trio.CancelScope, Grant] = {}  # cancelled by a revocation
        self._stored, self._clock = credentials.section("grants"), credentials.clock
        self._changed = changed
        self._standing: dict[str, Grant] = {}
        self._leases = Leases(folder / "leases")
        self._orphans = Orphans(credentials)
        self._writing = trio.Lock()
        credentials.config.events.on("store", self._load)
        credentials.config.events.on("config", self._follow)
        self._load()

    def check(self, token: bytes) -> Grant:
        """The grant of `token`, if it may be used now."""
        key = digest(token)
        if (grant := self._standing.get(key) or self._leases.find(key)) is None:
            if record := self._stored.get(key):  # raises if the store is locked
                Grant.from_record(record)  # raises why it was not loaded
            message = "this grant is unknown: it was revoked, or its `authctl run` has ended"
            raise AuthctlError("bad_grant", message, "authctl ps")
        if problem := self.problem(grant):
            raise problem
        return grant

    def problem(self, grant: Grant) -> AuthctlError | None:
        if grant.has_expired(self._clock().wall):
            why = "has expired"
        elif grant in self._orphans:
            why = f"was for the profile {grant.profile}, which has since been removed"
            grant = replace(grant, profile="PROFILE")
        else:
            return None
        return AuthctlError("bad_grant", f"the grant of {grant.terms.tool} {why}", grant.command())

    def all(self) -> dict[str, Grant]:
        """By hash. While the store is locked, these are only the leases."""
        return self._standing | self._leases.live()

    def any_standing(self) -> bool | None:
        """None while the store is locked."""
        return None if self._stored.locked else bool(self._stored.all())

    async def create(self, grant: Grant, is_spent: Callable[[Grant], Awaitable[bool]]) -> str:
        """Returns the token. A grant of the same name is replaced only if it no longer works."""
        token, tool = new_token(), grant.terms.tool
        async with self._writing:
            old = {key: each for key, each in self._standing.items() if each.terms.tool == tool}
            if [each for each in old.values() if not (self.problem(each) or await is_spent(each))]:
                message = f"{tool} has a grant already. Pick another name, or revoke that one"
                raise AuthctlError("exists", message, f"authctl grant revoke {tool}")
            await self._commit({**dict.fromkeys(old), digest(token.encode()): grant})
        log.info("granted %s the use of %s", tool, grant.profile)
        return token

    def lease(self, grant: Grant) -> tuple[str, str]:
        """Returns the token, and the file whose lock keeps it alive."""
        token = new_token()
        return token, self._leases.add(digest(token.encode()), grant)

    def matching(self, name: str) -> dict[str, Grant]:
        """By hash: the grant with this id, or all of this tool, or those whose id starts so."""
        grants, name = self.all().items(), name.strip()
        ident = name.lower()
        found = (
            {key: each for key, each in grants if ident in (each.id, each.terms.id)}
            or {key: each for key, each in grants if each.terms.tool == name}
            or {key: each for key, each in grants if each.id.startswith(ident)}
        )
        is_prefix = not any(name == each.terms.tool for each in found.values())
        if not found or (is_prefix and (len(ident) < _SHORTEST_ID or len(found) > 1)):
            self._stored.all()  # raises if the store is locked
            raise AuthctlError("unknown_grant", "no grant has that name or id", "authctl ps")
        return found

    def only(self, name: str) -> tuple[str, Grant]:
        """The one grant that `name` stands for, with its hash."""
        if len(found := self.matching(name)) > 1:
            ids = ", ".join(sorted(grant.id for grant in found.values())[:20])
            message = f"{name} has {len(found)} grants, so name one by its id: {ids}"
            raise AuthctlError("ambiguous", message, "authctl ps")
        return found.popitem()

    async def change(self, name: str, edit: Callable[[Grant], Grant]) -> Grant:
        """The token stays the same."""
        async with self._writing:
            key, grant = self.only(name)
            grant = edit(grant)
            if grant.standing:
                await self._commit({key: grant})
            else:
                self._leases.change(key, grant)
        return grant

    async def revoke(self, name: str) -> int:
        """End the matching grants, and their requests. Returns how many there were."""
        async with self._writing:
            ended = self.matching(name)
            if standing := ended.keys() & self._standing.keys():
                await self._commit(dict.fromkeys(standing))
            for key in ended.keys() - standing:
                self._leases.end(key)
        ids = {grant.terms.id for grant in ended.values()}
        for scope, grant in self.in_flight.items():
            if grant.terms.id in ids:
                scope.cancel()
        for grant in ended.values():
            log.info("revoked the grant %s of %s", grant.id, grant.terms.tool)
        if self._stored.locked and any(each.terms.tool == name for each in ended.values()):
            raise self._stored.locked.about(f"{name}'s run is cut off, but a standing grant stays")
        return len(ended)

    async def kill(self, name: str) -> tuple[Grant, bool]:
        """Revoke a run's grant and end its tool. Also returns whether SIGTERM was enough."""
        from authctld.grants.processes import RunProcesses  # psutil is seldom needed

        key, grant = self.only(name)
        if grant.standing:
            message = (
                f"{grant.id} is a standing grant of {grant.terms.tool}, with no process to end"
            )
            raise AuthctlError("bad_input", message, f"authctl grant revoke {grant.id}")
        processes = await trio.to_thread.run_sync(RunProcesses, lambda: self._leases.holder(key))
        await self.revoke(grant.terms.id)
        if not processes.found:
            message = f"the grant {grant.id} is revoked, but the daemon cannot see its process"
            raise AuthctlError("failed", f"{message}, as in a container. End the tool there")
        return grant, await processes.end()

    async def save(self) -> None:
        with contextlib.suppress(AuthctlError):  # locked meanwhile; opening it brings us back
            await self._orphans.save()

    async def _commit(self, grants: dict[str, Grant | None]) -> None:
        await self._stored.commit({k: g.to_record() if g else None for k, g in grants.items()})
        self._standing |= {key: grant for key, grant in grants.items() if grant}
        self._load()

    def _load(self) -> None:
        known, self._standing = self._standing, {}
        for key, record in ({} if self._stored.locked else self._stored.all()).items():
            with contextlib.suppress(AuthctlError):
                self._standing[key] = known.get(key) or Grant.from_record(record)
        self._follow()

    def _follow(self) -> None:
        self._orphans.follow(self.all().values())
        self._changed()
