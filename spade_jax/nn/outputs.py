"""Least squares for several outputs that share their features, each with its own noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels import Factor, Prior, Split, Status, split
from spade_jax.kernels.factor import orthogonal_factor
from spade_jax.kernels.sandwich import Sandwich, robust_split
from spade_jax.kernels.status import flag


def output_factors(
    Phi: Float[Array, "n q"], z: Float[Array, "n o"], rows: Any, earlier_rss: ArrayLike = 0
) -> Factor:
    """What ``qr_factor`` gives for each column of ``z``, stacked, for the price of one."""
    earlier_rss = jnp.broadcast_to(earlier_rss, z.shape[1])
    return jax.vmap(lambda z, rss: orthogonal_factor(Phi, z, rows, rss))(z.T, earlier_rss)


def joint_factor(factors: Factor) -> Factor:
    """One factor for all coefficients, output after output, each in units of its own noise."""
    outputs, size = factors.whitened.shape
    if outputs == 1:
        return jax.tree.map(lambda field: field[0], factors)
    dtype = factors.rss.dtype
    too_few = flag(factors.rows[0] < size + 1, Status.SINGULAR)
    df = jnp.maximum(factors.rows[0] - size, 1).astype(dtype)
    exact = factors.rss <= factors.rounding**2
    variance = jnp.where(exact, factors.rounding**2, factors.rss / df)
    # An output that is all zero has no scale of its own, and borrows the finest. The gradient of
    # a minimum is NaN when XLA recomputes its operand with other rounding, so it is left out.
    finest = jnp.min(lax.stop_gradient(jnp.where(variance > 0, variance, jnp.inf)))
    weight = lax.rsqrt(jnp.where(variance > 0, variance, jnp.where(finest < jnp.inf, finest, 1)))
    return Factor(
        lower=jnp.kron(jnp.diag(weight), factors.lower[0]),
        whitened=(factors.whitened * weight[:, None]).ravel(),
        rss=jnp.where(exact.all(), 0, outputs * df),
        rows=outputs * (size + df),
        rounding=jnp.where(exact.all(), outputs**0.5, jnp.zeros((), dtype)),
        status=jnp.maximum(factors.status.max(), too_few),
    )


def joint_split(joint: Factor, prior: Prior, outputs: int) -> Split:
    """The split of a joint factor, with degrees of freedom that allow for several variances."""
    if outputs == 1:
        return split(joint, prior)
    size, dtype = len(joint.whitened), joint.rss.dtype
    df = jnp.full(outputs, (joint.rows - size) / outputs, dtype)
    return robust_split(joint, prior, Sandwich(jnp.eye(size, dtype=dtype), df))


def require_rows(Phi: Any, z: Any, mask: Any, names: tuple[str, str]) -> None:
    """Refuse features, targets and a mask that do not hold the same rows."""
    if Phi.ndim != 2 or z.ndim != 2 or len(Phi) != len(z):
        raise ValueError(
            f"{names[0]} has shape {Phi.shape} and {names[1]} has shape {z.shape}.\n"
            "Give them shapes (rows, features) and (rows, outputs), one problem at a time."
        )
    if mask is not None and jnp.shape(mask) != (len(z),):
        raise ValueError(
            f"mask has shape {jnp.shape(mask)}. It must have shape ({len(z)},), one flag per row."
        )


def counted_rows(Phi: Array, z: Array, mask: ArrayLike | None) -> tuple[Array, Array, Array]:
    """Both arrays in one floating type with masked rows zeroed, and how many rows count."""
    # The factorisation needs float32 at least, also above layers that run in half precision.
    dtype = jnp.promote_types(jnp.result_type(Phi, z, float), jnp.float32)
    if dtype not in (jnp.float32, jnp.float64):
        raise ValueError(f"The data are {dtype}. Give real numbers.")
    used = jnp.ones(len(z), bool) if mask is None else jnp.asarray(mask, bool)
    Phi, z = (jnp.where(used[:, None], values.astype(dtype), 0) for values in (Phi, z))
    # As a float, the count of a long stream cannot overflow.
    return Phi, z, jnp.sum(used).astype(dtype)
