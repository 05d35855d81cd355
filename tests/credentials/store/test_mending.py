"""Which holder a store gets, and files that are deleted or emptied under a running daemon."""

import json
import shutil
import subprocess

import pytest

from authctl import AuthctlError
from authctld.base import account, programs
from authctld.base.events import Events
from authctld.base.secret import Secret
from authctld.credentials.store.store import Store
from harness.disk import contents
from harness.home import wait_for

KEY, PHRASE = ("s", "k"), Secret("fake-long phrase")
pytestmark = pytest.mark.usefixtures("cheap_passphrases")


async def opened(folder):
    await (store := Store(folder, Events())).open()
    return store


@pytest.fixture
def with_systemd(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("SYSTEMD_CREDENTIAL_SECRET", str(tmp_path_factory.mktemp("host") / "key"))


def test_the_daemon_writes_its_files_again_and_does_not_stop_without_them(home, standin):
    key = home.add_key(standin)
    store, key_file = home.state / "store.json", home.state / "store.key"
    for file in (store, key_file):
        for spoil in (file.unlink, lambda file=file: file.write_bytes(b"")):
            spoil()
            wait_for(lambda file=file: file.exists() and file.stat().st_size)
    assert "written again" in home.log()

    (obstacle := home.state / ".store.key.authctl-new").mkdir()
    key_file.unlink()
    wait_for(lambda: [each["code"] for each in home.status()["problems"]] == ["not_saved"])
    with pytest.raises(AuthctlError, match="cannot write the store"):
        home.add_key(standin, "other")
    assert "keeps running" in home.run("stop", code=1).stderr
    obstacle.rmdir()
    home.run("stop")
    assert home.call("token")["token"] == key

    home.state.rename(home.path / "trash")
    wait_for(lambda: store.exists() and home.is_listening())
    home.run("stop")
    assert home.call("token")["token"] == key


@pytest.mark.parametrize(
    ("name", "content"),
    [("store.json", b"{"), ("store.key", bytes(32)), ("store.cred", b""), ("store.cred", None)],
)
async def test_the_last_flush_mends_any_of_them(tmp_path, with_systemd, name, content):
    store = await opened(tmp_path)
    await store.move("systemd" if name == "store.cred" else "file")
    await store.commit({KEY: 1})
    (tmp_path / name).unlink() if content is None else (tmp_path / name).write_bytes(content)
    await store.flush()
    await (store := await opened(tmp_path)).unlock()
    assert store.get(*KEY) == 1
    assert name != "store.key" or content in contents(tmp_path).values()


async def test_another_store_that_is_put_in_place_is_left_for_the_next_start(tmp_path):
    for number in (1, 2):
        (folder := tmp_path / str(number)).mkdir()
        await (store := await opened(folder)).commit({KEY: number})
    shutil.copytree(tmp_path / "1", folder, dirs_exist_ok=True)
    await store.flush()
    assert (await opened(folder)).get(*KEY) == 1


async def test_a_new_store_takes_systemd_before_a_file(tmp_path, with_systemd):
    await (await opened(tmp_path)).commit({KEY: 1})
    assert contents(tmp_path).keys() == {"store.json", "store.cred"}


@pytest.mark.parametrize("is_readable", [True, False])
@pytest.mark.parametrize("kind", ["file", "systemd", "passphrase"])
async def test_reset_keeps_the_holder(tmp_path, with_systemd, kind, is_readable):
    await (store := await opened(tmp_path)).move(kind, PHRASE)
    spoilt = json.loads(store.path.read_text()) | {"data": "A" * 40}
    store.path.write_text(json.dumps(spoilt) if is_readable else "")
    store, before = await opened(tmp_path), contents(tmp_path)
    if kind == "passphrase":
        for phrase in (None, Secret("short")):
            with pytest.raises(AuthctlError, match="passphrase"):
                await store.reset(phrase)
        assert contents(tmp_path) == before
    await store.reset(PHRASE)
    assert json.loads(store.path.read_text())["holder"]["kind"] == kind


def test_reset_asks_for_a_new_passphrase(home, standin):
    home.add_key(standin)
    home.call("store.move", holder="passphrase", passphrase="fake-forgotten")
    home.run("lock")
    assert "no passphrase was given" in home.run("store", "reset", "--yes", code=1).stderr
    home.run("store", "reset", "--yes", input="fake-the new one")
    assert json.loads(home.run("store", "--json").stdout)["key_holder"] == "passphrase"


@pytest.mark.parametrize(("problem", "is_promised"), [("locked", True), ("unapproved", False)])
async def test_only_a_locked_keyring_is_said_to_open_by_itself(
    tmp_path, monkeypatch, problem, is_promised
):
    async def answer(command, *_, **__):
        return subprocess.CompletedProcess(command, 0, json.dumps({"problem": problem}).encode())

    monkeypatch.setattr(programs, "run", answer)
    monkeypatch.setattr(account, "session_buses", lambda: ["unused"])
    with pytest.raises(AuthctlError, match="authctl unlock") as refusal:
        await Store(tmp_path, Events()).holders["keyring"].fetch({"item": "x"}, "start", None)
    assert ("opens by itself" in refusal.value.message) == is_promised
