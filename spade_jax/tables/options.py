"""The options that settle what a file leaves open."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from spade_jax._text import option


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How to read a table. Whatever is not given is worked out from the file."""

    columns: str | None = None
    """Names for all the columns, separated by commas. They replace the header, if there is one."""
    header_line: int | None = None
    """The line that holds the column names, counted from 1. Lines above it are skipped."""
    separator: str | None = None
    """What separates the cells: one character, "tab" or "space"."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark. The other mark then groups thousands."""
    encoding: str | None = None
    """The text encoding, such as cp1251 or shift_jis."""
    sheet: str | None = None
    """The worksheet of a workbook, by name or by number from 1."""
    missing: str | None = None
    """The cells that mean a missing value, such as "-999, ?". Labels such as NA are then kept."""

    def __post_init__(self) -> None:
        if self.header_line is not None and self.header_line < 1:
            raise ValueError(f"{option('header_line')} counts lines from 1. Give 1 or more.")
        if self.decimal not in (None, "point", "comma", ".", ","):
            raise ValueError(f"{option('decimal')} is {self.decimal!r}. Give point or comma.")


def missing_cells(given: str | Iterable[Any] | None) -> list[str] | None:
    """The cells that the option ``missing`` lists, as text with commas or as a list."""
    cells = given.split(",") if isinstance(given, str) else given
    cells = [cells] if isinstance(cells, int | float) else cells
    return None if cells is None else [str(cell).strip() for cell in cells]
