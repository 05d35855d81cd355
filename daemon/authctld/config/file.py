"""The config file on disk, and its last good content."""

import contextlib
import functools
import os
import re
import time
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import trio

from authctl.common.places import edit_command
from authctl.common.text import decode
from authctl.errors import DOCTOR, AuthctlError
from authctld.base.events import Change, Events
from authctld.base.files import read_bytes, write_users_file
from authctld.base.log import log
from authctld.base.tasks import Bell
from authctld.config.parse import Kinds, parse, tidy, value_at
from authctld.config.schema import Config

if TYPE_CHECKING:
    from authctld.config.edit import Changes

# For how many seconds the last good config stays in force while the file is empty.
_EMPTY_FOR = 10.0
_LOOK_AGAIN = 0.2
# The key or one of its strict values, since the error may be a typo in the other.
_RESTRICTS = re.compile(rb"(?im)^[^#\n]*(?:\breveal\b|=\W*(?:never|ask)\b)")


class ConfigFile:
    def __init__(self, path: Path, kinds: Kinds) -> None:
        self.path = path
        self.current = self._empty = parse("", kinds)
        self.problem: AuthctlError | None = None
        self.ever_good = False
        self.may_restrict = False  # it is broken, and may hold a `reveal` that is not in force
        self.texts = ("", "")  # the one in force, and the one that was read last
        self.events = Events()
        # An edit parses the same texts several times, and with 500 profiles each time takes 40 ms.
        self._parse = functools.lru_cache(2)(functools.partial(parse, kinds=kinds))
        self._emptied_at: float | None = None
        self._look_again = Bell()
        self._adopt()

    async def run(self) -> None:
        """Read the file again shortly after it was empty or unreadable, which may pass unseen."""
        while True:
            await self._look_again.wait()
            await trio.sleep(_LOOK_AGAIN)
            self.reload()

    def reload(self) -> None:
        """Read the file again, unless `generator > config.toml` may just have emptied it."""
        if self._was_just_emptied():
            self._look_again.ring()
        else:
            self._adopt()

    async def settle(self) -> None:
        """Wait for such a generator, whose output an edit would otherwise replace."""
        while self._emptied_at is not None:
            await trio.sleep(_LOOK_AGAIN)
            self.reload()

    def _was_just_emptied(self) -> bool:
        with contextlib.suppress(OSError):
            if os.stat(self.path).st_size == 0 and self.current != self._empty:
                self._emptied_at = self._emptied_at or time.monotonic()
                return time.monotonic() - self._emptied_at < _EMPTY_FOR
        return False

    def _adopt(self) -> None:
        self._emptied_at = None
        data = b""
        try:
            config = self._parse(decode(data := read_bytes(self.path) or b""))
        except AuthctlError as error:
            self.may_restrict = bool(_RESTRICTS.search(data.replace(b"\0", b"")))
            self.texts = self.texts[0], data.replace(b"\0", b"").decode("utf-8-sig", "replace")
            before, self.problem = self.problem, self._located(error)
            if error.code == "unreadable":  # out of descriptors, perhaps
                self._look_again.ring()
            if before is None or before.message != self.problem.message:
                log.warning("%s", self.problem.message)
            return
        self.problem, self.may_restrict = None, False
        self.texts = (decode(data),) * 2
        if config != self.current or not self.ever_good:
            self.current, self.ever_good = config, True
            self.events.announce(Change("config"))

    def spelled(self) -> dict[str, Any]:
        """The file's tables as they are written, with nothing expanded. Raises if it is broken."""
        return tomllib.loads(self._read()[1])

    def preview(self, changes: "Changes") -> Config:
        """The config as `edit` would leave it."""
        return self._render(changes)[1]

    def check_writable(self, changes: "Changes") -> None:
        """Raise now if `changes` are needed and `edit` could not save them."""
        target = Path(os.path.realpath(self.path))
        nearest = next(each for each in (target, *target.parents) if os.path.exists(each))
        is_marked = not nearest.stat().st_mode & 0o222  # root heeds `chmod -w` too
        can_write = os.access(nearest, os.W_OK) or os.access(target.parent, os.W_OK)
        if (is_marked or not can_write) and self.preview(changes) != self.current:
            raise self._not_saved("it is read-only", changes)

    async def edit(self, changes: "Changes") -> None:
        """Save `changes` and put them in force. Callers take turns, by `Profiles.editing`."""
        self.check_writable(changes)
        data, _ = await trio.to_thread.run_sync(self._render, changes)  # tomlkit is slow
        try:
            if data is not None:
                self.path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
                await trio.to_thread.run_sync(write_users_file, self.path, data)
        except OSError as error:
            raise self._not_saved(str(error.strerror), changes) from None
        finally:
            self._adopt()

    def _not_saved(self, reason: str, changes: "Changes") -> AuthctlError:
        tables = self.spelled()
        keys = ", ".join(".".join(k) for k, new in changes.items() if new != value_at(tables, k))
        advice = f"Make it writable, or change these keys where it is generated: {keys}"
        return AuthctlError("not_saved", f"cannot write {self.path} ({reason}). {advice}")

    def _render(self, changes: "Changes") -> tuple[bytes | None, Config]:
        """The new content, or None if it is the same, and what it means."""
        from authctld.config.edit import edited  # tomlkit is slow to load and seldom needed

        old, before = self._read()
        try:
            after = edited(before, changes)
        except AuthctlError as error:
            raise self._located(error) from None
        try:
            config = self._parse(after)
        except AuthctlError as error:
            raise AuthctlError("bad_input", error.cause) from None
        if after == before:
            return None, config
        return (after.replace("\n", "\r\n") if b"\r\n" in old else after).encode(), config

    def _read(self) -> tuple[bytes, str]:
        """The file's bytes and its text, if that is a good config."""
        try:
            data = read_bytes(self.path) or b""
            text = tidy(decode(data))
            self._parse(text)
        except AuthctlError as error:
            raise self._located(error) from None
        return data, text

    def _located(self, error: AuthctlError) -> AuthctlError:
        message = f"{self.path}: {error.message}"
        if error.code == "unreadable" and self.ever_good:
            return AuthctlError("unreadable", f"{message}. The daemon keeps trying", DOCTOR)
        return AuthctlError("bad_config", message, edit_command(self.path))
