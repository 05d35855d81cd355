"""One profile and one bill on several machines, through a vault. It is loaded only when needed."""

import hashlib
import math
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import trio

from authctl.errors import AuthctlError
from authctld.base.clock import Expiry
from authctld.base.secret import Secret
from authctld.credentials.kinds.kind import Kind
from authctld.credentials.kinds.records import Origins, StoredSecret
from authctld.credentials.kinds.table import KINDS
from authctld.credentials.profiles import Profiles, edits
from authctld.credentials.sharing import entry
from authctld.credentials.sharing.entry import Content, Entry, Terms
from authctld.credentials.sharing.protocol import POLL, Link, Unlinked, new_id
from authctld.credentials.sharing.shared_profile import (
    SharedKind,
    SharedProfile,
    expiry_of,
    origins_of,
    path_of,
    whole_record,
)
from authctld.credentials.sharing.vault import Stored, Vault
from authctld.credentials.store.store import Changes
from authctld.usage.admission import Traffic
from authctld.usage.bill import LAST_SECONDS, Bill


class Offer(NamedTuple):
    """What `join` would take."""

    entry: Entry
    expiry: Expiry | None
    origins: list[str]
    digest: str  # of what the user is asked about


def fleet_of(profiles: Profiles, traffic: Traffic, nursery: trio.Nursery) -> "Fleet":
    if not isinstance(profiles.sharing, Fleet):
        profiles.sharing = fleet = Fleet(profiles, traffic, nursery)
        fleet.follow_store()
        for listener in profiles.on_edit:
            listener(() if profiles.links.locked else list(profiles.links.all()))
    return profiles.sharing


