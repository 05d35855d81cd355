"""A request as the stand-in recorded it, and a reply as it will send it."""

import json
import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self
from urllib.parse import parse_qsl

import httpx

Json = dict[str, Any]


@dataclass(frozen=True)
class Request:
    method: str
    path: str  # with the query
    raw_headers: list[tuple[str, str]] = field(repr=False)  # in the order and case sent
    body: bytes = field(repr=False)  # empty when it was too large to keep
    length: int
    sha256: str

    @property
    def route(self) -> str:
        """The path without the query."""
        return self.path.partition("?")[0]

    @property
    def query(self) -> dict[str, str]:
        return dict(parse_qsl(self.path.partition("?")[2]))

    @cached_property
    def headers(self) -> httpx.Headers:
        return httpx.Headers(self.raw_headers, "latin-1")

    @property
    def betas(self) -> list[str]:
        return (self.header("anthropic-beta") or "").replace(",", " ").split()

    def header(self, name: str) -> str | None:
        return dict(self.headers).get(name.lower())

    def json(self) -> Any:
        return json.loads(self.body)

    def form(self) -> Json:
        """The body's fields, read as its content type says; `ValueError` if it is not that."""
        media_type = self.headers.get("content-type", "").partition(";")[0].strip().lower()
        if media_type == "application/x-www-form-urlencoded":
            return dict(parse_qsl(self.body.decode()))
        if media_type == "application/json" and isinstance(fields := self.json(), dict):
            return fields
        raise ValueError("the body must be a form or a JSON object, with that content type")


@dataclass(frozen=True)
class Reply:
    """One reply. It is sent after `wait` is set and `delay` seconds have then passed."""

    status: int = 200
    body: Json | bytes = b""
    headers: Mapping[str, str] = field(default_factory=dict)
    delay: float = 0
    wait: threading.Event | None = None
    chunks: Iterable[bytes | threading.Event] | None = None
    gap: float = 0
    handle: bool = False  # take status, headers and body from the normal handling
    cut: bool = False  # close the connection instead of finishing

    @classmethod
    def drop(cls) -> Self:
        """Close with no reply, before the request has any effect."""
        return cls(cut=True)

    @classmethod
    def held(cls, event: threading.Event) -> Self:
        """Handle the request, then hold the reply until `event` is set."""
        return cls(handle=True, wait=event)

    @classmethod
    def stream(
        cls,
        chunks: Iterable[bytes | threading.Event],
        gap: float = 0,
        *,
        status: int = 200,
        headers: Mapping[str, str] | None = None,
        cut: bool = False,
    ) -> Self:
        """Send `chunks`, `gap` seconds apart. An event among them pauses until it is set.

        With `cut`, the connection closes after the last chunk and the body never ends.
        """
        return cls(status, headers=headers or {}, chunks=chunks, gap=gap, cut=cut)


def api_error(status: int, kind: str, message: str) -> Reply:
    return Reply(status, {"type": "error", "error": {"type": kind, "message": message}})
