"""The Messages API. A reply depends on nothing but the request's body."""

import json
import re
from collections.abc import Iterator

from authctl.standin import prompt
from authctl.standin.bill import Bill
from authctl.standin.exchange import Json, Reply, Request

REPLY_TEXT = "Hello from the authctl stand-in. No model wrote this."
THINKING_TEXT = "The stand-in only pretends to think."
TOOL_RESULT_TEXT = "The stand-in got this tool result: "

SEARCHES = 2  # made for every request that has the web search tool
SEARCH_TOKENS = 20_000  # of input, for each search

_CALL = re.compile(r"\bcall ([\w-]+) (?=\{)")
_DELTA_LENGTH = 16


def create(request: Request, bill: Bill | None = None) -> Reply:
    body = _read(request)
    message = answer(body, request.sha256[:24])
    if bill:
        bill.add(request, body, message)
    if not body.get("stream"):
        return Reply(200, message)
    return Reply.stream(
        f"event: {event['type']}\ndata: {json.dumps(event)}\n\n".encode()
        for event in _events(message, prompt.input_usage(body))
    )


def answer(body: Json, tag: str) -> Json:
    if type(body.get("max_tokens")) is not int or body["max_tokens"] < 1:
        raise prompt.InvalidRequest("max_tokens: a positive integer is required")
    content = [_block(body, tag)]
    thinking = body.get("thinking")
    if isinstance(thinking, dict) and thinking.get("type") != "disabled":
        content.insert(0, {"type": "thinking", "thinking": THINKING_TEXT, "signature": tag})
    usage = prompt.input_usage(body)
    usage["output_tokens"] = min(prompt.tokens(content), body["max_tokens"])
    if any(str(tool.get("type")).startswith("web_search") for tool in body.get("tools", [])):
        usage["input_tokens"] += SEARCHES * SEARCH_TOKENS
        usage["server_tool_use"] = {"web_search_requests": SEARCHES, "web_fetch_requests": 0}
    return {
        "id": f"msg_{tag}",
        "type": "message",
        "role": "assistant",
        "model": body["model"],
        "content": content,
        "stop_reason": "tool_use" if content[-1]["type"] == "tool_use" else "end_turn",
        "stop_sequence": None,
        "usage": usage,
    }


def count_tokens(request: Request) -> Reply:
    return Reply(200, {"input_tokens": prompt.input_tokens(_read(request))})


def _read(request: Request) -> Json:
    """A body that was too large to keep is answered like a short, unstreamed greeting."""
    if request.length > len(request.body):
        greeting = {"role": "user", "content": "hello"}
        return {"model": "claude-haiku-4-5", "max_tokens": 1024, "messages": [greeting]}
    return prompt.checked(prompt.json_object(request.body))


def _block(body: Json, tag: str) -> Json:
    """Echo a tool result, or make the call that the user spelled out, or say hello."""
    turn: list[Json] = []  # all that the user has said since the assistant last spoke
    for message in body["messages"]:
        if message["role"] == "assistant":
            turn = []
        elif message["role"] == "user":
            turn += prompt.blocks(message["content"])
    results = [prompt.text_of(b.get("content", "")) for b in turn if b.get("type") == "tool_result"]
    if results:
        return {"type": "text", "text": TOOL_RESULT_TEXT + "\n".join(results)}
    text = prompt.text_of(turn)
    for call in _CALL.finditer(text) if body.get("tools") else ():
        try:
            arguments, _ = json.JSONDecoder().raw_decode(text, call.end())
        except ValueError:
            continue
        return {"type": "tool_use", "id": f"toolu_{tag}", "name": call[1], "input": arguments}
    return {"type": "text", "text": REPLY_TEXT}


def _events(message: Json, at_start: Json) -> Iterator[Json]:
    usage = message["usage"]
    opening: Json = {"content": [], "stop_reason": None, "usage": at_start | {"output_tokens": 1}}
    yield {"type": "message_start", "message": message | opening}
    for index, block in enumerate(message["content"]):
        empty, deltas = _split(block)
        yield {"type": "content_block_start", "index": index, "content_block": block | empty}
        if index == 0:
            yield {"type": "ping"}
        for delta in deltas:
            yield {"type": "content_block_delta", "index": index, "delta": delta}
        yield {"type": "content_block_stop", "index": index}
    yield {
        "type": "message_delta",
        "delta": {"stop_reason": message["stop_reason"], "stop_sequence": None},
        "usage": {name: count for name, count in usage.items() if name != "cache_creation"},
    }
    yield {"type": "message_stop"}


def _split(block: Json) -> tuple[Json, list[Json]]:
    """The fields that a streamed block starts with empty, and the deltas that fill them."""
    if block["type"] == "tool_use":
        arguments = json.dumps(block["input"])
        return {"input": {}}, _deltas("input_json_delta", "partial_json", arguments)
    if block["type"] == "thinking":
        deltas = _deltas("thinking_delta", "thinking", block["thinking"])
        signature = {"type": "signature_delta", "signature": block["signature"]}
        return {"thinking": "", "signature": ""}, [*deltas, signature]
    return {"text": ""}, _deltas("text_delta", "text", block["text"])


def _deltas(kind: str, field: str, text: str) -> list[Json]:
    starts = range(0, len(text), _DELTA_LENGTH)
    return [{"type": kind, field: text[start : start + _DELTA_LENGTH]} for start in starts]
