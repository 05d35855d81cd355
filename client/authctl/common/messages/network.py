# mypy: disable-error-code="empty-body"
"""What a sandbox's network tells the daemon."""

from authctl.common.messages import operation


@operation("network.tried")
def network_tried(*, grant: str, host: str, allowed: bool) -> None: ...
