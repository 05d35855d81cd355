"""Memory, descriptors and idle CPU."""

import hashlib
import itertools
import time

from authctl.standin import Reply
from bench import frames, gauges, messages, peers
from bench.daemon import Daemon
from bench.figure import MB, Figure, duration, growth, megabytes, ratio
from bench.lab import free_port
from bench.rows.requests import CLIENTS, proxy_for
from bench.web import SMALL

_PER_CONNECTION = 100  # look-ups
_EVENTS = {"content-type": "text/event-stream"}


def idle(lab):
    """an idle daemon with five profiles, beside a bare trio server"""
    standin, api = lab.standin(), peers.upstream(lab)
    fresh, used = (_with_five_profiles(lab, standin, api) for _ in range(2))
    # Within hours, any daemon with a login has loaded what a refresh needs.
    used.call("profile.refresh", profile="sso")
    used.grant("tool", "work").one_by_one(SMALL, 10)
    used.assert_metered("tool", 10)
    bare = peers.bare_trio(lab)
    time.sleep(lab.size(3, 1))
    seconds, before = lab.size(6, 2), gauges.cpu_seconds(used.pid)
    time.sleep(seconds)
    spent = gauges.cpu_seconds(used.pid) - before
    theirs = [gauges.memory(bare.pid)]
    for daemon, state in ((fresh, "after look-ups"), (used, "after a refresh and requests")):
        ours = [gauges.memory(daemon.pid)]
        yield ratio(f"Idle memory, {state}", ours, "bare trio", theirs, megabytes, 1.8)
    ours = f"{duration(spent)} in {seconds} s"
    yield Figure("Idle CPU", ours, "", spent / seconds * 100, "% of a core", 0.1)


def soak(lab):
    """memory and descriptors after 100,000 look-ups and 20,000 requests"""
    lookups, requests = lab.size(100_000, 5000), lab.size(20_000, 200)
    port = free_port()
    daemon, proxy = proxy_for(lab, port)
    lookup = daemon.lookup("sso", daemon.add_login("sso", lab.standin()))

    def work(share):
        for _ in range(int(lookups * share / _PER_CONNECTION)):
            frames.one_by_one(lookup, _PER_CONNECTION)
        with lab.part() as part:
            peers.upstream(part, port)
            goal = proxy.replies + requests * share
            while proxy.replies < goal:
                proxy.flood(CLIENTS, 1)
        # How many connections the pool keeps depends on chance. After a restart of the upstream
        # and one request, it is one.
        with lab.part() as part:
            peers.upstream(part, port)
            proxy.one_by_one(SMALL, 1)
            daemon.assert_metered("tool", proxy.replies)
            time.sleep(1)
            return gauges.memory(daemon.pid), gauges.descriptors(daemon.pid)

    memory, descriptors = work(0.05)
    with daemon.under_load():
        later_memory, later = work(1)
    label = f"Memory after {lookups:,} look-ups, {requests:,} requests"
    yield growth(label, memory, later_memory, 5)
    beside = f"before: {descriptors}"
    yield Figure("Descriptors after the same", str(later), beside, later - descriptors, " more", 0)


def upload(lab):
    """peak memory during a 200 MB upload"""
    megs, block = lab.size(200, 30), b"0123456789" * (MB // 10)
    standin, daemon, proxy, before = _warmed(lab, any_path=True)
    standin.script("/v1/files", Reply(200, {"id": "file_01", "type": "file"}))
    headers = {"content-type": "application/octet-stream", "content-length": str(megs * MB)}
    with daemon.under_load():
        proxy.post(itertools.repeat(block, megs), "/v1/files", headers).read()
    assert standin.requests[-1].sha256 == _sha256(itertools.repeat(block, megs))
    peak = gauges.memory(daemon.pid, "VmHWM")
    yield growth(f"Peak memory, {megs} MB upload", before, peak, 20)


def stalled_reader(lab):
    """peak memory while a client does not read a 200 MB reply"""
    megs, event = lab.size(200, 30), messages.delta("word " * 2000)
    chunks = [messages.OPENING, *[event] * (megs * MB // len(event)), messages.CLOSING]
    standin, daemon, proxy, before = _warmed(lab)
    standin.script("/v1/messages", Reply.stream(chunks, headers=_EVENTS))
    with daemon.under_load(), proxy.post(messages.prompt(2048, stream=True)) as reply:
        time.sleep(1)
        assert _sha256(iter(lambda: reply.read(MB), b"")) == _sha256(chunks)
    daemon.assert_metered("tool", proxy.replies)
    peak = gauges.memory(daemon.pid, "VmHWM")
    yield growth(f"Peak memory, stalled reader of {megs} MB", before, peak, 20)


def _with_five_profiles(lab, standin, api):
    daemon = Daemon(lab)
    keys, logins = ("work", "home", "backup"), ("sso", "team")
    for name in keys:
        daemon.add_key(name, api.port)
    for name in logins:
        daemon.add_login(name, standin)
    daemon.restart()
    for name in keys + logins:
        assert daemon.call("headers", profile=name)["profile"] == name
    return daemon


def _warmed(lab, **terms):
    """A proxy that has loaded its code, and its memory by then."""
    standin = lab.standin()
    daemon, proxy = proxy_for(lab, standin.port, **terms)
    standin.script("/v1/messages", Reply(200, messages.REPLY))
    proxy.post(SMALL).read()
    daemon.assert_metered("tool", 1)
    time.sleep(1)
    return standin, daemon, proxy, gauges.memory(daemon.pid)


def _sha256(pieces):
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()


ROWS = {"idle": idle, "soak": soak, "upload": upload, "stall": stalled_reader}
