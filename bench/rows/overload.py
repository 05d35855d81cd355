"""More than fits: what it costs the daemon, and the other clients."""

import contextlib
import gc
import resource
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from bench import frames, gauges, messages, peers
from bench.daemon import Daemon
from bench.figure import MB, Figure, duration, megabytes
from bench.lab import LOOPBACK, dial
from bench.rows.requests import BUDGET, POLICY
from bench.rows.streams import dripping_api
from bench.web import SMALL

_PEAK_MB, _STALL = 200, 0.25


def large_bodies(lab):
    """20 requests of 28 MB at once, with a budget and a cache policy"""
    count, body = lab.size(20, 4), messages.conversation(14_000, 28 * MB)
    daemon, lookup = _daemon(lab, peers.upstream(lab).port)
    tool = daemon.run("tool", "work", *POLICY)
    with daemon.under_load(), _looking_up(lookup) as waits, ThreadPoolExecutor(count) as threads:
        list(threads.map(lambda _: tool.post(body).read(), range(count)))
    daemon.assert_metered("tool", count)
    yield _peak(f"`run`: {count} requests of 28 MB at once, peak memory", daemon)
    yield _longest("`run`: the same, slowest look-up", waits)


def hostile(lab):
    """bodies that are costly to read"""
    api = peers.upstream(lab)
    daemon, lookup = _daemon(lab, api.port)
    tool = daemon.run("tool", "work", *BUDGET)
    body = messages.prompt(200)[:-1] + b', "tools": [' + b"{}," * (10 * MB) + b"{}]}"
    with _looking_up(lookup) as waits:
        tool.post(body, allowed=(200, 400, 413)).read()
    yield _peak("30 MB of `{},` on a budget, peak memory", daemon)
    yield _longest("The same, slowest look-up", waits)

    settings = {"base_url": f"http://{LOOPBACK}:{api.port}/anthropic"}
    daemon.call("profile.add", name="azure", kind="foundry", secret=messages.KEY, settings=settings)
    tool, body = daemon.run("cloud", "azure"), messages.conversation(10_000, 20 * MB)
    with _looking_up(lookup) as waits:
        tool.post(body).read()
    yield _longest("20 MB request to Foundry, slowest look-up", waits)


def too_many(lab):
    """1,000 streams under a limit of 1,024 open files, and 2,000 connections in one instant"""
    daemon, _ = _daemon(lab, peers.upstream(lab).port)
    tool = daemon.run("tool", "work")
    started = time.monotonic()
    replies = _at_once(lab, tool, 2000)
    assert all(each.startswith(b"HTTP/1.1 200 ") for each in replies)
    seconds = time.monotonic() - started
    yield Figure(
        "`run`: 2,000 connections at once, all served in", duration(seconds), "", seconds, " s"
    )

    daemon = Daemon(lab, open_files=1024)
    daemon.add_key("work", dripping_api(lab, streams=1000, events=1))  # so none of them ends
    started = time.monotonic()
    replies = _at_once(lab, daemon.run("tool", "work"), 1000)
    seconds = time.monotonic() - started
    served = sum(each.startswith(b"HTTP/1.1 200 ") for each in replies)
    refused = sum(b"x-should-retry: true" in each and b"1,024 open" in each for each in replies)
    assert served + refused == 1000
    work, beside = (
        "`run`: 1,000 streams with 1,024 open files",
        f"refused: {refused} in {duration(seconds)}",
    )
    yield Figure(work, f"{served} served", beside, served, " served")


def _daemon(lab, port):
    daemon = Daemon(lab)
    daemon.add_key("work", port)
    return daemon, daemon.lookup("sso", daemon.add_login("sso", lab.standin()))


def _at_once(lab, tool, count):
    """The start of each reply. The connections stay open to the end of the row."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    request = tool.request(SMALL)[0]
    socks = [lab.enter_context(dial(tool.port)) for _ in range(count)]
    for sock in socks:
        with contextlib.suppress(ConnectionError):  # its refusal is there already
            sock.sendall(request, socket.MSG_NOSIGNAL)
    return [sock.recv(65536) for sock in socks]


@contextlib.contextmanager
def _looking_up(lookup):
    """The seconds of each look-up, made every few milliseconds while the block runs."""
    waits, done = [], threading.Event()

    def ask():
        while not done.wait(0.005):
            waits.extend(frames.one_by_one(lookup, 1))

    gc.collect()
    with ThreadPoolExecutor(1) as thread:
        asking = thread.submit(ask)
        try:
            yield waits
            time.sleep(0.05)
        finally:
            done.set()
        asking.result()


def _peak(work, daemon):
    peak = gauges.memory(daemon.pid, "VmHWM")
    return Figure(work, megabytes(peak), "", peak / MB, " MB", _PEAK_MB)


def _longest(work, waits):
    return Figure(work, duration(max(waits)), "", max(waits), " s", _STALL)


ROWS = {"bodies": large_bodies, "hostile": hostile, "crowd": too_many}
