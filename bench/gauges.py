"""What the kernel says of a process."""

import ctypes
import os
import time
from pathlib import Path


def memory(pid, field="VmRSS"):
    """Resident bytes. The field VmHWM is their peak."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(f"{field}:"))


def cpu_seconds(pid):
    """Of all its threads. /proc counts in ticks of 10 ms, too coarse for an idle daemon."""
    clock = ctypes.c_int()
    assert ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)) == 0
    return time.clock_gettime(clock.value)


def descriptors(pid):
    # The daemon bars its own user from listing them. The folder's size is their count.
    folder = f"/proc/{pid}/fd"
    return os.stat(folder).st_size or len(os.listdir(folder))  # before Linux 6.2, root only
