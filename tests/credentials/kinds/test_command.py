import codecs
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

import authctl
from authctl import AuthctlError
from authctl.connection import call_if_running
from authctld.credentials.kinds.program import first_line
from harness.home import assert_no_secret, wait_for
from harness.login import visit
from harness.rig import running


def add(home, name, command, **settings):
    home.call("profile.add", name=name, kind="command", settings={"command": command, **settings})


def script(home, name, body, **settings):
    home.program(name, f"#!/bin/sh\n{body}\n")
    settings.setdefault("base_url", "http://127.0.0.1:1")
    add(home, name, [name], **settings)


def key(name):
    return authctl.headers(name)["x-api-key"]


def pid_in(file):
    return int(wait_for(lambda: file.exists() and file.read_text()))


def is_running(pid):
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().split()[2] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def test_real_pass_is_read_once_and_again_after_a_401(home, standin):
    def run(*words, input=None):
        subprocess.run(words, input=input, text=True, check=True, capture_output=True)

    def insert():
        secret = standin.add_key()
        run("pass", "insert", "-fm", "work/anthropic", input=f"{secret}\nlogin: ada\n")
        return secret

    try:
        new_key = ("--quick-generate-key", "ada@example.invalid", "future-default")
        run("gpg", "--batch", "--passphrase", "", *new_key)
        run("pass", "init", "ada@example.invalid")
        old, command = insert(), 'command=["pass", "show", "work/anthropic"]'
        home.run("add", "vault", "--kind", "command", "--set", command, "--base-url", standin.url)
        assert home.run("token").stdout.strip() == old

        new = insert()
        assert key("vault") == old
        standin.revoke_key(old)
        with httpx.Client(auth=authctl.Auth("vault")) as client:
            assert client.get(f"{standin.url}/v1/models").status_code == 200
        assert key("vault") == new

        run("pass", "rm", "-f", "work/anthropic")
        assert "`pass` exited with 1" in home.run("refresh", code=1).stderr
    finally:
        run("gpgconf", "--kill", "all")


def test_a_hanging_command_delays_nobody_and_ends_with_the_daemon(home, standin):
    other = home.add_key(standin)
    script(home, "hangs", "echo fake-early; sleep 600 & echo $! > child; wait", timeout=100)
    script(home, "quick", "echo fake-quick")
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(call_if_running, "headers", profile="hangs")
        child = pid_in(home.path / "child")
        home.configure("profiles", "quick", "lifetime", 60)
        assert (key("work"), key("quick")) == (other, "fake-quick")
        assert home.status()["profiles"] and not waiting.done()
        home.stop_daemon()
        assert isinstance(waiting.exception(), AuthctlError)
    wait_for(lambda: not is_running(child))


def test_each_failure_is_named_without_the_output(home):
    failures = {
        "slow": ("echo fake-early; sleep 600", "did not finish in 0.2 s"),
        "fails": ("echo fake-output; echo fake-error >&2; exit 3", "exited with 3"),
        "killed": ("echo fake-output; kill -9 $$", "was ended by signal 9"),
        "floods": ("yes fake-flood", "printed more than 64 KiB"),
        "silent": ("cat", "printed nothing"),
        "chats": ("echo the key is fake-output", "alone on its first line"),
        "json": ("""echo '{"key":"fake-output"}'""", "printed JSON"),
    }
    for name, (body, message) in failures.items():
        script(home, name, body, timeout=0.2 if name == "slow" else 60)
        with pytest.raises(AuthctlError, match=message) as caught:
            key(name)
        assert_no_secret(str(caught.value), "the error")
        assert home.profile(name)["state"] == "retrying" and message in home.log()


def test_no_shell_runs_and_the_daemons_keys_are_withheld(home):
    home.start_daemon({"ANTHROPIC_API_KEY": "fake-daemons", "VAULT_ADDR": "a"})
    home.program("show", '#!/bin/sh\necho "$1,$ANTHROPIC_API_KEY,$VAULT_ADDR,$DIR"\n')
    add(home, "vault", ["show", "$(id);*"], env={"DIR": "~/x"})
    assert key("vault") == f"$(id);*,,a,{home.path}/x"

    add(home, "joined", ["show it"])
    assert "each argument is a list item" in home.profile("joined")["reason"]
    add(home, "later", ["~/bin/later"])
    assert home.profile("later")["state"] == "missing"
    home.program("draft", "#!/bin/sh\necho key\n").rename(home.path / "bin/later")
    wait_for(lambda: home.profile("later")["state"] == "ready")


def test_an_agent_that_it_leaves_behind_is_neither_awaited_nor_ended(home):
    script(home, "vault", "sleep 600 & echo $! > agent; echo fake-key", bearer=True)
    headers = authctl.headers("vault")
    agent = pid_in(home.path / "agent")
    assert is_running(agent)
    os.kill(agent, 15)
    assert headers == {"anthropic-version": "2023-06-01", "authorization": "Bearer fake-key"}


def test_callers_share_a_run_and_it_is_repeated_after_its_lifetime(home):
    runs = home.path / "runs"
    script(home, "vault", "echo >> runs; echo fake-key-$$")
    assert not runs.exists()
    with ThreadPoolExecutor(10) as pool:
        assert len(set(pool.map(key, ["vault"] * 10))) == len(runs.read_text()) == 1
    home.configure("profiles", "vault", "lifetime", 1.5)
    key("vault")
    wait_for(lambda: len(runs.read_text()) >= 3)


def test_a_subscription_token_from_a_command_needs_agreement(home, standin):
    token = standin.issue(prefix="sk-ant-oat01-fake-")["access_token"]
    script(home, "vault", f"echo {token}", base_url=standin.url)
    with pytest.raises(AuthctlError, match="subscription"):
        authctl.headers()
    home.call("profile.use", name="vault", yes=True)
    assert visit(f"{standin.url}/v1/models", headers=authctl.headers()).status == 200


@pytest.mark.parametrize(
    "output",
    [
        b"fake-key",
        b"\n  fake-key \r\nurl: example\r\n",
        b'"fake-key"\n',
        b"fake-key\nnote: caf\xe9\n",
        codecs.BOM_UTF8 + b"fake-key\n",
        codecs.BOM_UTF8 + b"fake-key\nnote: caf\xe9\n",
    ],
)
def test_the_first_line_is_the_secret(output):
    assert first_line(output).reveal() == "fake-key"


@given(st.binary(), st.binary())
def test_any_output_is_fit_for_a_header_or_is_not_repeated(before, after):
    try:
        secret = first_line(before + b"fake-output" + after).reveal()
    except ValueError as error:
        assert_no_secret(str(error), "the error")
    else:
        assert secret.isascii() and secret.isprintable() and " " not in secret


async def test_a_slow_command_outlives_the_callers_who_hang_up(tmp_path):
    script = (
        f"echo >> {tmp_path}/runs; until [ -e {tmp_path}/go ]; do sleep 0.02; done; echo fake-slow"
    )
    async with running(tmp_path) as rig:
        await rig.add("slow", {"kind": "command", "command": ["sh", "-c", script]})
        for _ in range(5):
            with trio.move_on_after(0.1):
                await rig.obtain("slow")
        (tmp_path / "go").touch()
        assert (await rig.obtain("slow")).secret.reveal() == "fake-slow"
    assert (tmp_path / "runs").read_text() == "\n"
