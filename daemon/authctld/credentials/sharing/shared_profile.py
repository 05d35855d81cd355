"""One shared profile on this machine: its link in the store, its task, and the broker's view."""

import hashlib
import random
import socket
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import msgspec
import trio

from authctl.common import api
from authctl.errors import AuthctlError
from authctld.base.clock import Expiry, Moment
from authctld.base.events import Change
from authctld.base.files import too_new
from authctld.base.log import log, log_crash
from authctld.base.tasks import Bell
from authctld.base.vault_data import POLL, Stored, new_id
from authctld.credentials.kinds.kind import Credential, Description, Kind, Renewal
from authctld.credentials.kinds.records import Origins, StoredSecret
from authctld.credentials.kinds.rotation import postponed
from authctld.credentials.profiles import Profiles, edits
from authctld.credentials.profiles.edits import Draft
from authctld.credentials.profiles.transaction import ConfigChanges, Transaction
from authctld.credentials.sharing import entry, protocol
from authctld.credentials.sharing.entry import Terms, origins_of
from authctld.credentials.sharing.protocol import PATIENCE, Busy, Link, Member, Unlinked, unapproved
from authctld.credentials.sharing.vault import Unavailable, Vault
from authctld.credentials.store.secrets import secrets_in

_LINK_VERSION = 2  # 1 had a field more
_FIRST_RETRY = 1.0
_SHORTEST_PAUSE = 0.25  # however many 401s come


def path_of(profile: str) -> str:
    return f"profiles/{profile}"


def expiry_of(record: StoredSecret, now: Moment) -> Expiry | None:
    if "expiry" not in record:
        return None
    expiry = Expiry(*record["expiry"])
    return expiry._replace(lifetime=expiry.lifetime or max(expiry.remaining(now), 0))


def whole_record(link: Link) -> StoredSecret | None:
    """Return the secret as an unshared profile stores it, or None while it must not be used."""
    terms, secret = link.content.terms, link.content.secret
    if secret is None or terms != link.approved:
        return None
    record = {**secret, **terms.login, "kind": terms.kind, "origins": link.origins}
    if link.expiry:
        record = {"refresh_token": None, **record, "expiry": list(link.expiry)}
    return cast(StoredSecret, record)


def draft(profiles: Profiles, name: str, terms: Terms, secret: StoredSecret | None = None) -> Draft:
    """Return the profile as it would be on the vault's terms."""
    settings = dict.fromkeys(entry.setting_keys(terms.kind)) | terms.settings
    return edits.draft(profiles, name, {"kind": terms.kind, **settings}, secret)


def check_no_secret_in_config(profiles: Profiles, name: str) -> None:
    """Refuse a secret in the config. It would hide the shared one, and go where the vault says."""
    if name in profiles.all and any(secrets_in(profiles.all[name].options)):
        message = f"the secret of {name} is written in the config, where it cannot be shared"
        raise AuthctlError("bad_input", message, f"authctl add {name} --replace")


