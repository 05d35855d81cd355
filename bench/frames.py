"""The one client for our socket and ssh-agent's. Both put a 4-byte length before a message."""

import contextlib
import select
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

from authctl.common import wire
from bench.lab import dial

_ROOM = 4096


class Dialogue(NamedTuple):
    socket: Path
    question: bytes
    answer: bytes


def ask(sock, question):
    sock.sendall(question)
    return receive(sock)


def receive(sock):
    frame = sock.recv(_ROOM)
    while len(frame) < 4 + int.from_bytes(frame[:4], "big"):
        more = sock.recv(_ROOM)
        assert more, "the server hung up"
        frame += more
    return frame


def result(frame):
    reply = wire.take(bytearray(frame))
    assert reply["ok"], reply["error"]
    return reply["result"]


def one_by_one(dialogue, count):
    """The seconds that each of `count` questions takes, on one connection."""
    return in_a_row([dialogue] * count)


def in_a_row(dialogues):
    """The seconds that each of these takes, on one connection."""
    times = []
    with dial(dialogues[0].socket) as sock:
        for _, question, answer in dialogues:
            started = perf_counter()
            frame = ask(sock, question)
            times.append(perf_counter() - started)
            assert frame == answer
    return times


def each_anew(dialogues):
    """The same, with a connection for each, as the CLI and the library make."""
    times = []
    for path, question, answer in dialogues:
        started = perf_counter()
        with dial(path) as sock:
            frame = ask(sock, question)
        times.append(perf_counter() - started)
        assert frame == answer
    return times


def crowd(dialogue, clients, count):
    """As `one_by_one`, with many connections. Each asks again as soon as it has its answer."""
    path, question, answer = dialogue
    times = []
    with contextlib.ExitStack() as stack, select.epoll() as poller:
        socks = [stack.enter_context(dial(path)) for _ in range(clients)]
        for sock in socks:
            assert ask(sock, question) == answer  # it has been accepted
            poller.register(sock, select.EPOLLIN)
        waiting = {}
        for sock in socks:
            waiting[sock.fileno()] = sock, perf_counter()
            sock.sendall(question)
        while waiting:
            ready = poller.poll(30)
            assert ready, "no answer came"
            for number, _ in ready:
                sock, started = waiting.pop(number)
                frame = receive(sock)
                times.append(perf_counter() - started)
                assert frame == answer
                if len(times) + len(waiting) < count:
                    waiting[number] = sock, perf_counter()
                    sock.sendall(question)
    return times
