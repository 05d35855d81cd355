"""The service under a real `systemd --user`. Each machine runs all the tests, in order."""

import json
import re
import shlex

import pytest

from authctl.standin.__main__ import KEY
from authctl.standin.messages import REPLY_TEXT
from harness.isolation import ROOT
from harness.proxied import CURL
from vm.machine import Machine

pytestmark = pytest.mark.peer
ADD = f"echo {KEY} | authctl add work --set base_url=http://127.0.0.1:8700"
DROP_INS = "~/.config/systemd/user/authctld.service.d"
# TPM2_PCR_Extend of PCR 7 with one SHA-256 digest. A firmware update changes that PCR too.
EXTEND = "8002 00000041 00000182 00000007 00000009 40000009 0000 00 0000 00000001 000b" + "11" * 32
NEW_FIRMWARE = f"""python3 -c '
tpm = open("/dev/tpmrm0", "r+b", 0)
tpm.write(bytes.fromhex("{EXTEND}"))
assert tpm.read(99)[6:10] == bytes(4)'"""


@pytest.fixture(scope="module", params=["bookworm", "trixie"])
def vm(request, tmp_path_factory):
    with Machine(request.param, tmp_path_factory.mktemp("vm")) as machine:
        machine.boot()
        machine.systemd = int(machine.root("systemctl --version").split()[1])
        machine.log_in()
        machine.ada(ADD)
        assert "Installed the systemd service" in machine.ada("authctl service install")
        yield machine


def unit(vm, name):
    return vm.ada(f"systemctl --user show --value -p {name} authctld")


def status(vm):
    return json.loads(vm.ada("authctl status --json"))


def call_with(vm, grant):
    headers = f"-H 'x-api-key: {grant['token']}' -H 'anthropic-version: 2023-06-01'"
    assert "has_more" in vm.ada(f"curl -sSf {headers} {grant['base_url']}/v1/models")


def test_install_hands_the_daemon_to_systemd(vm):
    now = status(vm)
    assert (str(now["daemon"]["pid"]), now["problems"]) == (unit(vm, "MainPID"), [])
    assert "systemd runs it" in vm.ada("authctl doctor", None)


def test_either_socket_starts_the_daemon(vm):
    vm.grant = json.loads(vm.ada("authctl grant create editor --json 2>/dev/null"))
    for connect in (lambda: call_with(vm, vm.grant), lambda: vm.ada("authctl token")):
        vm.ada("authctl stop")
        vm.until(lambda: unit(vm, "ActiveState") == "inactive")
        connect()
        assert unit(vm, "ActiveState") == "active"


def test_a_restart_keeps_the_process_and_both_sockets(vm):
    before = unit(vm, "MainPID")
    vm.ada("authctl restart")
    call_with(vm, vm.grant)
    assert (str(status(vm)["daemon"]["pid"]), unit(vm, "ActiveState")) == (before, "active")


def test_a_set_id_program_keeps_its_rights(vm):
    """As 1Password's `op` needs its group. Only this copy of `cat` can read the key."""
    vm.root(f"""groupadd vault; install -g vault -m 2755 /usr/bin/cat /usr/local/bin/op
        echo {KEY} | install -g vault -m 640 /dev/stdin /etc/vault-key""")
    vm.ada("cat /etc/vault-key", 1)
    vm.ada("""authctl add op --kind command --set 'command=["op", "/etc/vault-key"]' \
        --set base_url=http://127.0.0.1:8700""")
    assert vm.ada("authctl token -p op") == KEY


def test_a_sandboxed_tool_reaches_the_proxy_and_not_the_session(vm):
    attempts = "authctl token && echo token; systemd-run --user true && echo systemd-run"
    inside = f"{CURL}; echo; {{ {attempts}; }} 2>/dev/null; true"
    vm.ada("mkdir project")
    assert vm.ada(f"{{ {attempts}; }} 2>/dev/null").split() == [KEY, "token", "systemd-run"]
    output = vm.ada(f"cd project; authctl run --sandbox -- sh -c {shlex.quote(inside)} 2>/dev/null")
    assert json.loads(output)["content"][0]["text"] == REPLY_TEXT


