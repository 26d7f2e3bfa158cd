"""Trajectories as users hold them, checked and joined into one run of samples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spade_jax._checks import real_array, require_same_rows
from spade_jax._text import quoted
from spade_jax.dynamics.derivatives import as_columns, named_numbers
from spade_jax.features import Basis
from spade_jax.priors.accelerations import measured_states
from spade_jax.tables import as_table
from spade_jax.tables.frames import is_table


class Recording(NamedTuple):
    """The complete samples of every trajectory, one trajectory after another."""

    t: Float[np.ndarray, " samples"]
    x: Float[np.ndarray, "samples measured"]  # the states, or the positions of second order
    u: Float[np.ndarray, "samples inputs"]
    trial: Int[np.ndarray, " samples"]
    names: tuple[str, ...]  # of the measured states
    missing: int  # samples left out

    def take(self, rows: Any) -> "Recording":
        """The recording at some of its samples."""
        return self._replace(t=self.t[rows], x=self.x[rows], u=self.u[rows], trial=self.trial[rows])


def checked_recording(basis: Basis, t: Any, x: Any, order: int, rate: float | None) -> Recording:
    """Join one trajectory or several, and leave out the samples that miss a value."""
    names = measured_states(basis, order)
    require_same_rows(t=t, x=x)
    series = _series(x, names + basis.inputs)
    times = _times(t, rate, [len(values) for values in series])
    for index, own in enumerate(times):
        owner = f" of trajectory {index}" if len(times) > 1 else ""
        require_increasing(own, f"sample {{}}{owner}".format, "pass them as lists of arrays")
    table = np.column_stack([np.concatenate(times), np.concatenate(series)])
    if len(bad := np.argwhere(np.isinf(table))):
        name = ("t", *names, *basis.inputs)[bad[0, 1]]
        raise ValueError(f"{quoted(name)} is infinite at sample {bad[0, 0]}. Set it to NaN.")
    trial = np.repeat(np.arange(len(times)), [len(own) for own in times])
    complete = ~np.isnan(table).any(axis=1)
    time, states, inputs = np.hsplit(table[complete], [1, 1 + len(names)])
    return Recording(time[:, 0], states, inputs, trial[complete], names, int(np.sum(~complete)))


def require_increasing(
    t: Float[np.ndarray, " samples"], locate: Callable[[int], str], remedy: str
) -> None:
    """Refuse a time that repeats or goes back. Missing times are passed over."""
    rows = np.flatnonzero(np.isfinite(t))
    if (faults := np.flatnonzero(np.diff(t[rows]) <= 0)).size:
        before, after = t[rows[faults[0] : faults[0] + 2]]
        place = locate(int(rows[faults[0] + 1]))
        if before == after:
            raise ValueError(
                f"Time must increase, but {after:.10g} is repeated at {place}.\nRemove the "
                f"duplicate. If the times were rounded, give the sample rate instead"
                f"{_likely_rate(t, rows)}."
            )
        raise ValueError(
            f"Time must increase, but it decreases from {before:.10g} to {after:.10g} at {place}."
            f"\nSort the samples by time. If there are several trajectories, {remedy}."
        )


def require_rate(rate: float) -> None:
    if not 0 < rate < np.inf:
        raise ValueError(f"The rate is {rate}. Give the samples per unit of time, above zero.")


def _likely_rate(t: np.ndarray, rows: np.ndarray) -> str:
    """From the rows at which the clock ticks, since the first and last ticks may be cut short."""
    steps = np.diff(t[rows])
    if len(ticks := rows[1:][steps > 0]) < 2 or (steps < 0).any():
        return ""
    rate = np.polyfit(t[ticks] - t[ticks[0]], ticks, 1)[0]
    return (
        f". It is about {rate:.6g}, but take the instrument's own: each coefficient depends on it"
    )


def _series(x: Any, names: tuple[str, ...]) -> list[Float[np.ndarray, "samples columns"]]:
    if not isinstance(x, list | tuple):
        x = named_numbers(x, names)
    else:
        x = [named_numbers(own, names) if is_table(own) else own for own in x]
    first: tuple[int, ...] = np.shape(x[0]) if getattr(x, "ndim", 1) and len(x) else ()
    several = len(first) == 2 or (
        len(names) == len(first) == 1 and first[0] > 2 and len(x) < first[0]
    )
    several |= isinstance(x, list | tuple) and len(names) == len(first) == 1 and first[0] > 2
    series = [named_numbers(own, names) for own in (x if several else [x])]
    try:
        return [as_columns(own, names, "x") for own in series]
    except ValueError as error:
        fewer = series[0].ndim == 1 or series[0].shape[-1:] < (len(names),)
        raise ValueError(f"{error}{' For positions alone, pass order=2.' * fewer}") from None


def _times(t: Any, rate: float | None, lengths: list[int]) -> list[Float[np.ndarray, " samples"]]:
    if (t is None) == (rate is None) or (rate is None and not np.iterable(t)):
        raise ValueError("Give either the time of each sample, or t=None and the sample rate.")
    if rate is not None:
        require_rate(rate)
        return [np.arange(length) / rate for length in lengths]
    t = t if isinstance(t, list | tuple) else np.asanyarray(t)
    times = [_in_numbers(own) for own in (t if len(t) and np.ndim(t[0]) else [t] * len(lengths))]
    if [own.shape for own in times] != [(length,) for length in lengths]:
        raise ValueError(
            f"t has shapes {[own.shape for own in times[:5]]}, but the trajectories have "
            f"{lengths[:5]} samples. Give one time for each sample."
        )
    return times


def _in_numbers(t: Any) -> np.ndarray:
    """Dates and durations count seconds since the first."""
    if np.asarray(t).dtype.kind in "iuf" or np.ndim(t) != 1:
        return real_array(t, "t").astype(float)
    try:
        return as_table({"t": t}).times("t")
    except ValueError as error:
        raise ValueError(f"t must hold real numbers, dates or clock times. {error}") from None
