"""A key that is kept nowhere: Argon2id derives it from a passphrase."""

import os
import unicodedata

import trio

from authctl.errors import AuthctlError
from authctld.base.secret import Secret
from authctld.credentials.store.holder import KEY_BYTES, Holder, Key, Locator, Occasion, damaged

MIN_LENGTH = 8
MAX_LENGTH = 1024
# The second recommendation of RFC 9106, section 4.
COST = {"memory_kib": 64 * 1024, "passes": 3, "lanes": 4}
# A file must not be able to exhaust the daemon by naming a cost.
_MAX_COST = {"memory_kib": 1024 * 1024, "passes": 16, "lanes": 16}
_SALT_BYTES = 16


class Passphrase(Holder):
    kind = "passphrase"
    protects = "a copy of the whole disk, and any use while it is locked"
    unattended = False

    async def create(self, passphrase: Secret | None) -> Key:
        return await new_key(passphrase)

    async def fetch(self, locator: Locator, occasion: Occasion, passphrase: Secret | None) -> bytes:
        return await derive(passphrase, locator)


def needs_passphrase() -> AuthctlError:
    return AuthctlError("needs_passphrase", "it needs its passphrase", "authctl unlock")


async def new_key(passphrase: Secret | None) -> Key:
    if len(_normal(passphrase)) < MIN_LENGTH:
        raise AuthctlError("bad_input", f"a passphrase needs {MIN_LENGTH} characters or more")
    salt = os.urandom(_SALT_BYTES).hex()
    locator = {"kind": Passphrase.kind, "kdf": "argon2id", "salt": salt, **COST}
    return Key(await derive(passphrase, locator), locator)


async def derive(passphrase: Secret | None, locator: Locator) -> bytes:
    text = _normal(passphrase).encode(errors="surrogatepass")
    from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

    costs = [(locator.get(name), most) for name, most in _MAX_COST.items()]
    if locator.get("kdf") != "argon2id" or not all(type(n) is int and 0 < n <= m for n, m in costs):
        raise damaged()
    try:
        kdf = Argon2id(
            salt=bytes.fromhex(locator["salt"]),
            length=KEY_BYTES,
            iterations=locator["passes"],
            lanes=locator["lanes"],
            memory_cost=locator["memory_kib"],
        )
    except (KeyError, TypeError, ValueError):
        raise damaged() from None
    try:
        return await trio.to_thread.run_sync(kdf.derive, text)
    except MemoryError:
        message = f"deriving its key needs {locator['memory_kib'] // 1024} MiB of free memory"
        raise AuthctlError("no_memory", message) from None


def _normal(passphrase: Secret | None) -> str:
    """Return the same text however a keyboard composed its accents, or a file ended its line."""
    if passphrase is None:
        raise needs_passphrase()
    if len(passphrase.reveal()) > MAX_LENGTH:
        raise AuthctlError("bad_input", f"a passphrase has at most {MAX_LENGTH} characters")
    text = unicodedata.normalize("NFKC", passphrase.reveal()).strip()
    if "\n" in text:
        raise AuthctlError("bad_input", "a passphrase is one line, and this has several")
    return text
