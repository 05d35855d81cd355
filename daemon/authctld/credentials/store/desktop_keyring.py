"""The key as an item in the desktop's keyring: the Secret Service, or the macOS Keychain."""

import contextlib
import json
import os
import sys
from typing import Any

from authctl.common.codes import Code
from authctl.common.text import printable
from authctl.errors import AuthctlError
from authctld.base import account, programs
from authctld.base.files import parse_object
from authctld.base.secret import Secret
from authctld.credentials.store.holder import KEY_BYTES, Holder, Key, Locator, Occasion, damaged

_PROMPTLY = 2.0
_TO_WRITE = 5.0
_TO_START = 20.0  # for the process itself, on a busy machine
# `patience` is for one answer. For `wait` seconds, a locked or absent keyring is asked again.
_OCCASIONS: dict[Occasion, dict[str, Any]] = {
    "start": {"patience": _PROMPTLY},
    "retry": {"patience": 15.0, "wait": 60.0},
    "user": {"patience": 90.0},
}
_PROBLEMS = {
    "absent": "no desktop keyring is running",
    "locked": "the desktop keyring is locked",
    "unapproved": "the Keychain wants you to approve this Python, as it does after an upgrade",
    "silent": "the desktop keyring does not answer",
    "failed": "the desktop keyring failed",
}


class DesktopKeyring(Holder):
    kind = "keyring"
    protects = "a copy of your home folder, if the keyring has a password"
    unattended = False

    async def obstacle(self) -> str | None:
        try:
            await _ask("check", patience=_PROMPTLY)
        except AuthctlError as error:
            return error.message
        return None

    async def create(self, passphrase: Secret | None) -> Key:
        # A name of its own, so that it replaces no key of another store or of an earlier one.
        name, material = f"store-{os.urandom(8).hex()}", os.urandom(KEY_BYTES)
        label = f"authctl store key for {printable(str(self.folder))}"
        kept = await _ask("put", name, label, material.hex(), patience=_TO_WRITE)
        if kept != material.hex():
            raise AuthctlError("unavailable", "the desktop keyring did not keep the key")
        return Key(material, {"kind": self.kind, "item": name})

    async def fetch(self, locator: Locator, occasion: Occasion, passphrase: Secret | None) -> bytes:
        if not isinstance(name := locator.get("item"), str):
            raise damaged()
        try:
            text = await _ask("get", name, occasion == "user", **_OCCASIONS[occasion])
        except AuthctlError as error:
            later = ". The store opens by itself once the keyring does"
            message = error.message + later * (error.code != "needs_approval")
            raise AuthctlError("locked", message, "authctl unlock") from None
        if text is None:
            raise damaged(f"its key, {printable(name[:64])}, is not in the desktop keyring")
        try:
            return bytes.fromhex(text)
        except ValueError:
            raise damaged("its item in the desktop keyring is not a key") from None

    async def discard(self, locator: Locator) -> None:
        await _ask("delete", locator["item"], patience=_TO_WRITE)


async def _ask(action: str, *arguments: object, patience: float, wait: float = 0) -> str | None:
    """Call a method of the keyring in `keyring_process.py`."""
    buses = account.session_buses()
    reply: dict[str, Any] = {"problem": "absent"}
    if account.at_home() if sys.platform == "darwin" else buses:
        command = [sys.executable, "-P", "-m", "authctld.credentials.store.keyring_process"]
        question = json.dumps([buses, action, arguments, patience, wait]).encode()
        timeout = _TO_START + patience + wait
        reply = {"problem": "silent"}
        with contextlib.suppress(AuthctlError):
            reply = parse_object((await programs.run(command, timeout, stdin=question)).stdout)
    if "problem" in reply:
        detail = f" ({reply['error']})" if "error" in reply else ""
        code: Code = "needs_approval" if reply["problem"] == "unapproved" else "unavailable"
        raise AuthctlError(code, _PROBLEMS[reply["problem"]] + detail)
    key: str | None = reply["key"]
    return key
