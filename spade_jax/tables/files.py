"""A file as a table: text, a workbook, arrays of NumPy or MATLAB, Stata's format or Parquet."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, Literal

from spade_jax._text import listed, option, printable, quoted, suggestion
from spade_jax.features.tree import split_list
from spade_jax.tables._reader import arrays, records, source, typed, workbooks
from spade_jax.tables._reader.delimited import (
    JOINT,
    Body,
    FileLayout,
    find_layout,
    is_units,
    read_body,
    warn_of_units,
)
from spade_jax.tables._reader.records import Record
from spade_jax.tables.cells import is_number, proven_mark
from spade_jax.tables.frames import FrameTable, as_frame
from spade_jax.tables.stored import storage_of, with_storage
from spade_jax.tables.table import Column, Table, matching_columns

# The simulated tables that ship with the package are called example:NAME.
PREFIX = "example:"
FOLDER = Path(__file__).parents[1] / "example_data"

SAMPLE_CELLS = 20_000

# A serial monitor puts this before each line.
_STAMP = re.compile(r"^(\d\d:\d\d:\d\d\.\d+) -> ")
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ",", None: None}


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


def read_table(path: str | os.PathLike[str], **options: Any) -> Any:
    """Read a file as the commands do, working out its format, encoding, separator and header.

    Text may be UTF-8, UTF-16, or UTF-32 with a byte-order mark. Anything else is read as
    Windows-1252, which can garble names but not numbers. Cells are separated by commas, semicolons,
    tabs, bars or runs of spaces. Numbers may be written as ``1,5``, ``1,234.5``, ``1.234,5``,
    ``1 234`` or ``1D-3``, and ``true`` and ``false`` count as 1 and 0. ``1.500`` is one and a half
    unless the file has decimal commas. Titles, blank rows, a repeated header, a row of units, and
    comments that start with ``#``, ``%`` or ``//`` are skipped. The header may itself be a comment.

    Of a workbook, the first visible sheet with numbers is read, and a formula gives its saved
    value. In npy, npz and mat files, the vectors of the most common length become columns, and a
    matrix ``x`` becomes ``x1``, ``x2`` and so on. Nothing is unpickled. MATLAB's strings and tables
    are left out, and its format 7.3 is not read. HDF5, NetCDF and XML are refused.

    A Stata column whose values all have labels is read as categories, and a label that two values
    share is followed by each value. One with unlabelled values stays numbers. Labels and the
    numbers behind them go into the frame's ``attrs``, where ``fit_table`` finds them. Parquet needs
    pyarrow, and may be a folder. The text of both formats stays as it was saved.

    Args:
        path: CSV, TSV, aligned text, xlsx, xls, npy, npz, mat, dta or Parquet, gzipped or not.
            A name such as ``"example:pendulum"`` reads a table that ships with the package.
        **options: ``columns``, ``header_line``, ``separator``, ``decimal``, ``encoding``,
            ``sheet`` or ``missing``, for what the file leaves open.

    Returns:
        A pandas DataFrame. Columns of numbers are float64, and categories keep their order. Any
        other column is text, as are whole numbers with more digits than a float holds.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "a.csv").write_text("Run 7\\nt;x\\n0,5;2\\n1,5;NA\\n")
    ...     read_table(Path(folder, "a.csv")).to_dict("list")
    {'t': [0.5, 1.5], 'x': [2.0, nan]}
    """
    known = [field.name for field in fields(TableOptions)]
    for name in options.keys() - known:
        raise ValueError(f"There is no option {quoted(name)}. {suggestion(name, known)}")
    if not isinstance(options.get("columns", ""), str | None):
        options["columns"] = ", ".join(f"`{name}`" for name in options["columns"])
    if options.get("sheet") is not None:
        options["sheet"] = str(options["sheet"])
    return open_table(path, TableOptions(**options)).to_frame()


def read_arrays(path: Path) -> dict[str, Any] | None:
    """The arrays of an npy, npz or mat file in their own shapes, or None for any other file."""
    try:
        return arrays.named_arrays(source.read_bytes(located(path.expanduser())))
    except ValueError as error:
        raise ValueError(f"Cannot read {printable(str(path))}. {error}") from None


def open_table(path: str | os.PathLike[str], options: TableOptions | None = None) -> Table:
    """A file as a table, whose columns are read as they are used."""
    path, options = Path(path).expanduser(), options or TableOptions()
    try:
        table = _read(path, options)
    except ValueError as error:
        raise ValueError(f"Cannot read {printable(str(path))}. {error}") from None
    table.missing = missing_cells(options.missing)
    return table


def located(path: Path) -> Path:
    """The file that a name stands for. A user's own file of that name comes first."""
    if not str(path).startswith(PREFIX) or path.exists():
        return path
    examples = {PREFIX + file.stem: file for file in sorted(FOLDER.glob("*.csv"))}
    if str(path) not in examples:
        raise ValueError(f"There is no such example. Choose from {listed(list(examples))}.")
    return examples[str(path)]


