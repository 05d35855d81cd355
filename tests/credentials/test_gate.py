"""Secrets leave by one gate, and few files outside credentials/ ever hold one."""

import ast
import re

import pytest

from authctl.errors import AuthctlError
from authctld.base.peer import NOBODY
from authctld.credentials.release import WAYS
from harness.isolation import ROOT
from harness.rig import running

INSIDE = "daemon/authctld/credentials/"


def files_with(is_found):
    return {
        str(path.relative_to(ROOT))
        for package in ("client/authctl", "daemon/authctld")
        for path in (ROOT / package).rglob("*.py")
        if any(map(is_found, ast.walk(ast.parse(path.read_text()))))
    }


def outside(files):
    return {name for name in files if not name.startswith(INSIDE)}


def imports(node, module, names):
    is_from = isinstance(node, ast.ImportFrom) and node.module == module
    return is_from and any(alias.name in names for alias in node.names)


def test_only_credentials_reads_a_secret():
    def reads(node):
        called = node.func if isinstance(node, ast.Call) else None
        return getattr(called, "attr", None) == "reveal" or getattr(node, "attr", None) == "_value"

    assert outside(files_with(reads)) == {"daemon/authctld/base/secret.py"}


def test_only_the_gate_and_two_others_turn_a_record_into_text():
    found = files_with(lambda node: imports(node, "authctld.credentials.store.secrets", ["plain"]))
    assert {name.removeprefix(INSIDE) for name in found} == {
        "release.py",
        "sharing/entry.py",  # to compare it, and for a write that the gate admits
        "profiles/__init__.py",  # to hash it
    }


def test_these_files_carry_a_secret_that_has_passed_the_gate():
    def carries(node):
        owner = getattr(node, "value", None)
        asks = getattr(owner, "attr", getattr(owner, "id", None)) == "credentials"
        is_shown = asks and getattr(node, "attr", "").startswith(("show", "key_for"))
        look_up = imports(node, "authctl.common.messages.lookup", ["get_headers", "get_token"])
        is_kept = getattr(node, "attr", None) == "repeat" and getattr(owner, "attr", "") == "shown"
        return is_shown or is_kept or look_up or getattr(node, "id", None) == "stored_proxies"

    assert outside(files_with(carries)) == {
        # To a user who asked with `headers` or `token`.
        "daemon/authctld/ipc/ops/lookup.py",
        "daemon/authctld/ipc/replies.py",
        "client/authctl/lookup.py",
        "client/authctl/cli/__init__.py",
        # The store's key, to the daemon's next self. A company proxy's password, to that proxy.
        "daemon/authctld/ipc/ops/daemon.py",
        "daemon/authctld/base/network.py",
    }


def test_each_way_out_is_used_and_is_in_the_threat_model():
    page = (ROOT / "docs/threat-model.md").read_text()
    assert re.findall(r"(?m)^\| `(\w+)` \|", page) == list(WAYS)
    source = "".join(p.read_text() for p in (ROOT / INSIDE).rglob("*.py") if p.name != "release.py")
    assert [way for way in WAYS if f'"{way}"' not in source] == []


@pytest.mark.parametrize(
    "lines", ['reveal = "never"\nfalback = []', 'reveal = "ask"\n[[', 'revel = "never"']
)
def test_nothing_is_shown_while_a_stricter_setting_may_be_held_back(home, standin, lines):
    key = home.add_key(standin)
    good = home.config.read_text()
    assert home.call("token")["token"] == key
    home.write_config(f"{good}\n{lines}\n")
    for op in ("token", "headers"):
        with pytest.raises(AuthctlError) as refusal:
            home.call(op, profile="work")
        assert refusal.value.code == "not_revealed"
    home.write_config(good)
    assert home.call("token")["token"] == key


async def test_the_gate_itself_refuses_a_look_up_from_a_grant_with_a_limit(tmp_path):
    async with running(tmp_path) as rig:
        await rig.add("work", {"kind": "api_key"}, {"secret": "fake-key"})
        gate, key = rig.profiles.gate, (await rig.obtain("work")).secret
        assert gate.release("work", "token", key) == "fake-key"
        with pytest.raises(AuthctlError, match="in the grant of aider"):
            gate.release("work", "token", key, NOBODY, "aider")
        with pytest.raises(AuthctlError, match="in the grant of aider"):
            await gate.ask("work", "headers", NOBODY, "aider")
        with pytest.raises(AuthctlError, match="in the grant of aider"):
            await rig.credentials.show("work", "headers", NOBODY, None, "aider")
