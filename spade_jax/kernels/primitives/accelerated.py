"""The factorisations on an accelerator, where JAX's linear algebra calls cuSOLVER and cuBLAS.

Least squares uses only products, Cholesky and triangular solves, each of which takes a whole batch
in one call: JAX's QR would loop over the batch on the host. JAX's Cholesky gives NaN for a singular
matrix, so a small shift of the diagonal is what finds the dependent columns here. The loops count
attempts, whose number does not grow with the size.

Beyond 32 rows cuSOLVER's QR and SVD take one matrix at a time, and its thin SVD builds a square of
the rows. The steps of ``thin_qr`` and ``thin_svd`` grow in number with the columns, and never with
the batch.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from spade_jax.kernels.internals.routine import sharded_like
from spade_jax.kernels.primitives.products import (
    combine,
    diagonal,
    gram_of_rows,
    inner,
    squared_norm,
)

# A shift that rounding defeats is raised by this factor.
SHIFT_GROWTH = 16
# A matrix that needs a larger shift than these attempts reach is indefinite.
MOST_SHIFTS = 4
# A well-conditioned problem takes two passes, and the worst take four between two restarts.
MOST_PASSES = 32

# cuSOLVER's SVD takes a whole batch of matrices with up to this many rows and columns.
LARGEST_BATCHED = 32
MOST_SWEEPS = 30


@partial(jax.jit, static_argnames="transposed")
def substitute(lower: Array, right: Array, transposed: bool) -> tuple[Array]:
    """A triangular solve, in which the identity stands in for the equation of a zero pivot."""
    if not len(lower):
        return (right,)
    kept = diagonal(lower) != 0
    regular = jnp.where(kept[:, None] & kept[None, :], lower, _identity(lower))
    vectors = right.reshape(math.prod(right.shape[:-1]), len(lower))
    vectors = vectors * kept[None, :].astype(right.dtype)  # a product keeps NaN
    solutions = lax.linalg.triangular_solve(
        regular, vectors, lower=True, transpose_a=not transposed
    )
    return (solutions.reshape(right.shape),)


@jax.jit
def cholesky(matrix: Array) -> tuple[Array]:
    """JAX's factor. If that loses a pivot, a shifted one with its dependent columns set to zero."""
    if not len(matrix):
        return (matrix,)
    unit, lengths = _with_unit_diagonal(matrix)
    floor = 4 * len(matrix) * float(jnp.finfo(matrix.dtype).eps)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shift, _ = state
        lower = _factor(unit, shift)
        inverse = _solve(lower, _identity(lower) + 0 * lower)  # both sides must be sharded alike
        # The share of each pivot that is due to the shift. At least one pivot is known to be lost.
        shares = shift * squared_norm(inverse)
        kept = shares < jnp.minimum(shares.max(), 0.5)
        following = jnp.where(jnp.isnan(shares[-1]), shift * SHIFT_GROWTH, jnp.inf)
        return following, jnp.where(kept[None, :], lower, 0)

    lower = _factor(unit, 0)
    first = jnp.where((diagonal(lower) ** 2 > floor).all(), jnp.inf, floor).astype(matrix.dtype)
    largest = floor * SHIFT_GROWTH ** (MOST_SHIFTS - 0.5)
    start = sharded_like((first, lower), matrix)
    _, lower = lax.while_loop(lambda state: state[0] < largest, attempt, start)
    return (jnp.where(jnp.isfinite(jnp.tril(matrix)).all(), lower * lengths[:, None], jnp.nan),)


@jax.jit
def solve_shifted(matrix: Array, shifts: Array, right: Array) -> tuple[Array]:
    """The shifted matrices are positive definite, so there are no lost pivots to look for."""

    def solve(shift: Array, vectors: Array) -> Array:
        lower = _factor(matrix, shift)
        once = lax.linalg.triangular_solve(lower, vectors, lower=True, transpose_a=True)
        return lax.linalg.triangular_solve(lower, once, lower=True)

    return (jax.vmap(solve)(shifts, right),)


