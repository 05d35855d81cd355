"""The key as a systemd credential, encrypted with the host's key and its TPM, if it has one."""

import base64
import contextlib
import os
import re
from subprocess import PIPE

import trio

from authctl.common.text import printable
from authctl.errors import AuthctlError
from authctld.base import account, programs
from authctld.base.files import read_bytes
from authctld.base.log import log
from authctld.base.secret import Secret
from authctld.credentials.store import store_file
from authctld.credentials.store.holder import KEY_BYTES, Holder, Key, Locator, Occasion, damaged

NAME = "authctl-store-key"
FILE = "store.cred"
_HOST_KEY_VARIABLE = "SYSTEMD_CREDENTIAL_SECRET"  # systemd's own way to name another host key
_USER_SCOPE_SINCE = 256
_NO_PCRS_SINCE = 258  # before it, a user's credential is bound to PCR 7, whatever we ask for
_TPM = "/dev/tpmrm0"
# How a credential starts when the host's key alone encrypts it, for the system and for one user.
_WITHOUT_TPM = ("5a1c6a86df9d4096b1d5a65e0862f19a", "55b9ed1d38594d43a8319d2ebb332ac6")
_USER_SCOPE_SOCKET = "/run/systemd/io.systemd.Credentials"
_PATIENCE = 30.0  # a TPM can take many seconds
_PATIENCE_AT_START = 5.0
_NOT_AT_HOME = "HOME is not this account's home, so systemd's host key is not used"


class SystemdCredential(Holder):
    kind, file = "systemd", FILE
    protects = "a copy of your home folder or, with a TPM, of the whole disk"
    unattended = True

    async def obstacle(self) -> str | None:
        if not _may_use_host_key():
            return _NOT_AT_HOME
        version = None
        with contextlib.suppress(AuthctlError):
            done = await programs.run(["systemd-creds", "--version"], _PATIENCE)
            version = re.match(rb"systemd (\d+)", done.stdout)
        if not version:
            return "systemd-creds is not installed"
        if _user_scope() and int(version[1]) < _USER_SCOPE_SINCE:
            return f"a user needs systemd {_USER_SCOPE_SINCE}, and this is {int(version[1])}"
        running = _USER_SCOPE_SOCKET if _user_scope() else "/run/systemd/system"
        if _HOST_KEY_VARIABLE not in os.environ and not os.path.exists(running):
            return "systemd is not running"
        if _user_scope() and int(version[1]) < _NO_PCRS_SINCE and os.path.exists(_TPM):
            try:
                await _seal(bytes(KEY_BYTES))
            except AuthctlError as error:
                return error.message
        return None

    async def create(self, passphrase: Secret | None) -> Key:
        await self._save(material := os.urandom(KEY_BYTES))
        return Key(material, {"kind": self.kind, "scope": "user" if _user_scope() else "system"})

    async def fetch(self, locator: Locator, occasion: Occasion, passphrase: Secret | None) -> bytes:
        sealed = await trio.to_thread.run_sync(read_bytes, self.folder / FILE)
        if sealed and bound_to_pcrs(sealed):  # release 0.1.0 made such keys
            message = "a firmware update would lose the store's key, which is bound to a TPM PCR"
            self.warning = AuthctlError("unavailable", message, "authctl store move file")
        if sealed is None:
            raise damaged(f"its credential {self.folder / FILE} is missing")
        patience = _PATIENCE_AT_START if occasion == "start" else _PATIENCE
        try:
            return await _creds(["decrypt"], sealed, locator.get("scope") == "user", patience)
        except AuthctlError as error:
            message = f"{error.message}. Only the machine that made {FILE} can decrypt it"
            raise AuthctlError("locked", message, "authctl unlock") from None

    async def mend(self, key: Key) -> None:
        if not await trio.to_thread.run_sync(read_bytes, self.folder / FILE):
            log.warning("%s was deleted or emptied, so it is written again", FILE)
            await self._save(key.material)

    async def _save(self, material: bytes) -> None:
        await store_file.write_key(self.folder / FILE, await _seal(material))
        self.warning = None


def bound_to_pcrs(sealed: bytes) -> bool:
    """Whether it decrypts only while the firmware's measurements stay as they are.

    No command of systemd says. The layout is in its creds-util.c: an id, four sizes (the third is
    the IV's), the IV padded to 8 bytes, and then, with a TPM, the mask of PCRs.
    """
    try:
        data = base64.b64decode(sealed)
    except ValueError:
        return False
    mask = 32 + (int.from_bytes(data[24:28], "little") + 7) // 8 * 8
    return data[:16].hex() not in _WITHOUT_TPM and any(data[mask : mask + 8])


async def _seal(material: bytes) -> bytes:
    """Make a credential that is known to decrypt, and that a firmware update cannot lose."""
    if not _user_scope() and _HOST_KEY_VARIABLE not in os.environ:
        # systemd 252 cannot decrypt what it has bound to a TPM with no PCR.
        with contextlib.suppress(AuthctlError):
            return await _seal_with("--tpm2-pcrs=", material)
        log.warning("systemd-creds cannot use the TPM, so only the host's key protects the store")
    return await _seal_with("--tpm2-pcrs=" if _user_scope() else "--with-key=host", material)


async def _seal_with(option: str, material: bytes) -> bytes:
    sealed = await _creds(["encrypt", option], material, _user_scope(), _PATIENCE)
    if bound_to_pcrs(sealed):
        message = (
            "this systemd binds a user's key to the TPM's PCR 7, so a firmware update would lose "
            f"the store. Upgrade to systemd {_NO_PCRS_SINCE}, or see docs/keys.md for a drop-in"
        )
        raise AuthctlError("unavailable", message)
    if await _creds(["decrypt"], sealed, _user_scope(), _PATIENCE) != material:
        raise AuthctlError("unavailable", "systemd-creds did not give the key back")
    return sealed


def _may_use_host_key() -> bool:
    return _HOST_KEY_VARIABLE in os.environ or account.at_home()


def _user_scope() -> bool:
    """Only root can read the host's key. For others, a system service does the work."""
    return os.geteuid() != 0 and _HOST_KEY_VARIABLE not in os.environ


async def _creds(words: list[str], data: bytes, user: bool, patience: float) -> bytes:
    if not _may_use_host_key():
        raise AuthctlError("unavailable", _NOT_AT_HOME)
    command = ["systemd-creds", *words, f"--name={NAME}", *["--user"] * user, "-", "-"]
    done = await programs.run(command, patience, stdin=data, stderr=PIPE)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2].rstrip(".")
        raise AuthctlError("unavailable", f"systemd-creds failed ({printable(said[:200])})")
    return done.stdout
