"""The real Claude Code, on fake tokens. Its token endpoint is led to the stand-in by a proxy."""

import json
import os
import random
import signal
import subprocess
import sys
import sysconfig
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from authctl.standin.exchange import Reply
from authctl.standin.oauth import TOKEN_PATH
from harness import claude
from harness.home import wait_for
from harness.isolation import ROOT
from harness.tunnel import inspecting_proxy

pytestmark = pytest.mark.peer
CLAUDE = ROOT / ".peers/node/node_modules/.bin/claude"


@pytest.fixture
def company(home, standin, tmp_path, request):
    home.may_hold_secrets.add(home.path / ".claude")
    standin.any_client_id = True
    hosts = ("platform.claude.com", "api.anthropic.com")
    with inspecting_proxy(standin, tmp_path, *hosts, **getattr(request, "param", {})) as proxy:
        yield proxy[:2]


def environment(standin, company):
    env = {"HTTPS_PROXY": company[0], "NODE_EXTRA_CA_CERTS": str(company[1])}
    env |= {"ANTHROPIC_BASE_URL": standin.url, "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1"}
    return env | {"NO_PROXY": "127.0.0.1"}


def start_copy(home, standin, company):
    words = ["-p", "--verbose", "--input-format", "stream-json", "--output-format", "stream-json"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return home.spawn(CLAUDE, *words, env=environment(standin, company), **pipes)


def take_turn(copy):
    message = {"type": "user", "message": {"role": "user", "content": "hi"}}
    print(json.dumps(message), file=copy.stdin, flush=True)
    result = next(e for e in map(json.loads, copy.stdout) if e["type"] == "result")
    assert not result["is_error"], result["result"]


def delegate_through(home, proxy, ca):
    """Leave `refresh` at its default. Each run of `claude` by the daemon is listed in ~/runs."""
    home.program("claude", f'#!/bin/sh\necho $$ >> ~/runs\nexec {CLAUDE} "$@"\n')
    home.write_config(f'allow_subscription = true\n[network]\nproxy = "{proxy}"\nca_file = "{ca}"')


def test_three_copies_and_the_daemon_race_and_nobody_is_logged_out(home, standin, company):
    # Claude Code renews 300 s ahead, so each token is due for it after 2 s.
    standin.lifetime = 302
    file = home.path / ".claude/.credentials.json"
    claude.write_login(file, standin.issue(prefix=claude.PREFIX))
    home.write_config(
        f"allow_subscription = true\n[profiles.claude-code]\n{claude.direct_settings(standin)}"
    )
    deadline = time.monotonic() + 200

    def rotations():
        by = [r.form()["client_id"] for r in list(standin.requests) if r.route.endswith("/token")]
        ours = by.count(standin.client_id)
        return ours, len(by) - ours

    def racing():
        return (
            min(rotations()) < 10 and not standin.counts["reused"] and time.monotonic() < deadline
        )

    def converse(copy):
        turns = 0
        while racing():
            take_turn(copy)
            turns += 1
            time.sleep(0.2)
        return turns

    dice = random.Random(3)
    with ThreadPoolExecutor(3) as pool:
        copies = [pool.submit(converse, start_copy(home, standin, company)) for _ in "abc"]
        while racing() and not any(copy.done() for copy in copies):
            due = claude.read_login(file)["expiresAt"] / 1000 - 300
            time.sleep(max(due - time.time() + dice.uniform(-0.1, 0.3), 0))
            home.call("profile.refresh")
            assert standin.issuer.accepts(home.call("token")["token"])
        turns = [copy.result() for copy in copies]
    print(f"rotations by the daemon and by Claude Code: {rotations()}; turns: {turns}")
    assert standin.counts["reused"] == 0
    assert min(rotations()) >= 10
    assert min(turns) >= 5
    assert standin.issuer.accepts(claude.read_login(file)["accessToken"])


@pytest.mark.parametrize(
    "company",
    [{"https": https, "login": "ada:fake-password", "lax": True} for https in (False, True)],
    ids=["http proxy", "https proxy"],
    indirect=True,
)
def test_delegate_has_the_real_claude_code_renew(home, standin, company):
    old = standin.issue(200, prefix=claude.PREFIX)
    claude.write_login(home.path / ".claude/.credentials.json", old)
    delegate_through(home, company[0].replace("//", "//ada:fake-password@"), company[1])
    wait_for(lambda: home.call("token")["token"] != old["access_token"], 60)
    assert standin.issuer.accepts(home.call("token")["token"])
    assert standin.counts["refreshes"] == 1


def test_a_delegate_outlives_the_daemon_in_a_home_where_claude_code_has_run(home, standin, company):
    file = home.path / ".claude/.credentials.json"
    claude.write_login(file, standin.issue(prefix=claude.PREFIX))
    take_turn(start_copy(home, standin, company))
    # Once this is there, some of its commands no longer renew a login.
    assert json.loads((home.path / ".claude.json").read_text())["migrationVersion"]
    claude.write_login(file, old := standin.issue(200, prefix=claude.PREFIX))
    standin.script(TOKEN_PATH, Reply(handle=True, delay=10))
    delegate_through(home, *company)
    home.call("token")
    wait_for(lambda: standin.counts["refreshes"])
    group = os.getpgid(int((home.path / "runs").read_text()))
    try:
        home.stop_daemon(signal.SIGKILL)
        wait_for(lambda: home.call("token")["token"] != old["access_token"])
        assert standin.issuer.accepts(home.call("token")["token"])
        assert standin.counts["token_requests"] == 1
    finally:
        os.killpg(group, signal.SIGKILL)  # it would run for two minutes


def install_from_git(folder):
    """Install the last commit. There is no network here, so its dependencies are the tests' own."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    packages = next(folder.glob("lib/*/site-packages"))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    commit = subprocess.check_output(["git", "-C", ROOT, "rev-parse", "HEAD"], text=True).strip()
    install = [Path(sys.executable).with_name("uv"), "pip", "install", "--quiet", "--no-cache"]
    install += ["--python", folder, "--no-index", "--no-deps", "--no-build-isolation"]
    subprocess.run([*install, f"authctl @ git+file://{ROOT}@{commit}"], check=True)
    where = [folder / "bin/python", "-I", "-c", "import authctld; print(authctld.__file__)"]
    assert Path(subprocess.check_output(where, text=True)).is_relative_to(folder)
    return folder / "bin"


SOCKET_CLIENT = """
import sys, authctl
for _ in sys.stdin:
    print(authctl.headers()["authorization"].removeprefix("Bearer "), flush=True)
"""


def test_an_install_from_git_shares_a_login_whose_endpoint_takes_15_s(
    home, standin, company, tmp_path
):
    programs, file = install_from_git(tmp_path / "venv"), home.path / ".claude/.credentials.json"
    standin.lifetime = 304  # so each token is due within seconds
    standin.script(TOKEN_PATH, *[Reply(handle=True, delay=15)] * 50)
    claude.write_login(file, standin.issue(3600, prefix=claude.PREFIX))
    delegate_through(home, *company)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    client = home.spawn(programs / "python", "-I", "-c", SOCKET_CLIENT, **pipes)
    copies = [start_copy(home, standin, company) for _ in "abc"]
    done, turns, look_ups = threading.Event(), [], []

    def look_up():
        while not done.wait(0.1):
            print(file=client.stdin, flush=True)
            look_ups.append(standin.issuer.accepts(client.stdout.readline().strip()))

    def converse_until(condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline
            turns.extend(pool.map(take_turn, copies))
            time.sleep(0.2)

    def rotate(by_daemon):
        old, before = claude.read_login(file), standin.counts["refreshes"]
        if by_daemon:
            # The copies keep quiet until the daemon's delegate has sent the token.
            time.sleep(max(old["expiresAt"] / 1000 - 295 - time.time(), 0))
            refresh = home.spawn(programs / "authctl", "refresh")
            wait_for(lambda: standin.counts["refreshes"] > before)
        converse_until(lambda: claude.read_login(file)["accessToken"] != old["accessToken"])
        assert not by_daemon or refresh.wait(30) == 0

    with ThreadPoolExecutor(4) as pool:
        looking = pool.submit(look_up)
        try:
            converse_until(lambda: turns and look_ups)
            assert json.loads((home.path / ".claude.json").read_text())["migrationVersion"]
            daemon = psutil.Process(home.status()["daemon"]["pid"])
            assert Path(daemon.cmdline()[0]).parent == programs
            claude.write_login(file, standin.issue(304, prefix=claude.PREFIX))
            for by_daemon in (True, False, True, False, True):
                rotate(by_daemon)
        finally:
            done.set()
        looking.result()
    counts, delegated = standin.counts, len((home.path / "runs").read_text().split())
    print(f"rotations: {counts['refreshes']}; runs of the delegate: {delegated}")
    print(f"turns: {len(turns)}; look-ups: {len(look_ups)}; tokens spent twice: {counts['reused']}")
    assert counts["reused"] == 0 and counts["refreshes"] >= 5 and delegated >= 3
    assert all(look_ups)
    assert standin.issuer.accepts(claude.read_login(file)["accessToken"])