class SharedProfile:
    """The protocol's `Machine`, and a `profiles.Share`. To use `member`, hold the renewal lock."""

    def __init__(self, profile: str, profiles: Profiles, vault: Vault) -> None:
        self.profile, self.member = profile, Member(profile, self)
        self.problem: AuthctlError | None = None  # why the last `sync` failed
        self.has_tried = trio.Event()
        self._untidy: AuthctlError | None = None
        self._tidied: tuple[int, int] | None = None
        self.chance = random.random()
        self.host = _host(profiles.store.path)
        self._profiles, self._vault = profiles, vault
        self._bell, self._synced = Bell(), trio.Event()
        self.clock, self._records = profiles.clock, profiles.records

    @property
    def name(self) -> str:
        return self._vault.machine

    @property
    def link(self) -> Link:
        if not self._profiles.shared(self.profile):
            raise Unlinked("missing", "it is no longer shared")
        data = self._records.links.all()[self.profile]
        if data["version"] > _LINK_VERSION:
            raise too_new("its link to the vault")
        return msgspec.convert([data[key] for key in Link._fields], Link)

    @property
    def is_ahead(self) -> bool:
        with suppress(AuthctlError):
            return self.link.is_ahead
        return False

    def put(self, edit: Transaction, link: Link) -> None:
        """Store `link`. It alone has the refresh token, so only code with a lease can spend it."""
        if (record := whole_record(link)) and "refresh_token" in record:
            record["refresh_token"] = None
        edit.put(self._records.links, {self.profile: {**link._asdict(), "version": _LINK_VERSION}})
        edit.put(self._records.secrets, {self.profile: record})

    async def save(self, link: Link, *, or_raise: bool = False) -> None:
        old, edit = self.link, Transaction(self._profiles.config, self._records, may_destroy=True)
        before, after = old.content, link.content
        is_replaced = whole_record(link) != whole_record(old) and (
            before.generation[0] != after.generation[0] or before.terms != after.terms
        )
        if is_replaced:
            self._profiles.set_secret(edit, self.profile, None)
        self.put(edit, link)
        try:
            await edit.commit(hold=not or_raise)
        except AuthctlError as error:
            raise postponed(error) from None
        if is_replaced:
            action = "fleet.replaced" if after.secret else "fleet.logged_out"
            self._profiles.activity.repeated("change", self.profile, None, action)
            self._announce()
        elif before.secret != after.secret:
            self._profiles.config.events.announce(Change("tokens", (self.profile,)))

    async def unlink(self, *, keep: bool) -> None:
        profiles, name = self._profiles, self.profile
        edit = Transaction(profiles.config, self._records, may_destroy=True)
        if keep:
            edit.put(profiles.records.secrets, {name: whole_record(self.link)})
        else:
            profiles.set_secret(edit, name, None)
        edit.put(self._records.links, {name: None})
        await edit.commit(hold=True)
        self.member, self.problem, self._tidied = Member(name, self), None, None
        log.info("%s: no longer shared", name)
        self._announce()

    def wrap(self, kind: Kind) -> Kind:
        return SharedKind(kind, self)

    def replace(self, edit: Transaction, kind: Kind, secret: StoredSecret | None) -> None:
        link = self.link._replace(edit=new_id(), unpublished=False, expiry=None)
        content = link.content._replace(secret=None)
        if secret:
            if kind.profile.kind != link.approved.kind:
                self._profiles.check_not_shared(self.profile)
            terms, expiry = entry.terms_of(kind.profile, secret), expiry_of(secret, self.clock())
            content = content._replace(terms=terms, secret=entry.secret_of(terms.kind, secret))
            link = link._replace(approved=terms, origins=secret["origins"], expiry=expiry)
        self.put(edit, link._replace(content=content))

    async def publish(self) -> AuthctlError | None:
        if not (self._profiles.shared(self.profile) and self.link.edit):
            return None
        obstacle = await self.sync()
        self.sync_soon()
        return None if isinstance(obstacle, Unlinked) else obstacle

    async def latest(self) -> StoredSecret | None:
        await self.sync()
        return whole_record(self.link) if self._profiles.shared(self.profile) else None

    async def trust(self, edit: Transaction) -> Origins:
        """Approve the settings in the vault, and the vault in the config. Returns what is new."""
        link, place, terms = self.link, self._vault.place, self.link.content.terms
        kind = self._profiles.kind(self._profiles.get(self.profile))
        approved = {"vault": place} if link.vault != place else {}
        if terms != link.approved:
            check_no_secret_in_config(self._profiles, self.profile)
            kind, changes = draft(self._profiles, self.profile, terms)
            edit.settings |= changes
            approved |= {origin: origin for origin in origins_of(terms)}
        self.put(edit, link._replace(approved=terms, origins=kind.describe().origins, vault=place))
        await edit.commit()
        self.sync_soon()
        return approved

    def check_vault(self) -> None:
        """Raise if an edit to the config would have us publish to another place."""
        if self._vault.place != (approved := self.link.vault):
            change = (
                f"the vault is now {self._vault.place}, but it was shared through {approved}. "
                "Change it back, unless every machine that uses it moves too"
            )
            raise unapproved(self.profile, change)

    async def read(self) -> Stored:
        self.check_vault()
        return await self._vault.read(path_of(self.profile))

    async def write(self, data: dict[str, Any], version: int) -> bool:
        link, gate = self.link, self._profiles.gate
        if self._vault.place != link.vault:
            return False
        is_sent_by_user = link.edit is not None or link.creates is not None
        if data["secret"]:
            data = gate.release(self.profile, "vault" if is_sent_by_user else "renewed", data)
        return await self._vault.write(path_of(self.profile), data, version)

    async def sync(self) -> AuthctlError | None:
        async with self._profiles.renewal_locks[self.profile]:
            try:
                await self.member.sync()
                problem = None
            except AuthctlError as error:
                problem = error.with_traceback(None)
        if problem and (self.problem is None or self.problem.message != problem.message):
            log.warning("%s: %s", self.profile, problem.message)
        before = self.problem
        self.problem = None if isinstance(problem, Unlinked | Busy) else problem
        if (before and before.fix) != (self.problem and self.problem.fix):  # see SharedKind._marked
            self._profiles.config.events.announce(Change("tokens", (self.profile,)))
        if self.problem is None:
            with suppress(AuthctlError):  # `trouble` says that they differ
                await self._apply_limits()
            await self._tidy()
        self.has_tried.set()
        return problem

    def sync_soon(self) -> trio.Event:
        self._bell.ring()
        return self._synced

    async def run(self) -> None:
        retry = _FIRST_RETRY
        while True:
            synced, self._synced = self._synced, trio.Event()
            pause = POLL * random.uniform(0.8, 0.9)
            try:
                if self._profiles.shared(self.profile):
                    if await self.sync():
                        pause, retry = min(retry, pause), min(2 * retry, POLL)
                    else:
                        retry = _FIRST_RETRY
            except Exception as error:
                log_crash(f"sharing {self.profile}", error)
            synced.set()
            await trio.sleep(_SHORTEST_PAUSE)
            await self._bell.wait(pause)

    def trouble(self) -> AuthctlError | None:
        """Return what `status` must warn of. It names the profile, or is about the whole vault."""
        name = self.profile
        try:
            link = self.link
        except AuthctlError as error:
            return None if isinstance(error, Unlinked) else error.about(name)
        problem = self.problem
        if link.is_ahead and not self.has_tried.is_set():
            problem = AuthctlError("vault", "the vault has not answered yet")
        if problem:
            what = "its change" if link.edit else "its new login"
            lead = "" if isinstance(problem, Unavailable) else f"{name}: "
            lead = f"{name}: {what} has not reached the other machines: " if link.is_ahead else lead
            return AuthctlError("vault", lead + problem.message, problem.fix)
        if profile := self._profiles.all.get(name):
            here, there = entry.budget_of(profile), link.content.limits
            if here != entry.budget_in(there):
                # Our advice must not undo an edit, nor delete everyone's budget.
                sends = "budget" in here and here != entry.budget_in(link.applied)
                message = (
                    f"{name}: its budget is {entry.budget_text(here)} here, and "
                    f"{entry.budget_text(there)} on the other machines. "
                )
                message += "Send yours to them" if sends else "Take theirs"
                fix = f"authctl {'share' if sends else 'join'} {name}"
                return AuthctlError("vault", message, fix)
        return self._untidy

    def limit_changes(self, limits: dict[str, Any], before: dict[str, Any]) -> ConfigChanges:
        """Return the edits that bring in the vault's limits. `reveal` only ever gets stricter."""
        keys = [key for key in entry.BUDGET if limits.get(key) != before.get(key)]
        here = self._profiles.all.get(self.profile)
        is_stricter = limits.get("reveal") == "ask" and (here is None or here.reveal == "always")
        keys += ["reveal"] if is_stricter and before.get("reveal") != "ask" else []
        return {("profiles", self.profile, key): limits.get(key) for key in keys}

    async def _tidy(self) -> None:
        """Once for each new secret, have the vault destroy the earlier ones."""
        if (found := self.member.entry) and self._tidied != found.content.generation:
            try:
                await self._vault.destroy_old_versions(path_of(self.profile))
                self._tidied, self._untidy = found.content.generation, None
            except AuthctlError as error:
                self._untidy = error.with_traceback(None)

    async def _apply_limits(self) -> None:
        link = self.link
        if (limits := link.content.limits) != link.applied and self.profile in self._profiles.all:
            await edits.configure(self._profiles, self.limit_changes(limits, link.applied))
            async with self._profiles.renewal_locks[self.profile]:
                await self.save(self.link._replace(applied=limits))

    def _announce(self) -> None:
        names = self._profiles.with_dependents(self.profile)
        self._profiles.config.events.announce(Change("edit", tuple(names)))


