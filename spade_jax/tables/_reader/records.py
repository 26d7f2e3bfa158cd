"""From lines of text to records of cells: comments, quotes, and which separator is in use."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from spade_jax._text import option, quoted
from spade_jax.tables._reader import source
from spade_jax.tables.cells import is_number
from spade_jax.tables.times import looks_like_time

SPACE = " "
SEPARATORS = ("\t", ";", ",", "|", SPACE)
SAMPLE_LINES = 300
SAMPLE_CHARACTERS = 200_000
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACE, "comma": ",", "semicolon": ";"}
# A spreadsheet's error values, such as #N/A and #DIV/0!, are cells.
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//)[#%]*')
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(#\s.*)|(\S+)')


class Record(NamedTuple):
    """The cells that start on one line, counted from 1."""

    line: int
    cells: list[str]
    comment: bool = False
    labelled: bool = False  # its first cell is quoted as text, though it may read as a number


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
