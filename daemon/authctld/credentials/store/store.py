"""The store: sections of JSON records, in memory and in one encrypted file."""

import contextlib
import os
from collections.abc import AsyncIterator, Mapping
from pathlib import Path
from typing import Any, Generic, TypeVar

import trio

from authctl.common.messages.lookup import StoreStatus
from authctl.errors import DOCTOR, AuthctlError
from authctld.base.events import Change, Events
from authctld.base.files import too_new
from authctld.base.log import log
from authctld.base.secret import Secret
from authctld.base.tasks import Bell
from authctld.credentials.store import store_file
from authctld.credentials.store.envelope import Envelope
from authctld.credentials.store.holder import Holder, Key, Occasion, damaged
from authctld.credentials.store.holders import Holders
from authctld.credentials.store.passphrase import Passphrase, needs_passphrase
from authctld.credentials.store.secrets import typed_sections

_SAVE_AGAIN = 2.0
_OPEN_AGAIN_FIRST, _OPEN_AGAIN_LAST = 0.5, 10.0
# The locator of the key before the last move, until that key has been deleted.
_RETIRED = ("keys", "retired")

# (section, key) to the new record. None deletes. Records are replaced, never changed in place.
Changes = Mapping[tuple[str, str], Any]
R = TypeVar("R")
_Content = dict[str, dict[str, Any]]


