"""A new name reaches every setting that names a profile."""

import trio

from authctld.config import fields
from authctld.credentials import CONFIG_KEYS
from harness.rig import running


async def test_a_key_follows_if_its_type_says_that_it_names_a_profile(tmp_path, monkeypatch):
    monkeypatch.setitem(CONFIG_KEYS["api_key"].fields, "sponsor", fields.other_profile)
    (tmp_path / "config.toml").write_text(
        '[profiles.old]\nkind = "api_key"\n'
        '[profiles.work]\nkind = "api_key"\nsponsor = "old"\ndefault_model = "old"\n'
    )
    async with running(tmp_path) as rig:
        await rig.credentials.rename("old", "new", trio.lowlevel.checkpoint)
        work = rig.profiles.get("work")
    assert (work.options, work.default_model) == ({"sponsor": "new"}, "old")
