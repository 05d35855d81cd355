"""One profile on several machines, through a vault. It is loaded only when needed."""

import contextlib
import hashlib
import math

import trio

from authctl.common.messages import fleet as messages
from authctl.errors import AuthctlError
from authctld.base.clock import Expiry
from authctld.base.events import Change
from authctld.base.peer import Peer
from authctld.base.vault_data import POLL, Stored, new_id
from authctld.credentials.kinds.records import Origins, StoredSecret
from authctld.credentials.naming import naming
from authctld.credentials.profiles import Profiles, edits, find
from authctld.credentials.profiles.transaction import Transaction
from authctld.credentials.sharing import entry, shared_profile
from authctld.credentials.sharing.entry import Content, Entry
from authctld.credentials.sharing.protocol import GUEST, Link, Unlinked
from authctld.credentials.sharing.shared_profile import SharedProfile, draft, path_of
from authctld.credentials.sharing.vault import Vault

_LAST_SECONDS = 3.0


class Fleet:
    def __init__(self, profiles: Profiles) -> None:
        self.vault = Vault(profiles.config)
        self._profiles, self._links = profiles, profiles.records.links
        self._shared: dict[str, SharedProfile] = {}
        self._settings = profiles.config.current.vault, profiles.config.current.network
        self._caught_up = -math.inf
        profiles.config.events.subscribe(self._follow)
        profiles.nursery.start_soon(self.vault.keep_token_alive)
        self._sync_all()

    def names(self) -> list[str]:
        """Return the shared profiles. While the store is locked, there are none."""
        return [] if self._links.locked else list(self._links.all())

    def is_guest(self, name: str) -> bool:
        return self.of(name).link.member == GUEST

    def check_vault(self, name: str) -> None:
        self.of(name).check_vault()

    async def first_look(self) -> None:
        """Wait briefly for the vault's first answers, so that `status` can tell of them."""
        with trio.move_on_after(_LAST_SECONDS):
            for name in self.names():
                await self.of(name).has_tried.wait()

    def plan(self, name: str) -> messages.SharePlan:
        place = self.vault.place  # first, since without a vault nothing else matters
        if not (is_shared := name in self.names()):
            self._check_shareable(name)
        profile = self._profiles.get(name)
        return {"place": place, "shared": is_shared, "staying": [*profile.headers, *profile.params]}

    async def share(self, name: str, peer: Peer, *, agreed: bool = False) -> messages.Shared:
        """Put a profile in the vault, or if it is there already, send its budget."""
        profiles = self._profiles
        if profiles.shared(name):
            return await self._share_again(name, peer, agreed)
        self._check_shareable(name)
        await profiles.gate.ask(name, "share", peer)
        stored, found = await self._look_up(name)
        if found:
            message = f"the vault already holds a profile {name}. To use that one in place of this"
            raise AuthctlError("exists", f"{message}, join it", f"authctl join {name} --replace")
        await self.vault.prepare(path_of(name))
        shared = self.of(name)
        async with profiles.editing(name) as edit:
            profiles.check_not_shared(name)
            profile, record = profiles.get(name), self._check_shareable(name)
            if problem := (await find(profiles.kind(profile))).problem:
                raise problem.about(name)
            terms, limits = entry.terms_of(profile, record), entry.budget_of(profile)
            profiles.gate.admit(name, "share", peer)
            if (level := profiles.levels.level(name)) != "always":
                limits["reveal"] = level
            content = Content((0, 0), terms, limits, entry.secret_of(profile.kind, record))
            expiry = shared_profile.expiry_of(record, profiles.clock())
            link = self._new_link(edit, name, Entry(new_id(), content), expiry, record["origins"])
            # From here on nothing is spent without a lease, and the task finishes the share.
            shared.put(edit, link._replace(creates=stored.version, edit=new_id()))
            edit.put(profiles.records.rotations, {name: None})
        if obstacle := await shared.publish():
            message = f"{name} will be shared once this is fixed: {obstacle.message}"
            raise AuthctlError("vault", message, obstacle.fix)
        if not profiles.shared(name):
            raise AuthctlError("exists", f"another machine has just shared a profile {name}")
        return {"new": True, "before": None, "budget": entry.budget_text(limits)}

    def _new_link(
        self, edit: Transaction, name: str, found: Entry, expiry: Expiry | None, origins: Origins
    ) -> Link:
        edit.optional["profiles", name, "shared"] = True
        _, terms, limits, _ = content = found.content
        return Link(found.id, new_id(), content, expiry, terms, origins, self.vault.place, limits)

    def _check_shareable(self, name: str) -> StoredSecret:
        profile = self._profiles.get(name)
        if profile.kind not in entry.SHAREABLE:
            kinds = ", ".join(entry.SHAREABLE)
            message = f"{name} is of kind {profile.kind}, which belongs to one machine"
            raise AuthctlError("bad_input", f"{message}. These kinds can be shared: {kinds}")
        shared_profile.check_no_secret_in_config(self._profiles, name)
        if (record := self._profiles.records.secrets.get(name)) is None:
            fix = self._profiles.kind(profile).describe().fix
            raise AuthctlError("missing", f"{name} has no stored secret to share", fix)
        return record

    async def offer(self, name: str, *, replace: bool) -> messages.Offer:
        """Say what `join` would take."""
        return (await self._offer(name, replace))[0]

    async def _offer(self, name: str, replace: bool) -> tuple[messages.Offer, Entry, Expiry | None]:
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
            message += ". Share it from the machine that has it"
            raise AuthctlError("unknown_profile", message)
        self._check_joinable(name, found, replace)
        _, terms, limits, _ = found.content
        ours = draft(self._profiles, name, terms).kind.describe().origins.values()
        origins = list(dict.fromkeys([*ours, *entry.origins_of(terms)]))
        digest = hashlib.sha256(repr((found.id, terms, origins)).encode()).hexdigest()
        offer = messages.Offer(kind=terms.kind, origins=origins, limits=limits, digest=digest)
        return offer, found, found.expiry(stored.age, asked)

    async def join(
        self, name: str, digest: str, *, replace: bool, agreed: bool, guest: bool = False
    ) -> None:
        profiles = self._profiles
        offer, found, expiry = await self._offer(name, replace)
        if offer["digest"] != digest:
            raise AuthctlError("changed", f"{name} has just changed in the vault; join it again")
        shared, content = self.of(name), found.content
        async with profiles.editing(name, may_destroy=replace) as edit:
            self._check_joinable(name, found, replace)
            origins = draft(self._profiles, name, content.terms).kind.describe().origins
            link = self._new_link(edit, name, found, expiry, origins)
            link = link._replace(joined=True, member=GUEST if guest else link.member)
            # Again, it finishes an interrupted join, and takes the others' budget in place of ours.
            if profiles.shared(name):
                link = shared.link
            record = shared_profile.whole_record(link)
            new = draft(self._profiles, name, content.terms, record)
            about = (await edits.try_draft(new)).about
            edit.settings |= new.changes | edits.consent(profiles, name, about, agreed)
            edits.check_new_login(profiles, name, (record or {}).get("refresh_token"))
            known = profiles.all.get(name) if profiles.shared(name) else None
            here = entry.budget_of(known) if known else {}
            edit.settings |= shared.limit_changes(content.limits, here)
            profiles.set_secret(edit, name, None)
            shared.put(edit, link)
        await shared.sync()

    async def leave(self, name: str, *, force: bool, agreed: bool) -> bool:
        """Stop sharing on this machine. Returns True if the secret is now this machine's alone."""
        if not self._profiles.shared(name):
            self._profiles.store.check_open()
            raise AuthctlError("bad_input", f"{self._profiles.get(name).name} is not shared")
        if not agreed:
            message = f"this deletes this machine's copy of the secret of {name}"
            if not force:
                message += (
                    ". If no other machine has joined, the vault's copy is deleted instead: CI "
                    "jobs that use it stop working, and what they spent still counts here"
                )
            raise AuthctlError("needs_confirmation", message)
        shared = self.of(name)
        async with self._profiles.renewal_locks[name]:
            try:
                with contextlib.suppress(Unlinked):
                    await shared.member.leave()
            except AuthctlError as error:
                if not force:
                    message = (
                        f"{name} is still shared: {error.message}. With --force, this machine "
                        "deletes its copy anyway, which may be the newest"
                    )
                    raise AuthctlError(error.code, message, error.fix) from None
                await shared.unlink(keep=shared.member.may_be_alone())
        with contextlib.suppress(AuthctlError):  # the config may be read-only
            await edits.configure(self._profiles, {("profiles", name, "shared"): None})
        if (is_kept := self._profiles.records.secrets.get(name) is not None) and not force:
            await self.vault.destroy_old_versions(path_of(name))
        return is_kept

    def problems(self) -> list[AuthctlError]:
        of_vault = self.vault.problems() if self.names() else []  # or nothing would clear them
        found = [*of_vault, *(shared.trouble() for shared in self._shared.values())]
        return list({problem.message: problem for problem in found if problem}.values())

    async def unpublished(self) -> list[str]:
        """Try once more to send what only this machine has, and name what is still unsent."""
        shares = [self.of(name) for name in self.names() if self._profiles.config.current.vault]
        with trio.move_on_after(_LAST_SECONDS):
            for done in [shared.sync_soon() for shared in shares if shared.is_ahead]:
                await done.wait()
        names = [shared.profile for shared in shares if shared.is_ahead]
        return [f"the latest change to {name} is not in the vault yet" for name in names]

    async def _share_again(self, name: str, peer: Peer, agreed: bool) -> messages.Shared:
        """Send the budget, and put back what was deleted from the vault."""
        shared = self.of(name)
        stored, budget = await shared.read(), entry.budget_of(self._profiles.get(name))
        is_edited = budget != entry.budget_in(shared.link.applied)
        await shared.sync()  # for the budget that the others follow now
        theirs = entry.budget_in(shared.link.content.limits)
        budget = budget if is_edited else theirs  # ours may just be out of date
        if "budget" in theirs and "budget" not in budget and not agreed:
            message = f"{name} has no budget here, so this deletes the budget of every machine"
            raise AuthctlError("needs_confirmation", message)
        await self.vault.prepare(path_of(name))
        if stored.data is None:
            await self._profiles.gate.ask(name, "share", peer)
        async with self._profiles.renewal_locks[name]:
            if stored.data is None:
                self._profiles.gate.admit(name, "share", peer)
                await shared.save(shared.link._replace(creates=stored.version), or_raise=True)
            with naming(name):
                is_asking = self._profiles.levels.level(name) == "ask"
                await shared.member.set_budget(budget | ({"reveal": "ask"} if is_asking else {}))
        await shared.sync()
        before = entry.budget_text(theirs) if theirs != budget else None
        return {"new": stored.data is None, "before": before, "budget": entry.budget_text(budget)}

    async def _look_up(self, name: str) -> tuple[Stored, Entry | None]:
        stored = await self.vault.read(path_of(name))
        with naming(name):
            found = None if stored.data is None else entry.decode(stored.data, stored.version)
        return stored, found if found and not found.heir else None

    def _check_joinable(self, name: str, found: Entry, replace: bool) -> None:
        profiles = self._profiles
        if profiles.shared(name):
            if self.of(name).link.id != found.id:
                profiles.check_not_shared(name)
            return
        if found.content.secret is None and profiles.holds_secret(name):
            message = f"the vault's {name} is logged out, so this machine's secret stays"
            raise AuthctlError("exists", f"{message}. To join anyway, rename it first")
        known = profiles.all.get(name)
        is_other_kind = known and known.kind != found.content.terms.kind
        if (is_other_kind or profiles.records.secrets.get(name)) and not replace:
            message = f"this machine has a {name} of its own. To delete it and join, add --replace"
            raise AuthctlError("exists", message)
        shared_profile.check_no_secret_in_config(self._profiles, name)

    def of(self, name: str) -> SharedProfile:
        if name not in self._shared:
            self._shared[name] = SharedProfile(name, self._profiles, self.vault)
            self._profiles.nursery.start_soon(self._shared[name].run)
        return self._shared[name]

    def _sync_all(self) -> None:
        for name in self.names():
            self.of(name).sync_soon()

    def _follow(self, change: Change) -> None:
        config, now = self._profiles.config.current, self._profiles.clock().steady
        before, self._settings = self._settings, (config.vault, config.network)
        if change.what == "store" or before != self._settings:
            self._sync_all()
        # Retry what has failed. Not too often: a policy may allow some paths and refuse others.
        elif change.what == "vault" and now - self._caught_up >= POLL:
            self._caught_up = now
            for shared in self._shared.values():
                if shared.problem:
                    shared.sync_soon()
