"""The results of a run, and the table that holds them."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from spade_jax._text import near_miss
from spade_jax.montecarlo import wide
from spade_jax.montecarlo._runner.tabulation import FAILURE_COLUMNS, NOT_RECORDED
from spade_jax.montecarlo._storage.kept import Kept
from spade_jax.montecarlo.config import RESULT_COLUMNS, Config
from spade_jax.montecarlo.sample_table import Extent, SampleTable

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Results:
    """Every mean or other summary of a run, with its Monte Carlo standard error.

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
    _kept: Sequence[Kept] = field(default=(), compare=False)

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A column per grid axis, then ``metric, method, mean, se, n, failed``.

        The column ``mean`` holds the estimate, also where that is a quantile or another summary.
        """
        return self._read(self.csv, RESULT_COLUMNS)

    @cached_property
    def failures(self) -> "pd.DataFrame":
        """How many replications failed for each reason.

        The columns are the axes, then ``metric, method, reason, failed``.
        A reason is the trial's code, such as ``"status 2"``, or ``"not finite"``.
        """
        if "failures" in self.record:
            return self._read(self.record["failures"], FAILURE_COLUMNS)
        rows = self.table[self.table["failed"] > 0].reset_index(drop=True)
        return rows.assign(reason=NOT_RECORDED)[[*self.config.columns().values(), *FAILURE_COLUMNS]]

    @cached_property
    def complete_cases(self) -> "Results":
        """The results on the replications in which every method succeeded.

        A run has them if its trial gives a status for each method.
        """
        if "complete_cases" in self.record:
            record = {
                k: v for k, v in self.record.items() if k not in ("failures", "complete_cases")
            }
            return Results(self.config, self.record["complete_cases"], record)
        if not self.table["failed"].any():
            return self
        raise ValueError(
            "This run did not compare its methods on the replications in which all succeeded.\n"
            'Let the trial give a status for each, as "status": {"ml": jnp.isnan(estimate)}.'
        )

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

    def sample(self) -> "pd.DataFrame":
        """The numbers that a run with ``keep=True`` has kept, in the table of ``sj.sample``."""
        if not self._kept:
            raise ValueError(
                "This run did not keep its replications' numbers.\n"
                "Run it with keep=True or --keep, or compute them again with sj.sample."
            )
        extents = [Extent(kept.labels, kept.places, kept.stored[0]) for kept in self._kept]
        table = SampleTable(self.config, extents)
        for job, kept in enumerate(self._kept):
            for start, values in kept.pieces():
                table.put(job, start, values)
        return table.frame()

    def wide(self, *metrics: str) -> "pd.DataFrame":
        """The results as text, with a column for each method and the errors in brackets.

        Args:
            metrics: Those to show, in order. By default all are.

        Returns:
            A row for each metric and grid point. A study without methods gets a column for each
            metric instead. Each number is rounded to the second digit of its standard error.
        """
        return self._wide(metrics)[0]

    def to_markdown(self, *metrics: str) -> str:
        """The table of ``wide``, for the same metrics, in Markdown."""
        return wide.markdown(*self._wide(metrics))

    def to_latex(self, *metrics: str) -> str:
        """The table of ``wide``, for the same metrics, as a ``tabular`` that needs booktabs."""
        return wide.latex(*self._wide(metrics))

    def _wide(self, metrics: Sequence[str]) -> tuple["pd.DataFrame", int]:
        import pandas as pd

        rows = pd.concat(map(self.select, metrics)) if metrics else self.table
        return wide.wide_table(rows, list(self.config.columns().values()))

    def _read(self, text: str, own_columns: Sequence[str]) -> "pd.DataFrame":
        import pandas as pd  # slow to import, and a run can do without it

        columns = self.config.columns(own_columns)
        kinds = {columns[name]: type(axis[0]) for name, axis in self.config.grid.items()}
        own = {"metric": str, "method": str, "reason": str, "mean": float, "se": float}
        kinds |= {column: own[column] for column in own_columns if column in own}
        # Left to itself, pandas would read the text "NA" as missing, and lose a float's last digit.
        exact = {column: kind for column, kind in kinds.items() if kind in (str, float)}
        return pd.read_csv(io.StringIO(text), converters=exact, keep_default_na=False)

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
