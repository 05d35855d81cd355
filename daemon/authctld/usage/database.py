"""The usage database, which holds sums and never single requests. Everything here blocks."""

import json
import os
import shlex
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from authctl.errors import AuthctlError
from authctld.api.cost import Thread
from authctld.api.models import TokenCounts, Unpriced
from authctld.base.sqlite import Format

if TYPE_CHECKING:
    from sqlite3 import Connection

ALL_TIME = ("0001-01-01", "9999-12-31")
MAX_THREADS = 5000


class UsageKey(NamedTuple):
    """What a sum is filed under. A name that is not known is empty."""

    day: str
    tool: str
    profile: str
    model: str
    project: str = ""
    run: str = ""
    account: str = ""  # the vendor's, which was billed
    repo: str = ""


class Tally(NamedTuple):
    requests: int = 1  # attempts, so a resend counts again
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
    lookups: int = 0  # times that a secret was shown. What it was used for is in no sum


COST, ESTIMATED = Tally._fields.index("cost"), Tally._fields.index("estimated_cost")
# A sum's place in `usage`, and the accounts that its cost is charged to. A budget is a limit on an
# account, so budgets and usage are two views of the same writes.
Place = tuple[UsageKey, tuple[str, ...]]
Sums = Mapping[Place, Sequence[float]]


class Entry(NamedTuple):
    """One charge. Of an attempt in flight, it is what to charge if the daemon dies."""

    place: Place
    tally: Tally
    unpriced: Unpriced | None = None
    # A stream costs more the longer it has run: from the time `at`, so much a second, up to `most`.
    at: float = 0.0
    per_second: float = 0.0
    most: float = 0.0

    @classmethod
    def read(cls, stored: Sequence[Any]) -> "Entry":
        place, tally, unpriced, *growth = cls(*stored)
        return cls(_place(place), Tally(*tally), _unpriced(unpriced), *growth)


class Batch(NamedTuple):
    place: Place  # of the call that made it, or else that first fetched its results
    counted: int = 0  # results, from the first
    unpriced: bool = False  # the call that made it still counts as one of unknown cost
    most: Unpriced | None = None  # what budgets count for it until then

    @classmethod
    def read(cls, text: str) -> "Batch":
        place, counted, unpriced, most = cls(*json.loads(text))
        return cls(_place(place), counted, unpriced, _unpriced(most))


@dataclass(slots=True)
class Balance:
    """What an account has spent in a period."""

    dollars: float = 0.0
    unpriced: dict[str, TokenCounts] = field(default_factory=dict)  # by model
    estimated: float = 0.0  # a part of `dollars`, which is stored under ~ACCOUNT

    def add(self, dollars: float, estimated: float, unpriced: Unpriced | None = None) -> None:
        self.dollars += dollars
        self.estimated += estimated
        if unpriced:
            model, tokens = unpriced
            self.unpriced[model] = tokens.plus(self.unpriced.get(model, TokenCounts()))


@dataclass(frozen=True)
class Notes:
    """What is saved in one transaction with the sums."""

    # These two replace what was saved before. `journal` names the files that are taken in.
    in_flight: dict[str, Entry] = field(default_factory=dict)
    journal: list[str] = field(default_factory=list)
    unpriced: dict[Place, Sequence[float]] = field(default_factory=dict)  # as in TokenCounts
    batches: dict[str, Batch] = field(default_factory=dict)
    threads: dict[str, Thread] = field(default_factory=dict)


def profile_account(profile: str) -> str:
    return f"profile:{profile}"


def renamed(account: str, old: str, new: str) -> str:
    """Return an account's name once the profile `old` is called `new`."""
    # Besides its own, a profile has run:TOOL:PROFILE for each tool with a daily or monthly budget.
    is_its = account.lstrip("~") == profile_account(old) or account.split(":")[2:] == [old]
    return account.removesuffix(old) + new if is_its else account


def moved(place: Place, old: str, new: str) -> Place:
    """Return a place once the profile `old` is called `new`."""
    key, accounts = place
    if key.profile != old:
        return place
    return key._replace(profile=new), tuple(renamed(name, old, new) for name in accounts)


