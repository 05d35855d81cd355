# mypy: disable-error-code="empty-body"
"""Operations on the daemon itself."""

from __future__ import annotations

from authctl.common.messages import TypedDict

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import NotRequired

# Seconds for calls in flight to finish. A service manager kills a stop that takes too long.
STOP_WAIT, RESTART_WAIT, LONGEST_WAIT = 30.0, 120.0, 3600.0


class Calls(TypedDict):
    calls: list[str]  # for each grant that has any in flight: how many, and whose


class Stopping(TypedDict):
    pid: int
    lost: list[str]  # what was never saved
    cut: list[str]  # as in Calls
    unpublished: NotRequired[list[str]]  # sentences on what only this machine has


def daemon_calls() -> Calls: ...
def daemon_stop(*, force: bool = False, wait: float = STOP_WAIT) -> Stopping: ...
def daemon_restart(*, force: bool = False, wait: float = RESTART_WAIT) -> Stopping: ...
