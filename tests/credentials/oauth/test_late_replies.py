"""A token reply that is late, or that comes while the daemon or Claude Code's file is away.

These run the real HTTP client on a mock clock, against an issuer on an in-memory stream.
"""

import contextlib
import json
import os
from urllib.parse import parse_qsl, urlsplit

import pytest
import trio
import trio.testing

from authctl import AuthctlError
from authctld.api.issuers import AuthServer
from authctld.base.network import Network
from authctld.credentials.oauth.browser import BrowserLogin
from authctld.credentials.oauth.endpoint import Endpoint
from authctld.credentials.sharing import protocol
from authctld.credentials.store.secrets import plain
from harness import claude
from harness.rig import URL, World, add_login, running, state

CLAUDE = "claude-code"


class Issuing:
    """It acts on the request at once, and its reply can be read `world.latency` later."""

    def __init__(self, world):
        self.world = world

    async def send(self, pieces):
        body = b"".join(pieces).partition(b"\r\n\r\n")[2].decode()
        form = json.loads(body) if body.startswith("{") else dict(parse_qsl(body))
        status, fields = self.world.issuer.token(form)
        body = json.dumps(fields)
        self.reply = f"HTTP/1.1 {status} \r\ncontent-length: {len(body)}\r\n\r\n{body}".encode()
        self.world.asked.append(trio.current_time())

    async def receive(self):
        await trio.sleep(self.world.latency)
        return self.reply

    def close(self): ...


@pytest.fixture
def world(monkeypatch):
    request, world = Network.request, World(monkeypatch)

    async def connect(self, url):
        return Issuing(world)

    monkeypatch.setattr(Network, "request", request)
    monkeypatch.setattr(Network, "connect", connect)
    return world


@pytest.fixture
def file(tmp_path):
    return tmp_path / "claude/.credentials.json"


@contextlib.asynccontextmanager
async def serving(world, file, name):
    """A rig in which `name` has a token that lasts an hour."""
    folder = file.parents[1]
    if name == CLAUDE:
        claude.write_login(file, world.issuer.issue())
        (folder / "config.toml").write_text(
            f'allow_subscription = true\n[profiles.claude-code]\nconfig_dir = "{file.parent}"\n'
            f'client_id = "{world.issuer.client_id}"\ntoken_url = "{URL}/token"\n'
        )
    async with running(folder, world.clock) as rig:
        if name == "sso":
            await add_login(rig, world.issuer.issue())
        yield rig


async def begin_refresh(world, rig, name):
    with trio.move_on_after(0.05):
        await rig.refresh(name)
    assert len(world.asked) == 1


async def is_renewed_once(world, rig, name):
    works = world.issuer.accepts((await rig.obtain(name)).secret.reveal())
    counts = world.issuer.counts
    return works and counts["token_requests"] == counts["refreshes"] == 1


@pytest.mark.parametrize("name", ["sso", CLAUDE])
@pytest.mark.parametrize("latency", [33, 110])
async def test_a_late_reply_is_kept_and_callers_do_not_wait_for_it(
    autojump_clock, world, file, name, latency
):
    async with serving(world, file, name) as rig:
        world.slept, world.latency = 4000, latency
        for ask in (rig.obtain, rig.obtain, rig.refresh):
            with pytest.raises(AuthctlError, match="no answer yet"):
                await ask(name)
        assert trio.current_time() < 32
        assert (await state(rig, name))["state"] == "retrying"
        await trio.sleep(latency)
        assert await is_renewed_once(world, rig, name)
        assert (await state(rig, name))["state"] == "ready"


async def test_a_valid_token_is_served_meanwhile_and_a_stop_waits_for_the_reply(
    autojump_clock, world, file
):
    async with serving(world, file, "sso") as rig:
        old, world.latency = await rig.obtain("sso"), 60
        await begin_refresh(world, rig, "sso")
        await trio.sleep(40)
        assert await rig.obtain("sso") == old
    async with running(file.parents[1], world.clock) as rig:
        assert (await rig.obtain("sso")).secret != old.secret
        assert await is_renewed_once(world, rig, "sso")


@pytest.mark.parametrize("seconds", [33, 1000])
async def test_a_reply_that_comes_during_a_suspension_is_read(autojump_clock, world, file, seconds):
    async with serving(world, file, "sso") as rig:
        world.latency = seconds + 0.5  # reading what has arrived takes a moment too
        await begin_refresh(world, rig, "sso")
        autojump_clock.jump(seconds)
        await rig.refresh("sso")  # it joins the running one, which is not overdue
        assert await is_renewed_once(world, rig, "sso")


