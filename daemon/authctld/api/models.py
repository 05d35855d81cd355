"""The table of models: their spellings, their prices, and how each cloud serves them.

The data is in models.toml, and the config's [models.NAME] tables override it.
"""

import re
import tomllib
from collections.abc import Mapping, Sequence
from functools import cache, cached_property, lru_cache
from operator import add
from pathlib import Path
from typing import Any, NamedTuple

from authctld.config.schema import Config, Model

MAX_COUNT = 10**10  # far above any real count, and low enough for sums to fit in SQLite

_ID = re.compile(r"[\w.:/@\[\]+-]{1,200}", re.ASCII)
_NUMBER = r"\d{1,2}(?:[-.]\d{1,2})?"
_SPELLING = re.compile(
    r"(?:.*/)?(?:(?:[a-z-]+\.)?anthropic[-.:]+|databricks-)?"  # an ARN, a gateway, a geography
    rf"claude-(?:(?P<family>[a-z]+)-(?P<number>{_NUMBER})|(?P<number2>{_NUMBER})-(?P<family2>[a-z]+))"
    # Only endings that leave the price alone: a gateway's `-fast` is not one.
    r"(?:-v\d)?(?:-\d{8}|-latest)?(?:-v\d+(?::\w+)*)?(?:@\w+)?(?:[-:](?:thinking|beta))?(?:\[1m\])?"
)
_DATED = re.compile(r"(claude-[a-z0-9-]+?)(?:-\d{8}|-latest)")  # for names with no number


class TokenCounts(NamedTuple):
    input: int = 0
    output: int = 0
    cache_read: int = 0
    cache_write: int = 0
    cache_write_1h: int = 0  # the part of `cache_write` that lasts an hour

    @property
    def prompt(self) -> int:
        return self.input + self.cache_read + self.cache_write

    def plus(self, other: "TokenCounts") -> "TokenCounts":
        return TokenCounts._make(map(add, self, other))

    @classmethod
    def reported(cls, usage: Mapping[str, Any]) -> "TokenCounts":
        written = inner(usage, "cache_creation")
        hour = count(written.get("ephemeral_1h_input_tokens"))
        minutes = count(written.get("ephemeral_5m_input_tokens"))
        return cls(
            count(usage.get("input_tokens")),
            count(usage.get("output_tokens")),
            count(usage.get("cache_read_input_tokens")),
            max(count(usage.get("cache_creation_input_tokens")), minutes + hour),
            hour,
        )


# What budgets count for calls of unknown cost: a model, or "" for any, and its tokens.
Unpriced = tuple[str, TokenCounts]


class Rates(NamedTuple):
    """Dollars for a million tokens."""

    input: float
    output: float
    cache_read: float
    cache_write_5m: float
    cache_write_1h: float


class Price(NamedTuple):
    usual: Rates
    long: Rates  # for a prompt of more than `above` tokens
    above: int = 0
    configured: bool = False

    def of(self, tokens: TokenCounts) -> float:
        rates = self.long if tokens.prompt > self.above else self.usual
        return (
            tokens.input * rates.input
            + tokens.output * rates.output
            + tokens.cache_read * rates.cache_read
            + (tokens.cache_write - tokens.cache_write_1h) * rates.cache_write_5m
            + tokens.cache_write_1h * rates.cache_write_1h
        ) / 1e6


class OnCloud(NamedTuple):
    """How one cloud serves one model. The defaults suit a model that is newer than the table."""

    id: str | None = None  # if the cloud's usual form of the name is wrong
    date: str | None = None
    api_version: str = "any"  # or "first": only 2023-06-01
    cache_lifetimes: Sequence[str] = ("5m", "1h")
    endpoint: str = "invoke"  # Bedrock: or "messages"
    prefixes: Sequence[str] = ("global", "us", "us-gov", "eu", "jp", "au")  # Bedrock


