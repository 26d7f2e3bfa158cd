"""QR and the SVD in whole-array steps, which an accelerator runs for a batch at once.

Beyond 32 rows cuSOLVER takes one matrix at a time, and for a thin SVD it builds a square of the
rows. The steps here grow in number with the columns, and never with the batch.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

# cuSOLVER's SVD takes a whole batch of matrices with up to this many rows and columns.
LARGEST_BATCHED = 32
MOST_SWEEPS = 30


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
        joined, moved = lax.scan(rotate, state[0], length=2 * half - 1)
        return joined, moved.any(), state[2] + 1

    start = joined, jnp.array(True), jnp.array(0)
    joined, moves, _ = lax.while_loop(lambda s: s[1] & (s[2] < MOST_SWEEPS), sweep, start)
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
