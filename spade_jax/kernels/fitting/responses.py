"""Least squares for several responses that share their design, each with its own noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from spade_jax.kernels import Factor, Status
from spade_jax.kernels.covariances.sandwich import Sandwich
from spade_jax.kernels.fitting.factor import orthogonal_factor
from spade_jax.kernels.status import flag


def response_factors(
    Phi: Float[Array, "n q"], z: Float[Array, "n o"], rows: Any, earlier_rss: ArrayLike = 0
) -> Factor:
    """What ``qr_factor`` gives for each column of ``z``, stacked, for the price of one."""
    earlier_rss = jnp.broadcast_to(earlier_rss, z.shape[1])
    return jax.vmap(lambda z, rss: orthogonal_factor(Phi, z, rows, rss))(z.T, earlier_rss)


def is_exact(factor: Factor) -> Bool[Array, "*responses"]:
    """Whether the free fit leaves nothing but rounding error."""
    return factor.rss <= factor.rounding**2


def joint_factor(factors: Factor) -> tuple[Factor, Float[Array, " responses"]]:
    """One factor for all coefficients, response after response, and the unit of each response.

    Several responses are each divided by their own noise, and so are their coefficients.
    """
    responses, size = factors.whitened.shape
    if responses == 1:
        return jax.tree.map(lambda field: field[0], factors), jnp.ones_like(factors.rss)
    dtype, exact = factors.rss.dtype, is_exact(factors)
    too_few = flag(factors.rows[0] < size + 1, Status.SINGULAR)
    df = jnp.maximum(factors.rows[0] - size, 1).astype(dtype)
    variance = jnp.where(exact, factors.rounding**2, factors.rss / df)
    # A response that is all zero has no scale of its own, and borrows the finest. The gradient of
    # a minimum is NaN when XLA recomputes its operand with other rounding, so it is left out.
    finest = jnp.min(lax.stop_gradient(jnp.where(variance > 0, variance, jnp.inf)))
    units = jnp.sqrt(jnp.where(variance > 0, variance, jnp.where(finest < jnp.inf, finest, 1)))
    joint = Factor(
        lower=jnp.kron(jnp.eye(responses, dtype=dtype), factors.lower[0]),
        whitened=(factors.whitened / units[:, None]).ravel(),
        rss=jnp.where(exact.all(), 0, responses * df),
        rows=responses * (size + df),
        rounding=jnp.where(exact.all(), responses**0.5, jnp.zeros((), dtype)),
        status=jnp.maximum(factors.status.max(), too_few),
    )
    return joint, units


def separate_variances(joint: Factor, responses: int) -> Sandwich | None:
    """The covariance of a joint factor, with degrees of freedom that allow for its variances."""
    if responses == 1:
        return None
    size, dtype = len(joint.whitened), joint.rss.dtype
    df = jnp.full(responses, (joint.rows - size) / responses, dtype)
    return Sandwich(jnp.eye(size, dtype=dtype), df)
