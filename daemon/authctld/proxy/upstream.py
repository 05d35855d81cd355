"""Connections to upstreams, and the pool that keeps the idle ones."""

import contextlib
import math

import trio

from authctl.common import api
from authctl.errors import DOCTOR, AuthctlError
from authctld.base.clock import system_clock
from authctld.base.connection import Connection
from authctld.base.dial import Unreachable
from authctld.base.network import Network
from authctld.base.tasks import Bell
from authctld.config.file import ConfigFile
from authctld.proxy import guards, http1
from authctld.proxy.downstream import IDLE_LIMIT

_KEEP_FOR = 50.0  # servers commonly close after 60 s
_SWEEP_EVERY = 5.0
_MAX_IDLE = 64  # for each origin and profile
_CLOSED = (trio.BrokenResourceError, trio.ClosedResourceError)


class Broken(Exception):
    """The connection closed before the reply was whole, or did not speak HTTP."""


class Upstream:
    """One connection. It keeps no time limits: the pool watches whether bytes move."""

    def __init__(self, origin: str, network: Network, connection: Connection) -> None:
        self.origin, self.network, self.connection = origin, network, connection
        self.profile: str | None = None  # the only one that it serves; None until it is used
        self.idle_since: float | None = None  # None until it has been in the pool
        self.timed_out = False
        self.heard = False  # a byte of the current reply has come
        self.reply: http1.Message | None = None
        self._parser = http1.Parser(replies=True)
        self._ends_at_close = False

    async def read_head(self, method: str) -> http1.Message:
        """Return the current reply once its head has come, passing over any 1xx."""
        if self.reply:
            return self.reply
        messages = self._parser.messages
        while True:
            while not messages:
                await self.receive()
            reply = messages.popleft()
            if reply.status >= 200 or reply.status == 101:
                break
        fields = reply.fields
        framing = fields.get(b"transfer-encoding")
        if reply.status == 101 or (framing is not None and framing.lower() != b"chunked"):
            messages.clear()
            self._parser.error = http1.Malformed  # so that a second read fails too
            raise Broken
        self._ends_at_close = not framing and b"content-length" not in fields
        if method == "HEAD":  # httptools cannot be told that no body follows
            reply.body, reply.complete, reply.keep_alive = [], True, False
        self.reply = reply
        return reply

    async def receive(self) -> None:
        """Wait for more of the reply."""
        if self._parser.error:
            raise Broken
        try:
            data = await self.connection.receive()
        except _CLOSED:
            raise Broken from None
        if data:
            self.heard = True
            self._parser.feed(data)
        elif self.reply and self._ends_at_close:
            self.reply.complete = True
        else:
            raise Broken

    def start_over(self) -> bool:
        """Get ready for another request, if the reply allows. `is_usable` has the last word."""
        reply, self.reply, self.heard = self.reply, None, False
        return bool(reply and reply.complete and reply.keep_alive)

    async def is_usable(self) -> bool:
        """Whether an idle connection is still open, and has said nothing meanwhile."""
        if self.idle_for() > _KEEP_FOR:
            return False
        # A byte that any layer still holds would be read as the next request's reply.
        if not (self._parser.holds_input or self.connection.has_input()):
            return True
        if self.profile:
            return False
        # No request has been sent on it yet, so these may be just TLS session tickets.
        with trio.move_on_after(0.005) as waited, contextlib.suppress(*_CLOSED):
            await self.connection.receive()
        return waited.cancelled_caught and not self.connection.has_input()

    def idle_for(self) -> float:
        # Not trio's clock, which would miss a suspend. The router has forgotten us by then.
        return system_clock().steady - (self.idle_since or 0)

    def close(self) -> None:
        """Close the connection, which cancels a call that is under way."""
        self.connection.close()


class Pool:
    """The connections in use, and a stack of idle ones for each origin and profile."""

    def __init__(self, config: ConfigFile, most: int) -> None:
        """Idle connections are closed to keep the total within `most`."""
        self._config, self._most = config, most
        self._idle: dict[tuple[str, str | None], list[Upstream]] = {}
        self._busy: dict[Upstream, float] = {}  # for how many seconds each has been silent
        self._connecting = 0
        self._bell = Bell()
        self._resting = True

    async def take(self, origin: str, profile: str | None, *, new: bool = False) -> Upstream:
        """Return a connection that has served only `profile`, or nobody."""
        network = self._config.current.network
        while not new and (
            idle := self._idle.get((origin, profile)) or self._idle.get((origin, None))
        ):
            upstream, usable = idle.pop(), False
            try:
                fresh = upstream.network is network or upstream.network == network
                if usable := fresh and await upstream.is_usable():
                    break
            finally:
                if not usable:
                    upstream.close()
        else:
            upstream = await self._connect(origin, network)
        upstream.profile, self._busy[upstream] = profile, 0.0
        if self._resting:
            self._resting = False
            self._bell.ring()
        return upstream

    def release(self, upstream: Upstream, *, reusable: bool) -> None:
        del self._busy[upstream]
        idle = self._idle.setdefault((upstream.origin, upstream.profile), [])
        if reusable and len(idle) < _MAX_IDLE:
            upstream.idle_since = system_clock().steady
            idle.append(upstream)
        else:
            upstream.close()

    async def warm(self, url: str) -> None:
        """Have one unused connection ready, for whichever profile needs it first."""
        with contextlib.suppress(Exception):  # the first request will meet it again, and say it
            if not self._idle.get((origin := api.origin(url), None)):
                self.release(await self.take(origin, None), reusable=True)

    async def run(self) -> None:
        """Close what has idled, or been silent, for too long."""
        while True:
            self._resting = not (self._busy or any(self._idle.values()))
            await self._bell.wait(math.inf if self._resting else _SWEEP_EVERY)
            for idle in self._idle.values():
                while idle and idle[0].idle_for() > _KEEP_FOR:
                    idle.pop(0).close()
            for upstream, silent in self._busy.items():
                self._busy[upstream] = 0.0 if upstream.connection.moved else silent + _SWEEP_EVERY
                upstream.connection.moved = False
                if self._busy[upstream] >= IDLE_LIMIT:
                    upstream.timed_out = True
                    upstream.close()

    async def _connect(self, origin: str, network: Network) -> Upstream:
        stacks = [idle for idle in self._idle.values() if idle]
        if stacks and sum(map(len, stacks)) + len(self._busy) + self._connecting >= self._most:
            max(stacks, key=len).pop(0).close()
        self._connecting += 1
        try:
            return Upstream(origin, network, await network.connect(origin))
        except Unreachable as error:
            problem = AuthctlError("unreachable", str(error), DOCTOR)
            raise guards.out_of_files(error.errno) or problem from None
        finally:
            self._connecting -= 1
