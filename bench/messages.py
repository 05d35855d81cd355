"""The requests and replies that pass through the proxies."""

import json

KEY = "fake-key-0123456789abcdef0123456789abcdef0123456789"
MODEL = "claude-sonnet-4-5"
TEXT = "The upstream has answered."
OUTPUT_TOKENS = 7

REPLY = {
    "id": "msg_01XFDUDYJgAACzvnptvVoYEL",
    "type": "message",
    "role": "assistant",
    "model": MODEL,
    "content": [{"type": "text", "text": TEXT}],
    "stop_reason": "end_turn",
    "stop_sequence": None,
    "usage": {
        "input_tokens": 500,
        "cache_creation_input_tokens": 0,
        "cache_read_input_tokens": 0,
        "output_tokens": OUTPUT_TOKENS,
    },
}


def prompt(size, **fields):
    """A request body of exactly `size` bytes."""

    def body(text):
        messages = [{"role": "user", "content": text}]
        return json.dumps({"model": MODEL, "max_tokens": 64, "messages": messages, **fields})

    return body(("word " * size)[: size - len(body(""))]).encode()


def conversation(calls, size=None):
    """An agent's request: tools, a system prompt, and `calls` uses of a tool with their results.

    By default it has 411 KB for each 200 calls.
    """
    size = size or calls * 2055
    field = {"type": "string", "description": "The absolute path of the file to work on."}
    schema = {"type": "object", "properties": dict.fromkeys("abcd", field), "required": ["a"]}
    tools = [
        {"name": f"tool_{n}", "description": "It does one thing. " * 30, "input_schema": schema}
        for n in range(20)
    ]
    system = [{"type": "text", "text": "You are a careful programmer.\n" * 300}]
    code = '    if name == "café":\n        return self.items[index]  # see "notes"\n' * 100

    def body(length):
        turns = [{"role": "user", "content": "Fix the failing test."}]
        for n in range(calls):
            arguments = {"a": f"/src/module_{n}.py", "b": "def main"}
            use = {"type": "tool_use", "id": f"toolu_{n:024}", "name": "tool_1", "input": arguments}
            result = {"type": "tool_result", "tool_use_id": use["id"], "content": code[:length]}
            said = {"type": "text", "text": "I will read the next file."}
            turns.append({"role": "assistant", "content": [said, use]})
            turns.append({"role": "user", "content": [result]})
        request = {"model": MODEL, "max_tokens": 64, "system": system, "tools": tools}
        return json.dumps(
            request | {"messages": turns}, ensure_ascii=False, separators=",:"
        ).encode()

    bare, whole = len(body(0)), len(json.dumps(code, ensure_ascii=False).encode())
    return body(round((size - bare) / calls * len(code) / whole))


def _event(kind, **fields):
    return f"event: {kind}\ndata: {json.dumps({'type': kind, **fields})}\n\n".encode()


def delta(text):
    return _event("content_block_delta", index=0, delta={"type": "text_delta", "text": text})


OPENING = _event(
    "message_start",
    message=REPLY
    | {"content": [], "stop_reason": None, "usage": REPLY["usage"] | {"output_tokens": 1}},
) + _event("content_block_start", index=0, content_block={"type": "text", "text": ""})

CLOSING = (
    _event("content_block_stop", index=0)
    + _event(
        "message_delta", delta={"stop_reason": "end_turn"}, usage={"output_tokens": OUTPUT_TOKENS}
    )
    + _event("message_stop")
)
