"""From records of cells to a table's header and rows.

The opening records show the layout: the shape of a row of data, the header, and the first row. Each
row of the body is then checked against that shape, and packed to save memory.
"""

import operator
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from spade_jax._text import option, quoted, warn
from spade_jax.tables._reader.records import Record
from spade_jax.tables.cells import is_missing, is_number

_BRACKETED = re.compile(r"\(.*\)|\[.*\]")
_RULE = re.compile(r"[-=_+:| ]*")
# A quick sign of a number or a date, since every row is tried. A name such as 2theta shows none.
_DIGITS = re.compile(r"\s*[-+]?[.,]?\d(?![A-Za-z]{2})")
# Lines of numbers above the names are settings, unless so many have a header of their own.
FEWEST_ROWS = 3
# Up to so many of them may have the width of the rows.
MOST_SETTINGS = 10

# One string a row takes a fifth of the memory of one a cell. Text never holds this character.
JOINT = "\x00"

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average|median):?", re.IGNORECASE)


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
        filled = [cells[i] for i in self.numeric if i < len(cells) and not is_missing(cells[i])]
        numbers = sum(map(is_number, filled))
        return numbers, len(filled) - numbers

    def is_data(self, record: Record) -> bool:
        """Whether the record is beyond doubt a row of data."""
        numbers, text = self.count(record.cells)
        fits = len(record.cells) == self.width or not self.aligned
        return fits and not record.comment and not text and 2 * numbers > len(self.numeric)


@dataclass(frozen=True)
class FileLayout:
    """Where the names and the data are."""

    shape: Shape
    headers: list[Record]  # the likeliest first
    first_line: int
    is_chosen: bool  # by the user, so that any other table in the file is left out
    missing: Collection[str]  # words that stand for missing values, and so are no names


@dataclass
class Body:
    """The rows of data, each with its cells joined, and the line that each starts on."""

    rows: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def column(self, position: int) -> list[str]:
        return [row.split(JOINT, position + 1)[position] for row in self.rows]


def find_layout(
    records: Sequence[Record], aligned: bool, header_line: int | None, missing: Collection[str]
) -> FileLayout:
    """Work up from the first sure row of data: doubtful rows, then the lines that name columns."""
    if header_line is not None:
        return _below_header(records, aligned, header_line, missing)
    shape = _shape([record for record in records if not record.comment], aligned)
    opening, records = records, _without_settings(records, shape, missing)
    anchor = next((i for i, record in enumerate(records) if shape.is_data(record)), None)
    if anchor is None:  # every row has gaps
        anchor = next(i for i, r in enumerate(records) if not r.comment and shape.count(r.cells)[0])
    above = records[:anchor]
    candidates = [(r, names) for r in above if (names := _names(r, shape))]
    # Names may be numbers, such as years; but under a header in words, such a row is bad data.
    headers = [r._replace(cells=names) for r, names in candidates if not shape.count(names)[0]]
    if all(header.comment for header in headers):
        headers += [r._replace(cells=names) for r, names in candidates if not r.comment][-1:]
    has_settings = len(records) < len(opening)
    if not headers and above and (names := _unpacked(above[-1].cells, shape, has_settings)):
        # It could be a title, so it is trusted no more than a comment is.
        headers = [above[-1]._replace(cells=names, comment=True)]
    headers = sorted(headers[-3:], key=_likelihood, reverse=True)
    _warn_of_table_above(above, missing)
    last = max((header.line for header in headers if not header.comment), default=0)
    first = anchor
    while first and above[first - 1].line > last and _may_be_data(above[first - 1], shape, last):
        first -= 1
    return FileLayout(shape, headers, records[first].line, False, missing)


def warn_of_units(record: Record) -> None:
    """A line of words under the names is most likely units, but could be a spoilt row."""
    warn(
        f"Skipped line {record.line}, which reads as units or more names: "
        f"{quoted(' '.join(record.cells).strip())}."
    )


def is_units(cells: Sequence[str]) -> bool:
    return all(is_missing(cell) or _BRACKETED.fullmatch(cell.strip()) for cell in cells)


