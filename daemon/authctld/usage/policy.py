"""What a grant allows, and what is sent. Pure functions of the config, grant and request."""

from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any, NamedTuple

from authctl.errors import AuthctlError
from authctld.api import cost, paths
from authctld.api.body import JsonBody
from authctld.api.cost import Estimate, Thread
from authctld.api.models import ModelTable, OnCloud, Price, Unpriced, as_id
from authctld.api.paths import Endpoint
from authctld.api.prompt import Prompt
from authctld.config.schema import Config, Profile

CONTEXT_1M_BETA = "context-1m-2025-08-07"
ASKS_FOR_DEFAULT = (None, "", "default")
_ANY = object()  # stands for a model that the request does not name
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
    account: str | None = None  # grants that name the same one share a day's or a month's budget
    project: str = ""  # the repository or folder that its usage is filed under
    repo: str = ""  # the project's git remote, such as github.com/acme/shop
    stop_at: float | None = None  # percent of a subscription's 5-hour or weekly limit
    outer: "GrantLimits | None" = None  # of the run that this one is in, whose budget it spends too

    @property
    def short_id(self) -> str:
        return self.id[:8]

    @property
    def budget_account(self) -> str:
        return self.account if self.account and self.period != "total" else self.id

    @cached_property
    def chain(self) -> tuple["GrantLimits", ...]:
        """These limits, and those of each run around it. All of them bind."""
        return (self, *self.outer.chain) if self.outer else (self,)

    @cached_property
    def has_budget(self) -> bool:
        return any(each.budget is not None for each in self.chain)

    @cached_property
    def has_models(self) -> bool:
        return any(each.models for each in self.chain)

    @cached_property
    def accounts(self) -> tuple[str, ...]:
        """The accounts of the chain, whether or not they have a budget yet."""
        return tuple({name: 0 for each in self.chain for name in (each.id, each.account) if name})


class Payer(NamedTuple):
    """The profile that a request is billed to, and what its credential is."""

    profile: Profile
    api_key: bool = True  # False for a login's token
    subscription: bool = False
    cloud: str | None = None
    account: str = ""  # whose it is, if that is known


class Checked(NamedTuple):
    body: JsonBody | None  # what to send
    model: str | None = None
    estimate: Estimate | None = None  # if the prompt was read
    price: Price | None = None  # of the dearest model that may answer, if each has one
    thread: Thread | None = None  # that the request makes or continues
    hide_usage: bool = False  # we asked for a chat stream's usage, and the tool did not
    batch: Unpriced | None = None  # the most that a batch can use, if its body was read


