"""Keeping an optimiser's gradients away from a prior."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from spade_jax.kernels.distributions.distribution import is_static

Law = TypeVar("Law")


def untrainable(prior: Law) -> Law:
    """The prior, with no gradient if all of its arrays are differentiated at once.

    That is what training does to a prior held in a model, and it would change the law unnoticed. A
    derivative in only some arrays, such as the law's constant, is deliberate and passes through.
    """
    leaves, structure = jax.tree.flatten(prior)
    places = [i for i, x in enumerate(leaves) if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
    if not places or any(is_static(leaves[place]) for place in places):
        return prior
    for place, array in zip(places, _guarded([leaves[place] for place in places]), strict=True):
        leaves[place] = array
    return jax.tree.unflatten(structure, leaves)


@jax.custom_jvp
def _guarded(arrays: list[Array]) -> list[Array]:
    return arrays


def _guarded_jvp(
    primals: tuple[list[Array]], tangents: tuple[list[Array]]
) -> tuple[list[Array], list[Array]]:
    (arrays,), (changes,) = primals, tangents
    is_still = [isinstance(change, SymbolicZero) for change in changes]
    if not any(is_still):
        arrays = jax.lax.stop_gradient(arrays)
    return arrays, [
        jnp.zeros_like(array) if still or not any(is_still) else change
        for array, change, still in zip(arrays, changes, is_still, strict=True)
    ]


_guarded.defjvp(_guarded_jvp, symbolic_zeros=True)
