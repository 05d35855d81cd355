"""What a row works in: scratch folders, processes that end with it, and rounds taken in turn."""

import contextlib
import os
import socket
import struct
import subprocess
import tempfile
import time
from pathlib import Path

from authctl.standin import StandIn
from harness.home import wait_for
from harness.isolation import ROOT

INSTALLED = ROOT / ".peers/bench"
PRODUCT = INSTALLED / "product/bin"
RELEASE = INSTALLED / "release/bin"  # the last release
RELEASE_NAME = "0.2.0"
TOOLS = INSTALLED / "bin"
LOOPBACK = "127.0.0.1"
_ROUNDS_SECONDS, _FEWEST_ROUNDS = 2.5, 3  # so that five full runs take minutes


class Lab(contextlib.ExitStack):
    def __init__(self, row, *, quick, profile):
        super().__init__()
        self.row, self.profile = row, profile
        self._quick = quick

    def part(self):
        """For processes that must end before the row does."""
        return Lab(self.row, quick=self._quick, profile=self.profile)

    def size(self, full, quick):
        return quick if self._quick else full

    def folder(self):
        return Path(self.enter_context(tempfile.TemporaryDirectory(dir=Path.home())))

    def standin(self):
        return self.enter_context(StandIn())

    def serve(self, address, *command, env=None):
        """Start a server, and wait until it listens on `address`: a port, or a socket's path."""
        output = self.folder() / "output"
        with output.open("wb") as file:
            process = subprocess.Popen(
                list(map(str, command)),
                env=os.environ | (env or {}),
                cwd=output.parent,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
            )
        self.callback(_stop, process)
        wait_for(lambda: _listens(address) or process.poll() is not None, 300)
        assert process.poll() is None, output.read_text()
        return process

    def in_turn(self, *sides, rounds):
        """For each side, its result in each round. The first round warms up, and is dropped."""
        results = [[] for _ in sides]
        turns = list(zip(sides, results, strict=True))
        deadline = time.monotonic() + _ROUNDS_SECONDS
        for done in range(1 + self.size(rounds, 1)):
            if done > _FEWEST_ROUNDS and time.monotonic() > deadline:
                break
            for side, values in turns:
                values.append(side())
            turns.reverse()  # so that a drift in the machine's speed favours nobody
        return [values[1:] for values in results]


def _stop(process):
    process.terminate()
    try:
        process.wait(30)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def output_of(*command, env=None):
    done = subprocess.run(
        list(map(str, command)),
        env=env,
        cwd=Path.home(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def free_port():
    with socket.create_server((LOOPBACK, 0)) as sock:
        return sock.getsockname()[1]


def dial(address):
    """The kernel keeps its timeout. Python's would add a system call to each send and receive."""
    is_port = isinstance(address, int)
    sock = socket.socket(socket.AF_INET if is_port else socket.AF_UNIX)
    try:
        sock.connect((LOOPBACK, address) if is_port else str(address))
    except OSError:
        sock.close()
        raise
    for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
        sock.setsockopt(socket.SOL_SOCKET, option, struct.pack("ll", 60, 0))
    if is_port:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sock


def _listens(address):
    with contextlib.suppress(OSError), dial(address):
        return True
    return False
