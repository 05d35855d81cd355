"""Fail each I/O call in turn, and look at the disk before each as a kill would leave it."""

import contextlib
import itertools
import json

import pytest
import trio

from authctl import AuthctlError
from authctld.base.events import Events
from authctld.base.secret import Secret
from authctld.credentials.profiles import transfer
from authctld.credentials.store import desktop_keyring, systemd_credential
from authctld.credentials.store.envelope import Archive
from authctld.credentials.store.holders import HOLDERS
from authctld.credentials.store.secrets import plain
from authctld.credentials.store.store import Store
from harness.disk import Disk, contents, restore
from harness.rig import World, add_login, running

KEY = ("credentials", "work")
OLD, NEW = Secret("fake-old phrase"), Secret("fake-new phrase")
KINDS = [holder.kind for holder in HOLDERS]
MOVES = [*itertools.permutations(KINDS, 2), ("passphrase", "passphrase")]
KEY_FILES = {"file": {"store.key"}, "systemd": {"store.cred"}}
pytestmark = pytest.mark.usefixtures("cheap_passphrases")


@pytest.fixture
def world(monkeypatch):
    return World(monkeypatch)


@pytest.fixture
def disk(monkeypatch, world):
    return Disk(monkeypatch)


@pytest.fixture
def items(monkeypatch, disk):
    """The keyring's items. It and systemd-creds are too slow to run thousands of times."""
    items = {}

    def step():
        try:
            disk.step("program")
        except OSError:
            raise AuthctlError("unavailable", "it does not answer") from None

    async def ask(action, name=None, _label=None, key=None, **options):
        step()
        if action == "put":
            items[name] = key
        elif action == "delete":
            items.pop(name, None)
        step()  # it may have acted, and not answered
        return items.get(name)

    async def creds(words, data, user, patience):
        step()
        return data[::-1]

    async def no_obstacle(self):
        return None

    monkeypatch.setattr(desktop_keyring, "_ask", ask)
    monkeypatch.setattr(systemd_credential, "_creds", creds)
    monkeypatch.setattr(systemd_credential.SystemdCredential, "obstacle", no_obstacle)
    return items


def each_fault(disk):
    for stay in (False, True):
        for nth in itertools.count(1):
            yield nth, stay
            if not disk.failed:
                assert nth > 6
                break


@contextlib.contextmanager
def failing(disk, fault):
    """Yields a list, which gets the error if there is one."""
    disk.fail(*fault)
    errors = []
    try:
        yield errors
    except AuthctlError as error:
        errors.append(error)
    finally:
        disk.mend()


@contextlib.contextmanager
def snapshots(disk, take):
    """Yields a list, which gets each distinct state."""
    seen = []
    disk.before_each = lambda: (now := take()) in seen or seen.append(now)
    yield seen
    disk.step("the end")
    disk.before_each = None
    assert len(seen) > 3


async def reopened(folder):
    await (store := Store(folder, Events())).open()
    for phrase in (OLD, NEW):
        with contextlib.suppress(AuthctlError):
            await store.unlock(phrase)
    assert store.problem is None
    return store


async def held_by(kind, folder):
    folder.mkdir()
    store = await reopened(folder)
    await store.move(kind, OLD)
    await store.commit({KEY: "old"})
    return store


async def settle(store):
    with trio.move_on_after(5):
        await store.run()


@pytest.mark.parametrize(("old", "new"), MOVES)
async def test_a_move_that_fails_anywhere_loses_nothing(
    old, new, disk, items, tmp_path, autojump_clock
):
    for fault in each_fault(disk):
        store = await held_by(old, folder := tmp_path / str(fault))
        with failing(disk, fault) as errors:
            await store.move(new, NEW)
        assert store.describe()["key_holder"] == (old if errors else new)
        assert (await reopened(folder)).get(*KEY) == "old"
        await settle(store)
        assert store.unsaved is store.retired_holder() is None
        assert (await reopened(folder)).describe() == store.describe()
        if not errors:
            assert not (KEY_FILES.get(old, set()) & contents(folder).keys())


