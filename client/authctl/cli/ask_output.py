"""The answer of `ask`: put together from the events of its stream, and shown as it comes."""

import json
import os
import re
import sys
from typing import TextIO

from authctl.common.text import printable
from authctl.run.api import Json

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class Answer:
    def __init__(self) -> None:
        self.complete = False
        self._message: Json = {}
        self._usage: Json = {}
        self._words: dict[str, list[str]] = {"text": [], "thinking": []}
        self._calls: dict[int, tuple[Json, list[str]]] = {}  # with the pieces of each one's input

    def take(self, event: Json) -> tuple[str, str] | None:
        """The `text` or `thinking` that this event adds. Events of an unknown type are skipped."""
        match event:
            case {"type": "message_start", "message": dict(message)}:
                self._message = message
                self._count(message)
            case {"type": "message_delta", "delta": dict(delta)}:
                self._message |= delta
                self._count(event)
            case {"type": "message_stop"}:
                self.complete = True
            case {"index": int(at), "content_block": {"type": "tool_use"} as block}:
                self._calls[at] = dict(block), []
            case {"index": int(at), "delta": {"partial_json": str(piece)}} if at in self._calls:
                self._calls[at][1].append(piece)
            case {"content_block": dict(part)} | {"delta": dict(part)}:
                kind = str(part.get("type")).removesuffix("_delta")
                if kind in self._words and isinstance(words := part.get(kind), str) and words:
                    self._words[kind].append(words)
                    return kind, words
        return None

    def result(self) -> Json:
        return {
            "id": self._message.get("id"),
            "model": self._message.get("model"),
            "text": "".join(self._words["text"]),
            "thinking": "".join(self._words["thinking"]) or None,
            "tool_calls": [_call(block, "".join(pieces)) for block, pieces in self._calls.values()],
            "stop_reason": self._message.get("stop_reason"),
            "usage": self._usage,
        }

    def _count(self, holder: Json) -> None:
        """Counts are cumulative, and one that is not repeated comes as null or 0."""
        if isinstance(usage := holder.get("usage"), dict):
            self._usage |= {key: n for key, n in usage.items() if n or key not in self._usage}


def _call(block: Json, text: str) -> Json:
    call = {"id": block.get("id"), "name": block.get("name")}
    try:
        return call | {"input": json.loads(text) if text else block.get("input")}
    except ValueError:  # max_tokens cut it short
        return call | {"input": None, "partial_input": text}


class Screen:
    """Text goes to stdout, and thinking to stderr."""

    def __init__(self) -> None:
        self._open_line: TextIO | None = None

    def show(self, kind: str, text: str) -> None:
        stream = sys.stdout if kind == "text" else sys.stderr
        if self._open_line is not stream:
            self.end_line()
        self._open_line = None if text.endswith("\n") else stream
        if stream.isatty():  # a model's words must not drive the terminal
            text = _CONTROLS.sub(lambda found: printable(found[0]), text.replace("\r", ""))
            if kind == "thinking" and not os.environ.get("NO_COLOR"):
                text = f"\x1b[2m{text}\x1b[0m"
        stream.buffer.write(text.encode(stream.encoding, errors="replace"))
        stream.buffer.flush()

    def end_line(self) -> None:
        if stream := self._open_line:
            self._open_line = None
            print(file=stream, flush=True)