# Tables whose rows are added to: their keys, and their numbers. `totals` repeats `usage` by one
# column at a time, for each day and each month, so that the usual reports read few rows.
# `grant_id` is an account. Its `period` is a day; format 1 also has months, and "total".
_SUMMED: dict[str, tuple[Sequence[str], Sequence[str]]] = {
    "usage": (UsageKey._fields, Tally._fields),
    "totals": (("dimension", "grain", "period", "value"), Tally._fields),
    "unpriced": (("grant_id", "period", "model"), TokenCounts._fields),
    "spending": (("grant_id", "period"), ("dollars",)),
}
_CREATE = {
    name: f"""CREATE TABLE {name} (
        {", ".join(f"{column} TEXT NOT NULL" for column in key)},
        {", ".join(f"{column} NUMERIC NOT NULL" for column in numbers)},
        PRIMARY KEY ({", ".join(key)})) WITHOUT ROWID"""
    for name, (key, numbers) in _SUMMED.items()
}
_ADD = {
    name: f"""INSERT INTO {name} VALUES ({", ".join("?" for _ in (*key, *numbers))})
        ON CONFLICT ({", ".join(key)})
        DO UPDATE SET {", ".join(f"{n} = {n} + excluded.{n}" for n in numbers)}"""
    for name, (key, numbers) in _SUMMED.items()
}
_NOTES = (
    "CREATE TABLE IF NOT EXISTS batches (id TEXT PRIMARY KEY, batch TEXT NOT NULL) WITHOUT ROWID",
    "CREATE TABLE IF NOT EXISTS in_flight (charge TEXT NOT NULL)",
    "ALTER TABLE in_flight ADD COLUMN id TEXT",
    "CREATE TABLE journal (name TEXT NOT NULL)",
    "CREATE TABLE threads (id TEXT NOT NULL, thread TEXT NOT NULL)",
    # What the vault already has, so that a copy of this file is not counted twice. See bill/.
    """CREATE TABLE published (profile TEXT NOT NULL, day TEXT NOT NULL, state TEXT NOT NULL,
        PRIMARY KEY (profile, day)) WITHOUT ROWID""",
)


def _migration(keys: int, numbers: int) -> list[str]:
    """Return the steps from a format that had only the first so many keys and numbers."""
    key = ", ".join([*UsageKey._fields[:keys], *["''"] * (len(UsageKey._fields) - keys)])
    tally = [*Tally._fields[:numbers], *["0"] * (len(Tally._fields) - numbers)]
    return [
        "ALTER TABLE usage RENAME TO old_usage",
        "ALTER TABLE totals RENAME TO old_totals",
        *(_CREATE[name] for name in ("usage", "totals", "unpriced")),
        *_NOTES,
        f"INSERT INTO usage SELECT {key}, {', '.join(tally)} FROM old_usage",
        f"""INSERT INTO totals
            SELECT dimension, grain, period, value, {", ".join(tally)} FROM old_totals""",
        *(
            f"""INSERT INTO totals
            SELECT '{added}', grain, period, '', {", ".join(f"sum({n})" for n in tally)}
            FROM old_totals WHERE dimension = 'profile' GROUP BY grain, period"""
            for added in UsageKey._fields[keys:]
        ),
        f"""INSERT INTO unpriced SELECT '{profile_account("")}' || profile, day, model,
            {", ".join(f"sum({n})" for n in Tally._fields[2:COST])}, 0
            FROM usage WHERE unpriced AND NOT cost GROUP BY profile, day, model""",
        "DROP TABLE old_usage",
        "DROP TABLE old_totals",
    ]


_PROFILES_SPENDING = f"""INSERT INTO spending SELECT '{profile_account("")}' || value, period, cost
    FROM totals WHERE dimension = 'profile' AND grain = 'day'"""
FORMAT = Format(
    "usage_unavailable",
    3,
    "; ".join(["BEGIN", *_CREATE.values(), *_NOTES, "COMMIT"]),
    {1: [*_migration(4, 12), _PROFILES_SPENDING], 2: _migration(6, 14)},
)


def add(path: Path, sums: Sums, notes: Notes | None = None) -> None:
    """Save all of it or, on an error, none."""
    check(path)
    notes = notes or Notes()
    with FORMAT.open(path, "write") as db:
        db.execute("PRAGMA journal_mode = WAL")  # so that no reader can block a write
        db.execute("BEGIN IMMEDIATE")
        _add(db, sums)
        for (key, accounts), tokens in notes.unpriced.items():
            db.executemany(_ADD["unpriced"], [(a, key.day, key.model, *tokens) for a in accounts])
        db.execute("DELETE FROM in_flight")
        db.executemany("INSERT INTO in_flight (id, charge) VALUES (?, ?)", _json(notes.in_flight))
        db.execute("DELETE FROM journal")
        db.executemany("INSERT INTO journal VALUES (?)", zip(notes.journal))
        db.executemany("INSERT OR REPLACE INTO batches VALUES (?, ?)", _json(notes.batches))
        if notes.threads:
            db.executemany("INSERT INTO threads VALUES (?, ?)", _json(notes.threads))
            db.execute("DELETE FROM threads WHERE rowid <= last_insert_rowid() - ?", (MAX_THREADS,))
        db.execute("COMMIT")


