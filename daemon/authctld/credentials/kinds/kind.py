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
from authctld.api.dialect import Dialect
from authctld.base.clock import Clock, Expiry, Moment
from authctld.base.secret import Secret
from authctld.config.fields import Table
from authctld.config.file import ConfigFile
from authctld.config.schema import Profile
from authctld.credentials.kinds.records import (
    PARTS,
    STORED,
    Origins,
    Part,
    Records,
    StoredSecret,
    check_origins,
)
from authctld.credentials.oauth.endpoint import Endpoint
from authctld.credentials.release import Gate

T = TypeVar("T")
Accepted = tuple[StoredSecret, dict[str, Any]]  # what to store, and the settings that it implies
SUBSCRIPTION_PREFIX = "sk-ant-oat"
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
    def origins(self) -> Origins:
        urls = {"base_url": self.base_url, "token_url": self.token_url}
        return {key: api.origin(url) for key, url in urls.items() if url}

    def seeing(self, secret: Secret) -> "Description":
        """Recognise a subscription's token, whatever kind the user declared."""
        if not secret.reveal().startswith(SUBSCRIPTION_PREFIX):
            return self
        return self._replace(subscription=True, scheme="key" if self.scheme == "key" else "oauth")


class AwsKeys(NamedTuple):
    access_key_id: Secret
    secret_key: Secret
    session_token: Secret | None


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
    dialect: Dialect | None = field(default=None, repr=False, compare=False)
    aws_keys: AwsKeys | None = field(default=None, compare=False)  # these sign each request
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


@dataclass(frozen=True)
class Context:
    """What kinds may use."""

    config: ConfigFile
    records: Records
    clock: Clock
    nursery: trio.Nursery  # for work that outlives a renewal
    gate: Callable[[], Gate]
    unstored: StoredSecret | None = field(default=None, repr=False)  # used in place of the store's
    _kept: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """An object that outlives edits to the config, which replace the `Kind` object."""
        kept: T = self._kept.get(key) or self._kept.setdefault(key, make())
        return kept


class Kind:
    """One profile, as the config has it. By default, a stored key that is never renewed.

    A failure is an AuthctlError whose code is the state to show. Only `retrying` is tried again
    unasked. A `bad_input` from `load` also makes `add` refuse the profile.
    """

    spec: ClassVar[Spec]

    def __init__(self, profile: Profile, context: Context) -> None:
        self.profile = profile
        self.context = context

    def describe(self) -> Description:
        """What is known without the secret. It does not raise."""
        return Description(
            base_url=self.profile.base_url or api.BASE_URL,
            fix=f"authctl add {self.profile.name} --replace",
            token_url=self.profile.options.get("token_url"),
        )

    @classmethod
    def accept(cls, name: str, pasted: str, now: Moment) -> Accepted:
        """Read what the user gave to `add`."""
        return {"secret": Secret(clean_secret(pasted))}, {}

    async def load(self) -> Credential | None:
        """What is at hand, with no network or program. None if only `renew` can get one."""
        return self._credential(self._stored()["secret"])

    async def renew(self, renewal: Renewal) -> Credential:
        """A newer credential than `renewal.old`. Needed only where the description `renews`."""
        raise NotImplementedError

    async def rotate(self, record: StoredSecret) -> StoredSecret:
        """Spend a shared login's refresh token, and store nothing. Raises Refused or Failed."""
        raise NotImplementedError

    def recheck(self) -> trio.Event | None:
        """With no secret, or a 401 that no renewal can fix: look for one. The event says "done"."""
        return None

    def watched(self) -> list[Path]:
        """The files after whose change `load` is called again."""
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
        """The stored secret, if it may go where the config now sends it."""
        if self.context.unstored is not None:
            return self.context.unstored
        name, kind, about = self.profile.name, self.profile.kind, self.describe()
        if (record := self.context.records.secrets.get(name)) is None:
            fix = f"authctl join {name}" if self.profile.shared else about.fix
            raise AuthctlError("missing", "no secret is stored", fix)
        if record["kind"] != kind:
            message = f"the stored secret is of kind {record['kind']}, but the config says {kind}"
            raise AuthctlError("missing", message, about.fix)
        check_origins(name, about.origins, record["origins"])
        return record

    def _issuer(self, url: str, client_id: str = "", provider: str | None = None) -> Endpoint:
        """Return a token endpoint, to which this profile's secrets go through the gate."""
        release = partial(self.context.gate().release, self.profile.name, "issuer")
        network = self.context.config.current.network
        return Endpoint(url, client_id, provider, network, self.context.clock, release)

    def _extras(self, part: Part) -> dict[str, str]:
        """The profile's `headers` or `params`, with a gateway's stored secrets filled in."""
        name, values = self.profile.name, dict(getattr(self.profile, part))
        for key in [key for key, value in values.items() if value == STORED]:
            del values[key]
            if origin := self.describe().origins.get("base_url"):
                record = self.context.records.gateways.get(name)
                if record is None or key not in record.get(part, {}):
                    fix = f"authctl gateway set {name} --{PARTS[part]} {shlex.quote(key)}"
                    message = f"no value is stored for its {PARTS[part]} {key}"
                    raise AuthctlError("missing", message, fix)
                check_origins(name, {"base_url": origin}, record["origins"], "the gateway's secret")
                values[key] = record[part][key].reveal()
        return values

    def _check_extras(self) -> None:
        """For a `load` that finds no credential, so that `status` tells of a missing secret."""
        for part in PARTS:
            self._extras(part)

    def _credential(
        self,
        secret: Secret,
        expiry: Expiry | None = None,
        about: Description | None = None,
        *,
        auth: Mapping[str, str] | None = None,
        identity: Secret | None = None,
    ) -> Credential:
        """`auth` gives the headers that carry the secret, where they are not the API's own."""
        about = about or self.describe()
        if auth is None:
            auth = {about.header: ("" if about.scheme == "key" else "Bearer ") + secret.reveal()}
            auth |= {"anthropic-beta": api.OAUTH_BETA} if about.scheme == "oauth" else {}
        extra, params = self._extras("headers"), self._extras("params")
        headers = {"anthropic-version": api.VERSION, **extra}
        headers |= api.overlay(auth, headers)
        hidden = [v for k, v in (*extra.items(), *params.items()) if not k.startswith("anthropic-")]
        name, secrets = self.profile.name, (secret, *map(Secret, hidden))
        return Credential(name, secret, about, headers, params, expiry, identity, secrets)
