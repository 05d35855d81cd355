"""The results as a table, and their place in the docs."""

import datetime
import os
import platform
import re
import subprocess
from pathlib import Path

from bench.figure import number
from bench.lab import PRODUCT, TOOLS, output_of
from harness.isolation import ROOT

PAGE = ROOT / "docs/benchmarks.md"
_START, _END = "<!-- results -->", "<!-- end of results -->"
_COLUMNS = ("Work", "authctl", "Beside", "Result (range)", "Target")


def table(figures):
    """Markdown, padded so that it reads in a terminal too."""
    rows = [_COLUMNS, *map(_cells, figures)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def across(runs):
    """For each line, the run with the median result. Its range becomes that of all the runs."""
    lines = {}
    for figure in (figure for run in runs for figure in run):
        lines.setdefault(figure.work, []).append(figure)
    assert all(len(each) <= len(runs) for each in lines.values()), "two lines have one name"
    if len(runs) == 1:
        return runs[0]
    ranked = [sorted(each, key=lambda figure: figure.value) for each in lines.values()]
    return [each[len(each) // 2]._replace(rounds=[f.value for f in each]) for each in ranked]


def machine():
    """Ask before the run, so that the load is that of other programs."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    litellm = next(TOOLS.resolve().parent.glob("lib/*/site-packages/litellm-*.dist-info")).stem
    versions = [
        output_of(PRODUCT / "python", "-V").strip(),
        _version("ssh", "-V").split()[0].replace("_", " "),
        _version("nginx", "-v").split()[-1].replace("/", " "),
        litellm.replace("litellm-", "LiteLLM "),
    ]
    return (
        f"Measured on {datetime.date.today()} on {len(os.sched_getaffinity(0))} cores of "
        f"{model[1] if model else platform.machine()}, at a load average of "
        f"{os.getloadavg()[0]:.1f} beforehand.\n{', '.join(versions)}."
    )


def write(figures, machine, page=PAGE):
    before, start, rest = page.read_text().partition(_START)
    _, end, after = rest.partition(_END)
    assert start and end, f"{page} must hold {_START} and then {_END}"
    judged = table([figure for figure in figures if figure.limit is not None])
    page.write_text("\n\n".join((before + start, judged, machine, end + after)))


def _cells(figure):
    rounds = figure.rounds
    spread = f" ({number(min(rounds))} to {number(max(rounds))})" if len(rounds) > 1 else ""
    target = "" if figure.limit is None else figure.target + ("" if figure.met else ", **missed**")
    return figure.work, figure.ours, figure.beside, figure.result + spread, target


def _version(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stderr
