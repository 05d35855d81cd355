import contextlib
import hashlib
import json
import os
import signal
import socket
import sys
import time

import psutil
import pytest

from authctl import AuthctlError
from authctl.common import places, wire
from authctld.base.events import Events
from authctld.credentials.store.store import Store
from harness import claude
from harness.home import wait_for


@pytest.fixture
def file(home):
    home.may_hold_secrets |= {home.path / ".claude", home.path / "dotfiles"}
    return home.path / ".claude/.credentials.json"


def enable(home, settings=""):
    top = 'allow_subscription = true\ndefault_profile = "claude-code"\n'
    home.write_config(f"{top}[profiles.claude-code]\n{settings}")


def token(home):
    try:
        return home.call("token")["token"]
    except AuthctlError as error:
        return error.code


def test_it_is_not_used_or_refreshed_until_the_user_agrees(home, standin, file):
    claude.write_login(file, bundle := standin.issue(100))
    home.write_config(f"[profiles.claude-code]\n{claude.direct_settings(standin)}")
    assert "authctl use claude-code" in home.run("headers", code=1).stderr
    home.run("use", "claude-code", code=1)
    assert standin.counts["token_requests"] == 0
    home.run("use", "claude-code", "--yes")
    wait_for(lambda: claude.read_login(file)["accessToken"] != bundle["access_token"])


def test_the_file_is_followed_through_every_kind_of_change(home, standin, file):
    enable(home)
    assert token(home) == "missing"
    # One connection throughout: a new one would make the daemon look, and hide a deaf watcher.
    with socket.socket(socket.AF_UNIX) as sock:
        sock.connect(places.socket_path())

        def ask(op):
            sock.sendall(wire.encode({"v": 1, "op": op}))
            return wire.take(bytearray(sock.recv(65536)))

        def becomes(expected):
            # Under the 5 s at which it looks anyway.
            wait_for(lambda: ask("token").get("result", {}).get("token") == expected, 4)

        claude.write_login(file, bundle := standin.issue())  # in a folder that is new
        becomes(bundle["access_token"])
        file.write_text(file.read_text()[:40])
        wait_for(lambda: "not valid JSON" in str(ask("status")))
        becomes(bundle["access_token"])
        claude.write_login(file, {"access_token": "", "refresh_token": "", "expires_at": 0})
        becomes(None)
        claude.write_login(target := home.path / "dotfiles/login.json", bundle := standin.issue())
        file.unlink()
        file.symlink_to(target)
        becomes(bundle["access_token"])
        claude.write_login(target, bundle := standin.issue())
        becomes(bundle["access_token"])
        file.unlink()
        becomes(None)


def test_the_file_reads_the_same_from_another_editor(home, standin, file):
    document = claude.document(bundle := standin.issue())
    document["claudeAiOauth"]["expiresAt"] = "2040-01-01T00:00:00Z"
    home.write(file, json.dumps(document, indent=2).replace("\n", "\r\n").encode("utf-8-sig"))
    enable(home)
    assert token(home) == bundle["access_token"]
    assert home.profile("claude-code")["expires_at"] == 2208988800


def test_follow_only_reads(home, standin, file):
    claude.write_login(file, standin.issue(-1))
    enable(home, claude.direct_settings(standin) + 'refresh = "follow"')
    assert token(home) == "needs_login"
    assert standin.counts["token_requests"] == 0


async def test_direct_writes_back_keeps_other_keys_and_stores_no_token(home, standin, file):
    claude.write_login(target := home.path / "dotfiles/login.json", old := standin.issue(-1))
    file.parent.mkdir()
    file.symlink_to(target)
    enable(home, claude.direct_settings(standin))
    served, saved = token(home), json.loads(file.read_text())
    login = saved["claudeAiOauth"]
    assert standin.issuer.accepts(served)
    assert (login["accessToken"], login["subscriptionType"]) == (served, "max")
    assert abs(login["expiresAt"] / 1000 - time.time() - 3600) < 60
    assert saved["mcpOAuth"] == claude.document(old)["mcpOAuth"]
    assert file.is_symlink()
    assert file.stat().st_mode & 0o777 == 0o600
    assert not [*file.parent.glob(".*.lock"), *home.path.glob(".claude.lock")]
    await (store := Store(home.state, Events())).open()
    assert not store.section("credentials")
    for command in ("logout", "remove"):
        assert "claude auth logout" in home.run(command, "claude-code", code=1).stderr
    assert json.loads(file.read_text()) == saved


@pytest.mark.parametrize("lock", [".claude/.oauth_refresh.lock", ".claude.lock"])
def test_direct_waits_for_each_lock_and_adopts_what_its_holder_wrote(home, standin, file, lock):
    claude.write_login(file, standin.issue(-1))
    (home.path / lock).mkdir()
    enable(home, claude.direct_settings(standin))
    home.status()
    time.sleep(1)  # only too short a pause could hide a fault
    claude.write_login(file, theirs := standin.issue())
    (home.path / lock).rmdir()
    assert token(home) == theirs["access_token"]
    assert standin.counts["token_requests"] == 0


