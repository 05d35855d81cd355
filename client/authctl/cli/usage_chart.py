"""From the daemon's sums to the figures that `usage` reports, and to a table with bars."""

import os
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import Any

from authctl.cli.table import Cell, console, table
from authctl.cli.terminal import say
from authctl.common import amounts

Sums = dict[str, Any]

TOKENS = ("input_tokens", "output_tokens", "cache_read_tokens", "cache_write_tokens")
_COUNTS = ("requests", "errors", *TOKENS)
_COSTS = ("cost", "estimated_cost", "subscription_cost", "unpriced", "estimated")
_SUMMED = (*_COUNTS, *_COSTS, "timed", "first_byte_seconds", "seconds", "lookups")
_tokens = itemgetter(*TOKENS)
MAX_ROWS = 40
_HEADS = ("REQS", "ERRS", "IN", "OUT", "CACHE R/W", "TIME", "COST", "SUBSCRIPTION")
_EIGHTHS = " ▏▎▍▌▋▊▉"
_BAR = (4, 24)  # the least and the most columns


def total(rows: Sequence[Sums]) -> Sums:
    return {name: sum(map(itemgetter(name), rows)) for name in _SUMMED}


def shown(sums: Sums) -> dict[str, Any]:
    """A cost that is not known is None, never 0."""
    timed, unknown = sums["timed"], (sums["unpriced"] or sums["lookups"]) and not sums["cost"]
    return {
        **{name: sums[name] for name in _COUNTS},
        "cost_usd": None if unknown else round(sums["cost"], 8),
        "unpriced_requests": sums["unpriced"],
        "estimated_requests": sums["estimated"],
        "mean_first_byte_seconds": round(sums["first_byte_seconds"] / timed, 4) if timed else None,
        "mean_seconds": round(sums["seconds"] / timed, 4) if timed else None,
        "billed_usd": None if unknown else abs(round(sums["cost"] - sums["subscription_cost"], 8)),
        "subscription_usd": round(sums["subscription_cost"], 8),
        "estimated_usd": round(sums["estimated_cost"], 8),
        "uncounted_lookups": sums["lookups"],
    }


def _size(row: Sums) -> tuple[float, int]:
    return row["cost"], sum(_tokens(row))


def draw(by: Sequence[str], pages: Iterable[list[Sums]], span: str) -> None:
    """Print the latest days or the dearest rows. However many there are, only a page is held."""
    rows: list[Sums] = []
    rest, more = total([]), 0
    for page in pages:
        rows = page[::-1] + rows if by[0] == "day" else sorted(rows + page, key=_size, reverse=True)
        rest, more = total([rest, *rows[MAX_ROWS:]]), more + len(rows[MAX_ROWS:])
        del rows[MAX_ROWS:]
    if not rows:
        say(f"No usage {span}. Only what goes through the proxy counts: authctl run -- TOOL")
        return
    rows, whole = rows[::-1] if by[0] == "day" else rows, total([rest, *rows])
    numbers = _HEADS if whole["subscription_cost"] else _HEADS[:-1]
    heads = [*map(str.upper, by), *numbers]
    ends = [(f"{more} more", rest)] * bool(more) + [("total", whole)] * (len(rows) > 1)
    named = [([_label(row, name) for name in by], row) for row in rows]
    named += [([label, *[""] * (len(by) - 1)], sums) for label, sums in ends]
    lines = [[*names, *_figures(sums)][: len(heads)] for names, sums in named]

    out = console()
    used = sum(max(map(len, column)) + 2 for column in zip(heads, *lines, strict=True))
    # Whole figures matter more than bars.
    room, out.width = min(out.width - used, _BAR[1]), max(out.width, used)
    cells: list[list[Cell]] = [[*line] for line in lines[: len(rows)]]
    cells += [[(words, "bold") for words in line] for line in lines[len(rows) :]]
    if room >= _BAR[0]:
        sizes = [_size(row)[not whole["cost"]] for row in rows]
        heads.append("")
        for line, size in zip(cells, sizes + [0] * len(ends), strict=True):
            line.append((_bar(size / (max(sizes) or 1) * room, out.encoding), "cyan"))
    out.print(table(heads, cells, right=numbers))
    bars = "" if whole["cost"] else ", and the bars show tokens"
    say(f"Usage {span}. Costs are at list prices{bars}.")
    if whole["subscription_cost"]:
        say("SUBSCRIPTION is what the API would have charged. It is not billed, nor part of COST.")
    if whole["estimated_cost"]:
        part = amounts.dollars(whole["estimated_cost"])
        say(f"~ {part} is estimated, for requests with no final counts: {whole['estimated']}.")
    if whole["unpriced"]:
        say(
            f"Requests whose cost is unknown: {whole['unpriced']}. They used a model that needs a "
            "price in the config, made a batch whose results are not fetched yet, or started work "
            "that is billed later and not in the reply, as managed agents' calls do."
        )
    say_uncounted(whole["lookups"])


def say_uncounted(lookups: int) -> None:
    if lookups:
        say(
            f"Look-ups whose calls are not counted: {lookups}. `headers` and `token` hand out the "
            "secret, so those calls pass no proxy. To see who asked: authctl log --event reveal"
        )


def _label(row: Sums, column: str) -> str:
    name, home = str(row[column]), os.path.expanduser("~/")
    is_home = column == "project" and name.startswith(home)
    return f"~/{name.removeprefix(home)}" if is_home else name or "-"


def _figures(sums: Sums) -> list[str]:
    figures = shown(sums)
    cost, seconds = figures["billed_usd"], figures["mean_seconds"]
    about = "~" * bool(cost and sums["estimated_cost"])
    more = "+" * bool(sums["unpriced"] or sums["lookups"])
    read, written = sums["cache_read_tokens"], sums["cache_write_tokens"]
    return [
        *(amounts.count(sums[name]) for name in ("requests", "errors", *TOKENS[:2])),
        f"{amounts.count(read)}/{amounts.count(written)}",
        "-" if seconds is None else amounts.duration(seconds),
        "unknown" if cost is None else about + amounts.dollars(cost) + more,
        amounts.dollars(sums["subscription_cost"]),
    ]


def _bar(columns: float, encoding: str) -> str:
    """Anything above zero shows."""
    if not encoding.startswith("utf"):
        return "#" * max(round(columns), columns > 0)
    whole, part = divmod(max(round(columns * 8), columns > 0), 8)
    return "█" * whole + _EIGHTHS[part].strip()
