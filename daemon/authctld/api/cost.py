"""What a request may cost, and what its reply did cost. Pure."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from msgspec import Struct
from msgspec.json import decode

from authctld.api import models
from authctld.api.body import UNREADABLE, JsonBody
from authctld.api.meter import Meter
from authctld.api.models import ModelTable, Price, TokenCounts, Unpriced, as_id, count
from authctld.api.prompt import Prompt

BYTES_A_TOKEN = 3  # typical; the ceiling counts a token for every byte
IMAGE_TOKENS = 5_000  # the API scales larger images down
TOOL_TOKENS = 1_000  # the API's own instructions about tools
CONTEXT_TOKENS = 1_000_000  # the largest context window
OUTPUT_TOKENS = 128_000  # if the request gives no max_tokens
LONGEST_ANSWER = TokenCounts(0, OUTPUT_TOKENS)  # stands for a call of which nothing is known
SEARCHES = 20  # if the web search tool has no max_uses
# Thinking can be hidden, so time is the only sign of it. No model is known to keep this up.
TOKENS_A_SECOND = 200
SECONDS_TO_STOP = 20  # for the API to notice that a stream has been closed

# With these the server takes further steps of its own, and bills each one.
_SERVER_FIELDS = ("mcp_servers", "container", "compaction")
_COMPACTS = re.compile(rb"compact|\\u006|\\u007")  # or an escape that could spell it
# A refusal in these categories is not billed, if it comes before any output.
_FREE_REFUSALS = ("cyber", "cryptanalysis", "general_harms", None)
_SERVER_TOOLS = ("web_search", "web_fetch", "code_execution", "advisor", "tool_search", "mcp_")


class Thread(NamedTuple):
    """What the API holds of a conversation, which a request that continues it does not show."""

    tokens: int = 0
    models: Sequence[str] | None = ()  # its advisors'; None if they could be any
    searches: int = 0
    server_tools: bool = False
    marked: bool = False  # the tool has set cache marks in it


UNKNOWN_THREAD = Thread(CONTEXT_TOKENS, None, SEARCHES, True, True)


class Estimate(NamedTuple):
    """What a request may use, judged from its body before it is sent."""

    likely_input: int
    most: TokenCounts  # in one attempt
    factor: float  # for speed and place
    attempts: int  # more than one with `fallbacks`
    searches: int
    server_steps: bool
    stream: bool

    def ceiling(self, price: Price) -> float:
        tokens = price.of(self.most) * self.factor * self.attempts
        return tokens + self.searches * models.search_price()


class _Params(Struct, gc=False):
    model: str
    max_tokens: int


class _Batched(Struct, gc=False):
    params: _Params


def of_batch(body: JsonBody, table: ModelTable) -> Unpriced | None:
    """Return the most that a batch's requests can use, with the dearest model that they name."""
    try:
        asked = [each.params for each in decode(body.raw("requests"), type=list[_Batched])]
    except UNREADABLE:
        return None
    output, share = sum(count(each.max_tokens) for each in asked), models.factor(batch=True)
    most = TokenCounts(count(len(body) * share), count(output * share))
    names = {as_id(each.model) or "" for each in asked}
    return max(names, key=lambda name: table.assumed(name, most), default=""), most


def fallbacks(body: JsonBody) -> list[dict[str, Any]] | None:
    """The request's fallback attempts, or None if it leaves the choice to the server."""
    entries = body.get("fallbacks") or []
    if isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries):
        return entries
    return None


def with_prompt(thread: Thread, prompt: Prompt) -> Thread:
    """Return `thread` with the tools and the marks of one more request."""
    tools = [tool for tool in prompt.tools if tool.type and tool.type.startswith(_SERVER_TOOLS)]
    advisors = [tool.model for tool in prompt.tools if tool.model is not None]
    searches = sum(count(t.max_uses) or SEARCHES for t in tools if "web_search" in str(t.type))
    return Thread(
        thread.tokens,
        None if thread.models is None else list(dict.fromkeys([*thread.models, *advisors])),
        thread.searches + searches,
        thread.server_tools or bool(tools),
        thread.marked or bool(prompt.marks),
    )


