"""Stata's and Parquet's files, whose columns have names and types of their own."""

import io
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import numpy as np

from spade_jax._text import quoted
from spade_jax.tables._reader import source
from spade_jax.tables.cells import are_distinct_numbers, is_number, tidy_label
from spade_jax.tables.frames import from_arrow
from spade_jax.tables.stored import DATE_UNITS, Storage, dates_from, spelled, with_storage

if TYPE_CHECKING:
    import pandas as pd

PARQUET_SIGNATURE = b"PAR1"
PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# Before Stata 13 a file began with its version, its byte order and a 1.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")
# The format %ty is not among them, since it holds the plain year. %d is an old name of %td.
_DATE_FORMAT = re.compile(r"%(?:t([cdwmqh])|(d))")


def typed_frame(content: bytes) -> "pd.DataFrame | None":
    """The table of a Stata or Parquet file, or None for a file of another kind."""
    if content.startswith(PARQUET_SIGNATURE) and b"\x00" in content[:1000]:
        with _explained("The Parquet file"):
            return _as_frame([_Part(content, {})])
    if _STATA.match(content):
        with _explained("The Stata file"):
            return _stata(content)
    return None


def partitioned_frame(folder: Path) -> "pd.DataFrame":
    """The Parquet files in a folder as one table. A folder ``year=2024`` gives a column."""
    if (folder / "_delta_log").exists():
        raise ValueError(
            "It is a Delta table, whose files also hold deleted rows. Save it as plain Parquet."
        )
    files = sorted(_parquet_files(folder), key=_by_numbers)
    if not files:
        raise ValueError("It is a folder with no Parquet files. Give a file in it.")
    source.check_size(sum(file.stat().st_size for file in files))
    parts = []
    for file in files:
        inside = file.relative_to(folder)
        keys = [name.partition("=") for name in inside.parent.parts if "=" in name]
        with _explained(f"The Parquet file {quoted(str(inside))}"):
            partition = {unquote(name): unquote(value) for name, _, value in keys}
            parts.append(_Part(source.read_bytes(file), partition))
    with _explained("One of its Parquet files"):
        return _as_frame(parts)


@contextmanager
def _explained(subject: str) -> Iterator[None]:
    try:
        yield
    except source.LimitError:
        raise
    except ImportError:
        raise ValueError(
            "It is a Parquet file, which needs pyarrow. Run 'pip install pyarrow', or save it "
            "as CSV."
        ) from None
    except Exception as error:  # a damaged file fails in whatever way its parser does
        raise ValueError(f"{subject} is damaged ({quoted(str(error))}). Save it again.") from error


def _stata(content: bytes) -> "pd.DataFrame":
    """Dates, categories where every value has a label, and otherwise the values as stored."""
    import pandas as pd  # slow to import, and needed only here

    as_stored = {"convert_categoricals": False, "convert_dates": False}
    with (
        warnings.catch_warnings(action="ignore"),
        pd.read_stata(io.BytesIO(content), iterator=True, **as_stored) as reader,
    ):
        frame, label_sets = reader.read(), reader.value_labels()
        # pandas has no public names for each column's format and set of labels.
        described = zip(frame.items(), reader._fmtlist, reader._lbllist, strict=True)
    source.check_columns(frame.shape[1])
    columns: dict[str, Any] = {}
    storage = _texts(frame)
    for (name, values), form, label_set in described:
        if dated := _DATE_FORMAT.match(form):
            unit = DATE_UNITS[dated[1] or dated[2]]
            storage[name] = Storage(date_unit=unit)
            values = dates_from(values.to_numpy(float), unit)
        elif label_set in label_sets and (codes := _codes(values, label_sets[label_set])):
            if len(codes) < values.nunique():
                storage[name] = Storage(codes, span=(float(values.min()), float(values.max())))
            else:
                storage[name], places = Storage(codes), pd.Index(codes.values()).get_indexer(values)
                values = pd.Categorical.from_codes(places, list(codes), ordered=True)
        columns[name] = values
    return with_storage(pd.DataFrame(columns), storage)


def _codes(values: "pd.Series", labels: Mapping[Any, str]) -> dict[str, float]:
    """The number behind each label in use. Numbers that would share a label stay apart."""
    used = {code: tidy_label(labels.get(code, "")) for code in np.unique(values.dropna())}
    counts = Counter(label or spelled(code) for code, label in used.items())
    return {
        labels[code] if counts[label] == 1 else f"{label} ({code:.0f})": float(code)
        for code, label in used.items()
        if label
    }


