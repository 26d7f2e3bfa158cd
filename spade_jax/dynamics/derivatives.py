"""The paper's setting: exact states, and derivatives with independent noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy import special

from spade_jax._checks import real_array, require_same_rows
from spade_jax._text import listed, quoted
from spade_jax.features import Basis
from spade_jax.features.basis import require_basis
from spade_jax.kernels.distributions.distribution import namespace
from spade_jax.kernels.primitives.linalg import orthogonalise
from spade_jax.tables import as_table
from spade_jax.tables.frames import as_frame, is_table

# Equations share one noise level unless the data contradict that at this level.
POOLING_LEVEL = 0.01
# Shares of a derivative's size: residuals below the first are rounding error, and no equation is
# weighted as if its noise were below the second.
ROUNDING, LEAST_NOISE = 1e-12, 1e-6

Numbers = Float[np.ndarray | Array, "..."]


def from_derivatives(
    basis: Basis, x: Any, dxdt: Any, *, noise: ArrayLike | None = None
) -> tuple[Any, Any]:
    """The regression of measured derivatives on the basis, one equation's rows after another's.

    Under ``jit``, ``vmap`` or ``grad`` it gives the same result, but only shapes are checked.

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


def named_numbers(values: Any, names: tuple[str, ...]) -> np.ndarray:
    """Floats, with NaN for what is masked. A table's columns go by name, if it has those names."""
    if is_table(values) and not hasattr(values, "to_frame"):  # a Series is one column
        values = (
            {name: np.atleast_1d(own) for name, own in values.items()}
            if isinstance(values, dict)
            else values
        )
        table = as_table(values)
        if all(name in table for name in names):
            return np.column_stack([table.numbers(name) for name in names])
        if any(name in table and table.position(name) != place for place, name in enumerate(names)):
            raise ValueError(
                f"The table has the columns {listed(table.columns)}, but the basis has "
                f"{listed(names)}.\nName them alike, or pass a plain array in the basis's order."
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
