import contextlib
import json
import os
import re
import socket
import sys
import threading
import time
from base64 import b64encode
from pathlib import Path

import httpx
import pytest

from authctl import AuthctlError, __version__, service
from authctl.common import places
from authctl.common.network import shell_settings
from authctl.connection import connect
from authctl.service.supervisor import Plan
from authctl.service.systemd import Systemd
from authctl.spawn import daemon_command, start_daemon, store_holder
from harness.home import wait_for
from harness.tunnel import inspecting_proxy

PROXY = "authctld-proxy.socket"


def pid(home):
    return home.status()["daemon"]["pid"]


def test_it_takes_over_serves_on_demand_and_leaves_no_trace(home, standin, manager):
    key, before = home.add_key(standin), pid(home)
    said = home.run("service", "install", env={"ANTHROPIC_API_KEY": key}).stderr
    assert before != pid(home) == manager.pid
    assert f"pid {manager.pid}" in said
    assert "loginctl enable-linger" in said
    assert not manager.lingering
    assert manager.enabled == {"authctld.service", "authctld.socket"}
    assert "systemd runs it while you are logged in" in home.run("doctor").stdout

    home.run("stop")
    wait_for(lambda: manager.pid is None)
    assert "was not running" in home.run("stop").stderr
    assert "not running" in home.run("status", "--no-start").stdout
    assert "the service manager listens" in home.run("doctor").stdout
    assert (manager.pid, store_holder()) == (None, None)
    assert home.call("token")["token"] == key
    assert pid(home) == manager.pid

    home.run("service", "uninstall")
    assert (manager.pid, manager.enabled, list(manager.units.iterdir())) == (None, set(), [])
    assert home.call("token")["token"] == key
    assert "No service" in home.run("service", "uninstall").stderr


def test_a_client_finds_one_daemon_whether_or_not_the_manager_is_there(home, standin, manager):
    key = home.add_key(standin)
    home.run("service", "install")
    os.unlink(places.socket_path())
    assert pid(home) == manager.pid

    # As for cron, after the last logout.
    manager.systemctl("stop", "authctld.socket")
    manager.refuses = {"restart", "start", "stop"}
    assert home.call("token")["token"] == key
    assert manager.pid is None
    assert "systemd is not running it" in home.run("doctor").stdout

    # The next login. The client's daemon makes way.
    manager.refuses = set()
    manager.systemctl("start", "authctld.service")
    assert pid(home) == manager.pid == store_holder()


def test_a_daemon_that_refuses_a_connection_is_not_restarted(home, manager):
    home.run("service", "install")
    before, refusals = manager.pid, iter(range(5))  # as macOS does when the backlog is full

    def busy():
        return None if next(refusals, None) is not None else connect(places.socket_path())

    start_daemon(busy).close()
    assert pid(home) == before


def test_the_shells_proxy_and_ca_are_carried_over(home, standin, manager, tmp_path):
    home.add_login(standin, token_url="https://id.test/v1/oauth/token")
    with inspecting_proxy(standin, tmp_path, "id.test") as (proxy, ca, asked):
        shell = {
            "HTTPS_PROXY": proxy.replace("//", "//me:fake-password@"),
            "NO_PROXY": ".corp.test",
            "NODE_EXTRA_CA_CERTS": str(ca),
        }
        said = home.run("service", "install", env=shell).stderr
        assert all(f"Copied {name}" in said for name in shell)
        assert "me:<stored>@" in home.config.read_text()
        home.run("refresh")
        assert set(asked) == {"id.test:443"}
        checked = home.run("doctor", env=shell).stdout
        # Where tests share a network, each sees the others' daemons.
        assert set(re.findall(r"^warn +(\w+)", checked, re.M)) <= {"rivals"}
    kept = home.config.read_text()
    home.run("service", "install", env={"HTTPS_PROXY": "http://127.0.0.1:9"})
    assert home.config.read_text() == kept


