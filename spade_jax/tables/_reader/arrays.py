"""NumPy's and MATLAB's files as named columns. Nothing is unpickled."""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from spade_jax._text import listed, quoted
from spade_jax.tables._reader import source

NPY_SIGNATURE, MAT_SIGNATURE = b"\x93NUMPY", b"MATLAB "
MAT_HEADER, MAT_COMPRESSED, MAT_OBJECT = 128, 15, 17


def named_arrays(content: bytes) -> dict[str, np.ndarray] | None:
    """The arrays of an npy, npz or mat file, or None for a file of another kind."""
    try:
        if content.startswith(NPY_SIGNATURE):
            return {"c": _npy(content)}
        if content.startswith(MAT_SIGNATURE) and content[126:MAT_HEADER] in (b"IM", b"MI"):
            return dict(_mat(content))
        return _npz(content) if content.startswith(source.ZIP_SIGNATURE) else None
    except ValueError:
        raise
    except Exception as error:  # a damaged file fails in whatever way its parser does
        raise ValueError(
            f"The file is damaged, and not a readable workbook or array ({quoted(str(error))}). "
            "Save it again."
        ) from error


def as_columns(arrays: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], str]:
    """The columns of the commonest length, and a note of the arrays that are left out.

    The columns of a matrix ``x`` are ``x1``, ``x2`` and so on, whichever way it lies.
    """
    shaped = {name: np.squeeze(array) for name, array in arrays.items()}
    lengths = [max(array.shape) for array in shaped.values() if array.ndim in (1, 2) and array.size]
    if not lengths:
        raise ValueError(
            "It has no vector or matrix of data. Save the columns of a MATLAB table as vectors."
        )
    length = max(lengths, key=lambda rows: rows * lengths.count(rows))
    columns: dict[str, Any] = {}
    others = []
    for name, array in shaped.items():
        if array.ndim not in (1, 2) or length not in array.shape:
            others.append(name)
        elif array.dtype.names:
            columns |= {
                field: array[field] for field in array.dtype.names if array[field].ndim == 1
            }
        elif array.ndim == 1:
            columns[name if len(arrays) > 1 or name != "c" else "c1"] = array
        else:
            source.check_columns(array.size // length)
            numbered = enumerate(array.T if len(array) == length else array, start=1)
            columns |= {
                f"{name}{number}": column
                for number, column in numbered
                if f"{name}{number}" not in arrays
            }
    note = f" Left out, as objects or for another shape than {length:,} rows: {listed(others)}."
    return columns, note if others else ""


def _npy(content: bytes) -> np.ndarray:
    stream, formats = io.BytesIO(content), np.lib.format
    is_first = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (
        formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    )(stream)
    if dtype.hasobject:
        raise ValueError(
            "It holds pickled Python objects, which could run code and so are not read. Save "
            "plain arrays of numbers instead."
        )
    source.check_size(math.prod(shape) * max(dtype.itemsize, 1))
    return np.load(io.BytesIO(content), allow_pickle=False)


def _npz(content: bytes) -> dict[str, np.ndarray] | None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            return None
        source.check_size(sum(member.file_size for member in members))
        return {member.filename[:-4]: _npy(archive.read(member)) for member in members}


def _mat(content: bytes) -> Iterator[tuple[str, np.ndarray]]:
    from scipy.io import matlab  # slow to import, and needed only here

    if matlab.matfile_version(io.BytesIO(content))[0] > 1:
        raise ValueError("It is in MATLAB's format 7.3. Save it again with save(..., '-v7').")
    content, objects = _without_objects(content)
    variables = matlab.whosmat(io.BytesIO(content))
    source.check_size(sum(8 * math.prod(shape) for _, shape, kind in variables if kind != "sparse"))
    for name, value in matlab.loadmat(io.BytesIO(content), simplify_cells=True).items():
        for key, member in value.items() if isinstance(value, dict) else [(name, value)]:
            # Objects keep their data in a variable whose name starts so.
            if type(member) is np.ndarray and not name.startswith("__"):
                yield key if member is value else f"{name}.{key}", member
    yield from ((name, np.zeros(0)) for name in objects)


def _without_objects(content: bytes) -> tuple[bytes, list[str]]:
    """The file without its objects, such as strings and dates, which stop SciPy; their names."""
    start, size, order = MAT_HEADER, 0, "<" if content[126:MAT_HEADER] == b"IM" else ">"
    kept, objects = [content[:MAT_HEADER]], []
    while start + 8 <= len(content):
        kind, length = struct.unpack_from(f"{order}II", content, start)
        element = stored = content[start : (start := start + 8 + length)]
        if kind == MAT_COMPRESSED:
            element = zlib.decompressobj().decompress(stored[8:], source.MAX_BYTES + 1 - size)
        source.check_size(size := size + len(element))
        flags, _, tag, letters = struct.unpack_from(f"{order}4I", element, 16)
        if flags & 0xFF != MAT_OBJECT:
            kept.append(stored)
        else:  # a name of up to four letters is packed into its tag
            name = element[28 : 28 + (tag >> 16)] if tag >> 16 else element[32 : 32 + letters]
            objects.append(name.decode("latin-1"))
    return b"".join([*kept, content[start:]]), objects
