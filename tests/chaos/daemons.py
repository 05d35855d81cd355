"""The daemon's processes, with a clock and a disk that the test controls."""

import mmap
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

from authctl.errors import AuthctlError
from harness.home import wait_for


class Clock:
    """The daemon's clocks. Skipping makes a long wait cost no real time."""

    def __init__(self, path):
        path.write_bytes(bytes(16))
        with open(path, "r+b") as file:
            self._offsets = memoryview(mmap.mmap(file.fileno(), 0)).cast("d")
        self.environment = {
            "CHAOS_CLOCK": str(path),
            "PYTHONPATH": str(Path(__file__).with_name("clock")),
        }

    def skip(self, seconds):
        self._offsets[0] += seconds

    def set_wrong_by(self, seconds):
        """Step the wall clock alone."""
        self._offsets[1] = seconds

    def true_time(self):
        return time.time() + self._offsets[0]


class Daemons:
    """Usually one process. There are two when another is started beside it."""

    def __init__(self, home, clock):
        self._home, self._clock = home, clock
        self._started = []
        self.is_disk_full = False

    @property
    def running(self):
        return [process for process in self._started if process.poll() is None]

    def start(self):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        command = (sys.executable, "-m", "authctld")
        process = self._home.spawn(*command, env=self._clock.environment, **quiet)
        self._started.append(process)
        self._limit(process)
        return process

    def signal(self, number):
        for process in self.running:
            process.send_signal(number)

    def kill(self):
        self.signal(signal.SIGKILL)
        wait_for(lambda: not self.running)

    def set_disk_full(self, is_full):
        self.is_disk_full = is_full
        for process in self.running:
            self._limit(process)

    def status(self):
        """The status, or None if no daemon answers. Asking also makes it look at its clock."""
        try:
            return self._home.status()
        except AuthctlError as error:
            if error.has_code("not_running", "disconnected", "timeout"):
                return None
            raise

    def keep_one(self):
        """Leave exactly one daemon running, and wait until it answers."""

        def answer():
            if not self.running:
                self.start()
            return self.status()

        serving = wait_for(answer, 90)["daemon"]["pid"]
        for process in self.running:
            if process.pid != serving:
                process.terminate()
                process.wait(90)

    def _limit(self, process):
        limits = 0 if self.is_disk_full else resource.RLIM_INFINITY, resource.RLIM_INFINITY
        try:
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, limits)
        except ProcessLookupError:
            assert process.poll() is not None
