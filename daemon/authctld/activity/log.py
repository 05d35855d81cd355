"""The activity log: who had which key, and when. No caller waits for it or fails because of it."""

import dataclasses
import json
import math
import os
import re
import time
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import trio

from authctl.common.codes import Code
from authctl.common.messages.log import Event
from authctl.errors import AuthctlError
from authctld.activity import file as activity_file
from authctld.activity.file import FORMAT, Query, Values
from authctld.api.models import TokenCounts
from authctld.base.clock import system_clock
from authctld.base.log import log
from authctld.base.peer import Process
from authctld.base.secret import Secret
from authctld.base.sqlite import in_thread
from authctld.base.tasks import Bell
from authctld.config.file import ConfigFile
from authctld.config.schema import Config

FILE = "activity.db"
PAUSE, PAUSE_AFTER_FAILURE = 0.5, 5.0  # seconds between writes
NEW_ROW_AFTER = 3600.0  # a repeat after this much silence starts a row of its own
MAX_WAITING = 20_000  # rows
_MAX_COUNTED = 1024
_EXPIRE_EVERY = 3600.0
_MIN_BYTES = 64 * 1024
_LOSS_SHOWN_FOR = 86400.0
# The rest of a path is the tool's own text, and may be anything.
_ENDPOINT = re.compile(r"/v1/[a-z_]{1,20}(?:/(?:count_tokens|batches|completions))?(?=/|$)")
_TOKENS = ("input_tokens", "output_tokens", "cache_read_tokens", "cache_write_tokens")
_Settings = dict[str, dict[str, int]]  # a checksum of each key; by profile, and "" for the rest


class Entry(NamedTuple):
    """Something that happened. Equal ones are counted in one row, if they are `repeated`."""

    event: Event
    profile: str | None
    caller: Process | None = None
    action: str | None = None
    grant: str | None = None
    tool: str | None = None
    reason: Code | None = None
    keys: tuple[str, ...] = ()
    host: str | None = None  # with its port, where a sandboxed tool tried to connect
    account: str | None = None  # that a profile has changed to
    previous_account: str | None = None


class Finished(NamedTuple):
    """A proxied request that has ended, or that the daemon refused to send."""

    grant: str
    tool: str
    profile: str
    path: str
    model: str | None
    status: int | None = None  # the API's
    tokens: TokenCounts = TokenCounts()
    cost: float | None = 0.0
    estimated: bool = False
    request_id: str | None = None
    refusal: Code | None = None


@dataclasses.dataclass(slots=True, eq=False)
class _Row:
    entry: Entry | Finished
    first_time: float
    time: float
    count: int = 1
    saved_as: int | None = None


