"""Notice when files change, appear, vanish or are replaced."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import trio

from authctld.base.tasks import alongside

# An event is seen within one step, and a change that sends none within two. Each step wakes a
# thread, so a shorter one costs idle CPU.
_STEP_MS = 350

_Stamp = tuple[int, ...] | None
_Stamps = dict[str, _Stamp]


def stamp_of(path: str) -> _Stamp:
    """Return what changes when the file or folder at `path` is written, replaced or removed."""
    try:
        info = os.stat(path)
    except (OSError, ValueError):
        return None
    return (info.st_dev, info.st_ino, info.st_size, info.st_mtime_ns, info.st_ctime_ns)


def _next_stamp(path: str, before: _Stamp) -> _Stamp:
    """Return a path's stamp now. One that has vanished takes that of the nearest folder.

    Otherwise it would look unchanged if it were put back and deleted again between two looks.
    """
    if (stamp := stamp_of(path)) or not before:
        return stamp
    return next(filter(None, (stamp_of(str(folder)) for folder in Path(path).parents)), None)


class Watcher:
    """`stat` says what has changed, and events only make it look sooner.

    No event comes when a folder is made again, a link to it is re-pointed, or it is on a network.
    """

    def __init__(self) -> None:
        self._watched: dict[Callable[[], None], _Stamps] = {}
        self._can_wait: set[Callable[[], None]] = set()  # for the next event or poll
        self._outdated = threading.Event()  # set when the thread's copy of the stamps is old
        self.checked_at = 0.0  # on the monotonic clock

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
        self.checked_at = time.monotonic()
        for changed, stamps in list(self._watched.items()):
            if changed in self._can_wait and not everything:
                continue
            current = {path: _next_stamp(path, stamp) for path, stamp in stamps.items()}
            if current != stamps:
                stamps.update(current)
                self._outdated.set()
                changed()

    async def run(self) -> None:
        # Loading watchfiles can wait until the first client has its answer.
        await trio.sleep(0.2)
        async with alongside(self._follow):
            try:
                await trio.sleep_forever()
            finally:
                self._outdated.set()  # or the thread would hold up the daemon's exit

    async def _follow(self) -> None:
        while True:
            await trio.lowlevel.checkpoint()
            self.check(everything=True)
            self._outdated.clear()
            stamps = {path: s for each in self._watched.values() for path, s in each.items()}
            await trio.to_thread.run_sync(self._wait_for_change, stamps)

    def _wait_for_change(self, stamps: _Stamps) -> None:
        for _ in self._moments_to_look(set(map(os.path.dirname, stamps))):
            if any(_next_stamp(path, stamp) != stamp for path, stamp in stamps.items()):
                return

    def _moments_to_look(self, folders: set[str]) -> Iterator[object]:
        import watchfiles

        # It fails when inotify's watches run out, a folder has just gone, or a name is not UTF-8.
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            yield from watchfiles.watch(
                *filter(os.path.isdir, folders),
                watch_filter=None,
                debounce=1,
                step=_STEP_MS,
                stop_event=self._outdated,
                rust_timeout=2 * _STEP_MS - 1,
                yield_on_timeout=True,
                recursive=False,
            )
        while not self._outdated.wait(_STEP_MS / 1000):
            yield None
