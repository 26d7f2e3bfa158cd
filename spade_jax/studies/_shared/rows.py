"""The rows behind a factor, for the rivals and replays that need more than the factor."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels.primitives.linalg import matmul, squared_norm


def sample_noise_given_factor(
    key: PRNGKeyArray, Phi: Float[Array, "n p"], factor: kernels.Factor
) -> Float[Array, " n"]:
    """Noise on ``Phi`` that has this factor. After ``noise_factor`` it is white and normal."""
    fresh = mc.normal(key, (len(Phi),))
    residual = fresh - matmul(Phi, kernels.free_fit(kernels.qr_factor(Phi, fresh)))
    scale = jnp.sqrt(factor.rss / squared_norm(residual))
    return matmul(Phi, kernels.free_fit(factor)) + scale * residual
