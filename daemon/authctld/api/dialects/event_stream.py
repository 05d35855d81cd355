"""From an AWS event stream to server-sent events."""

import base64
import json
import re
import struct
from collections.abc import Mapping
from typing import Any

from authctld.api.body import json_object
from authctld.api.dialect import Headers, Translation, header
from authctld.api.dialects import common

_STATUSES = {
    "validationexception": 400,
    "modeltimeoutexception": 408,
    "throttlingexception": 429,
    "serviceunavailableexception": 503,
}
_CACHE_COUNTS = {
    "cacheReadInputTokenCount": "cache_read_input_tokens",
    "cacheWriteInputTokenCount": "cache_creation_input_tokens",
}


def translation(headers: Headers) -> Translation | None:
    """None unless the reply is an AWS event stream."""
    framed = b"amazon.eventstream" in header(headers, b"content-type")
    return _EventStream(headers) if framed else None


class _EventStream:
    def __init__(self, headers: Headers) -> None:
        from botocore.eventstream import EventStreamBuffer

        self.headers = common.plain_headers(headers, b"text/event-stream; charset=utf-8")
        self._frames: Any = EventStreamBuffer()
        self._ended = False

    def feed(self, data: bytes) -> bytes:
        from botocore.eventstream import ParserError

        if self._ended:
            return b""
        events = []
        self._frames.add_data(data)
        try:
            for frame in self._frames:
                events.append(self._event(frame.headers, json_object(frame.payload)))
                if self._ended:
                    break
        except (ParserError, struct.error, LookupError, TypeError, ValueError):
            events.append(self._error(500, "Bedrock's stream is damaged"))
        return b"".join(events)

    def finish(self) -> bytes:
        # Otherwise a tool could take half an answer for the whole.
        return b"" if self._ended else self._error(500, "Bedrock's stream ended early")

    def _event(self, headers: Mapping[str, Any], payload: Mapping[str, Any]) -> bytes:
        if headers.get(":message-type") != "event":
            name = str(headers.get(":exception-type") or headers.get(":error-code"))
            said = payload.get("message") or payload.get("Message") or headers.get(":error-message")
            return self._error(_STATUSES.get(name.lower(), 500), str(said or name))
        if headers.get(":event-type") != "chunk":
            return b""
        event = json_object(base64.b64decode(payload["bytes"]))
        if not re.fullmatch(r"[!-~]+", event["type"]):
            raise ValueError("not an event's name")
        metrics = event.pop("amazon-bedrock-invocationMetrics", None)
        if isinstance(metrics, dict):  # the cache's counts may be nowhere else
            counts = {name: metrics[key] for key, name in _CACHE_COUNTS.items() if metrics.get(key)}
            event |= {"usage": counts | (event.get("usage") or {})} if counts else {}
        self._ended = event["type"] in ("message_stop", "error")
        data = json.dumps(event, separators=(",", ":"))
        return f"event: {event['type']}\ndata: {data}\n\n".encode()

    def _error(self, status: int, message: str) -> bytes:
        self._ended = True
        return b"event: error\ndata: " + common.error_body(status, message) + b"\n\n"
