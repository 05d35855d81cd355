"""Failing disks, kills and races, during the refresh of a login of ours and of Claude Code's."""

import contextlib
import itertools
import json
import os
import random
import signal
import time
from unittest.mock import AsyncMock

import pytest
import trio

from authctl import AuthctlError
from authctld.base.events import Events
from authctld.credentials.kinds.claude_code import credentials
from authctld.credentials.store.store import Store
from harness import claude
from harness.disk import Disk
from harness.rig import URL, World, add_login, running, state

CLAUDE = "claude-code"


def follow_claude(folder, url):
    (folder / "config.toml").write_text(
        f'allow_subscription = true\n[profiles.claude-code]\nconfig_dir = "{folder}/claude"\n'
        f'client_id = "stand-in-client"\ntoken_url = "{url}/v1/oauth/token"\n'
    )
    return folder / "claude/.credentials.json"


def age_locks(folder):
    for lock in folder.rglob("*.lock"):
        os.utime(lock, (0, 0))


@pytest.mark.parametrize("name", ["sso", "claude-code"])
@pytest.mark.parametrize("stay", [False, True], ids=["once", "until mended"])
async def test_failing_each_io_call_in_turn_loses_no_login(
    name, stay, monkeypatch, tmp_path, autojump_clock
):
    world, disk = World(monkeypatch), Disk(monkeypatch)
    warned = 0
    for nth in itertools.count(1):
        (folder := tmp_path / str(nth)).mkdir()
        claude.write_login(file := follow_claude(folder, URL), world.issuer.issue())
        async with running(folder, world.clock) as rig:
            await add_login(rig, world.issuer.issue())
            await state(rig)
            disk.fail(nth, stay)
            before = world.issuer.counts["refreshes"]
            try:
                await rig.refresh(name)
            except AuthctlError as error:
                assert world.issuer.counts["refreshes"] == before, error
            assert world.issuer.accepts((await rig.obtain(name)).secret.reveal())
            warned += bool(rig.store.unsaved or (await state(rig, name))["reason"])
            disk.mend()
            await (on_disk := Store(folder, Events())).open()
            assert on_disk.get("credentials", "sso")["refresh_token"]
            assert json.loads(file.read_text())["mcpOAuth"]
            age_locks(folder)  # one that could not be removed goes stale, by the real clock
            await trio.sleep(30)
            assert rig.store.unsaved is None
        age_locks(folder)
        async with running(folder, world.clock) as rig:
            assert world.issuer.accepts((await rig.refresh(name)).secret.reveal())
        if not disk.failed:
            break
    assert nth > 12
    assert warned
    assert world.issuer.counts["reused"] == 0


async def _refresh_for_ever(folder, started):
    async with running(folder) as rig:
        os.write(started, b".")
        for name in itertools.cycle(("sso", "claude-code")):
            await rig.refresh(name)


async def _after_a_kill(folder, standin, file):
    """Restart, and return how many logins are lost. Those are replaced."""
    lost = 0
    assert json.loads(file.read_text())["mcpOAuth"]
    async with running(folder) as rig:
        assert rig.store.problem is None
        assert rig.store.get("credentials", "sso")
        for name in ("sso", "claude-code"):
            try:
                await rig.refresh(name)
            except AuthctlError:
                lost += 1
                assert (await state(rig, name))["state"] == "needs_login"
                assert "killed during an earlier refresh" in (await state(rig, name))["reason"]
                if name == "sso":
                    await add_login(rig, standin.issue(), url=standin.url)
                else:
                    claude.write_login(file, standin.issue())
    return lost


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_kill_at_200_moments_leaves_whole_files_and_names_any_loss(standin, tmp_path):
    claude.write_login(file := follow_claude(tmp_path, standin.url), standin.issue())

    async def prepare():
        async with running(tmp_path) as rig:
            await add_login(rig, standin.issue(), url=standin.url)
            await rig.refresh("sso")  # loads httpx
            began = time.monotonic()
            for name in ("sso", "claude-code"):
                await rig.refresh(name)
            return time.monotonic() - began

    cycle, dice, lost = min(trio.run(prepare), 0.1), random.Random(7), 0
    for _ in range(200):
        listen, started = os.pipe()
        # A fork, because a new interpreter for each kill would take minutes.
        if (pid := os.fork()) == 0:
            try:
                trio.run(_refresh_for_ever, tmp_path, started)
            finally:
                os._exit(1)
        os.close(started)
        os.read(listen, 1)
        os.close(listen)
        time.sleep(dice.uniform(0, 2.5 * cycle))
        os.kill(pid, signal.SIGKILL)
        assert os.waitpid(pid, 0)[1] == signal.SIGKILL
        age_locks(tmp_path)
        lost += trio.run(_after_a_kill, tmp_path, standin, file)
    # Each loss was a rotation that the server had made, and the kills fell on both sides of it.
    assert 0 < lost <= standin.counts["reused"]
    assert lost < 200
    print(f"{lost} of 200 kills fell between the rotation and the save")


