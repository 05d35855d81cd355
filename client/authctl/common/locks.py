"""Probe a file lock without taking it."""

import fcntl
import os


def is_locked(path: str) -> bool:
    """Say whether a process holds the lock on this file or folder."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
            fcntl.flock(descriptor, fcntl.LOCK_UN)  # closing would not do if we fork meanwhile
        finally:
            os.close(descriptor)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
