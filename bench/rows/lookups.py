"""Look-ups on the socket."""

import contextlib
import select
import threading
from statistics import median

from authctl.standin import Reply
from authctl.standin.oauth import TOKEN_PATH
from bench import frames, peers
from bench.daemon import Daemon, request
from bench.figure import duration, p99, ratio
from bench.lab import RELEASE, RELEASE_NAME, dial, output_of
from harness.home import wait_for

_WAITERS = 10  # for the profile whose refresh hangs


def beside_ssh_agent(lab):
    """a look-up on an open connection, beside ssh-agent and the last release"""
    daemon = Daemon(lab)
    lookup = daemon.lookup("sso", daemon.add_login("sso", lab.standin()))
    agent, last = peers.ssh_agent(lab), Daemon(lab, product=RELEASE)
    before = last.lookup("sso", last.add_login("sso", lab.standin()))
    with daemon.under_load():
        ours, theirs, old = medians_in_turn(lab, lookup, agent, before)
    yield ratio("Header look-up, median", ours, "ssh-agent", theirs, duration, 1.4)
    yield ratio("Header look-up", ours, RELEASE_NAME, old, duration, 1)


def first_time(lab):
    """look-ups that were not made lately, so that no reply is reused, beside the last release"""
    project = lab.folder() / "project"
    (inside := project / "src").mkdir(parents=True)
    output_of("git", "init", "-q", project)
    named, bound = [], []
    for daemon in (Daemon(lab), Daemon(lab, product=RELEASE)):
        key, ids = daemon.add_login("sso", lab.standin()), range(lab.size(1000, 300))
        daemon.configure("folders", str(project), "sso")
        named.append([daemon.lookup("sso", key, id=n) for n in ids])
        bound.append([daemon.lookup(None, key, id=n, cwd=str(inside)) for n in ids])
    for work, ask, sides in (
        ("Look-up with no reply to reuse, on a new connection", frames.each_anew, named),
        ("The same, in a bound folder", frames.each_anew, bound),
        ("The same by name, on an open connection", frames.in_a_row, named),
    ):
        turns = [lambda ask=ask, each=each: median(ask(each)) for each in sides]
        ours, old = lab.in_turn(*turns, rounds=15)
        yield ratio(work, ours, RELEASE_NAME, old, duration, 1)


def during_a_refresh(lab):
    """look-ups by 200 clients while another profile's refresh hangs"""
    daemon, standin = Daemon(lab), lab.standin()
    lookup = daemon.lookup("sso", daemon.add_login("sso", standin))
    daemon.add_login("stuck", standin)

    def calm():
        return p99(frames.crowd(lookup, 200, lab.size(5000, 1000)))

    def troubled():
        with _hanging_refresh(daemon, standin, "stuck"):
            return calm()

    with daemon.under_load():
        ours, usual = lab.in_turn(troubled, calm, rounds=7)
    work = "Look-up during a hung refresh, 200 clients, p99"
    yield ratio(work, ours, "no refresh", usual, duration, 1.2)


def medians_in_turn(lab, *dialogues):
    count = lab.size(1000, 300)
    sides = [lambda each=each: median(frames.one_by_one(each, count)) for each in dialogues]
    return lab.in_turn(*sides, rounds=15)


@contextlib.contextmanager
def _hanging_refresh(daemon, standin, profile):
    release, refreshes = threading.Event(), standin.counts["refreshes"]
    standin.script(TOKEN_PATH, Reply.held(release))
    stale = daemon.call("headers", profile=profile)["generation"]
    with contextlib.ExitStack() as stack:
        stack.callback(release.set)
        waiters = [stack.enter_context(dial(daemon.socket)) for _ in range(_WAITERS)]
        for sock in waiters:
            sock.sendall(request("headers", profile=profile, rejected=stale))
        wait_for(lambda: standin.counts["refreshes"] > refreshes)
        yield
        assert not select.select(waiters, [], [], 0)[0], "the refresh did not hang throughout"
        release.set()
        (fresh,) = {frames.result(frames.receive(sock))["generation"] for sock in waiters}
    assert fresh != stale and standin.counts["refreshes"] == refreshes + 1
    daemon.call("report", generation=fresh, status=200)  # or the next refresh would back off


ROWS = {"lookup": beside_ssh_agent, "first": first_time, "hang": during_a_refresh}
