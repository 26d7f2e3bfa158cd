"""Named columns, from a file or a DataFrame, checked as they are used. Unused ones never are."""

import re
import unicodedata
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int, Shaped

from spade_jax._text import listed, quoted, suggestion
from spade_jax.features import Expression, parse
from spade_jax.features.tree import FUNCTIONS
from spade_jax.tables.cells import MISSING_LABELS, read_numbers

Column = Float[np.ndarray, " rows"]
Labels = Shaped[np.ndarray, " rows"]

LONGEST_NAME = 500
# "mass (kg)", "mass [kg]", "mass / kg", "mass, kg" and "mass in kg"
_UNIT = re.compile(r"(?<=\S)(?:\s*\(.*\)|\s*\[.*\]|\s+/.*|,.*|\s+in\s+\S+)$")


@dataclass(frozen=True)
class Rows:
    """The rows of a table that have every cell in use."""

    values: Float[np.ndarray, "rows expressions"]
    labels: dict[str, Labels]
    positions: Int[np.ndarray, " rows"]  # in the table, for `Table.locate`
    dropped: int


class Table(ABC):
    """Columns by name, whatever their letter case, spacing or units."""

    def __init__(self, columns: Sequence[str], length: int) -> None:
        self.columns = tuple(columns)
        self.length = length
        self._read: dict[int, Column] = {}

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
            choices = suggestion(name, filter(None, self.columns), spelling=_without_unit)
            raise ValueError(f"There is no column {quoted(name)}. {choices}{self._advice()}")
        if len(matches) > 1:
            raise ValueError(
                f"{quoted(name)} could be any of the columns "
                f"{listed([self.columns[match] for match in matches])} (numbers "
                f"{', '.join(str(match + 1) for match in matches[:12])}). "
                "Write the full name in backticks, or give the columns distinct names."
            )
        return matches[0]

    def numbers(self, name: str) -> Column:
        """A column in float64, with NaN for missing cells. Text and infinities are refused."""
        column = self.position(name)
        if column not in self._read:
            values = self._numbers(column)
            if (infinite := np.flatnonzero(np.isinf(values))).size:
                raise self._bad_cells(column, infinite.tolist(), "a finite number")
            self._read[column] = values
        return self._read[column].copy()

    def labels(self, name: str) -> Labels:
        """A column as text, such as a cluster or a trial. A missing cell is the empty string."""
        cells = (cell.strip() for cell in self._cells(self.position(name)))
        return np.array(["" if cell in MISSING_LABELS else cell for cell in cells], dtype=object)

    def evaluate(self, expressions: Iterable[str | Expression]) -> Float[np.ndarray, "rows k"]:
        """A column for each expression, with NaN in the rows where a cell it uses is missing."""
        parsed = [parse(expression) for expression in expressions]
        return self._evaluate(parsed, self._used(parsed), np.arange(self.length))

    def complete_rows(
        self, expressions: Iterable[str | Expression], labels: Iterable[str] = ()
    ) -> Rows:
        """Expressions and labels on the rows that miss no cell. A warning counts the others.

        >>> from spade_jax.tables import as_table
        >>> table = as_table({"Mass (kg)": [1.0, 4.0], "notes": ["new", None]})
        >>> table.complete_rows(["1", "sqrt(mass)"]).values
        array([[1., 1.],
               [1., 2.]])
        """
        parsed = [parse(expression) for expression in expressions]
        numbers, texts = self._used(parsed), {name: self.labels(name) for name in labels}
        gaps = {name: np.isnan(column) for name, column in numbers.items()}
        gaps |= {name: column == "" for name, column in texts.items() if name not in gaps}
        incomplete = np.any([np.zeros(self.length, dtype=bool), *gaps.values()], axis=0)
        kept, dropped = np.flatnonzero(~incomplete), int(incomplete.sum())
        culprits = listed([name for name, gap in gaps.items() if gap.any()])
        if not kept.size:
            cause = f"every row misses a value in {culprits}" if dropped else "the table is empty"
            raise ValueError(f"There are no rows to use: {cause}.")
        if dropped:
            warnings.warn(
                f"Dropped {dropped:,} of {self.length:,} rows with a missing value in {culprits}; "
                f"the first is {self.locate(int(incomplete.argmax()))}.",
                stacklevel=2,
            )
        values = self._evaluate(parsed, {name: x[kept] for name, x in numbers.items()}, kept)
        return Rows(values, {name: x[kept] for name, x in texts.items()}, kept, dropped)

    def _used(self, expressions: Sequence[Expression]) -> dict[str, Column]:
        names: dict[int, str] = {}
        for expression in expressions:
            expression.require_plain_pi(self.columns, "column")
            for name in expression.variables:
                # With only a column T, a model in both t and T must not get it twice.
                if (other := names.setdefault(self.position(name), name)) != name:
                    raise ValueError(
                        f"{quoted(other)} and {quoted(name)} both mean the column "
                        f"{quoted(self.columns[self.position(name)])}. Spell it one way, or add "
                        "the column that is missing."
                    )
        return {name: self.numbers(name) for name in names.values()}

    def _evaluate(
        self, expressions: Sequence[Expression], columns: dict[str, Column], rows: np.ndarray
    ) -> Float[np.ndarray, "rows k"]:
        values = np.empty((len(rows), len(expressions)))
        for k, expression in enumerate(expressions):
            values[:, k] = expression.on_rows(columns, len(rows), lambda i: self.locate(rows[i]))
        return values

    def _from_text(self, column: int, cells: Sequence[str], decimal: str) -> Column:
        values, text = read_numbers(cells, decimal)
        if text:
            mark = " with a decimal comma" if decimal == "," else ""
            raise self._bad_cells(column, text, f"a number{mark}")
        return values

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
        (_tidy, _tidy(name)),
        (_without_unit, _tidy(name)),
        (_folded, _folded(name)),
        (lambda column: _folded(_without_unit(column)), _folded(name)),
    ]
    for reading, wanted in readings:
        if wanted and (found := [i for i, c in enumerate(columns) if reading(c) == wanted]):
            return found
    return []


def _tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name[:LONGEST_NAME]).split())


def _without_unit(name: str) -> str:
    name = _tidy(name)
    return name if name.partition("(")[0] in FUNCTIONS else _UNIT.sub("", name)


def _folded(name: str) -> str:
    return re.sub(r"(?<=\w)[ .-](?=\w)", "_", _tidy(name).casefold())
