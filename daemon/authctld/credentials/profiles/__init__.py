"""The one owner of profiles: their settings, their records, every edit, and which one is used."""

import contextlib
import hashlib
import json
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import trio

from authctl.errors import AuthctlError
from authctld.base import folders
from authctld.base.clock import Clock, system_clock
from authctld.base.log import log
from authctld.base.secret import Secret
from authctld.config.file import ConfigFile
from authctld.config.schema import AUTO, Profile
from authctld.credentials.kinds.kind import Context, Credential, Description, Kind
from authctld.credentials.kinds.records import Origins, Records, StoredSecret
from authctld.credentials.kinds.table import KINDS
from authctld.credentials.store.store import Changes, Section, Store

DEFAULT = "default"  # in `choices`: what `use` last chose, in case the config goes missing


class Choice(NamedTuple):
    profile: str
    why: str  # requested, folder, default or auto
    folder: str | None = None


class Found(NamedTuple):
    """What a profile has at hand. With neither credential nor problem, a renewal gets one."""

    about: Description
    credential: Credential | None = None
    problem: AuthctlError | None = None


class Sharing(Protocol):
    """What `fleet` adds, once it is loaded. Each `name` is that of a shared profile."""

    def wrap(self, kind: Kind) -> Kind: ...

    def replaced(self, kind: Kind, secret: StoredSecret | None) -> Changes:
        """What to store, so that a new secret or a logout also reaches the other machines."""

    async def publish(self, name: str) -> AuthctlError | None:
        """Send such a change now, or return why that must wait."""

    async def latest(self, name: str) -> StoredSecret | None:
        """The whole secret, as new as the vault can make it."""

    async def trust(self, name: str) -> Origins: ...

    def problems(self) -> list[AuthctlError]: ...

    async def unpublished(self) -> list[str]:
        """After one more try to send it, what only this machine has."""


