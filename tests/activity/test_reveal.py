"""`reveal = "never"` and `"ask"`."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from authctl.common import places, wire
from authctl.errors import AuthctlError
from authctld.base import asking, peer
from authctld.base.clock import Moment
from authctld.credentials.broker import Caller
from harness import pty, rig
from harness.home import AUTHCTL, wait_for
from harness.proxied import Granted

# It notes what it is told, and waits for a reply to appear in ~/answer.
PINENTRY = """#!/bin/sh
echo "OK hello"
while read -r line; do
    printf '%s\\n' "$line" >> ~/asked
    if [ "$line" = GETPIN ]; then
        until [ -s ~/answer ]; do sleep 0.02; done
        cat ~/answer
    else echo OK; fi
done
"""
YES = "D yes\nOK\n"
NO = "ERR 83886179 Operation cancelled <Pinentry>\n"
COMMAND = 'kind = "command"\ncommand = ["sh", "-c", "echo fake-$0", "from-a-program"]\n'


def refused(home, op="token", **fields):
    with pytest.raises(AuthctlError) as caught:
        home.call(op, **fields)
    assert caught.value.code == "not_revealed", caught.value
    return str(caught.value)


def asked(home):
    file = home.path / "asked"
    return file.read_text().count("GETPIN") if file.exists() else 0


def test_never_serves_only_the_proxy(home, standin):
    home.add_key(standin, reveal="never")
    home.call("profile.use", name="auto")
    for op in ("headers", "token"):
        assert "authctl run -p work" in refused(home, op)
    archive = {"path": str(home.path / "out"), "passphrase": "fake-long-passphrase"}
    refused(home, "store.export", **archive)
    assert not (home.path / "out").exists()
    with Granted(home) as tool:
        assert tool.ask().status_code == 200
    home.run("status")
    log = [json.loads(line) for line in home.run("log", "--json").stdout.splitlines()]
    found = [(row["event"], row["action"]) for row in log if row["event"] in ("reveal", "refusal")]
    assert found == [("refusal", action) for action in ("headers", "token", "store.export")]


def test_never_holds_as_a_fallback_and_a_refusal_takes_none(home, standin):
    home.add_key(standin, "spare")
    home.add_key(standin, "guarded", reveal="never", fallback=["spare"])
    home.add_key(standin, "work", fallback=["guarded"])
    refused(home, profile="guarded")
    home.call("profile.logout", yes=True, name="work")
    with pytest.raises(AuthctlError, match="work: no secret"):
        home.call("headers", profile="work")
    with Granted(home, profile="work") as tool:
        assert tool.ask().status_code == 200
    home.configure("profiles", "work", "fallback", ["guarded", "spare"])
    assert home.call("headers", profile="work")["profile"] == "spare"


def test_only_trust_loosens_it(home, standin):
    home.add_key(standin)
    archive = {"path": str(home.path / "out"), "passphrase": "fake-long-passphrase"}
    home.call("store.export", **archive)
    loose = home.config.read_text()
    home.write_config(loose + 'reveal = "never"\n')
    refused(home)
    for loosen in (
        lambda: home.write_config(loose),
        lambda: home.add_key(standin, reveal="always"),
        lambda: home.call("store.import", replace=True, **archive),
        lambda: (home.call("profile.remove", yes=True, name="work"), home.add_key(standin)),
        lambda: (home.stop_daemon(), home.write_config(loose + 'reveal = "ask"\n')),
        lambda: home.write_config(loose),
    ):
        loosen()
        assert "authctl trust work" in refused(home)
    assert [problem["fix"] for problem in home.status()["problems"]] == ["authctl trust work"]
    assert 'reveal = "always"' in home.run("trust", "work").stderr
    home.stop_daemon()
    assert home.call("token")["profile"] == "work"


def test_a_kind_that_stores_nothing_keeps_it_under_a_new_name_and_a_locked_store(home):
    other = f"[profiles.other]\n{COMMAND.replace('a-program', 'another')}"
    home.write_config(f'{other}[profiles.old]\n{COMMAND}reveal = "never"\n')
    home.call("store.move", holder="passphrase", passphrase="fake-long-passphrase")
    home.stop_daemon()
    home.write_config(f"{other}[profiles.new]\n{COMMAND}timeout = 9\n")
    assert "authctl trust new" in refused(home, profile="new")
    assert home.call("token", profile="other")["profile"] == "other"
    assert home.call("profile.trust", name="new") == {"origins": {}, "reveal": "always"}
    home.stop_daemon()
    assert home.call("token", profile="new")["profile"] == "new"


def levels(folder, config):
    async def main():
        async with rig.running(folder) as running:
            return {name: running.profiles.levels.level(name) for name in running.profiles.all}

    (folder / "config.toml").write_text(config)
    return trio.run(main)


def test_it_passes_to_a_borrower_and_to_a_twin_but_not_to_another_stored_key(tmp_path):
    found = levels(
        tmp_path,
        f"""
        [profiles.claude-code]
        reveal = "never"
        [profiles.twin]
        kind = "claude_code"
        refresh = "follow"
        [profiles.sso]
        {COMMAND}reveal = "ask"
        [profiles.borrower]
        kind = "federation"
        identity_profile = "sso"
        federation_rule_id = "rule"
        organization_id = "org"
        [profiles.one]
        kind = "api_key"
        reveal = "never"
        [profiles.two]
        kind = "api_key"
        """,
    )
    assert [found[name] for name in ("twin", "borrower", "two")] == ["never", "ask", "always"]


@pytest.mark.parametrize(
    "content", ["", "[]", '{"version": 2}', '{"version": 1, "profiles": {"a": {"level": 1}}}']
)
def test_a_record_that_cannot_be_read_shows_no_secret_and_is_left_alone(tmp_path, content):
    (file := tmp_path / "reveal.json").write_text(content)
    (tmp_path / "config.toml").write_text(f"[profiles.work]\n{COMMAND}")

    async def main():
        async with rig.running(tmp_path) as running:
            with pytest.raises(AuthctlError, match=r"reveal\.json"):
                await running.obtain("work")
            await running.broker.obtain("work", Caller("proxy"))
            assert file.read_text() == content
            file.unlink()
            await running.obtain("work")

    trio.run(main)


def test_ask_holds_up_nobody_else_and_remembers_one_process(home, standin):
    home.program("pinentry", PINENTRY)
    key = home.add_key(standin, reveal="ask")
    home.add_key(standin, "other")
    with ThreadPoolExecutor() as pool:
        waiting = [pool.submit(home.call, "token") for _ in range(3)]
        wait_for(lambda: asked(home))
        assert home.call("token", profile="other")["profile"] == "other"
        with Granted(home) as tool:
            assert tool.ask().status_code == 200
        assert not any(each.done() for each in waiting)
        home.write("answer", YES)
        assert [each.result()["token"] for each in waiting] == [key] * 3
    home.write("answer", NO)
    assert home.call("headers")["headers"]["x-api-key"] == key
    assert asked(home) == 1
    assert "the answer was no" in home.run("token", code=1, env={"DISPLAY": "none"}).stderr
    assert "OPTION display=none" in (home.path / "asked").read_text()
    refused(home, "store.export", path=str(home.path / "out"), passphrase="fake-long-passphrase")
    home.add_key(standin, reveal="ask")  # a yes was for the old key
    refused(home)
    assert asked(home) == 4


def test_a_yes_lapses_and_does_not_pass_to_a_recycled_pid(home, monkeypatch):
    home.program("pinentry", PINENTRY)
    home.write("answer", YES)
    home.write("config.toml", f'[profiles.work]\n{COMMAND}reveal = "ask"\n')
    now, read = [0.0], peer._read

    async def main():
        async with rig.running(home.path, lambda: Moment(1.8e9, now[0])) as running:

            async def questions():
                peer._recent.clear()
                await running.broker.obtain("work", Caller("socket", peer=peer.Peer(os.getpid())))
                return asked(home)

            assert [await questions(), await questions()] == [1, 1]
            now[0] += asking.YES_LASTS + 1
            assert await questions() == 2
            monkeypatch.setattr(peer, "_read", lambda p: (f := read(p)) and f._replace(started=-1))
            assert await questions() == 3
            home.write("answer", "")
            now[0] += asking.YES_LASTS + 1
            monkeypatch.setattr(asking, "TIME_TO_ANSWER", 0.2)
            with pytest.raises(AuthctlError, match="no answer came"):
                await questions()

    trio.run(main)


def test_a_client_waits_past_its_probe_and_the_question_stays_text(home, standin):
    home.program("pinentry", PINENTRY)
    key = home.add_key(standin, reveal="ask")
    folder = home.path / ("\xe9" * 120) / "a%0A\nGETPIN\n\x1b[2J"
    folder.mkdir(parents=True)
    script = (
        "from authctl import connection as c; c._PROBE_AFTER = 0.01; probe = c._answers_probe;"
        "c._answers_probe = lambda s: (probe(s), print('probed', flush=True))[0];"
        "print(c.call('token')['token'])"
    )
    client = home.spawn(sys.executable, "-c", script, cwd=folder, stdout=subprocess.PIPE, text=True)
    wait_for(lambda: asked(home))
    assert client.stdout.readline() == "probed\n"
    home.write("answer", YES)
    assert client.communicate()[0].split()[-1] == key
    lines = (home.path / "asked").read_text().splitlines()
    (description,) = [line for line in lines if line.startswith("SETDESC")]
    assert lines.count("GETPIN") == 1 and len(description) < 1000
    assert "a%250A" in description and description.count("%0A") == 4


@pytest.mark.parametrize("program", ["pinentry-tty", "pinentry-curses", "true", "not-installed"])
def test_ask_refuses_when_nobody_can_be_asked(home, standin, program):
    assert shutil.which(program) or program == "not-installed"
    home.add_key(standin, reveal="ask")
    home.configure("pinentry", [program])
    client = home.spawn(AUTHCTL, "token", start_new_session=True, stderr=subprocess.PIPE)
    assert b"nobody can be asked" in (said := client.communicate()[1])
    assert (b"Install a pinentry" in said) == (program in ("true", "not-installed"))
    assert client.returncode == 1


@pytest.mark.parametrize("program", ["pinentry-tty", "pinentry-curses"])
def test_the_real_pinentry_asks_in_the_callers_terminal_and_enter_is_no(home, standin, program):
    key = home.add_key(standin, reveal="ask")
    home.configure("pinentry", [program])
    for keys, code in (("yes\r", 0), ("\r", 1), ("no\r", 1)):
        with pty.authctl(home, "token", shows_secrets=True) as terminal:
            terminal.expect(rf"(?s)work.*Program:.*authctl.*{home.path}.*Type yes")
            terminal.type(keys)
            assert (key in terminal.finish(code)) == (code == 0)


def test_the_question_is_taken_back_when_its_caller_ends(home, standin):
    import psutil

    home.add_key(standin, reveal="ask")
    home.configure("pinentry", ["pinentry-curses"])
    daemon = psutil.Process(home.status()["daemon"]["pid"])
    with pty.Terminal(home, "sh", "-c", f"{AUTHCTL} token; echo ended; read line") as terminal:
        terminal.expect("Type yes")
        (client,) = psutil.Process(terminal.process.pid).children()
        assert daemon.children()
        client.send_signal(signal.SIGTERM)
        wait_for(lambda: '"refusal"' in home.call("log.read")["lines"])
        assert not daemon.children()
        terminal.answer("ended")
        terminal.finish()


@pytest.mark.parametrize("key", [pty.CTRL_C, pty.CTRL_Z], ids=["Ctrl-C", "Ctrl-Z"])
def test_leaving_the_question_gives_the_terminal_back_to_the_shell(home, standin, key):
    """Or the Enter after the next command could answer it."""
    home.add_key(standin, reveal="ask")
    home.configure("pinentry", ["pinentry-curses"])
    with pty.Terminal(home, "bash", "--norc", env={"PS1": "prompt> "}) as shell:
        shell.answer("prompt> ", "authctl token")
        shell.expect("Type yes")
        shell.type(key)
        wait_for(lambda: '"refusal"' in home.call("log.read")["lines"])
        shell.answer("prompt> ", "stty -a")
        assert shell.expect(r"\s(-?)icanon .* (-?)echo ").groups() == ("", "")
        if key == pty.CTRL_Z:
            shell.answer("prompt> ", "fg")
            shell.expect("left the foreground before an answer came")


def test_a_repeated_look_up_on_one_connection_sees_each_change_at_once(home, standin):
    frame = wire.encode({"v": 1, "id": 1, "op": "token"})
    key, other = home.add_key(standin), home.add_key(standin, "other")

    def twice():
        replies = []
        for _ in range(2):
            sock.sendall(frame)
            reply = wire.take(bytearray(sock.recv(4096)))
            replies.append(reply["result"]["token"] if reply["ok"] else reply["error"]["code"])
        assert replies[0] == replies[1]
        return replies[0]

    with socket.socket(socket.AF_UNIX) as sock:
        sock.connect(places.socket_path())
        assert twice() == key
        assert json.loads(home.call("log.read", event="reveal")["lines"])["count"] == 2
        key = home.add_key(standin)
        assert twice() == key
        home.call("profile.use", name="other")
        assert twice() == other
        home.configure("profiles", "other", "reveal", "never")
        assert twice() == "not_revealed"
        home.add_login(standin)
        home.call("profile.use", name="sso")
        token = twice()
        home.call("profile.refresh")
        assert twice() != token


def test_an_export_asks_and_carries_the_setting_in_force(home, standin):
    home.program("pinentry", PINENTRY)
    home.write("answer", YES)
    home.add_key(standin, reveal="ask")
    home.configure("profiles", "work", "reveal", None)
    archive = {"path": str(home.path / "out"), "passphrase": "fake-long-passphrase"}
    home.call("store.export", **archive)
    row = json.loads(home.call("log.read", event="reveal")["lines"])
    assert (row["action"], row["profile"], asked(home)) == ("store.export", "work", 1)
    home.call("store.import", replace=True, **archive)
    assert 'reveal = "ask"' in home.config.read_text()
