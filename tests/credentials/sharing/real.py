"""A real vault on loopback, and real daemons in homes of their own."""

import contextlib
import json
import os
import random
import re
import select
import socket
import socketserver
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import httpx

from authctl.common import wire
from authctl.errors import AuthctlError
from bench import frames
from harness.home import Home, wait_for
from harness.isolation import ROOT

SERVER = ROOT / ".peers/vault/server"
PAGE = (ROOT / "docs/sharing.md").read_text()
POLICY = re.search(r"(?s)```hcl\n(.*?)```", PAGE)[1]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return sock.getsockname()[1]


class Server(httpx.Client):
    """One process, and its administrator."""

    def __init__(self, port, *words):
        assert SERVER.exists(), "run tests/credentials/sharing/install_vault.sh"
        self.port, self.url, self._words = port, f"http://127.0.0.1:{port}", words
        super().__init__(base_url=f"{self.url}/v1/", verify=False, timeout=90)
        self.start()

    def start(self):
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        self.process = subprocess.Popen([SERVER, "server", *self._words], **quiet)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def health(self):
        assert self.process.poll() is None
        with contextlib.suppress(httpx.TransportError):
            return self.get("sys/health").status_code

    def do(self, path, **content):
        reply = self.post(path, json=content).raise_for_status()
        return reply.json() if reply.content else None

    def mount(self, name, path, **settings):
        """Make an engine with settings of its own, and return a token for it."""
        self.do(f"sys/mounts/{name}", type="kv", options={"version": "2"})
        wait_for(lambda: self.post(f"{name}/config", json=settings).is_success)
        return self.token(path, mount=name)

    def token(self, path, mount="secret", **options):
        """With the policy in the docs, and no other."""
        name, policy = path.replace("/", "-"), POLICY.replace('"secret/', f'"{mount}/')
        self.do(f"sys/policies/acl/{name}", policy=policy.replace("authctl/ada", path))
        options = {"policies": [name], "no_default_policy": True, "period": "1h", **options}
        return self.do("auth/token/create", **options)["auth"]["client_token"]


class Wire(socketserver.ThreadingTCPServer):
    """A load balancer. It can be cut, also between a request and its reply."""

    daemon_threads, request_queue_size = True, 256

    def __init__(self, stack, nodes, delay=0):
        super().__init__(("127.0.0.1", 0), None)
        self.url, self.nodes = f"http://127.0.0.1:{self.server_address[1]}", nodes
        self.cut_until, self.cut_after, self.delay = 0, None, delay
        threading.Thread(target=self.serve_forever, daemon=True).start()
        stack.callback(self.server_close)
        stack.callback(self.shutdown)

    def finish_request(self, client, _):
        node = random.choice([node for node in self.nodes if node.process.poll() is None])
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", node.port)) as to:
            while True:
                source = select.select([client, to], [], [])[0][0]
                if not (data := source.recv(65536)):
                    return
                if self.cut_after is not None:  # messages
                    self.cut_after -= 1
                    if self.cut_after < 0:
                        self.cut_until, self.cut_after = time.monotonic() + 2, None
                if time.monotonic() < self.cut_until:
                    return
                time.sleep(self.delay / 2)
                (to if source is client else client).sendall(data)


class Machine(Home):
    """Unlike a plain Home, it does not depend on this process's HOME."""

    def __init__(self, stack, url, path, token, name, more=""):
        super().__init__(Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp"))))
        stack.callback(self.close)
        self.env = {"HOME": str(self.path)}
        self.write(".vault-token", token + "\n")
        vault = f'[vault]\nurl = "{url}"\npath = "{path}"\nmachine = "{name}"\n{more}'
        self.write_config(f"[notify]\ndesktop = false\n{vault}")
        self.start()

    def start(self):
        self.daemon = self.spawn(sys.executable, "-m", "authctld", env=self.env)

    def run(self, *words, **options):
        wait_for(self._connect, 120).close()
        return super().run(*words, env=self.env, **options)

    def call(self, op, **fields):
        with wait_for(self._connect, 120) as sock:
            sock.sendall(wire.encode({"v": wire.VERSION, "id": 1, "op": op, **fields}))
            reply = wire.take(bytearray(frames.receive(sock)))
        if not reply["ok"]:
            raise AuthctlError(*map(reply["error"].get, ("code", "message", "fix")))
        return reply["result"]

    def token(self, name, **fields):
        return self.call("token", profile=name, **fields)

    def problems(self):
        return [each for each in self.call("status")["problems"] if each["code"] == "vault"]

    def add_key(self, standin, name="work", base_url=None):
        key, settings = standin.add_key(), {"base_url": base_url or standin.url}
        self.call("profile.add", name=name, secret=key, settings=settings, replace=True)
        return key

    def add_login(self, standin, name="sso"):
        settings = {"base_url": standin.url, "token_url": standin.token_url}
        settings["client_id"], secret = standin.client_id, json.dumps(standin.issue())
        self.call("profile.add", name=name, kind="oauth", secret=secret, settings=settings)

    def join(self, name):
        self.call("fleet.join", name=name, digest=self.call("fleet.offer", name=name)["digest"])

    def _connect(self):
        sock = socket.socket(socket.AF_UNIX)
        if sock.connect_ex(os.fspath(self.state / "authctld.sock")) == 0:
            return sock
        return sock.close()
