# mypy: disable-error-code="empty-body"
"""What a sandbox's network tells the daemon."""


def network_tried(*, grant: str, host: str, allowed: bool) -> None: ...
