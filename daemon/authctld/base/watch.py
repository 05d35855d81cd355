"""Notice when files change, appear, vanish or are replaced."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

import trio

_STEP = 0.6  # seconds. A shorter one costs idle CPU

_Stamp = tuple[int, ...] | None


def _stamp(path: str) -> _Stamp:
    try:
        info = os.stat(path)
    except OSError:
        return None
    return (info.st_dev, info.st_ino, info.st_size, info.st_mtime_ns, info.st_ctime_ns)


class Watcher:
    """It polls: no event comes when a folder is made again, re-linked, or on a network."""

    def __init__(self) -> None:
        self._watched: dict[Callable[[], None], dict[str, _Stamp]] = {}

    def watch(self, paths: Iterable[Path], changed: Callable[[], None]) -> None:
        """Call `changed` when one of `paths` does. This replaces its earlier paths."""
        known = self._watched.pop(changed, {})
        if stamps := {p: known[p] if p in known else _stamp(p) for p in map(str, paths)}:
            self._watched[changed] = stamps

    def check(self) -> None:
        """Look now. It takes a few microseconds for each file."""
        for changed, stamps in list(self._watched.items()):
            if (current := {path: _stamp(path) for path in stamps}) != stamps:
                stamps.update(current)
                changed()

    async def run(self) -> None:
        while True:
            await trio.sleep(_STEP)
            self.check()
