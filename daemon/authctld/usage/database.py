"""The usage database, which holds sums and never single requests. Everything here blocks."""

import json
import os
import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from operator import add as plus
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from authctl.errors import AuthctlError
from authctld.base.sqlite import Format

if TYPE_CHECKING:
    from sqlite3 import Connection


ALL_TIME = ("0001-01-01", "9999-12-31")


class UsageKey(NamedTuple):
    """What a sum is filed under. A name that is not known is empty."""

    day: str
    tool: str
    profile: str
    model: str
    project: str = ""
    run: str = ""


class Tally(NamedTuple):
    requests: int = 1
    errors: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0
    cost: float = 0.0  # dollars, of what has a known cost
    unpriced: int = 0  # requests whose cost is not known
    estimated: int = 0  # requests whose closing counts never came
    timed: int = 0  # requests that got a reply; the next two are sums over these
    first_byte_seconds: float = 0.0
    seconds: float = 0.0
    estimated_cost: float = 0.0  # the part of `cost` that the API did not report
    subscription_cost: float = 0.0  # the part of `cost` that a subscription covered


COST = Tally._fields.index("cost")
# A sum's place in `usage`, and the accounts that its cost is charged to. A budget is a limit on an
# account, so budgets and usage are two views of the same writes.
Place = tuple[UsageKey, tuple[str, ...]]
Sums = Mapping[Place, Sequence[float]]


class Batch(NamedTuple):
    place: Place  # of the call that made it, or else that first fetched its results
    counted: int = 0  # results, from the first
    unpriced: bool = False  # the call that made it still counts as one of unknown cost


def profile_account(profile: str) -> str:
    return f"profile:{profile}"


def _table(name: str, key: Sequence[str]) -> str:
    return f"""CREATE TABLE {name} (
        {", ".join(f"{column} TEXT NOT NULL" for column in key)},
        {", ".join(f"{column} NUMERIC NOT NULL" for column in Tally._fields)},
        PRIMARY KEY ({", ".join(key)})) WITHOUT ROWID"""


# `totals` repeats `usage` by one column at a time, for each day and each month, so that the usual
# reports read thousands of rows and not millions.
_KEYS = {"usage": UsageKey._fields, "totals": ("dimension", "grain", "period", "value")}
_NEW_TABLES = (
    *(_table(name, key) for name, key in _KEYS.items()),
    "CREATE TABLE batches (id TEXT PRIMARY KEY, batch TEXT NOT NULL) WITHOUT ROWID",
    "CREATE TABLE in_flight (charge TEXT NOT NULL)",  # what to charge if the daemon dies
)
# `grant_id` is an account. `period` is a day; format 1 also has months, and "total".
_SPENDING = """CREATE TABLE spending (
    grant_id TEXT NOT NULL, period TEXT NOT NULL, dollars REAL NOT NULL,
    PRIMARY KEY (grant_id, period)) WITHOUT ROWID"""
_SUMS_1 = ", ".join(Tally._fields[:-2])
_FROM_FORMAT_1 = (
    "ALTER TABLE usage RENAME TO usage_1",
    "ALTER TABLE totals RENAME TO totals_1",
    *_NEW_TABLES,
    f"INSERT INTO usage SELECT day, tool, profile, model, '', '', {_SUMS_1}, 0, 0 FROM usage_1",
    "INSERT INTO totals SELECT *, 0, 0 FROM totals_1",
    *(
        f"""INSERT INTO totals
        SELECT '{added}', grain, period, '', {", ".join(f"sum({n})" for n in Tally._fields[:-2])},
            0, 0 FROM totals_1 WHERE dimension = 'profile' GROUP BY grain, period"""
        for added in ("project", "run")
    ),
    f"""INSERT INTO spending SELECT '{profile_account("")}' || value, period, cost FROM totals_1
        WHERE dimension = 'profile' AND grain = 'day'""",
    "DROP TABLE usage_1",
    "DROP TABLE totals_1",
)
_SCHEMA = "; ".join(["BEGIN", _SPENDING, *_NEW_TABLES, "COMMIT"])
FORMAT = Format("usage_unavailable", 2, _SCHEMA, {1: _FROM_FORMAT_1})
_ADD = {
    table: f"""
    INSERT INTO {table} VALUES ({", ".join("?" for _ in key + Tally._fields)})
    ON CONFLICT ({", ".join(key)})
    DO UPDATE SET {", ".join(f"{name} = {name} + excluded.{name}" for name in Tally._fields)}"""
    for table, key in _KEYS.items()
}
_ADD_SPENDING = """
    INSERT INTO spending VALUES (?, ?, ?)
    ON CONFLICT (grant_id, period) DO UPDATE SET dollars = dollars + excluded.dollars"""


