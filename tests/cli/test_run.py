import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import httpx
import pytest

from authctl.errors import AuthctlError
from authctl.run import environment, overrides
from authctl.standin import Reply
from authctl.standin.messages import REPLY_TEXT
from harness.home import AUTHCTL, wait_for
from harness.proxied import CURL, MESSAGE, MESSAGES, refusal
from harness.pty import CTRL_C, CTRL_Z, ENTER, Terminal

KEY = "sk-ant-api03-fake-in-the-shell"
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}


def start(home, *flags):
    """A `run` whose tool waits for stdin to end, and a client that has its variables."""
    script = 'echo "$ANTHROPIC_BASE_URL $ANTHROPIC_API_KEY"; exec cat'
    job = home.spawn(AUTHCTL, "run", *flags, "--", "sh", "-c", script, **PIPES)
    url, token = job.stdout.readline().split()
    return job, httpx.Client(base_url=url, headers={"x-api-key": token}, verify=False, timeout=60)


def test_curl_gets_an_answer_and_no_secret(home, standin):
    key = home.add_key(standin)
    shell = {
        "ANTHROPIC_API_KEY": KEY,
        "ANTHROPIC_AUTH_TOKEN": "fake-token-with-no-prefix",
        "A_COPY": "Bearer fake-token-with-no-prefix",
        "ANOTHER_NAME": KEY + "2",
        "CLAUDE_CODE_OAUTH_TOKEN": "fake-oauth",
        "ANTHROPIC_CUSTOM_HEADERS": "X-Api-Key: fake-custom\nx-team: ours",
        "CLAUDE_CODE_USE_BEDROCK": "1",
        "CLAUDE_CODE_USE_ANTHROPIC_AWS": "1",
        "CLAUDE_CODE_USE_A_FUTURE_CLOUD": "1",
        "CLAUDE_CODE_USE_POWERSHELL_TOOL": "1",
        "OPENAI_API_KEY": "for-openai",
        "API_KEY": "for-another-service",
        "http_proxy": standin.url,
    }
    home.write(".env", f"ANTHROPIC_API_KEY={KEY}\n")
    done = home.run("run", "--", "sh", "-c", f"env; {CURL}", env=shell)
    *lines, answer = done.stdout.splitlines()
    seen = dict(line.split("=", 1) for line in lines)
    assert REPLY_TEXT in answer
    assert standin.requests[-1].header("x-api-key") == key
    assert seen["ANTHROPIC_API_KEY"].startswith("authctl-grant-")
    assert seen["ANTHROPIC_API_BASE"] == seen["ANTHROPIC_BASE_URL"]
    assert {name: seen[name] for name in shell.keys() & seen.keys() - {"ANTHROPIC_API_KEY"}} == {
        "ANTHROPIC_CUSTOM_HEADERS": "x-team: ours",
        "CLAUDE_CODE_USE_POWERSHELL_TOOL": "1",
        "OPENAI_API_KEY": "for-openai",
        "API_KEY": "for-another-service",
        "http_proxy": standin.url,
    }
    assert "OPENAI_BASE_URL" not in seen
    assert ".env sets ANTHROPIC_API_KEY" in done.stderr
    listed = home.call("grant.list")
    assert (listed["grants"], listed["port"]) == ([], None)

    named = home.run("run", "--name", "claude", "--", "env")
    assert "ANTHROPIC_AUTH_TOKEN=authctl-grant-" in named.stdout
    assert "ANTHROPIC_API_KEY" not in named.stdout


def test_a_hang_up_and_a_broken_stream_pass_through_the_port_of_run(home, standin):
    home.add_key(standin)
    _, tool = start(home)
    standin.script(
        MESSAGES, Reply.stream([b"one", threading.Event()]), Reply.stream([b"one"], cut=True)
    )
    with tool.stream("POST", MESSAGES) as reply:
        assert next(reply.iter_raw()) == b"one"
    wait_for(lambda: standin.counts["hangups"] == 1)
    with pytest.raises(httpx.RemoteProtocolError):
        tool.post(MESSAGES)


def test_a_job_outlives_rotations_and_the_daemon_and_keeps_its_port(home, standin):
    home.add_login(standin)
    job, tool = start(home, "--name", "job")
    for trouble in (
        standin.expire_access_tokens,
        lambda: home.call("profile.refresh"),
        home.stop_daemon,
        lambda: home.stop_daemon(signal.SIGKILL),
    ):
        trouble()
        with pytest.raises(OSError, match="in use"):
            socket.create_server(("127.0.0.1", tool.base_url.port))
        assert tool.post(MESSAGES, json=MESSAGE, headers={"connection": "close"}).is_success
    assert standin.counts["refreshes"] == 2
    [grant] = home.call("grant.list")["grants"]
    assert (grant["name"], grant["standing"]) == ("job", False)
    home.call("grant.revoke", name="job")
    refusal(tool.post(MESSAGES, json=MESSAGE), 401, "bad_grant")
    job.stdin.close()
    assert job.wait() == 0


