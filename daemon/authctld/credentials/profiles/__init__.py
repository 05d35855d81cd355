"""The one owner of profiles: their settings, their records, every edit, and the default."""

import contextlib
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Mapping
from typing import NamedTuple, Protocol

import trio

from authctl.common.places import edit_command
from authctl.errors import AuthctlError
from authctld.accounts.figures import Figures
from authctld.activity.log import ActivityLog
from authctld.base import network
from authctld.base.clock import Clock
from authctld.base.events import Change
from authctld.base.log import log
from authctld.base.secret import Secret
from authctld.config.file import ConfigFile
from authctld.config.schema import AUTO, Profile
from authctld.credentials.kinds.kind import Context, Credential, Description, Kind
from authctld.credentials.kinds.records import PARTS, Origins, StoredSecret
from authctld.credentials.kinds.table import KINDS
from authctld.credentials.profiles.transaction import Transaction
from authctld.credentials.release import Gate
from authctld.credentials.reveal import RevealLevels
from authctld.credentials.store.secrets import digest, plain, secrets_in
from authctld.credentials.store.store import Store

DEFAULT = "default"  # in `choices`: what `use` last chose, in case the config goes missing
# Settings that say how a credential is used, not which one it is.
_INCIDENTAL = ("bearer", "client_id", "lifetime", "model_ids", "refresh", "region", "timeout")


class Found(NamedTuple):
    """What a profile has at hand. With neither credential nor problem, a renewal gets one."""

    about: Description
    credential: Credential | None = None
    problem: AuthctlError | None = None


class Share(Protocol):
    """What `sharing/` adds to a profile that is shared with other machines."""

    def wrap(self, kind: Kind) -> Kind: ...

    def replace(self, edit: Transaction, kind: Kind, secret: StoredSecret | None) -> None:
        """Store a new secret, or a logout, so that it also reaches the other machines."""

    async def publish(self) -> AuthctlError | None:
        """Send such a change now, or return why that must wait."""

    async def latest(self) -> StoredSecret | None:
        """Return the whole secret, as new as the vault can make it."""

    async def trust(self, edit: Transaction) -> Origins: ...


