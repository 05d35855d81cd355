"""Tell whether the tool may have made a file that has just appeared, or only the host can have.

The kernel reads a call's path again after the gate has, so a hostile tool can make another name
than the one that was checked. But a call makes one name at most. If each call that is under way
has made its checked name, none of them has made any other.
"""

import os
import stat
import time
from dataclasses import dataclass

from authctl.common.files import read
from authctl.sandbox import nofollow

_PATIENCE = 0.5  # seconds for which a call may take its time, once a settings file has appeared


@dataclass
class Call:
    number: int
    folder: int = -1  # a descriptor, if its result can be checked
    name: str = ""
    before: os.stat_result | None = None
    makes_folder: bool = False
    is_doubted: bool = False  # something else may have brought its result about
    is_made: bool = False

    def is_proven(self) -> bool:
        if not (self.is_made or self.is_doubted) and (now := nofollow.info(self.folder, self.name)):
            is_new = not (self.before and os.path.samestat(now, self.before))
            is_right_kind = stat.S_ISDIR(now.st_mode) == self.makes_folder
            self.is_made = is_new and is_right_kind and not stat.S_ISSOCK(now.st_mode)
        return self.is_made and not self.is_doubted


class Pending:
    """The calls that were let through and may make a name, by thread."""

    def __init__(self) -> None:
        self.calls: dict[int, Call] = {}

    def add(self, thread: int, call: Call) -> None:
        call.is_doubted = call.folder < 0
        for other in self.calls.values():
            is_namesake = other.name == call.name and not call.is_doubted
            if is_namesake and os.path.sameopenfile(other.folder, call.folder):
                other.is_doubted = call.is_doubted = True
        self.calls[thread] = call

    def doubt(self) -> None:
        for call in self.calls.values():
            call.is_doubted = True

    def end(self, thread: int) -> None:
        """Forget a call. If it is not known what it made, that may be another's result."""
        if call := self.calls.pop(thread, None):
            if self.calls and not call.is_proven():
                self.doubt()
            if call.folder >= 0:
                os.close(call.folder)

    def settle(self) -> None:
        """Note each result before the tool can remove it. Once all are there, forget the calls."""
        if sum(call.is_proven() for call in self.calls.values()) == len(self.calls):
            for thread in list(self.calls):
                self.end(thread)

    def finished(self) -> list[int]:
        """Return the threads that are known to have left their calls."""
        return [
            thread
            for thread, call in self.calls.items()
            if not read(f"/proc/{thread}/syscall", 64).startswith(("run", f"{call.number} "))
        ]

    def is_quiet(self) -> bool:
        """Whether no call can have made a name that the gate has not seen."""
        deadline = time.monotonic() + _PATIENCE
        while True:
            finished = self.finished()
            self.settle()
            if not self.calls or time.monotonic() > deadline:
                return not self.calls
            if any(
                c.is_doubted or (t in finished and not c.is_made) for t, c in self.calls.items()
            ):
                self.doubt()  # so that the next file is not waited for either
                return False
            time.sleep(0.001)
