"""Equivariant fields that follow how unevenly the states cover the orbits of a finite group.

Over states with density p, the equivariant field nearest to a field v is the mean of
``inv(R) @ v(R @ x)`` with weights ``p(R @ x)``. Only what v has beyond that is orthogonal to every
equivariant field, and so to whatever a lawful network has missed.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spade_jax.kernels.primitives.linalg import (
    cholesky,
    gram,
    safe_reciprocal,
    solve_lower,
    solve_transposed,
    squared_norm,
)

# The penalty on the log density. benchmarks/tuning.py shows what it does to level and power.
DENSITY_RIDGE = 10.0
NEWTON_STEPS = 8
STEP_LENGTHS = (1, 0.5, 0.25, 0.1, 0.03, 0.01, 0)


def nearest_equivariant(
    group: Float[np.ndarray, "g d d"],
    terms: Callable[[Array], Array],
    count: int,
    x: Float[Array, "n d"],
) -> Float[Array, "count d n d"]:
    """For the first so many terms, as each entry of a field in turn, the nearest lawful field."""
    images = jnp.einsum("gij,nj->gni", group.astype(x.dtype), x, precision="highest")
    values = jax.vmap(jax.vmap(terms))(images)
    weighted = orbit_shares(values)[..., None] * values[..., :count]
    inverses = np.linalg.inv(group).astype(x.dtype)
    return jnp.einsum("gnt,goa->tano", weighted, inverses, precision="highest")


def orbit_shares(values: Float[Array, "g n t"]) -> Float[Array, "g n"]:
    """Each image's share of its orbit's density, from terms at the images of the states.

    The log density is linear in the terms. A conditional logit fits it, by learning to tell each
    state, which comes first, from its images.
    """
    gains = (values - values[:1]) * safe_reciprocal(values.std(axis=(0, 1), keepdims=True))
    ridge = DENSITY_RIDGE * jnp.eye(values.shape[-1], dtype=values.dtype)

    def logits(weights: Array) -> Array:
        return jnp.inner(gains, weights, precision="highest")

    def loss(weights: Array) -> Array:
        misfit = jax.nn.logsumexp(logits(weights), axis=0).sum()
        return misfit + DENSITY_RIDGE * squared_norm(weights) / 2

    def improved(_: Array, weights: Array) -> Array:
        shares = jax.nn.softmax(logits(weights), axis=0)[..., None]
        spread = jnp.sqrt(shares) * (gains - jnp.sum(shares * gains, axis=0, keepdims=True))
        lower = cholesky(gram(spread.reshape(-1, len(weights))) + ridge)
        step = solve_transposed(lower, solve_lower(lower, jax.grad(loss)(weights)))
        tried = weights[None] - jnp.outer(jnp.array(STEP_LENGTHS, step.dtype), step)
        return tried[jnp.argmin(jax.vmap(loss)(tried))]

    weights = lax.fori_loop(0, NEWTON_STEPS, improved, jnp.zeros(len(ridge), ridge.dtype))
    return jax.nn.softmax(logits(weights), axis=0)
