"""Tables and live views for people."""

import shutil
import sys
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NoReturn, TypeVar

from authctl.common.text import printable

if TYPE_CHECKING:
    from rich.console import Console, RenderableType
    from rich.table import Table
    from rich.text import Text

# Plain text, or text and a style. Never markup: it may come from anywhere.
Cell = str | tuple[str, str]
View = Sequence["RenderableType"] | str  # lines and tables, or JSON
T = TypeVar("T")
_WATCH_EVERY = 1.0
_NARROW = 100  # columns


def console() -> "Console":
    """It honours NO_COLOR, and wraps only for a terminal."""
    from rich.console import Console

    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 10_000
    return Console(width=width, highlight=False, markup=False, emoji=False)


def styled(*cells: Cell, no_wrap: bool = False) -> "Text":
    from rich.text import Text

    pairs = ((cell, "") if isinstance(cell, str) else cell for cell in cells)
    return Text.assemble(*((printable(words), style) for words, style in pairs), no_wrap=no_wrap)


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

    gap = 1 if shorten and shutil.get_terminal_size().columns < _NARROW else 2
    result = Table(box=None, pad_edge=False, header_style="dim", padding=(0, gap, 0, 0))
    for head in heads:
        result.add_column(
            head,
            justify="right" if head in right else "left",
            overflow="ellipsis" if shorten else "fold",
            no_wrap=bool(shorten) and head not in shorten,  # rich narrows only the others
        )
    for row in rows:
        result.add_row(*(styled(cell, no_wrap=bool(shorten)) for cell in row))
    return result


def show(view: View) -> None:
    if isinstance(view, str):
        print(view, flush=True)
    else:
        console().print(*view, sep="\n")


def watch(state: T, fetch: Callable[[], T], render: Callable[[T], View]) -> NoReturn:
    """Redraw in place on a terminal. Otherwise, and for JSON, print each change."""
    from rich.console import Group
    from rich.live import Live

    if sys.stdout.isatty() and not isinstance(render(state), str):
        with Live(console=console(), auto_refresh=False) as live:
            while True:
                columns, lines = shutil.get_terminal_size()
                if (columns, lines) != live.console.size:
                    live.console.size = (columns, lines)
                    live.console.clear()  # the terminal has wrapped the old lines anew
                live.update(Group(*render(state)), refresh=True)
                time.sleep(_WATCH_EVERY)
                state = fetch()
    while True:
        show(render(state))
        shown = repr(state)
        while repr(state) == shown:
            time.sleep(_WATCH_EVERY)
            state = fetch()
