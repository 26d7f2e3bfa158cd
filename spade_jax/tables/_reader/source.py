"""From a path to lines of text, whatever the encoding, or to the rows of a worksheet."""

import codecs
import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from spade_jax._text import listed, option, quoted, suggestion, warn

MAX_BYTES = 512 * 2**20
MAX_LINES = 20_000_000
MAX_SHEET_CELLS = 20_000_000
MAX_COLUMNS = 20_000
ZIP_SIGNATURE, XLS_SIGNATURE, GZIP_SIGNATURE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
}


class _Sheet(NamedTuple):
    title: str
    visible: bool
    rows: Callable[[], Iterable[Iterable[Any]]]


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is compressed with gzip."""
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)  # a pipe has no size to ask for
    check_size(len(content))
    if content.startswith(GZIP_SIGNATURE):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"The gzip file is damaged ({error}). Make it again.") from error
        check_size(len(content))
    return content


def text_lines(content: bytes, encoding: str | None) -> tuple[list[str], bool]:
    """The lines, and whether their encoding is only a guess."""
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise ValueError(f"The file is {kind}. Save it as CSV or xlsx.")
    encoding = encoding or _marked_encoding(content)
    guessed = False
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"Unknown {option('encoding')} {quoted(str(encoding))}. Try utf-8 or cp1252."
        ) from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(
                f"The file is not valid {encoding}: {error}. Set {option('encoding')}."
            ) from None
        # Code pages agree on digits and separators, so a wrong guess can only garble names.
        text, guessed = content.decode("cp1252", errors="backslashreplace"), True
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if text.count("\x00") > 1 + len(text) / 1000:
        raise ValueError(
            f"The file is not text. Save it as CSV or xlsx, or set {option('encoding')}."
        )
    text = text.replace("\x00", "\ufffd")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"The file is past the limit of {MAX_LINES:,} lines. Use part of it.")
    return text.split("\n"), guessed


def sheet_rows(content: bytes, sheet: str | None) -> list[list[str]]:
    """The cells of a worksheet as text. A formula gives the value that was saved with it."""
    import openpyxl

    try:
        if content.startswith(XLS_SIGNATURE):
            return _chosen_rows(_old_sheets(content), sheet)
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for own in book.worksheets:
            own.reset_dimensions()  # some programs record the wrong ones
        sheets = [
            _Sheet(
                own.title, own.sheet_state == "visible", partial(own.iter_rows, values_only=True)
            )
            for own in book.worksheets
        ]
        return _chosen_rows(sheets, sheet)
    except ValueError:
        raise
    except Exception as error:  # a damaged archive fails in whatever way its parsers do
        raise ValueError(
            f"The file is not a readable workbook, or has a password ({quoted(str(error))}). "
            "Save it again as xlsx or CSV."
        ) from error


def _old_sheets(content: bytes) -> list[_Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            stamp = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return stamp.time() if cell.value < 1 else stamp
        return (
            xlrd.error_text_from_code[cell.value]
            if cell.ctype == xlrd.XL_CELL_ERROR
            else cell.value
        )

    def rows(sheet: Any) -> Iterator[Iterable[Any]]:
        return (map(value, row) for row in sheet.get_rows())

    return [_Sheet(own.name, not own.visibility, partial(rows, own)) for own in book.sheets()]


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


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of every digit.
    even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > len(content[:2000]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            f"It is past the limit of {MAX_COLUMNS:,} columns. Save those that you use."
        )


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The file is past the limit of {MAX_BYTES // 2**20} MB, once unpacked. "
            "Remove the columns that you do not use, or pass arrays from Python."
        )
