"""Directions, on a sample of states, in which a field obeys a law or cannot be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from spade_jax.kernels.primitives.linalg import matmul, safe_reciprocal, squared_norm
from spade_jax.nn.laws import Function, Law
from spade_jax.nn.networks import MLP

# A candidate violation is inseparable if less than this share of its length is not lawful.
SEPARABLE = 0.01


class Separation(NamedTuple):
    """Orthonormal fields on the sample, flattened, in units of the noise. Unused ones are zero."""

    lawful: Float[Array, "k values"]
    violating: Float[Array, "m values"]


def separate(
    law: Law,
    terms: Function,
    mlp: MLP,
    x: Float[Array, "n d"],
    noise: Float[Array, " o"],
    directions: int,
) -> Separation:
    """Span the lifts of the terms, then take the MLP's features furthest outside them."""
    values = len(x) * len(noise)

    def as_vectors(fields: Array) -> Array:
        vectors = (fields / jnp.broadcast_to(noise, fields.shape)).reshape(-1, values)
        return vectors * safe_reciprocal(jnp.sqrt(squared_norm(vectors)))[:, None]

    allowed = as_vectors(law.fields_of(terms, x))
    # Shorter remainders would give directions that are no longer orthogonal to the rest.
    resolvable = float(jnp.finfo(x.dtype).eps) ** 0.375
    inside = _longest_first(allowed, min(len(allowed), values // 2), resolvable)
    candidates = remainder(as_vectors(_unit_fields(mlp, x)), inside)
    return Separation(inside, _longest_first(candidates, directions, SEPARABLE))


def remainder(vectors: Float[Array, "*c n"], basis: Float[Array, "k n"]) -> Float[Array, "*c n"]:
    """What is left of the vectors outside the span of an orthonormal basis."""
    return vectors - matmul(jnp.inner(vectors, basis, precision="highest"), basis)


def _unit_fields(mlp: MLP, x: Array) -> Array:
    """Each unit of the MLP's last hidden layer, as each entry of the field in turn."""
    axes = jnp.eye(len(mlp.scale[...]), dtype=x.dtype)
    return jnp.einsum("nu,ad->uand", mlp.trunk(x), axes)


def _longest_first(vectors: Array, count: int, floor: float) -> Array:
    """Gram-Schmidt that takes the longest remainder each time, and none shorter than ``floor``."""

    # Only the chosen vector is reduced: rewriting all of them at each step takes twice as long.
    def take(state: tuple[Array, ...], step: Array) -> tuple[tuple[Array, ...], None]:
        directions, coordinates, lengths2 = state
        chosen = jnp.argmax(lengths2)
        longest = remainder(
            vectors[chosen] - matmul(coordinates[:, chosen], directions), directions
        )
        length = jnp.sqrt(squared_norm(longest))
        direction = longest * safe_reciprocal(jnp.where(length > floor, length, 0))
        along = matmul(vectors, direction)
        return (
            lax.dynamic_update_index_in_dim(directions, direction, step, 0),
            lax.dynamic_update_index_in_dim(coordinates, along, step, 0),
            (lengths2 - along**2).at[chosen].set(-1),
        ), None

    empty = (jnp.zeros((count, size), vectors.dtype) for size in reversed(vectors.shape))
    return lax.scan(take, (*empty, squared_norm(vectors)), jnp.arange(count))[0][0]
