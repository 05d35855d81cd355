"""A shared profile beside one that is not."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

from bench.daemon import Daemon
from bench.figure import duration, ratio
from bench.lab import LOOPBACK
from bench.rows.lookups import medians_in_turn
from credentials.sharing.memory_vault import MemoryVault


def shared_lookup(lab):
    """a look-up of a shared login, beside a local one"""
    daemon, standin, vault = Daemon(lab), lab.standin(), MemoryVault(time.time)
    (token := lab.folder() / "token").write_text("fake-vault-token")
    daemon.configure("vault", {"url": _serve(lab, vault), "path": "team", "token_file": str(token)})
    shared, local = (daemon.add_login(name, standin) for name in ("fleet", "local"))
    daemon.call("fleet.share", name="fleet")
    assert vault.data("profiles/fleet")["secret"]["access_token"] in shared
    dialogues = daemon.lookup("fleet", shared), daemon.lookup("local", local)
    with daemon.under_load():
        ours, usual = medians_in_turn(lab, *dialogues)
    yield ratio("Look-up of a shared login, median", ours, "a local one", usual, duration, 1.1)


def _serve(lab, vault):
    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            content = self.rfile.read(int(self.headers.get("content-length", 0)))
            status, _, body = vault.answer(self.command, self.path, json.loads(content or "{}"))
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        do_GET = do_POST = answer

        def log_message(self, *_):
            pass

    server = lab.enter_context(HTTPServer((LOOPBACK, 0), Handler))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    lab.callback(server.shutdown)
    return f"http://{LOOPBACK}:{server.server_port}"


ROWS = {"shared": shared_lookup}
