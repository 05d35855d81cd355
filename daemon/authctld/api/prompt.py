"""What a request's prompt holds, and where cache marks can be added to it. Pure.

Text is never decoded, which is what makes this quick.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from operator import attrgetter
from typing import Any, NamedTuple, cast

from msgspec import DecodeError, Raw, Struct, ValidationError
from msgspec.json import Decoder

from authctl.errors import AuthctlError
from authctld.api.body import LARGE, MAX_SMALL, UNREADABLE, Encoded, JsonBody
from authctld.base.connection import Buffer

MAX_OBJECTS = 500_000  # more than a context window can hold
MAX_DEPTH = 8  # of blocks inside blocks; each level is read again
MAX_MARKS = 4
LONG_SYSTEM = 3 * 1024 + 2  # bytes of JSON, with its quotes
LONG_CONVERSATION = 4  # messages

# The API refuses a mark on some other types, such as thinking.
_MARKABLE = ("text", "image", "document", "search_result", "tool_use", "tool_result")
_LOOK_BACK = 20  # blocks that are tried, from the end, for one that takes a mark
_GUESSES = 3
_SHORT = 1024  # bytes of a text that is checked for being blank
_TOOLS, _SYSTEM = -2, -1  # the cache reads these first, and then the messages, from 0
_ABSENT: Any = None  # msgspec allows no `Raw | None`
_QUOTE, _BRACE, _BRACKET = b'"{['
_MESSAGES_START = re.compile(rb'"messages": ?(?=\[)')
_LIST_END = re.compile(rb'\}\](?=, ?"|\})')


class Tool(Struct, gc=False):
    type: str | None = None
    model: str | None = None  # an advisor's
    max_uses: int | None = None
    defer_loading: bool | None = None
    cache_control: Raw = _ABSENT
    configs: Raw = _ABSENT  # these two mark a tool set, which may hold deferred tools
    default_config: Raw = _ABSENT


class _Block(Struct, gc=False):
    type: str | None = None
    content: Raw = _ABSENT
    cache_control: Raw = _ABSENT
    source: Raw = _ABSENT
    tool: Raw = _ABSENT  # added in mid-conversation
    tool_references: Raw = _ABSENT
    image_url: Raw = _ABSENT  # these two are OpenAI's
    file: Raw = _ABSENT


class _Message(Struct, gc=False):
    content: str | list[_Block] | None = None
    clear_at: str | None = None


class _LargeMessage(Struct, gc=False):
    """Slower to read, but a long text is not copied."""

    content: Raw = _ABSENT
    clear_at: str | None = None


class _Source(Struct):
    type: str | None = None
    data: Raw = _ABSENT
    content: Raw = _ABSENT


class _Addition(Struct):
    definition: Tool | None = None


class _CacheControl(Struct):
    ttl: str | None = None
    scope: str | None = None


_read_tools = Decoder(list[Tool]).decode
_read_messages = Decoder(list[_Message]).decode
_read_large_messages = Decoder(list[_LargeMessage]).decode
_read_blocks = Decoder(list[_Block] | _Block).decode
_read_source = Decoder(_Source).decode
_read_addition = Decoder(_Addition).decode
_read_mark = Decoder(_CacheControl | None).decode
_read_list = Decoder(list[Raw]).decode
_read_raw = Decoder(Raw).decode
_content = attrgetter("content")


class Mark(NamedTuple):
    place: int  # _TOOLS, _SYSTEM or a message's index
    ttl: str
    is_global: bool = False


class Prompt:
    """Reads a request for a message. Raises AuthctlError if the body has another shape."""

    def __init__(self, body: JsonBody) -> None:
        self.marks: list[Mark] = []
        self.tools: list[Tool] = []  # with those that the conversation adds
        self.images = 0
        self.attached_bytes = 0  # of base64, which is not billed as text
        self.has_documents = False  # PDFs and files, whose tokens the body does not show
        self._body = body
        if len(body) > LARGE and _objects(body) > MAX_OBJECTS:
            raise AuthctlError("bad_request", f"the body may hold {MAX_OBJECTS:,} objects at most")
        try:
            self._read(body)
        except UNREADABLE:
            message = "the body's messages, system or tools are not in the API's format"
            raise AuthctlError("bad_request", message) from None

    def _read(self, body: JsonBody) -> None:
        messages = _messages(body)
        self._declared = _read_tools(body.raw("tools") or b"[]")
        for tool in self._declared:
            self._note_tool(tool, _TOOLS)
        self._note_nested(body.raw("system"), _SYSTEM, 0)
        self._note_contents(enumerate(map(_content, messages)), 0)
        self._length, self._last = len(messages), len(messages) - 1
        # Such a message takes no mark, and what follows it changes with every turn.
        while self._last >= 0 and messages[self._last].clear_at == "next_user_message":
            self._last -= 1
        if automatic := body.raw("cache_control"):  # it falls on the last block that takes one
            self._note_mark(automatic, self._last)

    def _note_nested(self, raw: Raw | Buffer, place: int, depth: int) -> None:
        if not raw or memoryview(raw)[0] not in (_BRACE, _BRACKET):
            return
        if depth >= MAX_DEPTH:
            raise RecursionError
        try:
            found = _read_blocks(raw)
        except ValidationError:
            if depth:  # a server tool's result may have any shape
                return
            raise
        self._note_contents([(place, found if isinstance(found, list) else [found])], depth)

    def _note_contents(self, contents: Iterable[tuple[int, Any]], depth: int) -> None:
        """Note each block's marks and attachments. For speed, a usual block costs no call."""
        for place, content in contents:
            if type(content) is list:
                for b in content:
                    if b.content and memoryview(b.content)[0] != _QUOTE:
                        self._note_nested(b.content, place, depth + 1)
                    if b.cache_control:
                        self._note_mark(b.cache_control, place)
                    if b.source or b.tool or b.tool_references or b.image_url or b.file:
                        self._note_rare(b, place, depth + 1)
            elif type(content) is Raw:
                self._note_nested(content, place, depth)

    def _note_rare(self, block: _Block, place: int, depth: int) -> None:
        self._note_nested(block.tool_references, place, depth)
        added = block.type == "tool_addition" and block.tool
        if added and (tool := _read_addition(added).definition):
            self._note_tool(tool, place)
        self.images += block.type in ("image", "image_url")
        self.has_documents |= block.type == "file"
        if block.type in ("image_url", "file"):
            self.attached_bytes += len(getattr(block, block.type) or "")
        if block.source and memoryview(block.source)[0] == _BRACE:
            source = _read_source(block.source)
            self._note_nested(source.content, place, depth)
            self.attached_bytes += len(source.data or "") if source.type == "base64" else 0
            self.has_documents |= block.type != "image" and source.type not in ("text", "content")

    def _note_tool(self, tool: Tool, place: int) -> None:
        self.tools.append(tool)
        if tool.cache_control:
            self._note_mark(tool.cache_control, place)

    def _note_mark(self, raw: Raw | Buffer, place: int) -> None:
        if mark := _read_mark(raw):
            self.marks.append(Mark(place, mark.ttl or "5m", mark.scope == "global"))

    def add_marks(self, wanted: str, accepted: Sequence[str]) -> dict[str, Encoded]:
        """The fields to change so that the prompt is cached for the lifetime `wanted`.

        Only the lifetimes in `accepted` are used. The new marks are added to `marks`.
        """
        changes = {}
        # Each of these covers the next, so they come in this order when marks run short.
        for name, place, mark_it in (
            ("messages", self._last, self._marked_messages),
            ("system", _SYSTEM, self._marked_system),
            ("tools", _TOOLS, self._marked_tools),
        ):
            if (raw := self._body.raw(name)) and (ttl := self._fitting(place, wanted, accepted)):
                with suppress(AuthctlError, *UNREADABLE):  # the API will judge it
                    if value := mark_it(memoryview(raw), _cache_control(ttl)):
                        changes[name] = value
                        self.marks.append(Mark(place, ttl))
        return changes

    def add_top_mark(self, wanted: str, accepted: Sequence[str]) -> dict[str, object]:
        """Return the field that makes the API mark the last block, for this request only."""
        if (ttl := self._fitting(self._last, wanted, accepted)) is None:
            return {}
        self.marks.append(Mark(self._last, ttl))
        return {"cache_control": _cache_control(ttl)}

    def _fitting(self, place: int, wanted: str, accepted: Sequence[str]) -> str | None:
        """The lifetime for a new mark at `place`, or None if the API would refuse any."""
        if len(self.marks) >= MAX_MARKS:
            return None
        allowed = list(accepted)
        for mark in self.marks:
            # Global marks come before all others, and 1-hour marks before 5-minute ones.
            if mark.place == place or (mark.place > place and mark.is_global):
                return None
            if (mark.ttl == "1h") == (mark.place > place):
                allowed = [ttl for ttl in allowed if ttl == mark.ttl]
        return wanted if wanted in allowed else next(iter(allowed), None)

    def _marked_tools(self, raw: memoryview, mark: Any) -> Encoded | None:
        for index in reversed(range(len(self._declared))):
            tool = self._declared[index]
            if not (tool.defer_loading or tool.configs or tool.default_config):
                item = next(islice(_from_the_end(raw), len(self._declared) - 1 - index, None))
                return _replaced(raw, item, JsonBody(raw[item]).edited({"cache_control": mark}))
        return None

    def _marked_system(self, raw: memoryview, mark: Any) -> Encoded | None:
        return _marked_content(raw, mark) if len(raw) > LONG_SYSTEM else None

    def _marked_messages(self, raw: memoryview, mark: Any) -> Encoded | None:
        if self._length <= LONG_CONVERSATION or self._last < 0:
            return None
        behind = self._length - 1 - self._last
        guess = None if behind else _guess_last(raw)
        item = guess or next(islice(_from_the_end(raw), behind, None))
        message = JsonBody(raw[item])
        content = _marked_content(memoryview(message.raw("content")), mark)
        return content and _replaced(raw, item, message.edited({"content": content}))


