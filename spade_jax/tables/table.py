"""Named columns, from a file or a DataFrame, checked as they are used. Unused ones never are."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from spade_jax._text import listed, option, printable, quoted, suggestion
from spade_jax.features.parser import backticked
from spade_jax.tables.cells import is_missing, read_number, read_numbers
from spade_jax.tables.columns import matching_columns, tidy, without_unit
from spade_jax.tables.labels import Labels, read_labels
from spade_jax.tables.times import Stamps, looks_like_time, read_stamps

Column = Float[np.ndarray, " rows"]
Positions = Int[np.ndarray, " kept"]
OPENING_ROWS = 100


class Table(ABC):
    """Columns by name, whatever their letter case, spacing or units."""

    name = ""  # of the file, if there is one

    def __init__(self, columns: Sequence[str], length: int) -> None:
        self.columns, self.length = tuple(columns), length
        self.lines: Sequence[int] = range(length)
        #: The cells that count as missing labels, in place of the usual, and as missing numbers.
        self.missing: Sequence[str] | None = None
        self.units: Mapping[str, str] = {}  # of columns whose names do not give them
        self._read: dict[int, Column] = {}
        self._labelled: dict[int, Labels] = {}

    @abstractmethod
    def locate(self, row: int) -> str:
        """Where the user finds the row at this position, in words for a message."""

    @abstractmethod
    def _numbers(self, column: int) -> Column: ...

    @abstractmethod
    def _cells(self, column: int) -> list[str]: ...

    def _matches(self, name: str) -> list[int]:
        return matching_columns(name, self.columns)

    def _advice(self) -> str:
        """More to say about an unknown column."""
        return ""

    def __len__(self) -> int:
        return self.length

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    def position(self, name: str) -> int:
        """Which column a name means."""
        matches = self._matches(name)
        if not matches:
            choices = suggestion(name, filter(None, self.columns), spelling=without_unit)
            raise ValueError(f"There is no column {quoted(name)}. {choices}{self._advice()}")
        if len(matches) > 1:
            raise ValueError(
                f"{quoted(name)} could be any of the columns "
                f"{listed([self.columns[match] for match in matches])} (numbers "
                f"{', '.join(str(match + 1) for match in matches[:12])}). "
                "Write the full name in backticks, or give the columns distinct names."
            )
        return matches[0]

    def first_cell(self, column: int) -> str:
        """The first that is not missing among the opening rows, which shows a column's kind."""
        return next((own for own in self._cells(column)[:OPENING_ROWS] if not is_missing(own)), "")

    def in_degrees(self, name: str) -> bool:
        """Whether the table says that a column is in degrees."""
        column = self.columns[self.position(name)]
        unit = self.units.get(column) or tidy(column).removeprefix(without_unit(column))
        return bool(re.search(r"\bdeg(ree)?s?\b|°(?![CFK])", unit, re.IGNORECASE))

    def numbers(self, name: str) -> Column:
        """A column in float64, with NaN for missing cells. Text and infinities are refused."""
        column = self.position(name)
        if column not in self._read:
            values = self._without_codes(column)
            if (infinite := np.flatnonzero(np.isinf(values))).size:
                raise self._bad_cells(column, infinite.tolist(), "a finite number")
            self._read[column] = values
        return self._read[column].copy()

    def times(self, name: str) -> Column:
        """``numbers``, or for dates and clock times the seconds since the first of them."""
        stamps = self.stamps(name)
        return self.numbers(name) if stamps is None else stamps.elapsed()

    def stamps(self, name: str) -> Stamps | None:
        """A column of dates or clock times. None for any other."""
        column = self.position(name)
        with suppress(ValueError):
            self.numbers(name)
            return None
        return read_stamps(self._text(column), self.locate)

    def time_of(self, name: str, stamp: str) -> float:
        """A date or a clock time, on the scale that ``times`` gives a column."""
        if (stamps := self.stamps(name)) is None:
            raise ValueError(f"The column {quoted(name)} holds numbers. Give a number.")
        known = np.flatnonzero(~np.isnan(stamps.days))
        # Every date helps to settle the order of day and month, but a clock counts from its first.
        cells = np.array(self._text(self.position(name)), object)[
            known[: None if stamps.dated else 1]
        ]
        both = read_stamps([*cells, stamp], lambda _: "an end of the range")
        assert both is not None
        return float(both.elapsed()[-1])

    def labels(self, name: str) -> Labels:
        """A column as labels, such as those of clusters, trials or a factor's levels."""
        if (column := self.position(name)) not in self._labelled:
            self._labelled[column] = self._labels(column)
        return self._labelled[column]

    def _labels(self, column: int) -> Labels:
        return read_labels(self._cells(column), self.missing, self.columns[column])

    def _without_codes(self, column: int) -> Column:
        values = self._numbers(column)
        codes = np.array([read_number(cell, ".") for cell in self.missing or ()], float)
        return np.where(np.isin(values, codes), np.nan, values)

    def _text(self, column: int) -> list[str]:
        """The cells, with those that the user calls missing left empty."""
        cells, missing = self._cells(column), set(self.missing or ())
        return ["" if cell.strip() in missing else cell for cell in cells] if missing else cells

    def to_frame(self) -> Any:
        """A DataFrame, in which a column that does not read as numbers stays text."""
        import pandas as pd  # slow to import, and needed only here

        frame = pd.DataFrame(dict(enumerate(map(self._values, range(len(self.columns))))))
        frame.attrs["missing"] = self.missing
        return frame.set_axis(list(self.columns), axis=1)

    def _values(self, column: int) -> Any:
        with suppress(ValueError):
            values = self._without_codes(column)
            # A long serial number is a label, whose last digits a float would lose.
            if not (abs(values) > 2**53).any() or not all(map(str.isdigit, self._cells(column))):
                return values
        absent = is_missing if self.missing is None else lambda cell: not cell.strip()
        return [None if absent(cell) else cell.strip() for cell in self._text(column)]

    def _from_text(self, column: int, cells: Sequence[str], decimal: str) -> Column:
        values, text = read_numbers(cells, decimal)
        if len(text) > 1 and np.isnan(values).all():
            raise self._not_numbers(column, cells[text[0]])
        if text:
            mark = " with a decimal comma" if decimal == "," else ""
            raise self._bad_cells(column, text, f"a number{mark}")
        return values

    def _not_numbers(self, column: int, example: str) -> ValueError:
        name = backticked(printable(self.columns[column]))
        if looks_like_time(example):
            remedy = f"Dates and clock times serve only in {option('time')}. Convert them first."
        elif any(char.isdigit() for char in example) and not example.strip()[0].isalpha():
            remedy = f"Remove the units or signs from its cells, or for labels write C({name})."
        else:
            remedy = f"To use its labels as a factor, write C({name})."
        return ValueError(
            f"The column {quoted(self.columns[column])} holds text such as "
            f"{quoted(example.strip())}, which is not a number. {remedy}"
        )

    def _bad_cells(self, column: int, rows: Sequence[int], expected: str) -> ValueError:
        others = f" (and {len(rows) - 1:,} more)" if len(rows) > 1 else ""
        return ValueError(
            f"{quoted(self._cells(column)[rows[0]].strip())} is not {expected}: see column "
            f"{quoted(self.columns[column])}, {self.locate(rows[0])}{others}. "
            "Correct the cell, or empty it to leave its row out."
        )
