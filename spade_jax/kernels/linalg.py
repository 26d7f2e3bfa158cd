"""Small dense factorisations and solves, in plain array operations.

Two batched LAPACK calls in one program can deadlock XLA's CPU thread pool, and users vmap these
kernels beside their own. Each routine is one loop, so compile time does not grow with the size,
and is jitted, so a call outside ``jit`` does not compile its loop again.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike, Float

SMALLEST_PANEL = 6
LONGEST_UNROLLED = 2
Step = TypeVar("Step")


def matmul(left: ArrayLike, right: ArrayLike) -> Array:
    """``left @ right`` at full precision: GPUs and TPUs round float32 products by default."""
    return jnp.matmul(left, right, precision="highest")


def inner(left: Float[Array, "n a"], right: Float[Array, "n b"]) -> Float[Array, "a b"]:
    """``left.T @ right``, without a transposed copy."""
    return lax.dot_general(left, right, (((0,), (0,)), ((), ())), precision="highest")


def squared_norm(vectors: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """The sum of squares along the last axis."""
    return jnp.sum(vectors * vectors, axis=-1)


@jax.jit
def cholesky(matrix: Float[Array, "p c"]) -> Float[Array, "c p"]:
    """The lower factor ``L`` of ``matrix = L @ L.T``.

    Each column ``b`` beyond the square gives a further row, ``inv(L) @ b``, at little cost. A
    pivot lost to rounding gives a zero column, so a singular matrix yields no NaN.
    """
    floor = pivot_floor(matrix)
    panels, done = [matrix[:0]], 0
    # A loop cannot shrink its operands, so each loop takes half of the rows that are left.
    while len(matrix):
        count = len(matrix) if len(matrix) < 2 * SMALLEST_PANEL else len(matrix) // 2
        panel, matrix = eliminate(matrix, count, floor[done:])
        panels.append(jnp.pad(panel, ((0, 0), (done, 0))))
        done += count
    # What the loops leave across the diagonal feeds nothing else, so it is masked only once.
    return jnp.tril(jnp.concatenate(panels).T)


def eliminate(
    matrix: Float[Array, "p c"], count: int, floor: Float[Array, " p"]
) -> tuple[Float[Array, "k c"], Float[Array, "q r"]]:
    """The first ``count`` columns of ``cholesky`` as rows, unmasked, and the Schur complement."""

    def pivot_row(remainder: Array, j: Array) -> Array:
        row = entry(remainder, j)
        return row * _reciprocal_root(entry(row, j), entry(floor, j))

    _, rows = deflate(matrix[:count], count, pivot_row, lambda row: jnp.outer(row[:count], row))
    return rows, matrix[count:, count:] - inner(rows[:, count : len(matrix)], rows[:, count:])


def summed_gram(parts: Float[Array, "count r q"]) -> Float[Array, "q q"]:
    """The Gram matrix of all the rows, a part at a time so that each stays in cache."""
    zeros = jnp.zeros(2 * parts.shape[2:], parts.dtype)
    return lax.scan(lambda total, part: (total + inner(part, part), None), zeros, parts)[0]


def pivot_floor(matrix: Float[Array, "p c"]) -> Float[Array, " p"]:
    """The size below which each pivot of a Cholesky factorisation is rounding error."""
    return 4 * len(matrix) * jnp.finfo(matrix.dtype).eps * diagonal(matrix)


def diagonal(matrix: Float[Array, "p c"]) -> Float[Array, " p"]:
    """The diagonal by a strided slice, which batches better than ``jnp.diagonal``'s gather."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [matrix.shape[1] + 1])


def solve_lower(lower: Float[Array, "p p"], right: Float[Array, "*r p"]) -> Float[Array, "*r p"]:
    """Solve ``lower @ x = b`` for each vector ``b`` along the last axis of ``right``."""
    return _substitute(lower.T, right, backwards=False)


def solve_upper(upper: Float[Array, "p p"], right: Float[Array, "*r p"]) -> Float[Array, "*r p"]:
    """Solve ``upper @ x = b`` for each vector ``b`` along the last axis of ``right``."""
    return _substitute(upper.T, right, backwards=True)