def test_which_of_the_shells_settings_count(tmp_path):
    (junk := tmp_path / "junk").write_text("no certificate")
    assert shell_settings({"NO_PROXY": "a", "HTTPS_PROXY": " "}) == {}
    found = shell_settings({"https_proxy": "socks5://a.test", "ALL_PROXY": "b.test:1 "})
    assert found["proxy"] == ("ALL_PROXY", "http://b.test:1", None)
    assert "HTTP" in shell_settings({"ALL_PROXY": "socks5://a.test"})["proxy"].flaw
    assert "PEM" in shell_settings({"SSL_CERT_FILE": str(junk)})["ca_file"].flaw
    assert "no file" in shell_settings({"SSL_CERT_FILE": f"{junk}2"})["ca_file"].flaw


def test_unattended_turns_lingering_on_and_names_a_key_holder_that_waits(home, standin, manager):
    home.add_key(standin)
    home.call("store.move", holder="passphrase", passphrase="fake-long-passphrase")
    manager.refuses = {"enable-linger"}
    said = home.run("service", "install", "--unattended").stderr
    assert "sudo loginctl enable-linger" in said
    assert "authctl unlock" in said
    manager.refuses = set()
    said = home.run("service", "install", "--unattended").stderr
    assert manager.lingering
    assert "Lingering is on" in said
    assert "stays locked until you unlock it (key holder: passphrase)" in said

    # A restart would lock the store, so the daemon holds a new port until its next start.
    home.call("store.unlock", passphrase="fake-long-passphrase")
    before = pid(home)
    home.run("grant", "create", "tool")
    assert (pid(home), PROXY in manager.enabled, manager.holds(PROXY)) == (before, True, False)
    assert "the passphrase then waits" in home.run("doctor").stdout
    manager.systemctl("restart", "authctld.service")
    assert manager.holds(PROXY)


def test_the_manager_holds_the_port_of_standing_grants(home, standin, manager):
    home.add_key(standin)
    home.run("service", "install")
    assert not manager.holds(PROXY)
    grant = json.loads(home.run("grant", "create", "tool", "--json").stdout)
    address = ("127.0.0.1", httpx.URL(grant["base_url"]).port)
    home.stop_daemon()
    with pytest.raises(OSError, match="in use"):
        socket.create_server(address)
    headers = {"x-api-key": grant["token"], "anthropic-version": "2023-06-01"}
    assert httpx.get(f"{grant['base_url']}/v1/models", headers=headers, timeout=60).is_success
    assert home.status()["problems"] == []

    home.run("service", "install")
    assert manager.holds(PROXY)
    home.run("grant", "revoke", "tool")
    assert not (manager.units / PROXY).exists()
    socket.create_server(address).close()


def test_a_failed_install_changes_nothing(home, standin, manager):
    key, before = home.add_key(standin), pid(home)
    manager.refuses = {"show-environment"}
    assert not service.is_available()
    assert "works without one" in home.run("service", "install", code=1).stderr
    manager.refuses = set()
    named = {"AUTHCTL_SOCKET": str(home.path / "other")}
    assert "unset AUTHCTL_SOCKET" in home.run("service", "install", env=named, code=1).stderr
    assert "control character" in home.run("service", "install", env={"TZ": "a\nb"}, code=1).stderr
    assert pid(home) == before

    manager.refuses = {"start"}
    assert "journalctl" in home.run("service", "install", code=1).stderr
    assert list(manager.units.iterdir()) == []
    assert home.call("token")["token"] == key


def test_it_does_not_stop_a_daemon_whose_login_is_only_in_memory(home, standin, manager):
    home.add_login(standin)
    (home.state / ".store.json.authctl-new").mkdir()  # no save gets past this
    home.call("headers", rejected=home.call("headers")["generation"])
    before = pid(home)
    assert "was not changed" in home.run("service", "install", code=1).stderr
    Systemd().install(Plan(daemon_command(), {}, None))
    assert "was not changed" in home.run("service", "uninstall", code=1).stderr
    assert pid(home) == before


