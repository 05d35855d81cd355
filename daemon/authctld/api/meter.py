"""Read the usage out of a reply as it passes. No I/O, and bounded memory."""

import re
from collections.abc import Callable
from typing import Any

from authctld.api import usage_fields
from authctld.api.body import json_object
from authctld.api.dialect import Headers, header
from authctld.api.models import as_id, inner

MAX_KEPT = 256 * 1024  # of one event, or of the end of a JSON reply
MAX_RESULT = 4 * 1024 * 1024  # of one line of a batch's results
MAX_FIELDS = 64
_HEAD = 4096
_TRIES = 8

_WORTH_PARSING = re.compile(rb'"(?:usage|error|trigger)"(?!: ?null)')
_OUTPUT = re.compile(rb'"content_block": ?\{(?![^\n]*"trigger")')  # not a fallback's boundary
_WRITTEN = re.compile(
    rb'"(?:text|thinking|partial_json|content|arguments)": ?"([^"\\]*(?:\\.[^"\\]*)*)"'
)
_SERVER_STEP = re.compile(rb'"type": ?"(?:server|mcp)_tool_use"')
_MODEL = re.compile(rb'"model"\s*:\s*"[^"]*"')
_LATE_KEY = re.compile(rb'"(?:usage|model)"\s*:')
_EVENT_END = re.compile(rb"(?<=\n\n)|(?<=\n\r\n)")
_NO_CHOICES = re.compile(rb'"choices":\s*\[\s*\]')

Found = Callable[[int, dict[str, Any] | None], None]


def is_compressed(headers: Headers) -> bool:
    """Whether a reply has a content-encoding, although the proxy asks for none."""
    return header(headers, b"content-encoding").lower() not in (b"", b"identity")


