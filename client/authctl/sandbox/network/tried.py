"""Keep the hosts that a run has tried, for `authctl log` and for the words at its end."""

import contextlib
import re
import threading

from authctl.common.hosts import joined
from authctl.common.messages.network import network_tried
from authctl.common.shell import GRANT_PREFIX
from authctl.connection import call_if_running
from authctl.errors import AuthctlError
from authctl.sandbox.network.threads import spawn
from authctl.sandbox.view import listed

_MAX_KEPT, _MAX_SHOWN = 500, 8
_SECRET = re.compile(rf"(sk-ant-|{GRANT_PREFIX})[^:]*")  # a tool may put one in a name


class Tried:
    def __init__(self) -> None:
        self.grant: str | None = None
        self._allowed: dict[str, str | None] = {}
        self._refused: dict[str, str | None] = {}  # with the flag that would allow each
        self._lock = threading.Lock()

    def add(self, host: str, port: int | None, *, allowed: bool, flag: str | None = None) -> None:
        place, secrets = _SECRET.subn(r"\1...", joined(host, port))
        known = self._allowed if allowed else self._refused
        with self._lock:
            if place in known or len(known) >= _MAX_KEPT:
                return
            known[place] = None if secrets else flag
        # The grant ends with the tool, so the row comes first, unless the daemon is slow.
        spawn(lambda: self._log(place, allowed)).join(1)

    def in_words(self, before_hosts: str | None) -> str:
        """Return what was refused, with the flags that would allow it."""
        with self._lock:
            refused = list(self._refused.items())
        if not refused:
            return ""
        text = f"the sandbox refused {listed([place for place, _ in refused], _MAX_SHOWN)}"
        text += " (see `authctl log --event network`)" * (len(refused) > _MAX_SHOWN)
        flags = list(dict.fromkeys(flag for _, flag in refused[:_MAX_SHOWN] if flag))
        if before_hosts and any(flag.startswith("--allow-host") for flag in flags):
            flags.insert(0, before_hosts)
        return f"{text}. To allow that, add: {' '.join(flags)}" if flags else text

    def _log(self, place: str, allowed: bool) -> None:
        if self.grant:
            with contextlib.suppress(AuthctlError):
                call_if_running(network_tried, grant=self.grant, host=place, allowed=allowed)
