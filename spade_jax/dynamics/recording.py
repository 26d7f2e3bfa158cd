"""Trajectories and measured derivatives as users hold them, checked and put in one form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike
from scipy import special

from spade_jax._checks import real_array, require_same_rows
from spade_jax._text import listed, quoted
from spade_jax.features import Basis
from spade_jax.features.basis import require_basis
from spade_jax.kernels.distributions.distribution import namespace
from spade_jax.kernels.primitives.linalg import orthogonalise
from spade_jax.priors.lossless import measured_states
from spade_jax.tables import as_table
from spade_jax.tables.frames import as_frame, is_table

# Equations share one noise level unless the data contradict that at this level.
POOLING_LEVEL = 0.01
# Shares of a derivative's size: residuals below the first are rounding error, and no equation is
# weighted as if its noise were below the second.
ROUNDING, LEAST_NOISE = 1e-12, 1e-6

UNMEASURED = (
    "If a state was not measured, fit the differential equation itself with sj.fit_model and a "
    "solver: see 'Differential equations' in docs/nonlinear.md."
)

Numbers = Float[np.ndarray | Array, "..."]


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
    series = _trajectories(x, names + basis.inputs)
    times = _times(t, rate, [len(values) for values in series])
    for index, clock in enumerate(times):
        owner = f" of trajectory {index}" if len(times) > 1 else ""
        require_increasing(clock, f"sample {{}}{owner}".format, "pass them as lists of arrays")
    table = np.column_stack([np.concatenate(times), np.concatenate(series)])
    if len(bad := np.argwhere(np.isinf(table))):
        name = ("t", *names, *basis.inputs)[bad[0, 1]]
        raise ValueError(f"{quoted(name)} is infinite at sample {bad[0, 0]}. Set it to NaN.")
    trial = np.repeat(np.arange(len(times)), [len(clock) for clock in times])
    complete = ~np.isnan(table).any(axis=1)
    time, states, inputs = np.hsplit(table[complete], [1, 1 + len(names)])
    return Recording(time[:, 0], states, inputs, trial[complete], names, int(np.sum(~complete)))


def from_derivatives(
    basis: Basis, x: Any, dxdt: Any, *, noise: ArrayLike | None = None
) -> tuple[Any, Any]:
    """The regression of measured derivatives on the basis, one equation's rows after another's.

    This is the paper's setting: exact states, and derivatives with independent noise. Under
    ``jit``, ``vmap`` or ``grad`` it gives the same result, but only shapes are checked.

    Args:
        basis: The terms of the field.
        x: A column for each state and then each input.
        dxdt: A column for each state.
        noise: Each equation's standard deviation, up to a common factor. By default they count as
            equal, unless their residuals clearly differ in size.

    Returns:
        ``(Phi, z)``, for ``fit``, ``select`` or ``discover``.

    >>> from spade_jax.features import from_terms
    >>> Phi, z = from_derivatives(from_terms("q, p", "q"), [[1, 0], [2, 0]], [[3, 4], [5, 6]])
    >>> Phi.tolist(), z.tolist()
    ([[1.0, 0.0], [2.0, 0.0], [0.0, 1.0], [0.0, 2.0]], [3.0, 5.0, 4.0, 6.0])
    """
    require_basis(basis)
    traced = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((x, dxdt, noise)))
    xp = jnp if traced else np
    if traced:
        x, dxdt = xp.asarray(x), xp.asarray(dxdt)
    else:
        require_same_rows(x=x, dxdt=dxdt)
        x, dxdt = named_numbers(x, basis.variables), named_numbers(dxdt, basis.states)
    x, dxdt = as_columns(x, basis.variables, "x"), as_columns(dxdt, basis.states, "dxdt")
    if len(x) != len(dxdt):
        raise ValueError(f"x has {len(x)} rows but dxdt has {len(dxdt)}. Give both at each point.")
    terms = basis(x)
    if not traced:
        _require_finite(np.hstack([x, dxdt, terms]), basis)
        noise = None if noise is None else checked_noise(noise, basis)
    if noise is None:
        noise = _residual_noise(terms, dxdt)
    scale = xp.ones(len(basis.states), terms.dtype)
    if noise is not None:
        scale = scale / xp.asarray(noise, terms.dtype)
    return xp.kron(xp.diag(scale), terms), (dxdt * scale[None]).T.ravel()


def named_numbers(values: Any, names: tuple[str, ...], advice: str = "") -> np.ndarray:
    """Floats, with NaN for what is masked. A table's columns go by name, if it has those names.

    ``advice`` ends the error for a table that has only some of them.
    """
    if is_table(values) and not hasattr(values, "to_frame"):  # a Series is one column
        if isinstance(values, dict):
            values = {name: np.atleast_1d(column) for name, column in values.items()}
        table = as_table(values)
        if all(name in table for name in names):
            return np.column_stack([table.numbers(name) for name in names])
        if any(name in table and table.position(name) != place for place, name in enumerate(names)):
            raise ValueError(
                f"The table has the columns {listed(table.columns)}, but the basis has "
                f"{listed(names)}.\nName them alike, or pass a plain array in the basis's order. "
                f"{advice}".rstrip()
            )
        values = as_frame(values)
    return real_array(values, "x").astype(float)


def as_columns(values: Any, names: tuple[str, ...], label: str) -> Any:
    """The array with a column per name. A single column may come as a vector."""
    columns = values[:, None] if values.ndim == 1 and len(names) == 1 else values
    if columns.ndim != 2 or columns.shape[1] != len(names):
        raise ValueError(
            f"{label} has shape {values.shape}. It must have a row per sample and {len(names)} "
            f"columns: {listed(names)}."
        )
    return columns


def checked_noise(noise: ArrayLike, basis: Basis) -> Float[np.ndarray, " states"]:
    """One positive standard deviation per state."""
    levels = np.asarray(noise, float)
    if levels.shape not in [(), (len(basis.states),)] or not np.all(
        (levels > 0) & (levels < np.inf)
    ):
        raise ValueError(
            f"noise is {noise!r}. Give a positive number for each of {listed(basis.states)}."
        )
    return levels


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


def times_in_numbers(t: Any) -> np.ndarray:
    """Dates and durations count seconds since the first."""
    if np.asarray(t).dtype.kind in "iuf" or np.ndim(t) != 1:
        return real_array(t, "t").astype(float)
    try:
        return as_table({"t": t}).times("t")
    except ValueError as error:
        raise ValueError(f"t must hold real numbers, dates or clock times. {error}") from None


def _require_finite(columns: Float[np.ndarray, "rows columns"], basis: Basis) -> None:
    if len(bad := np.argwhere(~np.isfinite(columns))):
        names = [*basis.variables, *(f"d{state}/dt" for state in basis.states), *basis.terms]
        row, column = bad[0]
        raise ValueError(
            f"{quoted(names[column])} is {columns[row, column]} in row {row}. "
            "Leave out such rows, or use terms that are defined on all of them."
        )


def _residual_noise(terms: Numbers, dxdt: Numbers) -> Numbers | None:
    """Each equation's noise, or ones if Bartlett's test finds no difference between them."""
    df, count, xp = len(terms) - terms.shape[1], dxdt.shape[1], namespace(terms, dxdt)
    if df < 1 or count == 1:
        return None
    if xp is np:
        directions = np.linalg.qr(terms).Q
        residuals = dxdt - directions @ (directions.T @ dxdt)
    else:
        residuals = orthogonalise(jnp.asarray(terms.T), jnp.asarray(dxdt.T)).remainders.T
    squares, sizes = xp.sum(residuals**2, axis=0), xp.sum(dxdt**2, axis=0)
    eps = float(np.finfo(squares.dtype).eps)
    is_exact = xp.all(squares <= max(ROUNDING, 32 * eps) ** 2 * sizes)
    # An exact equation, such as q' = p, must not outweigh the others by more than the floats hold.
    squares = xp.maximum(squares, max(LEAST_NOISE, 1000 * eps) ** 2 * sizes)
    squares = xp.where(is_exact, 1, squares)
    squares = xp.where(squares > 0, squares, xp.min(xp.where(squares > 0, squares, squares.max())))
    statistic = df * xp.sum(xp.log(squares.mean() / squares))
    differ = statistic > float(special.chdtri(count - 1, POOLING_LEVEL))
    return xp.where(differ, xp.sqrt(squares / df), 1)


def _likely_rate(t: np.ndarray, rows: np.ndarray) -> str:
    """From the rows at which the clock ticks, since the first and last ticks may be cut short."""
    steps = np.diff(t[rows])
    if len(ticks := rows[1:][steps > 0]) < 2 or (steps < 0).any():
        return ""
    rate = np.polyfit(t[ticks] - t[ticks[0]], ticks, 1)[0]
    return (
        f". It is about {rate:.6g}, but take the instrument's own: each coefficient depends on it"
    )


def _trajectories(x: Any, names: tuple[str, ...]) -> list[Float[np.ndarray, "samples columns"]]:
    if not isinstance(x, list | tuple):
        x = named_numbers(x, names, UNMEASURED)
    else:
        x = [named_numbers(part, names, UNMEASURED) if is_table(part) else part for part in x]
    first: tuple[int, ...] = np.shape(x[0]) if getattr(x, "ndim", 1) and len(x) else ()
    several = len(first) == 2 or (
        len(names) == len(first) == 1 and first[0] > 2 and len(x) < first[0]
    )
    several |= isinstance(x, list | tuple) and len(names) == len(first) == 1 and first[0] > 2
    series = [named_numbers(part, names) for part in (x if several else [x])]
    try:
        return [as_columns(part, names, "x") for part in series]
    except ValueError as error:
        if series[0].ndim == 1 or series[0].shape[-1:] < (len(names),):
            raise ValueError(f"{error} For positions alone, pass order=2.\n{UNMEASURED}") from None
        raise


def _times(t: Any, rate: float | None, lengths: list[int]) -> list[Float[np.ndarray, " samples"]]:
    if (t is None) == (rate is None) or (rate is None and not np.iterable(t)):
        raise ValueError("Give either the time of each sample, or t=None and the sample rate.")
    if rate is not None:
        require_rate(rate)
        return [np.arange(length) / rate for length in lengths]
    t = t if isinstance(t, list | tuple) else np.asanyarray(t)
    clocks = t if len(t) and np.ndim(t[0]) else [t] * len(lengths)
    times = [times_in_numbers(clock) for clock in clocks]
    if [clock.shape for clock in times] != [(length,) for length in lengths]:
        raise ValueError(
            f"t has shapes {[clock.shape for clock in times[:5]]}, but the trajectories have "
            f"{lengths[:5]} samples. Give one time for each sample."
        )
    return times
