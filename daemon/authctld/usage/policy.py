"""What a grant allows, and what is sent. Pure functions of the config, grant and request."""

from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from authctl.errors import AuthctlError
from authctld.api import cost, paths
from authctld.api.body import JsonBody
from authctld.api.cost import Estimate
from authctld.api.models import ModelTable, OnCloud, Price, as_id
from authctld.api.paths import Endpoint
from authctld.config.schema import Config, Profile

CONTEXT_1M_BETA = "context-1m-2025-08-07"
ASKS_FOR_DEFAULT = (None, "", "default")
_SEE_GRANTS = "authctl grant list"


@dataclass(frozen=True)
class GrantLimits:
    id: str  # never reused, so that a new grant of the same name starts with a fresh budget
    tool: str
    models: tuple[str, ...] = ()  # names, aliases or shell-style patterns; empty allows any
    requests_per_minute: float | None = None
    budget: float | None = None  # dollars
    period: str = "total"  # or "day", or "month"
    cache_retention: str | None = None
    default_retention: str | None = None  # where nothing else sets one; for API keys only
    account: str | None = None  # grants that name the same one share a budget
    project: str = ""  # the repository or folder that its usage is filed under
    repo: str = ""  # the project's git remote, such as github.com/acme/shop
    stop_at: float | None = None  # percent of a subscription's 5-hour or weekly limit
    outer: "GrantLimits | None" = None  # of the run that this one is in, whose budget it spends too

    @property
    def short_id(self) -> str:
        return self.id[:8]


class Payer(NamedTuple):
    """The profile that a request is billed to, and what its credential is."""

    profile: Profile
    api_key: bool = True  # False for a login's token
    subscription: bool = False
    cloud: str | None = None


class Checked(NamedTuple):
    body: JsonBody | None  # what to send
    model: str | None = None
    estimate: Estimate | None = None  # where a budget or a rate limit needs one
    price: Price | None = None  # for a budget: of the most expensive model that may answer
    hide_usage: bool = False  # we asked for a chat stream's usage, and the tool did not


class Policy:
    """The rules under one config."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.models = ModelTable(config)
        settings = config.models.values()
        self._limits_models = any(m.requests_per_minute or m.tokens_per_minute for m in settings)
        self._marks_models = any(m.cache_retention in ("short", "long") for m in settings)

    def default_model(self, profile: Profile) -> str | None:
        name = profile.default_model or self.config.default_model
        return self.config.aliases.get(name, name) if name else None

    def model(self, asked: Any, profile: Profile) -> Any:
        """What to send for the `model` that a tool asked for."""
        if isinstance(asked, str) and asked in self.config.aliases:
            return self.config.aliases[asked]
        if asked in ASKS_FOR_DEFAULT:
            return self.default_model(profile) or asked
        return asked

    def retention(self, limits: GrantLimits, name: str | None, payer: Payer) -> str:
        """The most specific setting wins: the grant's, the model's, then the profile's."""
        by_model = self.models.settings(name) if name and self.config.models else []
        settings = (
            limits.cache_retention,
            *(entry.cache_retention for _, entry in by_model),
            payer.profile.cache_retention,
            limits.default_retention if payer.api_key else None,
        )
        return next(filter(None, settings), "none")

    def needs_body(self, limits: GrantLimits, profile: Profile, endpoint: Endpoint) -> bool:
        if endpoint not in paths.WITH_MODEL:
            return False
        renames = self.config.aliases or self.config.default_model or profile.default_model
        if renames or endpoint is Endpoint.CHAT or is_guarded(limits, profile, endpoint):
            return True
        return self._limits_models_at(endpoint) or self._may_mark(limits, profile, endpoint)

    def _limits_models_at(self, endpoint: Endpoint) -> bool:
        return self._limits_models and endpoint in paths.ANSWERS

    def _may_mark(self, limits: GrantLimits, profile: Profile, endpoint: Endpoint) -> bool:
        """False if no such request gets a cache mark, whatever its model."""
        usual = limits.cache_retention or profile.cache_retention or limits.default_retention
        by_model = self._marks_models and not limits.cache_retention
        return endpoint is Endpoint.MESSAGE and (by_model or (usual or "none") != "none")

    def check(
        self, body: JsonBody, limits: GrantLimits, payer: Payer, endpoint: Endpoint
    ) -> Checked:
        """Apply the policy to a request, and refuse it if the grant does not allow it."""
        try:
            return self._check(body, limits, payer, endpoint)
        except AuthctlError as error:
            if error.code != "bad_request":
                raise
            if not is_guarded(limits, payer.profile, endpoint):
                return Checked(body)  # the API will judge it
            raise error.about("a budget or a list of models needs each request checked") from None

    def _check(
        self, body: JsonBody, limits: GrantLimits, payer: Payer, endpoint: Endpoint
    ) -> Checked:
        profile, prompt = payer.profile, None
        guarded = is_guarded(limits, profile, endpoint)
        may_mark = self._may_mark(limits, profile, endpoint)
        budgeted = _is_budgeted(limits, profile, endpoint)
        estimated = budgeted or self._limits_models_at(endpoint)
        if guarded or estimated or may_mark:
            from authctld.api.prompt import Prompt  # a daemon that reads no body never needs it

            prompt = Prompt(body)  # first, since it has the quickest way to split a long body
        asked = body.get("model")
        name = self.model(asked, profile)
        changes: dict[str, object] = {} if name == asked else {"model": name}
        if hide_usage := endpoint is Endpoint.CHAT and _streams_without_usage(body):
            changes["stream_options"] = (body.get("stream_options") or {}) | {"include_usage": True}
        model, guess, price = as_id(name), None, None
        if prompt and may_mark and (retention := self.retention(limits, model, payer)) != "none":
            facts = (
                self.models.on_cloud(payer.cloud.lower(), str(name)) if payer.cloud else OnCloud()
            )
            changes |= prompt.add_marks(
                "1h" if retention == "long" else "5m", facts.cache_lifetimes
            )
        if prompt and estimated:
            guess = cost.estimate(body, prompt)
        if prompt and guarded:
            fallbacks = cost.fallbacks(body)
            if fallbacks is None and limits.models:
                raise _not_allowed(limits, "a fallback model that the server picks")
            names = [name, *(entry.get("model") for entry in fallbacks or ())]
            names += [tool.model for tool in prompt.tools if tool.model is not None]
            ids = [self._allowed(each, limits) for each in names]
            if budgeted and guess:
                prices = [self._priced(each) for each in ids]
                prices += self.models.all_prices() if fallbacks is None else []
                price = max(prices, key=guess.ceiling) if prices[1:] else prices[0]
        return Checked(body.edited(changes), model, guess, price, hide_usage)

    def _allowed(self, named: object, limits: GrantLimits) -> str:
        if (name := as_id(named)) is None:
            raise AuthctlError("bad_request", "model: a model's id is required", "authctl models")
        if limits.models:
            patterns = [self.config.aliases.get(pattern, pattern) for pattern in limits.models]
            spellings = (name, self.models.plain(name))
            if not any(s == p or fnmatchcase(s, p) for p in patterns for s in spellings):
                raise _not_allowed(limits, name)
        return name

    def _priced(self, name: str) -> Price:
        if price := self.models.price(name):
            return price
        raise AuthctlError(
            "forbidden",
            f"a budget applies, and the price of {name} is unknown. Set the tool to use one of "
            "`authctl models`, or put the price in the config, in dollars for a million tokens, "
            f'as a line under [models."{name}"]: price = {{ input = N, output = N }}',
        )


