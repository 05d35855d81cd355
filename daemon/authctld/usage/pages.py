"""Hand out a long report a page at a time, from one run of its query."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import msgpack
import trio

from authctl.common import wire
from authctld.base.tasks import Bell
from authctld.usage import database
from authctld.usage.ledger import Ledger

MAX_ROWS = 2500  # in one page
_ROOM = wire.MAX_FRAME - 64 * 1024  # a page ends with the row that passes this
_MAX_OPEN = 4
_KEPT_FOR = 60.0  # an open query keeps SQLite from folding its log into the file


class Page(NamedTuple):
    rows: list[Any]
    is_full: bool  # so more may follow
    cursor: int | None = None  # for the next page


def fill(rows: Iterator[Any]) -> Page:
    """Take as many rows as one reply holds."""
    taken, size, pack = [], 0, msgpack.Packer().pack
    for row in rows:
        taken.append(row)
        size += len(pack(row))
        if size > _ROOM or len(taken) == MAX_ROWS:
            return Page(taken, True)
    return Page(taken, False)


class Pages:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._bell = ledger, Bell()
        self._open: dict[tuple[int | None, tuple[str, ...]], Iterator[Any]] = {}
        self._numbers = itertools.count(1)

    async def page(
        self,
        by: Sequence[str],
        span: tuple[str, str],
        only: Mapping[str, str],
        after: Sequence[str],
        cursor: int | None,
    ) -> Page:
        """Return the rows that follow `after`. If `cursor` has lapsed, the query runs again."""
        if (rows := self._open.pop((cursor, tuple(after)), None)) is None:
            await self._ledger.save()
            rows = database.report(self._ledger.path, by, span, only, after)
        page = await self._ledger.reading(lambda _: fill(rows))
        if not page.is_full:
            return page
        if len(self._open) >= _MAX_OPEN:
            del self._open[next(iter(self._open))]
        self._open[cursor := next(self._numbers), page.rows[-1][: len(by)]] = rows
        self._bell.ring()
        return page._replace(cursor=cursor)

    async def run(self) -> None:
        """Close the queries of readers who have left."""
        while True:
            await self._bell.wait(0 if self._open else math.inf)
            waiting = list(self._open)
            await trio.sleep(_KEPT_FOR)
            for key in waiting:
                self._open.pop(key, None)
