"""Tables as trajectories: one for each file, or for each label in its trial column."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Int

from spade_jax._text import option, printable, quoted, warn
from spade_jax.cli._shared.clocks import warn_of_lost_rows
from spade_jax.dynamics.recording import require_increasing, require_rate
from spade_jax.features import Expression, parse, tree
from spade_jax.features.parser import split_list
from spade_jax.tables import Evaluation, Table
from spade_jax.tables.cells import read_number
from spade_jax.tables.evaluation import groups
from spade_jax.tables.table import Column
from spade_jax.tables.times import looks_like_time

Rows = Int[np.ndarray, " rows"]
Span = tuple[str | None, str | None]


def named_columns(given: str) -> list[tuple[str, Expression]]:
    """The items of a list of columns, each a name or ``NAME = EXPRESSION``.

    >>> [(name, str(column)) for name, column in named_columns("`a=b`, q = x - pi")]
    [('a=b', '`a=b`'), ('q', 'x - pi')]
    """
    columns = []
    for item in split_list(given):
        name, equals, text = item.partition("=")
        if not equals or name.count("`") % 2:
            name = text = item
        if not isinstance(variable := parse(name).tree, tree.Variable):
            raise ValueError(
                f"{quoted(name)} is not a name. Quote an odd column in backticks, or name an "
                "expression, as in 'theta = deg2rad(angle)'."
            )
        columns.append((variable.name, parse(text)))
    return columns


def read_trajectories(
    tables: Iterable[Table],
    columns: list[Expression],
    time: str | None,
    rate: float | None,
    trial: str | None,
    span: Span = (None, None),
) -> tuple[list[np.ndarray] | None, list[np.ndarray]]:
    """The times, if there is a column of them, and the values of each trajectory."""
    times, values = [], []
    for table in tables:
        try:
            evaluation = Evaluation(table, trial and trial.strip("`"))
            numbers = evaluation.values(columns)
            if time is not None:
                numbers = np.column_stack([numbers, evaluation.times(time)])
            trials = _trials(table, trial)
            if span != (None, None):
                clock = numbers[:, -1] if time is not None else _counted(trials, rate or 0)
                trials = _within(trials, clock, [_bound(table, time, own) for own in span])
        except ValueError as error:
            place = "" if table.name in str(error) else f"In {table.name}: "
            raise ValueError(f"{place}{error}") from None
        runs = trials if time is not None else list(_unbroken(table, trials))
        if rate is not None and 0 < rate < np.inf:
            used = {
                table.position(name)
                for column in columns
                for name in column.variables
                if name in table
            }
            warn_of_lost_rows(table, runs, rate, used)
        for rows in runs:
            values.append(numbers[rows, : len(columns)])
            if time is not None:
                times.append(numbers[rows, -1])
                require_increasing(
                    times[-1],
                    lambda row: table.locate(rows[row]),  # noqa: B023
                    "name the column that labels them with --trial",
                )
    return None if time is None else times, values


def time_unit(table: Table, time: str | None) -> str:
    """One unit of time in words: that of the column's header or its time stamps, if it has any."""
    if time is None or (name := time.strip("`")) not in table:
        return "unit of time"
    if table.stamps(name) is not None:
        return "second"
    unit = re.search(r"[(\[]\s*([^][()]+?)\s*[])]\s*$", table.columns[table.position(name)])
    if unit is None:
        return f"unit of {printable(name)}"
    return "second" if unit[1] in ("s", "sec", "seconds") else printable(unit[1])


def _trials(table: Table, trial: str | None) -> list[Rows]:
    if trial is None:
        return [np.arange(len(table))]
    codes = table.labels(trial.strip("`")).codes
    if (blank := np.flatnonzero(codes < 0)).size:
        raise ValueError(
            f"{table.locate(blank[0])} has no {quoted(trial)}, so its trajectory is unknown. "
            "Label every row. To keep a label such as NA, list the missing ones with "
            f"{option('missing')}."
        )
    return groups(codes)


def _counted(trials: list[Rows], rate: float) -> Column:
    """Each row's time, from the start of its trajectory."""
    require_rate(rate)
    clock = np.empty(sum(map(len, trials)))
    for rows in trials:
        clock[rows] = np.arange(len(rows)) / rate
    return clock


def _bound(table: Table, time: str | None, text: str | None) -> float | None:
    """An end of the range of time, from a number or a time stamp."""
    if text is None:
        return None
    if (number := read_number(text, ".")) is not None and not np.isnan(number):
        return number
    if time is None or time.strip("`") not in table or not looks_like_time(text):
        raise ValueError(
            f"Cannot read {quoted(text)} as an end of the range. Give --from and --to as numbers "
            "such as 2.5, or as time stamps if --time names a column of them."
        )
    return table.time_of(time.strip("`"), text)


def _within(trials: list[Rows], clock: Column, bounds: list[float | None]) -> list[Rows]:
    """The rows from the first bound to the second, both included."""
    low, high = (
        -np.inf if bounds[0] is None else bounds[0],
        np.inf if bounds[1] is None else bounds[1],
    )
    # An expression such as "X * 0.002" may miss a bound by a rounding error.
    slack = 4 * np.spacing(abs(clock))
    inside = (clock + slack >= low) & (clock - slack <= high)
    if not inside.any():
        raise ValueError(
            f"No sample lies between {low:.10g} and {high:.10g}: the times run from "
            f"{np.nanmin(clock):.10g} to {np.nanmax(clock):.10g}. Change --from or --to."
        )
    return [rows[inside[rows]] for rows in trials if inside[rows].any()]


def _unbroken(table: Table, trials: list[Rows]) -> Iterator[Rows]:
    """Without times, a skipped line could be a lost sample or a join: no window may cross it."""
    lines, starts = np.asarray(table.lines), []
    for rows in trials:
        steps = np.diff(lines[rows])
        breaks = np.flatnonzero(steps > (np.median(steps) if steps.size else 0)) + 1
        starts += rows[breaks].tolist()
        yield from np.split(rows, breaks)
    if starts:
        warn(
            f"Lines are skipped before {table.locate(min(starts))}. With no times to say how long "
            "for, a new trajectory starts after each such break."
        )
