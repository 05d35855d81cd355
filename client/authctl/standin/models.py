"""The Models API."""

from authctl.standin.exchange import Json, Reply, api_error


def _model(name: str, display_name: str, released: str, *extras: str) -> Json:
    """Describe a model, with the capabilities that authctl reads."""
    can = ("image_input", "pdf_input", "structured_outputs", "thinking", *extras)
    capabilities: Json = {each: {"supported": each in can} for each in (*can, "effort")}
    capabilities["thinking"]["types"] = {"enabled": {"supported": True}}
    return {
        "type": "model",
        "id": name,
        "display_name": display_name,
        "created_at": f"{released}T00:00:00Z",
        "lifecycle": "active",
        "max_input_tokens": 200_000,
        "max_tokens": 64_000,
        "capabilities": capabilities,
    }


# Newest first, as the API lists them.
MODELS = [
    _model("claude-opus-4-5", "Claude Opus 4.5", "2025-11-24", "effort"),
    _model("claude-haiku-4-5", "Claude Haiku 4.5", "2025-10-15"),
    _model("claude-sonnet-4-5", "Claude Sonnet 4.5", "2025-09-29"),
]


def page(models: list[Json], query: dict[str, str]) -> Reply:
    names, limit = [model["id"] for model in models], int(query.get("limit", "20"))
    if not 1 <= limit <= 1000:
        return api_error(400, "invalid_request_error", "limit must be from 1 to 1000")
    rest = models[names.index(query["after_id"]) + 1 :] if "after_id" in query else models
    data, more = rest[:limit], len(rest) > limit
    first, last = (data[0]["id"], data[-1]["id"]) if data else (None, None)
    return Reply(200, {"data": data, "has_more": more, "first_id": first, "last_id": last})


def one(models: list[Json], name: str) -> Reply:
    for model in models:
        if model["id"] == name:
            return Reply(200, model)
    return api_error(404, "not_found_error", f"model: {name}")
