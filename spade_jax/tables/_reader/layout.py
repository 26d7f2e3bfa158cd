"""Find the header and the first row of data among the opening records of a file."""

import operator
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from spade_jax._text import option, quoted, warn
from spade_jax.tables._reader.records import Record
from spade_jax.tables.cells import is_missing, is_number

_BRACKETED = re.compile(r"\(.*\)|\[.*\]")
_RULE = re.compile(r"[-=_+:| ]*")


@dataclass(frozen=True)
class Shape:
    """What a row of data looks like."""

    width: int
    numeric: tuple[int, ...]
    aligned: bool  # by spaces, so that an empty cell leaves no trace
    filled: int  # the width without the columns at its end that are mostly empty
    labelled: bool  # every row begins with quoted text

    def count(self, cells: Sequence[str]) -> tuple[int, int]:
        """How many of the numeric columns hold a number here, and how many text."""
        own = [cells[i] for i in self.numeric if i < len(cells) and not is_missing(cells[i])]
        numbers = sum(map(is_number, own))
        return numbers, len(own) - numbers

    def is_data(self, record: Record) -> bool:
        """Whether the record is beyond doubt a row of data."""
        numbers, text = self.count(record.cells)
        fits = len(record.cells) == self.width or not self.aligned
        return fits and not record.comment and not text and 2 * numbers > len(self.numeric)


@dataclass(frozen=True)
class Layout:
    shape: Shape
    headers: list[Record]  # the likeliest first
    first_line: int


def find_layout(records: Sequence[Record], aligned: bool, header_line: int | None) -> Layout:
    """Work up from the first sure row of data: doubtful rows, then the lines that name columns."""
    shape = _shape([r for r in records if not r.comment and r.line != header_line], aligned)
    if header_line is not None:
        return _below_header(records, shape, header_line)
    anchor = next((i for i, record in enumerate(records) if shape.is_data(record)), None)
    if anchor is None:  # every row has gaps
        anchor = next(i for i, r in enumerate(records) if not r.comment and shape.count(r.cells)[0])
    above = records[:anchor]
    candidates = [(r, names) for r in above if (names := _names(r, shape))]
    # Names may be numbers, such as years; but under a header in words, such a row is bad data.
    headers = [r._replace(cells=names) for r, names in candidates if not shape.count(names)[0]]
    if all(header.comment for header in headers):
        headers += [r._replace(cells=names) for r, names in candidates if not r.comment][-1:]
    headers = sorted(headers[-3:], key=_likelihood, reverse=True)
    last = max((header.line for header in headers if not header.comment), default=0)
    first = anchor
    while first and above[first - 1].line > last and _may_be_data(above[first - 1], shape, last):
        first -= 1
    return Layout(shape, headers, records[first].line)


def _below_header(records: Sequence[Record], shape: Shape, line: int) -> Layout:
    header, *below = records
    if header.line != line:
        raise ValueError(
            f"Line {line} is empty. Point {option('header_line')} at the column names."
        )
    names = _fitted(header.cells, shape)
    if names is None:
        raise ValueError(
            f"Line {line} has {len(header.cells)} names, but the rows have {shape.width} cells. "
            f"Name the columns with {option('columns')}."
        )
    below = [r for r in below if not is_units(r.cells) and not _is_rule(r.cells)]
    # A unit may be a number, as 1 is, but most are words.
    worded = list(takewhile(lambda r: operator.lt(*shape.count(r.cells)), below[:-1]))
    for record in worded:
        if not record.comment:
            warn_of_units(record)
    return Layout(shape, [header._replace(cells=names)], below[len(worded)].line)


def warn_of_units(record: Record) -> None:
    """A line of words under the names is most likely units, but could be a spoilt row."""
    warn(
        f"Skipped line {record.line}, which reads as units or more names: "
        f"{quoted(' '.join(record.cells).strip())}."
    )


def _shape(records: Sequence[Record], aligned: bool) -> Shape:
    numbers = [[i for i, cell in enumerate(r.cells) if is_number(cell)] for r in records]
    widths: Counter[int] = Counter()
    for record, found in zip(records, numbers, strict=True):
        widths[len(record.cells)] += len(found)
    if not widths.total():
        raise ValueError(
            f"Found no rows of numbers. If there are some, set {option('separator')}, or "
            f"{option('header_line')} when a long preamble comes first."
        )
    width = widths.most_common(1)[0][0]
    rows = [(r, n) for r, n in zip(records, numbers, strict=True) if n and len(r.cells) == width]
    counts = Counter(i for _, found in rows for i in found)
    present = [sum(not is_missing(r.cells[i]) for r, _ in rows) for i in range(width)]
    numeric = sorted(i for i in counts if 2 * counts[i] > present[i]) or sorted(counts)
    # A few numbers beside the table, such as its mean, do not say what a row looks like.
    fullest = max(present[i] for i in numeric)
    numeric = [i for i in numeric if 2 * present[i] >= fullest]
    filled = 1 + max((i for i in range(width) if 2 * present[i] > len(rows)), default=width - 1)
    return Shape(width, tuple(numeric), aligned, filled, all(r.labelled for r, _ in rows))


def _names(record: Record, shape: Shape) -> list[str] | None:
    """The record as names of the columns, if it could be that."""
    names = _fitted(record.cells, shape)
    if names is None or _is_rule(names) or not shape.count(names)[1]:
        return None
    named = sum(bool(names[i]) for i in shape.numeric)
    return (
        names
        if 2 * named >= len(shape.numeric) and sum(map(bool, names)) >= min(2, len(shape.numeric))
        else None
    )


def _fitted(cells: Sequence[str], shape: Shape) -> list[str] | None:
    """One name for each column, or None if the cells do not line up with them."""
    names = [cell.strip() for cell in cells]
    if shape.aligned:
        names = _join_units(names)
        if len(names) == shape.width + 1 and names[0].endswith(":"):  # "Data: y x"
            names = names[1:]
    if len(names) == shape.width - 1 > 0 and (shape.labelled or 0 not in shape.numeric):
        # One name short. R leaves its row names unnamed, but the last column may be the odd one.
        if shape.numeric[-1] == shape.width - 1 or (shape.labelled and shape.filled == shape.width):
            names = ["", *names]
        elif shape.filled == shape.width:
            return None
    if shape.aligned:
        return names if len(names) == shape.width else None
    return names if len(names) > shape.numeric[-1] else None


def _join_units(words: Sequence[str]) -> list[str]:
    names: list[str] = []
    for word in words:
        if names and _BRACKETED.fullmatch(word) and not _BRACKETED.fullmatch(names[-1]):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _likelihood(header: Record) -> tuple[bool, bool, int, int]:
    distinct = len(set(filter(None, header.cells)))
    return not is_units(header.cells), not header.comment, distinct, header.line


def is_units(cells: Sequence[str]) -> bool:
    return all(is_missing(cell) or _BRACKETED.fullmatch(cell.strip()) for cell in cells)


def _is_rule(cells: Sequence[str]) -> bool:
    return all(_RULE.fullmatch(cell) for cell in cells)


def _may_be_data(record: Record, shape: Shape, header_line: int) -> bool:
    """Under a header, all but a line of words is data. Without one, it must also fit."""
    numbers, text = shape.count(record.cells)
    if header_line:
        return record.comment or bool(numbers) or not (text or _is_rule(record.cells))
    return not record.comment and len(record.cells) == shape.width and not text
