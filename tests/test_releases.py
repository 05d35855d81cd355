"""What the real release 8339886 wrote opens whole, and a format newer than ours is left alone."""

import contextlib
import fcntl
import hashlib
import json
import sqlite3
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import test_upgrade
from authctl.errors import AuthctlError
from authctl.standin import Reply
from credentials.sharing.memory_vault import MemoryVault
from credentials.sharing.real import Machine
from harness.home import wait_for
from harness.proxied import Granted
from test_upgrade import assert_kept

RELEASE = "8339886"
EVERY_COLUMN = "day,tool,profile,model,project,run"


@pytest.fixture(scope="module")
def old_python(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(test_upgrade, "RELEASE", RELEASE)
        python = test_upgrade.Installation(tmp_path_factory.mktemp("release")).command[0]
    subprocess.run([python, "-P", "-c", "import authctld.fleet"], check=True)  # only it has that
    return python


@pytest.fixture
def vault():
    """The in-memory vault, on a port."""
    vault, one_at_a_time = MemoryVault(time.time), threading.Lock()

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            content = json.loads(self.rfile.read(int(self.headers["content-length"] or 0)) or "{}")
            with one_at_a_time:
                status, _, body = vault.answer(self.command, self.path, content)
                data = json.dumps(body).encode()
            self.send_response(status)
            self.end_headers()
            self.wfile.write(data)

        do_GET = do_POST = answer

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        vault.url = f"http://127.0.0.1:{server.server_port}"
        yield vault
        server.shutdown()


class Installed(Machine):
    """A machine whose daemon is that of `python`."""

    def __init__(self, stack, vault, name, python):
        self.python = python
        super().__init__(stack, vault.url, "team", "fake-vault-token", name)

    def start(self):
        self.daemon = self.spawn(self.python, "-P", "-m", "authctld", env=self.env)

    def command(self, *words):
        """Run the CLI of the same release, and return what it printed."""
        self.call("status")
        command = (self.python, "-P", "-m", "authctl", *words)
        with open(self.write("printed", ""), "w") as printed:
            assert self.spawn(*command, env=self.env, stdout=printed).wait() == 0
        return (self.path / "printed").read_text()

    def upgrade(self):
        self.stop_daemon()
        self.python = sys.executable
        self.start()


@pytest.fixture
def machine(vault, standin):
    with contextlib.ExitStack() as stack:
        yield lambda name, python=sys.executable: Installed(stack, vault, name, python)


def bill(machine):
    report = json.loads(machine.command("usage", "--by", "machine", "--json"))
    return {row["machine"]: row["requests"] for row in report["rows"]}


def test_its_files_open_whole(machine, old_python, standin):
    old = machine("laptop", old_python)
    old.add_key(standin), old.add_key(standin, "pinned"), old.add_login(standin)
    old.configure("profiles", "pinned", "reveal", "never")
    old.configure("profiles", "pinned", "reveal", "always")  # now only reveal.json says "never"
    old.configure("notify", "command", ["sh", "-c", f"echo $AUTHCTL_PROFILE >> {old.path}/told"])

    def refuse(name):
        standin.script("/v1/oauth/token", Reply(400, {"error": "invalid_grant"}))
        with pytest.raises(AuthctlError, match="invalid_grant"):
            old.call("profile.refresh", profile=name)
        told = old.path / "told"
        return wait_for(lambda: told.exists() and name in (text := told.read_text()) and text)

    def seen():
        grants = json.loads(old.command("grant", "list", "--json"))["grants"]
        return {
            "usage": json.loads(old.command("usage", "--all", "--by", EVERY_COLUMN, "--json")),
            "grants": sorted((each | {"per_hour": 0} for each in grants), key=lambda g: g["name"]),
            "states": {each["name"]: each["state"] for each in old.call("status")["profiles"]},
        }

    refuse("sso")
    limits = {"budget": 5, "period": "month", "models": ["claude-haiku-*"], "lifetime": 9000}
    run = old.call("grant.lease", name="job", profile="work", folder=str(old.path), script="a.py")
    with Granted(old, "editor", profile="work", **limits) as editor, open(run["lock"], "a") as lock:
        fcntl.lockf(lock, fcntl.LOCK_EX)
        callers = ({}, {"x-api-key": run["token"]})
        assert [editor.ask(headers).status_code for headers in callers] == [200, 200]
        before, log = seen(), old.command("log", "--json")
        assert [each["name"] for each in before["grants"] if each["spent"]] == ["editor", "job"]
        assert len(before["usage"]["rows"]) == log.count('"event": "request"') == 2

        old.upgrade()
        assert_kept(before, seen())
        # No row is added either: the config reads as unchanged.
        assert old.command("log", "--json") == log
        assert [editor.ask(headers).status_code for headers in callers] == [200, 200]
    with pytest.raises(AuthctlError, match='reveal = "never"'):
        old.token("pinned")
    old.add_login(standin, "other")
    assert refuse("other").split() == ["sso", "other"]


def test_an_old_and_a_new_machine_share_one_login_and_one_bill(machine, old_python, standin):
    old, new = machine("old", old_python), machine("new")
    old.add_login(standin)
    old.command("share", "sso", "--yes")
    new.command("join", "sso", "--yes")

    def rotate(first, second):
        stale = [(each, each.token("sso")["generation"]) for each in (first, second)]
        standin.expire_access_tokens()
        (token,) = {each.token("sso", rejected=seen)["token"] for each, seen in stale}
        assert standin.issuer.accepts(token)
        for each in (first, second):
            each.call("report", generation=each.token("sso")["generation"], status=200)

    rotate(old, new), rotate(new, old)
    for each in (old, new):
        with Granted(each, profile="sso") as tool:
            assert tool.ask().status_code == 200
    assert bill(old) == {"old": 1}  # which publishes its sums. It cannot read the new format
    assert bill(new) == {"old": 1, "new": 1}

    old.upgrade()  # its link to the vault, and its place in the bill, are in its store
    rotate(old, new)
    with Granted(old, "later", profile="sso") as tool:
        assert tool.ask().status_code == 200
    assert bill(old) == bill(new) == {"old": 2, "new": 1}
    assert (standin.counts["refreshes"], standin.counts["reused"]) == (3, 0)
    assert old.call("status")["problems"] == []


def test_newer_files_are_refused_untouched(home, standin):
    home.add_key(standin, reveal="ask")
    run = home.call("grant.lease", name="job")
    with Granted(home, budget=5) as tool:
        assert tool.ask().status_code == 200
        home.stop_daemon()
        files = [home.state / name for name in ("usage.db", "activity.db")]
        for file in files:
            with contextlib.closing(sqlite3.connect(file)) as db:
                db.execute("PRAGMA user_version = 99")
        lease = home.state / "leases" / hashlib.sha256(run["token"].encode()).hexdigest()
        for file in (lease, home.state / "reveal.json", home.state / "alerts.json"):
            fields = json.loads(file.read_text()) if file.exists() else {}
            files.append(home.write(file, json.dumps(fields | {"version": 99})))
        before = [file.read_bytes() for file in files]

        with open(lease, "a") as lock:
            fcntl.lockf(lock, fcntl.LOCK_EX)
            home.call("grant.list")  # which starts the daemon, and waits for its port
            refusals = [tool.ask(), tool.ask({"x-api-key": run["token"]})]
        assert all(each.is_error for each in refusals)
    home.add_login(standin)
    standin.script("/v1/oauth/token", Reply(400, {"error": "invalid_grant"}))
    home.run("refresh", "-p", "sso", code=1)
    wait_for(lambda: "sso needs you" in home.log())
    said = [
        home.run(*words, code=1).stderr for words in (["usage"], ["log"], ["token", "-p", "sso"])
    ]
    for text in (*said, *(each.text for each in refusals)):
        assert "newer authctl" in text
    home.stop_daemon()
    assert [file.read_bytes() for file in files] == before

    store = home.state / "store.json"  # it holds the standing grants and the links to the vault
    store.write_text(newer := json.dumps(json.loads(store.read_text()) | {"version": 99}))
    assert "newer authctl" in home.run("grant", "create", "editor", code=1).stderr
    home.stop_daemon()
    assert store.read_text() == newer


def test_newer_entries_in_the_vault_are_refused_untouched(vault, machine, standin):
    laptop = machine("laptop")
    laptop.add_login(standin)
    laptop.command("share", "sso", "--yes")
    with Granted(laptop, profile="sso") as tool:
        assert tool.ask().status_code == 200
        assert bill(laptop) == {"laptop": 1}
        laptop.stop_daemon()
        assert {"profiles", "slips", "spending"} <= {path.split("/")[0] for path in vault.entries}
        for path in list(vault.entries):
            vault.put(path, vault.data(path) | {"version": 99})
        vault.put(f"machines/{'0' * 16}", {"version": 99})
        before = json.dumps(vault.entries)
        laptop.start()
        assert "newer authctl" in laptop.run("refresh", "-p", "sso", code=1).stderr
        assert tool.ask().status_code == 200
    assert "newer authctl" in laptop.run("usage", "--all-machines", code=1).stderr
    laptop.stop_daemon()
    assert json.dumps(vault.entries) == before and not standin.counts["token_requests"]
