import os
import plistlib
import pwd
import re
import subprocess
from types import SimpleNamespace

import pytest

from authctl import AuthctlError
from authctl.common import places
from authctl.service.launchd import Launchd
from authctl.service.supervisor import Plan, lasting
from authctl.service.systemd import Systemd
from authctl.spawn import daemon_command

ODD = "a b%h$HOME${X}\"'\\;é<&"


def as_systemd_reads(files, home):
    """`systemd-analyze` loads the files in its own process. It asks no running manager."""
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    command = ["systemd-analyze", "--user", "verify", "--recursive-errors=no", *files]
    environment = {**os.environ, "XDG_RUNTIME_DIR": str(home.path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")
    environment["SYSTEMD_LOG_LEVEL"] = "debug"
    dump = subprocess.run(command, env=environment, capture_output=True, text=True).stdout
    return [line.strip() for line in dump.split("\n")]


def test_systemd_accepts_the_units(home):
    home.write(home.state / "store.cred", "sealed")
    files = Systemd().render(Plan(daemon_command(), {"HOME": str(home.path)}, 20001))
    assert {
        "Type: notify",
        f'Command Line: /bin/sh -c "{lasting(daemon_command())[2]}"',
        f"ListenStream: {places.socket_path()}",
        "ListenStream: 127.0.0.1:20001",
        "SocketMode: 0600",
        "UMask: 0077",
        "LimitCORE: 0",
        "KillMode: process",
    } <= set(as_systemd_reads(files, home))
    text = next(iter(files.values()))
    # The first fails in a user's systemd before 258. The others take set-id programs' rights away.
    assert not re.search(r"(?m)^(LoadCredential|NoNewPriv|SystemCall|Restrict)", text)
    assert "WatchdogSec=" in text


@pytest.mark.parametrize("folder", ["a b%h;é", ODD])
def test_odd_paths_stay_text(home, monkeypatch, folder):
    monkeypatch.setenv("AUTHCTL_HOME", str(home.path / folder))
    command = [str(home.program(f"{folder}/python", "#!/bin/sh\n")), "-m", "authctld"]
    systemd = Systemd()
    dump = as_systemd_reads(systemd.render(Plan(command, {"TZ": ODD}, None)), home)
    assert f"Environment: TZ={ODD}" in dump
    (listens,) = (line for line in dump if line.startswith("ListenStream: "))
    unescaped = listens.encode().decode("unicode_escape").encode("latin-1").decode()
    assert unescaped == f"ListenStream: {home.path}/{folder}/authctld.sock"
    assert systemd.is_installed()
    assert systemd.runs(command)


def test_print_shows_the_real_files_and_touches_nothing(home):
    shown = home.run(
        "service", "install", "--print", env={"ANTHROPIC_API_KEY": "fake-key-1"}
    ).stdout
    assert f"# {home.path}/.config/systemd/user/authctld.socket\n" in shown
    assert f"ListenStream={places.socket_path()}\n" in shown
    assert list(home.path.iterdir()) == []


def test_an_older_releases_unit_is_not_taken_for_ours(home, manager):
    Systemd().install(Plan(daemon_command(), {"TZ": "UTC"}, 20001))
    assert Systemd().runs(daemon_command())
    unit = manager.units / "authctld.service"
    unit.write_text(unit.read_text().replace("[Service]", "[Service]\nNoNewPrivileges=yes"))
    assert not Systemd().runs(daemon_command())


LAUNCHCTL = """#!/bin/sh
cd "$HOME"; [ "$1" = print ] || echo "$1" >> launchctl.log
case "$1 $2" in
  "bootstrap "*) test -f "$3" && test ! -e loaded && touch loaded ;;
  "bootout "*) rm loaded ;;
  "print "*/authctld) test -e loaded ;;
esac
"""


def test_the_launchd_agent(home, monkeypatch):
    home.program("launchctl", LAUNCHCTL)
    launchd, command = Launchd(), [f"/{ODD}/python", "-m", "authctld"]
    with pytest.raises(AuthctlError, match=r"not \$HOME"):
        launchd.check_available()
    monkeypatch.setattr(pwd, "getpwuid", lambda uid: SimpleNamespace(pw_dir=home.path))
    launchd.check_available()
    launchd.install(Plan(command, {"TZ": ODD}, None))
    launchd.start()
    path = home.path / "Library/LaunchAgents/authctld.plist"
    agent = plistlib.loads(path.read_bytes())
    assert (agent["Label"], agent["ProgramArguments"]) == ("authctld", lasting(command))
    assert agent["ExitTimeOut"] <= 60  # launchd allows no more
    assert (agent["EnvironmentVariables"], agent["Umask"]) == ({"TZ": ODD}, 0o077)
    assert agent["StandardErrorPath"] == f"{home.state}/authctld.stderr"
    control = {"SockPathName": places.socket_path(), "SockPathMode": 0o600}
    assert agent["Sockets"] == {"Control": control}
    assert launchd.is_installed() and launchd.is_active() and launchd.runs(command)

    launchd.set_port(20001, restart=True)
    assert launchd.held_port() == 20001
    assert plistlib.loads(path.read_bytes())["Sockets"]["Proxy"]["SockNodeName"] == "127.0.0.1"
    launchd.set_port(None, restart=False)
    assert plistlib.loads(path.read_bytes()) == agent

    path.write_text("<plist>torn")
    assert not launchd.is_installed()
    launchd.uninstall()
    assert not path.exists()
    verbs = (home.path / "launchctl.log").read_text().split()
    assert verbs == ["enable", "bootstrap", "bootout", "bootstrap", "bootout"]
