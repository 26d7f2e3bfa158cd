"""Directions, on a sample of states, in which a field is Hamiltonian or cannot be."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from spade_jax.kernels.primitives.linalg import matmul, safe_reciprocal, squared_norm
from spade_jax.nn.networks import MLP, symplectic

# A candidate violation is inseparable if less than this share of its length is not Hamiltonian.
SEPARABLE = 0.01


class Separation(NamedTuple):
    """Orthonormal fields on the sample, flattened, in units of the noise. Unused ones are zero."""

    hamiltonian: Float[Array, "k values"]
    violating: Float[Array, "m values"]


def separate(
    energy_terms: Callable[[Float[Array, " d"]], Float[Array, " terms"]],
    mlp: MLP,
    x: Float[Array, "n d"],
    noise: Float[Array, " d"],
    directions: int,
) -> Separation:
    """Span the fields of the energy's terms, then take the MLP's features furthest outside them."""

    def as_vectors(fields: Array) -> Array:
        vectors = (fields / noise[None, None]).reshape(len(fields), -1)
        return vectors * safe_reciprocal(jnp.sqrt(squared_norm(vectors)))[:, None]

    allowed = as_vectors(symplectic(jax.vmap(jax.jacfwd(energy_terms), out_axes=1)(x)))
    # Shorter remainders would give directions that are no longer orthogonal to the rest.
    resolvable = float(jnp.finfo(x.dtype).eps) ** 0.375
    inside = _longest_first(allowed, min(len(allowed), x.size // 2), resolvable)
    candidates = remainder(as_vectors(_unit_fields(mlp, x)), inside)
    return Separation(inside, _longest_first(candidates, directions, SEPARABLE))


def remainder(vectors: Float[Array, "*c n"], basis: Float[Array, "k n"]) -> Float[Array, "*c n"]:
    """What is left of the vectors outside the span of an orthonormal basis."""
    return vectors - matmul(jnp.inner(vectors, basis, precision="highest"), basis)


def _unit_fields(mlp: MLP, x: Array) -> Array:
    """Each unit of the MLP's last hidden layer, as the derivative of each state in turn."""
    axes = jnp.eye(x.shape[1], dtype=x.dtype)
    return jnp.einsum("nu,ad->uand", mlp.trunk(x), axes).reshape(-1, *x.shape)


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
