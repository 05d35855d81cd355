"""A request's body, and the one allowance of memory that all bodies share."""

from collections import Counter

import trio
from trio.lowlevel import checkpoint, wait_readable

from authctl.errors import AuthctlError
from authctld.proxy.downstream import IDLE_LIMIT, WINDOW, Downstream
from authctld.proxy.guards import MAX_MESSAGE, MIB, Head, body_limit, overloaded, too_large

ALLOWANCE = 128 * MIB
MAX_WAIT = 120.0  # for a share of it
MAX_KEPT = 8 * MIB  # for a second try, of a body that nobody needs whole
SMALL = 64 * 1024  # needs no share: it is read with the head
# While others wait for memory, an upload gets this long, and a second for each SLOWEST bytes.
GRACE, SLOWEST = 5.0, 256 * 1024


def fits(held: int, size: int, free: int) -> bool:
    """Say whether a grant that holds `held` bytes may take `size` more of those that are `free`.

    The more it holds, the more it must leave. So there is always room for a tool that holds little.
    """
    return free - size >= 2 * held + size // 4


class Allowance:
    """Each grant's requests wait in order for its own share, and never for another's turn."""

    def __init__(self) -> None:
        self._held: Counter[str] = Counter()
        self._free = ALLOWANCE
        self._lines: dict[str, trio.StrictFIFOLock] = {}  # of the grants that are waiting
        self._changed = trio.lowlevel.ParkingLot()

    async def take(self, grant: str, size: int) -> None:
        if grant not in self._lines and fits(self._held[grant], size, self._free):
            return self.add(grant, size)
        line = self._lines.setdefault(grant, trio.StrictFIFOLock())
        try:
            with trio.move_on_after(MAX_WAIT):
                async with line:
                    while not fits(self._held[grant], size, self._free):
                        await self._changed.park()
                    return self.add(grant, size)
        finally:
            if not line.locked() and self._lines.get(grant) is line:  # nobody is behind us
                del self._lines[grant]
        share = f"this grant's share of the {ALLOWANCE // MIB} MiB for request bodies"
        raise overloaded(f"{share} stayed in use for {MAX_WAIT:.0f} s")

    def add(self, grant: str, size: int) -> None:
        """Count memory without waiting. A negative size gives it back."""
        self._free -= size
        self._held[grant] += size
        if not self._held[grant]:
            del self._held[grant]
        if size < 0:
            self._changed.unpark_all()

    def is_wanted(self, grant: str) -> bool:
        """Say whether its own requests wait for memory, or those of a grant that holds no more."""
        return any(self._held[other] <= self._held[grant] for other in self._lines)


class Body:
    """A request's body, passed on as it arrives and kept for a second try while it is small."""

    def __init__(self, tool: Downstream, head: Head, allowance: Allowance, grant: str) -> None:
        self.length = head.length
        self.kept: list[bytes | bytearray] = []
        self._tool, self._allowance, self._grant = tool, allowance, grant
        self._limit = body_limit(head.path)
        self._room = MAX_KEPT if (head.length or 0) <= MAX_KEPT else 0
        self._seen = self._share = 0
        self._waited, self._must_pause = 0.0, False
        if (head.length or 0) > self._limit:
            raise too_large(self._limit)
        if head.length and head.length <= SMALL and (piece := tool.body_so_far()):
            self.kept, self._seen = [piece], len(piece)

    @property
    def is_whole(self) -> bool:
        """Whether all of it is `kept`."""
        return self._seen == self.length and self._seen <= self._room

    @property
    def replayable(self) -> bool:
        return self._seen <= self._room

    @property
    def may_outgrow(self) -> bool:
        """Whether it could prove too large to keep."""
        return (self._limit if self.length is None else self.length) > self._room

    @property
    def holds_memory(self) -> bool:
        return self._share > 0

    @property
    def is_in_the_way(self) -> bool:
        return self._share > 0 and self._allowance.is_wanted(self._grant)

    async def reserve(self) -> None:
        """Wait for the memory that it will take."""
        size = self._room if self.length is None else min(self.length, self._room or WINDOW)
        if size > max(self._share, SMALL):
            if self._share:  # to wait while holding some could deadlock
                self._allowance.add(self._grant, size - self._share)
            else:
                await self._allowance.take(self._grant, size)
            self._share = size

    async def whole(self) -> bytes | bytearray:
        self._limit = self._room = min(self._limit, MAX_MESSAGE)
        if (self.length or 0) > self._limit:
            raise too_large(self._limit)
        if self._seen != self.length or len(self.kept) != 1:
            await self.reserve()
            pieces, self.kept = self.kept, []
            if self.length is not None and self.length <= MIB:
                while piece := await self._more():
                    pieces.append(piece)
                    if len(pieces) > 64:
                        pieces = [b"".join(pieces)]
                self.kept = [b"".join(pieces)]
            else:  # joining its pieces would need as much memory again
                self.kept = [buffer := bytearray().join(pieces)]
                del pieces
                while piece := await self._more():
                    buffer += piece
            self.length = self._seen
            self._shrink(self._seen)
        return self.kept[0]

    async def piece(self, *, wait: bool = True) -> bytes | None:
        """Return the piece after those `kept`; None at the end. Without `wait` it may be empty."""
        piece, kept = await self._more(wait), self.kept
        if piece is None:
            self._shrink(self._seen)
        elif not self.replayable:
            kept.clear()
            self._shrink(WINDOW)
        elif len(piece) < 1024 and kept and len(kept[-1]) < 4096:
            kept[-1] = kept[-1] + piece  # a million tiny pieces must not be a million objects
        elif piece:
            kept.append(piece)
        return piece

    def release(self) -> None:
        """Give its memory back. It can no longer be sent again."""
        self.kept, self._room = [], -1
        self._shrink(0)

    async def _more(self, wait: bool = True) -> bytes | None:
        if self._must_pause:
            self._must_pause = False
            await checkpoint()
        # A large body is usually ahead of us. It takes short turns, so that no call waits for it.
        is_bulk = (self.length or self._seen) > MIB
        silent = 0.0
        while (piece := self._tool.body_piece(SMALL if is_bulk else WINDOW)) == b"" and wait:
            started = trio.current_time()
            with trio.move_on_after(1):
                await wait_readable(self._tool.sock)
            silent += (seconds := trio.current_time() - started)
            self._waited += seconds
            if self.is_in_the_way and self._waited > GRACE + self._seen / SLOWEST:
                slow = f"under {SLOWEST // 1024} KiB a second, while others waited for its memory"
                raise AuthctlError("stalled", f"the request's body arrived at {slow}")
            if silent > IDLE_LIMIT:
                raise AuthctlError("stalled", "the request's body stopped arriving")
        if piece:
            self._seen += len(piece)
            self._must_pause = is_bulk or not self.length  # tiny chunks are slow to parse
            if self._seen > self._limit:
                raise too_large(self._limit)
        return piece

    def _shrink(self, size: int) -> None:
        if size < self._share:
            self._allowance.add(self._grant, size - self._share)
            self._share = size