@partial(jax.jit, static_argnames="backwards")
def _substitute(columns: Array, right: Array, backwards: bool) -> Array:
    """Substitution by columns. An unknown whose pivot is zero is set to zero."""
    if not len(columns):
        return right

    def substitute(remainder: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        j, column = step
        unknown = entry(remainder, j, axis=-1) * safe_reciprocal(entry(column, j))
        unknown = lax.optimization_barrier(unknown)  # lets the update work in place
        return remainder - unknown[..., None] * jnp.broadcast_to(column, right.shape), unknown

    steps, unroll = (jnp.arange(len(columns)), columns), len(columns) <= LONGEST_UNROLLED
    _, unknowns = lax.scan(substitute, right, steps, reverse=backwards, unroll=unroll)
    return jnp.moveaxis(unknowns, 0, -1)


class Orthogonalised(NamedTuple):
    """``vectors = coordinates.T @ directions + remainders``."""

    directions: Float[Array, "k n"]  # orthonormal, or zero for a dependent vector
    coordinates: Float[Array, "k c"]  # upper triangular
    remainders: Float[Array, "c n"]


@partial(jax.jit, static_argnames="count")
def orthogonalise(
    vectors: Float[Array, "c n"], count: int, floor: Float[Array, " c"] | None = None
) -> Orthogonalised:
    """Modified Gram-Schmidt: remove the span of the first ``count`` rows from every row.

    A row with no more than its ``floor`` of squared length left is dependent, and is passed over.
    With the response as the last row this is as stable for least squares as Householder's QR.
    """
    if not count:
        return Orthogonalised(vectors[:0], jnp.zeros((0, len(vectors)), vectors.dtype), vectors)

    def direction_of(remainders: Array, j: Array) -> tuple[Array, Array]:
        vector = entry(remainders, j)
        products = matmul(remainders, vector)
        scale = _reciprocal_root(entry(products, j), 0 if floor is None else entry(floor, j))
        return vector * scale, products * scale

    remainders, (directions, coordinates) = deflate(
        vectors, count, direction_of, lambda step: jnp.outer(step[1], step[0])
    )
    return Orthogonalised(directions, jnp.triu(coordinates), remainders)


def deflate(
    matrix: Array, count: int, find: Callable[[Array, Array], Step], part: Callable[[Step], Array]
) -> tuple[Array, Step]:
    """Subtract ``part(find(matrix, j))`` for each ``j`` in turn. Returns the rest and the finds."""

    # Finding each step one turn early keeps its indexing out of the update, which then vectorises.
    def turn(carry: tuple[Array, Step], following: Any) -> tuple[tuple[Array, Step], Step]:
        remainder, step = carry
        remainder -= part(step)
        return (remainder, find(remainder, following)), step

    followers = np.minimum(np.arange(1, count + 1, dtype=np.int32), count - 1)
    start = matrix, find(matrix, jnp.int32(0))
    (remainder, _), steps = lax.scan(turn, start, followers, unroll=count <= LONGEST_UNROLLED)
    return remainder, steps


def probe(size: int, dtype: DTypeLike) -> Float[Array, " p"]:
    """A fixed vector without a pattern, so that no likely direction is normal to it."""
    return jnp.asarray(np.sin(np.arange(1, size + 1) ** 2), dtype)


def condition(
    lower: Float[Array, "p p"], lengths: Float[Array, " p"], once: Float[Array, " p"] | None = None
) -> Float[Array, ""]:
    """Estimate the condition number of a design from its factor, with its columns scaled to 1.

    Small pivots alone miss graded designs such as polynomials; a step of inverse iteration does
    not. ``once`` is its first half, if already at hand. The estimate is infinite for a zero pivot.
    """
    lower, lengths, once = lax.stop_gradient((lower, lengths, once))
    if once is None:
        once = solve_lower(lower, probe(len(lower), lower.dtype) * lengths)
    twice = solve_upper(lower.T, once) * lengths
    growth = jnp.sqrt(squared_norm(twice) / squared_norm(once))
    estimate = jnp.maximum(growth, jnp.max(lengths / abs(diagonal(lower))))  # a zero may be -0
    return jnp.where(jnp.isnan(estimate), jnp.inf, estimate)


def safe_reciprocal(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``1 / value``, and zero at zero, with a finite gradient."""
    return jnp.where(value == 0, 0, 1 / jnp.where(value == 0, 1, value))


def _reciprocal_root(value: Array, floor: ArrayLike) -> Array:
    """``1 / sqrt(value)``, and zero at or below the floor, with a finite gradient."""
    # The derivative of lax.rsqrt overflows for small float32 values.
    return jnp.where(value > floor, 1 / jnp.sqrt(jnp.where(value > floor, value, 1)), 0)


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """Indexing by a loop counter, without the gather and the wrap-around of ``array[index]``."""
    return lax.dynamic_index_in_dim(
        array, index, axis % array.ndim, False, allow_negative_indices=False
    )
