"""Translate a reply's `usage` from OpenAI's format and the gateways' into Anthropic's. Pure."""

from typing import Any

from authctld.api.models import TokenCounts, count, inner

_DETAILS, _SEARCHES = "prompt_tokens_details", "web_search_requests"
_HOUR = "ephemeral_1h_input_tokens"
_WRITTEN = ("cache_creation_tokens", "cache_write_tokens")
_FOREIGN = (_DETAILS, _SEARCHES, *_WRITTEN, "cached_tokens", "prompt_tokens", "completion_tokens")


def translated(usage: dict[str, Any]) -> dict[str, Any]:
    """Return `usage` with Anthropic's fields filled in. A count given twice is taken once."""
    if usage.keys().isdisjoint(_FOREIGN):
        return usage
    own, details = TokenCounts.reported(usage), inner(usage, _DETAILS)
    lifetimes = inner(details, "cache_creation_token_details")
    tables = usage, details, lifetimes, inner(usage, "server_tool_use")

    def most(*names: str) -> int:
        return max(count(table.get(name)) for table in tables for name in names)

    read = most("cache_read_input_tokens", "cached_tokens")
    hour = max(own.cache_write_1h, most(_HOUR))
    written = max(own.cache_write, hour, most("cache_creation_input_tokens", *_WRITTEN))
    fields = {
        "cache_read_input_tokens": read,
        "cache_creation_input_tokens": written,
        "cache_creation": hour and {_HOUR: hour},
        "server_tool_use": most(_SEARCHES) and {_SEARCHES: most(_SEARCHES)},
    }
    usage = usage | {name: value for name, value in fields.items() if value}
    if "completion_tokens" in usage:
        usage["output_tokens"] = own.output or usage["completion_tokens"]
    if "prompt_tokens" in usage:
        # It should include the cache's tokens. Where it cannot, the gateway has left them out.
        prompt = count(usage["prompt_tokens"])
        plain = next(n for n in (prompt - read - written, prompt - read, prompt) if n >= 0)
        usage["input_tokens"] = min(own.input or plain, plain)
    return usage