def unread(size: int) -> Estimate:
    """Return the estimate for a body of which only the size is known."""
    most = TokenCounts(min(size, CONTEXT_TOKENS), OUTPUT_TOKENS)
    return Estimate(size // BYTES_A_TOKEN, most, 1.0, 1, 0, False, False)


def estimate(body: JsonBody, prompt: Prompt, thread: Thread) -> Estimate:
    """`thread` is from `with_prompt`. A request outside any thread starts from an empty one."""
    compacts = _COMPACTS.search(body.raw("context_management"))
    server_steps = bool(thread.server_tools or compacts or any(map(body.raw, _SERVER_FIELDS)))
    size = len(body) - prompt.attached_bytes
    extra = prompt.images * IMAGE_TOKENS + (TOOL_TOKENS if prompt.tools else 0) + thread.tokens
    read = CONTEXT_TOKENS if prompt.has_documents else size + extra
    read = min(read, CONTEXT_TOKENS) + (CONTEXT_TOKENS if server_steps else 0)

    others = fallbacks(body)
    given = [body.get("max_tokens"), body.get("max_completion_tokens")]
    own = max((count(limit) for limit in given if type(limit) is int), default=OUTPUT_TOKENS)
    output = max([own, *(count(other.get("max_tokens")) for other in others or ())])
    output *= max(count(body.get("n")), 1)  # OpenAI's number of answers
    speeds = [body.get("speed"), *(other.get("speed") for other in others or ())]
    inherits = thread.marked and thread.tokens > 0  # marks, which may be for an hour
    hour = inherits or any(mark.ttl == "1h" for mark in prompt.marks)
    cached = TokenCounts(0, output, 0, read, read * hour)
    return Estimate(
        size // BYTES_A_TOKEN + extra - thread.tokens,
        cached if prompt.marks or inherits else TokenCounts(read, output),
        models.factor(fast="fast" in speeds, us=body.get("inference_geo") == "us"),
        2 if others is None else 1 + len(others),
        thread.searches,
        server_steps,
        body.get("stream") is True,
    )


def metered(meter: Meter, table: ModelTable, asked: str | None) -> tuple[TokenCounts, float | None]:
    """Return what a reply has used so far, and its cost, or None if a price is missing."""
    usage, answered = meter.usage, meter.model
    tokens = TokenCounts.reported(usage)
    if not meter.final:
        tokens = tokens._replace(output=max(tokens.output, -(-meter.written // BYTES_A_TOKEN)))
    # The price is that of the model that answered, unless the user gave one for the name asked.
    own = table.price(asked)
    main = own if own and own.configured else table.price(answered) or own
    steps = _steps(usage, tokens, answered)
    free = [table.plain(model or "") for model, why in meter.refusals if why in _FREE_REFUSALS]
    dollars, tokens = 0.0, steps[0][1]
    for _, counts in steps[1:]:
        tokens = tokens.plus(counts)
    for model, counts in steps:
        if free and table.plain(model or "") in free and not (counts.output and meter.has_output):
            continue
        if (price := main if model == answered else table.price(model)) is None:
            return tokens, None
        dollars += price.of(counts)
    dollars *= models.factor(
        fast=usage.get("speed") == "fast",
        us=usage.get("inference_geo") == "us",
        batch=usage.get("service_tier") == "batch",
    )
    searches = count(models.inner(usage, "server_tool_use").get("web_search_requests"))
    return tokens, dollars + searches * models.search_price()


def in_batch(message: dict[str, Any], table: ModelTable) -> tuple[TokenCounts, float | None]:
    """Return the tokens and the cost of one result of a batch."""
    (meter := Meter([])).read_whole(message)
    meter.usage = meter.usage | {"service_tier": "batch"}
    return metered(meter, table, None) if meter.final else (TokenCounts(), None)


def _steps(
    usage: Mapping[str, Any], whole: TokenCounts, model: str | None
) -> list[tuple[str | None, TokenCounts]]:
    """Return the model and the counts of each time that the server ran one.

    Each is priced by its own prompt's length. Compaction, advisors and declined attempts are
    billed too, although they are not in the top counts.
    """
    if not isinstance(listed := usage.get("iterations"), list):
        return [(model, whole)]
    steps = [
        (as_id(step.get("model")) or model, TokenCounts.reported(step))
        for step in listed
        if isinstance(step, dict)
    ]
    covered = sum(counts.prompt + counts.output for _, counts in steps)
    return steps if steps and covered >= whole.prompt + whole.output else [(model, whole)]


def broken_off(guess: Estimate, meter: Meter | None, seconds: float) -> Estimate:
    """Narrow an estimate to what a request may have used when its closing counts never came.

    Only a stream is known to stop soon after its connection closes, and only if the server has no
    steps of its own to finish.
    """
    no_step_taken = meter and meter.error and not meter.server_step
    if not guess.stream or (guess.server_steps and not no_step_taken):
        return guess
    read = guess.most
    if meter and (seen := TokenCounts.reported(meter.usage)).prompt:
        # Bedrock may leave the cache's counts out until the end.
        read = seen if not read.cache_write or "cache_read_input_tokens" in meter.usage else read
    written = int((seconds + SECONDS_TO_STOP) * TOKENS_A_SECOND * guess.factor)
    most = read._replace(output=min(written, guess.most.output))
    return guess._replace(most=most, attempts=1, searches=0)
