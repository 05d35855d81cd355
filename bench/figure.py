"""One line of the results, and the target that judges it."""

import math
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

MB = 1_000_000


class Figure(NamedTuple):
    work: str
    ours: str
    beside: str
    value: float  # what the target is about
    unit: str
    limit: float | None = None  # None for a line that only gives context
    at_least: bool = False
    rounds: Sequence[float] = ()  # the value in each

    @property
    def met(self):
        return self.value >= self.limit if self.at_least else self.value <= self.limit

    @property
    def result(self):
        return number(self.value) + self.unit

    @property
    def target(self):
        return f"{'≥' if self.at_least else '≤'} {self.limit:g}{self.unit}"


def ratio(work, ours, peer, theirs, show, limit=None, *, at_least=False, inverse=False):
    """Ours over theirs, from each side's rounds. `inverse` says "times faster" of two times."""
    above, below = (theirs, ours) if inverse else (ours, theirs)
    each = [a / b for a, b in zip(above, below, strict=True)]
    return Figure(
        work,
        show(median(ours)),
        f"{peer}: {show(median(theirs))}",
        median(above) / median(below),
        "x faster" if inverse else "x",
        limit,
        at_least or inverse,
        each,
    )


def growth(work, before, after, limit_mb):
    beside = f"before: {megabytes(before)}"
    return Figure(work, megabytes(after), beside, (after - before) / MB, " MB more", limit_mb)


def p99(values):
    return sorted(values)[math.ceil(len(values) * 0.99) - 1]


def number(value):
    """Three significant digits, and never an exponent."""
    if abs(value) >= 100 or value == int(value):
        return f"{value:,.0f}"
    return f"{value:.{2 - max(math.floor(math.log10(abs(value))), -1)}f}"


def duration(seconds):
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{number(seconds * scale)} {unit}"


def megabytes(size):
    return f"{number(size / MB)} MB"


def per_second(rate):
    return f"{number(rate)}/s"