def read_body(records: Iterable[Record], layout: FileLayout, width: int) -> Body:
    """Keep the rows of data, padded to a width. Say what is skipped, if it could be data."""
    shape, body = layout.shape, Body()
    headers = {header.cells[0]: header.cells for header in layout.headers}
    misfits, commented, short = [], [], []
    headings = _Headings([header.cells for header in layout.headers], layout.missing)
    for record in records:
        line, cells, comment, _ = record
        headings.see(record)
        if headings.found and layout.is_chosen:
            _drop_from(body, headings.found[0].start)
            break
        if comment:
            if len(cells) == shape.width and shape.count(cells)[0]:
                commented.append(line)
            continue
        if not any(map(str.strip, cells)):
            continue
        if cells[0].strip() in headers and headers[cells[0].strip()] == [*map(str.strip, cells)]:
            continue  # files joined end to end repeat their header
        if len(cells) != shape.width and not _is_sound(cells, shape, width):
            misfits.append(record)
        elif len(cells) <= shape.numeric[-1]:
            short.append(line)
        body.rows.append(JOINT.join(cells) + JOINT * (width - len(cells)))
        body.lines.append(line)
    _drop_prose(body, shape)
    _drop_footer(body, shape)
    first_header = [header.line for header in layout.headers[:1]]
    if headings.found and headings.found[0].line <= body.lines[-1]:
        raise _several_tables(headings.found[0].line, [*first_header, headings.found[0].line])
    if misfits and (line := misfits[0].line) <= body.lines[-1]:
        is_block = len(misfits) > 1 and misfits[1].line == line + 1
        if is_block and line > body.lines[0] and line - 1 not in body.lines:
            raise _several_tables(line, [])
        raise _misfit(misfits[0], shape)
    if short := [line for line in short if line <= body.lines[-1]]:
        warn(
            f"{len(short):,} of the rows stop short, and their last cells count as missing; "
            f"check that the others are in their columns. The first is line {short[0]}."
        )
    if commented:
        warn(
            f"Skipped {len(commented):,} of the rows as commented out; the first is line "
            f"{commented[0]}."
        )
    return body


def _below_header(
    records: Sequence[Record], aligned: bool, line: int, missing: Collection[str]
) -> FileLayout:
    if others := _Headings.among(records, [records[0].cells], missing):
        records = [record for record in records if record.line < others[0].start]
    shape = _shape([r for r in records if not r.comment and r.line != line], aligned)
    header, *below = records
    if header.line != line:
        raise ValueError(
            f"Line {line} is empty. Point {option('header_line')} at the column names."
        )
    names = _fitted(header.cells, shape) or _unpacked(header.cells, shape, is_expected=True)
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
    return FileLayout(shape, [header._replace(cells=names)], below[len(worded)].line, True, missing)


class _Heading(NamedTuple):
    """Where a further table begins."""

    start: int  # the line of any title
    line: int  # that of its names


class _Headings:
    """Watches the records go by, for lines of names that come between rows of numbers."""

    def __init__(self, known: Sequence[Sequence[str]], missing: Collection[str]) -> None:
        self.found: list[_Heading] = []
        self._known, self._missing = [_filled(cells) for cells in known], missing
        self._last_row: Record | None = None
        self._words: list[Record] = []  # since that row

    @classmethod
    def among(
        cls, records: Iterable[Record], known: Sequence[Sequence[str]], missing: Collection[str]
    ) -> list[_Heading]:
        headings = cls(known, missing)
        for record in records:
            headings.see(record)
        return headings.found

    def see(self, record: Record) -> None:
        _, cells, comment, _ = record
        if comment or not cells:
            return
        if _DIGITS.match(cells[-1]) or any(map(_DIGITS.match, cells)):  # the first test is quicker
            if self._words:
                self._look_between(self._last_row, record)
            self._last_row = record
        elif any(map(str.strip, cells)):
            self._words.append(record)

    def _look_between(self, above: Record | None, below: Record) -> None:
        lines, self._words = self._words, []
        # Files joined end to end repeat their header.
        if above is None or any(_filled(words.cells) in self._known for words in lines):
            return
        naming = [words for words in lines if self._name_cells_of(words, below)]
        known = {name for names in self._known for name in names}
        repeating = [words for words in naming if known.intersection(_filled(words.cells))]
        # A spoilt row has the table's width, follows directly, and repeats no name.
        is_same_width = len(below.cells) == len(above.cells)
        apart = [words for words in naming if not is_same_width or words.line > above.line + 1]
        if headers := repeating or apart:
            self.found.append(_Heading(lines[0].line, headers[0].line))

    def _name_cells_of(self, words: Record, row: Record) -> bool:
        """Whether there is a name above each of the row's numbers."""
        names = words.cells if len(words.cells) == len(row.cells) else _join_units(words.cells)
        if len(names) != len(row.cells) or not _are_names(_filled(names), self._missing):
            return False
        pairs = zip(names, row.cells, strict=True)
        return all(name.strip() for name, cell in pairs if _DIGITS.match(cell))


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _are_names(cells: Sequence[str], missing: Collection[str]) -> bool:
    """Whether these are several different words, none of which is a value or marks a gap."""
    return len(set(cells)) == len(cells) > 1 and not any(
        is_missing(cell) or is_number(cell) or cell in missing for cell in cells
    )


