"""Usage as the bill keeps it: a Tally's numbers under a key of names. There is no I/O here."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import Any

from authctl.common.text import printable
from authctld.api.cost import LONGEST_ANSWER
from authctld.api.models import ModelTable, TokenCounts
from authctld.config import fields
from authctld.usage.database import COST, Tally

# Not `run`, which is close to a single request.
KEY = ("day", "profile", "machine", "tool", "model", "project", "repo", "account")
# What one entry in the vault may hold. Past either, rows lose names in this order.
MAX_ROWS, MAX_BYTES = 2000, 400_000
_EXPENDABLE = ("project", "machine", "tool", "model", "account", "repo")

Key = tuple[str, ...]
Rows = dict[Key, Sequence[float]]


def added(*parts: Iterable[tuple[Key, Sequence[float]]]) -> Rows:
    """Add up the rows that have the same key, and drop those that come to nothing."""
    groups = defaultdict(list)
    for part in parts:
        for key, tally in part:
            groups[key].append(tally)
    sums = {k: [round(sum(n), 9) for n in zip(*each, strict=True)] for k, each in groups.items()}
    return {key: tally for key, tally in sums.items() if any(tally)}


def less(rows: Rows, taken: Rows) -> Rows:
    return added(rows.items(), ((key, [-n for n in tally]) for key, tally in taken.items()))


def grouped(rows: Rows, by: Callable[[Key], str]) -> defaultdict[str, Rows]:
    groups: defaultdict[str, Rows] = defaultdict(dict)
    for key, tally in rows.items():
        groups[by(key)][key] = tally
    return groups


def worth(rows: Rows, models: ModelTable) -> float:
    """Return the dollars that a budget counts. A call of unknown cost is not free."""
    dollars = 0.0
    for key, numbers in rows.items():
        tally: Any = Tally._make(numbers)
        if not (model := key[KEY.index("model")]):  # such as a batch, whose size no row tells
            dollars += tally.unpriced * models.assumed(model, LONGEST_ANSWER)
        elif tally.unpriced > 0 and not tally.cost:
            dollars += models.assumed(model, TokenCounts(*tally[2:COST]))
        dollars += tally.cost
    return round(dollars, 9)


def fitted(rows: Rows) -> Rows:
    """Blank the names that spent least, until the rows fit in one entry. No sum is lost."""
    for most in (100, 10, 0):
        for at in map(KEY.index, _EXPENDABLE):
            if len(rows) <= MAX_ROWS and len(ascii(rows)) <= MAX_BYTES:
                return rows
            spent: defaultdict[str, float] = defaultdict(float)
            for key, tally in rows.items():
                spent[key[at]] += tally[COST]
            kept = set(sorted(spent, key=spent.__getitem__, reverse=True)[:most])
            rows = added(
                (key if key[at] in kept else (*key[:at], "", *key[at + 1 :]), tally)
                for key, tally in rows.items()
            )
    return rows


def encode(rows: Rows) -> dict[str, Any]:
    """The columns are named, so that a later release can add one."""
    return {"columns": [*KEY, *Tally._fields], "rows": [[*k, *n] for k, n in rows.items()]}


def decode(table: Mapping[str, Any], **names: str) -> Rows:
    """Read what `encode` wrote, with `names` in place of its own. Others can write there."""
    found = []
    for row in table["rows"]:
        cells: dict[str, Any] = dict(zip(table["columns"], row, strict=True)) | names
        key = tuple(printable(cells.get(name, "")[:1024]) for name in KEY)
        tally = [cells.get(name, 0) for name in Tally._fields]
        if str(date.fromisoformat(key[0])) != key[0]:
            raise ValueError
        for number in tally:
            fields.amount(abs(number))  # a correction can be negative
        found.append((key, tally))
    return added(found)
