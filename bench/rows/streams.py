"""Many slow streams at once."""

import contextlib
import gc
import re
import select
import sys
import time
from functools import partial
from statistics import median

import h11

from bench import messages, web
from bench.daemon import Daemon
from bench.figure import Figure, duration, p99
from bench.lab import dial, free_port
from harness.isolation import ROOT

_STAMP = re.compile(rb"#(\d+)@([\d.]+);")


def many(lab):
    """500 streams at 20 events a second, beside no proxy"""
    streams, events = lab.size(500, 20), lab.size(30, 10)
    port, daemon = dripping_api(lab, streams, events), Daemon(lab)
    daemon.add_key("work", port)
    tool = daemon.run("tool", "work")
    sides = [
        partial(_round, each, streams, events) for each in (tool, web.Endpoint(port, messages.KEY))
    ]
    with daemon.under_load():
        ours, direct = lab.in_turn(*sides, rounds=3)
    daemon.assert_metered("tool", tool.replies)
    added = [(a - b) * 1000 for a, b in zip(ours, direct, strict=True)]
    yield Figure(
        f"`run`: {streams} streams, none lost or reordered, p99",
        duration(median(ours)),
        f"no proxy: {duration(median(direct))}",
        (median(ours) - median(direct)) * 1000,
        " ms more",
        5,
        rounds=added,
    )


def dripping_api(lab, streams, events):
    port, env = free_port(), {"PYTHONPATH": f"{ROOT}:{ROOT}/tests"}
    lab.serve(port, sys.executable, "-m", "bench.drip", port, streams, events, env=env)
    return port


def _round(endpoint, streams, events):
    """The p99 of the seconds from the upstream to the client."""
    gc.disable()  # a pause of ours would count as a delay
    try:
        recordings = _record(endpoint, streams)
    finally:
        gc.enable()
    stamps = [stamps_of(parser, pieces, events) for parser, pieces in recordings]
    endpoint.replies += streams
    return p99([got - sent for each in stamps for sent, got in each])


def _record(endpoint, streams):
    """For each stream, its parser and each piece with its time. Parsing now would delay them."""
    body = messages.prompt(2048, stream=True)
    recordings, reading = [], {}
    with contextlib.ExitStack() as stack, select.epoll() as poller:
        for _ in range(streams):
            (request, parser), pieces = endpoint.request(body), []
            sock = stack.enter_context(dial(endpoint.port))
            sock.sendall(request)
            pieces.append((sock.recv(65536), time.monotonic()))
            poller.register(sock, select.EPOLLIN)
            reading[sock.fileno()] = sock, pieces
            recordings.append((parser, pieces))
        while reading:
            ready = poller.poll(60)
            assert ready, "a stream has stopped"
            for number, _ in ready:
                sock, pieces = reading[number]
                pieces.append((data := sock.recv(65536), time.monotonic()))
                if not data or data.endswith(b"0\r\n\r\n"):
                    poller.unregister(sock)
                    del reading[number]
    return recordings


def stamps_of(parser, pieces, events):
    """When each event was sent and received. The stream must be whole and in order."""
    text, found, searched = bytearray(), [], 0
    for data, got in pieces:
        assert data, "a stream broke off"
        for event in web.events(parser, data):
            text += event.data if isinstance(event, h11.Data) else b""
        for match in _STAMP.finditer(bytes(text[searched:])):
            found.append((int(match[1]), float(match[2]), got))
        searched = text.rfind(b";") + 1
    assert [number for number, _, _ in found] == list(range(events)), "lost or reordered"
    assert text.startswith(messages.OPENING) and text.endswith(messages.CLOSING)
    return [(sent, got) for _, sent, got in found]


ROWS = {"streams": many}
