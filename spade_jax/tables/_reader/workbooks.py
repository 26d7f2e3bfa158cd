"""The cells of a worksheet, in xlsx or xls, as rows of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime, timedelta
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

from spade_jax._text import listed, option, quoted, suggestion, warn
from spade_jax.tables._reader.source import XLS_SIGNATURE, check_size
from spade_jax.tables.times import DAY, HOUR

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet
    from xlrd.sheet import Cell, Sheet

MAX_SHEET_CELLS = 20_000_000
# A time of day past this many days has a date, though its format hides it.
LONGEST_DURATION = 10_000
# A date is stored to 15 digits, so its seconds are uncertain by this much.
DATE_ROUNDING = 5e-6
EPOCH_1900, EPOCH_1904 = datetime(1899, 12, 30), datetime(1904, 1, 1)


class _Sheet(NamedTuple):
    title: str
    visible: bool
    rows: Callable[[], Iterable[Iterable[object]]]


def sheet_rows(content: bytes, sheet: str | None) -> list[list[str]]:
    """The cells of a worksheet as text. A formula gives the value that was saved with it."""
    try:
        read = _xls_sheets if content.startswith(XLS_SIGNATURE) else _xlsx_sheets
        return _chosen_rows(read(content), sheet)
    except ValueError:
        raise
    except Exception as error:  # a damaged archive fails in whatever way its parsers do
        raise ValueError(
            f"The file is not a readable workbook, or has a password ({quoted(str(error))}). "
            "Save it again as xlsx or CSV."
        ) from error


def _xlsx_sheets(content: bytes) -> list[_Sheet]:
    import openpyxl
    from openpyxl.styles.numbers import is_date_format

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
    with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    # openpyxl rounds times to milliseconds, and has no option to give the stored number.
    has_times, book._date_formats = getattr(book, "_date_formats", False), set()
    is_time = cache(is_date_format)

    def value(cell: "ReadOnlyCell") -> object:
        if cell.data_type == "n" and cell.value is not None and is_time(cell.number_format):
            return _time_text(cell.value, cell.number_format, book.epoch)
        return cell.value

    def rows(sheet: "ReadOnlyWorksheet") -> Iterator[Iterable[object]]:
        sheet.reset_dimensions()  # some programs record the wrong ones
        if not has_times:
            return sheet.iter_rows(values_only=True)
        return (map(value, row) for row in sheet.iter_rows())

    return [
        _Sheet(sheet.title, sheet.sheet_state == "visible", partial(rows, sheet))
        for sheet in book.worksheets
    ]


def _xls_sheets(content: bytes) -> list[_Sheet]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), ragged_rows=True, formatting_info=True
    )

    def value(cell: "Cell") -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            form = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            return _time_text(cell.value, form or "", EPOCH_1904 if book.datemode else EPOCH_1900)
        is_error = cell.ctype == xlrd.XL_CELL_ERROR
        return xlrd.error_text_from_code[cell.value] if is_error else cell.value

    def rows(sheet: "Sheet") -> Iterator[Iterable[object]]:
        return (map(value, row) for row in sheet.get_rows())

    return [
        _Sheet(sheet.name, not sheet.visibility, partial(rows, sheet)) for sheet in book.sheets()
    ]


def _time_text(days: float, form: str, epoch: datetime) -> str:
    """A stored count of days as a date or a duration, with all the digits that it has."""
    shows_date = re.search("[dy]", re.sub(r'"[^"]*"|\[[^]]*]', "", form), re.I)
    if days < (1 if shows_date else LONGEST_DURATION):
        hours, rest = divmod(round(abs(days) * DAY * 10**9), HOUR * 10**9)
        minutes, rest = divmod(rest, 60 * 10**9)
        sign = "-" if days < 0 else ""
        text = f"{sign}{hours:02}:{minutes:02}:{rest / 10**9:012.9f}"
        return text.rstrip("0").removesuffix(".")
    seconds = days % 1 * DAY
    if abs(seconds - round(seconds, 3)) < DATE_ROUNDING:
        seconds = round(seconds, 3)
    # Excel counts a 29 February 1900, which never was.
    whole = days // 1 + (days < 60 and epoch == EPOCH_1900)
    try:
        return str(epoch + timedelta(whole, seconds))
    except OverflowError:
        return "#VALUE!"


def _chosen_rows(sheets: list[_Sheet], sheet: str | None) -> list[list[str]]:
    titles = [worksheet.title for worksheet in sheets]
    if sheet is not None:
        numbered = {str(number): title for number, title in enumerate(titles, start=1)}
        title = sheet if sheet in titles else numbered.get(sheet)
        if title is None:
            raise ValueError(f"There is no sheet {quoted(sheet)}. {suggestion(sheet, titles)}")
        return _rows(sheets[titles.index(title)])
    for worksheet in (each for each in sheets if each.visible):
        rows = _rows(worksheet)
        if any(cell[:1].isdigit() or cell[:1] == "-" for row in rows for cell in row):
            if len(sheets) > 1:
                warn(
                    f"Reading the sheet {quoted(worksheet.title)} of {listed(titles)}. "
                    f"Choose another with {option('sheet')}."
                )
            return rows
    return []


def _rows(worksheet: _Sheet) -> list[list[str]]:
    rows: list[list[str]] = []
    width = 1
    for values in worksheet.rows():
        cells = ["" if value is None else str(value) for value in values]
        while cells and not cells[-1]:  # a cell with only a format is stored too
            cells.pop()
        rows.append(cells)
        width = max(width, len(cells))
        if width * len(rows) > MAX_SHEET_CELLS:
            raise ValueError(
                f"The sheet is past the limit of {MAX_SHEET_CELLS:,} cells. Save it as CSV."
            )
    return rows
