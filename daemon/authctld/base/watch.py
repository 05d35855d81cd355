"""Notice when files change, appear, vanish or are replaced."""

import os
import threading
from collections.abc import Callable, Iterable
from pathlib import Path

import trio

_STEP = 0.5  # seconds between two looks. Each wakes a thread, so a shorter one costs idle CPU

_Stamp = tuple[int, ...] | None
_Stamps = dict[str, _Stamp]


def stamp_of(path: str) -> _Stamp:
    """Return what changes when the file or folder at `path` is written, replaced or removed."""
    try:
        info = os.stat(path)
    except (OSError, ValueError):
        return None
    return (info.st_dev, info.st_ino, info.st_size, info.st_mtime_ns, info.st_ctime_ns)


class Watcher:
    """It polls with `stat`.

    The kernel sends no event when a folder is made again, a link to it is re-pointed, or it is on
    a network. So events would not spare it the polling.
    """

    def __init__(self) -> None:
        self._watched: dict[Callable[[], None], _Stamps] = {}
        self._can_wait: set[Callable[[], None]] = set()  # for the next poll
        self._outdated = threading.Event()  # set when the thread's copy of the stamps is old

    def watch(
        self, paths: Iterable[Path | str], changed: Callable[[], None], *, urgent: bool = True
    ) -> None:
        """Call `changed` when one of `paths` does. This replaces its earlier paths."""
        if not urgent:
            self._can_wait.add(changed)
        known = self._watched.pop(changed, {})
        stamps = {p: known[p] if p in known else stamp_of(p) for p in map(str, paths)}
        if stamps:
            self._watched[changed] = stamps
        if stamps.keys() != known.keys():
            self._outdated.set()

    def check(self, *, everything: bool = False) -> None:
        """Look now at the urgent files. It takes a few microseconds for each."""
        for changed, stamps in list(self._watched.items()):
            if changed in self._can_wait and not everything:
                continue
            current = {path: stamp_of(path) for path in stamps}
            if current != stamps:
                stamps.update(current)
                self._outdated.set()
                changed()

    async def run(self) -> None:
        try:
            while True:
                self.check(everything=True)
                self._outdated.clear()
                stamps = {path: s for each in self._watched.values() for path, s in each.items()}
                await trio.to_thread.run_sync(self._wait_for_change, stamps, abandon_on_cancel=True)
        finally:
            self._outdated.set()  # ends the thread

    def _wait_for_change(self, stamps: _Stamps) -> None:
        """It runs in a thread, which wakes at less cost than the loop and may hang on a mount."""
        while not self._outdated.wait(_STEP):
            if any(stamp_of(path) != stamp for path, stamp in stamps.items()):
                return
