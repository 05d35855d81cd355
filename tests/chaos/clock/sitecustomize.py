"""Move the clocks of a Python process by two offsets that the test keeps in a file.

Python loads this file at start-up when its folder is on PYTHONPATH.
"""

import mmap
import os
import time

with open(os.environ["CHAOS_CLOCK"], "rb") as file:
    _offsets = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)).cast("d")


def _skipped():
    return _offsets[0]


def _wall():
    return _offsets[0] + _offsets[1]


def _move(name, offset):
    seconds, nanoseconds = getattr(time, name), getattr(time, f"{name}_ns")
    setattr(time, name, lambda *clock: seconds(*clock) + offset())
    setattr(time, f"{name}_ns", lambda *clock: nanoseconds(*clock) + int(offset() * 1e9))


_move("time", _wall)
for _name in ("monotonic", "perf_counter", "clock_gettime"):
    _move(_name, _skipped)