def _texts(frame: "pd.DataFrame") -> dict[str, Storage]:
    """The description of each column of text."""
    from pandas.api.types import infer_dtype

    return {
        name: Storage(is_text=True, is_verbatim=not are_distinct_numbers(values.dropna().unique()))
        for name, values in frame.items()
        if infer_dtype(values) == "string"
    }


class _Part:
    """One Parquet file, of which only the description has been read."""

    def __init__(self, content: bytes, partition: Mapping[str, str]) -> None:
        import pyarrow as pa
        from pyarrow import parquet

        self.content, self.partition = content, partition
        opened = parquet.ParquetFile(pa.BufferReader(content))
        self.schema, about = opened.schema_arrow, opened.metadata
        source.check_columns(about.num_columns)
        unpacked = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        self.size = max(8 * about.num_rows * (about.num_columns + len(partition)), unpacked)
        self.flat = [field for field in self.schema if not pa.types.is_nested(field.type)]
        self.texts = [
            field.name for field in self.flat if str(field.type).endswith(("string", "binary"))
        ]

    def read(self) -> Any:
        """The columns that hold one value in each row. An index is a column like any other."""
        import pyarrow as pa
        from pyarrow import parquet

        # Text that repeats is stored once. Reading it so keeps it within the limit on size.
        opened = parquet.ParquetFile(pa.BufferReader(self.content), read_dictionary=self.texts)
        table = opened.read([field.name for field in self.flat]).replace_schema_metadata()
        for index in (self.schema.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(index, dict) and index["name"] not in (None, *table.column_names):
                values = range(index["start"], index["stop"], index["step"])
                if len(values) == len(table):  # a partition repeats the range of the whole
                    table = table.add_column(0, str(index["name"]), pa.array(values, pa.int64()))
        for name, value in self.partition.items():
            cell = pa.scalar(None if value == NULL_PARTITION else value, pa.string())
            if name not in table.column_names:
                table = table.append_column(name, pa.repeat(cell, len(table)).dictionary_encode())
        return table


def _as_frame(parts: list[_Part]) -> "pd.DataFrame":
    import pyarrow as pa

    source.check_size(sum(part.size for part in parts))
    frame = from_arrow(
        pa.concat_tables([part.read() for part in parts], promote_options="permissive")
    )
    texts = {name for part in parts for name in part.texts}
    frame = frame.astype({name: object for name in texts if name in frame.columns})
    storage = _texts(frame) | _mixed_floats(parts)
    # The words in the names of folders are categories, but a year is a number.
    for name in {name for part in parts for name in part.partition}:
        if frame[name].dtype == "category" and _are_numbers(frame[name].cat.categories):
            frame[name] = frame[name].astype(object)
    return with_storage(frame, storage)


def _are_numbers(keys: Collection[str]) -> bool:
    """Whether the keys of folders are numbers, or true and false, and none is spelled twice."""
    return all(map(is_number, keys)) and are_distinct_numbers([k for k in keys if not k.isalpha()])


def _mixed_floats(parts: list[_Part]) -> dict[str, Storage]:
    """The description of each column whose floats were widened when the files were joined."""
    import pyarrow as pa

    types = defaultdict(set)
    for part in parts:
        for field in part.flat:
            types[field.name].add(field.type)
    return {
        name: Storage(float_types=[f"float{t.bit_width}" for t in found if pa.types.is_floating(t)])
        for name, found in types.items()
        if len(found) > 1 and any(map(pa.types.is_floating, found))
    }


def _parquet_files(folder: Path) -> Iterator[Path]:
    """Writers keep their logs and summaries under names that start with a dot or an underscore."""
    for path in folder.iterdir():
        if path.name.startswith((".", "_")) and "=" not in path.name:
            continue
        if path.is_dir():
            yield from _parquet_files(path)
        elif path.suffix.lower() in PARQUET_SUFFIXES or (path.is_file() and _is_parquet(path)):
            yield path


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(PARQUET_SIGNATURE)) == PARQUET_SIGNATURE


def _by_numbers(path: Path) -> list[str | int]:
    """An order in which part 10 follows part 9, so that the rows keep theirs."""
    pieces = re.split(r"(\d+)", path.as_posix())
    return [int(piece) if piece.isdecimal() else piece for piece in pieces]
