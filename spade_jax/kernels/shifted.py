"""Solves with ``S + shift * I`` for many shifts, from one reduction of ``S``."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spade_jax.kernels.linalg import (
    deflate,
    diagonal,
    entry,
    matmul,
    safe_reciprocal,
    squared_norm,
)


class Tridiagonal(NamedTuple):
    """``Q.T @ S @ Q`` for an orthogonal ``Q``, and ``Q.T`` times the columns beyond ``S``."""

    middle: Float[Array, " m"]
    beside: Float[Array, " m"]  # padded with a zero
    columns: Float[Array, "m c"]


def tridiagonalise(matrix: Float[Array, "m w"]) -> Tridiagonal:
    """Reduce the leading square, which is symmetric, by Householder's reflections."""
    size, width = matrix.shape
    places = np.arange(size, dtype=np.int32)

    def reflection(matrix: Array, j: Array) -> tuple[Array, Array, Array]:
        tail = jnp.where(places > j, entry(matrix, j)[:size], 0)
        head = entry(tail, j + 1)
        length = jnp.sqrt(squared_norm(tail)) * jnp.where(head < 0, -1, 1)
        normal = lax.optimization_barrier(tail + jnp.where(places == j + 1, length, 0))
        scale = safe_reciprocal(length * (length + head))
        left = scale * matmul(normal, matrix)
        right = left[:size] - scale * matmul(left[:size], normal) * normal
        return jnp.pad(normal, (0, width - size)), left, right

    def both_sides(step: tuple[Array, Array, Array]) -> Array:
        normal, left, right = step
        return jnp.outer(normal[:size], left) + jnp.outer(right, normal)

    if size > 2:
        matrix, _ = deflate(matrix, size - 2, reflection, both_sides)
    beside = jnp.pad(diagonal(matrix[:-1, 1:]), (0, 1))
    return Tridiagonal(diagonal(matrix), beside, matrix[:, size:])


def solve_shifted(
    reduced: Tridiagonal, shifts: Float[Array, " s"], right: Float[Array, "m r s"]
) -> Float[Array, "m r s"]:
    """Solve ``(T + shift * I) @ x = b`` by Thomas's method. Each must be positive definite."""

    def down(above: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (ratio, partial), (middle, before, after, value) = above, row
        inverse = 1 / (middle + shifts - before * ratio)
        current = after * inverse, (value - before * partial) * inverse[None]
        return current, current

    def up(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        ratio, partial = row
        unknown = partial - ratio[None] * below
        return unknown, unknown

    zeros = jnp.zeros_like(right[0])
    rows = reduced.middle, jnp.pad(reduced.beside[:-1], (1, 0)), reduced.beside, right
    _, eliminated = lax.scan(down, (zeros[0], zeros), rows)
    return lax.scan(up, zeros, eliminated, reverse=True)[1]
