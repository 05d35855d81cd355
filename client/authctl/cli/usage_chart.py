"""From the daemon's sums to the figures that `usage` reports, and to a table with bars."""

import os
from collections.abc import Sequence
from typing import Any

from authctl.cli.table import Cell, console, table
from authctl.cli.terminal import say
from authctl.common import amounts

Sums = dict[str, Any]

TOKENS = ("input_tokens", "output_tokens", "cache_read_tokens", "cache_write_tokens")
_COUNTS = ("requests", "errors", *TOKENS)
_COSTS = ("cost", "estimated_cost", "subscription_cost", "unpriced", "estimated")
_SUMMED = (*_COUNTS, *_COSTS, "timed", "first_byte_seconds", "seconds", "lookups")


def total(rows: Sequence[Sums]) -> Sums:
    return {name: sum(row[name] for row in rows) for name in _SUMMED}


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


FIELDS = tuple(shown(total([])))


MAX_ROWS = 40
_HEADS = ("REQS", "ERRS", "IN", "OUT", "CACHE R/W", "TIME", "COST")
_EIGHTHS = " ▏▎▍▌▋▊▉"
_BAR = (4, 24)  # the least and the most columns


def draw(by: Sequence[str], rows: list[Sums], since: str | None, until: str) -> None:
    span = f"from {since} to {until}" if since else f"up to {until}"
    if not rows:
        say(f"No usage {span}. Only what goes through the proxy counts: authctl run -- TOOL")
        return
    whole = total(rows)
    weights = ("cost",) if whole["cost"] else TOKENS

    def weight(row: Sums) -> float:
        return float(sum(row[name] for name in weights))

    def figures(sums: Sums) -> list[str]:
        apart = [amounts.dollars(sums["subscription_cost"])] if whole["subscription_cost"] else []
        return _figures(sums) + apart

    def summary(label: str, sums: Sums) -> list[str]:
        return [label, *[""] * (len(by) - 1), *figures(sums)]

    if by[0] == "day":
        rows, rest = rows[-MAX_ROWS:], rows[:-MAX_ROWS]
    else:
        rows = sorted(rows, key=weight, reverse=True)
        rows, rest = rows[:MAX_ROWS], rows[MAX_ROWS:]
    numbers = (*_HEADS, "SUBSCRIPTION") if whole["subscription_cost"] else _HEADS
    heads = [*map(str.upper, by), *numbers]
    lines = [[*(_label(row, name) for name in by), *figures(row)] for row in rows]
    ends = [summary(f"{len(rest)} more", total(rest))] if rest else []
    ends += [summary("total", whole)] if len(rows) > 1 else []

    out = console()
    used = sum(max(map(len, column)) + 2 for column in zip(heads, *lines, *ends, strict=True))
    room = min(out.width - used, _BAR[1]) if out.width - used >= _BAR[0] else 0
    most, blocks = max(map(weight, rows)) or 1.0, out.encoding.startswith("utf")
    cells: list[list[Cell]] = [
        [*line, (_bar(weight(row) / most * room, blocks), "cyan")]
        for line, row in zip(lines, rows, strict=True)
    ]
    cells += [[(words, "bold") for words in (*line, "")] for line in ends]
    if room:
        out.print(table([*heads, ""], cells, right=numbers))
    else:  # whole figures matter more than bars
        out.width = max(out.width, used)
        out.print(table(heads, [line[: len(heads)] for line in cells], right=numbers))
    bars = ", and the bars show tokens" if weights == TOKENS else ""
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
    return (
        f"~/{name[len(home) :]}" if column == "project" and name.startswith(home) else name or "-"
    )


def _figures(sums: Sums) -> list[str]:
    figures = shown(sums)
    cost, seconds = figures["billed_usd"], figures["mean_seconds"]
    about, more = (
        "~" * bool(cost and sums["estimated_cost"]),
        "+" * bool(sums["unpriced"] or sums["lookups"]),
    )
    read, written = sums["cache_read_tokens"], sums["cache_write_tokens"]
    return [
        *(amounts.count(sums[name]) for name in ("requests", "errors", *TOKENS[:2])),
        f"{amounts.count(read)}/{amounts.count(written)}",
        "-" if seconds is None else amounts.duration(seconds),
        "unknown" if cost is None else about + amounts.dollars(cost) + more,
    ]


def _bar(columns: float, blocks: bool) -> str:
    """Anything above zero shows."""
    if not blocks:
        return "#" * max(round(columns), columns > 0)
    whole, part = divmod(max(round(columns * 8), columns > 0), 8)
    return "█" * whole + _EIGHTHS[part].strip()