class Profiles:
    def __init__(
        self, config: ConfigFile, store: Store, nursery: trio.Nursery, clock: Clock = system_clock
    ) -> None:
        self.config, self.store, self.clock = config, store, clock
        # The names of the store's sections are part of its format.
        self.records = Records(
            secrets=Section(store, "credentials"),
            gateways=Section(store, "gateway"),
            rotations=Section(store, "rotations"),
            exchanged=Section(store, "federation"),
            assertions=Section(store, "assertions"),
        )
        self.choices: Section[str] = Section(store, "choices")  # DEFAULT, and what AUTO took
        self.imports: Section[list[str]] = Section(store, "imports")  # logins, by archive id
        self.grants: Section[dict[str, Any]] = Section(store, "grants")  # by the token's hash
        self.orphaned_grants: Section[str] = Section(store, "orphaned_grants")  # by grant id
        self.links: Section[dict[str, Any]] = Section(store, "shared")  # by profile
        self.machine: Section[dict[str, Any]] = Section(store, "machine")  # as the vault knows it
        self.sharing: Sharing | None = None
        self.reload: dict[str, Callable[[], None]] = {}  # by profile: its record has newer tokens
        self.on_edit: list[Callable[[Iterable[str]], None]] = []
        # Never dropped: a profile may leave the config and return while its renewal runs.
        self.renewal_locks: defaultdict[str, trio.Lock] = defaultdict(trio.Lock)
        self._edit_lock = trio.Lock()
        self._context = Context(config, self.records, clock, nursery)

    @property
    def all(self) -> Mapping[str, Profile]:
        return self.config.current.profiles

    def get(self, name: str) -> Profile:
        return self.all[self._existing(Choice(name, "requested")).profile]

    def kind(self, profile: Profile, unstored: StoredSecret | None = None) -> Kind:
        return KINDS[profile.kind](profile, replace(self._context, unstored=unstored))

    def served(self, profile: Profile) -> Kind:
        """The kind as the broker uses it."""
        sharing, kind = self.shared(profile.name), self.kind(profile)
        return sharing.wrap(kind) if sharing else kind

    def needs_sharing(self) -> bool:
        has_links = not self.links.locked and self.links.all()
        return self.sharing is None and bool(self.config.current.vault or has_links)

    def shared(self, name: str) -> Sharing | None:
        """None unless `name` is shared."""
        if self.links.locked or (link := self.links.get(name)) is None:
            return None
        # Release 0.1.0 knows no links, and may have replaced or deleted the secret under one.
        record = self.records.secrets.get(name)
        is_intact = record.get("shared") == link["id"] if record else not link["has_record"]
        return self.sharing if is_intact else None

    def check_not_shared(self, name: str) -> None:
        if self.shared(name):
            message = f"{name} is shared with other machines, so leave it first"
            raise AuthctlError("bad_input", message, f"authctl leave {name}")

    def problems(self) -> list[AuthctlError]:
        return self.sharing.problems() if self.sharing else []

    @contextlib.asynccontextmanager
    async def editing(self, *names: str) -> AsyncIterator[None]:
        """One edit at a time. No renewal of `names` runs in it, and they are loaded afresh after.

        Renewals are waited for first, so that a slow one holds up no edit of another profile.
        """
        async with contextlib.AsyncExitStack() as stack:
            # A renewal holds its own lock while it waits for one that it depends on. So must we.
            for name in sorted(set(names), key=lambda name: (-self._depth(name), name)):
                await stack.enter_async_context(self.renewal_locks[name])
            async with self._edit_lock:
                try:
                    await self.config.settle()
                    yield
                finally:
                    for listener in self.on_edit:
                        listener(names)
        for name in names:  # outside the locks, so that no look-up waits for the vault
            if sharing := self.shared(name):
                await sharing.publish(name)

    async def between_edits(self) -> None:
        """Halfway through an edit, the store and the config disagree."""
        if self._edit_lock.locked():
            async with self._edit_lock:
                pass

    def with_dependents(self, *names: str) -> list[str]:
        """`names`, and the profiles whose tokens were obtained with theirs."""
        direct = [p.name for p in self.all.values() if not set(names).isdisjoint(p.depends_on)]
        return [*names, *(self.with_dependents(*direct) if direct else ())]

    def default(self) -> str:
        return self.config.current.default_profile or self.choices.get(DEFAULT) or AUTO

    def chosen(self) -> str | None:
        """The default profile, unless `auto` has yet to choose."""
        return self.choices.get(AUTO) if (name := self.default()) == AUTO else name

    async def select(self, name: str | None, cwd: str | None, *, remember: bool = True) -> Choice:
        """`remember` is False for a look that must not fix what `auto` means."""
        if self.config.problem and not self.config.ever_good:
            raise self.config.problem.with_traceback(None)  # any guess could bill another account
        config = self.config.current
        if name:
            choice = Choice(name, "requested")
        elif cwd and config.folders and (folder := folders.binding(cwd, config.folders)):
            choice = Choice(config.folders[folder], "folder", folder)
        elif config.require_binding:
            message = "require_binding is set, so name a profile with -p or bind this folder to one"
            raise AuthctlError("unbound", message, "authctl use PROFILE --here")
        else:
            choice = Choice(self.default(), "default")
        if choice.profile != AUTO:
            return self._existing(choice)
        if (name := self.choices.get(AUTO)) is None:
            name = await self.choose_auto()
            if remember:
                async with self.editing():
                    if self.choices.get(AUTO) is None:
                        log.info("auto chose %s", name)
                        await self.choices.keep({AUTO: name})
                name = self.choices.get(AUTO) or name
        return self._existing(Choice(name, "auto"))

    async def choose_auto(self) -> str:
        """The best of the enabled profiles. A tie is the user's to break."""
        ranks, awaiting_consent, joined = {}, [], []
        for name, profile in list(self.all.items()):
            if self.shared(name) and self.links.all()[name].get("joined"):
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
        """Tells a profile from another of the same name."""
        secrets = self.records.secrets
        record = "unknown" if secrets.locked else secrets.get(profile.name)
        facts = [profile.kind, profile.base_url, dict(profile.options), record]
        text = json.dumps(facts, sort_keys=True, default=_plain)
        return hashlib.sha256(text.encode()).hexdigest()

    def _depth(self, name: str) -> int:
        others = self.all[name].depends_on if name in self.all else ()
        return max((1 + self._depth(other) for other in others), default=0)

    def _existing(self, choice: Choice) -> Choice:
        if choice.profile in self.all:
            return choice
        if self.config.problem and not self.config.ever_good:
            raise self.config.problem.with_traceback(None)
        shown = "of that name" if choice.profile.startswith("sk-ant-") else choice.profile[:64]
        role, fix = {
            "requested": ("", "authctl status"),
            "folder": (f", to which {choice.folder} is bound", "authctl use PROFILE --here"),
        }.get(choice.why, (", which is the default", "authctl use PROFILE"))
        message = f"there is no profile {shown}{role}; these exist: {', '.join(self.all)}"
        raise AuthctlError("unknown_profile", message, fix)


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
        credential = await kind.load()
    except AuthctlError as error:
        return Found(kind.describe(), None, error)
    return Found(credential.about if credential else kind.describe(), credential)


def _plain(value: object) -> str:
    return value.fingerprint() if isinstance(value, Secret) else repr(value)
