import email.utils
import errno
import json
import os
import re
import signal
import socket
import subprocess
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl.common import places
from authctl.doctor import daemon, tools
from authctl.doctor.finding import scrubbed
from authctl.errors import DOCTOR, AuthctlError
from authctl.spawn import store_holder
from authctl.standin.exchange import Reply
from harness.claude import document
from harness.home import wait_for
from harness.isolation import ROOT
from harness.tunnel import inspecting_proxy


def doctor(home, *words, code, **options):
    """{topic: [(level, message, fix)]}"""
    shown = home.run("doctor", *words, code=code, **options).stdout
    assert str(home.path) not in shown
    found = {}
    line = r"^(ok|skip|warn|FAIL) +(.{12})(.*)(?:\n +Run: (.*))?"
    for level, topic, message, fix in re.findall(line, shown, re.M):
        if topic.strip() == "others" and "listens on /" in message:
            continue  # outside this home: another test's, or with no namespace, the user's own
        assert fix or level in ("ok", "skip"), message
        assert not re.search(r"authctl doctor(?! --url)", fix), message
        found.setdefault(topic.strip(), []).append((level, message, fix))
    return found


def troubles(found):
    pairs = ((topic, level) for topic, rows in found.items() for level, _, _ in rows)
    return {topic: level for topic, level in pairs if level in ("warn", "FAIL")}


def run_fixes(rows):
    for _, _, fix in rows:
        subprocess.run(fix, shell=True, check=True)


def dated(standin, offset):
    date = email.utils.formatdate(time.time() + offset, usegmt=True)
    standin.script("/", Reply(404, headers={"date": date}))


def test_it_starts_and_writes_nothing_and_says_what_it_could_not_check(home):
    found = doctor(home, code=0)
    assert list(home.path.iterdir()) == []
    skipped = {topic for topic, rows in found.items() if rows[0][0] == "skip"}
    assert skipped == {"daemon", "key holder", "profiles", "network", "clock"}


def test_a_sound_machine_passes_and_a_wrong_clock_does_not(home, standin):
    home.add_key(standin)
    home.add_login(standin)
    dated(standin, 0)
    found = doctor(home, code=0)
    assert {level for rows in found.values() for level, _, _ in rows} == {"ok"}
    assert "work: ready, accepted by the API" in str(found["profiles"])
    (request,) = [each for each in standin.requests if each.path != "/v1/models?limit=1"]
    assert not {"x-api-key", "authorization"} & request.headers.keys()
    dated(standin, 3 * 3600)
    found = doctor(home, "--url", standin.url, code=1)
    assert troubles(found) == {"clock": "FAIL"}
    assert re.search(r"1[78]\d min behind", found["clock"][0][1])


@pytest.mark.parametrize(
    ("path", "cause"), [("/v1", "take /v1 off the end"), ("/gateway", "may lack a part")]
)
def test_a_base_url_with_a_path_too_many_or_too_few_is_named(home, standin, path, cause):
    added = home.run("add", "work", "--base-url", standin.url + path, input=standin.add_key())
    assert cause in added.stderr
    ((level, message, _),) = doctor(home, code=0)["profiles"][1:]
    assert level == "warn" and cause in message


def test_it_fails_where_status_does(home, standin):
    home.add_key(standin, budget=0)
    home.run("status", "--check", code=1)
    assert "budget" in str(doctor(home, code=1)["profiles"])
    home.run("set", "work", "--unset", "budget")
    home.add_key(standin)
    standin.script("/v1/models", *[Reply(401, {})] * 2)
    assert doctor(home, code=1)["profiles"][1][2] == "authctl add work --replace"


def test_a_bound_folder_that_has_moved(home, standin):
    home.add_key(standin)
    folder = home.write("client/file", "").parent
    home.call("profile.use", name="work", folder=str(folder))
    assert not troubles(doctor(home, code=0))
    folder.rename(home.path / "renamed")
    assert "~/client is bound to work, but is gone" in str(doctor(home, code=0)["profiles"])


def test_an_unbound_folder_is_no_failure_where_bindings_are_required(home, standin):
    home.add_key(standin)
    home.configure("require_binding", True)
    assert troubles(doctor(home, code=0)) == {"profiles": "warn"}


