"""`ask`: one prompt, and its answer as it comes."""

import json
import os
from argparse import Namespace
from collections.abc import Iterator

from authctl.cli import ask_input
from authctl.cli.ask_output import Answer, Screen
from authctl.cli.command import JSON, PROFILE, UsageError, command, flag, number, option
from authctl.cli.terminal import print_json, say, warn
from authctl.common.api import PAYER_HEADER
from authctl.common.messages.usage import usage_model
from authctl.connection import call
from authctl.errors import AuthctlError
from authctl.run.api import Api, Json, connected, supports

_EXAMPLES = """\
authctl ask why is the sky blue
git diff | authctl ask -s "Be brief" review this
authctl ask --image chart.png --thinking what stands out
authctl ask --tools tools.json --json what is the weather in Oslo"""

MAX_TOKENS = 4096
_LEAST_THINKING = 1024  # the API's
_temperature = number(float, 0.0, 1.0, "from 0 to 1")
_tokens = number(int, 1, 10**9, "a number of tokens, 1 or more")
_CUT_SHORT = {
    "max_tokens": "the answer was cut short; raise --max-tokens",
    "model_context_window_exceeded": "the answer was cut short: the model's context is full",
    "refusal": "the model declined to go on",
    "pause_turn": "the API paused before the answer was finished",
}


@command(
    "ask",
    _EXAMPLES,
    option("prompt PROMPT", "it follows whatever comes on stdin", nargs="*"),
    PROFILE,
    option("-m --model M", "a model or an alias (or set ANTHROPIC_MODEL)"),
    option("-s --system TEXT", "the system prompt"),
    option("-t --temperature T", "from 0 to 1", type=_temperature),
    option("--max-tokens N", f"the most output (default: {MAX_TOKENS})", type=_tokens),
    option("--image FILE", "an image or its URL; can be repeated", action="append"),
    flag("--thinking", "let the model think first, on stderr"),
    option("--thinking-budget N", "the same, for at most N tokens", type=_tokens),
    option("--tools FILE", "tool definitions, as JSON", action="append"),
    JSON,
    intermixed=True,
)
def _run(args: Namespace) -> None:
    request, answer, screen = _request(args), Answer(), Screen()
    with connected("ask", args.profile, warn, default_retention="short") as api:
        request["model"] = _model(api, args.model or os.environ.get("ANTHROPIC_MODEL", ""))
        if args.thinking or args.thinking_budget:
            request["thinking"] = _thinking(api, request, args.thinking_budget)
        try:
            for event in _events(api, request):
                if (piece := answer.take(event)) and not args.json:
                    screen.show(*piece)
        finally:
            screen.end_line()
    if not answer.complete:
        raise AuthctlError("unreachable", f"{api.profile}: the answer ended before it was whole")
    if api.billed != api.profile:
        say(f"authctl: {api.profile} could not be used, so its fallback {api.billed} was billed")
    result = answer.result()
    if args.json:
        print_json({"profile": api.billed, **result})
        return
    for made in result["tool_calls"]:
        screen.show("text", f"{made['name']} {json.dumps(made['input'], ensure_ascii=False)}\n")
    if warning := _CUT_SHORT.get(str(result["stop_reason"])):
        say(f"authctl: {warning}")


def _request(args: Namespace) -> Json:
    """All that can be wrong without asking anybody, so that it is found first."""
    budget = args.thinking_budget or 0
    most = args.max_tokens or MAX_TOKENS + budget
    if budget and not _LEAST_THINKING <= budget < most:
        raise UsageError(f"--thinking-budget must be {_LEAST_THINKING} or more, below --max-tokens")
    images = [ask_input.image(source) for source in args.image or ()]
    optional = {
        "system": ask_input.argument(args.system, "the system prompt") if args.system else None,
        "temperature": args.temperature,
        "tools": [tool for path in args.tools or () for tool in ask_input.tools(path)] or None,
    }
    content = [*images, {"type": "text", "text": ask_input.prompt(args.prompt)}]
    return {
        "max_tokens": most,
        "stream": True,
        **{key: value for key, value in optional.items() if value is not None},
        "messages": [{"role": "user", "content": content}],
    }


def _model(api: Api, asked: str) -> str:
    """The one asked for, or the default, or the newest Sonnet. A name kept here would retire."""
    asked = ask_input.argument(asked.strip(), "the model's name")
    if name := call(usage_model, name=api.profile, asked=asked)["model"]:
        return str(name)
    advice = "No model is named: pass --model, or set default_model in the config"
    try:
        listed = [model for model in api.models() if model.get("lifecycle") != "retired"]
    except AuthctlError as error:
        if not error.has_code("unsupported", "api_error"):
            raise
        raise AuthctlError(error.code, f"listing the models: {error.message}. {advice}") from None
    if not listed:
        raise AuthctlError("bad_input", f"{api.profile} lists no model. {advice}")
    return str(next((model for model in listed if "sonnet" in model["id"]), listed[0])["id"])


def _thinking(api: Api, request: Json, budget: int | None) -> Json:
    """Older models need a budget, and newer ones refuse one."""
    if budget is None:
        try:
            model = api.model(request["model"])
        except AuthctlError:  # a cloud or a gateway
            model = {}
        kinds = ("thinking", "types")
        if supports(model, *kinds, "enabled") and not supports(model, *kinds, "adaptive"):
            budget = max(_LEAST_THINKING, request["max_tokens"] // 2)
    kind = {"type": "enabled", "budget_tokens": budget} if budget else {"type": "adaptive"}
    return kind | {"display": "summarized"}


def _events(api: Api, request: Json) -> Iterator[Json]:
    from httpx_sse import EventSource, SSEError

    body, headers = json.dumps(request).encode(), {"content-type": "application/json"}
    with api.http.stream("POST", "/v1/messages", content=body, headers=headers) as reply:
        if not reply.is_success:
            api.read(reply)
        api.billed = reply.headers.get(PAYER_HEADER, api.profile)
        try:
            for sent in EventSource(reply).iter_sse():
                event = sent.json() if sent.data.lstrip().startswith("{") else {}
                if event.get("type") == "error":
                    raise api.failure(event, "broke off")
                yield event
        except (SSEError, ValueError):
            raise api.garbled() from None
