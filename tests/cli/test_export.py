"""`export` and `import`, between two stores."""

import json
import stat

import pytest

from authctl import AuthctlError
from harness import claude, pty

PHRASE = "fake-correct horse"


@pytest.fixture
def switch_to(home, monkeypatch):
    return lambda machine: monkeypatch.setenv("AUTHCTL_HOME", str(home.path / machine))


def test_keys_are_copied_and_a_rotating_login_is_moved(home, standin, switch_to):
    switch_to("old")
    key = home.add_key(standin)
    home.add_login(standin)
    home.call("profile.refresh", profile="sso")
    archive = home.path / "my laptop.authctl"

    assert "logged out of: sso" in home.run("export", archive, input=PHRASE, code=1).stderr
    assert not archive.exists()
    home.run("export", archive.name, "--yes", input=PHRASE)
    assert stat.S_IMODE(archive.stat().st_mode) == 0o600
    home.stop_daemon()
    assert [home.profile(name)["state"] for name in ("work", "sso")] == ["ready", "missing"]
    assert "exists" in home.run("export", archive, input=PHRASE, code=1).stderr

    switch_to("new")
    assert "not its passphrase" in home.run("import", archive, input="fake-slip", code=1).stderr
    said = home.run("import", archive, input=f"{PHRASE}\n").stderr
    assert "now has the only usable login of sso" in said
    assert "Active profile: work" in said
    assert home.call("headers")["headers"]["x-api-key"] == key
    home.call("profile.refresh", profile="sso")

    again = home.run("import", archive, "--replace", input=PHRASE).stderr
    assert "older copy was left out" in again
    home.call("profile.refresh", profile="sso")
    assert (standin.counts["refreshes"], standin.counts["reused"]) == (3, 0)


def test_replace_keeps_the_limits_that_were_set_since(home, standin):
    key = home.add_key(standin)
    home.run("export", "keys", input=PHRASE)
    home.add_key(standin, budget=1, reveal="always", default_model="mine")
    home.run("import", "keys", "--replace", input=PHRASE)
    assert home.call("token")["token"] == key
    assert home.profile("work")["budget"]["dollars"] == 1
    assert 'default_model = "mine"' in home.config.read_text()


def test_what_is_refused_changes_nothing(home, standin):
    home.add_key(standin, "spare")
    key = home.add_key(standin, fallback=["spare"])
    home.add_login(standin)
    path = home.path / "keys"
    for fields, cause in (
        ({"only": ["work"]}, "work needs spare"),
        ({"only": ["claude-code"]}, "built in"),
        ({"only": ["typo"]}, "no profile typo"),
        ({"path": "/no/such/folder/keys"}, "no folder"),
        ({"passphrase": "short"}, "8 characters"),
        ({"moved": []}, "a login was added meanwhile"),
    ):
        with pytest.raises(AuthctlError, match=cause):
            request = {"path": str(path), "passphrase": PHRASE, "moved": ["sso"], **fields}
            home.call("store.export", **request)
    assert not path.exists()

    with pty.authctl(home, "export", path, "--only", "work", "--only", "spare") as terminal:
        terminal.answer("A passphrase for the archive", PHRASE)
        terminal.answer("The same again", PHRASE)
        terminal.finish()
    assert home.profile("sso")["state"] == "ready"

    newer_key = home.add_key(standin)
    assert "would replace work" in home.run("import", path, input=PHRASE, code=1).stderr
    newer = home.write("newer", json.dumps(json.loads(path.read_text()) | {"version": 2}))
    assert "needs a newer authctl" in home.run("import", newer, code=1).stderr
    cut = home.write("cut", path.read_bytes()[:-20])
    assert "damaged" in home.run("import", cut, code=1).stderr
    assert home.call("headers", profile="work")["headers"]["x-api-key"] == newer_key
    home.run("import", path, "--replace", input=PHRASE)
    assert home.call("headers", profile="work")["headers"]["x-api-key"] == key


def test_consent_and_claude_codes_login_stay_behind(home, standin, switch_to):
    switch_to("old")
    login = home.write(".claude/.credentials.json", json.dumps(claude.document(standin.issue())))
    before = login.read_bytes()
    home.run("add", "max", "--kind", "setup_token", "--yes", "--base-url", standin.url,
             input=standin.issue(prefix=claude.PREFIX + "x" * 80)["access_token"])  # fmt: skip
    path = home.path / "all"
    assert home.call("store.export", path=str(path), passphrase=PHRASE)["profiles"] == ["max"]
    assert login.read_bytes() == before

    switch_to("new")
    assert "Anthropic's terms" in home.run("import", path, input=PHRASE, code=1).stderr
    home.run("import", path, "--yes", input=PHRASE)
    assert home.profile("max")["state"] == "ready"
