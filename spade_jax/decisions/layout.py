"""Paragraphs and tables in plain text."""

import textwrap
from collections.abc import Sequence

from rich.cells import cell_len

WIDTH = 100


def paragraph(*sentences: str) -> str:
    """The sentences, wrapped without breaking an option or a name."""
    text = " ".join(filter(None, sentences))
    return textwrap.fill(text, WIDTH, break_long_words=False, break_on_hyphens=False)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Columns of text, the first aligned left and the others right.

    >>> print(table([["term", "free"], ["x", "1.5"]]))
      term  free
      x      1.5
    """
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for label, *cells in rows:
        rest = (" " * (w - cell_len(c)) + c for c, w in zip(cells, widths[1:], strict=True))
        lines.append("  ".join(["", label + " " * (widths[0] - cell_len(label)), *rest]).rstrip())
    return "\n".join(lines)


def counted(count: int, noun: str) -> str:
    """A count with its noun, in the plural if need be."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """A share as a percentage, which never rounds to none or all."""
    if 0.995 <= share < 1:
        return "over 99%"
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"
