"""Small dense factorisations and solves, in plain array operations.

Two batched LAPACK calls in one program can deadlock XLA's CPU thread pool, and users vmap these
kernels beside their own. Each routine is one loop, so compile time does not grow with the size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float


def matmul(left: ArrayLike, right: ArrayLike) -> Array:
    """``left @ right`` at full precision: GPUs and TPUs round float32 products by default."""
    return jnp.matmul(left, right, precision="highest")


def squared_norm(vectors: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """The sum of squares along the last axis."""
    return jnp.sum(vectors * vectors, axis=-1)


def cholesky(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The lower factor ``L`` of ``matrix = L @ L.T``.

    A pivot lost to rounding gives a zero column, so a singular matrix yields no NaN.
    """
    size = len(matrix)
    index = jnp.arange(size)
    tolerance = 4 * size * jnp.finfo(matrix.dtype).eps

    def add_column(j: Array, columns: Array) -> Array:
        column = matrix[j] - matmul(columns[:, j], columns)
        usable = column[j] > tolerance * matrix[j, j]
        scale = jnp.where(usable, lax.rsqrt(jnp.where(usable, column[j], 1)), 0)
        return columns.at[j].set(jnp.where(index >= j, column * scale, 0))

    return lax.fori_loop(0, size, add_column, jnp.zeros_like(matrix)).T if size else matrix


def solve_lower(lower: Float[Array, "p p"], right: Float[Array, "*r p"]) -> Float[Array, "*r p"]:
    """Solve ``lower @ x = b`` for each vector ``b`` along the last axis of ``right``."""
    return _substitute(lower.T, right, backwards=False)


def solve_upper(upper: Float[Array, "p p"], right: Float[Array, "*r p"]) -> Float[Array, "*r p"]:
    """Solve ``upper @ x = b`` for each vector ``b`` along the last axis of ``right``."""
    return _substitute(upper.T, right, backwards=True)


def _substitute(columns: Array, right: Array, backwards: bool) -> Array:
    """Substitution by columns. An unknown whose pivot is zero is set to zero."""
    if not len(columns):
        return right

    def eliminate(remainder: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        j, column = step
        unknown = remainder[..., j] * safe_reciprocal(column[j])
        return remainder - unknown[..., None] * jnp.broadcast_to(column, right.shape), unknown

    _, unknowns = lax.scan(eliminate, right, (jnp.arange(len(columns)), columns), reverse=backwards)
    return jnp.moveaxis(unknowns, 0, -1)


class Orthogonalised(NamedTuple):
    """``vectors = coordinates.T @ directions + remainders``."""

    directions: Float[Array, "k n"]  # orthonormal, or zero for a dependent vector
    coordinates: Float[Array, "k c"]  # upper triangular
    remainders: Float[Array, "c n"]


def orthogonalise(
    vectors: Float[Array, "c n"], count: int, floor: Float[Array, " c"] | None = None
) -> Orthogonalised:
    """Modified Gram-Schmidt: remove the span of the first ``count`` rows from every row.

    A row with no more than its ``floor`` of squared length left is dependent, and is passed over.
    With the response as the last row this is as stable for least squares as Householder's QR.
    """
    if not count:
        return Orthogonalised(vectors[:0], jnp.zeros((0, len(vectors)), vectors.dtype), vectors)
    index = jnp.arange(len(vectors))

    def remove(remainders: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        length2 = squared_norm(remainders[j])
        usable = length2 > (0 if floor is None else floor[j])
        direction = remainders[j] * jnp.where(usable, lax.rsqrt(jnp.where(usable, length2, 1)), 0)
        coordinates = jnp.where(index >= j, matmul(remainders, direction), 0)
        return remainders - jnp.outer(coordinates, direction), (direction, coordinates)

    remainders, (directions, coordinates) = lax.scan(remove, vectors, index[:count])
    return Orthogonalised(directions, coordinates, remainders)


def condition(lower: Float[Array, "p p"]) -> Float[Array, ""]:
    """Estimate the condition number of a design from its factor, with columns of unit length.

    Small pivots alone miss graded designs such as polynomials; a step of inverse iteration does
    not. The estimate is infinite for a zero pivot.
    """
    lower = lax.stop_gradient(lower)
    lengths = jnp.sqrt(squared_norm(lower))
    irregular = jnp.sin(jnp.arange(1, len(lower) + 1, dtype=lower.dtype) ** 2)
    once = solve_lower(lower, irregular * lengths)
    twice = solve_upper(lower.T, once) * lengths
    growth = jnp.sqrt(squared_norm(twice) / squared_norm(once))
    estimate = jnp.maximum(growth, jnp.max(lengths / jnp.diagonal(lower)))
    return jnp.where(jnp.isnan(estimate), jnp.inf, estimate)


def safe_reciprocal(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``1 / value``, and zero at zero, with a finite gradient."""
    return jnp.where(value == 0, 0, 1 / jnp.where(value == 0, 1, value))
