"""A data frame, or anything like one, as a table."""

from typing import Any

import numpy as np

from spade_jax._text import quoted
from spade_jax.tables.table import Column, Table


class _Frame(Table):
    def __init__(self, frame: Any) -> None:
        super().__init__([str(column) for column in frame.columns], len(frame))
        self.frame = frame

    def locate(self, row: int) -> str:
        label = self.frame.index[row]
        return f"row {quoted(label) if isinstance(label, str) else label}"

    def _numbers(self, column: int) -> Column:
        series = self.frame.iloc[:, column]
        if series.dtype.kind in "biuf":
            return series.to_numpy(dtype=np.float64, na_value=np.nan)
        cells = self._cells(column)
        # A comma here could mark decimals or thousands, and nothing says which.
        if commas := [row for row, cell in enumerate(cells) if "," in cell]:
            raise self._bad_cells(column, commas, "a number")
        return self._from_text(column, cells, ".")

    def _cells(self, column: int) -> list[str]:
        series = self.frame.iloc[:, column]
        return ["" if gap else str(x) for x, gap in zip(series, series.isna(), strict=True)]


def as_table(data: Any) -> Table:
    """A table from a DataFrame, a mapping of names to columns, or a structured array."""
    if isinstance(data, Table):
        return data
    import pandas as pd  # slow to import, and needed only here

    if hasattr(data, "to_dict") and hasattr(data, "schema"):  # Polars
        data = data.to_dict(as_series=False)
    if not hasattr(data, "keys") and not getattr(getattr(data, "dtype", None), "names", None):
        raise ValueError(
            f"Expected a DataFrame or a mapping of names to columns, not {type(data).__name__}."
        )
    try:
        return _Frame(pd.DataFrame(data))
    except (TypeError, ValueError) as error:
        raise ValueError(f"The data must be columns of one length: {error}") from error
