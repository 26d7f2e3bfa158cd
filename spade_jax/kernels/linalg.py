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
    tolerance = 4 * size * jnp.finfo(matrix.dtype).eps

    def add_row(upper: Array, j: Array) -> tuple[Array, None]:
        row = _at(matrix, j) - matmul(_at(upper, j, axis=1), upper)
        row *= _reciprocal_root(_at(row, j), tolerance * _at(_at(matrix, j), j))
        return lax.dynamic_update_index_in_dim(upper, row, j, 0, allow_negative_indices=False), None

    if not size:
        return matrix
    # What the loop leaves across the diagonal feeds nothing else, so it is masked only once.
    return jnp.tril(lax.scan(add_row, jnp.zeros_like(matrix), jnp.arange(size))[0].T)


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
        unknown = _at(remainder, j, axis=-1) * safe_reciprocal(_at(column, j))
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

    def remove(remainders: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        vector = _at(remainders, j)
        products = matmul(remainders, vector)
        scale = _reciprocal_root(_at(products, j), 0 if floor is None else _at(floor, j))
        direction, coordinates = vector * scale, products * scale
        return remainders - jnp.outer(coordinates, direction), (direction, coordinates)

    remainders, (directions, coordinates) = lax.scan(remove, vectors, jnp.arange(count))
    return Orthogonalised(directions, jnp.triu(coordinates), remainders)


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


def _reciprocal_root(value: Array, floor: ArrayLike) -> Array:
    """``1 / sqrt(value)``, and zero at or below the floor, with a finite gradient."""
    return jnp.where(value > floor, lax.rsqrt(jnp.where(value > floor, value, 1)), 0)


def _at(array: Array, index: Array, axis: int = 0) -> Array:
    """Indexing by a loop counter, without the gather and the wrap-around of ``array[index]``."""
    return lax.dynamic_index_in_dim(
        array, index, axis % array.ndim, False, allow_negative_indices=False
    )
