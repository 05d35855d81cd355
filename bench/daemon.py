"""The installed product, in a home of its own."""

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from authctl.common import wire
from bench import frames, messages, profiler
from bench.lab import LOOPBACK, PRODUCT, dial, free_port, output_of
from bench.web import Endpoint
from harness.home import Home


class Daemon:
    """It is started on demand by `authctl`, as a user's is."""

    def __init__(self, lab, open_files=None, copy_of=None, product=PRODUCT):
        self.program = product / "authctl"
        self.home = home = Home(lab.folder())
        self.env = os.environ | {"HOME": str(home.path)}
        self.state = home.state
        self.socket = self.state / "authctld.sock"
        self._lab = lab
        self._port = free_port()
        home.write_config(f"proxy_port = {self._port}\n")
        if copy_of:
            shutil.copytree(copy_of, home.path, dirs_exist_ok=True)
        lab.callback(home.close)
        if open_files:
            script = f'ulimit -n {open_files} && "$0" status --json'
            output_of("sh", "-c", script, self.program, env=self.env)
        self.start()

    @property
    def pid(self):
        return int((self.state / "authctld.lock").read_text())

    def start(self):
        self.authctl("status", "--json")

    def stop(self):
        self.home.stop_daemon()

    def restart(self):
        """So that it holds nothing that only setting it up needed."""
        self.stop()
        self.start()

    def saved(self):
        """Stop it, and return a copy of its home that lasts until the benchmark ends."""
        self.stop()
        return shutil.copytree(
            self.home.path,
            tempfile.mkdtemp(dir=Path.home()),
            dirs_exist_ok=True,
            ignore=shutil.ignore_patterns("*.sock"),
        )

    def authctl(self, *words):
        return output_of(self.program, *words, env=self.env)

    def call(self, op, **fields):
        with dial(self.socket) as sock:
            return frames.result(frames.ask(sock, request(op, **fields)))

    def configure(self, *path_and_value):
        self.call("profile.configure", changes=[[path_and_value[:-1], path_and_value[-1]]])

    def add_key(self, name, port, scheme="http"):
        """A profile whose API is on `port`."""
        settings = {"base_url": f"{scheme}://{LOOPBACK}:{port}"}
        self.call("profile.add", name=name, kind="api_key", secret=messages.KEY, settings=settings)

    def add_login(self, name, standin):
        """Returns the value of its authorization header."""
        bundle = standin.issue()
        settings = {
            "base_url": standin.url,
            "token_url": standin.token_url,
            "client_id": standin.client_id,
        }
        secret = json.dumps(bundle)
        self.call("profile.add", name=name, kind="oauth", secret=secret, settings=settings)
        return f"Bearer {bundle['access_token']}"

    def lookup(self, profile, authorization, **fields):
        """A request for this login's headers, and the reply that it must get each time."""
        question = request("headers", profile=profile, **fields)
        with dial(self.socket) as sock:
            answer = frames.ask(sock, question)
        assert frames.result(answer)["headers"]["authorization"] == authorization
        return frames.Dialogue(self.socket, question, answer)

    def grant(self, tool, profile, **terms):
        token = self.call("grant.create", name=tool, profile=profile, **terms)["token"]
        return Endpoint(self._port, token)

    def run(self, tool, profile, *flags):
        """What a tool under `authctl run` is given. It lasts as long as the row."""
        script = 'echo "${ANTHROPIC_BASE_URL##*:} $ANTHROPIC_API_KEY"; exec cat'
        words = ["run", "-p", profile, "--name", tool, *flags, "--", "sh", "-c", script]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        process = self.home.spawn(self.program, *words, env=self.env, **pipes)
        port, token = process.stdout.readline().split()
        return Endpoint(int(port), token)

    def usage(self, tool):
        """The sums for `tool` in the usage database."""
        page = self.call("usage.report", by=["tool"], days=2, tool=tool)
        sums = dict(zip(page["columns"][1:], page["rows"][0][1:], strict=True))
        assert sums["cost"] > 0, sums
        return sums

    def assert_metered(self, tool, replies):
        """Accounting was on. It may have seen more: wrk hangs up on its last requests."""
        sums = self.usage(tool)
        assert sums["requests"] - sums["errors"] >= replies > 0, (replies, sums)
        assert sums["output_tokens"] >= replies * messages.OUTPUT_TOKENS, (replies, sums)

    def under_load(self):
        """Wraps the part of a row that `--profile` samples."""
        lab = self._lab
        return profiler.sampling(self.pid, lab.row) if lab.profile else contextlib.nullcontext()


def request(op, **fields):
    return wire.encode({"v": wire.VERSION, "id": 1, "op": op, **fields})