def add(
    path: Path,
    sums: Sums,
    in_flight: Sequence[tuple[Place, Tally]] = (),
    batches: Mapping[str, Batch] | None = None,
) -> None:
    """Add all of `sums` or, on an error, none. `in_flight` replaces what was saved before."""
    check(path)
    with FORMAT.open(path, "write") as db:
        db.execute("PRAGMA journal_mode = WAL")  # so that no reader can block a write
        db.execute("BEGIN IMMEDIATE")
        _add(db, sums)
        db.execute("DELETE FROM in_flight")
        db.executemany("INSERT INTO in_flight VALUES (?)", [(json.dumps(c),) for c in in_flight])
        rows = [(name, json.dumps(batch)) for name, batch in (batches or {}).items()]
        db.executemany("INSERT OR REPLACE INTO batches VALUES (?, ?)", rows)
        db.execute("COMMIT")


def recover(path: Path) -> None:
    """Charge the requests that were in flight when an earlier daemon died."""
    sums: dict[Place, Sequence[float]] = {}
    for (text,) in _select(path, "SELECT charge FROM in_flight", ()):
        stored, tally = json.loads(text)
        place = _place(stored)
        sums[place] = tuple(map(plus, sums[place], tally)) if place in sums else tally
    if sums:
        add(path, sums)


def spent(path: Path, account: str, period: str) -> float:
    """Return an account's dollars in `period`: a day, a month, or empty for all time."""
    query = "SELECT total(dollars) FROM spending WHERE grant_id = ? AND period GLOB ?"
    return float(sum(dollars for (dollars,) in _select(path, query, (account, f"{period}*"))))


def batch(path: Path, name: str) -> Batch | None:
    for (text,) in _select(path, "SELECT batch FROM batches WHERE id = ?", (name,)):
        place, counted, unpriced = json.loads(text)
        return Batch(_place(place), counted, unpriced)
    return None


def report(
    path: Path,
    by: Sequence[str],
    span: tuple[str, str],
    only: Mapping[str, str],
    after: Sequence[str] | None,
    limit: int,
) -> list[Any]:
    """Return sorted rows of the `by` columns and then a Tally's, starting after `after`."""
    if not by or not {*by, *only} <= set(UsageKey._fields) or len(after or by) != len(by):
        raise AuthctlError("bad_request", f"usage is kept by {', '.join(UsageKey._fields)}")
    columns = ", ".join(by)
    if len(by) == 1 and not only:
        pieces = _split(*span)
        piece = f"""SELECT *, value AS {columns} FROM totals
            WHERE dimension = ? AND grain = ? AND period BETWEEN ? AND ?"""
        source = f"({' UNION ALL '.join(piece for _ in pieces)})"
        conditions, values = ["1"], [value for parts in pieces for value in (columns, *parts)]
    else:
        first = max(span[0], after[0]) if after and by[0] == "day" else span[0]
        source, values = "usage", [first, span[1], *only.values()]
        conditions = ["day BETWEEN ? AND ?", *(f"{name} = ?" for name in only)]
    if after:
        conditions.append(f"({columns}) > ({', '.join('?' for _ in by)})")
    query = f"""
        SELECT {columns}, {", ".join(f"sum({name})" for name in Tally._fields)} FROM {source}
        WHERE {" AND ".join(conditions)} GROUP BY {columns} ORDER BY {columns} LIMIT ?"""
    return _select(path, query, (*values, *(after or ()), limit))


def check(path: Path) -> None:
    """Raise if the file is empty or unreadable. A new one would reset the budgets."""
    if os.path.isfile(path) and os.path.getsize(path) == 0:
        raise FORMAT.damaged(path, f"{path} is empty")
    if os.path.lexists(path) and not os.access(path, os.R_OK):
        fix = shlex.join(["ls", "-l", str(path)])
        raise AuthctlError("usage_unavailable", f"{path} cannot be read", fix)


def _add(db: "Connection", sums: Sums) -> None:
    db.executemany(_ADD["usage"], [(*key, *tally) for (key, _), tally in sums.items()])
    for index, dimension in enumerate(UsageKey._fields):
        groups = defaultdict(list)
        for (key, _), tally in sums.items():
            groups[key.day, key[index]].append(tally)
        for (day, value), tallies in groups.items():
            total = tuple(map(sum, zip(*tallies, strict=True)))
            db.execute(_ADD["totals"], (dimension, "day", day, value, *total))
            db.execute(_ADD["totals"], (dimension, "month", day[:7], value, *total))
    for (key, accounts), tally in sums.items():
        if tally[COST]:
            db.executemany(_ADD_SPENDING, [(name, key.day, tally[COST]) for name in accounts])


def _place(stored: Sequence[Any]) -> Place:
    return UsageKey(*stored[0]), tuple(stored[1])


def _split(first: str, last: str) -> list[tuple[str, str, str]]:
    """Split these days into inclusive ranges of days and whole months, compared as text."""
    if first[:7] >= last[:7]:
        return [("day", first, last)]
    # The months between: "2026-01-" sorts just after January, and "2026-00" just before it.
    year, month = map(int, last[:7].split("-"))
    return [
        ("day", first, f"{first[:7]}-31"),
        ("month", f"{first[:7]}-", f"{year:04}-{month - 1:02}"),
        ("day", f"{last[:7]}-01", last),
    ]


def _select(path: Path, query: str, values: Sequence[object]) -> list[Any]:
    check(path)
    return FORMAT.select(path, query, values)
