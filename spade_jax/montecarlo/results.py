"""The results of a run, and its tables: of summaries, of failures and of every replication."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spade_jax._system import free_memory
from spade_jax._text import near_miss, rounded
from spade_jax.montecarlo import markup
from spade_jax.montecarlo._runner.jobs import Job
from spade_jax.montecarlo._runner.tally import Tally
from spade_jax.montecarlo._storage.kept import LARGEST_SHARE, Kept
from spade_jax.montecarlo.config import RESULT_COLUMNS, Config
from spade_jax.montecarlo.study import Label

if TYPE_CHECKING:
    import pandas as pd


INDEX = "replication"

NO_METHOD = "value"

FAILURE_COLUMNS = ("metric", "method", "reason", "failed")
NOT_RECORDED = "not recorded"
# A grid point's place, and the cells that follow its axes.
Line = tuple[int, Sequence[object]]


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
        table, labels = self._wide(metrics)
        lines = [list(table.columns), *table.to_numpy().tolist()]
        escaped = [list(map(markup.markdown_text, line)) for line in lines]
        return markup.markdown_table(escaped, labels)

    def to_latex(self, *metrics: str) -> str:
        """The table of ``wide``, for the same metrics, as a ``tabular`` that needs booktabs."""
        table, labels = self._wide(metrics)
        rows = [
            [*map(markup.latex_text, row[:labels]), *map(markup.latex_numbers, row[labels:])]
            for row in table.to_numpy().tolist()
        ]
        header = list(map(markup.latex_text, table.columns))
        return markup.latex_table([header, *rows], labels) + "\n"

    def _wide(self, metrics: Sequence[str]) -> tuple["pd.DataFrame", int]:
        import pandas as pd

        rows = pd.concat(map(self.select, metrics)) if metrics else self.table
        return wide_table(rows, list(self.config.columns().values()))

    def _read(self, text: str, fixed_columns: Sequence[str]) -> "pd.DataFrame":
        import pandas as pd  # slow to import, and a run can do without it

        columns = self.config.columns(fixed_columns)
        kinds = {columns[name]: type(axis[0]) for name, axis in self.config.grid.items()}
        types = {"metric": str, "method": str, "reason": str, "mean": float, "se": float}
        kinds |= {column: types[column] for column in fixed_columns if column in types}
        # Left to itself, pandas would read the text "NA" as missing, and lose a float's last digit.
        exact = {column: kind for column, kind in kinds.items() if kind in (str, float)}
        return pd.read_csv(io.StringIO(text), converters=exact, keep_default_na=False)

    def __repr__(self) -> str:
        return f"Results({self.config.study!r}, {len(self.csv.splitlines()) - 1} rows)"

    def __str__(self) -> str:
        formats: Any = {"mean": "{:.6g}".format, "se": "{:.2g}".format}
        unused = [] if self.table["method"].any() else ["method"]
        return self.table.drop(columns=unused).to_string(index=False, formatters=formats)


class Extent(NamedTuple):
    """The part of the table that one job fills."""

    labels: Sequence[Label]
    places: Sequence[int]
    replications: int


class SampleTable:
    """A row per grid point and replication. A costly trial's columns end in NaN."""

    def __init__(self, config: Config, extents: Sequence[Extent]) -> None:
        self._config, self._extents = config, extents
        in_the_grid = sorted(extents, key=lambda extent: min(extent.places))
        labels = dict.fromkeys(label for extent in in_the_grid for label in extent.labels)
        self._columns = {label: column for column, label in enumerate(labels)}
        self._names = ["_".join(filter(None, label)) for label in labels]
        self._axes = _axis_columns(config, self._names)
        self._counts = np.zeros(len(config.points()), int)
        for _, places, replications in extents:
            np.maximum.at(self._counts, list(places), replications)
        self._starts, rows = self._counts.cumsum() - self._counts, sum(self._counts.tolist())
        require_memory_for(config, rows, len(labels))
        self._numbers = np.empty((len(labels), rows))
        filled = sum(len(labels) * len(places) * count for labels, places, count in extents)
        if filled < self._numbers.size:
            self._numbers.fill(np.nan)

    def put(self, job: int, start: int, values: Float[np.ndarray, "labels places n"]) -> None:
        """Fill in a job's replications from ``start`` on."""
        labels, places, replications = self._extents[job]
        columns, count = [self._columns[label] for label in labels], max(replications - start, 0)
        for place, numbers in zip(places, values[..., :count].swapaxes(0, 1), strict=True):
            first = self._starts[place] + start
            self._numbers[columns, first : first + numbers.shape[1]] = numbers

    def frame(self) -> "pd.DataFrame":
        import pandas as pd  # slow to import, and a run can do without it

        points = self._config.points()
        columns = {
            column: pd.Series([point[axis] for point in points]).array.repeat(self._counts)
            for axis, column in self._axes.items()
        }
        columns[INDEX] = index = np.arange(self._numbers.shape[1])
        for start, count in zip(self._starts[1:], self._counts[1:], strict=True):
            index[start : start + count] -= start
        return pd.DataFrame(
            columns | dict(zip(self._names, self._numbers, strict=True)), copy=False
        )


