"""The table of key holders, which of them a new store gets, and the simplest one."""

import os
from collections.abc import Awaitable
from pathlib import Path
from typing import TypeVar

import trio

from authctl.errors import AuthctlError
from authctld.base.files import read_bytes, write_atomic
from authctld.base.log import log
from authctld.base.secret import Secret
from authctld.credentials.store import store_file
from authctld.credentials.store.desktop_keyring import DesktopKeyring
from authctld.credentials.store.holder import KEY_BYTES, Holder, Key, Locator, Occasion, damaged
from authctld.credentials.store.passphrase import Passphrase
from authctld.credentials.store.systemd_credential import SystemdCredential

T = TypeVar("T")
KEY_FILE = "store.key"


class KeyFile(Holder):
    """The key in a file beside the store."""

    kind, file = "file", KEY_FILE
    protects = "a leak of store.json alone, but not of its whole folder"
    unattended = True

    async def create(self, passphrase: Secret | None) -> Key:
        path = self.folder / KEY_FILE
        # A key that is already there may belong to a store that is about to be restored.
        material = await self._read() or os.urandom(KEY_BYTES)
        if len(material) != KEY_BYTES:
            raise AuthctlError("unavailable", f"{path} is not a key; move it away")
        # Even an old one is written: the attempt that left it may have failed to flush it.
        await trio.to_thread.run_sync(write_atomic, path, material)
        return Key(material, {"kind": self.kind})

    async def fetch(self, locator: Locator, occasion: Occasion, passphrase: Secret | None) -> bytes:
        if (material := await self._read()) is None:
            raise damaged(f"its key file {self.folder / KEY_FILE} is missing")
        return material

    async def mend(self, key: Key) -> None:
        if await self._read() != key.material:
            log.warning("%s no longer held the store's key, so it is written again", KEY_FILE)
            await trio.to_thread.run_sync(store_file.replace, self.folder / KEY_FILE, key.material)

    async def _read(self) -> bytes | None:
        try:
            return await trio.to_thread.run_sync(read_bytes, self.folder / KEY_FILE)
        except AuthctlError as error:
            raise error.about(f"the key file {self.folder / KEY_FILE}") from None


HOLDERS = (DesktopKeyring, Passphrase, SystemdCredential, KeyFile)


class Holders(dict[str, Holder]):
    """Those of one store, by kind."""

    def __init__(self, folder: Path) -> None:
        super().__init__({holder.kind: holder(folder) for holder in HOLDERS})
        self._folder = folder

    async def default(self, first: Holder | None = None) -> Holder:
        """Return `first` if it works, or else the strongest that works with no passphrase."""
        for holder in (first, self[DesktopKeyring.kind], self[SystemdCredential.kind]):
            if holder and not await holder.obstacle():
                return holder
        return self[KeyFile.kind]

    async def guess(self) -> Holder:
        """Return the holder of a store that is too damaged to name it, by the files beside it."""
        for holder in self.values():
            if holder.file and os.path.lexists(self._folder / holder.file):
                return holder
        keyring = self[DesktopKeyring.kind]
        return self[Passphrase.kind] if await keyring.obstacle() else keyring

    async def first_key(self, wanted: Holder | None = None) -> Key:
        kind = (await self.default(wanted)).kind
        try:
            return await self.new_key(kind)
        except AuthctlError as error:
            if kind == KeyFile.kind:
                raise
            log.warning("%s, so a file holds the store's key", error.message)
        return await self.new_key(KeyFile.kind)

    async def new_key(self, kind: str, passphrase: Secret | None = None) -> Key:
        return await self._writing(self[kind].create(passphrase))

    async def mend(self, key: Key) -> None:
        await self._writing(self[key.locator["kind"]].mend(key))

    async def _writing(self, step: Awaitable[T]) -> T:
        try:
            return await step
        except OSError as error:
            raise store_file.cannot_write(self._folder / store_file.NAME, error) from None
