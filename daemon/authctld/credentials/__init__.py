"""The only code that can read a secret. This file is its whole interface.

Nothing here returns a secret as text but `show` and `key_for_restart`, which pass the gate in
`release.py`. The proxy gets a `Signer`.
"""

from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import trio

from authctl.errors import AuthctlError
from authctld.activity.log import ActivityLog
from authctld.base.clock import Clock, system_clock
from authctld.base.peer import Peer
from authctld.base.watch import Watcher
from authctld.config.file import ConfigFile
from authctld.credentials import checks, screening
from authctld.credentials.broker import Broker, Caller, Outcome, Status
from authctld.credentials.kinds.kind import Credential
from authctld.credentials.kinds.table import CONFIG_KEYS
from authctld.credentials.profiles import Profiles, edits, gateways, transfer
from authctld.credentials.profiles.rename import rename
from authctld.credentials.signing import Signer, signer_of
from authctld.credentials.store.store import Section, Store

if TYPE_CHECKING:
    from authctld.credentials.logins import Logins
    from authctld.credentials.sharing import Fleet

__all__ = ["CONFIG_KEYS", "Caller", "Credentials", "Outcome", "Signer", "Status"]

LookUp = Literal["headers", "token"]


class Shown(NamedTuple):
    """A look-up's reply."""

    profile: str
    reply: dict[str, Any]
    repeat: Callable[[Peer], bool]  # passes the reply through the gate again, or returns False


class Credentials:
    """Make the store with `open_store`. `news` is called when `status` may have changed."""

    def __init__(
        self,
        config: ConfigFile,
        store: Store,
        log: ActivityLog,
        watcher: Watcher,
        nursery: trio.Nursery,
        news: Callable[[], None] = lambda: None,
        clock: Clock = system_clock,
    ) -> None:
        self.config, self.store, self.clock = config, store, clock
        self._profiles = profiles = Profiles(
            config, store, log, nursery, clock, lambda name: self.sharing.of(name)
        )
        watcher.watch(store.files, store.check_files)
        self._broker = broker = Broker(profiles, watcher, news)

        # Looking at profiles.
        self.report, self.status = broker.report, broker.status
        self.default, self.auto, self.profile = profiles.default, profiles.auto, profiles.get
        self.fingerprint, self.reveal_level = profiles.fingerprint, profiles.levels.level
        self.probe = partial(checks.probe, profiles, broker)
        self.refresh = partial(checks.refresh, profiles, broker)
        self.holding_secrets = partial(screening.holding_secrets, profiles, broker)

        # Changing a profile. Each of these makes one transaction, or plans it.
        self.plan_add = partial(edits.plan_add, profiles)
        self.add = partial(checks.add, profiles, broker)
        self.use = partial(checks.use, profiles, broker)
        self.configure = partial(edits.configure, profiles)
        self.trust = partial(edits.trust, profiles)
        self.logout = partial(edits.logout, profiles)
        self.remove = partial(edits.remove, profiles)
        self.rename = partial(rename, profiles)
        self.plan_gateway = partial(gateways.plan, profiles)
        self.set_gateway = partial(gateways.set_value, profiles)
        self.unset_gateway = partial(gateways.unset, profiles)
        self.plan_export = partial(transfer.plan, profiles)
        self.export = partial(transfer.export, profiles)
        self.plan_import = partial(transfer.read, profiles)
        self.bring_in = partial(transfer.bring_in, profiles)

    @staticmethod
    async def open_store(config: ConfigFile, folder: Path, key: bytes | None = None) -> Store:
        await (store := Store(folder, config.events)).open(key)
        return store

    async def signer(self, profile: str, caller: Caller) -> Signer:
        """Return what signs a request for `profile`, or for the first fallback that works."""
        return signer_of(await self._broker.obtain(profile, caller))

    async def show(
        self, profile: str, way: LookUp, peer: Peer, rejected: str | None, grant: str | None = None
    ) -> Shown:
        """Answer a look-up. `rejected` drew a 401, and `grant` names one that limits the caller."""
        if rejected:
            self.report(rejected, Outcome(401))
        refused, grant = {rejected: 401} if rejected else {}, grant or ""
        caller = Caller("socket", refused, peer=peer, command=way, grant=grant)
        found = await self._broker.obtain(profile, caller)
        token = self._profiles.gate.release(name := found.profile, way, found.secret, peer, grant)
        reply: dict[str, Any] = {
            "profile": name,
            "expires_at": found.expiry and found.expiry.unix(self.clock()),
            "generation": found.generation,
        }
        if way == "token":
            reply["token"] = token
        else:
            reply["headers"], reply["params"] = dict(found.headers), dict(found.params)
            reply["base_url"] = found.base_url
            if found.dialect:
                reply["needs_proxy"] = True
        return Shown(name, reply, partial(self._repeat, found, way, grant))

    def _repeat(self, found: Credential, way: LookUp, grant: str, peer: Peer) -> bool:
        name, gate = found.profile, self._profiles.gate
        if is_free := self._broker.at_hand(name) is found and gate.levels.is_free(name):
            gate.admit(name, way, peer, grant)
        return is_free

    def tool_variables(self, profile: str) -> dict[str, str]:
        """Return the variables that point a tool at the proxy in its cloud's own way."""
        return dict(self._profiles.kind(self.profile(profile)).spec.tool_variables)

    @cached_property
    def logins(self) -> "Logins":
        from authctld.credentials.logins import Logins

        return Logins(self._profiles)

    @cached_property
    def sharing(self) -> "Fleet":
        from authctld.credentials.sharing import Fleet  # most daemons never load it

        return Fleet(self._profiles)

    def needs_sharing(self) -> bool:
        links = self._profiles.records.links
        stored = not links.locked and (links.all() or self.section("machine").get("former"))
        return bool(self.config.current.vault or stored)

    def section(self, name: Literal["grants", "orphaned_grants", "machine"]) -> Section[Any]:
        """Return a part of the store that holds no secret."""
        return Section(self.store, name)

    async def lock(self) -> None:
        self.store.check_lockable()
        async with self._profiles.editing(*self._profiles.all):
            await self.store.lock()

    def key_for_restart(self) -> bytes | None:
        key: bytes | None = self._profiles.gate.release(None, "key", self.store.key_material())
        return key

    def problems(self) -> list[AuthctlError]:
        profiles = self._profiles
        shared = self.sharing.problems() if self.needs_sharing() else []
        return [*profiles.orphans(), *shared, *profiles.levels.problems()]

    async def unsaved(self) -> list[AuthctlError]:
        """Try once more to save what is only in memory, and return what a stop would lose."""
        await self.store.flush()
        logins = [status.unsaved for status in (await self.status()).values()]
        store = self.store.unsaved
        if store and (names := sorted(self.store.unsaved_keys & self._profiles.all.keys())):
            store = AuthctlError("not_saved", f"{store.message} ({', '.join(names)})", store.fix)
        return [each for each in (store, *logins) if each]
