"""The store's file: what is in it, how it is written, and what happens when it does not open."""

import base64
import json
import os
import stat

import pytest
import trio
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from authctl import AuthctlError
from authctld.base.events import Events
from authctld.base.secret import Secret
from authctld.credentials.store import store_file
from authctld.credentials.store.store import Store
from harness.disk import Disk, contents
from harness.rig import World

KEY = ("credentials", "work")
PHRASE = Secret("fake-correct horse")
pytestmark = pytest.mark.usefixtures("cheap_passphrases")


async def opened(folder):
    await (store := Store(folder, Events())).open()
    return store


@pytest.fixture
async def store(tmp_path):
    store = await opened(tmp_path)
    await store.commit({KEY: "fake-secret"})
    return store


async def test_the_file_is_private_versioned_and_encrypted_afresh(tmp_path):
    umask = os.umask(0)
    try:
        store = await opened(tmp_path)
        assert contents(tmp_path) == {}
        await store.commit({KEY: "fake-secret"})
    finally:
        os.umask(umask)
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()}
    assert modes == {"store.json": 0o600, "store.key": 0o600}
    first = json.loads(store.path.read_text())
    assert (first["format"], first["version"]) == ("authctl-store", 1)

    # As the docs describe it, without our code.
    nonce, data = (base64.b64decode(first[name]) for name in ("nonce", "data"))
    header = b'["authctl-store", 1, {"kind": "file"}]'
    plain = AESGCM((tmp_path / "store.key").read_bytes()).decrypt(nonce, data, header)
    assert json.loads(plain) == {"credentials": {"work": "fake-secret"}}

    await store.commit({})
    assert json.loads(store.path.read_text())["nonce"] != first["nonce"]


async def test_a_write_is_flushed_then_renamed_then_its_folder_is_flushed(store, monkeypatch):
    events, replace = [], os.replace
    monkeypatch.setattr(os, "fsync", lambda fd: events.append(os.fstat(fd).st_ino))
    monkeypatch.setattr(os, "replace", lambda *paths: (events.append("rename"), replace(*paths)))
    await store.commit({KEY: "new"})
    assert events == [store.path.stat().st_ino, "rename", store.path.parent.stat().st_ino]


async def test_writes_at_once_all_arrive_even_if_cancelled(store, tmp_path):
    async with trio.open_nursery() as nursery:
        for number in range(10):
            nursery.start_soon(store.commit, {("n", str(number)): number + 1})
        nursery.cancel_scope.cancel()
    assert sorted((await opened(tmp_path)).section("n").values()) == list(range(1, 11))


def edit(**fields):
    return lambda data: json.dumps(json.loads(data) | fields).encode()


@pytest.mark.parametrize(
    ("name", "spoil", "cause", "fix"),
    [
        ("store.json", lambda data: b"", "it is damaged", "store reset"),
        ("store.json", lambda data: data[:-30], "it is damaged", "store reset"),
        ("store.json", lambda data: bytes(len(data)), "it is damaged", "store reset"),
        ("store.json", edit(data="A" * 40), "it is damaged", "store reset"),
        ("store.json", edit(holder={"kind": "file", "x": 1}), "it is damaged", "store reset"),
        ("store.json", edit(format="authctl-export"), "it is damaged", "store reset"),
        ("store.json", edit(version=2, data=[]), "(version 2) needs a newer authctl", "restart"),
        ("store.json", edit(holder={"kind": "fido"}), "holder needs a newer authctl", "restart"),
        ("store.key", lambda data: bytes(32), "encrypted with another key", "store reset"),
        ("store.key", lambda data: b"", "encrypted with another key", "store reset"),
        ("store.key", None, "store.key is missing", "store reset"),
    ],
)
async def test_what_does_not_open_is_named_and_untouched_and_opens_once_mended(
    name, spoil, cause, fix, store, tmp_path, monkeypatch, autojump_clock, nursery
):
    World(monkeypatch)
    good = (path := tmp_path / name).read_bytes()
    path.write_bytes(spoil(good)) if spoil else path.unlink()
    before = contents(tmp_path)
    store = await opened(tmp_path)
    nursery.start_soon(store.run)
    assert cause in store.problem.message
    assert "pip" not in str(store.problem).replace(str(tmp_path), "")  # that package is not ours
    assert (store.problem.code, store.problem.fix) == ("locked", f"authctl {fix}")
    for attempt, argument in ((store.commit, {}), (store.keep, {KEY: 1}), (store.move, "file")):
        with pytest.raises(AuthctlError, match="left untouched"):
            await attempt(argument)
    await trio.sleep(60)
    await store.flush()
    assert contents(tmp_path) == before

    path.write_bytes(good)
    await trio.sleep(11)
    assert store.get(*KEY) == "fake-secret"


async def test_a_link_to_a_missing_volume_is_not_an_empty_store(store, tmp_path):
    store.path.rename(away := tmp_path / "away")
    store.path.symlink_to(tmp_path / "volume")
    store = await opened(tmp_path)
    assert "link to a file that is missing" in store.problem.message
    away.rename(tmp_path / "volume")
    await store.unlock()
    await store.commit({})
    assert store.path.is_symlink()


async def test_a_store_restored_under_a_running_daemon_is_not_replaced(store, tmp_path):
    store.path.rename(away := tmp_path / "away")
    empty = await opened(tmp_path)
    away.rename(store.path)
    with pytest.raises(AuthctlError, match="has just appeared"):
        await empty.commit({("s", "k"): 1})
    assert empty.get(*KEY) == "fake-secret"


async def test_reset_keeps_the_old_store_with_its_key(store, tmp_path):
    with pytest.raises(AuthctlError, match="the store opens"):
        await store.reset()
    store.path.write_bytes(b"damaged")
    before = contents(tmp_path)
    store = await opened(tmp_path)
    assert store.describe() == {"key_holder": "unknown", "protects_against": None}
    aside = await store.reset()
    await store.commit({KEY: "new"})
    assert contents(aside) == before
    assert (await opened(tmp_path)).get(*KEY) == "new"


async def test_a_store_too_large_to_read_is_not_written(store, tmp_path, monkeypatch):
    monkeypatch.setattr(store_file, "MAX_BYTES", 1000)
    with pytest.raises(AuthctlError, match="would be over"):
        await store.commit({KEY: "x" * 1000})
    assert (await opened(tmp_path)).get(*KEY) == store.get(*KEY) == "fake-secret"


async def test_a_passphrase_is_the_same_however_it_was_typed(store, tmp_path):
    for bad, cause in (("short", "8 characters"), ("x" * 1025, "at most"), ("two\nlines!", "one")):
        with pytest.raises(AuthctlError, match=cause):
            await store.move("passphrase", Secret(bad))
    await store.move("passphrase", Secret("caf\u00e9 au lait"))
    store = await opened(tmp_path)
    with pytest.raises(AuthctlError, match="not the passphrase"):
        await store.unlock(Secret("cafe au lait"))
    assert store.needs_passphrase
    await store.unlock(Secret(" cafe\u0301 au lait\r\n"))
    assert store.get(*KEY) == "fake-secret"


async def test_locking_never_drops_what_is_unsaved(store, monkeypatch):
    await store.move("passphrase", PHRASE)
    disk = Disk(monkeypatch)
    disk.fail(1, stay=True)
    await store.keep({KEY: "rotated"})
    with pytest.raises(AuthctlError, match="would drop what is not saved"):
        await store.lock()
    disk.mend()
    await store.lock()
    with pytest.raises(AuthctlError, match="is locked"):
        store.get(*KEY)
    await store.unlock(PHRASE)
    assert store.get(*KEY) == "rotated"
