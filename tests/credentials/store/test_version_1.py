"""Every later release must open the files in v1/, which release 0.1.0 wrote. Never remake them."""

import shutil
from pathlib import Path

import pytest

from authctld.base.events import Events
from authctld.base.secret import Secret
from authctld.credentials.store.secrets import plain
from authctld.credentials.store.store import Store

FILES = Path(__file__).with_name("v1")
PHRASE = "fake-version one"


async def assert_complete(home):
    headers = home.call("headers")["headers"]
    assert headers["x-api-key"] == "sk-ant-api03-fake-version-one-" + "k" * 78
    assert headers["x-gateway-key"] == "fake-gateway-one"
    assert home.call("token", profile="sso")["token"] == "fake-access-one"
    home.stop_daemon()
    await (store := Store(home.state, Events())).open()
    await store.unlock(Secret(PHRASE))
    assert plain(store.get("credentials", "sso"))["refresh_token"] == "fake-refresh-one"


@pytest.mark.parametrize("holder", ["file", "passphrase"])
async def test_the_store_opens(holder, home):
    shutil.copytree(FILES / holder, home.state)
    home.write_config((FILES / "config.toml").read_text())
    home.call("store.unlock", passphrase=PHRASE)
    assert home.status()["store"]["key_holder"] == holder
    await assert_complete(home)


async def test_the_archive_is_imported(home):
    home.run("import", FILES / "archive.authctl", input=PHRASE)
    await assert_complete(home)
