"""A vault token that a command prints."""

import trio

from authctld.base.network import Network, Reply
from authctld.config.file import ConfigFile
from authctld.credentials.kinds.table import CONFIG_KEYS
from authctld.credentials.sharing.vault import Vault


async def test_calls_that_are_refused_together_all_get_the_new_token(tmp_path, monkeypatch):
    (printed := tmp_path / "printed").write_text("fake-old")
    table = '[vault]\nurl = "http://127.0.0.1:1"\npath = "p"\n'
    (tmp_path / "config.toml").write_text(f'{table}token_command = ["cat", "{printed}"]\n')
    vault, sent, all_sent = (
        Vault(ConfigFile(tmp_path / "config.toml", CONFIG_KEYS)),
        [],
        trio.Event(),
    )

    async def request(self, method, url, headers, **options):
        sent.append(token := headers["x-vault-token"])
        if token == "fake-new":
            return Reply(200, {}, b"{}")
        if len(sent) == 3:
            printed.write_text("fake-new")
            all_sent.set()
        await all_sent.wait()
        return Reply(403, {}, b"{}")

    monkeypatch.setattr(Network, "request", request)
    async with trio.open_nursery() as nursery:
        for _ in range(3):
            nursery.start_soon(vault.names, "profiles")
    assert sent == ["fake-old"] * 3 + ["fake-new"] * 3
