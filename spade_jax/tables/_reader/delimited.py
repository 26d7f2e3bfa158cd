"""From lines of text to a table's header and rows.

Lines are first split into records of cells, by the separator that suits them best. The opening
records then show the layout: the shape of a row of data, the header, and the first row. Last, each
row of the body is checked against that shape, and packed to save memory.
"""

import csv
import operator
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, takewhile
from typing import NamedTuple

from spade_jax._text import option, quoted, warn
from spade_jax.tables._reader import source
from spade_jax.tables.cells import is_missing, is_number
from spade_jax.tables.times import looks_like_time

SPACE = " "
SEPARATORS = ("\t", ";", ",", "|", SPACE)
SAMPLE_LINES = 300
SAMPLE_CHARACTERS = 200_000

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACE, "comma": ",", "semicolon": ";"}
# A spreadsheet's error values, such as #N/A and #DIV/0!, are cells.
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//)[#%]*')
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(#\s.*)|(\S+)')

_BRACKETED = re.compile(r"\(.*\)|\[.*\]")
_RULE = re.compile(r"[-=_+:| ]*")

# One string a row takes a fifth of the memory of one a cell. Text never holds this character.
JOINT = "\x00"

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average|median):?", re.IGNORECASE)


class Record(NamedTuple):
    """The cells that start on one line, counted from 1."""

    line: int
    cells: list[str]
    comment: bool = False
    labelled: bool = False  # its first cell is quoted as text, though it may read as a number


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


@dataclass
class Body:
    """The rows of data, each with its cells joined, and the line that each starts on."""

    rows: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def column(self, position: int) -> list[str]:
        return [row.split(JOINT, position + 1)[position] for row in self.rows]


def named_separator(name: str) -> str:
    separator = _SEPARATOR_NAMES.get(name.lower(), name)
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(
            f"{option('separator')} takes one character, tab or space, not {quoted(name)}."
        )
    return separator


def find_separator(lines: Sequence[str]) -> str:
    """The separator that puts the most digits into numbers, in rows of one width."""
    sample, size = [], 0
    for line in islice(_uncommented(lines) or lines, SAMPLE_LINES):
        sample.append(line[:SAMPLE_CHARACTERS])
        size += len(line)
        if size > SAMPLE_CHARACTERS and len(sample) > 4:
            break
    return max(SEPARATORS, key=lambda separator: _merit(sample, separator))


def require_narrow(lines: Sequence[str], separator: str, start: int) -> None:
    """Refuse a line of too many cells without splitting it, which could fill the memory."""
    most = source.MAX_COLUMNS
    for index, line in enumerate(lines):
        if len(line) >= most and index >= start:
            bare = re.sub(r'"[^"]*"', "_", line, count=most + 1)
            cells = bare.split(None if separator == SPACE else separator, most)
            source.check_columns(len(cells), f"Line {index + 1}")


def split_records(lines: Sequence[str], separator: str, start: int = 0) -> Iterator[Record]:
    """The records from a line on. A quoted cell may run over several lines."""
    # Where every row starts with a mark, it is part of a label, such as #12.
    has_comments = len(_uncommented(lines)) > 1
    following = start
    for index in range(start, len(lines)):
        line = lines[index]
        if index < following or not line:
            continue
        if has_comments and (mark := _COMMENT.match(line)):
            yield Record(index + 1, _split(line[mark.end() :], separator), True)
        elif '"' not in line:
            yield Record(index + 1, _split(line, separator))
        else:
            if separator == SPACE:
                cells = _split(line, separator)
            else:
                cells, following = _quoted_record(lines, index, separator)
            labelled = line[0] == '"' and line.count('"') < 2 * len(cells)
            yield Record(index + 1, cells, labelled=labelled)


def sheet_records(rows: Sequence[list[str]], start: int = 0) -> Iterator[Record]:
    """The records of a worksheet, where a comment has a row to itself."""
    width = max(map(len, rows), default=0)
    for index, cells in islice(enumerate(rows), start, None):
        comment = bool(cells and _COMMENT.match(cells[0]) and not any(cells[1:]))
        yield Record(index + 1, cells + [""] * (width - len(cells)), comment)


def find_layout(records: Sequence[Record], aligned: bool, header_line: int | None) -> FileLayout:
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
    return FileLayout(shape, headers, records[first].line)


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
    for record in records:
        line, cells, comment, _ = record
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
    if misfits and misfits[0].line <= body.lines[-1]:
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


def _uncommented(lines: Iterable[str]) -> list[str]:
    kept = (line for line in lines if line.strip() and not _COMMENT.match(line))
    return list(islice(kept, SAMPLE_LINES))


def _split(line: str, separator: str) -> list[str]:
    if separator != SPACE:
        return _csv_record([line], separator)[0] if '"' in line else line.split(separator)
    if '"' in line or "#" in line:
        return [inside or word for inside, comment, word in _WORD.findall(line) if not comment]
    return line.split()


def _csv_record(lines: Iterable[str], separator: str) -> tuple[list[str], int]:
    """The first record and how many lines it takes: none, if its quotes are broken."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return [], 0


def _continued(lines: Sequence[str], start: int, separator: str) -> Iterator[str]:
    """The lines that one record may run over. Its cells are limited as those of a line are."""
    cells = 0
    for index in range(start, len(lines)):
        yield lines[index] + "\n"
        if '"' in lines[index]:  # any other line lies within a cell
            cells += lines[index].count(separator)
            source.check_columns(cells, f"The row that starts at line {start + 1}")


def _quoted_record(lines: Sequence[str], index: int, separator: str) -> tuple[list[str], int]:
    """The cells of the record that starts at a line, and the index of the line after it."""
    cells, used = _csv_record(_continued(lines, index, separator), separator)
    if used == 1:
        return cells, index + 1
    # A stray quote would swallow rows. It shows in a quote that never closes, or in lines
    # that are whole rows as they stand.
    spanned = lines[index : index + used]
    counts = {line.count(separator) for line in spanned[:2]}
    if (
        not used
        or (index + used == len(lines) and '"' not in spanned[-1])
        or counts == {len(cells) - 1}
    ):
        return lines[index].split(separator), index + 1
    return cells, index + used


def _is_value(cell: str, width: int) -> bool:
    """A time stamp counts too, or its parts would pass for numbers between spaces or commas."""
    return is_number(cell) or (width > 1 and looks_like_time(cell))


def _merit(lines: Sequence[str], separator: str) -> tuple[int, bool, int]:
    rows = [_split(line, separator) for line in lines]
    digits: Counter[int] = Counter()
    worded = set()
    for cells in rows:
        found = sum(len(re.findall(r"\d", cell)) for cell in cells if _is_value(cell, len(cells)))
        digits[len(cells)] += found
        if not found:
            worded.add(len(cells))
    width, most = digits.most_common(1)[0] if rows else (0, 0)
    # "1,5" is one number or two: a header of that width decides, and otherwise it is two.
    return most, width in worded, width


def _below_header(records: Sequence[Record], shape: Shape, line: int) -> FileLayout:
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
    return FileLayout(shape, [header._replace(cells=names)], below[len(worded)].line)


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
