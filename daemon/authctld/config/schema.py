"""What the config holds. Each kind of credential adds keys of its own to a profile."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from authctl.common.messages.grants import ToolDefaults
from authctld.base import urls
from authctld.base.network import Network
from authctld.config import fields
from authctld.config.fields import Each, Fields, Table

VERSION = 1
AUTO = "auto"
CEILINGS = ("budget", "stop_at", "requests_per_second")  # the keys that limit a profile's calls
BUILT_IN = {"claude-code": "claude_code", "env": "env"}


@dataclass(frozen=True)
class Profile:
    name: str
    kind: str
    base_url: str | None = None
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    params: Mapping[str, str] = field(default_factory=dict, repr=False)
    fallback: tuple[str, ...] = ()
    requests_per_second: float | None = None
    default_model: str | None = None
    cache_retention: str | None = None
    context_1m: bool = False
    reveal: str = "always"  # or "ask", or "never": whether headers, token and export may show it
    reveal_is_set: bool = field(default=False, repr=False)
    budget: float | None = None  # dollars, over all tools behind the proxy
    budget_per: str = "total"
    stop_at: float | None = None  # percent of a subscription's 5-hour or weekly limit
    shared: bool = False  # so that a machine that lacks its secret is told to join
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)  # the kind's own keys
    depends_on: tuple[str, ...] = ()  # the profiles that its credential is obtained with
    unset: str | None = None  # a variable that the profile names and the daemon lacks


@dataclass(frozen=True)
class Model:
    requests_per_minute: float | None = None
    tokens_per_minute: float | None = None
    cache_retention: str | None = None
    context_1m: bool | None = None  # None leaves it to the profile
    price: Mapping[str, float] | None = None  # dollars for a million tokens
    spellings: tuple[str, ...] = ()
    bedrock: Mapping[str, Any] | None = None
    vertex: Mapping[str, Any] | None = None
    foundry: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Notify:
    desktop: bool = True
    command: tuple[str, ...] | None = None


@dataclass(frozen=True)
class LogSettings:
    enabled: bool = True
    max_mb: float = 100.0
    max_days: float = 90.0


@dataclass(frozen=True)
class Vault:
    url: str
    path: str
    mount: str = "secret"
    namespace: str | None = None
    token_file: str | None = None  # ~/.vault-token, unless there is a command
    token_command: tuple[str, ...] | None = field(default=None, repr=False)
    machine: str | None = None  # what `usage --by machine` calls this one

    def __post_init__(self) -> None:
        if self.token_file and self.token_command:
            raise ValueError("takes token_file or token_command, not both")


@dataclass(frozen=True)
class Config:
    version: int = VERSION
    default_profile: str | None = None
    allow_subscription: bool = False
    require_binding: bool = False
    default_model: str | None = None
    proxy_port: int | None = None
    network: Network = field(default_factory=Network)
    notify: Notify = field(default_factory=Notify)
    log: LogSettings = field(default_factory=LogSettings)
    pinentry: tuple[str, ...] | None = None
    vault: Vault | None = None
    folders: Mapping[str, str] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    models: Mapping[str, Model] = field(default_factory=dict)
    tools: Mapping[str, ToolDefaults] = field(default_factory=dict)
    projects: Mapping[str, Mapping[str, ToolDefaults]] = field(default_factory=dict)
    profiles: Mapping[str, Profile] = field(default_factory=dict)


PROFILE: Fields = {
    "kind": fields.text,
    "base_url": urls.base_url,
    "headers": Each(fields.header_value, key=fields.header_name),
    "params": Each(fields.header_value, key=fields.text),
    "fallback": fields.names,
    "requests_per_second": fields.positive,
    "default_model": fields.text,
    "cache_retention": fields.retention,
    "context_1m": fields.flag,
    "reveal": fields.one_of("always", "ask", "never"),
    "budget": fields.amount,
    "budget_per": fields.period,
    "stop_at": fields.percent,
    "shared": fields.flag,
}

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

_PRICE = ("input", "output", "cache_read", "cache_write_5m", "cache_write_1h")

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

_MODEL: Fields = {
    "requests_per_minute": fields.positive,
    "tokens_per_minute": fields.positive,
    "cache_retention": fields.retention,
    "context_1m": fields.flag,
    "price": Table(dict.fromkeys(_PRICE, fields.amount), required=("input", "output")),
    "spellings": fields.one_or_more(fields.text),
    "bedrock": Table(_ON_BEDROCK),
    "vertex": Table(_ON_CLOUD),
    "foundry": Table(_ON_CLOUD),
}

_VAULT: Fields = {
    "url": urls.base_url,
    "path": fields.vault_path,
    "mount": fields.vault_path,
    "namespace": fields.vault_path,
    "token_file": fields.secret_file,
    "token_command": fields.command,
    "machine": fields.name,
}

TOP: Fields = {
    "version": int,
    "default_profile": fields.name,
    "allow_subscription": fields.flag,
    "require_binding": fields.flag,
    "default_model": fields.text,
    "proxy_port": fields.port,
    "network": Table(
        {"proxy": fields.proxy_url, "no_proxy": fields.text, "ca_file": fields.path}, Network
    ),
    "notify": Table({"desktop": fields.flag, "command": fields.command}, Notify),
    "log": Table(
        {"enabled": fields.flag, "max_mb": fields.positive, "max_days": fields.positive},
        LogSettings,
    ),
    "pinentry": fields.command,
    "vault": Table(_VAULT, Vault, required=("url", "path")),
    "folders": Each(fields.name, key=fields.folder),
    "aliases": Each(fields.text, key=fields.text),
    "models": Each(Table(_MODEL, Model), key=fields.text),
    "tools": Each(Table(_TOOL), key=fields.name),
    "projects": Each(Each(Table(_TOOL), key=fields.name), key=fields.folder),
    "profiles": lambda tables: tables,  # each is read with its kind's keys
}