def _cache_control(ttl: str) -> dict[str, str]:
    return {"type": "ephemeral", "ttl": ttl} if ttl == "1h" else {"type": "ephemeral"}


def _messages(body: JsonBody) -> Sequence[_Message | _LargeMessage]:
    """Read the messages. They are most of a body, so guess that they end after the last role."""
    read: Any = _read_large_messages if len(body) > 2 * LARGE else _read_messages
    data = body.pieces[0]
    if not isinstance(data, memoryview) and len(data) > MAX_SMALL:
        start, role = _MESSAGES_START.search(data, 0, LARGE), data.rfind(b'"role"', -LARGE)
        if start and role > start.end():
            for end in islice(_LIST_END.finditer(data, role), _GUESSES):
                found: list[_Message] | None = body.read_at(
                    "messages", start.end(), end.end(), read
                )
                if found is not None:
                    return found
    return cast(list[_Message], read(body.raw("messages") or b"[]"))


def _objects(body: JsonBody) -> int:
    """Count the opening braces, in slices so that other threads can run."""
    return sum(
        bytes(memoryview(piece)[start : start + LARGE]).count(b"{")
        for piece in body.pieces
        for start in range(0, len(piece), LARGE)
    )


def _guess_last(messages: memoryview) -> slice | None:
    """Where the last message probably lies, which saves reading them all again.

    A guess is right if one whole value lies between it and the list's end.
    """
    tail = bytes(messages[-MAX_SMALL:])
    for first_field in (b'{"role"', b'{"content"'):
        if (start := tail.rfind(first_field)) >= 0:
            with suppress(DecodeError):
                _read_raw(tail[start:-1])
                return slice(len(messages) - len(tail) + start, len(messages) - 1)
    return None


