"""Tables and paragraphs on the terminal."""

import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table


def _console() -> Console:
    # No markup, since names come from the user's spec. A file gets wide lines rather than cut cells.
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 120
    return console


def _printable(value: object) -> str:
    """Characters that the output's encoding lacks become escapes, before any column is measured."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    # A path that the locale could not decode holds its bytes as surrogates.
    text = str(value).encode(errors="surrogateescape").decode(errors="backslashreplace")
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str) -> None:
    _console().print(_printable(text), end="\n\n")


def show_table(
    title: str, headings: Sequence[str], groups: Iterable[Iterable[Sequence[object]]], text_columns: int = 1
) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, heading in enumerate(headings):
        table.add_column(_printable(heading), justify="left" if position < text_columns else "right", overflow="fold")
    for group in groups:
        for row in group:
            table.add_row(*map(_printable, row))
        table.add_section()
    say(title)
    _console().print(table, "")


def show_markdown(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    """A table to paste elsewhere, so no line is folded or cut."""
    cells = [[_printable(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    say(title)
    for row in cells:
        pairs = enumerate(zip(row, widths, strict=True))
        padded = (cell.ljust(width) if place < text_columns else cell.rjust(width) for place, (cell, width) in pairs)
        print(f"| {' | '.join(padded)} |")
    print(flush=True)
