"""A scratch user: a home folder, the real CLI and the real daemon."""

import contextlib
import fcntl
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil

from authctl.common import places
from authctl.connection import call, connect

AUTHCTL = str(Path(sys.executable).with_name("authctl"))
# Every test secret holds this, and nothing else does. So each one is a canary.
CANARY = re.compile(rb"fake-[\w-]{4,}")
_PRINT_SECRETS = ("headers", "token")


def wait_for(condition, timeout=30.0):
    """The first true value of `condition`. The timeout only ends a test that has failed."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def assert_no_secret(data, where):
    found = CANARY.search(data if isinstance(data, bytes) else data.encode(errors="replace"))
    assert not found, f"a secret leaked into {where}"


class Home:
    """HOME is already set to `path`, so the library and `call` reach this home's daemon."""

    def __init__(self, path):
        self.path = path
        self.state = path / ".local/state/authctl"
        self.config = path / ".config/authctl/config.toml"
        self.may_hold_secrets = set()  # files and folders that the test or a peer writes
        self.become = ()  # a command that `run` puts before authctl, to change the user
        self._processes = []

    def write(self, name, content):
        """A file of the test's own, which may hold a secret."""
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        self.may_hold_secrets.add(path)
        return path

    def program(self, name, script):
        """An executable in ~/bin, which is first on PATH."""
        path = self.write(f"bin/{name}", script)
        path.chmod(0o755)
        return path

    def write_config(self, text):
        self.write(self.config, text)

    def configure(self, *path_and_value):
        """Set one key and keep the rest: configure("profiles", "work", "fallback", ["b"])."""
        self.call("profile.configure", changes=[[path_and_value[:-1], path_and_value[-1]]])

    def run(self, *words, input="", code=0, env=None, cwd=None, secrets=False):
        """Run the CLI. `code=None` takes any exit code; `secrets` lets stdout hold one."""
        done = subprocess.run(
            [*self.become, AUTHCTL, *map(str, words)],
            input=input if isinstance(input, bytes) else input.encode(),
            env=os.environ | (env or {}),
            cwd=cwd or self.path,
            capture_output=True,
            timeout=180,
        )
        done.stdout, done.stderr = (s.decode(errors="replace") for s in (done.stdout, done.stderr))
        assert code in (None, done.returncode), done.stdout + done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        assert_no_secret(done.stderr, "stderr")
        if not secrets and not set(words) & set(_PRINT_SECRETS):
            assert_no_secret(done.stdout, "stdout")
        return done

    def spawn(self, *command, env=None, **options):
        """A process that is ended with the test."""
        options = {"cwd": self.path, "stdin": subprocess.DEVNULL, **options}
        process = subprocess.Popen(list(map(str, command)), env=os.environ | (env or {}), **options)
        self._processes.append(process)
        return process

    def start_daemon(self, env=None):
        """As if by hand, so that it has these variables. Otherwise any call starts one."""
        process = self.spawn(sys.executable, "-m", "authctld", env=env)
        wait_for(lambda: self.is_listening() or process.poll() is not None)
        assert process.poll() is None
        return process

    def start_daemon_with_mount(self, options, source, target):
        """A bind mount that only the daemon sees. Unlike a file's mode, it holds for root too."""
        script = f'mount --bind {options} "$1" "$2" && exec "$3" -m authctld'
        as_user = ["--map-current-user", "--keep-caps"] if os.geteuid() else []
        words = ["sh", "-c", script, "sh", source, target, sys.executable]
        self.spawn("unshare", "--mount", *as_user, *words)
        wait_for(self.is_listening)

    def is_listening(self):
        sock = connect(places.socket_path())
        return sock is not None and not sock.close()

    def call(self, op, **fields):
        return call(op, **fields)

    def status(self, **fields):
        status = call("status", **fields)
        assert_no_secret(json.dumps(status), "status")
        return status

    def profile(self, name):
        return next(profile for profile in self.status()["profiles"] if profile["name"] == name)

    def add_key(self, standin, name="work", **settings):
        key = standin.add_key()
        settings = {"base_url": standin.url, **settings}
        call("profile.add", name=name, kind="api_key", secret=key, settings=settings, replace=True)
        return key

    def add_login(self, standin, name="sso", bundle=None, **settings):
        bundle = bundle or standin.issue()
        settings = {
            "base_url": standin.url,
            "token_url": standin.token_url,
            "client_id": standin.client_id,
            **settings,
        }
        secret = json.dumps(bundle)
        call("profile.add", name=name, kind="oauth", secret=secret, settings=settings, replace=True)
        return bundle

    def tool_pid(self):
        """Of the one run. The daemon hears of it a moment after the tool has started."""
        return wait_for(lambda: call("grant.list")["grants"][0]["pid"])

    def runs(self):
        """Each `authctl run` of this home, and the guards of their sandboxes, which are forks."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                is_run = process.cmdline()[1:3] == [AUTHCTL, "run"]
                if is_run and Path(process.cwd()).is_relative_to(self.path):
                    found.append(process)
        return found

    def log(self):
        return (self.state / "authctld.log").read_text()

    def stop_daemon(self, *signals):
        """End the daemon of each store in this home, and wait until its lock is free."""
        for lock in self.path.rglob("authctld.lock"):
            if _is_held(lock):
                with contextlib.suppress(ProcessLookupError):
                    pid = int(wait_for(lock.read_text))
                    for number in signals or [signal.SIGTERM]:
                        os.kill(pid, number)
                wait_for(lambda lock=lock: not _is_held(lock), 90)

    def close(self):
        try:
            for process in self._processes:
                process.terminate()
            # The second signal ends its wait for calls in flight.
            self.stop_daemon(signal.SIGTERM, signal.SIGHUP)
        finally:
            self.stop_daemon(signal.SIGKILL)
            for process in self._processes:
                with process:
                    process.kill()
        if (self.state / "sandboxes").exists():  # a guard tidies up after a `run` that is killed
            wait_for(lambda: not self.runs())
        for file in self.path.rglob("*"):
            if file.is_file() and not self.may_hold_secrets & {file, *file.parents}:
                data = file.read_bytes()
                assert_no_secret(data, file)
                assert file.name != "authctld.log" or b"bug while" not in data, data.decode()


def _is_held(lock):
    with open(lock) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False