def test_after_an_upgrade_the_client_says_how_to_restart(home, standin, manager):
    older = "import authctl; authctl.__version__ = '0.0.9'; import authctld.__main__ as d; d.main()"
    home.spawn(sys.executable, "-c", older)
    wait_for(home.is_listening)
    assert home.run("service", "install", code=1).stderr.endswith("Run: authctl restart\n")
    home.run("stop"), home.run("service", "install")
    assert home.status()["daemon"]["version"] == __version__

    # The installation has moved, and the units name a program that is gone.
    unit = manager.units / "authctld.service"
    unit.write_text(unit.read_text().replace("ExecStart=", "ExecStart=/gone"))
    manager.systemctl("daemon-reload")
    home.stop_daemon()
    assert "another installation" in home.run("doctor").stdout
    home.run("service", "install")
    assert pid(home) == manager.pid

    other = {"AUTHCTL_HOME": str(home.path / "other")}
    assert "another store" in home.run("service", "install", env=other, code=1).stderr


def test_a_proxys_password_goes_to_the_store_and_to_that_proxy_alone(home, standin, manager):
    def sent_to(listener):
        def refuse():
            with listener.accept()[0] as client:
                heads.append(client.recv(65536))
                client.sendall(b"HTTP/1.1 502 No\r\ncontent-length: 0\r\n\r\n")

        heads, thread = [], threading.Thread(target=refuse, daemon=True)
        thread.start()
        home.call("check.network", url="https://api.test")
        return heads[0]

    with socket.create_server(("127.0.0.1", 0)) as proxy:
        address = f"127.0.0.1:{proxy.getsockname()[1]}"
        home.write_config(f'[network]\nproxy = "http://me:fake-old@{address}"\n')  # as it once did
        for password in ("fake-old", "fake-new"):
            home.run("service", "install", env={"HTTPS_PROXY": f"http://me:{password}@{address}"})
            assert not any(
                "fake-" in f.read_text() for f in (home.config, *manager.units.iterdir())
            )
            assert b64encode(f"me:{password}".encode()) in sent_to(proxy)
        home.write_config(home.config.read_text().replace(address, "127.0.0.1:9"))
        assert "needs a stored password" in str(home.call("check.network", url="https://api.test"))


def test_a_running_client_does_not_undo_an_uninstall(home, standin, manager):
    key = home.add_key(standin)
    home.run("service", "install")
    done, answers, do = threading.Event(), [], manager._do

    def slowly(verb, *units):  # so that the client is sure to find the service stopped
        if verb == "disable":
            done.wait(1)
        asked.append(verb)
        return do(verb, *units)

    def use():
        while not done.wait(0.02):
            with contextlib.suppress(AuthctlError):
                answers.append(home.call("token")["token"])

    asked, manager._do = [], slowly
    (client := threading.Thread(target=use)).start()
    try:
        home.run("service", "uninstall")
        answers.clear()
        wait_for(lambda: key in answers)
    finally:
        done.set()
        client.join()
    assert not {"start", "restart"} & set(asked)
    assert manager.pid is None and not manager.holds("authctld.socket")


def test_the_service_and_a_restart_survive_an_upgrade_of_python(home, standin, manager):
    key, venv = home.add_key(standin), Path(sys.prefix)
    (old := home.path / "Cellar/1.0").parent.mkdir()
    home.program("authctld", f'#!/bin/sh\nexec {sys.executable} -P -m authctld "$@"\n')
    for how in ("restart", "stop"):
        old.symlink_to(venv)
        assert home.spawn(old / "bin/python", "-m", "authctl", "service", "install").wait() == 0
        assert str(old) in (manager.units / "authctld.service").read_text()
        time.sleep(2)  # a daemon loads its last modules just after its start
        old.unlink()
        home.run(how)
        assert home.call("token")["token"] == key and pid(home) == manager.pid
