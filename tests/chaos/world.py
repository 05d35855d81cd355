"""One user's machine, with the API, the issuer and the vault around it."""

import contextlib
import itertools
import json
import os
import secrets
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256

import httpx
import tomlkit

from authctl.errors import AuthctlError
from authctl.standin.counts import Counts
from authctl.standin.exchange import Reply
from authctl.standin.listener import Listener
from chaos.daemons import Clock, Daemons
from chaos.model import LOGIN, Damage, Model, accounts_in, promise
from credentials.sharing.memory_vault import MemoryVault
from harness.home import CANARY
from harness.proxied import MESSAGE, MESSAGES

YEAR = 365 * 86400
# After these, nobody knows whether the command took effect.
UNSURE = ("disconnected", "timeout", "vault")


class Vault(Listener):
    """The in-memory vault on a port."""

    def __init__(self, clock):
        self.accounts_seen = set()
        self._memory, self._turn = MemoryVault(clock), threading.Lock()
        super().__init__(0, self._answer, Counts(), None)

    def _answer(self, request):
        content = request.json() if request.body else None
        with self._turn:
            self.accounts_seen = self.accounts_seen | accounts_in(request.body.decode())
            status, headers, body = self._memory.answer(request.method, request.path, content)
        return Reply(status, body, headers)


class World:
    def __init__(self, home, standin):
        self.home, self.standin = home, standin
        self.model, self.damage = Model(), Damage()
        self.clock = Clock(home.path / "clock")
        self.daemons = Daemons(home, self.clock)
        self.vault = Vault(self.clock.true_time)
        self.grants = {}  # the token of each standing grant, by its name
        self.token_reply = threading.Event()  # set to release one that is held
        self._threads, self._background = ThreadPoolExecutor(), []
        self._numbers, self._editing = itertools.count(1), threading.Lock()
        # Below the ephemeral range, so that nobody takes it while the daemon is down.
        self._port = 20_000 + os.getpid() % 10_000
        self._http = httpx.Client(verify=False, timeout=60, headers={"connection": "close"})
        standin.lifetime = YEAR / 12  # so a token falls due only when the clock steps
        token_file = home.write("vault-token", "fake-vault-token")
        home.config.parent.mkdir(parents=True)
        home.config.write_text(
            f'proxy_port = {self._port}\n[vault]\nurl = "http://127.0.0.1:{self.vault.port}"\n'
            f'path = "team"\ntoken_file = "{token_file}"\n'
        )

    def in_background(self, function, *arguments):
        self._background.append(self._threads.submit(function, *arguments))
        return self._background[-1]

    def join_background(self):
        while self._background:
            self._background.pop().result()

    def eventually(self, condition):
        """Whether it comes true. The daemon's clock hurries, so that its retries come soon."""
        for attempt in range(40):
            if condition():
                return True
            time.sleep(0.02 * attempt)
            self.clock.skip(2)
        return False

    def close(self):
        self.daemons.kill()
        self._threads.shutdown()
        self._http.close()
        self.vault.close()

    def ask(self, op, **fields):
        """Call the socket. Returns the error's code, or None, and the result."""
        try:
            code, result = None, self.home.call(op, **fields)
        except AuthctlError as error:
            code, result = error.code, f"{error.message} {error.fix}"
        assert code != "internal", f"{op} met a bug: {result}"
        if code or op != "token":
            self.has_no_secret(json.dumps(result), f"the answer to {op}")
        return code, result

    def has_no_secret(self, text, where):
        promise(2, not CANARY.search(text.encode()), f"a secret is in {where}")

    def new_secret(self, name):
        """A new account for the profile, and the fields with which `profile.add` stores it."""
        standin, settings = self.standin, {"base_url": self.standin.url}
        if name == LOGIN:
            kind, account = "oauth", f"login{next(self._numbers)}"
            secret = json.dumps(standin.issue(prefix=f"fake-{account}-"))
            settings |= {"token_url": standin.token_url, "client_id": standin.client_id}
        else:
            kind, account = "api_key", f"key{next(self._numbers)}"
            secret = standin.add_key(f"sk-ant-api03-fake-{account}-{secrets.token_hex(8)}")
        return account, {"name": name, "kind": kind, "secret": secret, "settings": settings}

    def message(self, name):
        """A request body that is like no other, and that says which profile should pay."""
        text = {"role": "user", "content": f"{next(self._numbers):06}"}
        return json.dumps(MESSAGE | {"messages": [text], "metadata": {"user_id": name}})

    def call_api(self, name, grant=None):
        """Send a message through the proxy. Returns the status, or None if no reply came."""
        body = self.message(name)
        headers = {"x-api-key": self.grants[grant or name], "content-type": "application/json"}
        try:
            url = f"http://127.0.0.1:{self._port}{MESSAGES}"
            reply = self._http.post(url, content=body, headers=headers)
        except httpx.TransportError:
            return None
        self.has_no_secret(f"{reply.headers.raw} {reply.text}", "the proxy's reply")
        if reply.status_code == 200:
            ours = f"msg_{sha256(body.encode()).hexdigest()[:24]}"  # as the stand-in makes it
            promise(2, reply.json()["id"] == ours, "a tool got the reply to another request")
        return reply.status_code

    @contextlib.contextmanager
    def editing_config(self):
        """Edit the file by hand, as a TOML document."""
        with self._editing:
            document = tomlkit.parse(self.home.config.read_text())
            yield document
            scratch = self.home.config.with_suffix(".new")
            scratch.write_text(tomlkit.dumps(document))
            scratch.replace(self.home.config)
