"""Tables as trajectories: one for each file, or for each label in its trial column."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from spade_jax._text import option, printable, quoted, warn
from spade_jax.dynamics.recording import require_increasing, require_rate
from spade_jax.features import Expression, parse, tree
from spade_jax.features.tree import split_list
from spade_jax.tables import Evaluation, Table
from spade_jax.tables.cells import read_number
from spade_jax.tables.evaluation import groups
from spade_jax.tables.table import Column
from spade_jax.tables.times import looks_like_time

# Reading every column of a wide table would be slow, and clocks come early.
FIRST_COLUMNS = 8
_CLOCK = re.compile(r"(t|ms|secs?|seconds)(\b|_)|.*(time|frame)|(sample|index|tick)s?\b", re.I)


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
                clock = numbers[:, -1] if time is not None else _times_at_rate(trials, rate or 0)
                since, until = (_bound(table, time, text) for text in span)
                trials = _within(trials, clock, since, until)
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


def warn_of_lost_rows(
    table: Table, runs: Sequence[Int[np.ndarray, " rows"]], rate: float, used: set[int]
) -> None:
    """Warn if a column counts time unevenly within a run, since a rate assumes no lost rows.

    The columns that are ``used`` in the model count only if they have a clock's name.
    """
    named = [i for i, name in enumerate(table.columns) if _CLOCK.match(name.strip())]
    others = [i for i in range(len(table.columns))[:FIRST_COLUMNS] if i not in {*used, *named}]
    rows = np.concatenate([run[1:] for run in runs])
    for column in named[:FIRST_COLUMNS] + others:
        try:
            values = table.times(name := table.columns[column])
        except ValueError:
            continue
        steps = np.concatenate([np.diff(values[run]) for run in runs])
        known = np.isfinite(steps)
        if (uneven := _uneven_steps(steps[known], rate, column in named)).size:
            if steps[known].all():
                remedy = (
                    "Give that column with --time instead, or for a frame count an expression such "
                    f'as --time "frame / {rate:g}".'
                )
            else:
                remedy = "Check the rate, and put a row of empty cells for each that was lost."
            warn(
                f"The column {quoted(name)} looks like a time or a frame count, and is unevenly "
                f"spaced at {len(uneven):,} of its steps, first at "
                f"{table.locate(rows[known][uneven[0]])}. --rate assumes that no row was lost, so "
                f"the verdict may be wrong. {remedy}"
            )
            return


def _uneven_steps(steps: Float[np.ndarray, " steps"], rate: float, named: bool) -> np.ndarray:
    """Which steps are out of line, if these are the steps of a clock."""
    none = np.zeros(0, int)
    if not steps.size or steps.min() < 0 or not (usual := np.median(steps)):
        return none
    ticks = steps / usual
    if not named and np.mean(abs(ticks - np.maximum(ticks.round(), 1)) < 0.1) < 0.95:
        return none
    # Rounded or jittered times are uneven too, but they add up to what the rate says.
    elapsed = steps.sum() * rate / 10 ** np.round(np.log10(usual * rate))
    rounding = steps[1:][steps[:-1] == 0].max(initial=0) / usual
    if abs(elapsed - len(steps)) < 0.9 + rounding:
        return none
    if rounding:
        return np.array([np.argmax(steps)])
    return np.flatnonzero(abs(ticks - 1) > 0.5)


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


def _times_at_rate(trials: list[Rows], rate: float) -> Column:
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


def _within(
    trials: list[Rows], clock: Column, since: float | None, until: float | None
) -> list[Rows]:
    """The rows from the first bound to the second, both included."""
    low = -np.inf if since is None else since
    high = np.inf if until is None else until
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