class SharedKind(Kind):
    """A kind whose secret comes from the link, and is renewed only under a lease."""

    def __init__(self, kind: Kind, shared: SharedProfile) -> None:
        super().__init__(kind.profile, kind.context)
        self._kind, self._shared = kind, shared

    def describe(self) -> Description:
        return self._marked(self._kind.describe())

    async def load(self) -> Credential:
        link = self._shared.link
        terms, secret = link.content.terms, link.content.secret
        if terms != link.approved:
            where = " and ".join(origins_of(terms)) or api.BASE_URL
            change = f"its settings in the vault have changed, and now send the secret to {where}"
            raise unapproved(self.profile.name, change)
        if secret is None:
            raise AuthctlError("missing", "it has been logged out", self.describe().fix)
        credential = await self._kind.load()
        assert credential is not None
        about = self._marked(credential.about)
        if link.expiry and "refresh_token" in secret:
            margin = protocol.margin(link.expiry, self._shared.chance)
            about = about._replace(renews=True, margin=margin)
        return replace(credential, about=about)

    async def renew(self, renewal: Renewal) -> Credential:
        shared = self._shared
        seen, urgent, requested = shared.link.content.generation, renewal.urgent, renewal.requested
        pauses = iter(PATIENCE if urgent or requested else ())
        try:
            while True:
                try:
                    await shared.member.renew(
                        seen, self._spend, renewal.no_way_back, urgent=urgent, requested=requested
                    )
                    return await self.load()
                except Busy:
                    if (pause := next(pauses, None)) is None:
                        raise
                await trio.sleep(pause)
        except AuthctlError as error:
            if error.code == "needs_login":
                raise self._needs_login(error) from None
            if error.has_code("retrying", "missing"):
                raise
            shared.sync_soon()
            message = f"it cannot be renewed without the vault: {error.message}"
            raise AuthctlError("retrying", message, error.fix) from None
        finally:
            with suppress(AuthctlError):
                if shared.link.is_ahead or shared.link.attempts:
                    shared.sync_soon()

    def recheck(self) -> trio.Event | None:
        done = self._shared.sync_soon()
        return None if self._shared.problem else done

    def trouble(self) -> AuthctlError | None:
        member = self._shared.member
        with suppress(AuthctlError):
            if (found := member.entry) and found.refused and not self._shared.link.is_ahead:
                return self._needs_login(member.refusal(found))
        return self._shared.trouble()

    def _needs_login(self, refusal: AuthctlError) -> AuthctlError:
        return AuthctlError("needs_login", refusal.message, self.describe().fix)

    def _marked(self, about: Description) -> Description:
        # Without the vault we may just lack the newest secret, and a new one would overwrite it.
        if problem := self._shared.problem:
            about = about._replace(fix=problem.fix or "authctl status")
        with suppress(AuthctlError):
            return about._replace(details={"shared": api.origin(self._shared.link.vault)})
        return about

    async def _spend(self, secret: dict[str, Any]) -> tuple[dict[str, Any], Expiry]:
        record = await self._kind.rotate(cast(StoredSecret, {**self._stored(), **secret}))
        return entry.secret_of(self.profile.kind, record), Expiry(*record["expiry"])


def _host(store: Path) -> str:
    """Return a name for this machine and store, which differs for most copies of the store."""
    facts = [socket.gethostname(), str(store)]
    with suppress(OSError, ValueError):
        facts.append(Path("/etc/machine-id").read_text())
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