class Fleet:
    def __init__(self, profiles: Profiles, traffic: Traffic, nursery: trio.Nursery) -> None:
        self.vault = Vault(profiles.config)
        self.bill = Bill(profiles, traffic, self.vault)
        self._profiles, self._nursery = profiles, nursery
        self._shared: dict[str, SharedProfile] = {}
        self._settings = profiles.config.current.vault, profiles.config.current.network
        self._caught_up = -math.inf
        self.vault.on_back = self._catch_up
        profiles.store.on_change.append(self.follow_store)
        profiles.config.on_change.append(self._follow_config)
        nursery.start_soon(self.vault.keep_token_alive)
        nursery.start_soon(self.bill.run)

    def follow_store(self) -> None:
        for name in () if self._profiles.links.locked else self._profiles.links.all():
            self._of(name).sync_soon()

    async def share(self, name: str, permit: Callable[[], Awaitable[str]]) -> bool:
        """False if the vault had it already. `permit` raises, or gives the `reveal` in force."""
        profiles = self._profiles
        if profiles.shared(name):
            return await self._share_again(name, permit)
        self.check_shareable(name)
        reveal = await permit()
        stored, found = await self._look_up(name)
        if found:
            message = f"the vault already holds a profile {name}. To use that one in place of this"
            raise AuthctlError("exists", f"{message}, join it", f"authctl join {name} --replace")
        await self.vault.prepare(path_of(name))
        shared = self._of(name)
        async with profiles.editing(name):
            profiles.check_not_shared(name)
            profile, record = profiles.get(name), self.check_shareable(name)
            if problem := (
                await edits.try_draft(edits.Draft(profiles.kind(profile), {}, None))
            ).problem:
                raise problem.about(name)
            terms, limits = entry.terms_of(profile, record), entry.budget_of(profile)
            limits |= {} if reveal == "always" else {"reveal": reveal}
            content = Content((0, 0), terms, limits, entry.secret_of(profile.kind, record))
            expiry = expiry_of(record, profiles.clock())
            link = Link(
                new_id(),
                new_id(),
                content,
                expiry,
                terms,
                record["origins"],
                self.vault.place,
                limits,
            )._replace(creates=stored.version, edit=new_id())
            # From here on nothing is spent without a lease, and the task finishes the share.
            changes = shared.changes(link) | profiles.records.rotations.changes({name: None})
            await profiles.store.commit(changes)
        if obstacle := await self.publish(name):
            undo = f"`authctl leave {name} --force` undoes it"
            message = f"{name} will be shared once this is fixed: {obstacle.message}. {undo}"
            raise AuthctlError("vault", message, obstacle.fix)
        if not profiles.shared(name):
            raise AuthctlError("exists", f"another machine has just shared a profile {name}")
        self.bill.soon()
        return True

    def check_shareable(self, name: str) -> StoredSecret:
        profile = self._profiles.get(name)
        if entry.shareable(profile.kind) is None:
            kinds = ", ".join(kind for kind in KINDS if entry.shareable(kind))
            message = f"{name} is of kind {profile.kind}, which belongs to one machine"
            raise AuthctlError("bad_input", f"{message}. These kinds can be shared: {kinds}")
        self._check_no_secret_in_config(name)
        if (record := self._profiles.records.secrets.get(name)) is None:
            fix = self._profiles.kind(profile).describe().fix
            raise AuthctlError("missing", f"{name} has no stored secret to share", fix)
        return record

    async def offer(self, name: str, *, replace: bool) -> Offer:
        edits.check_new_name(name)
        asked = self._profiles.clock()
        stored, found = await self._look_up(name)
        if found is None:
            there = await self.vault.names("profiles")
            message = f"the vault has no profile {name}"
            if name in there:
                message += " any more"
            elif there:
                message += f"; it has had these: {', '.join(there[:20])[:500]}"
            raise AuthctlError(
                "unknown_profile", f"{message}. Share it from the machine that has it"
            )
        self._check_joinable(name, found, replace)
        terms = found.content.terms
        origins = [*self._draft(name, terms).kind.describe().origins.values(), *origins_of(terms)]
        digest = hashlib.sha256(repr((found.id, terms, origins)).encode()).hexdigest()
        return Offer(found, found.expiry(stored.age, asked), list(dict.fromkeys(origins)), digest)

    async def join(self, name: str, digest: str, *, replace: bool, agreed: bool) -> None:
        profiles = self._profiles
        found, expiry, _, current = await self.offer(name, replace=replace)
        if current != digest:
            raise AuthctlError("changed", f"{name} has just changed in the vault; join it again")
        shared, content = self._of(name), found.content
        async with profiles.editing(*profiles.with_dependents(name)):
            self._check_joinable(name, found, replace)
            origins = self._draft(name, content.terms).kind.describe().origins
            link = Link(
                found.id,
                new_id(),
                content,
                expiry,
                content.terms,
                origins,
                self.vault.place,
                content.limits,
            )._replace(joined=True)
            link = shared.link if profiles.shared(name) else link  # an interrupted join's
            record = whole_record(link)
            new = self._draft(name, content.terms, record)
            about = (await edits.try_draft(new)).about
            changes = new.changes | edits.consent(profiles, name, about, agreed)
            if record:
                edits.check_login_is_new(
                    profiles, name, {"refresh_token": record.get("refresh_token")}
                )
            stored = shared.changes(link) | profiles.records.rotations.changes({name: None})
            stored |= shared.derived_tokens()
            await edits.save_both(
                profiles, stored, changes | shared.limit_changes(content.limits, {})
            )
        await shared.sync()
        await self.bill.exchange()

    async def leave(self, name: str, *, force: bool) -> bool:
        """True if the secret is now this machine's alone."""
        if not self._profiles.shared(name):
            self._profiles.store.check_open()
            raise AuthctlError("bad_input", f"{self._profiles.get(name).name} is not shared")
        shared = self._of(name)
        await self.bill.exchange()
        async with self._profiles.renewal_locks[name]:
            try:
                return await shared.member.leave()
            except Unlinked:
                return self._profiles.records.secrets.get(name) is not None
            except AuthctlError as error:
                if not force:
                    message = (
                        f"{name} is still shared: {error.message}. With --force, this machine "
                        "deletes its copy anyway, which may be the newest"
                    )
                    raise AuthctlError(error.code, message, error.fix) from None
            # Until the vault has confirmed a share, ours may be the only copy.
            await shared.unlink(keep=(is_ours := shared.link.is_new))
            return is_ours

    # The rest is `profiles.Sharing`.

    def wrap(self, kind: Kind) -> Kind:
        return SharedKind(kind, self._of(kind.profile.name))

    def replaced(self, kind: Kind, secret: StoredSecret | None) -> Changes:
        shared = self._of(kind.profile.name)
        link = shared.link._replace(edit=new_id(), unpublished=False, expiry=None)
        content = link.content._replace(secret=None)
        if secret:
            if kind.profile.kind != link.approved.kind:
                self._profiles.check_not_shared(kind.profile.name)
            terms = entry.terms_of(kind.profile, secret)
            content = content._replace(terms=terms, secret=entry.secret_of(terms.kind, secret))
            expiry = expiry_of(secret, self._profiles.clock())
            link = link._replace(approved=terms, origins=secret["origins"], expiry=expiry)
        return shared.changes(link._replace(content=content))

    async def publish(self, name: str) -> AuthctlError | None:
        shared = self._of(name)
        if not (self._profiles.shared(name) and shared.link.edit):
            return None
        obstacle = await shared.sync()
        shared.sync_soon()
        return None if isinstance(obstacle, Unlinked) else obstacle

    async def latest(self, name: str) -> StoredSecret | None:
        await self._of(name).sync()
        return whole_record(self._of(name).link) if self._profiles.shared(name) else None

    async def trust(self, name: str) -> Origins:
        """Inside `editing`. Approves the settings in the vault, and the vault in the config."""
        profiles, shared = self._profiles, self._of(name)
        link, changes, kind = shared.link, edits.ConfigChanges(), profiles.kind(profiles.get(name))
        if (terms := link.content.terms) != link.approved:
            self._check_no_secret_in_config(name)
            kind, changes, _ = self._draft(name, terms)
        also = {"vault": self.vault.place} if link.vault != self.vault.place else {}
        link = link._replace(
            approved=terms, origins=kind.describe().origins, vault=self.vault.place
        )
        await edits.save_both(profiles, shared.changes(link), changes)
        shared.sync_soon()
        return also | {origin: origin for origin in origins_of(terms) if changes}

    def problems(self) -> list[AuthctlError]:
        found = (
            [self.vault.problem, self.bill.problem] if self._profiles.config.current.vault else []
        )
        found += [shared.trouble() for shared in self._shared.values()]
        return list({problem.message: problem for problem in found if problem}.values())

    async def unpublished(self) -> list[str]:
        profiles = self._profiles
        if profiles.links.locked or profiles.config.current.vault is None:
            return []
        shares = [self._of(name) for name in profiles.links.all() if profiles.shared(name)]
        with trio.move_on_after(LAST_SECONDS):
            for done in [shared.sync_soon() for shared in shares if shared.is_ahead]:
                await done.wait()
            if self.bill.is_ahead:
                await self.bill.exchange()
        changes = [f"the latest change to {each.profile}" for each in shares if each.is_ahead]
        return changes + ["this machine's latest usage"] * self.bill.is_ahead

    async def _share_again(self, name: str, permit: Callable[[], Awaitable[str]]) -> bool:
        """Send the budget, and put back what was deleted from the vault."""
        shared = self._of(name)
        stored = await shared.read()
        if stored.data is None:
            await permit()
        async with self._profiles.renewal_locks[name]:
            if stored.data is None:
                await shared.save(shared.link._replace(creates=stored.version), or_raise=True)
            try:
                await shared.member.set_budget(entry.budget_of(self._profiles.get(name)))
            except AuthctlError as error:
                raise error.about(name) from None
        await shared.sync()
        return stored.data is None

    async def _look_up(self, name: str) -> tuple[Stored, Entry | None]:
        stored = await self.vault.read(path_of(name))
        try:
            found = None if stored.data is None else entry.decode(stored.data, stored.version)
        except AuthctlError as error:
            raise error.about(name) from None
        return stored, found if found and not found.heir else None

    def _check_joinable(self, name: str, found: Entry, replace: bool) -> None:
        profiles = self._profiles
        if profiles.shared(name):
            if self._of(name).link.id != found.id:
                profiles.check_not_shared(name)
            return
        known = profiles.all.get(name)
        is_taken = profiles.records.secrets.get(name) or (
            known and known.kind != found.content.terms.kind
        )
        if is_taken and not replace:
            message = f"this machine has a {name} of its own. To delete it and join, add --replace"
            raise AuthctlError("exists", message)
        self._check_no_secret_in_config(name)

    def _check_no_secret_in_config(self, name: str) -> None:
        """It would hide the shared one, and go wherever the shared settings say."""
        profile = self._profiles.all.get(name)
        if profile and any(isinstance(value, Secret) for value in profile.options.values()):
            message = f"the secret of {name} is written in the config, where it cannot be shared"
            raise AuthctlError("bad_input", message, f"authctl add {name} --replace")

    def _draft(self, name: str, terms: Terms, secret: StoredSecret | None = None) -> edits.Draft:
        settings = dict.fromkeys(entry.setting_keys(terms.kind)) | terms.settings
        return edits.draft(self._profiles, name, {"kind": terms.kind, **settings}, secret)

    def _of(self, name: str) -> SharedProfile:
        if name not in self._shared:
            self._shared[name] = SharedProfile(name, self._profiles, self.vault)
            self._nursery.start_soon(self._shared[name].run)
        return self._shared[name]

    def _catch_up(self) -> None:
        """Retry what has failed. Not too often: a policy may allow some paths and refuse others."""
        if (now := self._profiles.clock().steady) - self._caught_up < POLL:
            return
        self._caught_up = now
        for shared in self._shared.values():
            if shared.problem:
                shared.sync_soon()
        if self.bill.problem:
            self.bill.soon()

    def _follow_config(self) -> None:
        config = self._profiles.config.current
        before, self._settings = self._settings, (config.vault, config.network)
        if before != self._settings:
            self.follow_store()
            self.bill.soon()