class ModelTable:
    """The table under one config."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._spellings = {
            spelling: config.aliases.get(name, name)
            for name, entry in config.models.items()
            for spelling in entry.spellings
        }
        self.price = lru_cache(maxsize=256)(self._price)

    def plain(self, model: str) -> str:
        """The name that the table has for this spelling."""
        return plain(self._spellings.get(model, model))

    def settings(self, model: str | None) -> list[tuple[str, Model]]:
        """The config's tables for `model`, the most exact first. One may be named by an alias."""
        if not (model and self._config.models):
            return []
        return [
            (key, entry)
            for name in dict.fromkeys((model, self._spellings.get(model), self.plain(model)))
            for key, entry in self._config.models.items()
            if self._config.aliases.get(key, key) == name
        ]

    def on_cloud(self, cloud: str, model: str) -> OnCloud:
        """`cloud` is bedrock, vertex or foundry."""
        name = self.plain(model)
        entry = _listed()["models"].get(name, {})
        facts = {"date": entry.get("date"), **entry.get(cloud, {})}
        if cloud == "bedrock" and not name.startswith("claude-"):
            facts["cache_lifetimes"] = ()  # an ARN may stand for a model that refuses marks
        for _, settings in reversed(self.settings(model)):
            facts |= getattr(settings, cloud) or {}
        return OnCloud(**facts)

    @cached_property
    def dearest(self) -> Price:
        """The highest of each rate that is known, for a model that could be any."""
        configured = (self._config.aliases.get(name, name) for name in self._config.models)
        prices = filter(None, map(self.price, (*_listed()["models"], *configured)))
        rates = Rates(*map(max, *(each for price in prices for each in (price.usual, price.long))))
        return Price(rates, rates)

    def unpriced(self, model: str | None, tokens: TokenCounts) -> Unpriced:
        """Name the price that a call lacks. If `model` has one, it is an advisor's."""
        return "" if self.price(model) else model or "", tokens

    def assumed(self, model: str, tokens: TokenCounts) -> float:
        """Return what a budget counts for the tokens of many requests that had no price."""
        price = self.price(model) or self.dearest
        return Price(price.usual, price.usual).of(tokens)

    def _price(self, model: str | None) -> Price | None:
        if model is None:
            return None
        for _, settings in self.settings(model):
            if settings.price:
                return Price(_rates(settings.price), _rates(settings.price), configured=True)
        if (entry := _listed()["models"].get(self.plain(model))) is None:
            return None
        price = entry["price"]
        return Price(_rates(price), _rates(price.get("long", price)), price.get("above", 0))


def as_id(value: object) -> str | None:
    """`value` if it can be a model's id, and so is safe to store and to show."""
    if isinstance(value, str) and _ID.fullmatch(value) and "sk-ant-" not in value:
        return value
    return None


def plain(model: str) -> str:
    """`us.anthropic.claude-haiku-4-5-20251001-v1:0` and `claude-4.5-haiku` are one model."""
    return _plain(model) if len(model) <= 2048 else model  # the longest ARN


@lru_cache(maxsize=256)
def _plain(model: str) -> str:
    if match := _SPELLING.fullmatch(model.lower()):
        family = match["family"] or match["family2"]
        number = (match["number"] or match["number2"]).replace(".", "-").removesuffix("-0")
        # Up to Claude 3.7, the number comes first.
        return f"claude-{number}-{family}" if number[0] == "3" else f"claude-{family}-{number}"
    return match[1] if (match := _DATED.fullmatch(model)) else model


def count(value: object) -> int:
    if type(value) is int and 0 <= value <= MAX_COUNT:
        return value
    return int(min(value, MAX_COUNT)) if isinstance(value, int | float) and value > 0 else 0


def inner(fields: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Return the object in a field, or an empty one."""
    return value if isinstance(value := fields.get(name), dict) else {}


def table_date() -> str:
    return str(_listed()["date"])


def factor(*, fast: bool = False, us: bool = False, batch: bool = False) -> float:
    """What every price is multiplied by."""
    times = _listed()["times_all"]
    return float(times["fast"] ** fast * times["us"] ** us * times["batch"] ** batch)


def search_price() -> float:
    return float(_listed()["web_search"])


@cache
def _listed() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("models.toml").read_text("utf-8"))


def _rates(given: Mapping[str, float]) -> Rates:
    factors = _listed()["times_input"]
    rates = {name: round(given["input"] * times, 9) for name, times in factors.items()} | {
        name: float(given[name]) for name in Rates._fields if name in given
    }
    return Rates(**rates)