@pytest.mark.parametrize(("old", "new"), MOVES)
async def test_a_move_that_is_killed_anywhere_loses_nothing(
    old, new, disk, items, tmp_path, autojump_clock
):
    store = await held_by(old, folder := tmp_path / "store")
    with snapshots(disk, lambda: (contents(folder), dict(items))) as seen:
        await store.move(new, NEW)
    for number, (files, kept) in enumerate(seen):
        items.clear()
        items.update(kept)
        store = await reopened(copy := restore(tmp_path / str(number), files))
        await store.move(new, NEW)  # the user runs the command again
        assert (await reopened(copy)).get(*KEY) == "old"
        if old != "passphrase":
            assert not (KEY_FILES.get(old, set()) & contents(copy).keys())
            assert old != "keyring" or not items


@pytest.mark.parametrize("first", [False, True], ids=["later write", "first write"])
async def test_a_commit_is_all_or_nothing(first, disk, tmp_path, autojump_clock):
    before = None if first else "old"
    for fault in each_fault(disk):
        folder = tmp_path / str(fault)
        store = await (reopened(restore(folder, {})) if first else held_by("file", folder))
        with failing(disk, fault) as errors:
            await store.commit({KEY: "new"})
        assert (await reopened(folder)).get(*KEY) in (before, "new")
        await settle(store)
        assert store.get(*KEY) == (before if errors else "new")
        assert (await reopened(folder)).get(*KEY) == store.get(*KEY)


async def test_what_is_kept_is_served_from_memory_and_saved_later(disk, tmp_path, autojump_clock):
    for fault in each_fault(disk):
        store = await held_by("file", folder := tmp_path / str(fault))
        with failing(disk, fault):
            await store.keep({KEY: "new"})
        assert store.get(*KEY) == "new"
        assert bool(store.unsaved) == disk.failed
        assert (await reopened(folder)).get(*KEY) in ("old", "new")
        await settle(store)
        assert (await reopened(folder)).get(*KEY) == "new"
        assert store.unsaved is None


async def holds_login(folder):
    """Whether the store does, and whether the archive does."""
    in_store = bool((await reopened(folder)).get("credentials", "sso"))
    if not (path := folder / "archive").exists():
        return in_store, False
    return in_store, "sso" in (await Archive.open(path.read_bytes(), OLD)).records["credentials"]


async def test_an_interrupted_export_never_loses_the_login(world, disk, tmp_path, autojump_clock):
    async def export(rig, folder):
        await transfer.export(rig.profiles, folder / "archive", OLD, [], ["sso"])

    for fault in each_fault(disk):
        async with running(folder := restore(tmp_path / str(fault), {}), world.clock) as rig:
            await add_login(rig, world.issuer.issue())
            with failing(disk, fault) as errors:
                await export(rig, folder)
            assert any(await holds_login(folder))
        if errors:  # a copy may remain only if the error says so
            assert await holds_login(folder) == (True, "Delete" in errors[0].message)
        else:
            assert await holds_login(folder) == (False, True)

    async with running(folder := restore(tmp_path / "killed", {}), world.clock) as rig:
        await add_login(rig, world.issuer.issue())
        with snapshots(disk, lambda: contents(folder)) as seen:
            await export(rig, folder)
    for number, files in enumerate(seen):
        assert any(await holds_login(restore(tmp_path / str(number), files)))


async def test_an_interrupted_import_can_be_repeated(world, disk, tmp_path, autojump_clock):
    archive = tmp_path / "archive"
    async with running(restore(tmp_path / "old", {}), world.clock) as rig:
        await add_login(rig, bundle := world.issuer.issue())
        await transfer.export(rig.profiles, archive, OLD, [], ["sso"])

    async def bring_in(rig):
        await transfer.bring_in(rig.profiles, archive, OLD, agreed=False, replace=False)

    async def repeat(folder):
        async with running(folder, world.clock) as rig:
            await bring_in(rig)
            assert (await rig.obtain("sso")).secret.reveal() == bundle["access_token"]
            assert bundle["refresh_token"] in json.dumps(plain(rig.store.get("credentials", "sso")))

    for fault in each_fault(disk):
        async with running(folder := restore(tmp_path / str(fault), {}), world.clock) as rig:
            with failing(disk, fault):
                await bring_in(rig)
        await repeat(folder)

    async with running(folder := restore(tmp_path / "killed", {}), world.clock) as rig:
        with snapshots(disk, lambda: contents(folder)) as seen:
            await bring_in(rig)
    for number, files in enumerate(seen):
        await repeat(restore(tmp_path / str(number), files))
