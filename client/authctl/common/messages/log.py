# mypy: disable-error-code="empty-body"
"""Reading the activity log."""

from typing import Literal

from authctl.common.messages import TypedDict

Event = Literal["reveal", "release", "run", "request", "refusal", "change", "network"]


class LogPage(TypedDict):
    lines: str  # JSON Lines, oldest first
    after: int  # for the next call
    more: bool
    enabled: bool
    warning: str | None


def log_read(
    *,
    since: float = 0.0,
    profile: str | None = None,
    event: Event | None = None,
    after: int = 0,
    last: int | None = None,
) -> LogPage: ...