class Policy:
    """The rules under one config."""

    def __init__(
        self, config: Config, threads: Callable[[str], Thread | None] = lambda message: None
    ) -> None:
        """`threads` tells what is known of the thread that ends with a message."""
        self.config, self._threads = config, threads
        self.models = ModelTable(config)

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
        settings = (
            limits.cache_retention,
            *(entry.cache_retention for _, entry in self.models.settings(name)),
            payer.profile.cache_retention,
            limits.default_retention if payer.api_key else None,
        )
        return next(filter(None, settings), "none")

    def betas(self, payer: Payer, endpoint: Endpoint, name: str | None) -> tuple[str, ...]:
        """Return the betas to add. The model's setting wins over the profile's."""
        wanted = payer.profile.context_1m
        for _, entry in reversed(self.models.settings(name)):
            wanted = wanted if entry.context_1m is None else entry.context_1m
        is_taken = payer.api_key and endpoint in paths.WITH_MODEL  # a login's token is refused
        return (CONTEXT_1M_BETA,) if wanted and is_taken else ()

    def needs_body(self, limits: GrantLimits, profile: Profile, endpoint: Endpoint) -> bool:
        config = self.config
        renames = config.aliases or config.default_model or profile.default_model
        if renames or endpoint is Endpoint.CHAT or self._needs_prompt(limits, profile):
            return endpoint in paths.WITH_MODEL
        return is_guarded(limits, profile, endpoint)

    def _needs_prompt(self, limits: GrantLimits, profile: Profile) -> bool:
        """Say whether a request may get a cache mark, or come under a model's own settings."""
        usual = limits.cache_retention or profile.cache_retention or limits.default_retention
        return bool(self.config.models) or (usual or "none") != "none"

    def check(
        self, body: JsonBody, limits: GrantLimits, payer: Payer, endpoint: Endpoint
    ) -> Checked:
        """Apply the policy to a request, and refuse it if the grant does not allow it."""
        guarded = is_guarded(limits, payer.profile, endpoint)
        try:
            return self._check(body, limits, payer, endpoint, guarded)
        except AuthctlError as error:
            if error.code != "bad_request":
                raise
            if not guarded:
                return Checked(body)  # the API will judge it
            raise error.about("a budget or a list of models needs each request checked") from None

    def estimate(self, checked: Checked, body: JsonBody, payer: Payer, path: str) -> Checked:
        """Add an estimate to a request that no limit needed one for."""
        if paths.endpoint("POST", path) is Endpoint.BATCH:
            return checked._replace(batch=cost.of_batch(body, self.models))
        prompt, in_path = Prompt(body), paths.cloud_model(path)
        model = as_id(in_path or self.model(body.get("model"), payer.profile))
        thread = self._thread(body, prompt)
        checked = self._estimated(checked._replace(model=model), body, prompt, thread)
        if in_path and checked.estimate and "stream" in path.rpartition("/")[2]:
            return checked._replace(estimate=checked.estimate._replace(stream=True))
        return checked

    def _check(
        self, body: JsonBody, limits: GrantLimits, payer: Payer, endpoint: Endpoint, guarded: bool
    ) -> Checked:
        # First, since it has the quickest way to split a long body.
        prompt = Prompt(body) if guarded or self._needs_prompt(limits, payer.profile) else None
        name = self.model(asked := body.get("model"), payer.profile)
        changes: dict[str, object] = {} if name == asked else {"model": name}
        if hide_usage := endpoint is Endpoint.CHAT and _streams_without_usage(body):
            changes["stream_options"] = (body.get("stream_options") or {}) | {"include_usage": True}
        checked = Checked(None, as_id(name), hide_usage=hide_usage)
        if prompt:
            thread = self._thread(body, prompt)
            retention = self.retention(limits, checked.model, payer)
            if endpoint is Endpoint.MESSAGE and retention != "none":
                cloud = payer.cloud and self.models.on_cloud(payer.cloud.lower(), str(name))
                wanted = "1h" if retention == "long" else "5m"
                accepted = (cloud or OnCloud()).cache_lifetimes
                if not body.raw("thread"):
                    changes |= prompt.add_marks(wanted, accepted)
                elif not thread.marked:  # marks on its blocks would count in every later turn
                    changes |= prompt.add_top_mark(wanted, accepted)
            if guarded:
                budgeted = is_budgeted(limits, payer.profile, endpoint)
                self._check_models([name, *_other_models(body, thread)], limits, budgeted)
            if endpoint in paths.ANSWERS:
                checked = self._estimated(checked, body, prompt, thread)
        return checked._replace(body=body.edited(changes))

    def _thread(self, body: JsonBody, prompt: Prompt) -> Thread:
        before, asked = Thread(), body.get("thread")
        if asked and not (isinstance(asked, dict) and asked.get("type") == "create"):
            message = as_id(asked.get("previous_message_id")) if isinstance(asked, dict) else None
            before = self._threads(message or "") or cost.UNKNOWN_THREAD
        return cost.with_prompt(before, prompt)

    def _estimated(
        self, checked: Checked, body: JsonBody, prompt: Prompt, thread: Thread
    ) -> Checked:
        guess = cost.estimate(body, prompt, thread)
        prices = [
            self.models.dearest if name is _ANY else self.models.price(as_id(name))
            for name in (checked.model, *_other_models(body, thread))
        ]
        price = max(filter(None, prices), key=guess.ceiling) if all(prices) else None
        held = thread if body.raw("thread") else None
        return checked._replace(estimate=guess, price=price, thread=held)

    def _check_models(self, names: list[Any], limits: GrantLimits, priced: bool) -> None:
        """Refuse a request in which a model may answer that is not allowed, or not `priced`."""
        if not all(name is _ANY or as_id(name) for name in names):
            raise AuthctlError("bad_request", "model: a model's id is required", "authctl models")
        for each in (each for each in limits.chain if each.models):
            patterns = [self.config.aliases.get(pattern, pattern) for pattern in each.models]
            for name in names:
                if name is _ANY:
                    raise _not_allowed(each, "a model that the server picks or has on record")
                spellings = (name, self.models.plain(name))
                if not any(s == p or fnmatchcase(s, p) for p in patterns for s in spellings):
                    raise _not_allowed(each, name)
        for name in names if priced else ():
            if name is not _ANY and not self.models.price(name):
                raise _no_price(name)


def _other_models(body: JsonBody, thread: Thread) -> list[Any]:
    """Return the fallbacks and the advisors that may answer too."""
    fallbacks = cost.fallbacks(body)
    names = [_ANY] if fallbacks is None else [entry.get("model") for entry in fallbacks]
    return [*names, *([_ANY] if thread.models is None else thread.models)]


def _no_price(name: str) -> AuthctlError:
    return AuthctlError(
        "forbidden",
        f"a budget applies, and the price of {name} is unknown. Set the tool to use one of "
        "`authctl models`, or put the price in the config, in dollars for a million tokens, "
        f'as a line under [models."{name}"]: price = {{ input = N, output = N }}',
    )


def check_endpoint(limits: GrantLimits, profile: Profile, endpoint: Endpoint) -> None:
    """Refuse a call that would get round a budget or a list of models."""
    unmetered = "this call's cost cannot be known beforehand"
    for each in limits.chain:
        if each.budget is not None and endpoint not in paths.WITHIN_BUDGET:
            message = f"the grant {each.tool} has a budget, and {unmetered}"
            raise AuthctlError("forbidden", message, _SEE_GRANTS)
        if each.models and endpoint in paths.UNCHECKED:
            message = "is for some models only, and this call's model cannot be checked"
            raise AuthctlError("forbidden", f"the grant {each.tool} {message}", _SEE_GRANTS)
    if profile.budget is not None and endpoint in paths.UNCHECKED:
        raise AuthctlError("forbidden", f"the profile {profile.name} has a budget, and {unmetered}")


def is_guarded(limits: GrantLimits, profile: Profile, endpoint: Endpoint) -> bool:
    """Say whether a body that cannot be read must be refused."""
    is_listed = limits.has_models and endpoint in paths.WITH_MODEL
    return is_listed or is_budgeted(limits, profile, endpoint)


def is_budgeted(limits: GrantLimits, profile: Profile, endpoint: Endpoint) -> bool:
    return (limits.has_budget or profile.budget is not None) and endpoint in paths.ANSWERS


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
