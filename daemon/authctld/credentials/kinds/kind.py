"""What a kind of credential provides. A kind obtains; the broker caches, locks and schedules."""

import shlex
from collections.abc import Awaitable, Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import trio

from authctl.common import api
from authctl.common.amounts import from_now
from authctl.common.text import clean_secret
from authctl.errors import AuthctlError
from authctld.accounts.account import Account
from authctld.accounts.standing import Standing
from authctld.api.dialects.common import CloudDialect
from authctld.base.clock import Clock, Expiry, Moment
from authctld.base.secret import Secret
from authctld.config.fields import Table
from authctld.config.file import ConfigFile
from authctld.config.schema import Profile
from authctld.credentials.kinds.records import PARTS, Part, Records, StoredSecret, check_origins
from authctld.credentials.oauth.endpoint import Endpoint
from authctld.credentials.release import Gate
from authctld.credentials.store.store import Store

T = TypeVar("T")
Accepted = tuple[StoredSecret, dict[str, Any]]  # what to store, and the settings that it implies
# Stands in the config for a gateway's secret. So even while the store is locked it is known which
# profiles need it, and none goes to its gateway with a part missing.
STORED = "<stored>"
_SUBSCRIPTION_PREFIX = "sk-ant-oat"
_WARN_AHEAD = 3 * 86400.0  # seconds, so that Friday's status tells of Monday's trouble


class Shareable(NamedTuple):
    """What of a kind goes to other machines. Nothing else is taken from them."""

    settings: tuple[str, ...]  # config keys. None may name a program or a file
    secret: tuple[str, ...] = ("secret",)  # fields of the stored secret; the first is required


class Spec(NamedTuple):
    """What is true of every profile of a kind."""

    # What it adds to a profile's table. A `fields.other_profile` names one that it depends on.
    keys: Table = Table({})
    prompt: str | None = None  # what `add` calls the secret; None if it takes none
    secret_is_optional: bool = False  # then `add` asks only with --with-key
    advice: str | None = None  # what `add` says afterwards
    auto_rank: int | None = None  # `auto` takes the lowest, and never one without
    shareable: Shareable | None = None
    # For a tool that speaks the upstream's own API: variables, with {token} and {url} of the proxy.
    tool_variables: Mapping[str, str] = {}


class Description(NamedTuple):
    """How one profile's credential is used and renewed."""

    base_url: str | None  # None: it goes to no API, and only feeds another profile
    fix: str  # the command that brings a new credential
    token_url: str | None = None
    scheme: Literal["key", "bearer", "oauth"] = "key"
    subscription: bool = False
    renews: bool = False
    renews_when_idle: bool = False
    others_renew: bool = False  # another program may, although we do not
    margin: float = 300.0  # seconds before expiry at which to renew
    details: Mapping[str, str] = {}  # more fields for `status`
    # What the login itself tells:
    account: Account | None = None
    plan: str | None = None
    login_ends: float | None = None  # in Unix seconds. No renewal works after that

    @property
    def header(self) -> str:
        return "x-api-key" if self.scheme == "key" else "authorization"

    @property
    def origins(self) -> dict[str, str]:
        urls = {"base_url": self.base_url, "token_url": self.token_url}
        return {key: api.origin(url) for key, url in urls.items() if url}

    def seeing(self, secret: Secret) -> "Description":
        """Recognise a subscription's token, whatever kind the user declared."""
        if not secret.reveal().startswith(_SUBSCRIPTION_PREFIX):
            return self
        return self._replace(subscription=True, scheme="key" if self.scheme == "key" else "oauth")


@dataclass(frozen=True)
class Credential:
    profile: str
    secret: Secret  # the bare key or access token
    about: Description  # with what only the secret could tell
    headers: Mapping[str, str] = field(repr=False)  # lower-case names
    params: Mapping[str, str] = field(repr=False)
    expiry: Expiry | None = None
    identity: Secret | None = None  # an OpenID Connect id token that came with it
    # What no reply may quote: the secret, and the values that a gateway is sent.
    secrets: tuple[Secret, ...] = field(default=(), compare=False)
    # Set where the upstream does not speak the plain API, so that tools need the proxy.
    dialect: CloudDialect | None = field(default=None, repr=False, compare=False)
    # These sign each request: the key's id, its secret, and any session token.
    aws_keys: tuple[Secret, ...] = field(default=(), compare=False)
    # The broker sets these.
    generation: str = field(default="", compare=False)
    standing: Standing = field(default_factory=Standing, repr=False, compare=False)
    signer: Any = field(default=None, init=False, repr=False, compare=False)  # see signing.py

    @property
    def base_url(self) -> str | None:
        return self.about.base_url


class Renewal(NamedTuple):
    """One attempt. It runs in the broker's task, so no caller can cancel it."""

    old: Credential | None
    urgent: bool  # a caller is waiting, with no token that works
    requested: bool  # by `authctl refresh`
    # Call it before spending what works only once. From then on, a stopping daemon waits.
    no_way_back: Callable[[], None]
    # Another profile's credential: as it is or, given a generation that is spent, a newer one.
    borrow: Callable[[str, str | None], Awaitable[Credential]]


class Context:
    """What kinds may use. `Profiles` provides it."""

    gate: Gate

    def __init__(self, config: ConfigFile, store: Store, clock: Clock, nursery: trio.Nursery):
        self.config, self.store, self.clock = config, store, clock
        self.records = Records(store)
        self.nursery = nursery  # for work that outlives a renewal
        self._kept: dict[Hashable, Any] = {}

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return an object that outlives edits to the config, which replace the `Kind` object."""
        kept: T = self._kept.get(key) or self._kept.setdefault(key, make())
        return kept

    def issuer(self, profile: str, url: str, client_id: str = "", **more: Any) -> Endpoint:
        """Return a token endpoint, to which the profile's secrets go through the gate."""
        release = partial(self.gate.release, profile, "issuer")
        return Endpoint(url, client_id, self.config.current.network, self.clock, release, **more)


