"""A data frame, or anything like one, as a table."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from spade_jax._checks import is_categorical, mask_of
from spade_jax._text import listed, option, printable, quoted, warn
from spade_jax.features.tree import backticked
from spade_jax.tables.cells import Labels, are_distinct_numbers, is_number, read_labels, read_number
from spade_jax.tables.stored import (
    CODE,
    Storage,
    are_amounts,
    are_nominal,
    counts_from,
    spelled,
    storage_of,
    with_storage,
)
from spade_jax.tables.table import OPENING_ROWS, Column, Table
from spade_jax.tables.times import Stamps, read_stamps

UNITS = "spade_jax.units"  # our key among a frame's attributes


class FrameTable(Table):
    """A pandas DataFrame, whose named index levels count as columns, as does an index of dates."""

    def __init__(self, frame: Any, name: str = "", advice: str = "") -> None:
        levels = [
            level for level in frame.index.names if level is not None and level not in frame.columns
        ]
        self._series = [frame.iloc[:, column] for column in range(frame.shape[1])]
        self._series += [frame.index.get_level_values(level).to_series() for level in levels]
        if (
            frame.index.names == [None]
            and "index" not in frame.columns
            and is_time_index(frame.index)
        ):
            levels, self._series = ["index"], [*self._series, frame.index.to_series()]
        super().__init__([str(column) for column in (*frame.columns, *levels)], len(frame))
        self._index, self.name, self._hint = frame.index, name, advice
        self.missing, self.units = frame.attrs.get("missing"), frame.attrs.get(UNITS, {})
        self._storage = storage_of(frame)
        self._warned: set[int] = set()

    def locate(self, row: int) -> str:
        if self.name:
            return f"row {row + 1} of {self.name}"
        label = self._index[row]
        return f"row {quoted(label) if isinstance(label, str) else label}"

    def numbers(self, name: str) -> Column:
        values, column = super().numbers(name), self.position(name)
        # A line through 0 and 1 is the same model as their factor.
        if not self._codes(column) or np.isin(_distinct(values), (0, 1)).all():
            return values
        title = printable(self.columns[column])
        is_bare = self._series[column].dtype == "category" and not name.endswith(CODE)
        if is_bare and are_nominal(title, self._categories(column).cat.categories):
            raise ValueError(
                f"The column {quoted(title)} holds categories, not numbers. Write "
                f"C({backticked(title)}) to use it as a factor, or {backticked(title + CODE)} for "
                "the numbers behind its labels."
            )
        self._warn_of_codes(name, values)
        return values

    def warn_of_labelled_times(self, name: str) -> None:
        if self._codes(self.position(name)):
            values = self.times(name)
            # Even steps only put the rows in order, whatever they are called.
            if np.diff(_distinct(values), 2).any():
                self._warn_of_codes(name, values)

    def level(self, name: str, label: str) -> str:
        """In a column that keeps its numbers, a labelled level also answers to its number."""
        column = self.position(name)
        if not self._stored(column).span or any(map(is_number, self._codes(column))):
            return label
        places, levels = self.labels(name)
        if label in levels:
            return label
        found = places[self.times(name) == read_number(label, ".")]
        return levels[found[0]] if found.size else label

    def times(self, name: str) -> Column:
        return super().numbers(name) if self._codes(self.position(name)) else super().times(name)

    def stamps(self, name: str) -> Stamps | None:
        column = self.position(name)
        if self._codes(column):
            return None
        if self._date_unit(column):
            return read_stamps(self._text(column), self.locate)
        return super().stamps(name)

    def first_cell(self, column: int) -> str:
        return next(map(str, self._series[column].iloc[:OPENING_ROWS].dropna()), "")

    def to_frame(self) -> Any:
        storage = dict(self._storage)
        for column, series in enumerate(self._series):
            if series.dtype in ("float16", "float32"):
                narrow = self._stored(column)._replace(float_types=[str(series.dtype)])
                storage[self.columns[column]] = narrow
        return with_storage(super().to_frame(), storage)

    def _matches(self, name: str) -> list[int]:
        if found := super()._matches(name):
            return found
        return [
            column for column in super()._matches(name.removesuffix(CODE)) if self._codes(column)
        ]

    def _stored(self, column: int) -> Storage:
        return self._storage.get(self.columns[column], Storage())

    def _codes(self, column: int) -> Mapping[str, float]:
        """The number that the file stored for each label, unless the column has since changed."""
        series, stored = self._series[column], self._stored(column)
        if not stored.codes:
            return {}
        if stored.span:
            holds = series.dtype.kind in "iuf" and series.dropna().between(*stored.span).all()
        else:
            holds = series.dtype == "category" and stored.codes.keys() >= set(series.cat.categories)
        return stored.codes if holds else {}

    def _date_unit(self, column: int) -> str:
        """The unit in which the file counted these dates, if it did."""
        return self._stored(column).date_unit if self._series[column].dtype.kind in "MO" else ""

    def _is_text(self, column: int) -> bool:
        """Whether the file saved the column as text, and it still is."""
        dtype = self._series[column].dtype
        return self._stored(column).is_text and dtype.kind == "O" and dtype != "category"

    def _warn_of_codes(self, name: str, values: Column) -> None:
        """Warn once of labelled codes among the values, unless the name asks for them."""
        column = self.position(name)
        if column in self._warned or name.endswith(CODE):
            return
        present = set(_distinct(values))
        used = {label: code for label, code in self._codes(column).items() if code in present}
        if are_amounts(used):
            return
        self._warned.add(column)
        title = printable(self.columns[column])
        pairs = [f"{spelled(code)} = {label}" for label, code in used.items()]
        warn(
            f"The column {quoted(title)} is used as numbers, but has the labelled codes "
            f"{listed(pairs)}. If any marks a missing value, list it in {option('missing')}. "
            f"For categories write C({backticked(title)}), and for the numbers as they are "
            f"{backticked(title + CODE)}."
        )

    def _advice(self) -> str:
        return self._hint

    def _numbers(self, column: int) -> Column:
        series, name = self._series[column], printable(self.columns[column])
        if series.dtype == "category" and (codes := self._codes(column)):
            labelled = self._categories(column).cat
            return np.array([*map(codes.get, labelled.categories), np.nan])[labelled.codes]
        if unit := self._date_unit(column):
            with suppress(ValueError):  # the column may since have been replaced
                return counts_from(np.array(self._text(column), "datetime64[ms]"), unit)
        if is_categorical(series.dtype):
            raise ValueError(
                f"The column {quoted(name)} holds categories, not numbers. Write "
                f"C({backticked(name)}) to use it as a factor, or convert it to floats."
            )
        if series.dtype.kind in "biuf":
            return series.to_numpy(dtype=np.float64, na_value=np.nan)
        cells = self._text(column)
        # A comma here could mark decimals or thousands, and nothing says which.
        if commas := [row for row, cell in enumerate(cells) if "," in cell and is_number(cell)]:
            raise self._bad_cells(column, commas, "a number")
        return self._from_text(column, cells, ".")

    def _missing_codes(self, column: int) -> Column:
        """As the file would store them: 999.9 is another number in float32, and a label a code."""
        given, dtype = super()._missing_codes(column), self._series[column].dtype
        types = list(self._stored(column).float_types)
        types.append(getattr(dtype, "numpy_dtype", dtype.type) if dtype.kind == "f" else "float64")
        labels = self.missing or ()
        named = [code for label, code in self._codes(column).items() if label.strip() in labels]
        with np.errstate(over="ignore"):
            return np.concatenate([named, *map(given.astype, types)], dtype=float)

    def _categories(self, column: int) -> Any:
        """A categorical column without the categories that are missing, by label or by number."""
        series, codes = self._series[column], self._codes(column)
        labels, numbers = set(self.missing or ()), set(self._missing_codes(column))
        kept = [
            label
            for label in series.cat.categories
            if str(label).strip() not in labels and codes.get(label) not in numbers
        ]
        return series.cat.set_categories(kept)

    def _labels(self, column: int) -> Labels:
        series, title = self._series[column], self.columns[column]
        if series.dtype == "category":
            return self._ordered_labels(column, self._categories(column))
        if codes := self._codes(column):
            import pandas as pd

            label_of = {code: label for label, code in codes.items()}
            coded = pd.Series(self._without_codes(column), dtype="category").cat
            names = [label_of.get(code, spelled(code)) for code in coded.categories]
            return self._ordered_labels(column, coded.rename_categories(names))
        if self._is_text(column):
            is_verbatim = self._stored(column).is_verbatim
            return read_labels(self._cells(column), self.missing or (), title, (), is_verbatim)
        if self.missing and series.dtype.kind == "f":
            missing = [*self.missing, *map(str, self._missing_codes(column))]
            return read_labels(self._cells(column), missing, title)
        return super()._labels(column)

    def _ordered_labels(self, column: int, series: Any) -> Labels:
        order = list(map(str, series.cat.categories))
        return read_labels(
            _as_text(series),
            self.missing or (),
            self.columns[column],
            order,
            is_verbatim=not are_distinct_numbers(order),
        )

    def _values(self, column: int) -> Any:
        if self._series[column].dtype == "category":
            return self._categories(column).array
        if self._date_unit(column) or self._is_text(column):
            return [cell if cell.strip() else None for cell in self._text(column)]
        return super()._values(column)

    def _cells(self, column: int) -> list[str]:
        return _as_text(self._series[column])


def is_time_index(index: Any) -> bool:
    """Whether a pandas index holds dates, periods or durations."""
    return index.inferred_type.startswith(("date", "time", "period"))


def as_table(data: Any) -> Table:
    """A table from pandas, Polars, pyarrow, astropy or xarray, a dict or a structured array."""
    return data if isinstance(data, Table) else FrameTable(as_frame(data))


def is_table(data: Any) -> bool:
    """Whether the data have named columns."""
    is_structured = bool(getattr(getattr(data, "dtype", None), "names", None))
    return is_structured or any(
        hasattr(data, attribute) for attribute in ("keys", "columns", "column_names")
    )


def as_frame(data: Any) -> Any:
    """Any of those as a pandas DataFrame. A masked cell becomes a missing one."""
    import pandas as pd  # slow to import, and needed only here

    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(type(data), "collect") or hasattr(type(data), "npartitions"):
        raise ValueError("The table is lazy. Call its collect() or compute() first.")
    if not is_table(data):
        raise ValueError(
            f"Expected a DataFrame or a mapping of names to columns, not {type(data).__name__}."
        )
    if hasattr(data, "data_vars"):  # xarray
        if (
            len({frozenset(variable.dims) for variable in data.data_vars.values() if variable.dims})
            > 1
        ):
            raise ValueError(
                "The variables of the Dataset have different dimensions, so some would be "
                "repeated.\nSelect those of the model, as in data[['x', 'y']]."
            )
        return _with_units(data[list(data.data_vars)].to_dataframe(), data.variables)
    if hasattr(data, "colnames"):  # astropy
        data = {name: data[name] for name in data.colnames if np.ndim(data[name]) == 1}
    elif hasattr(data, "get_columns"):  # Polars, whose own conversion needs pyarrow
        data = {series.name: _from_polars(series) for series in data.get_columns()}
    elif type(data).__module__.startswith("pyarrow"):
        return from_arrow(data)
    elif hasattr(data, "to_pandas"):
        return data.to_pandas()
    elif not hasattr(data, "keys"):
        data = {name: data[name] for name in data.dtype.names}
    try:
        frame = pd.DataFrame({name: _column(data[name]) for name in data.keys()})  # noqa: SIM118
    except (TypeError, ValueError) as error:
        raise ValueError(f"The data must be columns of one length: {error}") from error
    return _with_units(frame, data)


def from_arrow(table: Any) -> Any:
    """A table of pyarrow as a DataFrame. Left alone, it would round long integers beside a null."""
    import pandas as pd
    import pyarrow as pa

    return table.to_pandas(
        types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get
    )


def _distinct(values: Column) -> Column:
    return np.unique(values[~np.isnan(values)])


def _as_text(series: Any) -> list[str]:
    return ["" if gap else str(value) for value, gap in zip(series, series.isna(), strict=True)]


def _with_units(frame: Any, columns: Any) -> Any:
    """The frame, with the units that astropy or xarray keep beside its columns."""
    frame.attrs[UNITS] = {
        str(name): str(
            getattr(column, "unit", None) or getattr(column, "attrs", {}).get("units", "")
        )
        for name, column in ((name, columns[name]) for name in columns.keys())  # noqa: SIM118
    }
    return frame


def _from_polars(series: Any) -> Any:
    import pandas as pd

    if str(series.dtype) == "Float32":
        return series.to_numpy()
    values = series.to_list()
    return pd.Categorical(values) if is_categorical(series.dtype) else values


def _column(values: Any) -> Any:
    import pandas as pd

    if hasattr(values, "to_series") and hasattr(values, "dims"):
        return values.to_series()
    if hasattr(values, "datetime64"):  # astropy's times
        values = values.datetime64
    if isinstance(values, list) and pd.api.types.infer_dtype(values) == "integer":
        # Beside a None they would become floats, and long ones would merge.
        return np.array(values, object) if None in values else values
    if not isinstance(values, np.ndarray):
        return values
    array = np.asarray(getattr(values, "unmasked", values))
    # Files from other machines may hold bytes for text, and numbers with their bytes reversed.
    is_bytes = array.dtype.kind == "S"
    array = (
        np.char.decode(array, errors="replace")
        if is_bytes
        else array.astype(array.dtype.newbyteorder("="), copy=False)
    )
    mask = mask_of(values)
    if mask is None:
        return array
    return pd.Series(pd.array(array) if array.dtype.kind in "iu" else array).mask(mask).array
