"""How much of the violating block to keep."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from spade_jax.kernels.linalg import matmul, safe_reciprocal, squared_norm


def stein_weight(f_statistic: Float[Array, ""]) -> Float[Array, ""]:
    """The positive part of ``1 - 1/F``, which minimises Stein's unbiased estimate of the risk.

    >>> float(stein_weight(jnp.array(2.0)))
    0.5
    """
    # With the floor on F itself, nothing is divided by zero, not even in the gradient.
    return 1 - 1 / jnp.maximum(f_statistic, 1)


def held_out_weight(
    Phi: Float[Array, "n p"],
    z: Float[Array, " n"],
    free: Float[Array, " p"],
    hard: Float[Array, " p"],
) -> Float[Array, ""]:
    """The weight in [0, 1] that best predicts rows which neither fit has seen.

    It needs no covariance of the block, so it suits ill-conditioned designs.

    >>> float(held_out_weight(jnp.ones((2, 1)), jnp.ones(2), jnp.array([4.0]), jnp.zeros(1)))
    0.25
    """
    block = matmul(Phi, free - hard)
    slope = matmul(block, z - matmul(Phi, hard)) * safe_reciprocal(squared_norm(block))
    return jnp.clip(slope, 0, 1)


def shrink(
    hard: Float[Array, " p"], free: Float[Array, " p"], weight: Float[Array, ""]
) -> Float[Array, " p"]:
    """``hard + weight * (free - hard)``."""
    return hard + weight * (free - hard)