class Kind:
    """One profile, as the config has it. By default, a stored key that is never renewed.

    A failure is an AuthctlError whose code is the state to show. Only `retrying` is tried again
    unasked. A `bad_input` from `load` also makes `add` refuse the profile.
    """

    spec: ClassVar[Spec]
    unstored: StoredSecret | None = None  # a secret that takes the place of the store's
    is_draft = False  # the profile is being tried before it is saved

    def __init__(self, profile: Profile, context: Context) -> None:
        self.profile, self.context = profile, context

    @classmethod
    def of(cls, profile: Profile, context: Context) -> "Kind":
        """Return the object that serves `profile`. It may be of another kind, as with `env`."""
        return cls(profile, context)

    def describe(self) -> Description:
        """Say what is known without the secret. It does not raise."""
        profile, flag = self.profile, " --with-key" if self.spec.secret_is_optional else ""
        add = f"authctl add {profile.name} --replace{flag}"
        return Description(
            base_url=profile.base_url or api.BASE_URL,
            fix="authctl import" if profile.kind == "env" else add,
            token_url=profile.options.get("token_url"),
            scheme="bearer" if profile.options.get("bearer") else "key",
        )

    @classmethod
    def accept(cls, name: str, pasted: str, now: Moment) -> Accepted:
        """Read what the user gave to `add`."""
        return {"secret": Secret(clean_secret(pasted))}, {}

    async def load(self) -> Credential | None:
        """Return what is at hand, with no network or program, or None if `renew` must get it."""
        return self._credential(self._stored()["secret"])

    async def renew(self, renewal: Renewal) -> Credential:
        """Get a newer credential than `renewal.old`. Needed only if the description `renews`."""
        raise NotImplementedError

    async def rotate(self, record: StoredSecret) -> StoredSecret:
        """Spend a shared login's refresh token, and store nothing. Raises Refused or Failed."""
        raise NotImplementedError

    def recheck(self) -> trio.Event | None:
        """Start to look for a secret in place of a missing or refused one. The event ends that."""
        return None

    def watched(self) -> list[Path]:
        """Return the files after whose change `load` is called again."""
        return []

    def trouble(self) -> AuthctlError | None:
        """Return what `status` must warn of, although a credential may still be served."""
        return None

    def ending(self, credential: Credential) -> AuthctlError | None:
        """Return a warning if the login that gave this credential ends within days."""
        now, about, expiry = self.context.clock(), credential.about, credential.expiry
        is_last = expiry and not (about.renews or about.others_renew)
        end = now.wall + expiry.remaining(now) if expiry and is_last else about.login_ends
        if not end or end - now.wall > _WARN_AHEAD:
            return None
        message = f"its login {'ends' if end > now.wall else 'ended'} {from_now(end)}"
        return AuthctlError("needs_login", message, self.describe().fix)

    def _stored(self) -> StoredSecret:
        """Return the stored secret, or raise unless it may go where the config now sends it."""
        if self.unstored:
            return self.unstored
        name, kind, about = self.profile.name, self.profile.kind, self.describe()
        if (record := self.context.records.secrets.get(name)) is None:
            fix = f"authctl join {name}" if self.profile.shared else about.fix
            raise AuthctlError("missing", "no secret is stored", fix)
        if record["kind"] != kind:
            message = f"the stored secret is of kind {record['kind']}, but the config says {kind}"
            raise AuthctlError("missing", message, about.fix)
        check_origins(name, about.origins, record["origins"])
        return record

    def extras(self, part: Part) -> dict[str, str]:
        """Return the profile's `headers` or `params`, with a gateway's stored secrets filled in.

        A draft is tried without those that it lacks, since they can only be stored after it.
        """
        name, values = self.profile.name, dict(getattr(self.profile, part))
        for key in [key for key, value in values.items() if value == STORED]:
            del values[key]
            if origin := self.describe().origins.get("base_url"):
                record = self.context.records.gateways.get(name)
                secret = record.get(part, {}).get(key) if record else None
                is_approved = record and record["origins"].get("base_url") == origin
                if self.is_draft and not (secret and is_approved):
                    continue
                if not (record and secret):
                    fix = f"authctl gateway set {name} --{PARTS[part]} {shlex.quote(key)}"
                    message = f"no value is stored for its {PARTS[part]} {key}"
                    raise AuthctlError("missing", message, fix)
                check_origins(name, {"base_url": origin}, record["origins"], "the gateway's secret")
                values[key] = secret.reveal()
        return values

    def _credential(
        self, secret: Secret, expiry: Expiry | None = None, about: Description | None = None
    ) -> Credential:
        """Return a credential with the headers that carry `secret`, and the profile's own."""
        about = about or self.describe()
        auth = {about.header: ("" if about.scheme == "key" else "Bearer ") + secret.reveal()}
        auth |= {"anthropic-beta": api.OAUTH_BETA} if about.scheme == "oauth" else {}
        extra, params = self.extras("headers"), self.extras("params")
        headers = {"anthropic-version": api.VERSION, **extra}
        headers |= api.overlay(auth, headers)
        hidden = [v for k, v in (*extra.items(), *params.items()) if not k.startswith("anthropic-")]
        name, secrets = self.profile.name, (secret, *map(Secret, hidden))
        return Credential(name, secret, about, headers, params, expiry, secrets=secrets)