def test_an_ordinary_user_commits_in_place_and_in_a_clone(vm):
    vm.ada("""git config --global user.name Ada; git config --global user.email ada@example.test
        git init -q repo; cd repo; echo .env > .gitignore; git add -A; git commit -qm first
        echo KEY=fake-secret > .env""")
    work = "cat .env; date +%N > file; git add -A; git commit -qm $0; echo planted > .envrc"
    assert "fake-secret" in vm.ada("cd repo; cat .env")
    for mode in ("sandbox", "clone"):
        assert "fake-secret" not in vm.ada(
            f"cd repo; authctl run --{mode} -- sh -c '{work}' {mode}"
        )
        assert vm.ada("cd repo; git status --short; git log --format=%s").split() == [
            "sandbox",
            "first",
        ]
    assert "clone" in vm.ada("cd repo; git log --format=%s --branches=authctl").split()


def test_a_killed_or_frozen_daemon_is_replaced(vm):
    vm.ada(f"""mkdir {DROP_INS}; printf '[Service]\\nWatchdogSec=30\\n' > {DROP_INS}/short.conf
        systemctl --user daemon-reload""")
    for signal in ("KILL", "STOP"):
        before = unit(vm, "MainPID")
        vm.ada(f"kill -{signal} {before}")
        vm.until(lambda before=before: unit(vm, "MainPID") not in (before, "0"))
        vm.until(lambda: unit(vm, "ActiveState") == "active")
    assert "Watchdog timeout" in vm.root("journalctl -b _UID=1000")
    healthy = unit(vm, "MainPID")
    vm.root("sleep 35")
    assert unit(vm, "MainPID") == healthy
    vm.ada(f"rm -r {DROP_INS}; systemctl --user daemon-reload")


def test_roots_key_outlasts_a_firmware_update(vm):
    as_root = "export HOME=/root; "
    vm.root(f"{as_root} {ADD}; authctl store move systemd; authctl stop; {NEW_FIRMWARE}")
    assert vm.root(f"{as_root} authctl unlock 2>/dev/null; authctl token") == KEY
    without_tpm = "only the host's key" in vm.root("cat /root/.local/state/authctl/authctld.log")
    assert without_tpm == (vm.systemd == 252)
    vm.root(f"{as_root} authctl stop")


def test_a_users_key_is_never_bound_to_the_firmware(vm):
    refusal = vm.ada("authctl store move systemd", 1)
    if vm.systemd < 256:
        assert "a user needs systemd 256" in refusal
        return
    assert "a firmware update would lose the store" in refusal
    steps = re.search(r"(?s)\$ (sudo mkdir .*?)```", (ROOT / "docs/keys.md").read_text())[1]
    vm.root(re.sub(r"(?m)sudo |^\$ ", "", steps))
    vm.ada("authctl store move systemd")
    vm.root(NEW_FIRMWARE)
    vm.ada("authctl stop; authctl unlock")
    assert vm.ada("authctl token -p work") == KEY


def test_it_serves_after_a_reboot_with_nobody_logged_in(vm):
    said = vm.ada("authctl service install --unattended")
    vm.root(re.search(r"Run: sudo (.*)", said)[1])  # without polkit, a user may not
    vm.reboot()
    vm.until(lambda: vm.ada("systemctl --user is-active authctld", None) == "active")
    assert "ada" not in vm.root("loginctl list-sessions --no-legend | grep -v manager", None)
    vm.until(lambda: not status(vm)["problems"])
    assert status(vm)["store"]["key_holder"] == ("systemd" if vm.systemd >= 256 else "file")
    call_with(vm, vm.grant)
    assert unit(vm, "NRestarts") == "0"


def test_uninstall_leaves_the_store_and_nothing_else(vm):
    vm.ada("authctl service uninstall")
    assert (
        vm.ada("find ~/.config/systemd ! -type d; systemctl --user -q list-units 'authctl*'") == ""
    )
    vm.ada("authctl unlock")
    assert vm.ada("authctl token -p work") == KEY
