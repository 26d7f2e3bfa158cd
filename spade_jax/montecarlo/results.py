"""The results of a run, and the table that holds them."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from spade_jax._text import near_miss
from spade_jax.montecarlo._runner.jobs import Job
from spade_jax.montecarlo._runner.tally import Tally
from spade_jax.montecarlo.config import RESULT_COLUMNS, Config

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Results:
    """Every mean of a run, with its standard error.

    Attributes:
        config: The ``Config`` of the run.
        csv: The text of ``results.csv``, which ``table`` gives as a DataFrame.
        record: The contents of ``run.json``.

    >>> import spade_jax as sj
    >>> results = sj.run(lambda key, point: {"x": sj.montecarlo.uniform(key)}, replications=100)
    >>> results.select("x")["n"].tolist()
    [100]
    """

    config: Config
    #: The text of ``results.csv``.
    csv: str
    #: The contents of ``run.json``: versions, device and timing.
    record: dict[str, Any]

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A column per grid axis, then ``metric, method, mean, se, n, failed``."""
        import pandas as pd  # slow to import, and a run can do without it

        grid, columns = self.config.grid, self.config.columns()
        kinds = {columns[name]: type(axis[0]) for name, axis in grid.items()}
        kinds |= {"metric": str, "method": str, "mean": float, "se": float}
        # Left to itself, pandas would read the text "NA" as missing, and lose a float's last digit.
        exact = {column: kind for column, kind in kinds.items() if kind in (str, float)}
        return pd.read_csv(io.StringIO(self.csv), converters=exact, keep_default_na=False)

    def select(self, metric: str, method: str | None = None, **point: Any) -> "pd.DataFrame":
        """The table's rows for one metric, and optionally one method and given axis values."""
        rows, columns = self.table, self.config.columns()
        point = {columns.get(name, name): value for name, value in point.items()}
        wanted = {"metric": metric} | ({} if method is None else {"method": method}) | point
        for column, value in wanted.items():
            if column not in rows:
                raise ValueError(
                    f"There is no axis {column!r}.{near_miss(column, self.config.grid)}"
                )
            found = rows[column] == value
            if not found.any() and isinstance(value, float) and rows[column].dtype == float:
                found = abs(rows[column] - value) <= 1e-9 * abs(value)  # 0.1 * 3 is not 0.3
            if not found.any():
                known = ", ".join(map(repr, rows[column].unique().tolist()))
                raise ValueError(f"No result has {column} = {value!r}. Choose from {known}.")
            rows = rows[found]
        return rows.reset_index(drop=True)

    def __repr__(self) -> str:
        return f"Results({self.config.study!r}, {len(self.csv.splitlines()) - 1} rows)"

    def __str__(self) -> str:
        formats: Any = {"mean": "{:.6g}".format, "se": "{:.2g}".format}
        unused = [] if self.table["method"].any() else ["method"]
        return self.table.drop(columns=unused).to_string(index=False, formatters=formats)


def is_table_of(config: Config, text: str) -> bool:
    """Whether the text has the shape of this config's ``results.csv``."""
    columns, lines = [*config.columns().values(), *RESULT_COLUMNS], text.splitlines()
    if len(lines) < 2 or not all(map(str.isprintable, lines)):
        return False
    header, *rows = csv.reader(lines)
    return header == columns and all(len(row) == len(columns) for row in rows)


def tabulate(config: Config, jobs: Sequence[Job], tallies: Sequence[Tally]) -> str:
    """The text of ``results.csv``. Floats keep every digit."""
    points = config.points()
    rows: list[list[list[Any]]] = [[] for _ in points]
    for job, tally in zip(jobs, tallies, strict=True):
        attempted, moments = tally.total
        means, errors = np.where(moments.n > 0, moments.mean, np.nan), moments.standard_error()
        for column, place in enumerate(job.places):
            for row, label in enumerate(tally.labels):
                mean, se, n = means[row, column], errors[row, column], int(moments.n[row, column])
                numbers = [float(mean), float(se), n, attempted - n]
                rows[place].append([*points[place].values(), *label, *numbers])
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*config.columns().values(), *RESULT_COLUMNS])
    writer.writerows(row for group in rows for row in group)
    return text.getvalue()
