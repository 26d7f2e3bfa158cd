"""The factorisations as loops over columns, for a CPU that lacks the compiled routines.

Each is one loop, so compile time does not grow with the size, and is jitted, so a call outside
``jit`` does not compile its loop again.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from spade_jax.kernels.primitives.products import diagonal, gram, matmul, safe_reciprocal

SMALLEST_PANEL = 6
LONGEST_UNROLLED = 2
Step = TypeVar("Step")


@jax.jit
def cholesky(matrix: Array) -> tuple[Array]:
    """The lower factor, from the lower half of the matrix."""
    if not (size := len(matrix)):
        return (matrix,)
    # A unit diagonal keeps any choice of units in range.
    lengths = jnp.sqrt(jnp.where(diagonal(matrix) > 0, diagonal(matrix), 1))
    inverse = 1 / lengths
    matrix = jnp.triu(matrix.T) * inverse[:, None] * inverse[None, :]
    floor = 4 * size * jnp.finfo(matrix.dtype).eps

    def pivot_row(remainder: Array, j: Array) -> Array:
        row = _entry(remainder, j)
        return row * _reciprocal_root(_entry(row, j), floor)

    def square_of(count: int, row: Array) -> Array:
        return jnp.outer(row[:count], row)

    panels = []
    # A loop cannot shrink its operands, so each loop takes half of the rows that are left.
    while left := len(matrix):
        count = left if left < 2 * SMALLEST_PANEL else left // 2
        _, rows = _deflate(matrix[:count], count, pivot_row, partial(square_of, count))
        matrix = matrix[count:, count:] - gram(rows[:, count:])
        panels.append(jnp.pad(rows, ((0, 0), (size - left, 0))))
    # What the loops leave across the diagonal feeds nothing else, so it is masked only once.
    return (jnp.tril(jnp.concatenate(panels).T) * lengths[:, None],)


@partial(jax.jit, static_argnames="transposed")
def substitute(lower: Array, right: Array, transposed: bool) -> tuple[Array]:
    """Forward substitution, or backward with the transposed triangle."""
    if not len(lower):
        return (right,)

    def eliminate(remainder: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        j, column = step
        unknown = _entry(remainder, j, axis=-1) * safe_reciprocal(_entry(column, j))
        return remainder - unknown[..., None] * jnp.broadcast_to(column, right.shape), unknown

    steps = jnp.arange(len(lower)), lower if transposed else lower.T
    unroll = len(lower) <= LONGEST_UNROLLED
    _, unknowns = lax.scan(eliminate, right, steps, reverse=transposed, unroll=unroll)
    return (jnp.moveaxis(unknowns, 0, -1),)


@jax.jit
def orthogonalise(vectors: Array, floor: Array, others: Array) -> tuple[Array, ...]:
    """Modified Gram-Schmidt."""
    if not len(vectors):
        return vectors, vectors[:, :0], others[..., :0], others

    def direction_of(remainders: Array, j: Array) -> tuple[Array, Array]:
        vector = _entry(remainders, j)
        products = matmul(remainders, vector)
        scale = _reciprocal_root(_entry(products, j), _entry(floor, j))
        return vector * scale, products * scale

    def remove(remainders: Array, direction: Array) -> tuple[Array, Array]:
        direction = jnp.broadcast_to(direction, others.shape)
        coordinate = jnp.sum(remainders * direction, axis=-1)
        return remainders - coordinate[..., None] * direction, coordinate

    _, (directions, columns) = _deflate(
        vectors, len(vectors), direction_of, lambda step: jnp.outer(step[1], step[0])
    )
    unroll = len(vectors) <= LONGEST_UNROLLED
    remainders, coordinates = lax.scan(remove, others, directions, unroll=unroll)
    return directions, jnp.tril(columns.T), jnp.moveaxis(coordinates, 0, -1), remainders


def _reciprocal_root(value: Array, floor: ArrayLike) -> Array:
    """``1 / sqrt(value)``, and zero at or below the floor, with a finite gradient."""
    # The derivative of lax.rsqrt overflows for small float32 values.
    return jnp.where(value > floor, 1 / jnp.sqrt(jnp.where(value > floor, value, 1)), 0)


def _deflate(
    matrix: Array, count: int, find: Callable[..., Step], part: Callable[[Step], Array]
) -> tuple[Array, Step]:
    """Subtract ``part(find(matrix, j))`` for each ``j`` in turn. Returns the rest and the finds."""

    # Finding each step one turn early keeps its indexing out of the update, which then vectorises.
    def turn(carry: tuple[Array, Step], following: ArrayLike) -> tuple[tuple[Array, Step], Step]:
        remainder, step = carry
        remainder -= part(step)
        return (remainder, find(remainder, following)), step

    followers = np.minimum(np.arange(1, count + 1, dtype=np.int32), count - 1)
    start = matrix, find(matrix, jnp.int32(0))
    (remainder, _), steps = lax.scan(turn, start, followers, unroll=count <= LONGEST_UNROLLED)
    return remainder, steps


def _entry(array: Array, index: Array, axis: int = 0) -> Array:
    """Indexing by a loop counter, without the gather and the wrap-around of ``array[index]``."""
    return lax.dynamic_index_in_dim(
        array, index, axis % array.ndim, False, allow_negative_indices=False
    )