class ActivityLog:
    def __init__(self, config: ConfigFile, folder: Path) -> None:
        self._config, self._path = config, folder / FILE
        self.enabled = config.current.log.enabled
        self._waiting: dict[_Row, None] = {}
        self._counted: dict[tuple[object, ...], _Row] = {}
        self._settings = _checksums(config.current) if config.ever_good else None
        self._at_start, self._started = self._settings, time.time()
        self._caught_up = False
        self._lost, self._lost_at = 0, 0.0
        self._problem: AuthctlError | None = None
        self._expire_at = 0.0
        self._bell, self._disk = Bell(), trio.Lock()
        config.events.on("config", self._follow_config)

    def add(self, entry: Entry | Finished) -> None:
        if self.enabled:
            self._queue(_Row(entry, now := time.time(), now))

    def repeated(self, *fields: Any) -> None:
        """Count an Entry, given as its fields in order, since this is on every look-up's path."""
        if not self.enabled:
            return
        row, now = self._counted.get(fields), time.time()
        if row is None or not 0 <= now - row.time < NEW_ROW_AFTER:
            if len(self._counted) >= _MAX_COUNTED:
                recent = sorted(self._counted.items(), key=lambda item: item[1].time)
                self._counted = dict(recent[_MAX_COUNTED // 2 :])
            row = self._counted[fields] = _Row(Entry(*fields), now, now)
        else:
            row.time = now
            row.count += 1
        if row not in self._waiting:
            self._queue(row)

    def request_ended(self, finished: Finished) -> None:
        if finished.refusal is None:  # the proxy tells of its refusals, with this one
            self.add(finished)

    def problems(self) -> list[AuthctlError]:
        """Return what `status` should say about lost rows."""
        problem, rows = self._problem, "row was" if self._lost == 1 else "rows were"
        if self._lost and time.time() - self._lost_at < _LOSS_SHOWN_FOR:
            when = time.strftime("%Y-%m-%d %H:%M", time.localtime(self._lost_at))
            message = f"{self._lost:,} {rows} lost from the activity log, the last at {when}"
            if problem:
                return [problem.about(message)]
            return [AuthctlError("log_unavailable", f"{message}. It works again", "authctl log")]
        return [problem.about("the activity log is not being written")] if problem else []

    async def read(self, query: Query, limit: int) -> list[tuple[int, str]]:
        """Return ids and lines of JSON, oldest first."""
        await self.save()
        async with self._disk:
            rows = await in_thread(activity_file.read, self._path, query, limit)
        return [(number, _line(*values)) for number, *values in rows]

    async def run(self) -> None:
        while True:
            await trio.sleep(PAUSE_AFTER_FAILURE if self._problem else PAUSE)
            await self.save()
            if not (self._waiting or self._problem):
                await self._bell.wait(_EXPIRE_EVERY)

    async def save(self) -> None:
        with trio.CancelScope(shield=True):
            async with self._disk:
                try:
                    await self._catch_up()
                    await self._expire()
                    if self._waiting or self._problem:
                        await self._write()
                except AuthctlError as error:
                    if self._problem is None:
                        log.warning("the activity log is losing rows: %s", error.message)
                    self._problem = error
                    self._lose(len(self._waiting))
                    self._waiting = {}

    async def _write(self) -> None:
        rows, self._waiting, notes = sorted(self._waiting, key=lambda row: row.time), {}, {}
        if self._settings is not None:
            notes["checksums"] = json.dumps(self._settings)
        if self._lost:
            notes["lost"] = json.dumps([self._lost, self._lost_at])
        # A row whose count has grown moves to the end, where `--follow` finds it.
        replaced = [(row.saved_as, row.first_time) for row in rows if row.saved_as]
        megabytes = self._config.current.log.max_mb if self._config.ever_good else math.inf
        room = max(megabytes * 1_000_000, _MIN_BYTES)
        try:
            values = list(map(_values, rows))
            ids = await in_thread(activity_file.write, self._path, values, replaced, notes, room)
        except AuthctlError:
            self._lose(len(rows))
            raise
        for row, number in zip(rows, ids, strict=True):
            row.saved_as = number
        self._problem = None

    async def _expire(self) -> None:
        now, config = system_clock(), self._config
        # While the config has never loaded, the user's limit may be above the default.
        if now.steady >= self._expire_at and config.ever_good and os.path.lexists(self._path):
            await in_thread(activity_file.expire, self._path, now, config.current.log.max_days)
            self._expire_at = now.steady + _EXPIRE_EVERY

    async def _catch_up(self) -> None:
        """Learn, once, how many rows the last daemon lost and which settings changed since."""
        if not self._caught_up and os.path.lexists(self._path):
            notes = dict(await in_thread(FORMAT.select, self._path, "SELECT * FROM notes"))
            try:
                lost, when = json.loads(notes.get("lost", "[0, 0]"))
                if time.time() - when < _LOSS_SHOWN_FOR:
                    self._lost, self._lost_at = self._lost + lost, max(self._lost_at, when)
                if "checksums" in notes and self._at_start and self.enabled:
                    for entry in _changes(json.loads(notes["checksums"]), self._at_start):
                        self._queue(_Row(entry, self._started, self._started))
            except (ValueError, TypeError, AttributeError):
                log.warning("%s has notes that cannot be read", self._path)
        self._caught_up = True

    def _queue(self, row: _Row) -> None:
        if not self._waiting:
            self._bell.ring()
        if len(self._waiting) < MAX_WAITING:
            self._waiting[row] = None
        else:
            self._lose(1)

    def _lose(self, rows: int) -> None:
        if rows:
            self._lost, self._lost_at = self._lost + rows, time.time()

    def _follow_config(self) -> None:
        config = self._config.current
        before, self._settings = self._settings, _checksums(config)
        self._at_start = self._at_start or self._settings
        self.enabled |= config.log.enabled  # turning it off is the last thing recorded
        for entry in _changes(before or self._settings, self._settings):
            self.add(entry)
        self.enabled, self._expire_at = config.log.enabled, 0.0
        self._bell.ring()


def _values(row: _Row) -> Values:
    if isinstance(entry := row.entry, Entry):
        fields = entry._asdict() | (entry.caller._asdict() if entry.caller else {})
        apart = ("event", "profile", "caller", "started")
        fields = {key: value for key, value in fields.items() if value and key not in apart}
        return row.time, row.first_time, row.count, entry.event, entry.profile, json.dumps(fields)
    known = _ENDPOINT.match(entry.path)
    fields = {
        "grant": entry.grant[:8],
        "tool": entry.tool,
        "path": known and known[0],
        "model": entry.model,
        "status": entry.status,
        **dict(zip(_TOKENS, entry.tokens, strict=False)),
        "cost": entry.cost and round(entry.cost, 10),
        "request_id": entry.request_id,
        **({"estimated": True} if entry.estimated else {}),
    }
    return row.time, row.time, 1, "request", entry.profile, json.dumps(fields)


def _line(
    when: float, first: float, count: int, event: str, profile: str | None, fields: str
) -> str:
    # A profile's name and an event have no character to escape.
    name = f'"{profile}"' if profile else "null"
    start = f'{{"time": {when:.3f}, "event": "{event}", "profile": {name}, "count": {count}'
    if count > 1:
        start += f', "first_time": {first:.3f}'
    return f"{start}, {fields[1:]}"


def _checksums(config: Config) -> _Settings:
    """Return a checksum of each setting that is not at its default, too short to give it away."""

    def plain(value: Any) -> object:
        if isinstance(value, Secret):
            return value.fingerprint()
        return chosen(value) if dataclasses.is_dataclass(value) else str(value)

    def chosen(table: Any, *apart: str) -> dict[str, Any]:
        return {
            field.name: value
            for field in dataclasses.fields(table)
            if (value := getattr(table, field.name)) not in (field.default, {})
            and field.name not in apart
        }

    def of(table: Any, *apart: str) -> dict[str, int]:
        values = chosen(table, *apart)
        values |= values.pop("options", {})
        texts = {key: json.dumps(v, sort_keys=True, default=plain) for key, v in values.items()}
        return {key: zlib.crc32(text.encode()) & 0xFFFFF for key, text in texts.items()}

    derived = ("name", "depends_on", "unset", "reveal_is_set")
    profiles = {name: of(p, *derived) for name, p in config.profiles.items()}
    return {"": of(config, "profiles", "version"), **profiles}


def _changes(before: Mapping[str, Mapping[str, int]], after: _Settings) -> Iterable[Entry]:
    for name in sorted(before.keys() | after.keys()):
        old, new = before.get(name, {}), after.get(name, {})
        if keys := tuple(sorted(key for key in {*old, *new} if old.get(key) != new.get(key))):
            action = "edit" if not name or (old and new) else "add" if new else "remove"
            yield Entry("change", name or None, action=f"config.{action}", keys=keys)
