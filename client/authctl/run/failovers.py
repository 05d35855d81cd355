"""Say when a fallback pays for a run."""

import contextlib
import os
import threading
import time
from collections.abc import Callable

from authctl.common.messages.grants import Leased, grant_find
from authctl.connection import call_if_running
from authctl.errors import AuthctlError

_LOOK_EVERY = 1.0


class Failovers:
    """The daemon touches the lease's file when the payer changes, and only then is it asked."""

    def __init__(self, held: Leased, warn: Callable[[str], None]) -> None:
        self.paid: list[str] = []
        self._held, self._warn = held, warn
        self._touched = os.stat(held["lock"]).st_mtime_ns
        self._looking = threading.Lock()
        if held["fallback"]:
            self._say(held["profile"], held["fallback"])

    def watch(self) -> None:
        """Keep looking. This is for a thread of its own."""
        while True:
            time.sleep(_LOOK_EVERY)
            self.look()

    def look(self) -> None:
        # Only `stat`: closing a descriptor of that file would drop our lock on it.
        with self._looking, contextlib.suppress(OSError, AuthctlError):
            if (touched := os.stat(self._held["lock"]).st_mtime_ns) != self._touched:
                self._touched = touched
                grant = call_if_running(grant_find, token=self._held["token"])
                for fallback in grant["stand_ins"]:
                    self._say(grant["profile"], fallback)

    def _say(self, profile: str, fallback: str) -> None:
        if fallback not in self.paid:
            self.paid.append(fallback)
            self._warn(f"{profile} cannot be used now, so its fallback {fallback} is billed")