@jax.jit
def orthogonalise(vectors: Array, floor: Array, others: Array) -> tuple[Array, ...]:
    """Cholesky QR, repeated until the rows are orthonormal, and shifted until they nearly are.

    Shifting lets it reach any condition number that the floating type can express.
    """
    if not len(vectors):
        return vectors, vectors[:, :0], others[..., :0], others
    dtype, (count, length) = vectors.dtype, vectors.shape
    eps, lengths2 = float(jnp.finfo(dtype).eps), squared_norm(vectors)
    floor = jnp.maximum(floor, (eps / 16) ** 2 * lengths2)

    def improve(state: _Pass) -> _Pass:
        squares = gram_of_rows(state.rows)
        kept = ~(state.pivots**2 * diagonal(squares) <= floor)
        unit, lengths = _with_unit_diagonal(squares)
        unit = jnp.where(_identity(unit) > 0, 1, unit)
        overlap = jnp.sum((unit - _identity(unit)) ** 2)
        last = ~(overlap > 1 / 4)
        lower = _factor(unit, jnp.where(last, 0, state.shift))
        # Later rows are mixed with one that proves dependent, so the work starts again without it.
        failed = jnp.isnan(lower[-1, -1]) & ~last
        restart = (failed | (kept != (state.pivots != 0)).any()) & ~jnp.isnan(overlap)
        improved = _solve(lower * lengths[:, None], state.rows)
        return _Pass(
            jnp.where(restart, jnp.where(kept[:, None], vectors, 0), improved),
            jnp.where(restart, kept.astype(dtype), state.pivots * diagonal(lower) * lengths),
            jnp.where(failed, SHIFT_GROWTH * state.shift, state.shift),
            jnp.where(last & ~restart, -1, state.left - 1),
        )

    # Products keep NaN, and a length that overflows makes one.
    kept = (lengths2 > floor).astype(dtype) + 0 * lengths2
    shift = 4 * eps * (count + jnp.sqrt(jnp.asarray(length, dtype)))
    start = _Pass(vectors * kept[:, None], kept, shift, jnp.int32(MOST_PASSES))
    end = lax.while_loop(lambda state: state.left > 0, improve, sharded_like(start, vectors, floor))
    directions, pivots = end.rows, jnp.where(end.left < 0, end.pivots, jnp.nan)
    lower = jnp.tril(inner(vectors, directions), -1) + jnp.diag(pivots)
    coordinates = inner(others, directions)
    return directions, lower, coordinates, others - combine(coordinates, directions)