class Store:
    def __init__(self, folder: Path, events: Events) -> None:
        self.path = folder / store_file.NAME
        self.holders = Holders(folder)
        # The store last, or a crash in `reset` would leave its key for a new store to take over.
        self.files = [*(folder / h.file for h in self.holders.values() if h.file), self.path]
        self.problem: AuthctlError | None = None  # why it cannot be read; the code is `locked`
        self.unsaved: AuthctlError | None = None  # why memory is ahead of the disk
        self.unsaved_keys: set[str] = set()  # of records that are only in memory
        self._events = events
        self.needs_passphrase = False
        self._holder: Holder | None = None  # None while the file does not say
        self._key: Key | None = None  # the file's
        self._first: Key | None = None  # made for a file that could not be written yet
        self._content: _Content = {}
        self._openings = 0  # an attempt that another has overtaken is dropped
        self._writing = trio.Lock()
        self._attention = Bell()
        self.check_files = self._attention.ring  # to be called when one of `files` has changed

    async def open(
        self, key: bytes | None = None, occasion: Occasion = "start", phrase: Secret | None = None
    ) -> None:
        """Try to open it, with any `key` from before a restart. If that fails, `run` tries on."""
        openings = self._openings
        try:
            holder, content, found = await self._read(occasion, phrase, key)
        except AuthctlError as error:
            if phrase and error.code == "wrong_key":
                raise AuthctlError("wrong_passphrase", "that is not the passphrase") from None
            if phrase and error.code == "bad_input":
                raise
            if openings == self._openings:
                self._close(error)
        else:
            if openings == self._openings:
                self._holder = holder
                self._opened(content, found)

    def key_material(self) -> bytes | None:
        return self._key.material if self._key else None

    def describe(self) -> StoreStatus:
        if self._holder is None:
            return {"key_holder": "unknown", "protects_against": None}
        return {"key_holder": self._holder.kind, "protects_against": self._holder.protects}

    def problems(self) -> list[AuthctlError]:
        warning = self._holder.warning if self._holder else None
        return [each for each in (self.problem, self.unsaved, warning) if each]

    def retired_holder(self) -> str | None:
        """The holder whose key the last move has not been able to delete."""
        locator = None if self.problem else self.get(*_RETIRED)
        return locator["kind"] if locator else None

    def section(self, section: str) -> Mapping[str, Any]:
        """Return a section's records. A locked store raises, so that it never looks empty."""
        self.check_open()
        return self._content.get(section, {})

    def check_open(self) -> None:
        if self.problem:
            raise self.problem.with_traceback(None)

    def get(self, section: str, key: str) -> Any:
        return self.section(section).get(key)

    async def commit(self, changes: Changes) -> None:
        """Save all of `changes`, or raise and change nothing."""
        async with self._turn():
            await self._notice_restored()
            await self._write(self._changed(changes))

    async def keep(self, changes: Changes) -> None:
        """Save what cannot be had twice. If the disk fails, hold it in memory and keep trying."""
        async with self._turn():
            await self._notice_restored()
            await self._keep(changes)

    async def run(self) -> None:
        """Open again and save again until it works."""
        pause = _OPEN_AGAIN_FIRST
        while True:
            if self.problem and not self.needs_passphrase:
                await trio.sleep(pause)
                pause = min(2 * pause, _OPEN_AGAIN_LAST)
                if self.problem:
                    await self.open(None, "retry")
            elif self.unsaved:
                await trio.sleep(_SAVE_AGAIN)
                await self.flush()
            else:
                await self._discard_retired()
                await self._attention.wait()
                await self.flush()

    async def flush(self) -> None:
        """Save what only memory has. That includes a file that was deleted or emptied."""
        async with self._turn():
            await self._flush()

    async def move(self, kind: str, passphrase: Secret | None = None) -> None:
        """Encrypt the store with a key that `kind` holds.

        The new key exists before the one atomic write that switches to it, and the old one is
        deleted only afterwards. So wherever this stops, the file's own key is there.
        """
        holder = self.holders[kind]
        self.check_open()
        if obstacle := await holder.obstacle():
            raise AuthctlError("unavailable", f"the key was not moved: {obstacle}", "authctl store")
        await self._discard_retired()  # an interrupted move's, whose record this one replaces
        async with self._turn():
            await self._notice_restored()
            content = self._changed({_RETIRED: self._key and self._key.locator})
            if self._key is None or holder is not self._holder or kind == Passphrase.kind:
                await self._write(content, await holder.create(passphrase))
                log.info("the store's key is now held by: %s", kind)
        await self._discard_retired()

    async def lock(self) -> None:
        """Forget the key and the content. The caller sees to it that no renewal is under way."""
        async with self._writing:
            self.check_lockable()
            await self._flush()
            if self.unsaved:
                message = f"locking would drop what is not saved yet: {self.unsaved.message}"
                raise AuthctlError("not_saved", message, self.unsaved.fix)
            if not self.problem:
                self._openings += 1
                self._close(needs_passphrase())

    def check_lockable(self) -> None:
        if self._holder is None:
            self.check_open()
        elif self._holder.kind != Passphrase.kind:
            message = (
                f"the key holder is {self._holder.kind}, so the daemon would just fetch the key "
                "again. Only a store with a passphrase can be locked"
            )
            raise AuthctlError("no_passphrase", message, "authctl store move passphrase")

    async def unlock(self, passphrase: Secret | None = None) -> None:
        if self.problem:
            await self.open(None, "user", passphrase)
        self.check_open()

    async def reset(self, passphrase: Secret | None = None) -> Path:
        """Start an empty store, with the same key holder, in place of one that does not open.

        Returns the folder to which that one went.
        """
        async with self._turn():
            if not self.problem:
                raise AuthctlError("not_locked", "the store opens, so it was left as it is")
            holder, key = self._holder or await self.holders.guess(), None
            if holder.kind == Passphrase.kind:
                key = await holder.create(passphrase)
            self._openings += 1
            try:
                aside = await trio.to_thread.run_sync(store_file.set_aside, self.files)
            except OSError as error:
                message = f"cannot move the store {self.path} ({error.strerror})"
                raise AuthctlError("not_saved", message, DOCTOR) from None
            log.warning("the store was set aside in %s", aside)
            self._opened({}, None)
            self._first = key or await self.holders.first_key(holder)
            await self._write({})  # now, or the next daemon would choose a holder anew
        return aside

    @contextlib.asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        """Take the turn to write. No write is cancelled midway."""
        with trio.CancelScope(shield=True):
            async with self._writing:
                yield

    async def _read(
        self, occasion: Occasion, passphrase: Secret | None, material: bytes | None
    ) -> tuple[Holder, _Content, Key | None]:
        openings = self._openings
        if (envelope := await store_file.read(self.path)) is None:
            return await self.holders.default(), {}, None
        if (holder := self.holders.get(str(envelope.holder["kind"]))) is None:
            raise too_new("its key holder")
        if openings == self._openings:
            self._holder = holder
        material = material or await holder.fetch(envelope.holder, occasion, passphrase)
        if occasion != "start":  # the holder may have taken long, and the file been replaced
            envelope = await store_file.read(self.path) or envelope
        content = envelope.open(material)
        if not all(isinstance(records, dict) for records in content.values()):
            raise damaged()
        return holder, typed_sections(content), Key(material, envelope.holder)

    def _opened(self, content: _Content, key: Key | None) -> None:
        if self.problem:
            log.info("the store is open")
        self._openings += 1
        self._first = None
        self._content, self._key, self.problem, self.needs_passphrase = content, key, None, False
        self._announce()

    def _close(self, cause: AuthctlError) -> None:
        self.needs_passphrase = cause.code == "needs_passphrase"
        is_locked = cause.has_code("locked", "needs_passphrase")
        state = "is locked" if is_locked else "was left untouched"
        message, fix = f"the store {self.path} {state}: {cause.message}", cause.fix
        if cause.has_code("damaged", "wrong_key"):
            message += ". Restore it from a backup, or start an empty store"
            fix = "authctl store reset"
        if self.problem is None or self.problem.message != message:
            log.warning("%s", message)
            self._content, self._key = {}, None
            self.problem = AuthctlError("locked", message, fix or DOCTOR)
            self._announce()

    def _announce(self) -> None:
        self._attention.ring()
        self._events.announce(Change("store"))

    async def _notice_restored(self) -> None:
        """A file that has appeared since the start must not be replaced by a new store."""
        if self._key or self.problem or self.unsaved or not os.path.lexists(self.path):
            return
        await self.open()
        self.check_open()
        raise AuthctlError("not_saved", f"the store {self.path} has just appeared; try again")

    def _changed(self, changes: Changes) -> _Content:
        self.check_open()
        content = {section: dict(records) for section, records in self._content.items()}
        for (section, key), record in changes.items():
            if record is None:
                content.get(section, {}).pop(key, None)
            else:
                content.setdefault(section, {})[key] = record
        return content

    async def _flush(self) -> None:
        if self.unsaved or (self._key and not await self._is_on_disk(self._key)):
            await self._keep({})

    async def _is_on_disk(self, key: Key) -> bool:
        """Mend the key's file, and tell whether the store's is whole."""
        try:
            if envelope := await store_file.read(self.path):
                envelope.open(key.material)
                await self.holders[key.locator["kind"]].mend(key)
                return True
        except AuthctlError as error:
            if error.has_code("wrong_key", "newer_format"):
                return True  # the user has put another store there, for the next start
        log.warning("the store's files are not whole, so they are written again from memory")
        return False

    async def _keep(self, changes: Changes) -> None:
        content = self._changed(changes)
        try:
            await self._write(content)
        except AuthctlError as error:
            self._content = content
            self.unsaved_keys.update(key for _, key in changes)
            self._fall_behind(error)

    def _fall_behind(self, error: AuthctlError) -> None:
        if not self.unsaved:
            log.error("%s", error.message)
        message = f"{error.message}; stopping the daemon before that is fixed may lose a login"
        self.unsaved = AuthctlError("not_saved", message, DOCTOR)
        self._attention.ring()

    async def _write(self, content: _Content, key: Key | None = None) -> None:
        """Make `content` and `key` the store's, or raise."""
        if self._key is None and os.path.lexists(self.path):
            raise AuthctlError("not_saved", f"another store has appeared at {self.path}")
        if (key := key or self._key) is None:
            # Remembered, or each retry on a full disk would add an item to the keyring.
            key = self._first = self._first or await self.holders.first_key()
        elif key is self._key:
            await self.holders[key.locator["kind"]].mend(key)
        try:
            await store_file.write(self.path, Envelope.seal(content, key.material, key.locator))
            self.unsaved, self.unsaved_keys = None, set()
        except store_file.Unflushed as error:
            self._fall_behind(error)
        except store_file.Uncertain as error:
            self._key = self._key or key
            self._holder = self.holders[self._key.locator["kind"]]
            self._fall_behind(error)  # whichever it is, memory is written over it
            raise
        self._content, self._key, self._holder = content, key, self.holders[key.locator["kind"]]
        self._first = None

    async def _discard_retired(self) -> None:
        """If this fails or is interrupted, the next start does it."""
        async with self._turn():
            if self.problem or self.unsaved or not (locator := self.get(*_RETIRED)):
                return
            try:
                await self.holders[locator["kind"]].discard(locator)
                await self._write(self._changed({_RETIRED: None}))
            except (AuthctlError, OSError):
                log.warning("the store's old key (%s) may still exist", locator["kind"])


class Section(Generic[R]):
    """The records of one type, by key. Reading raises while the store is locked."""

    def __init__(self, store: Store, name: str) -> None:
        self._store, self.name = store, name

    @property
    def locked(self) -> AuthctlError | None:
        return self._store.problem

    def all(self) -> Mapping[str, R]:
        return self._store.section(self.name)

    def get(self, key: str) -> R | None:
        return self.all().get(key)

    def changes(self, records: Mapping[str, R | None]) -> dict[tuple[str, str], Any]:
        return {(self.name, key): record for key, record in records.items()}

    async def commit(self, records: Mapping[str, R | None]) -> None:
        await self._store.commit(self.changes(records))

    async def keep(self, records: Mapping[str, R | None], also: Changes | None = None) -> None:
        await self._store.keep({**self.changes(records), **(also or {})})
