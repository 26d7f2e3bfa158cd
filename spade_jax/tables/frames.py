"""A data frame, or anything like one, as a table."""

from typing import Any

import numpy as np

from spade_jax._checks import is_categorical, mask_of
from spade_jax._text import printable, quoted
from spade_jax.features.tree import backticked
from spade_jax.tables.cells import Labels, is_number, read_labels
from spade_jax.tables.table import OPENING_ROWS, Column, Table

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

    def locate(self, row: int) -> str:
        if self.name:
            return f"row {row + 1} of {self.name}"
        label = self._index[row]
        return f"row {quoted(label) if isinstance(label, str) else label}"

    def _advice(self) -> str:
        return self._hint

    def _numbers(self, column: int) -> Column:
        series, name = self._series[column], printable(self.columns[column])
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

    def _labels(self, column: int) -> Labels:
        if self._series[column].dtype != "category":
            return super()._labels(column)
        order = list(map(str, self._series[column].cat.categories))
        return read_labels(self._cells(column), self.missing or (), self.columns[column], order)

    def first_cell(self, column: int) -> str:
        return next(map(str, self._series[column].iloc[:OPENING_ROWS].dropna()), "")

    def _cells(self, column: int) -> list[str]:
        series = self._series[column]
        return ["" if gap else str(x) for x, gap in zip(series, series.isna(), strict=True)]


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
    elif hasattr(data, "to_pandas"):
        return data.to_pandas()
    elif not hasattr(data, "keys"):
        data = {name: data[name] for name in data.dtype.names}
    try:
        frame = pd.DataFrame({name: _column(data[name]) for name in data.keys()})  # noqa: SIM118
    except (TypeError, ValueError) as error:
        raise ValueError(f"The data must be columns of one length: {error}") from error
    return _with_units(frame, data)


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

    values = series.to_list()
    return pd.Categorical(values) if is_categorical(series.dtype) else values


def _column(values: Any) -> Any:
    import pandas as pd

    if hasattr(values, "to_series") and hasattr(values, "dims"):
        return values.to_series()
    if hasattr(values, "datetime64"):  # astropy's times
        values = values.datetime64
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
    return array if mask is None else pd.Series(array).mask(mask).array
