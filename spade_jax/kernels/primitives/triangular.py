"""Cholesky's factor and the solves that use it, with their derivatives."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels.primitives import accelerated, by_columns
from spade_jax.kernels.primitives.products import (
    alike,
    combine,
    diagonal,
    inner,
    squared_norm,
    total,
)
from spade_jax.kernels.primitives.routine import Change, Routine


def cholesky(matrix: Float[ArrayLike, "p p"]) -> Float[Array, "p p"]:
    """The lower factor ``L`` of ``matrix = L @ L.T``, of which only the lower half is read.

    A pivot lost to rounding gives a zero column, so a singular matrix yields no NaN. An indefinite
    matrix gives a zero column too, and its other columns then depend on the device.
    """
    return _CHOLESKY(*alike(matrix))[0]


def solve_lower(lower: Float[Array, "p p"], right: Float[Array, "*r p"]) -> Float[Array, "*r p"]:
    """Solve ``lower @ x = b`` for each vector ``b`` along the last axis of ``right``.

    An unknown whose pivot is zero is set to zero.
    """
    return _SUBSTITUTE(*alike(lower, right), transposed=False)[0]


def solve_transposed(
    lower: Float[Array, "p p"], right: Float[Array, "*r p"]
) -> Float[Array, "*r p"]:
    """``solve_lower`` for ``lower.T @ x = b``."""
    return _SUBSTITUTE(*alike(lower, right), transposed=True)[0]


def solve_shifted(
    matrix: Float[Array, "p p"], shifts: Float[Array, " s"], right: Float[Array, "s r p"]
) -> Float[Array, "s r p"]:
    """Solve ``(matrix + shift * I) @ x = b`` by Cholesky, for each shift and its vectors ``b``.

    Each shift must make the matrix positive definite.
    """
    return _SOLVE_SHIFTED(*alike(matrix, shifts, right))[0]


def condition(lower: Float[Array, "p p"]) -> tuple[Float[Array, ""], Float[Array, " p"]]:
    """From its factor, a design's condition number with unit columns, and their actual lengths.

    Small pivots alone miss graded designs such as polynomials; a step of inverse iteration does
    not. The estimate is infinite for a zero pivot. Neither result has a derivative.
    """
    # A fixed vector without a pattern, so that no likely direction is normal to it.
    probe = np.sin(np.arange(1, len(lower) + 1) ** 2).astype(lower.dtype)
    estimate, lengths = _CONDITION(lax.stop_gradient(lower), probe)
    return estimate, lengths


def factor_change(lower: Float[Array, "p p"], change: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The change of a Cholesky factor, from the symmetric change of its matrix.

    It is ``lower @ half``, where ``half + half.T`` is the whitened change. The form below equals
    that, and holds too for a row whose pivot is zero.
    """
    once = solve_lower(lower, change)
    whitened = solve_lower(lower, once.T)
    row, column = (lax.broadcasted_iota(np.int32, lower.shape, axis) for axis in (0, 1))
    half = whitened * (lax.sign(row - column) + 1).astype(lower.dtype) / 2
    return jnp.tril(once - inner(lower, half))


def _symmetric(matrix: Array) -> Array:
    return jnp.tril(matrix) + jnp.tril(matrix, -1).T


def _cholesky_change(changes: Sequence[Array], results: Sequence[Array], _: Array) -> list[Change]:
    return [factor_change(results[0], _symmetric(changes[0]))]


def _substitute_change(
    changes: Sequence[Change], results: Sequence[Array], lower: Array, _: Array, transposed: bool
) -> Sequence[Change]:
    of_lower, of_right = changes
    if of_lower is not None:
        of_lower = (combine if transposed else inner)(-results[0], jnp.tril(of_lower))
    return _SUBSTITUTE(lower, total(of_lower, of_right), transposed=transposed)


def _solve_shifted_change(
    changes: Sequence[Change], results: Sequence[Array], matrix: Array, shifts: Array, _: Array
) -> Sequence[Change]:
    of_matrix, of_shifts, of_right = changes
    if of_matrix is not None:
        of_matrix = combine(-results[0], _symmetric(of_matrix))
    if of_shifts is not None:
        of_shifts = -results[0] * of_shifts[:, None, None]
    return _SOLVE_SHIFTED(matrix, shifts, total(of_matrix, of_shifts, of_right))


def _solve_shifted(matrix: Array, shifts: Array, right: Array) -> tuple[Array]:
    def solve(shift: Array, vectors: Array) -> Array:
        lower = cholesky(matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype))
        return solve_transposed(lower, solve_lower(lower, vectors))

    return (jax.vmap(solve)(shifts, right),)


def _condition(lower: Array, probe: Array) -> tuple[Array, Array]:
    lengths = jnp.sqrt(squared_norm(lower))
    once = solve_lower(lower, probe * lengths)
    twice = solve_transposed(lower, once) * lengths
    growth = jnp.sqrt(squared_norm(twice) / squared_norm(once))
    estimates = jnp.append(lengths / abs(diagonal(lower)), growth)  # a zero may be -0
    return jnp.max(jnp.where(jnp.isnan(estimates), jnp.inf, estimates)), lengths


_CHOLESKY = Routine(
    by_columns.cholesky, "p p -> p p", accelerated=accelerated.cholesky, derivative=_cholesky_change
)
_SUBSTITUTE: Routine = Routine(
    by_columns.substitute,
    "p p, p -> p",
    per_vector=1,
    accelerated=accelerated.substitute,
    derivative=_substitute_change,
    transposes=(
        None,
        lambda pull, lower, _, transposed: _SUBSTITUTE(lower, pull, transposed=not transposed)[0],
    ),
)
_SOLVE_SHIFTED = Routine(
    _solve_shifted,
    "p p, s, s r p -> s r p",
    accelerated=accelerated.solve_shifted,
    derivative=_solve_shifted_change,
    transposes=(None, None, lambda pull, matrix, shifts, _: solve_shifted(matrix, shifts, pull)),
)
_CONDITION = Routine(_condition, "p p, p -> , p")