class Profiles(Context):
    def __init__(
        self,
        config: ConfigFile,
        store: Store,
        log: ActivityLog,
        nursery: trio.Nursery,
        clock: Clock,
        share_of: Callable[[str], Share],
    ) -> None:
        super().__init__(config, store, clock, nursery)
        self.activity, self._share_of = log, share_of
        self.figures = Figures(store.path.parent, nursery)
        # Never dropped: a profile may leave the config and return while its renewal runs.
        self.renewal_locks: defaultdict[str, trio.Lock] = defaultdict(trio.Lock)
        self._edit_lock = trio.Lock()
        self.levels = RevealLevels(config, store.path.parent, self._source_of)
        self.gate = Gate(self.levels, config, log, clock)
        self._proxies: dict[str, Secret] = {}
        config.events.subscribe(lambda _: self._release_proxies())
        self._release_proxies()

    @property
    def all(self) -> Mapping[str, Profile]:
        return self.config.current.profiles

    def get(self, name: str) -> Profile:
        if name in self.all:
            return self.all[name]
        if self.config.problem and not self.config.ever_good:
            raise self.config.problem.with_traceback(None)
        shown = "of that name" if name.startswith("sk-ant-") else name[:64]
        message = f"there is no profile {shown}; these exist: {', '.join(self.all)}"
        raise AuthctlError("unknown_profile", message, "authctl status")

    def kind(self, profile: Profile) -> Kind:
        return KINDS[profile.kind].of(profile, self)

    def trial(self, profile: Profile, secret: StoredSecret | None) -> Kind:
        """Return a kind for trying a profile and a secret that are not saved yet."""
        kind = self.kind(profile)
        kind.unstored, kind.is_draft = secret, True
        return kind

    def served(self, profile: Profile) -> Kind:
        """Return the kind as the broker uses it: if it is shared, it renews under a lease."""
        share, kind = self.shared(profile.name), self.kind(profile)
        return share.wrap(kind) if share else kind

    def shared(self, name: str) -> Share | None:
        links = self.records.links
        return None if links.locked or name not in links.all() else self._share_of(name)

    def check_not_shared(self, name: str) -> None:
        if self.shared(name):
            message = f"{name} is shared with other machines, so leave it first"
            raise AuthctlError("bad_input", message, f"authctl leave {name}")

    def holds_secret(self, name: str) -> bool:
        """Whether the store or the config has a secret for `name`."""
        options = self.all[name].options if name in self.all else {}
        return any(secrets_in([self.records.secrets.get(name), options]))

    def orphans(self) -> list[AuthctlError]:
        """Describe each stored secret whose profile has left the config."""
        if self.store.problem or not self.config.ever_good:
            return []
        message = (
            "the store holds a secret for {0}, but the config has no [profiles.{0}]. Put that "
            "table back to use it (`authctl remove {0}` would delete the secret for good)"
        )
        names = self.records.secrets.all().keys() - self.all.keys()
        fix = edit_command(self.config.path)
        return [AuthctlError("orphan", message.format(name), fix) for name in names]

    @contextlib.asynccontextmanager
    async def editing(self, *names: str, may_destroy: bool = False) -> AsyncIterator[Transaction]:
        """Give a transaction on `names`, which is committed and announced when the block ends.

        It waits for the renewals of these profiles and their dependents before it takes the one
        lock for edits, so that a slow renewal holds up no edit of another profile.
        """
        touched = sorted(set(self.with_dependents(*names)), key=lambda n: (-self._depth(n), n))
        async with contextlib.AsyncExitStack() as stack:
            # A renewal holds its own lock while it waits for one that it depends on. So must we.
            for name in touched:
                await stack.enter_async_context(self.renewal_locks[name])
            async with self._edit_lock:
                try:
                    await self.config.settle()
                    yield (edit := Transaction(self.config, self.records, may_destroy=may_destroy))
                    await edit.commit()
                finally:
                    self.config.events.announce(Change("edit", tuple(touched)))
        for name in touched:  # outside the locks, so that no look-up waits for the vault
            if share := self.shared(name):
                await share.publish()

    def set_secret(self, edit: Transaction, name: str, secret: StoredSecret | None) -> None:
        """Put a new secret, or none, in `edit`, and drop what was derived from the old one."""
        edit.put(self.records.secrets, {name: secret})
        edit.put(self.records.rotations, {name: None})
        edit.put(self.records.exchanged, dict.fromkeys(self.with_dependents(name)))

    async def between_edits(self) -> None:
        """Wait until no edit is under way: halfway through one, store and config disagree."""
        if self._edit_lock.locked():
            async with self._edit_lock:
                pass

    def with_dependents(self, *names: str) -> list[str]:
        """Return `names`, and the profiles whose tokens were obtained with theirs."""
        direct = [p.name for p in self.all.values() if not set(names).isdisjoint(p.depends_on)]
        return [*names, *(self.with_dependents(*direct) if direct else ())]

    def default(self) -> str:
        return self.config.current.default_profile or self.records.choices.get(DEFAULT) or AUTO

    def chosen(self) -> str | None:
        """Return the default profile's name, or None if it is `auto` and has not chosen."""
        return self.records.choices.get(AUTO) if (name := self.default()) == AUTO else name

    async def auto(self, *, remember: bool = True) -> str:
        """Return the profile that `auto` stands for. Without `remember`, it may choose anew."""
        choices = self.records.choices
        name = choices.get(AUTO) or await self.choose_auto()
        if remember and not choices.get(AUTO):
            async with self.editing() as edit:
                if not choices.get(AUTO):  # another caller may have come first
                    log.info("auto chose %s", name)
                    edit.put(choices, {AUTO: name})
                    await edit.commit(hold=True)
        return choices.get(AUTO) or name

    async def choose_auto(self) -> str:
        """Pick the best of the enabled profiles. A tie is the user's to break."""
        ranks, awaiting_consent, joined = {}, [], []
        for name, profile in list(self.all.items()):
            if self.shared(name) and self.records.links.all()[name].get("joined"):
                joined.append(name)
            elif rank := KINDS[profile.kind].spec.auto_rank:
                about, _, problem = await find(self.kind(profile))
                if not problem and self.needs_consent(about):
                    awaiting_consent.append(name)
                elif about.base_url and not (problem and problem.has_code("missing", "bad_input")):
                    ranks[name] = rank
        best = sorted(name for name, rank in ranks.items() if rank == min(ranks.values()))
        if len(best) > 1:
            message = f"auto cannot choose, since {' and '.join(best)} are equally good"
            raise AuthctlError("ambiguous", message, f"authctl use {best[0]}")
        if best:
            return best[0]
        for name in awaiting_consent:
            message = (
                f"the only credential, {name}, is a subscription that you have not agreed to use"
            )
            raise AuthctlError("not_enabled", message, f"authctl use {name}")
        if joined:
            message = f"a joined profile ({', '.join(joined)}) is used only once you choose it"
            raise AuthctlError("missing", message, f"authctl use {joined[0]}")
        message = "no credential is set up (a key in your shell is stored with `authctl import`)"
        raise AuthctlError("missing", message, "authctl setup")

    def needs_consent(self, about: Description) -> bool:
        return about.subscription and not self.config.current.allow_subscription

    def fingerprint(self, profile: Profile) -> str:
        """Return a hash that tells a profile from another of the same name."""
        secrets = self.records.secrets
        record = "unknown" if secrets.locked else secrets.get(profile.name)
        facts = [profile.kind, profile.base_url, dict(profile.options), plain(record)]
        return digest(facts)

    def _release_proxies(self) -> None:
        """Give the network the proxy's stored password, for as long as the store is open."""
        records = {} if self.store.problem else self.records.proxies.all()
        if self._proxies != (held := {url: each["secret"] for url, each in records.items()}):
            self._proxies = held
            network.stored_proxies = self.gate.release(None, "proxy", held) if held else {}

    def _source_of(self, profile: Profile) -> str | None:
        spec = KINDS[profile.kind].spec
        facts = {**profile.options, **self.kind(profile).describe().details}
        needs_stored = spec.prompt and not spec.secret_is_optional
        if facts.get("stored_secret") or (needs_stored and "key" not in facts):
            return None
        return digest([profile.kind, {k: v for k, v in facts.items() if k not in _INCIDENTAL}])

    def _depth(self, name: str) -> int:
        others = self.all[name].depends_on if name in self.all else ()
        return max((1 + self._depth(other) for other in others), default=0)


async def find(kind: Kind) -> Found:
    """Load a profile, with no network or program."""
    if variable := kind.profile.unset:
        message = (
            f"its config uses ${{{variable}}}, which the daemon's environment lacks. Only an "
            "`authctld` started by hand has your variables. Write the value there, or for a key, "
            f"store it with `authctl add {kind.profile.name} --replace`"
        )
        return Found(kind.describe(), None, AuthctlError("missing", message))
    try:
        if (credential := await kind.load()) is None:
            for part in PARTS:  # so that `status` tells of a gateway's missing secret
                kind.extras(part)
    except AuthctlError as error:
        return Found(kind.describe(), None, error)
    return Found(credential.about if credential else kind.describe(), credential)