@pytest.fixture
def world(monkeypatch, autojump_clock):
    return World(monkeypatch)


@pytest.fixture
async def file(tmp_path, world):
    claude.write_login(file := follow_claude(tmp_path, URL), world.issuer.issue())
    return file


def obstruct(file, world):
    """Writes fail from the moment that the server rotates the login."""
    obstacle, token = file.with_name("..credentials.json.authctl-new"), world.issuer.token

    def rotate(fields):
        obstacle.mkdir()
        return token(fields)

    world.issuer.token = rotate
    return obstacle


async def test_an_unset_variable_in_claude_codes_table_does_not_stop_the_daemon(
    autojump_clock, tmp_path, world, file
):
    async with running(tmp_path, world.clock) as rig:
        config = rig.config
        config.path.write_text(config.path.read_text().replace("stand-in-client", "${NO_SUCH}"))
        config.reload()
        await trio.sleep(1)
        assert "NO_SUCH" in (await state(rig, CLAUDE))["reason"]


async def test_a_failed_write_back_is_repeated_after_its_caller_has_gone(
    autojump_clock, tmp_path, world, file
):
    obstacle, old = obstruct(file, world), claude.read_login(file)
    async with running(tmp_path, world.clock) as rig:
        with trio.move_on_after(world.latency / 2):
            await rig.refresh(CLAUDE)
        await trio.sleep(world.latency)
        assert world.issuer.counts["refreshes"] == 1
        assert "only in memory" in (await rig.broker.status())[CLAUDE].unsaved.message
        assert (tmp_path / "claude.lock").exists()
        obstacle.rmdir()
        await trio.sleep(5)
        assert not (tmp_path / "claude.lock").exists()
        assert claude.read_login(file)["refreshToken"] != old["refreshToken"]
        assert (await state(rig, CLAUDE))["reason"] is None


async def test_a_logout_counts_while_the_new_login_is_only_in_memory(
    autojump_clock, tmp_path, world, file
):
    obstruct(file, world)
    async with running(tmp_path, world.clock) as rig:
        fresh = await rig.refresh(CLAUDE)
        file.touch()
        rig.watcher.check()
        assert await rig.obtain(CLAUDE) == fresh
        file.unlink()
        rig.watcher.check()
        await trio.sleep(5)
        with pytest.raises(AuthctlError, match="not logged in"):
            await rig.obtain(CLAUDE)
    assert not file.exists()


async def test_a_login_that_turns_up_in_the_keychain_is_not_spent(
    autojump_clock, tmp_path, world, file, monkeypatch
):
    item = claude.document(world.issuer.issue())
    async with running(tmp_path, world.clock) as rig:
        monkeypatch.setattr(
            credentials, "read_item", AsyncMock(return_value=item)
        )  # no file tells of that
        for _ in range(2):
            with contextlib.suppress(AuthctlError):
                await rig.refresh(CLAUDE)
        assert (await rig.obtain(CLAUDE)).secret.reveal() == item["claudeAiOauth"]["accessToken"]
    assert world.issuer.counts["refreshes"] == 0
