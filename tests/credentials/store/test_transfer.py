"""What an archive carries, and what an import replaces."""

import pytest

from authctl import AuthctlError
from authctld.base.secret import Secret
from authctld.credentials.profiles import transfer
from authctld.credentials.store.envelope import Archive
from authctld.credentials.store.passphrase import new_key
from harness.rig import URL, add_login, running

PHRASE = Secret("fake-correct horse")
BUNDLE = {"access_token": "fake-access", "refresh_token": "fake-refresh", "expires_at": 4102444800}
LOGIN = {"kind": "oauth", "client_id": "c", "token_url": URL}
pytestmark = pytest.mark.usefixtures("cheap_passphrases")


async def test_a_variable_is_exported_by_name(tmp_path, monkeypatch):
    monkeypatch.setenv("WORK_KEY", "fake-from-the-environment")
    (tmp_path / "config.toml").write_text('[profiles.w]\nkind = "api_key"\nkey = "${WORK_KEY}"\n')
    async with running(tmp_path) as rig:
        await transfer.export(rig.profiles, path := tmp_path / "archive", PHRASE, [], [])
    archive = await Archive.open(path.read_bytes(), PHRASE)
    assert archive.profiles == {"w": {"kind": "api_key", "key": "${WORK_KEY}"}}
    assert not any(archive.records.values())


async def test_a_replaced_identity_takes_its_tokens_with_it(tmp_path):
    async with running(tmp_path) as rig:
        await add_login(rig, BUNDLE)
        await transfer.export(rig.profiles, path := tmp_path / "archive", PHRASE, [], ["sso"])
        await add_login(rig, BUNDLE | {"refresh_token": "fake-someone-else"})
        table = {"kind": "federation", "identity_profile": "sso"}
        table |= {"federation_rule_id": "r", "organization_id": "o"}
        await rig.config.edit({("profiles", "ci"): table})
        await rig.store.commit({("federation", "ci"): {"of": "", "origins": {}}})
        await transfer.bring_in(rig.profiles, path, PHRASE, agreed=False, replace=True)
        assert rig.store.get("federation", "ci") is None


@pytest.mark.parametrize(
    ("name", "table", "record", "cause"),
    [
        ("claude-code", {}, None, "built in"),
        ("../x", LOGIN, None, "name"),
        ("p", {"kind": "from the future"}, None, "kind"),
        ("p", LOGIN, {"kind": "oauth"}, "damaged"),
        ("p", LOGIN, {"kind": "oauth", "origins": {}}, "damaged"),
    ],
)
async def test_a_bad_profile_stops_the_whole_import(name, table, record, cause, tmp_path):
    records = {"credentials": {name: record} if record else {}}
    archive = Archive("1", None, {"good": {"kind": "api_key"}, name: table}, records)
    (path := tmp_path / "archive").write_bytes(archive.seal(await new_key(PHRASE)))
    async with running(tmp_path) as rig:
        with pytest.raises(AuthctlError, match=f"archive: .*{cause}"):
            await transfer.bring_in(rig.profiles, path, PHRASE, agreed=True, replace=True)
    assert list(tmp_path.iterdir()) == [path]
