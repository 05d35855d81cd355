"""Every later release must open the files in v1/. Never remake them.

Release 0.2.0 wrote them: a real vault's entries, and the files of `laptop`, which shared a key and
a login with `ci`. The profile `moonlight` was the laptop's own.
"""

import json
import shutil
from pathlib import Path

import trio

from credentials.sharing.test_bill import EVER, requests

FILES = Path(__file__).with_name("v1")
ENTRIES = json.loads((FILES / "vault.json").read_text())
COST = 0.000107  # of each request


def spent_elsewhere(machine):
    return round(machine.admission.budgets.elsewhere("work", "") / COST, 6)


async def test_secrets_and_bills_open_whole_before_and_after_an_upgrade(site, autojump_clock):
    laptop = await site.machine("laptop")
    await laptop.stop()
    for name in ("store.json", "store.key", "usage.db"):
        shutil.copy(FILES / name, laptop.folder)
    config = (FILES / "config.toml").read_text()
    token = f'[vault]\ntoken_file = "{laptop.folder}/token"'
    (laptop.folder / "config.toml").write_text(config.replace("[vault]", token))
    for path, (version, data) in ENTRIES.items():
        site.vault.entries[path] = version, data, site.true_time()

    new = await site.machine("new")
    await new.join("work"), await new.join("sso")
    assert new.profiles.get("work").budget == 5 and spent_elsewhere(new) == 5
    assert await requests(new) == {"laptop": 3, "ci": 4}

    await laptop.start(), await trio.sleep(120)
    key, login = (ENTRIES[f"profiles/{name}"][1]["secret"] for name in ("work", "sso"))
    for machine in (new, laptop):
        await machine.configure("profiles", "work", "reveal", "always")
        assert await machine.secret("work") == key["secret"]
        assert await machine.secret("sso") == login["access_token"] and not machine.problems
    assert site.vault.data("profiles/sso")["secret"] == login
    assert (spent_elsewhere(new), spent_elsewhere(laptop)) == (5, 3)
    assert await requests(new, "profile") == {"work": 5, "sso": 1}
    assert await requests(laptop, "profile") == {"work": 5, "sso": 1, "moonlight": 1}
    assert "moonlight" not in json.dumps(site.vault.entries)
    (row,) = (await new.bill.everyone(EVER, again=False)).report(["model"], {}, (), 9)
    assert row[:8] == ("claude-haiku-4-5", 6, 0, 42, 120, 0, 0, 6 * COST)