def _marked_content(raw: memoryview, mark: Any) -> Encoded | None:
    if raw and raw[0] == _QUOTE:
        block = JsonBody(b'{"type":"text"}').edited({"text": Encoded([raw]), "cache_control": mark})
        return Encoded([b"[", *block.pieces, b"]"]) if _takes_mark(block) else None
    for item in islice(_from_the_end(raw) if raw and raw[0] == _BRACKET else (), _LOOK_BACK):
        if _takes_mark(block := JsonBody(raw[item])):
            return _replaced(raw, item, block.edited({"cache_control": mark}))
    return None


def _takes_mark(block: JsonBody) -> bool:
    kind = block.get("type")
    if kind == "text" and len(block.raw("text")) <= _SHORT:
        return isinstance(text := block.get("text"), str) and bool(text.strip())
    return kind in _MARKABLE


def _from_the_end(items: memoryview) -> Iterator[slice]:
    """Where each item of a list lies."""
    end = len(items) - 1
    for item in reversed(_read_list(items)):
        while items[end - 1] in b", \t\r\n":
            end -= 1
        yield slice(end - len(item), end)
        end -= len(item)


def _replaced(items: memoryview, item: slice, new: JsonBody) -> Encoded:
    return Encoded([items[: item.start], *new.pieces, items[item.stop :]])