class Meter:
    """Reads one successful message, in Anthropic's format or OpenAI's."""

    def __init__(self, headers: Headers) -> None:
        self.is_stream = b"text/event-stream" in header(headers, b"content-type").lower()
        self.unreadable = is_compressed(headers)
        self.id: str | None = None
        self.model: str | None = None
        self.usage: dict[str, Any] = {}  # in Anthropic's format
        self.final = False  # `usage` holds the closing counts
        self.error: str | None = None  # the type of one that came after the 200
        self.has_output = False
        self.refusals: list[tuple[str | None, object]] = []  # each model that refused, and why
        self.server_step = False  # the stream shows the use of a server tool
        self.written = 0  # bytes of streamed text, for when the closing counts never come
        self._after_cr = False
        self._kept = bytearray()
        self._head = b""

    @property
    def progress(self) -> int:
        """How many of the opening and the closing counts have come."""
        return bool(self.usage) + self.final

    @property
    def declined(self) -> bool:
        """Whether the reply is an error and nothing else. After a time-out, work may go on."""
        began = self.usage or self.has_output or self.written
        return bool(self.error and not began and "timeout" not in self.error)

    def take(self, data: bytes) -> None:
        if self.is_stream:
            self._take_events(data)
            return
        self._kept += data
        if len(self._kept) > MAX_KEPT:
            self._head = self._head or bytes(self._kept[:_HEAD])
            del self._kept[: -MAX_KEPT // 2]

    def finish(self) -> None:
        if self.is_stream:
            self._read_event(bytes(self._kept))
        else:
            self.read_whole(self._ends() if self._head else json_object(self._kept))
        self._kept.clear()

    def read_whole(self, message: dict[str, Any]) -> None:
        """Read a message that was not streamed."""
        self._read_error(message)
        self.final = self._read_message(message)
        blocks = message.get("content")
        self.has_output = not isinstance(blocks, list)
        for block in blocks if isinstance(blocks, list) else ():
            self.has_output |= not self._read_fallback(block)
        self._read_stop(message)

    def _take_events(self, data: bytes) -> None:
        if self._after_cr or b"\r" in data:
            data = data.removeprefix(b"\n") if self._after_cr else data
            self._after_cr = data.endswith(b"\r")
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        kept = self._kept
        if not kept and data.endswith(b"\n\n"):
            self._read_events(data)
            return
        searched = max(len(kept) - 1, 0)
        kept += data
        if (end := kept.rfind(b"\n\n", searched)) >= 0:
            self._read_events(bytes(kept[:end]))
            del kept[: end + 2]
        if len(kept) > MAX_KEPT:
            del kept[:-1]  # such as a fetched page; what is left of it will not parse

    def _read_events(self, events: bytes) -> None:
        self.written += sum(map(len, _WRITTEN.findall(events)))
        self.has_output = self.has_output or bool(_OUTPUT.search(events))
        if b"_tool_use" in events and _SERVER_STEP.search(events):
            self.server_step = True
        if _WORTH_PARSING.search(events):
            found = list(filter(_WORTH_PARSING.search, events.split(b"\n\n")))
            del found[_TRIES:-_TRIES]  # counts are cumulative, so a flood's middle adds nothing
            for event in found:
                self._read_event(event)

    def _read_event(self, text: bytes) -> None:
        lines = text.removeprefix(b"\xef\xbb\xbf").split(b"\n")
        event = json_object(b"\n".join(line[5:] for line in lines if line.startswith(b"data:")))
        kind = event.get("type")
        if kind == "message_start" and isinstance(event.get("message"), dict):
            self._read_message(event["message"])
        elif kind in ("message_delta", "message_stop"):  # Bedrock has cache counts in the last
            started = bool(self.usage)
            if self._read_message(event):
                self.final = started or "input_tokens" in self.usage
            self._read_stop(inner(event, "delta"))
        elif kind == "content_block_start":
            self._read_fallback(event.get("content_block"))
        elif kind is None and self._read_message(event):  # OpenAI's format
            choices = event.get("choices")
            first = choices[0] if isinstance(choices, list) and choices else None
            self.final |= not isinstance(first, dict) or bool(first.get("finish_reason"))
        self._read_error(event)

    def _read_error(self, event: dict[str, Any]) -> None:
        if (kind := event.get("type")) == "error" or (kind is None and event.get("error")):
            self.error = str(inner(event, "error").get("type") or "error")

    def _read_fallback(self, block: object) -> bool:
        """Say whether the block marks where a model refused and the next took over."""
        if not (isinstance(block, dict) and block.get("type") == "fallback"):
            return False
        model = as_id(inner(block, "from").get("model"))
        self._refused(model, inner(block, "trigger"))
        return True

    def _read_stop(self, message: dict[str, Any]) -> None:
        if message.get("stop_reason") == "refusal":
            self._refused(self.model, inner(message, "stop_details"))

    def _refused(self, model: str | None, details: dict[str, Any]) -> None:
        if details and len(self.refusals) < MAX_FIELDS:
            self.refusals.append((model, details.get("category")))

    def _read_message(self, message: dict[str, Any]) -> bool:
        """Say whether it had counts. They are cumulative, so each replaces the one before."""
        self.id = self.id or as_id(message.get("id"))
        self.model = as_id(message.get("model")) or self.model
        usage = message.get("usage")
        if not isinstance(usage, dict) or len(self.usage) > MAX_FIELDS:
            return False
        usage = usage_fields.translated(usage)
        if self.usage:
            # Gateways send 0, and the API null, for a count that they do not repeat.
            self.usage.update((key, value) for key, value in usage.items() if value)
        else:
            self.usage = usage
        return isinstance(usage.get("output_tokens"), int | float)

    def _ends(self) -> dict[str, Any]:
        """The top-level fields at either end of a reply whose middle was dropped.

        One brace completes a piece only if its key is at the top, so a `usage` that the model
        wrote into a tool call cannot pass for the real one.
        """
        fields: dict[str, Any] = {}
        for match in list(_MODEL.finditer(self._head))[:_TRIES]:
            fields |= json_object(self._head[: match.end()] + b"}")
        for match in list(_LATE_KEY.finditer(self._kept))[-_TRIES:]:
            fields |= json_object(b"{" + self._kept[match.start() :])
        return fields


class ResultsReader:
    """Reads a batch's results, one to a line.

    `found` gets each result's number and its message. That is None for a request that failed, which
    is not billed, and empty for a line that cannot be read.
    """

    def __init__(self, headers: Headers, found: Found) -> None:
        self.unreadable, self._found = is_compressed(headers), found
        self._line = bytearray()
        self._number = 0

    def take(self, data: bytes) -> None:
        *whole, rest = data.split(b"\n")
        for end in whole:
            self._line += end
            self.finish()
        if len(self._line) <= MAX_RESULT:
            self._line += rest

    def finish(self) -> None:
        """Call it only if the reply came whole."""
        line, self._line = self._line, bytearray()
        if line.strip():
            result = json_object(line).get("result")
            message = result.get("message") if isinstance(result, dict) else {}
            self._found(self._number, message if isinstance(message, dict) else None)
            self._number += 1


class UsageChunkFilter:
    """Takes the usage out of a stream in OpenAI's format, when only we have asked for it.

    That chunk has no choices, and would break a tool that reads `choices[0]` of each.
    """

    def __init__(self) -> None:
        self.held = b""  # the start of an event

    def feed(self, data: bytes) -> bytes:
        *events, self.held = _EVENT_END.split(self.held + data)
        if len(self.held) > MAX_KEPT:
            events, self.held = [*events, self.held], b""
        return b"".join(e for e in events if not (_NO_CHOICES.search(e) and b'"usage"' in e))
