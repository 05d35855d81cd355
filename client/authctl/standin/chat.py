"""The Messages API in OpenAI's format: /v1/chat/completions."""

import json

from authctl.standin import messages, prompt
from authctl.standin.bill import Bill
from authctl.standin.exchange import Json, Reply, Request

_CREATED = 1767225600


def create(request: Request, bill: Bill) -> Reply:
    """Answer with text. The endpoint has no prompt caching, and the stand-in calls no tool."""
    asked = prompt.json_object(request.body)
    if "stream_options" in asked and not asked.get("stream"):
        raise prompt.InvalidRequest("stream_options needs stream")
    turns = prompt.objects(asked.get("messages"), "messages")
    said = "\n".join(prompt.text_of(turn.get("content") or "") for turn in turns)
    body = {
        "model": asked.get("model"),
        "max_tokens": asked.get("max_completion_tokens") or asked.get("max_tokens") or 4096,
        "messages": [{"role": "user", "content": said}],
        "metadata": {"user_id": asked.get("user")},
    }
    message = messages.answer(prompt.checked(body), request.sha256[:24])
    bill.add(request, body, message)
    read, written = message["usage"]["input_tokens"], message["usage"]["output_tokens"]
    usage = {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}
    head = {"id": message["id"], "created": _CREATED, "model": message["model"]}
    answer = {"role": "assistant", "content": messages.REPLY_TEXT}
    if not asked.get("stream"):
        choice = {"index": 0, "message": answer, "finish_reason": "stop"}
        return Reply(200, head | {"object": "chat.completion", "choices": [choice], "usage": usage})
    chunks: list[Json] = [
        {"choices": [{"index": 0, "delta": answer, "finish_reason": None}]},
        {"choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}]},
    ]
    if (asked.get("stream_options") or {}).get("include_usage"):
        chunks.append({"choices": [], "usage": usage})
    lines = [json.dumps(head | {"object": "chat.completion.chunk"} | chunk) for chunk in chunks]
    return Reply.stream(f"data: {line}\n\n".encode() for line in [*lines, "[DONE]"])
