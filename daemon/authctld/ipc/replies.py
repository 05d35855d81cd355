"""Keep a look-up's reply for a second. Clients repeat the same bytes, and this halves their wait.

A kept reply still passes the gate each time, and is used only while the payer rule would agree.
"""

from time import time
from typing import NamedTuple

from authctld.base.peer import Peer
from authctld.base.watch import stamp_of
from authctld.ipc.encodings import Encoding
from authctld.ipc.request import LookedUp, Parts

_KEPT_FOR, _MAX_KEPT = 1.0, 64


class Kept(NamedTuple):
    reply: bytes
    encoding: Encoding
    look_up: LookedUp
    since: float  # by the wall clock, which its `expires_at` follows and which counts a suspend


class Replies:
    def __init__(self, parts: Parts) -> None:
        self._config, self._run_around = parts.config, parts.proxy.grants.leases.run_around
        self._kept: dict[bytes, Kept] = {}  # by request
        parts.config.events.subscribe(lambda _: self._kept.clear())

    def keep(self, question: bytes, reply: bytes, encoding: Encoding, look_up: LookedUp) -> None:
        """Keep a reply that has been sent, if anyone outside a run would have got the same."""
        fields, config, choice, _, _, shown = look_up
        is_personal = fields.get("rejected") or fields.get("grant") or choice.outer
        # Not `auto`'s choice, which is in the store, nor a fallback, which stands in for a while.
        named = choice.profile if choice.why in ("requested", "folder") else config.default_profile
        is_usual = shown.profile == choice.profile == named and not is_personal
        if is_usual and config is self._config.current:
            if len(self._kept) >= _MAX_KEPT:
                self._kept.clear()
            self._kept[question] = Kept(reply, encoding, look_up, time())

    def find(self, question: bytes, encoding: Encoding, peer: Peer) -> Kept | None:
        """Return the reply to send again, after logging it."""
        if (kept := self._kept.get(question)) is None:
            return None
        _, spoken, look_up, since = kept
        if spoken is not encoding or not 0 <= time() - since < _KEPT_FOR:
            return None
        # The payer rule gives another answer inside a run, and none if the config is in doubt.
        if self._config.problem or self._run_around(peer):
            return None
        if look_up.cwd and stamp_of(look_up.cwd) != look_up.stamp:
            return None
        return kept if look_up.shown.repeat(peer) else None