def test_the_grant_and_the_tool_end_even_if_run_is_killed(home, standin):
    home.add_key(standin)
    (job, tool), (_, other) = start(home), start(home)
    assert other.get("/v1/models", headers=tool.headers).is_success
    job.kill()
    job.wait()
    refusal(other.get("/v1/models", headers=tool.headers), 401, "bad_grant")
    assert job.stdout.read() == ""  # the tool no longer holds the pipe


def test_it_ends_as_the_tool_does(home, standin):
    never = home.run("run", "--", "echo", "ran", code=1)
    assert (never.stdout, "Run: authctl" in never.stderr) == ("", True)
    home.add_key(standin)
    home.run("run", code=2)
    words = ("--help", "--", "-p", "a b", "")
    script = 'cat; printf "[%s]" "$@"; exit 7'
    done = home.run("run", "--", "sh", "-c", script, "sh", *words, input="in", code=7)
    assert (done.stdout, done.stderr) == ("in[--help][--][-p][a b][]", "")
    missing = home.run("run", "--name", "nightly", "--", "no-such-tool", code=127)
    assert "no-such-tool: command not found" in missing.stderr
    assert "Permission denied" in home.run("run", "--", home.write("text", ""), code=126).stderr
    (script := home.write("script", 'echo "$1"')).chmod(0o755)  # it has no #! line
    assert home.run("run", "--", script, "word").stdout == "word\n"
    home.run("run", "--", "sh", "-c", "kill -PIPE $$", code=-signal.SIGPIPE)
    job, _ = start(home)
    job.terminate()
    assert job.wait() == -signal.SIGTERM


def test_in_a_terminal_ctrl_c_arrives_once_and_job_control_works(home, standin):
    home.add_key(standin)
    tool = home.write(
        "tool.py",
        """
import os, signal, sys
heard = []
signal.signal(signal.SIGINT, lambda *_: heard.append(1) or os.write(1, b"interrupted\\n"))
print("terminal:", all(map(os.isatty, (0, 1, 2))), flush=True)
for line in sys.stdin:
    if line == "suspend\\n":
        os.kill(os.getpid(), signal.SIGSTOP)
    elif line == "quit\\n":
        sys.exit(40 + len(heard))
    print("awake", flush=True)
""",
    )
    with Terminal(home, "bash", "--norc", "--noediting", env={"PS1": "prompt> "}) as shell:
        shell.answer("prompt> ", f"authctl run -- python -S {tool}")
        shell.expect("terminal: True")
        shell.type(CTRL_C)
        shell.expect("interrupted")
        for keys in (CTRL_Z, "suspend" + ENTER):
            shell.type(keys)
            shell.answer(r"(?s)Stopped.*prompt> ", "fg")
            shell.answer("authctl run", "" if keys == CTRL_Z else "quit")
            shell.expect("awake")
        shell.answer("prompt> ", "echo code $?")
        shell.expect("code 41")


def test_stopping_and_continuing_run_alone_does_the_same_to_the_tool(home, standin):
    home.add_key(standin)
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    job = home.spawn(AUTHCTL, "run", "--", "sh", "-c", "echo; read x", process_group=0, **pipes)
    job.stdout.readline()
    job.send_signal(signal.SIGTSTP)
    wait_for(lambda: os.WIFSTOPPED(os.waitpid(job.pid, os.WNOHANG | os.WUNTRACED)[1]))
    job.send_signal(signal.SIGCONT)
    job.communicate(b"go\n", timeout=60)
    assert job.returncode == 0


def test_after_ctrl_z_the_shell_gets_the_terminal_only_once_the_tool_has_stopped(home, standin):
    home.add_key(standin)
    tool = home.write(
        "tool.py",
        """
import os, signal, time
signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTSTP})
print("ready", flush=True)
signal.sigwait({signal.SIGTSTP})
time.sleep(0.3)
print("tidied", flush=True)
signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTSTP})
os.kill(0, signal.SIGTSTP)  # as an editor does
print("awake", flush=True)
""",
    )
    with Terminal(home, "bash", "--norc", "--noediting", env={"PS1": "prompt> "}) as shell:
        shell.answer("prompt> ", f"authctl run -- python -S {tool}")
        shell.expect("ready")
        shell.type(CTRL_Z)
        assert shell.expect("tidied|Stopped")[0] == "tidied"
        shell.answer(r"(?s)Stopped.*prompt> ", "fg")
        shell.answer(r"(?s)awake.*prompt> ", "echo code $?")
        shell.expect("code 0")


