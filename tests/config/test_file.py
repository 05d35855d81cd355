"""A config that is being rewritten, cannot be read for now, or cannot be replaced."""

import errno
import os
import tomllib
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
import trio

from authctl import AuthctlError
from authctld.config import file as config_file
from authctld.config.parse import parse
from authctld.credentials.kinds.table import CONFIG_KEYS
from harness.login import log_in
from harness.proxied import Granted
from harness.rig import running

KEY = '[profiles.w]\nkind = "api_key"\nkey = "fake-in-the-config"\n'


def test_a_generator_that_writes_in_place_acts_like_a_rename(home, standin):
    home.add_key(standin)
    new = home.config.read_text() + 'headers = { x-team = "a" }\n'
    with Granted(home) as tool, home.config.open("w") as output, ThreadPoolExecutor() as thread:
        assert home.status()["selected"]["profile"] == "work"
        assert tool.ask().status_code == 200
        edit = thread.submit(home.configure, "aliases", "fast", "claude-haiku-4-5")
        assert not wait([edit], timeout=0.5).done
        print(new, file=output, flush=True)
        edit.result()
        assert home.call("headers")["headers"]["x-team"] == "a"
        assert "claude-haiku-4-5" in home.config.read_text()


async def eventually(condition):
    with trio.fail_after(30):
        while not condition():  # noqa: ASYNC110
            await trio.sleep(0.02)


async def test_a_file_that_stays_empty_takes_effect(tmp_path, monkeypatch):
    monkeypatch.setattr(config_file, "_EMPTY_FOR", 0.3)
    (tmp_path / "config.toml").write_text(KEY)
    async with running(tmp_path) as rig:
        rig.config.path.write_text("")
        rig.config.reload()
        await eventually(lambda: "w" not in rig.profiles.all)


async def test_an_edit_made_while_descriptors_run_out_is_read_later(tmp_path, monkeypatch):
    def exhausted(*args, **options):
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))

    async with running(tmp_path) as rig:
        rig.config.path.write_text(KEY)
        with monkeypatch.context() as patch:
            patch.setattr(os, "open", exhausted)
            rig.config.reload()
        assert (rig.config.problem.code, rig.config.problem.fix) == ("unreadable", "authctl doctor")
        await eventually(lambda: "w" in rig.profiles.all)
        assert rig.config.problem is None


@pytest.mark.parametrize("shape", ["{} = 1", "[{}]", "x = {{ {} = 1 }}", "[[{}]]"])
@pytest.mark.parametrize("part", ["a", '"a"', " 'a' "])
def test_a_huge_dotted_key_is_refused_before_it_is_parsed(shape, part, monkeypatch):
    monkeypatch.setattr(tomllib, "loads", None)
    with pytest.raises(AuthctlError, match="line 2 has a key of more than 32"):
        parse("\n" + shape.format(".".join([part] * 40_000)), CONFIG_KEYS)


def test_a_mistake_among_200_profiles_is_placed_with_few_parses(monkeypatch):
    tables = [
        f'[profiles.p{n}]\nkind = "{"apikey" if n == 190 else "api_key"}"\n' for n in range(200)
    ]
    parses, loads = [], tomllib.loads
    monkeypatch.setattr(tomllib, "loads", lambda text: parses.append(1) or loads(text))
    with pytest.raises(AuthctlError, match="line 382, profiles.p190.kind"):
        parse("".join(tables), CONFIG_KEYS)
    assert len(parses) <= 12


def test_a_read_only_config_blocks_only_what_needs_it_changed(home, standin):
    declared = f'[profiles.sso]\nkind = "oauth"\nissuer = "{standin.url}"\n'
    declared += f'client_id = "{standin.client_id}"\nbase_url = "{standin.url}"\n'
    declared += f'[profiles.work]\nkind = "api_key"\nbase_url = "{standin.url}"\n'
    real = home.write("nix/config.toml", declared)
    home.config.parent.mkdir(parents=True)
    home.config.symlink_to(real)
    home.start_daemon_with_mount("-o ro", real.parent, real.parent)

    assert log_in(home, standin)["state"] == "ready"
    assert home.call("profile.refresh")["renewed"]
    key = home.add_key(standin)
    with pytest.raises(AuthctlError, match="read-only.*profiles.other.kind"):
        home.call("login.start", name="other", settings={"issuer": standin.url, "client_id": "c"})
    refused = home.run("add", "new", "--base-url", standin.url, input=key, code=1).stderr
    assert refused.endswith(": profiles.new.kind, profiles.new.base_url\n")  # and not its `key`
    assert "read-only" in home.run("remove", "work", "--yes", code=1).stderr
    assert home.call("token", profile="work")["token"] == key
    assert real.read_text() == declared


def test_a_config_that_is_marked_read_only_is_not_replaced(home, standin):
    key = home.add_key(standin)
    home.config.chmod(0o444)
    before = home.config.read_text()
    assert "read-only" in home.run("use", "work", "--here", code=1).stderr
    home.run("add", "new", "--base-url", standin.url, input=key, code=1)
    assert home.config.read_text() == before and not standin.requests
    home.run("add", "work", "--replace", input=key)


@pytest.mark.parametrize("name", ["config", "store"])
def test_a_file_that_is_mounted_singly_is_written_in_place(home, standin, name):
    home.add_key(standin)
    home.stop_daemon()
    target = home.config if name == "config" else home.state / "store.json"
    outside = home.write("volume/file", target.read_bytes())
    home.start_daemon_with_mount("", outside, target)
    key = home.add_key(standin, "second")
    home.stop_daemon()
    target.write_bytes(outside.read_bytes())
    assert home.call("token", profile="second")["token"] == key