def require_memory_for(config: Config, rows: int, results: int) -> None:
    """Refuse a table that would take too much of the memory."""
    needed, free = 8 * rows * (results + len(config.grid) + 1), free_memory()
    if needed > LARGEST_SHARE * free:
        raise ValueError(
            f"A sample of {rows:,} rows needs at least {needed / 2**30:,.1f} GiB of memory, "
            f"and may take half of the {free / 2**30:,.1f} GiB at hand.\n"
            "Ask for fewer replications or grid points, or use sj.run, whose memory does not grow."
        )


def wide_table(rows: "pd.DataFrame", axes: Sequence[str]) -> tuple["pd.DataFrame", int]:
    """The table as text, and how many of its first columns are labels.

    Methods are the columns. Where there are none, the metrics are.
    """
    import pandas as pd

    by_method = bool(rows["method"].any())
    labels = ["metric", *axes] if by_method or not axes else list(axes)
    cells: dict[tuple[object, ...], dict[str, str]] = {}
    for _, group in rows.groupby("metric", sort=False):
        for row in group.to_dict("records"):
            column = (row["method"] or NO_METHOD) if "metric" in labels else row["metric"]
            place = tuple(row[label] for label in labels)
            cells.setdefault(place, {})[column] = rounded(row["mean"], row["se"])
    columns = list(dict.fromkeys(column for line in cells.values() for column in line))
    lines = [
        [*map(_label, place), *(line.get(column, "") for column in columns)]
        for place, line in cells.items()
    ]
    header = [label.removeprefix("grid_") if label in axes else label for label in labels]
    return pd.DataFrame(lines, columns=[*header, *columns]), len(labels)


def results_text(
    config: Config, jobs: Sequence[Job], tallies: Sequence[Tally], complete_cases: bool = False
) -> str:
    """``results.csv``, or the same table for the complete cases. Floats keep every digit."""

    def lines(job: Job, tally: Tally) -> Iterator[Line]:
        found = tally.estimates()
        for column, place in enumerate(job.places):
            for index, row in enumerate(tally.layout.rows):
                if row.complete_cases == complete_cases:
                    value, se, n = (float(x[index, column]) for x in found[:3])
                    yield place, [row.metric, row.method, value, se, int(n), tally.done - int(n)]

    return _csv_text(config, RESULT_COLUMNS, map(lines, jobs, tallies))


def failures_text(config: Config, jobs: Sequence[Job], tallies: Sequence[Tally]) -> str:
    """A line for each reason for which replications of a result failed."""

    def lines(job: Job, tally: Tally) -> Iterator[Line]:
        reasons = dict(sorted(tally.total.failures.items()))
        reasons[NOT_RECORDED] = tally.done - tally.estimates().n - sum(reasons.values())
        for index, row in enumerate(tally.layout.rows):
            if row.complete_cases:
                continue
            for reason, counts in reasons.items():
                for column in counts[index].nonzero()[0]:
                    failed = int(counts[index, column])
                    yield job.places[column], [row.metric, row.method, reason, failed]

    return _csv_text(config, FAILURE_COLUMNS, map(lines, jobs, tallies))


def is_table_of(config: Config, text: str) -> bool:
    """Whether the text has the shape of this config's ``results.csv``."""
    columns, lines = [*config.columns().values(), *RESULT_COLUMNS], text.splitlines()
    if len(lines) < 2 or not all(map(str.isprintable, lines)):
        return False
    header, *rows = csv.reader(lines)
    return header == columns and all(len(row) == len(columns) for row in rows)


def _axis_columns(config: Config, results: Sequence[str]) -> dict[str, str]:
    """Each axis's column: that in a run's table, or ``grid_x`` where a result is named ``x``."""
    taken = [INDEX, *results]
    axes = {
        axis: f"grid_{axis}" if name in taken else name for axis, name in config.columns().items()
    }
    for name, uses in Counter([*axes.values(), *taken]).items():
        if uses > 1:
            raise ValueError(f"Two columns of the sample would be named {name!r}. Rename a result.")
    return axes


def _label(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _csv_text(config: Config, columns: Sequence[str], by_job: Iterable[Iterable[Line]]) -> str:
    points, text = config.points(), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*config.columns(columns).values(), *columns])
    lines = sorted((line for lines in by_job for line in lines), key=lambda line: line[0])
    writer.writerows([*points[place].values(), *cells] for place, cells in lines)
    return text.getvalue()
