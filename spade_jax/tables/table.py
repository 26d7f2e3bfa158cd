"""Named columns, from a file or a DataFrame, checked as they are used. Unused ones never are.

A name finds its column whatever its case, spacing or unit, and even if it reads as a sum.
"""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from spade_jax._text import listed, option, printable, quoted, suggestion, warn
from spade_jax.features import Expression, parse, tree
from spade_jax.features.tree import FUNCTIONS, backticked, parse_tree
from spade_jax.tables.cells import (
    WHOLE,
    Labels,
    is_missing,
    read_labels,
    read_number,
    read_numbers,
    visible,
)
from spade_jax.tables.times import Stamps, looks_like_time, read_stamps

LONGEST_NAME = 500
# "mass (kg)", "mass [kg]", "mass / kg", "mass, kg" and "mass in kg"
_UNIT = re.compile(r"(?<=\S)(?:\s*\(.*\)|\s*\[.*\]|\s+/.*|,.*|\s+in\s+\S+)$")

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
        return next(
            (cell for cell in self._cells(column)[:OPENING_ROWS] if not is_missing(cell)), ""
        )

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

    def level(self, name: str, label: str) -> str:
        """The level that ``C(name, label)`` means."""
        return label

    def warn_of_labelled_times(self, name: str) -> None:  # noqa: B027
        """Warn if a column of times holds codes that may be no times. Most tables have none."""

    def _labels(self, column: int) -> Labels:
        return read_labels(self._cells(column), self.missing, self.columns[column])

    def _without_codes(self, column: int) -> Column:
        values = self._numbers(column)
        return np.where(np.isin(values, self._missing_codes(column)), np.nan, values)

    def _missing_codes(self, column: int) -> Float[np.ndarray, " codes"]:
        return np.array([read_number(cell, ".") for cell in self.missing or ()], float)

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
            if not (abs(values) >= 2**53).any():
                return values
            pairs = zip(self._cells(column), np.isnan(values), strict=True)
            cells = [None if is_gap else cell.strip() for cell, is_gap in pairs]
            if all(cell is None or WHOLE.fullmatch(cell) for cell in cells):
                return cells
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


def matching_columns(name: str, columns: Sequence[str]) -> list[int]:
    """The columns that match a name under the strictest reading that finds any.

    >>> matching_columns("dry_mass", ["t", " Dry mass (kg)"])
    [1]
    """
    readings: list[tuple[Callable[[str], str], str]] = [
        (str, name),
        (tidy, tidy(name)),
        (without_unit, tidy(name)),
        (_folded, _folded(name)),
        (lambda column: _folded(without_unit(column)), _folded(name)),
    ]
    for reading, wanted in readings:
        if wanted and (found := [i for i, c in enumerate(columns) if reading(c) == wanted]):
            return found
    return []


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", visible(name[:LONGEST_NAME])).split())


def without_unit(name: str) -> str:
    name = tidy(name)
    return name if name.partition("(")[0] in FUNCTIONS else _UNIT.sub("", name)


def looked_up(expression: Expression, columns: Sequence[str]) -> Expression:
    """The expression, with any part that spells a column's name meaning that column.

    >>> looked_up(parse("log(pre-post)"), ["pre", "post", "pre-post"]).variables
    ('pre-post',)
    """
    text = expression.text
    names = (node.name for node in tree.walk(expression.tree) if type(node) is tree.Variable)
    complete = all(name in columns or matching_columns(name, columns) for name in names)
    for column in sorted(columns, key=len, reverse=True):
        spellings = (tidy(column), without_unit(column))
        name = next(
            (
                spelling
                for spelling in spellings
                if spelling and spelling.casefold() in text.casefold()
            ),
            None,
        )
        if name is None or "`" in column or not (arithmetic := _as_arithmetic(name)):
            continue
        # A match that starts with a backtick is a quoted name, and is passed over.
        pattern = re.compile(rf"`[^`]*`|(?<![\w.^])(?<!\*\*)({re.escape(name)})(?![\w.])", re.I)
        if not any(match[1] for match in pattern.finditer(text)):
            continue
        if arithmetic.variables:
            meant = not complete or arithmetic.key in map(
                tree.canonical, tree.walk(expression.tree)
            )
        else:
            meant = not expression.variables and expression.text != "1"
        if meant:
            text = pattern.sub(partial(_quoted_column, column), text)
        else:
            warn(
                f"In {quoted(expression.text)}, {quoted(name)} is read as arithmetic, though a "
                f"column has that name. For the column, write `{printable(column)}` in backticks."
            )
    return Expression(expression.text, parse_tree(text)) if text != expression.text else expression


def _folded(name: str) -> str:
    return re.sub(r"(?<=\w)[ .-](?=\w)", "_", tidy(name).casefold())


def _quoted_column(column: str, match: re.Match[str]) -> str:
    return f"`{column}`" if match[1] else match[0]


def _as_arithmetic(name: str) -> Expression | None:
    """The name as an expression, if it reads as one that is more than a name."""
    try:
        expression = parse(name)
    except ValueError:
        return None
    return None if name == "pi" or type(expression.tree) is tree.Variable else expression