def move_spending(path: Path, old: str, new: str) -> None:
    with FORMAT.open(path, "write") as db:
        db.execute("BEGIN IMMEDIATE")
        for table in ("spending", "unpriced"):
            for account, *rest in db.execute(f"SELECT * FROM {table}").fetchall():
                if (name := renamed(account, old, new)) != account:
                    db.execute(f"DELETE FROM {table} WHERE grant_id = ?", (account,))
                    db.execute(_ADD[table], (name, *rest))
        for table, column, where in (
            ("usage", "profile", "profile = ?"),
            ("totals", "value", "dimension = 'profile' AND value = ?"),
        ):
            at = _SUMMED[table][0].index(column)
            rows = db.execute(f"SELECT * FROM {table} WHERE {where}", (old,)).fetchall()
            db.execute(f"DELETE FROM {table} WHERE {where}", (old,))
            db.executemany(_ADD[table], ((*row[:at], new, *row[at + 1 :]) for row in rows))
        for name, text in db.execute("SELECT id, batch FROM batches").fetchall():
            each = Batch.read(text)
            text = json.dumps(each._replace(place=moved(each.place, old, new)))
            db.execute("UPDATE batches SET batch = ? WHERE id = ?", (text, name))
        db.execute(  # the record of what the vault has stays with the sums that it is about
            """UPDATE OR REPLACE published SET profile = ?2 || substr(profile, length(?1) + 1)
            WHERE instr(profile, ?1) = 1""",
            (f"{old}/", f"{new}/"),
        )
        db.execute("COMMIT")


def left_over(path: Path) -> Notes:
    """Return what the last daemon had in flight, the journals it took in, and its threads."""
    verify(path, "spending", "unpriced")  # so that `status` knows before a budget needs them
    in_flight = _select(path, "SELECT coalesce(id, rowid), charge FROM in_flight")
    threads = _select(path, "SELECT id, thread FROM threads ORDER BY rowid")
    return Notes(
        {name: Entry.read(json.loads(text)) for name, text in in_flight},
        [name for (name,) in _select(path, "SELECT name FROM journal")],
        threads={name: Thread(*json.loads(text)) for name, text in threads},
    )


def balances(path: Path, wanted: Sequence[tuple[str, str]]) -> list[Balance]:
    """Return the balance of each account in a period: a day, a month, or empty for all time."""
    check(path)
    found = [Balance() for _ in wanted]
    if os.path.lexists(path):
        where = "WHERE grant_id = ?1 AND period BETWEEN ?2 AND ?2 || '~'"
        dollars = f"SELECT total(dollars) FROM spending {where}"
        tokens = f"SELECT model, {', '.join(TokenCounts._fields)} FROM unpriced {where}"
        with FORMAT.open(path, "read") as db:
            db.execute("BEGIN")  # one lock for all
            for balance, key in zip(found, wanted, strict=True):
                (balance.dollars,) = db.execute(dollars, key).fetchone()
                (balance.estimated,) = db.execute(dollars, (f"~{key[0]}", key[1])).fetchone()
                for model, *counts in db.execute(tokens, key):
                    balance.add(0, 0, (model, TokenCounts(*counts)))
    return found


def batch(path: Path, name: str) -> Batch | None:
    found = _select(path, "SELECT batch FROM batches WHERE id = ?", (name,))
    return Batch.read(found[0][0]) if found else None


def report(
    path: Path,
    by: Sequence[str],
    span: tuple[str, str],
    only: Mapping[str, str],
    after: Sequence[str] | None,
    limit: int = -1,
) -> Iterator[Any]:
    """Yield sorted rows of the `by` columns and then a Tally's, starting after `after`."""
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
    check(path)
    if os.path.lexists(path):
        with FORMAT.open(path, "read") as db:
            yield from db.execute(query, (*values, *(after or ()), limit))


def check(path: Path) -> None:
    """Raise if the file is empty or unreadable. A new one would reset the budgets."""
    if os.path.isfile(path) and os.path.getsize(path) == 0:
        raise FORMAT.damaged(path, f"{path} is empty")
    if os.path.lexists(path) and not os.access(path, os.R_OK):
        fix = shlex.join(["ls", "-l", str(path)])
        raise AuthctlError("usage_unavailable", f"{path} cannot be read", fix)


def verify(path: Path, *tables: str) -> None:
    """Raise if a page of these tables, or of any, is damaged."""
    for what in tables or ("1",):  # a number is how many faults to look for
        if _select(path, f"PRAGMA quick_check({what})") not in ([], [("ok",)]):
            raise FORMAT.damaged(path, f"{path} is damaged")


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
            db.executemany(_ADD["spending"], [(name, key.day, tally[COST]) for name in accounts])
        if guess := tally[ESTIMATED]:
            db.executemany(_ADD["spending"], [(f"~{name}", key.day, guess) for name in accounts])


def _json(notes: Mapping[str, object]) -> list[tuple[str, str]]:
    return [(name, json.dumps(note)) for name, note in notes.items()]


def _place(stored: Sequence[Any]) -> Place:
    return UsageKey(*stored[0]), tuple(stored[1])


def _unpriced(stored: Sequence[Any] | None) -> Unpriced | None:
    return (stored[0], TokenCounts(*stored[1])) if stored else None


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


def _select(path: Path, query: str, values: Sequence[object] = ()) -> list[Any]:
    check(path)
    return FORMAT.select(path, query, values)