def missing_cells(given: str | Iterable[Any] | None) -> list[str] | None:
    """The cells that the option ``missing`` lists, as text with commas or as a list."""
    cells = given.split(",") if isinstance(given, str) else given
    cells = [cells] if isinstance(cells, int | float) else cells
    return None if cells is None else [str(cell).strip() for cell in cells]


class FileTable(Table):
    """A table whose rows are found by their lines in a file."""

    def __init__(
        self, name: str, body: Body, headers: list[Record], decimal: str | None, advice: str
    ) -> None:
        super().__init__(headers[0].cells, len(body.rows))
        self.name, self.lines = name, body.lines
        self._body, self._headers, self._decimal, self._hint = body, headers, decimal, advice
        self._reported: set[int] = set()

    def locate(self, row: int) -> str:
        return f"row {self.lines[row]} of {self.name}"

    def _matches(self, name: str) -> list[int]:
        # Of names over units, or a title over names, only use can tell which line is which.
        for header in self._headers:
            if found := matching_columns(name, header.cells):
                self._report_lines_below(header)
                return found
        return []

    def _report_lines_below(self, header: Record) -> None:
        for other in self._headers:
            doubtful = not other.comment and not is_units(other.cells)
            if doubtful and other.line > header.line > 0 and other.line not in self._reported:
                self._reported.add(other.line)
                warn_of_units(other)

    def _advice(self) -> str:
        return self._hint

    def _cells(self, column: int) -> list[str]:
        return self._body.column(column)

    def _numbers(self, column: int) -> Column:
        cells = self._text(column)
        return self._from_text(column, cells, self._decimal or self._find_mark(column, cells))

    @cached_property
    def _proven_marks(self) -> set[str]:
        sample = self._body.rows[: 1 + SAMPLE_CELLS // len(self.columns)]
        columns = zip(*(row.split(JOINT) for row in sample), strict=False)
        return set(filter(None, map(proven_mark, columns)))

    def _find_mark(self, column: int, cells: list[str]) -> str:
        """The decimal mark that the column proves, or else the one that the file does."""
        has_comma = "," in "".join(cells)
        if not has_comma and self._proven_marks != {","}:
            return "."
        if mark := proven_mark(cells):
            return mark
        marked = (i for i, cell in enumerate(cells) if {".", ","} & set(cell) and is_number(cell))
        if (row := next(marked, None)) is None:
            return "."
        if has_comma and self._proven_marks == {","}:
            return ","
        raise ValueError(
            f"{quoted(cells[row].strip())} in column {quoted(self.columns[column])}, at "
            f"{self.locate(row)}, could have decimals or thousands after its mark. "
            f"Say which is the decimal mark: {option('decimal', 'point')} or "
            f"{option('decimal', 'comma')}."
        )


def _read(path: Path, options: TableOptions) -> Table:
    name = printable(path.name or str(path))
    if path.is_dir():
        return FrameTable(_renamed(typed.partitioned_frame(path), options.columns), name)
    content = source.read_bytes(located(path))
    if (frame := typed.typed_frame(content)) is not None:
        return FrameTable(_renamed(frame, options.columns), name)
    if (named := arrays.named_arrays(content)) is not None:
        columns, advice = arrays.as_columns(named)
        return FrameTable(_renamed(as_frame(columns), options.columns), name, advice)
    start = (options.header_line or 1) - 1
    records_from, aligned, guessed = _open(content, options, start)
    missing = missing_cells(options.missing) or ()
    layout = find_layout(_opening(records_from(start)), aligned, options.header_line, missing)
    headers, advice = _headers(layout, options.columns)
    width = max(layout.shape.width, *(len(header.cells) for header in headers))
    headers = [h._replace(cells=h.cells + [""] * (width - len(h.cells))) for h in headers]
    if guessed:
        advice += f" The file is not UTF-8: if its names look wrong, set {option('encoding')}."
    body = read_body(records_from(layout.first_line - 1), layout, width)
    return FileTable(name, body, headers, _MARKS[options.decimal], advice)


def _renamed(frame: Any, columns: str | None) -> Any:
    if not (names := [name.strip("`") for name in split_list(columns or "")]):
        return frame
    if len(names) != frame.shape[1]:
        raise ValueError(
            f"{option('columns')} gives {len(names)} names for {listed(list(frame))}. "
            "Name every column, in order."
        )
    new_name = dict(zip(frame.columns, names, strict=True))
    storage = {new_name[name]: stored for name, stored in storage_of(frame).items()}
    return with_storage(frame.set_axis(names, axis=1), storage)


def _open(
    content: bytes, options: TableOptions, start: int
) -> tuple[Callable[[int], Iterator[Record]], bool, bool]:
    """Records from any line on; whether spaces separate them; whether the encoding is a guess."""
    if content.startswith((source.ZIP_SIGNATURE, source.XLS_SIGNATURE)):
        rows = workbooks.sheet_rows(content, options.sheet)
        return partial(records.sheet_records, rows), False, False
    lines, guessed = source.text_lines(content, options.encoding)
    if options.separator is None:
        separator = records.find_separator(lines[start:])
    else:
        separator = records.named_separator(options.separator)
    records.require_narrow(lines, separator, start)
    if separator != records.SPACE and " -> " in "".join(lines[: records.SAMPLE_LINES]):
        lines = [_STAMP.sub(lambda stamp: stamp[1] + separator, line) for line in lines]
    return partial(records.split_records, lines, separator), separator == records.SPACE, guessed


def _opening(stream: Iterator[Record]) -> list[Record]:
    """Enough records to show the layout."""
    opening: list[Record] = []
    rows = cells = 0
    for record in islice(stream, 100 * records.SAMPLE_LINES):
        source.check_columns(len(record.cells))
        if any(map(str.strip, record.cells)):
            opening.append(record)
            rows, cells = rows + (not record.comment), cells + len(record.cells)
        if rows >= records.SAMPLE_LINES or (rows > 4 and cells > SAMPLE_CELLS):
            break
    if not opening:
        raise ValueError("It has no data.")
    return opening


def _headers(layout: FileLayout, columns: str | None) -> tuple[list[Record], str]:
    """The names that the columns answer to, the likeliest first, and advice if none fits."""
    shape = layout.shape
    if columns is not None:
        names = [name.strip("`") for name in split_list(columns)]
        if not shape.numeric[-1] < len(names) <= shape.width:
            raise ValueError(
                f"{option('columns')} gives {len(names)} names, but the rows have {shape.width} "
                f"cells. Name every column, in order."
            )
        return [Record(0, names)], ""
    numbered = Record(0, [f"c{number}" for number in range(1, shape.width + 1)])
    remedy = (
        f"name them with {option('columns')}, or point to their names with {option('header_line')}."
    )
    if not layout.headers:
        return [numbered], f" Found no header for the {shape.width} columns: {remedy}"
    likeliest = layout.headers[0]
    doubt = f" The names come from line {likeliest.line}: if that is wrong, {remedy}"
    if likeliest.comment:
        return [*layout.headers, numbered], doubt
    return layout.headers, doubt if likeliest.line > 1 else ""
