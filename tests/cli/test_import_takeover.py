"""A rotating login leaves its file: never in two places that spend it, and never in none."""

import itertools
import json
import os

import pytest

from authctl.discover.takeover import taking_over
from authctl.errors import AuthctlError
from harness.disk import Disk, contents, restore

TOKEN = b"fake-refresh\\/1"
BUNDLE = (
    b'\xef\xbb\xbf# sso\r\n{"access_token": "fake-access",\r\n\t"refreshToken" : "%s",\r\n'
    b'"n": 1.50, "other": {"refresh_token": "fake-other"}}\r\n' % TOKEN
)
REST = BUNDLE.replace(TOKEN, b"")


@pytest.fixture
def file(tmp_path):
    return restore(tmp_path / "folder", {"bundle.json": BUNDLE}) / "bundle.json"


def move(file, store, error=None):
    said = []
    try:
        with taking_over(file, said.append) as bundle:
            if error:
                raise AuthctlError(error, "no")
            store.append(json.loads(bundle)["refreshToken"])
    except AuthctlError as failure:
        said.append(str(failure))
    return "\n".join(said)


def test_only_the_refresh_token_leaves_the_file(file, tmp_path):
    file.chmod(0o640)
    (link := tmp_path / "link").symlink_to(file)
    store = []
    assert not move(link, store)
    assert store == ["fake-refresh/1"] and contents(file.parent) == {file.name: REST}
    assert link.is_symlink() and file.stat().st_mode & 0o777 == 0o640
    assert "holds no refresh token" in move(file, store)


@pytest.mark.parametrize("stay", [False, True])
@pytest.mark.parametrize("error", [None, "bad_input"])
def test_a_full_disk_or_a_kill_at_any_call_loses_nothing(tmp_path, monkeypatch, stay, error):
    disk, link, seen = Disk(monkeypatch), os.link, []
    monkeypatch.setattr(os, "link", lambda *paths: disk.step("link") or link(*paths))
    for nth in itertools.count(1):
        folder, store = restore(tmp_path / str(nth), {"b": BUNDLE}), []
        disk.before_each = lambda f=folder, s=store: seen.append((contents(f), bool(s)))
        disk.fail(nth, stay)
        move(folder / "b", store, error)
        disk.before_each()
        disk.before_each = None
        disk.mend()
        if not disk.failed:
            break
    assert nth > 8
    states = {(tuple(sorted(files.items())), stored) for files, stored in seen}
    for number, (files, stored) in enumerate(states):
        left = dict(files)
        assert left["b"] in ((REST,) if stored else (BUNDLE, REST))
        if not stored:  # then importing again finishes the move
            folder = restore(tmp_path / f"after-{number}", left)
            store = []
            assert not move(folder / "b", store)
            assert store == ["fake-refresh/1"] and contents(folder) == {"b": REST}


def test_a_refusal_puts_the_file_back_and_an_unknown_outcome_does_not(file):
    assert move(file, [], "not_enabled") == "no"
    assert contents(file.parent) == {file.name: BUNDLE}
    assert f"The login is in {file}.importing" in move(file, [], "disconnected")
    move(file, [], "bad_input")
    assert contents(file.parent) == {file.name: REST, f"{file.name}.importing": BUNDLE}


def test_a_new_login_in_the_file_overwrites_no_other(file):
    newer = BUNDLE.replace(TOKEN, b"fake-newer")
    with pytest.raises(AuthctlError), taking_over(file, print):
        file.write_bytes(newer)
        raise AuthctlError("cancelled", "no")
    assert "left from an earlier import" in move(file, [])
    assert contents(file.parent) == {file.name: newer, f"{file.name}.importing": BUNDLE}


def test_a_copy_of_a_login_that_is_held_stays_as_it_was(home, standin):
    file = home.write("copy/bundle.json", json.dumps(home.add_login(standin)))
    before = contents(file.parent)
    words = ("--yes", "--token-url", standin.token_url, "--client-id", standin.client_id)
    assert "with -p sso" in home.run("import", file, *words, code=1).stderr
    assert contents(file.parent) == before


def test_a_file_that_cannot_be_changed_is_not_imported(home, standin):
    file = home.write("bundle.json", before := json.dumps(standin.issue()))
    (home.path / "bundle.json.authctl-new").mkdir()
    words = ("--yes", "--token-url", standin.token_url, "--client-id", standin.client_id)
    assert "pipe it to `authctl import -`" in home.run("import", file, *words, code=1).stderr
    assert file.read_text() == before
    home.run("import", "-", *words, input=before)