@pytest.mark.parametrize(
    ("content", "found"),
    [
        (f'\ufeffexport ANTHROPIC_API_KEY = "{KEY}"\r\n'.encode(), ["ANTHROPIC_API_KEY"]),
        (f"ANTHROPIC_AUTH_TOKEN={KEY}\r".encode(), ["ANTHROPIC_AUTH_TOKEN"]),
        (f"# café\nAPI_KEY={KEY}".encode("latin-1"), ["API_KEY"]),
        (f"# ANTHROPIC_API_KEY={KEY}\nANTHROPIC_AUTH_TOKEN=\nAPI_KEY=other".encode(), []),
        (bytes(range(256)), []),
    ],
)
def test_keys_in_a_dotenv_file(tmp_path, monkeypatch, content, found):
    monkeypatch.chdir(tmp_path)
    Path(".env").write_bytes(content)
    os.mkfifo(".env.local")
    warnings = []
    overrides.check_dotenv(["tool"], str(tmp_path), False, warnings.append)
    assert [warning.split()[2] for warning in warnings] == [f"{name}," for name in found]


@pytest.mark.parametrize(
    ("place", "line"),
    [
        ("a/b/.env", "ANTHROPIC_BASE_URL=https://other.test"),
        (".env", "export ANTHROPIC_API_BASE='https://other.test'"),
        ("a/.env.local", "CLAUDE_CODE_USE_BEDROCK=1"),
        ("a/b/src/.env", "OPENAI_BASE_URL=https://other.test"),
    ],
)
def test_a_dotenv_file_that_leads_around_the_proxy_is_refused(home, place, line, monkeypatch):
    monkeypatch.chdir(folder := home.write("a/b/src/agent.py", "").parents[1])
    path = home.write(place, line)
    with pytest.raises(AuthctlError, match=f"{path} sets .*--ignore-dotenv"):
        overrides.check_dotenv(["python", "src/agent.py"], str(folder), True, print)


def test_run_refuses_such_a_file_unless_the_tool_does_not_load_it(home, standin):
    home.add_key(standin)
    home.program("claude", "#!/bin/sh\necho started\n")
    home.write(".env", "ANTHROPIC_BASE_URL=https://other.test\n")
    refused = home.run("run", "--", "echo", "started", code=1)
    assert (refused.stdout, f"{home.path}/.env sets" in refused.stderr) == ("", True)
    assert home.run("run", "--ignore-dotenv", "--", "echo", "started").stdout == "started\n"
    assert home.run("run", "--", "claude").stdout == "started\n"


def test_no_secret_that_authctl_holds_is_left_under_any_name(home, standin):
    key = home.add_key(standin, "gateway")
    settings = {"base_url": standin.url}
    for name, secret in (("plain", "fake-no-prefix/1+2"), ("short", "fake-s1234")):
        added = standin.add_key(secret)
        home.call("profile.add", name=name, kind="api_key", secret=added, settings=settings)
    home.run(
        "gateway", "set", "gateway", "--header", "cf-access", input="fake-gateway-secret-header"
    )
    aws = {"AccessKeyId": "AKIAfake-0123456789", "SecretAccessKey": "fake-aws-secret-0123456789"}
    home.call(
        "profile.add",
        name="aws",
        kind="bedrock",
        secret=json.dumps(aws),
        settings={"region": "us-east-1", "base_url": standin.url},
    )
    login = home.add_login(standin)
    shell = {
        "AWS_SECRET_ACCESS_KEY": aws["SecretAccessKey"],
        "GATEWAY": "fake-no-prefix/1+2",
        "IN_A_URL": "https://a.test/?k=fake-no-prefix%2F1%2B2&b",
        "IN_JSON": json.dumps({"a": ["x" * 100_000, "fake-gateway-secret-header"]}),
        "IN_A_HEADER": f"x-api-key: {key}",
        "NOT_UTF8": f"\udcff{login['refresh_token']}",
        "SHORT": "token=fake-s1234;",
        "VAULT_TOKEN": "fake-vault-token-0123",
        "VAULT_COPY": "X-Vault-Token: fake-vault-token-0123",
    }
    harmless = {f"LARGE_{n}": "y" * 100_000 for n in range(3)} | {"REGION": "us-east-1"}
    headers = {"ANTHROPIC_CUSTOM_HEADERS": "cf-access: fake-gateway-secret-header\nx-team: ours"}
    done = home.run("run", "-p", "gateway", "--", "env", env=shell | harmless | headers)
    seen = dict(line.split("=", 1) for line in done.stdout.splitlines())
    assert harmless.items() <= seen.items() and seen["ANTHROPIC_CUSTOM_HEADERS"] == "x-team: ours"
    assert f"{', '.join(sorted(shell))}. To pass one on: --env AWS_SECRET" in done.stderr
    words = (
        "run",
        "--env",
        "VAULT_TOKEN",
        "--env",
        "GATEWAY",
        "--",
        "printenv",
        "VAULT_TOKEN",
        "GATEWAY",
    )
    passed = home.run(*words, env=shell, secrets=True).stdout.split()
    assert passed == [shell["VAULT_TOKEN"], shell["GATEWAY"]]


