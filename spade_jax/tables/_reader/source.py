"""From a path to lines of text, whatever the encoding, within the limits on size."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from spade_jax._text import option, quoted
from spade_jax.tables.cells import NUL

MAX_BYTES = 512 * 2**20
MAX_LINES = 20_000_000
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
    b"\x89HDF\r\n": "in the format HDF5, which NetCDF 4 also uses",
    b"\x0e\x03\x13\x01": "in the format HDF4",
    b"CDF\x01": "in the format NetCDF",
    b"CDF\x02": "in the format NetCDF",
    b"ARROW1": "in the format Feather",
    b"SQLite format 3": "an SQLite database",
    b"SIMPLE  =": "in the format FITS",
    b"TDSm": "in LabVIEW's format TDMS",
    b"$FL2": "in SPSS's format",
    b"RDX3\n": "in R's format",
}
# HDF5 allows a block of the user's before its signature.
_HDF5_OFFSETS = (512, 1024, 2048, 4096)
_MARKUP = re.compile(r"\s*<(?:(!doctype html|html|table)\b|\?xml|([\w:.-]+)[^>]*>)", re.I)


class LimitError(ValueError):
    """The file is sound, but too large."""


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
        starts = (0, *_HDF5_OFFSETS) if "HDF5" in kind else (0,)
        if any(content.startswith(signature, start) for start in starts):
            raise _other_format(kind)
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
    # A name in angle brackets opens XML only if the file ends by closing it.
    if (tag := _MARKUP.match(text[:1000])) and (not tag[2] or f"</{tag[2]}>" in text[-1000:]):
        raise _other_format("in the format HTML" if tag[1] else "in the format XML")
    if text.count("\x00") > 1 + len(text) / 1000:
        raise ValueError(
            f"The file is not text. Save it as CSV or xlsx, or set {option('encoding')}."
        )
    text = text.replace("\x00", NUL)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"The file is past the limit of {MAX_LINES:,} lines. Use part of it.")
    return text.split("\n"), guessed


def _other_format(kind: str) -> ValueError:
    return ValueError(f"The file is {kind}. Save its table as CSV or xlsx.")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of every digit.
    even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > len(content[:2000]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def check_columns(count: int, subject: str = "It") -> None:
    if count > MAX_COLUMNS:
        raise LimitError(
            f"{subject} is past the limit of {MAX_COLUMNS:,} columns. Save those that you use."
        )


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise LimitError(
            f"The file is past the limit of {MAX_BYTES // 2**20} MB, once unpacked. "
            "Remove the columns that you do not use, or pass arrays from Python."
        )