def test_files_and_their_fixes_without_a_daemon(home, standin, monkeypatch):
    monkeypatch.setenv("AUTHCTL_HOME", str(folder := home.path / "it's mine"))
    home.add_key(standin)
    home.stop_daemon(signal.SIGKILL)
    assert "left from an earlier daemon" in doctor(home, code=0)["socket"][0][1]

    claude = home.write(".claude/.credentials.json", "{}")
    modes = {folder: 0o755, folder / "store.key": 0o644, folder / "config.toml": 0o666}
    for path, mode in {**modes, claude: 0o640}.items():
        path.chmod(mode)
    os.unlink(places.socket_path())
    home.write(places.socket_path(), "").chmod(0o600)
    with open(places.log_file(), "a") as log:
        log.write("2026-01-01 ERROR bug while serving: KeyError at server.py:1\n")
    found = doctor(home, code=1)
    assert troubles(found) == {"permissions": "FAIL", "socket": "FAIL", "log": "warn"}
    assert len(found["permissions"]) == 4
    run_fixes(found["permissions"] + found["socket"])
    os.unlink(places.log_file())
    home.write(folder / "config.toml", '[profiles.work]\nkey = "${KEY}"').chmod(0o644)
    assert troubles(doctor(home, code=0)) == {}

    config = home.write(folder / "config.toml", '[network]\nproxy = "http://me:fake-word@p.test"')
    config.chmod(0o644)
    with socket.create_server(places.socket_path(), family=socket.AF_UNIX) as squatter:
        found = doctor(home, code=1)
        squatter.setblocking(False)
        with pytest.raises(BlockingIOError):
            squatter.accept()
    assert "another program listens" in found["socket"][0][1]
    assert "config.toml (mode 644)" in found["permissions"][0][1]
    assert found["proxy"] == [("ok", "p.test", "")]
    assert store_holder() is None


def test_the_shell_and_a_rival(home, standin):
    key = home.add_key(standin)
    home.run("status", env={"AUTHCTL_HOME": str(home.path / "other")})
    theirs = home.program("authctl", b"\x7fELF\0github.com/canonical/authd/cmd/authctl\0")
    home.write(".env", f"ANTHROPIC_API_KEY={key}\n")
    shell = {"ANTHROPIC_AUTH_TOKEN": "fake-token", "CLAUDE_CONFIG_DIR": f"/{key}"}
    found = doctor(home, code=1, env=shell)
    assert troubles(found) == {"others": "warn", "command": "FAIL", "variables": "warn"}
    assert "Canonical's authd" in found["command"][0][1]
    assert [fix for _, _, fix in found["variables"]] == [
        "unset ANTHROPIC_AUTH_TOKEN",
        "${EDITOR:-vi} .env",
        "${EDITOR:-vi} ~/.config/authctl/config.toml",
    ]
    run_fixes([("", "", f"{found['command'][0][2]}; {found['others'][0][2]}")])
    wait_for(lambda: not (home.path / "other/authctld.sock").exists())
    theirs.write_text("#!/bin/sh\n")
    assert troubles(doctor(home, code=0, cwd="/")) == {"command": "warn"}
    elsewhere = doctor(home, code=1, env={"AUTHCTL_SOCKET": str(home.path / "none")})
    assert elsewhere["socket"][0][2] == "unset AUTHCTL_SOCKET"


def test_a_state_folder_that_holds_no_socket_is_named(home, monkeypatch):
    assert [finding.level for finding in daemon.socket(None)] == ["ok"]
    assert not list(home.path.iterdir())

    def refuse(sock, path):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    monkeypatch.setattr(daemon.Socket, "bind", refuse)
    (found,) = daemon.socket(None)
    assert "cannot hold a socket" in found.message and "AUTHCTL_HOME" in found.fix


def test_a_company_proxy_and_ca_are_named_step_by_step(home, standin, tmp_path):
    home.may_hold_secrets.add(home.config)
    with inspecting_proxy(standin, tmp_path, "api.test") as (proxy, ca, _):
        shell = {"https_proxy": proxy.replace("//", "//me:fake-word@"), "SSL_CERT_FILE": str(ca)}
        found = doctor(home, code=0, env=shell)
        assert troubles(found) == {"proxy": "warn", "CA": "warn"}
        assert re.search(rf"https_proxy \({proxy[7:]}\).*\[network] proxy", found["proxy"][0][1])

        home.configure("network", "proxy", shell["https_proxy"])
        home.add_key(standin, base_url="https://api.test")
        found = doctor(home, code=1, env=shell)
        assert troubles(found) == {"CA": "warn", "network": "FAIL"}
        assert "certificate is not trusted" in found["network"][0][1]

        home.configure("network", "ca_file", f"{ca}.gone")
        found = doctor(home, code=1, env={"https_proxy": "other.test:1"})
        assert troubles(found) == {"proxy": "warn", "CA": "FAIL", "network": "FAIL"}

        home.configure("network", "ca_file", str(ca))
        home.configure("network", "no_proxy", "a.test 10.*")
        assert "has 10.*, which matches no host" in doctor(home, code=0)["proxy"][0][1]
        found = doctor(home, code=0, env=shell)
        assert found["network"] == [("ok", f"https://api.test answers through {proxy[7:]}", "")]


