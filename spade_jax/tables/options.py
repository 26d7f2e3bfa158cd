"""The options that settle what a file leaves open."""

from dataclasses import dataclass
from typing import Literal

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
    """The worksheet of an xlsx file, by name or by number from 1."""

    def __post_init__(self) -> None:
        if self.header_line is not None and self.header_line < 1:
            raise ValueError(f"{option('header_line')} counts lines from 1. Give 1 or more.")