@jax.jit
def thin_qr(matrix: Float[Array, "n p"]) -> tuple[Float[Array, "n p"], Float[Array, "p p"]]:
    """Householder's QR with LAPACK's signs, for a matrix that is not wider than it is tall."""
    height, width = matrix.shape
    rows = jnp.arange(height)

    def reflected(columns: Array, mirror: Array, weight: Array) -> Array:
        return columns - weight * jnp.sum(columns * mirror[None], 1, keepdims=True) * mirror[None]

    def eliminate(columns: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot, below = columns[step, step], jnp.where(rows > step, columns[step], 0)
        rest = _length(below)
        is_done = rest == 0
        diagonal = -jnp.copysign(jnp.hypot(pivot, rest), pivot)
        mirror = jnp.where(rows == step, 1, below / jnp.where(is_done, 1, pivot - diagonal))
        weight = jnp.where(is_done, 0, 1 - pivot / diagonal)
        return reflected(columns, mirror, weight), (mirror, weight)

    upper, mirrors = lax.scan(eliminate, matrix.T, jnp.arange(width))
    identity = jnp.eye(width, height, dtype=matrix.dtype)
    basis, _ = lax.scan(
        lambda q, step: (reflected(q, *step), None), identity, mirrors, reverse=True
    )
    return basis.T, jnp.triu(upper[:, :width].T)


@jax.jit
def thin_svd(matrix: Float[Array, "n p"]) -> tuple[Array, Array, Array]:
    """``jnp.linalg.svd(matrix, full_matrices=False)``, up to the signs of the vectors."""
    height, width = matrix.shape
    if height < width:
        left, values, right = thin_svd(matrix.T)
        return right.T, values, left.T
    if height <= LARGEST_BATCHED:
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return left, values, right
    basis, upper = thin_qr(matrix)
    left, values, right = (thin_svd if width <= LARGEST_BATCHED else _jacobi_svd)(upper)
    return jnp.matmul(basis, left, precision="highest"), values, right


class _Pass(NamedTuple):
    """Each vector is ``pivots`` times its row of ``rows``, plus a combination of earlier rows."""

    rows: Float[Array, "k n"]
    pivots: Float[Array, " k"]  # zero for a dependent vector
    shift: Float[Array, ""]
    left: Int[Array, ""]  # how many more passes there may be, or -1 after the last


def _identity(like: Array) -> Array:
    return jnp.eye(len(like), dtype=like.dtype)


def _with_unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """The matrix in units that make any positive entry of its diagonal 1, and those units."""
    lengths = jnp.sqrt(jnp.where(diagonal(matrix) > 0, diagonal(matrix), 1))
    return matrix / lengths[:, None] / lengths[None, :], lengths


def _factor(matrix: Array, shift: Array | float) -> Array:
    return lax.linalg.cholesky(matrix + shift * _identity(matrix), symmetrize_input=False)


def _solve(lower: Array, columns: Array) -> Array:
    # cuBLAS stores by columns, so solving for the transpose moves no data.
    return lax.linalg.triangular_solve(lower, columns.T, lower=True, transpose_a=True).T


def _jacobi_svd(square: Float[Array, "p p"]) -> tuple[Array, Array, Array]:
    """Hestenes' method: rotate pairs of columns until all are orthogonal."""
    size, eps = len(square), jnp.finfo(square.dtype).eps
    scale = _positive(abs(square).max())
    # Each row holds a column and its part of the rotation. A row of zeros makes the count even.
    joined = jnp.hstack([square.T / scale, jnp.eye(size, dtype=square.dtype)])
    joined = jnp.pad(joined, ((0, size % 2), (0, 0)))
    half = len(joined) // 2
    # As in a round-robin tournament, the first stays and the others move round by one place.
    circle = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    next_round = np.zeros(2 * half, int)
    next_round[circle] = np.roll(circle, 1)

    def rotate(joined: Array, _: None) -> tuple[Array, Array]:
        x, y = joined[:half], joined[half:]
        xx, yy, xy = (
            jnp.sum(a[:, :size] * b[:, :size], 1, keepdims=True)
            for a, b in ((x, x), (y, y), (x, y))
        )
        is_askew = abs(xy) > size**0.5 * eps * jnp.sqrt(xx * yy) + eps**3
        ratio = (yy - xx) / (2 * jnp.where(is_askew, xy, 1))
        tangent = jnp.where(
            is_askew, jnp.copysign(1 / (abs(ratio) + jnp.hypot(1, ratio)), ratio), 0
        )
        rotated = jnp.vstack([x - tangent * y, y + tangent * x])
        return (rotated / jnp.tile(jnp.hypot(1, tangent), (2, 1)))[next_round], is_askew.any()

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        joined, _, done = state
        joined, moved = lax.scan(rotate, joined, length=2 * half - 1)
        return joined, moved.any(), done + 1

    def is_unsettled(state: tuple[Array, Array, Array]) -> Array:
        _, moves, done = state
        return moves & (done < MOST_SWEEPS)

    start = joined, jnp.array(True), jnp.array(0)
    joined, moves, _ = lax.while_loop(is_unsettled, sweep, start)
    lengths = jnp.where(moves, jnp.nan, _length(joined[:size, :size]))
    order = jnp.argsort(-lengths)
    # QR gives unit columns also where a singular value is zero.
    left, upper = thin_qr(joined[order, :size].T)
    signs = jnp.where(jnp.diagonal(upper) < 0, -1, 1)
    return left * signs[None].astype(left.dtype), scale * lengths[order], joined[order, size:]


def _length(vectors: Array) -> Array:
    """Along the last axis, without overflow or underflow."""
    scale = _positive(abs(vectors).max(-1, keepdims=True))
    return scale[..., 0] * jnp.sqrt(jnp.sum((vectors / scale) ** 2, -1))


def _positive(scale: Array) -> Array:
    return jnp.where(scale == 0, 1, scale)
