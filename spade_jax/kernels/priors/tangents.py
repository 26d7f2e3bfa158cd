"""The normals of a curved set at a point of it, from the directions along it."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels.primitives.linalg import matmul, squared_norm
from spade_jax.kernels.priors.interface import Tangent


def tangent_to(
    directions: Float[Array, "k p"], misfit: Float[Array, " p"], dimension: int, rounding: Array
) -> Tangent:
    """The tangent of a set of this dimension.

    Args:
        directions: Whitened vectors that span the set at the hard fit, none longer than 1.
            They may be redundant.
        misfit: The whitened free fit, less the hard fit.
        dimension: The set's own.
        rounding: A misfit about this short may be rounding error.
    """
    size, eps = len(misfit), jnp.finfo(misfit.dtype).eps
    along = _leading_directions(directions, dimension, 50 * eps)
    across = jnp.eye(size, dtype=misfit.dtype) - matmul(along.T, along)
    # Where the directions lose rank, more are left than the set has normals. The misfit is
    # certainly a normal, so it is made the longest candidate.
    length = lax.stop_gradient(jnp.sqrt(squared_norm(misfit)))
    first = matmul(across, misfit) * jnp.where(length > 100 * rounding, 2 / length, 0)
    normals = _leading_directions(jnp.vstack([first, across]), size - dimension, eps)
    return Tangent(normals, matmul(normals, misfit), size - dimension)


def _leading_directions(
    vectors: Float[Array, "k p"], count: int, floor: ArrayLike
) -> Float[Array, "count p"]:
    """Gram-Schmidt that takes the longest remainder first, and gives zeros once all are short."""

    def step(remainders: Array, _: None) -> tuple[Array, Array]:
        longest = remainders[jnp.argmax(squared_norm(remainders))]
        is_long = squared_norm(longest) > floor
        unit = jnp.where(is_long, longest, 0) / jnp.sqrt(
            jnp.where(is_long, squared_norm(longest), 1)
        )
        return remainders - jnp.outer(matmul(remainders, unit), unit), unit

    return lax.scan(step, vectors, length=count)[1] if count else vectors[:0]
