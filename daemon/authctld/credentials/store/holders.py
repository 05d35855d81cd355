"""The table of key holders, which of them a new store gets, and the simplest one."""

import os
from pathlib import Path

import trio

from authctl.errors import AuthctlError
from authctld.base.files import read_bytes
from authctld.base.log import log
from authctld.base.secret import Secret
from authctld.credentials.naming import naming
from authctld.credentials.store import store_file
from authctld.credentials.store.desktop_keyring import DesktopKeyring
from authctld.credentials.store.holder import KEY_BYTES, Holder, Key, Locator, Occasion, damaged
from authctld.credentials.store.passphrase import Passphrase
from authctld.credentials.store.systemd_credential import SystemdCredential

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
        await store_file.write_key(path, material)
        return Key(material, {"kind": self.kind})

    async def fetch(self, locator: Locator, occasion: Occasion, passphrase: Secret | None) -> bytes:
        if (material := await self._read()) is None:
            raise damaged(f"its key file {self.folder / KEY_FILE} is missing")
        return material

    async def mend(self, key: Key) -> None:
        if await self._read() != key.material:
            log.warning("%s no longer held the store's key, so it is written again", KEY_FILE)
            await store_file.write_key(self.folder / KEY_FILE, key.material)

    async def _read(self) -> bytes | None:
        with naming(f"the key file {self.folder / KEY_FILE}"):
            return await trio.to_thread.run_sync(read_bytes, self.folder / KEY_FILE)


HOLDERS = (DesktopKeyring, Passphrase, SystemdCredential, KeyFile)


class Holders(dict[str, Holder]):
    """Those of one store, by kind."""

    def __init__(self, folder: Path) -> None:
        super().__init__({holder.kind: holder(folder) for holder in HOLDERS})

    async def default(self, first: Holder | None = None) -> Holder:
        """Return `first` if it works, or else the strongest that works with no passphrase."""
        for holder in (first, self[DesktopKeyring.kind], self[SystemdCredential.kind]):
            if holder and not await holder.obstacle():
                return holder
        return self[KeyFile.kind]

    async def guess(self) -> Holder:
        """Return the holder of a store that is too damaged to name it, by the files beside it."""
        for holder in self.values():
            if holder.file and os.path.lexists(holder.folder / holder.file):
                return holder
        keyring = self[DesktopKeyring.kind]
        return self[Passphrase.kind] if await keyring.obstacle() else keyring

    async def first_key(self, wanted: Holder | None = None) -> Key:
        """Make a new store's key. A file holds it if no better holder takes it."""
        if (holder := await self.default(wanted)).kind != KeyFile.kind:
            try:
                return await holder.create(None)
            except AuthctlError as error:
                log.warning("%s, so a file holds the store's key", error.message)
        return await self[KeyFile.kind].create(None)
