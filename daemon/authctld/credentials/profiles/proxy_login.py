"""Keep the password of a company's proxy in the store, with a mark in the config in its place."""

import contextlib
from dataclasses import replace

from authctl.common.network import Proxy
from authctld.base import network
from authctld.base.events import Change
from authctld.base.secret import Secret
from authctld.credentials.profiles import Profiles
from authctld.credentials.profiles.transaction import ConfigChanges

_SETTING = ("network", "proxy")


async def configure(profiles: Profiles, changes: ConfigChanges) -> None:
    """Change settings. A password in a new proxy goes to the store."""
    async with profiles.editing(may_destroy=_SETTING in changes) as edit:
        edit.settings |= changes
        with contextlib.suppress(ValueError):  # the config's own check says what is wrong
            proxy = Proxy.parse(str(changes.get(_SETTING) or ""))
            if proxy.login and proxy.login[1] not in (b"", network.STORED):
                marked = replace(proxy, login=(proxy.login[0], network.STORED)).url
                # By its address, so that an edit to the config cannot send it to another proxy.
                edit.put(profiles.records.proxies, dict.fromkeys(profiles.records.proxies.all()))
                edit.put(profiles.records.proxies, {marked: {"secret": Secret(proxy.url)}})
                edit.settings[_SETTING] = marked.replace("%3Cstored%3E", "<stored>")


def follow(profiles: Profiles) -> None:
    """Give the network the stored passwords, for as long as the store is open."""
    held: dict[str, Secret] = {}

    def update(_: Change | None = None) -> None:
        nonlocal held
        records = {} if profiles.store.problem else profiles.records.proxies.all()
        if held != (held := {marked: each["secret"] for marked, each in records.items()}):
            network.stored_proxies = profiles.gate.release(None, "proxy", held) if held else {}

    profiles.config.events.subscribe(update)
    update()
