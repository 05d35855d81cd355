"""Translate a reply's `usage` from OpenAI's format and the gateways' into Anthropic's. Pure."""

from typing import Any

from authctld.api.models import count, inner_count

_DETAILS = "prompt_tokens_details"
_READ = ("cached_tokens",)
_WRITTEN = ("cache_creation_tokens", "cache_write_tokens")
_FOREIGN = (
    _DETAILS,
    "prompt_tokens",
    "completion_tokens",
    "web_search_requests",
    *_READ,
    *_WRITTEN,
)


def translated(usage: dict[str, Any]) -> dict[str, Any]:
    """Return `usage` with Anthropic's fields filled in. A count given twice is taken once."""
    if usage.keys().isdisjoint(_FOREIGN):
        return usage
    details = found if isinstance(found := usage.get(_DETAILS), dict) else {}

    def most(*names: str) -> int:
        return max(count(table.get(name)) for table in (usage, details) for name in names)

    read = most("cache_read_input_tokens", *_READ)
    hour = max(
        inner_count(usage, "cache_creation", "ephemeral_1h_input_tokens"),
        inner_count(details, "cache_creation_token_details", "ephemeral_1h_input_tokens"),
    )
    written = max(
        most("cache_creation_input_tokens", *_WRITTEN),
        hour + inner_count(usage, "cache_creation", "ephemeral_5m_input_tokens"),
    )
    searches = max(
        most("web_search_requests"), inner_count(usage, "server_tool_use", "web_search_requests")
    )
    fields = {
        "cache_read_input_tokens": read,
        "cache_creation_input_tokens": written,
        "cache_creation": hour and {"ephemeral_1h_input_tokens": hour},
        "server_tool_use": searches and {"web_search_requests": searches},
    }
    usage = usage | {name: value for name, value in fields.items() if value}
    if "completion_tokens" in usage:
        usage["output_tokens"] = usage.get("output_tokens") or usage["completion_tokens"]
    if "prompt_tokens" in usage:
        # It should include the cache's tokens. Where it cannot, the gateway has left them out.
        prompt = count(usage["prompt_tokens"])
        plain = next(n for n in (prompt - read - written, prompt - read, prompt) if n >= 0)
        usage["input_tokens"] = min(count(usage.get("input_tokens")) or plain, plain)
    return usage