def check_endpoint(limits: GrantLimits, profile: Profile, endpoint: Endpoint) -> None:
    """Refuse a call that would get round a budget or a list of models."""
    grant, unmetered = f"the grant {limits.tool}", "this call's cost cannot be known beforehand"
    if limits.budget is not None and endpoint not in paths.WITHIN_BUDGET:
        raise AuthctlError("forbidden", f"{grant} has a budget, and {unmetered}", _SEE_GRANTS)
    if endpoint in paths.UNCHECKED:
        if limits.models:
            message = f"{grant} is for some models only, and this call's model cannot be checked"
            raise AuthctlError("forbidden", message, _SEE_GRANTS)
        if profile.budget is not None:
            message = f"the profile {profile.name} has a budget, and {unmetered}"
            raise AuthctlError("forbidden", message)


def is_guarded(limits: GrantLimits, profile: Profile, endpoint: Endpoint) -> bool:
    """Whether a body that cannot be read must be refused."""
    return bool(limits.models) or _is_budgeted(limits, profile, endpoint)


def _is_budgeted(limits: GrantLimits, profile: Profile, endpoint: Endpoint) -> bool:
    return (limits.budget is not None or profile.budget is not None) and endpoint in paths.ANSWERS


def betas(payer: Payer, endpoint: Endpoint) -> tuple[str, ...]:
    # The API refuses this one with an OAuth token.
    wanted = payer.profile.context_1m and payer.api_key and endpoint in paths.WITH_MODEL
    return (CONTEXT_1M_BETA,) if wanted else ()


def _streams_without_usage(body: JsonBody) -> bool:
    options = body.get("stream_options") or {}
    if not isinstance(options, dict):
        raise AuthctlError("bad_request", "stream_options must be an object")
    return bool(body.raw("stream")) and options.get("include_usage") is not True


def _not_allowed(limits: GrantLimits, what: str) -> AuthctlError:
    message = f"the grant {limits.tool} allows {', '.join(limits.models)}, and not {what}"
    if part := next((each for each in limits.models if f"-{each}-" in what), None):
        message += f". For the whole family, pass --model '*{part}*'"
    return AuthctlError("forbidden", message, _SEE_GRANTS)