def test_direct_breaks_a_stale_lock(home, standin, file):
    claude.write_login(file, standin.issue(-1))
    (lock := home.path / ".claude.lock").mkdir()
    os.utime(lock, (time.time() - 61,) * 2)
    enable(home, claude.direct_settings(standin))
    assert standin.issuer.accepts(token(home))


def test_direct_spends_no_token_while_the_file_cannot_be_written(home, standin, file):
    claude.write_login(file, standin.issue(-1))
    (obstacle := file.with_name("..credentials.json.authctl-new")).mkdir()
    enable(home, claude.direct_settings(standin))
    assert token(home) == "retrying"
    assert "could not be saved" in home.profile("claude-code")["reason"]
    assert standin.counts["token_requests"] == 0
    obstacle.rmdir()
    wait_for(lambda: standin.issuer.accepts(token(home)))


def test_direct_writes_a_file_that_is_mounted_singly_in_place(home, standin, file):
    claude.write_login(outside := home.path / "dotfiles/login.json", old := standin.issue())
    file.parent.mkdir()
    file.touch()
    enable(home, claude.direct_settings(standin))
    home.start_daemon_with_mount("", outside, file)
    home.run("refresh")
    assert claude.read_login(outside)["accessToken"] == token(home) != old["access_token"]
    home.run("stop")
    assert os.listdir(file.parent) == [file.name]


# It saves the login once `~/go` exists, and then serves until its input closes.
SLOW_CLAUDE = """#!/bin/sh
mkdir ~/.claude/.oauth_refresh.lock ~/.claude.lock || exit
{ echo "$$ $@"; env; } > ~/starting; mv ~/starting ~/called
exec 3<&0; { cat <&3; kill $$; } &
while [ ! -e ~/go ]; do sleep 0.05; done
mv ~/.claude/next ~/.claude/.credentials.json; rmdir ~/.claude.lock ~/.claude/.oauth_refresh.lock
wait
"""


@pytest.mark.parametrize("ending", [None, signal.SIGTERM, signal.SIGKILL])
def test_delegate_runs_claude_cleanly_and_never_ends_it_midway(home, standin, file, ending):
    claude.write_login(file, standin.issue(100))
    claude.write_login(file.with_name("next"), fresh := standin.issue())
    home.program("claude", SLOW_CLAUDE)
    enable(home)
    daemon = home.start_daemon({"ANTHROPIC_API_KEY": "sk-ant-api03-fake-env", "OTHER": "1"})
    wait_for((called := home.path / "called").exists)
    pid, *words = called.read_text().splitlines()[0].split()
    group = os.getpgid(int(pid))
    try:
        assert words == ["mcp", "serve"] and "OTHER" not in called.read_text()
        assert home.profile("claude-code")["refresh"] == "delegate"
        if ending:
            daemon.send_signal(ending)
        time.sleep(1)  # only too short a pause could hide a fault
        home.write("go", "")
        assert not ending or daemon.wait(30) == (0 if ending == signal.SIGTERM else -ending)
        wait_for(lambda: token(home) == fresh["access_token"], 10)
        assert "no newer token yet" in home.run("refresh").stderr
        assert ending == signal.SIGKILL or not is_running(int(pid))
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(group, signal.SIGKILL)


def is_running(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def test_delegate_leaves_a_profile_that_is_not_in_use_alone(home, standin, file):
    claude.write_login(file, standin.issue(100))
    home.program("claude", "#!/bin/sh\ntouch ~/called\n")
    home.write_config("allow_subscription = true")
    home.add_key(standin)
    home.run("status")
    assert not (home.path / "called").exists()
    home.run("headers", "-p", "claude-code")
    wait_for(lambda: "did not renew" in (home.profile("claude-code")["reason"] or ""))


@pytest.mark.skipif(sys.platform == "darwin", reason="it stands in for the real `security`")
@pytest.mark.parametrize("moved", [False, True])
def test_the_keychain_item_is_a_source(home, standin, moved):
    folder, bundle = home.path / "elsewhere", standin.issue()
    suffix = f"-{hashlib.sha256(bytes(folder)).hexdigest()[:8]}" if moved else ""
    item = json.dumps(claude.document(bundle)).encode()
    home.write("item", item.hex() if moved else item)
    keychain = home.write("Library/Keychains/login.keychain-db", "")
    home.program(
        "security",
        f'#!/bin/sh\n[ -e ~/shut ] && exit 36\n[ "$6" = "Claude Code-credentials{suffix}" ] '
        "|| exit 44\ncat ~/item || exit 44\n",
    )
    shut = home.write("shut", "")
    enable(home, claude.direct_settings(standin) + (f'config_dir = "{folder}"' if moved else ""))
    assert token(home) == "locked"
    shut.unlink()
    wait_for(lambda: token(home) == bundle["access_token"])
    assert home.profile("claude-code")["refresh"] == "follow"
    (home.path / "item").unlink()
    keychain.write_text("changed")
    assert token(home) == "missing"
