"""What greedy tools cost a modest one."""

import contextlib
import resource
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median

from bench import messages, peers
from bench.daemon import Daemon
from bench.figure import MB, Figure, duration, ratio
from bench.lab import dial
from bench.rows.requests import BUDGET
from bench.rows.streams import dripping_api
from bench.web import SMALL
from harness.home import wait_for

_CALL = messages.prompt(100_000)  # large enough to need a share of the memory


def beside_greedy(lab):
    """a 100 KB call on a budget, beside two tools that take all they can, and alone"""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    api, never = peers.upstream(lab).port, dripping_api(lab, streams=100_000, events=1)
    alone = _modest(lab, api, never)[1]
    loads = (
        ("that queue 28 MB bodies behind their budgets", _queue_bodies, 2),
        ("that hold all the slow calls they can", _hold_calls, 2),
        ("that send 28 MB bodies without a pause", _send_bodies, 2),
    )
    for name, load, limit in loads:
        with lab.part() as part:
            daemon, tool = _modest(part, api, never)
            for greedy in ("first", "second"):
                load(part, daemon, greedy)
            sides = [partial(_median, each) for each in (tool, alone)]
            ours, theirs = lab.in_turn(*sides, rounds=9)
        yield ratio(f"A call beside two tools {name}", ours, "alone", theirs, duration, limit)


def beside_commands(lab):
    """the slowest call while commands work on 500 profiles and 300 grants"""
    daemon = Daemon(lab)
    daemon.add_key("work", peers.upstream(lab).port)
    for number in range(lab.size(300, 30)):
        daemon.grant(f"tool-{number}", "work", budget=5)
    more = [[["profiles", f"team-{number}", "kind"], "api_key"] for number in range(500)]
    daemon.call("profile.configure", changes=more)
    tool = daemon.run("modest", "work", *BUDGET)
    times = []
    with ThreadPoolExecutor(1) as thread:
        for words in ("use work --here", "ps", "status --json", "usage --all", "log"):
            command = thread.submit(daemon.authctl, *words.split())
            while not command.done():
                times += tool.one_by_one(SMALL, 5)
            command.result()
    work = "Slowest call during `use`, `ps`, `status`, `usage` or `log`"
    yield Figure(work, duration(max(times)), "", max(times), " s", 0.1)


def _modest(lab, api, never):
    daemon = Daemon(lab, open_files=1024)
    daemon.add_key("work", api)
    daemon.add_key("slow", never)
    return daemon, daemon.run("modest", "work", *BUDGET)


def _median(tool):
    return median(tool.one_by_one(_CALL, 30))


def _queue_bodies(lab, daemon, name):
    tool = daemon.run(name, "slow", "--budget", "0.0001")
    _start(lab, tool, SMALL).recv(1)  # it has the whole budget, and never ends
    request = tool.request(messages.prompt(28 * MB))[0]
    for _ in range(5):
        sock = lab.enter_context(dial(tool.port))
        threading.Thread(target=_send, args=(sock, request), daemon=True).start()
    wait_for(lambda: daemon.call("grant.list", name=name)["grants"][0]["waiting"])


def _hold_calls(lab, daemon, name):
    tool = daemon.run(name, "slow")
    while _start(lab, tool, SMALL).recv(12) == b"HTTP/1.1 200":
        pass


def _send_bodies(lab, daemon, name):
    tool, done = daemon.run(name, "work", *BUDGET), threading.Event()
    request = tool.request(messages.prompt(28 * MB))[0]

    def send():
        while not done.is_set():
            with dial(tool.port) as sock:
                sock.sendall(request)
                sock.recv(65536)

    (thread := threading.Thread(target=send)).start()
    lab.callback(thread.join)
    lab.callback(done.set)


def _start(lab, tool, body):
    sock = lab.enter_context(dial(tool.port))
    sock.sendall(tool.request(body)[0])
    return sock


def _send(sock, data):
    with contextlib.suppress(OSError):  # the row has ended
        sock.sendall(data)


ROWS = {"shares": beside_greedy, "commands": beside_commands}
