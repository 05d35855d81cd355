"""What the config holds. Each kind of credential adds keys of its own to a profile.

A field that is `Annotated` with a check is a key of the file. Any other is derived.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from authctl.common.messages.grants import ToolDefaults
from authctld.base import urls
from authctld.base.network import Network
from authctld.config import fields
from authctld.config.fields import Each, Fields, Table

VERSION = 1
AUTO = "auto"
CEILINGS = ("budget", "stop_at", "requests_per_second")  # the keys that limit a profile's calls
BUILT_IN = {"claude-code": "claude_code", "env": "env"}

# The flags of `authctl run`.
_TOOL: Fields = {
    "profile": fields.name,
    "name": fields.name,
    "budget": fields.amount,
    "per": fields.period,
    "stop_at": fields.percent,
    "expires": fields.span,
    "model": fields.one_or_more(fields.text),
    "rate": fields.positive,
    "cache_retention": fields.retention,
    "any_path": fields.flag,
    "openai": fields.flag,
    "sandbox": fields.flag,
    "no_network": fields.flag,
    "allow": fields.one_or_more(fields.path),
    "allow_read": fields.one_or_more(fields.path),
    "env": fields.one_or_more(fields.variable),
    "clone": fields.flag,
    "fresh_home": fields.flag,
    "allow_host": fields.one_or_more(fields.text),
    "allow_port": fields.one_or_more(fields.port),
    "publish": fields.one_or_more(fields.port),
}

_ON_CLOUD: Fields = {
    "id": fields.text,
    "api_version": fields.one_of("first", "any"),
    "cache_lifetimes": fields.one_or_more(fields.one_of("5m", "1h")),
}
_ON_BEDROCK: Fields = {
    **_ON_CLOUD,
    "endpoint": fields.one_of("messages", "invoke"),
    "prefixes": fields.one_or_more(fields.text),
}

_RATES = ("input", "output", "cache_read", "cache_write_5m", "cache_write_1h")
_PRICE = Table(dict.fromkeys(_RATES, fields.amount), required=("input", "output"))
_NETWORK: Fields = {"proxy": fields.proxy_url, "no_proxy": fields.text, "ca_file": fields.path}

_Command = Annotated[tuple[str, ...] | None, fields.command]
_Headers = Annotated[Mapping[str, str], Each(fields.header_value, key=fields.header_name)]
_Params = Annotated[Mapping[str, str], Each(fields.header_value, key=fields.text)]
_Folders = Annotated[Mapping[str, str], Each(fields.name, key=fields.folder)]
_TOOLS = Each(Table(_TOOL), key=fields.name)
_Projects = Annotated[Mapping[str, Mapping[str, ToolDefaults]], Each(_TOOLS, key=fields.folder)]


@dataclass(frozen=True)
class Profile:
    name: str
    kind: Annotated[str, fields.text]
    base_url: Annotated[str | None, urls.base_url] = None
    headers: _Headers = field(default_factory=dict, repr=False)
    params: _Params = field(default_factory=dict, repr=False)
    fallback: Annotated[tuple[str, ...], fields.names] = ()
    requests_per_second: Annotated[float | None, fields.positive] = None
    default_model: Annotated[str | None, fields.text] = None
    cache_retention: Annotated[str | None, fields.retention] = None
    context_1m: Annotated[bool, fields.flag] = False
    # Whether headers, token and export may show its secret.
    reveal: Annotated[str, fields.one_of("always", "ask", "never")] = "always"
    reveal_is_set: bool = field(default=False, repr=False)
    budget: Annotated[float | None, fields.amount] = None  # dollars, over all proxied tools
    budget_per: Annotated[str, fields.period] = "total"
    stop_at: Annotated[float | None, fields.percent] = None  # of a 5-hour or weekly limit
    shared: Annotated[bool, fields.flag] = False  # a machine that lacks its secret is told to join
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)  # the kind's own keys
    depends_on: tuple[str, ...] = ()  # the profiles that its credential is obtained with
    unset: str | None = None  # a variable that the profile names and the daemon lacks


@dataclass(frozen=True)
class Model:
    requests_per_minute: Annotated[float | None, fields.positive] = None
    tokens_per_minute: Annotated[float | None, fields.positive] = None
    cache_retention: Annotated[str | None, fields.retention] = None
    context_1m: Annotated[bool | None, fields.flag] = None  # None leaves it to the profile
    price: Annotated[Mapping[str, float] | None, _PRICE] = None  # dollars for a million tokens
    spellings: Annotated[tuple[str, ...], fields.one_or_more(fields.text)] = ()
    bedrock: Annotated[Mapping[str, Any] | None, Table(_ON_BEDROCK)] = None
    vertex: Annotated[Mapping[str, Any] | None, Table(_ON_CLOUD)] = None
    foundry: Annotated[Mapping[str, Any] | None, Table(_ON_CLOUD)] = None


@dataclass(frozen=True)
class Notify:
    desktop: Annotated[bool, fields.flag] = True
    command: _Command = None


@dataclass(frozen=True)
class LogSettings:
    enabled: Annotated[bool, fields.flag] = True
    max_mb: Annotated[float, fields.positive] = 100.0
    max_days: Annotated[float, fields.positive] = 90.0


@dataclass(frozen=True)
class Vault:
    url: Annotated[str, urls.base_url]
    path: Annotated[str, fields.vault_path]
    mount: Annotated[str, fields.vault_path] = "secret"
    namespace: Annotated[str | None, fields.vault_path] = None
    token_file: Annotated[str | None, fields.secret_file] = None  # with neither, ~/.vault-token
    token_command: _Command = field(default=None, repr=False)
    machine: Annotated[str | None, fields.name] = None  # what `usage --by machine` calls this one

    def __post_init__(self) -> None:
        if self.token_file and self.token_command:
            raise ValueError("takes token_file or token_command, not both")


_Aliases = Annotated[Mapping[str, str], Each(fields.text, key=fields.text)]
_Models = Annotated[Mapping[str, Model], Each(Table.of(Model), key=fields.text)]


@dataclass(frozen=True)
class Config:
    version: Annotated[int, int] = VERSION
    default_profile: Annotated[str | None, fields.name] = None
    allow_subscription: Annotated[bool, fields.flag] = False
    require_binding: Annotated[bool, fields.flag] = False
    default_model: Annotated[str | None, fields.text] = None
    proxy_port: Annotated[int | None, fields.port] = None
    network: Annotated[Network, Table(_NETWORK, Network)] = field(default_factory=Network)
    notify: Annotated[Notify, Table.of(Notify)] = field(default_factory=Notify)
    log: Annotated[LogSettings, Table.of(LogSettings)] = field(default_factory=LogSettings)
    pinentry: _Command = None
    vault: Annotated[Vault | None, Table.of(Vault)] = None
    folders: _Folders = field(default_factory=dict)
    aliases: _Aliases = field(default_factory=dict)
    models: _Models = field(default_factory=dict)
    tools: Annotated[Mapping[str, ToolDefaults], _TOOLS] = field(default_factory=dict)
    projects: _Projects = field(default_factory=dict)
    # The parser reads each of these with its kind's keys.
    profiles: Annotated[Mapping[str, Profile], dict] = field(default_factory=dict)


PROFILE, TOP = Table.of(Profile).fields, Table.of(Config).fields


def how_used(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of a profile's table that outlast a new credential, such as its limits."""
    keys = PROFILE.keys() - {"kind", "base_url", "headers", "params", "shared"}
    return {key: value for key, value in table.items() if key in keys}
