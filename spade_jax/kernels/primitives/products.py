"""Products of matrices, for the batches of small ones at which XLA is slow on a CPU."""

import math
import operator
from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels.internals.routine import Change, Routine

HIGHEST_DEGREE = 7  # the compiled routine keeps a sum for each power in a register
# So few outer products are left to XLA, which adds them to a gradient without storing them.
MOST_OUTER_PRODUCTS = 4


def matmul(left: ArrayLike, right: ArrayLike) -> Array:
    """``left @ right`` at full precision: GPUs and TPUs round float32 products by default."""
    return jnp.matmul(left, right, precision="highest")


def squared_norm(vectors: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """The sum of squares along the last axis."""
    return jnp.sum(vectors * vectors, axis=-1)


def combine(
    weights: Float[ArrayLike, "*r k"], rows: Float[ArrayLike, "k n"]
) -> Float[Array, "*r n"]:
    """``weights @ rows``."""
    return _COMBINE(*alike(rows, weights))[0]


def inner(vectors: Float[ArrayLike, "*r k"], rows: Float[ArrayLike, "n k"]) -> Float[Array, "*r n"]:
    """``vectors @ rows.T``, without a transposed copy."""
    return _INNER(*alike(rows, vectors))[0]


def cross(left: Float[ArrayLike, "k m"], right: Float[ArrayLike, "k n"]) -> Float[Array, "m n"]:
    """``left.T @ right``, without a transposed copy."""
    return _CROSS(*alike(right, left))[0]


def gram(matrix: Float[ArrayLike, "n p"]) -> Float[Array, "p p"]:
    """``matrix.T @ matrix``."""
    return _GRAM(*alike(matrix))[0]


def gram_of_rows(matrix: Float[ArrayLike, "p n"]) -> Float[Array, "p p"]:
    """``gram(matrix.T)``, without a transposed copy."""
    return _GRAM_OF_ROWS(*alike(matrix))[0]


def power_sums(points: Float[Array, "2 n"], degree: int) -> Float[Array, "d d"]:
    """The sums of ``x**i * y**j`` where ``i + j <= degree``, and zeros elsewhere.

    They are the distinct entries of a polynomial basis's Gram matrix, found without the design.
    """
    if not 0 <= degree <= HIGHEST_DEGREE:
        raise ValueError(f"degree is {degree}. Give one from 0 to {HIGHEST_DEGREE}.")
    return _POWER_SUMS(points, size=degree + 1)[0]


def diagonal(matrix: Float[Array, "p c"]) -> Float[Array, " p"]:
    """The diagonal by a strided slice, which batches better than ``jnp.diagonal``'s gather."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [matrix.shape[1] + 1])


def safe_reciprocal(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``1 / value``, and zero at zero, with a finite gradient."""
    return jnp.where(value == 0, 0, 1 / jnp.where(value == 0, 1, value))


def alike(*arrays: ArrayLike) -> list[Array]:
    """The arrays in the one floating type that holds them all."""
    dtype = jnp.result_type(*arrays, float)
    return [jnp.asarray(array, dtype) for array in arrays]


def total(*terms: Change) -> Array:
    """The sum of the changes that are not ``None``."""
    return reduce(operator.add, [term for term in terms if term is not None])


def _combine(rows: Array, weights: Array) -> tuple[Array]:
    return (matmul(weights, rows),)


def _inner(rows: Array, vectors: Array) -> tuple[Array]:
    return (jnp.inner(vectors, rows, precision="highest"),)


def _cross(right: Array, left: Array) -> tuple[Array]:
    return (jnp.tensordot(left, right, (0, 0), precision="highest"),)


def _gram(matrix: Array) -> tuple[Array]:
    return _cross(matrix, matrix)


def _gram_of_rows(matrix: Array) -> tuple[Array]:
    return _inner(matrix, matrix)


def _power_sums(points: Array, size: int) -> tuple[Array]:
    x, y = (jnp.stack([values**power for power in range(size)]) for values in points)
    return (jnp.where(np.tri(size, dtype=bool)[::-1], jnp.inner(x, y, precision="highest"), 0),)


def _outer_sum(left: Float[Array, "*r m"], right: Float[Array, "*r n"]) -> Float[Array, "m n"]:
    """The sum of the outer products of two stacks of vectors."""
    count = math.prod(left.shape[:-1])
    left, right = (vectors.reshape(count, vectors.shape[-1]) for vectors in (left, right))
    if count not in range(1, MOST_OUTER_PRODUCTS + 1):
        return cross(left, right)
    return total(*(left[i, :, None] * right[i, None, :] for i in range(count)))


def _gram_change(changes: Sequence[Array], _: Sequence[Array], matrix: Array) -> list[Change]:
    half = cross(matrix, changes[0])
    return [half + half.T]


def _gram_of_rows_change(
    changes: Sequence[Array], _: Sequence[Array], matrix: Array
) -> list[Change]:
    half = inner(matrix, changes[0])
    return [half + half.T]


_COMBINE = Routine(
    _combine,
    "k n, k -> n",
    per_vector=1,
    transposes=(
        lambda pull, _, weights: _outer_sum(weights, pull),
        lambda pull, rows, _: inner(pull, rows),
    ),
)
_INNER = Routine(
    _inner,
    "n k, k -> n",
    per_vector=1,
    transposes=(
        lambda pull, _, vectors: _outer_sum(pull, vectors),
        lambda pull, rows, _: combine(pull, rows),
    ),
)
_CROSS = Routine(
    _cross,
    "k n, k m -> m n",
    transposes=(
        lambda pull, _, left: combine(left, pull),
        lambda pull, right, _: inner(right, pull),
    ),
)
_GRAM = Routine(_gram, "n p -> p p", derivative=_gram_change)
_GRAM_OF_ROWS = Routine(_gram_of_rows, "p n -> p p", derivative=_gram_of_rows_change)
_POWER_SUMS = Routine(_power_sums, "2 n -> size size")