async def test_listening_ends_before_another_machine_may_take_over_the_lease(
    autojump_clock, world, file
):
    async with serving(world, file, "sso") as rig:
        world.latency = 10_000
        await begin_refresh(world, rig, "sso")
        await trio.sleep(protocol.TAKEOVER - protocol.LEASE)
        assert world.asked[1] - world.asked[0] >= 120
        world.latency = 0


async def test_a_single_use_assertion_is_not_wasted(autojump_clock, world, tmp_path):
    (identity := tmp_path / "identity").write_text(world.issuer.identity_token())
    settings = {"kind": "federation", "base_url": URL, "identity_token_file": str(identity)}
    async with running(tmp_path, world.clock) as rig:
        world.latency = 33
        await rig.add("ci", settings | {"federation_rule_id": "r", "organization_id": "o"})
        with pytest.raises(AuthctlError, match="no answer yet"):
            await rig.obtain("ci")
        await trio.sleep(5)
        assert world.issuer.accepts((await rig.obtain("ci")).secret.reveal())


async def test_a_code_is_not_wasted(autojump_clock, world):
    saved = []

    async def save(tokens):
        saved.append(world.issuer.accepts(tokens.access.reveal()))

    endpoint = Endpoint(URL, world.issuer.client_id, Network(), world.clock, plain)
    login = BrowserLogin(AuthServer(URL, URL, ""), endpoint, "http://localhost/callback", save)
    world.latency = 33
    _, redirect = world.issuer.authorize(dict(parse_qsl(urlsplit(login.url).query)))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(login.run)
        await login.paste(redirect["location"])
    await login.result()
    assert saved == [True]


async def test_another_login_is_followed_while_a_reply_is_overdue(autojump_clock, world, file):
    async with serving(world, file, CLAUDE) as rig:
        world.latency = 100
        await begin_refresh(world, rig, CLAUDE)
        claude.write_login(file, other := world.issuer.issue())
        rig.watcher.check()
        for _ in ("before the reply", "after it"):
            await trio.sleep(60)
            assert (await rig.obtain(CLAUDE)).secret.reveal() == other["access_token"]


def can_claude_code_renew(world, file):
    form = {"grant_type": "refresh_token", "client_id": world.issuer.client_id}
    status, _ = world.issuer.token(
        form | {"refresh_token": claude.read_login(file)["refreshToken"]}
    )
    return status == 200


@pytest.mark.parametrize("seconds", [2, 600])
@pytest.mark.parametrize("moved", ["file", "folder", "swapped"])
async def test_a_file_that_is_away_for_the_reply_gets_the_new_pair(
    autojump_clock, world, file, moved, seconds
):
    path, away = file.parent if moved == "folder" else file, file.parents[1] / "away"
    lock = file.parents[1] / "claude.lock"
    async with serving(world, file, CLAUDE) as rig:
        await begin_refresh(world, rig, CLAUDE)
        path.rename(away)
        if moved == "swapped":
            claude.write_login(file, world.issuer.issue())
        rig.watcher.check()
        await trio.sleep(seconds)
        # For a while, Claude Code is kept from the spent token and `stop` refuses.
        is_guarded = seconds == 2 and moved != "swapped"
        assert lock.exists() == bool((await rig.broker.status())[CLAUDE].unsaved) == is_guarded
        away.rename(path)
        rig.watcher.check()
        await trio.sleep(2)
        assert await is_renewed_once(world, rig, CLAUDE)
        assert not (lock.exists() or (await rig.broker.status())[CLAUDE].unsaved)
    assert can_claude_code_renew(world, file)


async def test_a_link_that_is_re_pointed_leaves_the_new_pair_with_its_account(
    autojump_clock, world, file
):
    first, second = (file.parents[1] / name / file.name for name in "ab")
    first.parent.mkdir()
    file.parent.symlink_to("a")
    claude.write_login(second, other := world.issuer.issue())
    async with serving(world, file, CLAUDE) as rig:
        await begin_refresh(world, rig, CLAUDE)
        file.parent.unlink()
        file.parent.symlink_to("b")
        rig.watcher.check()
        await trio.sleep(1)
        assert (await rig.obtain(CLAUDE)).secret.reveal() == other["access_token"]
    assert can_claude_code_renew(world, first)
    assert os.listdir(first.parent) == [first.name]
