"""A summary as text, and as HTML for a notebook."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple


class Page(NamedTuple):
    """Of one fit."""

    title: str
    facts: dict[str, str]
    cells: list[list[str]]  # the heads, and then a row for each estimate, which begins with its name


def as_text(pages: Sequence[Page], footer: str) -> str:
    def of_page(page: Page) -> str:
        indent, widths = max(map(len, page.facts)), [max(map(len, column)) for column in zip(*page.cells, strict=True)]
        facts = [f"{name:{indent}}  {value}" for name, value in page.facts.items()]
        rows = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in page.cells]
        return "\n".join([page.title, *facts, "", *map(str.rstrip, rows)])

    return "\n\n".join(filter(None, [*map(of_page, pages), footer]))


def as_html(pages: Sequence[Page], footer: str) -> str:
    def cell(tag: str, side: str, text: str) -> str:
        return f'<{tag} style="text-align: {side}; padding: 0.1em 0.6em; white-space: nowrap">{escape(text)}</{tag}>'

    def of_page(page: Page) -> str:
        facts = [cell("th", "left", name) + cell("td", "left", value) for name, value in page.facts.items()]
        rows = [
            cell("th", "left", row[0]) + "".join(cell("td" if number else "th", "right", text) for text in row[1:])
            for number, row in enumerate(page.cells)
        ]
        tables = ("<table>" + "".join(f"<tr>{row}</tr>" for row in part) + "</table>" for part in (facts, rows))
        return f"<p><b>{escape(page.title)}</b></p>{'<br>'.join(tables)}"

    # These classes keep a notebook from reading a name with dollar signs as mathematics.
    body = "".join(map(of_page, pages)) + f"<p>{escape(footer)}</p>" * bool(footer)
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