def test_runs_of_one_name_share_a_days_budget_and_no_other(home, standin):
    home.add_key(standin)

    def works(*words):
        done = home.run("run", "--budget", "1e-6", *words, "--", "sh", "-c", CURL, code=None)
        return done.returncode == 0

    assert [works("--per", "day"), works("--per", "day")] == [True, False]
    assert [works("--per", "day", "--name", "other"), works(), works()] == [True] * 3


def test_it_warns_of_a_broken_config_and_explains_shell_syntax(home, standin):
    home.add_key(standin)
    home.write_config(home.config.read_text() + "request_per_second = 1\n")
    said = home.run("run", "--", "KEY=fake-secret tool", code=127).stderr
    assert "not in force" in said and "did you mean requests_per_second" in said
    assert "cannot run KEY..." in said and "sh -c" in said


@pytest.mark.parametrize(
    ("shell", "expected"),
    [
        ({}, "127.0.0.1,localhost"),
        ({"NO_PROXY": "localhost .corp.test"}, "localhost,.corp.test,127.0.0.1"),
        ({"no_proxy": " * "}, "*"),
    ],
)
def test_loopback_skips_a_proxy_that_the_tool_learns_of_later(shell, expected):
    cleaned = environment.cleaned(shell)
    assert cleaned["no_proxy"] == cleaned["NO_PROXY"] == expected


def test_openai_variables_replace_the_users_own_on_request(home, standin):
    home.add_key(standin)
    home.write(".env", "OPENAI_API_KEY=for-openai\n")
    shell = {"OPENAI_API_KEY": "for-openai", "OPENAI_API_BASE": "https://other.test"}
    done = home.run("run", "--openai", "--", "env", env=shell)
    seen = dict(line.split("=", 1) for line in done.stdout.splitlines())
    assert seen["OPENAI_API_KEY"] == seen["ANTHROPIC_API_KEY"]
    assert seen["OPENAI_BASE_URL"] == seen["OPENAI_API_BASE"] == seen["ANTHROPIC_BASE_URL"] + "/v1"
    assert ".env sets OPENAI_API_KEY" in done.stderr


COUNTER = """
import os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, heard := {signal.SIGTERM, signal.SIGHUP, signal.SIGWINCH})
if sys.argv[1:]:
    os.setpgid(0, 0)
print("ready", flush=True)
while True:
    print(signal.Signals(signal.sigwait(heard)).name, flush=True)
"""


@pytest.mark.parametrize(
    ("flags", "own_group"), [((), ()), ((), ("yes",)), (("--sandbox",), ())], ids=str
)
def test_a_signal_arrives_once_whether_sent_to_run_or_to_its_group(home, standin, flags, own_group):
    home.add_key(standin)
    command = (AUTHCTL, "run", *flags, "--", sys.executable, "-Sc", COUNTER, *own_group)
    job = home.spawn(*command, process_group=0, cwd=home.write("p/x", "").parent, **PIPES)
    assert job.stdout.readline() == "ready\n"
    for send, number in itertools.product((os.killpg, os.kill), (signal.SIGTERM, signal.SIGHUP)):
        send(job.pid, number)
        assert job.stdout.readline() == f"{number.name}\n"
        job.send_signal(signal.SIGWINCH)  # a second copy would come before this
        assert job.stdout.readline() == "SIGWINCH\n"


def test_it_says_why_a_tool_that_a_launcher_leaves_running_is_cut_off(home, standin):
    home.add_key(standin)
    os.mkfifo(fifo := home.path / "fifo")
    left = home.run("run", "--name", "code", "--", "sh", "-c", "cat fifo >/dev/null 2>&1 &")
    fifo.write_text("")
    assert "can no longer reach the API" in left.stderr
    assert "authctl grant create code" in left.stderr


@pytest.mark.parametrize("refused", [False, True])
def test_it_says_when_a_fallback_pays(home, standin, refused):
    home.add_key(standin, "backup")
    home.add_key(standin, fallback=["backup"])
    if refused:
        generation = home.call("headers", profile="work")["generation"]
        home.call("report", generation=generation, status=401)
    else:
        home.run("logout", "work", "--yes")
    said = home.run("run", "-p", "work", "--", "true").stderr
    assert "work cannot be used now, so its fallback backup is billed" in said