def test_logins_the_config_and_the_key_holder(home, standin):
    home.write_config(
        "allow_subscription = true\n"
        f'[profiles.claude-code]\nrefresh = "follow"\nbase_url = "{standin.url}"\n'
    )
    login = home.write(".claude/.credentials.json", json.dumps(document(standin.issue(200))))
    login.chmod(0o600)
    home.add_login(standin, "dead")
    standin.script("/v1/oauth/token", Reply(400, {"error": "invalid_grant"}))
    home.run("refresh", "-p", "dead", code=1)
    home.add_login(standin, "down", token_url=f"{standin.url}/down")
    standin.script("/down", *[Reply(503)] * 50)
    home.run("refresh", "-p", "down", code=1)
    home.write_config(home.config.read_text() + "\n[oops\n")
    rows = doctor(home, code=1)["profiles"]
    by_name = {message.split(":")[0]: (level, message, fix) for level, message, fix in rows}
    assert by_name["claude-code"] == (
        "warn",
        "claude-code: its token is about to expire, and only Claude Code may renew it",
        "claude",
    )
    assert by_name["dead"][::2] == ("FAIL", "authctl add dead --replace")
    assert by_name["down"][::2] == ("warn", "tail ~/.local/state/authctl/authctld.log")
    assert re.search(r"down: .*503", home.log())  # and no command that advises doctor again
    assert "line" in by_name["~/.config/authctl/config.toml"][1]

    home.stop_daemon()
    (home.state / "store.key").unlink()
    home.status()
    ((level, message, _),) = doctor(home, code=1)["key holder"]
    assert (level, "store.key" in message) == ("FAIL", True)


def test_a_daemon_that_hangs_is_named(home, monkeypatch):
    process = home.start_daemon()
    monkeypatch.setattr(daemon, "_PATIENCE", 0.2)
    process.send_signal(signal.SIGSTOP)
    try:
        status, finding = daemon.ask()
    finally:
        process.send_signal(signal.SIGCONT)
    assert (status, finding.level, finding.fix) == (None, "FAIL", f"kill {process.pid}")


@given(
    st.text(), st.text(), st.sampled_from(["sk-ant-{}", "authctl-grant-{}", "x://u:/{}@h", "{}"])
)
def test_nothing_around_a_secret_hides_it_from_the_scrubbing(before, after, form):
    environment = {"ANTHROPIC_AUTH_TOKEN": "fake-secret"} if form == "{}" else {}
    assert "fake-secret" not in scrubbed(before + form.format("fake-secret") + after, environment)


@pytest.mark.parametrize("line", ["sandbox = true", "clone = true", 'allow_host = ["@pypi"]'])
def test_a_broken_sandbox_is_a_warning_under_each_key_that_asks_for_one(home, monkeypatch, line):
    def fail():
        raise AuthctlError("sandbox", "bubblewrap is missing")

    monkeypatch.setattr("authctl.sandbox.bubblewrap.try_out", fail)
    for text, level in ((f"# {line}", "skip"), (line, "warn")):
        home.write_config(f"[tools.claude]\n{text}\n")
        assert [finding.level for finding in tools.sandbox()] == [level]


def test_only_one_place_spells_the_advice_that_doctor_must_not_repeat():
    sources = (path for top in ("client", "daemon") for path in (ROOT / top).rglob("*.py"))
    spell_it = {path.name for path in sources if f'"{DOCTOR}"' in path.read_text()}
    assert spell_it == {"errors.py", "spawn.py"}  # the last release's jobs load the second
    assert daemon.failure(AuthctlError("not_saved", "x", DOCTOR)).fix.startswith("tail ")
