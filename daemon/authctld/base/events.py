"""The one event by which the daemon's parts hear that a profile may have changed."""

from collections.abc import Callable
from typing import Literal, NamedTuple

What = Literal["config", "store", "edit", "tokens", "vault"]


class Change(NamedTuple):
    """What has changed.

    config  another config is in force
    store   the store has opened or closed
    edit    a user, here or on another machine, has changed `profiles`
    tokens  `profiles` have newer tokens for the same login
    vault   the vault answers again
    """

    what: What
    profiles: tuple[str, ...] = ()


class Events:
    """Tells each listener of a change once it is complete. No listener may rely on another."""

    def __init__(self) -> None:
        self._listeners: list[Callable[[Change], object]] = []

    def subscribe(self, listener: Callable[[Change], object]) -> None:
        self._listeners.append(listener)

    def on(self, what: What, listener: Callable[[], object]) -> None:
        """Subscribe to one kind of change."""
        self.subscribe(lambda change: change.what == what and listener())

    def announce(self, change: Change) -> None:
        for listener in self._listeners:
            listener(change)
