"""The demo's script."""

import os
import shlex
import subprocess
import sys
import tempfile
import time
import urllib.request

from authctl.demo.crowd import run_crowd
from authctl.errors import AuthctlError
from authctl.sandbox import bubblewrap
from authctl.standin import StandIn

TOOLS = 20
ROTATIONS = 5
LIFETIME = 3.0
_AUTHCTL = [sys.executable, "-P", "-m", "authctl"]
_TOOL = [sys.executable, "-P", "-m", "authctl.demo.plain_tool"]


def show() -> int:
    _say("This runs the real daemon in a scratch home, against a local STAND-IN for the")
    _say("authorization server and the API. It touches no real credential and no network.")
    with (
        tempfile.TemporaryDirectory(prefix="authctl-demo-") as home,
        StandIn(lifetime=LIFETIME) as standin,
    ):
        environment = {"HOME": home, "PATH": os.defpath, "LANG": "C.UTF-8"}
        environment |= {n: os.environ[n] for n in ("TERM", "NO_COLOR") if n in os.environ}
        try:
            _log_in(standin, environment)
            failed = _crowd(standin, environment)
            _proxy(environment)
            _sandbox(environment)
            _authctl(environment, "status", "--probe")
        finally:
            subprocess.run([*_AUTHCTL, "stop"], env=environment, capture_output=True)
    counts = standin.counts
    _say("\nThe stand-in counted:")
    for label, key in (
        ("logins", "logins"),
        ("refreshes", "refreshes"),
        ("refresh tokens spent twice", "reused"),
        ("API calls accepted", "api_ok"),
        ("API calls refused", "api_401"),
    ):
        _say(f"  {label:<28}{counts[key]:>5}")
    return 1 if failed or counts["reused"] or counts["refreshes"] < ROTATIONS else 0


def _say(line: str) -> None:
    print(line, flush=True)


def _authctl(environment: dict[str, str], *words: str, cwd: str | None = None) -> None:
    _say(f"\n$ authctl {shlex.join(words).replace(sys.executable, 'python')}")
    command = [*_AUTHCTL, *words]
    if subprocess.run(command, env=environment, cwd=cwd, stdin=subprocess.DEVNULL).returncode:
        raise AuthctlError("demo_failed", f"`authctl {words[0]}` failed")


def _log_in(standin: StandIn, environment: dict[str, str]) -> None:
    words = ["login", "demo", "--issuer", standin.url, "--client-id", standin.client_id]
    words += ["--base-url", standin.url]
    _say(f"\n$ authctl {shlex.join(words)}")
    pipe = subprocess.PIPE
    command = [*_AUTHCTL, *words, "--no-browser"]
    with subprocess.Popen(
        command, env=environment, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, text=True
    ) as login:
        assert login.stdout is not None
        try:
            if url := login.stdout.readline().strip():
                _say("(The demo opens the login page itself, in place of your browser.)")
                urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).close()
            said = login.communicate(timeout=20)[1].splitlines()
        finally:
            login.kill()
    if login.returncode:
        raise AuthctlError("demo_failed", f"the login failed: {' '.join(said[-1:])}")
    _say("\n".join(said[-2:]))


def _proxy(environment: dict[str, str]) -> None:
    _say("\nA tool that knows nothing of authctl works too, and sees no secret.")
    _authctl(environment, "run", "--name", "plain-tool", "--", *_TOOL)
    _authctl(environment, "usage")


def _sandbox(environment: dict[str, str]) -> None:
    try:
        environment = environment | {
            "PATH": f"{os.defpath}:{os.path.dirname(bubblewrap.try_out())}"
        }
    except AuthctlError as error:
        _say(f"\nThe demo leaves out the sandbox: {error}")
        return
    os.mkdir(project := os.path.join(environment["HOME"], "project"))
    with open(os.path.join(project, ".env"), "w") as file:
        file.write("DATABASE_PASSWORD=only-for-the-demo\n")
    _say("\nA tool runs as you, so it could still go looking for secrets. In a sandbox it cannot.")
    for flags in ((), ("--sandbox",)):
        _authctl(environment, "run", *flags, "--", *_TOOL, "snoop", cwd=project)


def _crowd(standin: StandIn, environment: dict[str, str]) -> int:
    _say(
        f"\n{TOOLS} tool processes now share that login. Its tokens last {LIFETIME:.0f} s, and the"
    )
    _say("stand-in ends the login if a refresh token is ever spent twice.")

    def wait() -> None:
        first, deadline = standin.counts["refreshes"], time.monotonic() + 15
        for rotation in range(1, ROTATIONS + 1):
            while standin.counts["refreshes"] < first + rotation:
                if time.monotonic() > deadline:
                    return
                time.sleep(0.05)
            _say(f"  rotation {rotation}: {standin.counts['api_ok']} calls accepted so far")

    worked, failed = run_crowd(TOOLS, standin.url, 0.1, environment, wait)
    _say(f"The tools made {worked + failed} calls, and {failed} failed.")
    return failed
