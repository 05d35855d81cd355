"""One request to the desktop keyring, as a program: JSON on stdin, JSON on stdout.

A keyring can hang for ever, and its libraries are large. A process can be ended, and takes its
memory with it.
"""

import contextlib
import functools
import json
import signal
import sys
import time
from typing import Any

SERVICE = "authctl"
_LOOK_AGAIN = 1.0


class _Unusable(Exception):
    """Its argument is `absent`, `locked` or `unapproved`."""


class _SecretService:
    # Not through `keyring`, which opens a dialog whenever the collection is locked or missing.
    def __init__(self, buses: list[str]) -> None:
        import secretstorage

        self._library, self._buses = secretstorage, buses

    def check(self) -> None:
        """Raise unless a key could be stored, for good and without a dialog."""
        self._collection()

    def get(self, name: str, dialog: bool) -> str | None:
        for item in self._library.search_items(self._bus, _attributes(name)):
            if item.is_locked() and (not dialog or item.unlock()):
                raise _Unusable("locked")
            return item.get_secret().decode()
        self.check()  # some keyrings hide their items while they are locked
        return None

    def put(self, name: str, label: str, key: str) -> str | None:
        self._collection().create_item(label, _attributes(name), key.encode())
        return self.get(name, False)

    def delete(self, name: str) -> None:
        for item in self._library.search_items(self._bus, _attributes(name)):
            item.delete()

    def _collection(self) -> Any:
        try:
            collection = self._library.get_collection_by_alias(self._bus, "default")
        except self._library.ItemNotFoundException:
            raise _Unusable("absent") from None
        if collection.collection_path.endswith("/collection/session"):
            raise _Unusable("absent")  # that one is forgotten at logout
        if collection.is_locked():
            raise _Unusable("locked")
        return collection

    @functools.cached_property
    def _bus(self) -> Any:
        from jeepney.io.blocking import open_dbus_connection  # type: ignore[import-untyped]
        from secretstorage.util import add_match_rules

        for address in self._buses:
            with contextlib.suppress(OSError, ValueError):
                connection = open_dbus_connection(address, auth_timeout=None)
                if self._library.check_service_availability(connection):
                    add_match_rules(connection)
                    return connection
                connection.close()
        raise _Unusable("absent")


class _Keychain:
    def __init__(self) -> None:
        import ctypes.util

        from keyring.backends.macOS import Keyring

        self._keychain: Any = Keyring()  # type: ignore[no-untyped-call]
        self._security = ctypes.CDLL(ctypes.util.find_library("Security"))
        self._security.SecKeychainSetUserInteractionAllowed(False)

    def check(self) -> None:
        import ctypes

        status = ctypes.c_uint32()
        if self._security.SecKeychainGetStatus(None, ctypes.byref(status)):
            raise _Unusable("absent")
        if not status.value & 1:  # kSecUnlockStateStatus
            raise _Unusable("locked")

    def get(self, name: str, dialog: bool) -> str | None:
        from keyring.errors import KeyringError

        self._security.SecKeychainSetUserInteractionAllowed(dialog)
        try:
            key: str | None = self._keychain.get_password(SERVICE, name)
        except KeyringError:
            self.check()
            raise _Unusable("unapproved") from None  # it ties an item to the program that made it
        return key

    def put(self, name: str, label: str, key: str) -> str | None:
        self.check()
        self._keychain.set_password(SERVICE, name, key)
        return self.get(name, False)

    def delete(self, name: str) -> None:
        if self.get(name, False) is not None:
            self._keychain.delete_password(SERVICE, name)


def _attributes(name: str) -> dict[str, str]:
    return {"service": SERVICE, "username": name}


def _answer(buses: list[str], action: str, given: list[Any], patience: float, wait: float) -> Any:
    keyring = _Keychain() if sys.platform == "darwin" else _SecretService(buses)
    until = time.monotonic() + wait
    while True:
        # The signal ends even a call that is stuck in C, and outlives a killed daemon. It is set
        # after the imports, so that a busy machine is not taken for a hung keyring.
        signal.setitimer(signal.ITIMER_REAL, patience)
        try:
            return {"key": getattr(keyring, action)(*given)}
        except _Unusable as unusable:
            if time.monotonic() >= until:
                return {"problem": unusable.args[0]}
        time.sleep(_LOOK_AGAIN)


if __name__ == "__main__":
    try:
        print(json.dumps(_answer(*json.load(sys.stdin))))
    except Exception as error:  # its message could quote the key
        print(json.dumps({"problem": "failed", "error": type(error).__name__}))
