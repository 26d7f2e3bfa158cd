"""A sample rate assumes that no row was lost. A column of times or frames can show otherwise."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from spade_jax._text import quoted, warn
from spade_jax.tables import Table

# Reading every column of a wide table would be slow, and clocks come early.
FIRST_COLUMNS = 8
_CLOCK = re.compile(r"(t|ms|secs?|seconds)(\b|_)|.*(time|frame)|(sample|index|tick)s?\b", re.I)


def warn_of_lost_rows(
    table: Table, runs: Sequence[Int[np.ndarray, " rows"]], rate: float, used: set[int]
) -> None:
    """Warn if a column counts time unevenly within a run. Those ``used`` need a clock's name."""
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
        if (uneven := _uneven(steps[known], rate, column in named)).size:
            remedy = (
                "Give that column with --time instead, or for a frame count an expression such "
                f'as --time "frame / {rate:g}".'
                if steps[known].all()
                else "Check the rate, and put a row of empty cells for each that was lost."
            )
            warn(
                f"The column {quoted(name)} looks like a time or a frame count, and is unevenly "
                f"spaced at {len(uneven):,} of its steps, first at "
                f"{table.locate(rows[known][uneven[0]])}. --rate assumes that no row was lost, so "
                f"the verdict may be wrong. {remedy}"
            )
            return


def _uneven(steps: Float[np.ndarray, " steps"], rate: float, named: bool) -> np.ndarray:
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
    return np.flatnonzero(abs(ticks - 1) > 0.5) if not rounding else np.array([np.argmax(steps)])
