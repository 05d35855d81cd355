"""Reading a Messages request: its shape, its cache marks and its size in tokens."""

import json
from typing import Any

from authctl.standin.exchange import Json

MAX_CACHE_MARKS = 4
CHARACTERS_A_TOKEN = 4
PDF_TOKENS = 150_000  # whatever its size in the request


class InvalidRequest(Exception):
    """The API would answer 400."""


def json_object(data: bytes) -> Json:
    try:
        body = json.loads(data)
    except ValueError:
        raise InvalidRequest("the body is not valid JSON") from None
    if not isinstance(body, dict):
        raise InvalidRequest("the body must be a JSON object")
    return body


def checked(body: Json) -> Json:
    if not isinstance(body.get("model"), str) or not body["model"]:
        raise InvalidRequest("model: field required")
    if not objects(body.get("messages"), "messages"):
        raise InvalidRequest("messages: at least one message is required")
    if any(m.get("role") not in ("user", "assistant", "system") for m in body["messages"]):
        raise InvalidRequest("messages: unknown role")
    _check_marks(body)
    return body


def _check_marks(body: Json) -> None:
    lifetimes = [ttl for _, ttl in _sized_blocks(body) if ttl]
    if len(lifetimes) > MAX_CACHE_MARKS:
        raise InvalidRequest(f"at most {MAX_CACHE_MARKS} blocks may have cache_control")
    if "5m" in lifetimes and "1h" in lifetimes[lifetimes.index("5m") :]:
        raise InvalidRequest("a 1h cache_control block must not come after a 5m one")
    marked = [block for block in _ordered(body) if block.get("cache_control")]
    wide = [block["cache_control"].get("scope") == "global" for block in marked]
    if wide != sorted(wide, reverse=True):
        raise InvalidRequest("a global cache_control block must not come after a narrower one")
    for block in marked:
        if block.get("type") in ("thinking", "redacted_thinking") or block.get("text") == "":
            raise InvalidRequest("cache_control cannot be set on thinking or on empty text")
        if block.get("defer_loading"):
            raise InvalidRequest("cache_control cannot be set on a deferred tool")
    for message in body["messages"]:
        cleared = message.get("clear_at") == "next_user_message"
        if cleared and any(map(_ttl, blocks(message.get("content", [])))):
            raise InvalidRequest("cache_control cannot be set on a message with clear_at")


def blocks(content: Any) -> list[Json]:
    if isinstance(content, str):
        return [{"type": "text", "text": content}]
    return objects(content, "content")


def text_of(content: Any) -> str:
    return "\n".join(str(b.get("text", "")) for b in blocks(content) if b.get("type") == "text")


def tokens(value: Any) -> int:
    return max(1, len(json.dumps(value, ensure_ascii=False)) // CHARACTERS_A_TOKEN)


def input_tokens(body: Json) -> int:
    return sum(size for size, _ in _sized_blocks(body))


def input_usage(body: Json) -> Json:
    """Split the input among plain tokens, cache writes and cache reads.

    No cache is kept, so that equal requests get equal replies. Marked input counts as
    written; once the assistant has had a turn, what the first mark covers counts as read.
    """
    cached = {"read": 0, "5m": 0, "1h": 0}
    warm = any(message["role"] == "assistant" for message in body["messages"])
    plain = 0
    for size, ttl in _sized_blocks(body):
        plain += size
        if ttl:
            cached["read" if warm else ttl] += plain
            plain, warm = 0, False
    return {
        "input_tokens": plain,
        "cache_creation_input_tokens": cached["5m"] + cached["1h"],
        "cache_read_input_tokens": cached["read"],
        "cache_creation": {
            "ephemeral_5m_input_tokens": cached["5m"],
            "ephemeral_1h_input_tokens": cached["1h"],
        },
    }


def _sized_blocks(body: Json) -> list[tuple[int, str | None]]:
    """Each block's tokens and cache lifetime, in the order that the cache reads them."""
    sized: list[tuple[int, str | None]] = []
    for block in _ordered(body):
        if block.get("type") == "tool_result":
            sized += [(0, _ttl(inner)) for inner in blocks(block.get("content", []))]
        size = tokens({k: v for k, v in block.items() if k != "cache_control"})
        source = block.get("source") if block.get("type") == "document" else None
        if isinstance(source, dict) and source.get("type") in ("base64", "url", "file"):
            size = PDF_TOKENS
        sized.append((size, _ttl(block)))
    # A top-level mark falls on the last block, and takes no slot if that has the same one.
    if (ttl := _ttl(body)) and not (sized and sized[-1][1] == ttl):
        sized.append((0, ttl))
    return sized


def _ordered(body: Json) -> list[Json]:
    ordered = [*objects(body.get("tools", []), "tools"), *blocks(body.get("system", []))]
    for message in body["messages"]:
        ordered += blocks(message.get("content"))
    return ordered


def _ttl(block: Json) -> str | None:
    mark = block.get("cache_control")
    if mark is None:
        return None
    if not isinstance(mark, dict) or mark.get("type") != "ephemeral":
        raise InvalidRequest("cache_control: type must be ephemeral")
    if (ttl := mark.get("ttl", "5m")) not in ("5m", "1h"):
        raise InvalidRequest("cache_control: ttl must be 5m or 1h")
    return str(ttl)


def objects(value: Any, name: str) -> list[Json]:
    if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        raise InvalidRequest(f"{name}: must be a list of objects")
    return value
