"""Tables and live views for people."""

import shutil
import sys
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NoReturn, TypeVar

from authctl.common.text import printable

if TYPE_CHECKING:
    from rich.console import Console, Group
    from rich.table import Table
    from rich.text import Text

# Plain text, or text and a style. Never markup: it may come from anywhere.
Cell = str | tuple[str, str]
T = TypeVar("T")
_WATCH_EVERY = 1.0


def console() -> "Console":
    """It honours NO_COLOR, and wraps only for a terminal."""
    from rich.console import Console

    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 10_000
    return Console(width=width, highlight=False, markup=False, emoji=False)


def styled(*cells: Cell) -> "Text":
    from rich.text import Text

    pairs = ((cell, "") if isinstance(cell, str) else cell for cell in cells)
    return Text.assemble(*((printable(words), style) for words, style in pairs))


def note(message: str, fix: str | None) -> "Text":
    return styled(f"{message}. Run: ", (fix, "bold")) if fix else styled(f"{message}.")


def table(
    heads: Sequence[str],
    rows: Sequence[Sequence[Cell]],
    right: Sequence[str] = (),
    shorten: Sequence[str] = (),
) -> "Table":
    """`right` names the columns of numbers. Those in `shorten` are cut to fit the terminal."""
    from rich.table import Table

    cells = [[styled(cell) for cell in row] for row in rows]
    widths = [max([len(head), *(row[i].cell_len for row in cells)]) for i, head in enumerate(heads)]
    room = shutil.get_terminal_size().columns
    gap = 1 if shorten and sum(widths) + 2 * (len(heads) - 1) > room else 2
    for _ in range(sum(widths) + gap * (len(heads) - 1) - room if shorten else 0):
        widest = max(map(heads.index, shorten), key=widths.__getitem__)
        widths[widest] = max(widths[widest] - 1, 1)
    result = Table(box=None, pad_edge=False, header_style="dim", padding=(0, gap, 0, 0))
    for head, width in zip(heads, widths, strict=True):
        result.add_column(
            head,
            justify="right" if head in right else "left",
            overflow="ellipsis" if shorten else "fold",
            no_wrap=bool(shorten),
            width=width if shorten else None,
        )
    for row in cells:
        result.add_row(*row)
    return result


def watch(state: T, fetch: Callable[[], T], render: Callable[[T], "Group | str"]) -> NoReturn:
    """Until interrupted: redrawn in place on a terminal, else printed whenever it has changed.

    A `str` is a line of JSON, and is always printed.
    """
    from rich.live import Live

    if sys.stdout.isatty() and not isinstance(render(state), str):
        with Live(console=console(), auto_refresh=False) as live:
            while True:
                columns, lines = shutil.get_terminal_size()
                if (columns, lines) != live.console.size:
                    live.console.size = (columns, lines)
                    live.console.clear()  # the terminal has wrapped the old lines anew
                live.update(render(state), refresh=True)
                time.sleep(_WATCH_EVERY)
                state = fetch()
    while True:
        if isinstance(view := render(state), str):
            print(view, flush=True)
        else:
            console().print(view)
        shown = repr(state)
        while repr(state) == shown:
            time.sleep(_WATCH_EVERY)
            state = fetch()