def _several_tables(line: int, header_lines: Sequence[int]) -> ValueError:
    remedy = "Save each in a file of its own."
    if header_lines:
        choices = " or ".join(option("header_line", header) for header in header_lines)
        remedy = f"Choose one with {choices}, or save each in a file of its own."
    return ValueError(f"It holds more than one table: another starts at line {line}. {remedy}")


def _without_settings(
    records: Sequence[Record], shape: Shape, missing: Collection[str]
) -> Sequence[Record]:
    """An instrument may write lines of numbers above the names, which could pass for rows."""
    rows = [i for i, record in enumerate(records) if shape.is_data(record)]
    whole = [i for i in rows if len(records[i].cells) == shape.width]
    if not whole:
        return records
    headers = [r for r in records[: rows[0]] if not r.comment and _names(r, shape)]
    # Under a header a row of the full width is data. Without one, a few may still be settings.
    reach = whole[0 if headers else min(MOST_SETTINGS, len(whole) // 2)]
    known = [_filled(header.cells) for header in headers]

    def is_header(record: Record) -> bool:
        names = _names(record, shape) or _unpacked(record.cells, shape, is_expected=not headers)
        return bool(names and _are_names(_filled(names), missing) and _filled(names) not in known)

    def ends_settings(place: int) -> bool:
        record = records[place]
        if is_header(record):
            return place < whole[0] or not record.comment
        if headers or record.comment or any(map(_DIGITS.match, record.cells)):
            return False
        if place < whole[0]:
            return not all(map(is_missing, record.cells))
        # Names that are quoted as a whole may hold spaces of their own.
        filled = _filled(record.cells)
        return len(filled) == 1 < shape.width <= len(filled[0].split())

    end = next(filter(ends_settings, reversed(range(rows[0] + 1, reach))), None)
    if end is None:
        # Above a later header, the rows are too many to pass over as settings.
        for record in records[reach : whole[-1]]:
            if not headers and not record.comment and is_header(record):
                raise _several_tables(record.line, [record.line])
        return records
    settings = [i for i in rows if i < end]
    first, last = records[settings[0]], records[settings[-1]]
    above = records[settings[0] - 1] if settings[0] else first
    if len(settings) >= FEWEST_ROWS and _are_names(_filled(above.cells), missing):
        raise _several_tables(records[end].line, [above.line, records[end].line])
    lines = f"line {first.line}" if first is last else f"lines {first.line} to {last.line}"
    warn(f"Skipped {lines} as settings, since a heading follows at line {records[end].line}.")
    return records[settings[-1] + 1 :]


def _warn_of_table_above(preamble: Sequence[Record], missing: Collection[str]) -> None:
    """A table of another width passes for a preamble, but may be the one that was meant."""
    lines = [record for record in preamble if not record.comment]
    for place, header in enumerate(lines[:-FEWEST_ROWS]):
        names, rows = _filled(header.cells), lines[place + 1 : place + 1 + FEWEST_ROWS]
        numbers = [sum(map(is_number, row.cells)) for row in rows]
        if set(numbers) == {len(names)} and _are_names(names, missing):
            warn(
                "Skipped another table above this one. To read it instead, give "
                f"{option('header_line', header.line)}."
            )
            return


def _unpacked(cells: Sequence[str], shape: Shape, is_expected: bool = False) -> list[str] | None:
    """The names in a header that is quoted as a whole, and so reads as one cell."""
    if len(filled := _filled(cells)) != 1 or shape.width == 1:
        return None
    (text,) = filled
    readings = [re.split(r"\s{2,}|\t", text), text.split(","), text.split(";")]
    if is_expected or "  " in text:  # words with single spaces could be a title
        readings.append(_join_units(text.split()))
    fitting = (names for names in map(_filled, readings) if len(names) == shape.width)
    return next((names for names in fitting if _are_names(names, ())), None)


def _drop_from(body: Body, line: int) -> None:
    warn(f"Skipped all from line {line} on, where another table starts.")
    kept = bisect_left(body.lines, line)
    del body.rows[kept:], body.lines[kept:]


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
    if 2 * named < len(shape.numeric) or sum(map(bool, names)) < min(2, len(shape.numeric)):
        return None
    return names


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


def _is_rule(cells: Sequence[str]) -> bool:
    return all(_RULE.fullmatch(cell) for cell in cells)


def _may_be_data(record: Record, shape: Shape, header_line: int) -> bool:
    """Under a header, all but a line of words is data. Without one, it must also fit."""
    numbers, text = shape.count(record.cells)
    if header_line:
        return record.comment or bool(numbers) or not (text or _is_rule(record.cells))
    return not record.comment and len(record.cells) == shape.width and not text


def _is_sound(cells: list[str], shape: Shape, width: int) -> bool:
    """Whether a row of another length still has its numbers in their columns."""
    if len(cells) < shape.width:
        return not shape.aligned
    # A stray separator pushes a number past the last column, or into one that holds text.
    beyond = [*cells[shape.numeric[-1] + 1 : shape.width], *cells[width:]]
    return not any(map(is_number, beyond))


def _misfit(record: Record, shape: Shape) -> ValueError:
    remedy = (
        "Between spaces, write NA for a missing cell and put text with spaces in quotes."
        if shape.aligned
        else f"Put quotes around a cell that holds the separator, or set {option('separator')}."
    )
    return ValueError(
        f"The rows have {shape.width} cells, but line {record.line} has {len(record.cells)}, "
        f"so its columns are uncertain. {remedy}"
    )


def _is_note(cells: list[str], shape: Shape) -> bool:
    filled, (numbers, text) = [cell for cell in cells if cell.strip()], shape.count(cells)
    is_alone = len(filled) == 1 < len(shape.numeric) and not is_missing(filled[0])
    if is_number(filled[0]):
        return False
    if shape.aligned:
        return text > numbers
    return is_alone and (text > 0 or " " in filled[0].strip())


def _drop_prose(body: Body, shape: Shape) -> None:
    """Remove all that follows the last row of numbers, from a line that reads as a note."""
    end, first = len(body.rows), None
    while end > 1:
        numbers, text = shape.count(cells := body.rows[end - 1].split(JOINT))
        if numbers > text:
            break
        end -= 1
        is_set_off = body.lines[end] > body.lines[end - 1] + 1 and text > numbers
        first = end if is_set_off or _is_note(cells, shape) else first
    if first is not None and len(body.rows) - first > 1:
        warn(f"Skipped lines {body.lines[first]} to {body.lines[-1]}, which read as closing notes.")
        del body.rows[first:], body.lines[first:]


def _drop_footer(body: Body, shape: Shape) -> None:
    """Remove closing notes and totals, which would otherwise be fitted as observations."""
    while len(body.rows) > 1:
        cells = body.rows[-1].split(JOINT)
        filled = [cell.strip() for cell in cells if cell.strip()]
        is_total = _SUMMARY.fullmatch(filled[0]) and not any(
            row.lstrip(JOINT).startswith(filled[0]) for row in body.rows[:-1]
        )
        if not _is_note(cells, shape) and not is_total:
            return
        body.rows.pop()
        warn(
            f"Skipped line {body.lines.pop()}, which reads as a closing note or a total: "
            f"{quoted(' '.join(filled))}."
        )
