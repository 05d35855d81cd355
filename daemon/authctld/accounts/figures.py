"""Keep each subscription's latest figures on disk, so that `stop_at` binds across a restart."""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import TypedDict

import trio

from authctl.errors import AuthctlError
from authctld.accounts.limits import Windows, still_true
from authctld.base.log import log
from authctld.base.notes import Note


class _Stored(TypedDict):
    """A SubscriptionLimit, as a type that can be checked at run time."""

    used_percent: float
    reset_at: int | None
    seen_at: int


class Figures:
    """They are filed under a token's fingerprint, and under its account's id if that is known."""

    def __init__(self, folder: Path, nursery: trio.Nursery) -> None:
        self._note, self._nursery = Note(folder / "subscription-limits.json"), nursery
        self._unsaved = self._saving = self._warned = False
        self.known: dict[str, Windows] = self._note.get("limits", dict[str, dict[str, _Stored]])

    def keep(self, names: Iterable[str], windows: Windows) -> None:
        for name in names:
            self._unsaved |= _rounded(self.known.get(name, {})) != _rounded(windows)
            self.known[name] = windows
        if self._unsaved and not self._saving:
            self._saving = True
            self._nursery.start_soon(self._save)

    async def _save(self) -> None:
        with trio.CancelScope(shield=True):
            while self._unsaved:
                self._unsaved, now = False, time.time()
                self.known = {name: old for name, old in self.known.items() if still_true(old, now)}
                try:
                    await trio.to_thread.run_sync(self._note.write, {"limits": dict(self.known)})
                except AuthctlError as error:
                    if not self._warned:
                        log.warning("a restart would forget subscription limits: %s", error.message)
                    self._warned = True
        self._saving = False


def _rounded(windows: Windows) -> list[object]:
    """Return the figures with their age in minutes, so that not every reply causes a write."""
    return [(w["used_percent"], w["reset_at"], w["seen_at"] // 60) for w in windows.values()]
