"""Replies to look-ups, kept for a second: clients send the very same bytes again and again.

Decoding, choosing and encoding are a third of a look-up's time. The credential still comes from the
broker each time, and the log still counts it.
"""

from time import monotonic
from typing import NamedTuple

from authctl.errors import AuthctlError
from authctld.base.peer import Peer
from authctld.credentials.broker import Caller
from authctld.credentials.kinds.kind import Credential
from authctld.ipc.request import Parts

_KEPT_FOR = 1.0  # `expires_at` must follow the wall clock
_MAX_KEPT = 64


class _Kept(NamedTuple):
    reply: bytes
    credential: Credential
    command: str
    until: float


class KeptReplies:
    def __init__(self, parts: Parts) -> None:
        self._broker, self._log = parts.broker, parts.log
        self._kept: dict[bytes, _Kept] = {}
        # The config selects the profile. And no secret may stay after a lock or a logout.
        parts.config.on_change.append(self._kept.clear)
        parts.store.on_change.append(self._kept.clear)
        parts.profiles.on_edit.append(lambda _: self._kept.clear())

    def keep(self, frame: bytes, reply: bytes, credential: Credential, command: str) -> None:
        if len(self._kept) >= _MAX_KEPT:
            self._kept.clear()
        self._kept[frame] = _Kept(reply, credential, command, monotonic() + _KEPT_FOR)

    async def find(self, frame: bytes, peer: Peer) -> bytes | None:
        if (kept := self._kept.get(frame)) is None:
            return None
        reply, credential, command, until = kept
        caller = Caller("socket", {}, None, True, peer, command)
        try:
            is_current = monotonic() < until and (
                await self._broker.obtain(credential.profile, caller) is credential
            )
        except AuthctlError:  # the ordinary way reports it
            is_current = False
        if not is_current or self._kept.get(frame) is not kept:
            self._kept.pop(frame, None)
            return None
        if self._log.enabled:
            self._log.repeated("reveal", credential.profile, peer.process, command)
        return reply
