"""How much of the violating block to keep."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels.distributions.distribution import is_static
from spade_jax.kernels.primitives.linalg import matmul, safe_reciprocal, squared_norm

RULES = ("stein", "minimax")
Rule = Literal["stein", "minimax"]
# The threshold and the exponent with the least worst regret at these degrees of freedom, from
# benchmarks/minimax.py --table.
MINIMAX_DF_NUM, MINIMAX_DF_DEN = (1, 2, 4, 10, 30, 100, 1000), (2, 5, 12, 40, 200, 10**6)
MINIMAX = np.array([
    [[.340, .486], [.298, .480], [.280, .477], [.270, .474], [.266, .472], [.271, .477]],
    [[.493, .526], [.480, .547], [.460, .547], [.470, .563], [.466, .562], [.458, .556]],
    [[.638, .576], [.630, .604], [.630, .621], [.636, .638], [.633, .638], [.638, .645]],
    [[.753, .617], [.764, .660], [.778, .694], [.788, .719], [.794, .733], [.797, .739]],
    [[.807, .636], [.837, .692], [.861, .736], [.882, .781], [.894, .808], [.897, .818]],
    [[.830, .645], [.864, .704], [.895, .755], [.922, .812], [.939, .855], [.945, .874]],
    [[.836, .646], [.875, .709], [.908, .763], [.937, .827], [.969, .894], [.993, .955]],
])  # fmt: skip


def stein_weight(f_statistic: Float[Array, ""]) -> Float[Array, ""]:
    """The positive part of ``1 - 1/F``, which minimises Stein's unbiased estimate of the risk.

    Args:
        f_statistic: The F statistic.

    Returns:
        A weight from 0, which imposes the prior, to 1, which ignores it.

    >>> float(stein_weight(jnp.array(2.0)))
    0.5
    """
    # With the floor on F itself, nothing is divided by zero, not even in the gradient.
    return 1 - 1 / jnp.maximum(f_statistic, 1)


def minimax_weight(
    f_statistic: Float[Array, ""], df_num: ArrayLike, df_den: ArrayLike
) -> Float[Array, ""]:
    """Share of the violating block to keep, for the least regret at the worst violation.

    It is the positive part of ``1 - (threshold / F) ** exponent``, which is continuous in F.

    Args:
        f_statistic: The F statistic of the prior against the free fit.
        df_num: The number of constraints.
        df_den: The residual degrees of freedom.

    Returns:
        A weight from 0, which imposes the prior, to 1, which ignores it.

    >>> round(float(minimax_weight(jnp.array(4.0), 10, 64)), 2)
    0.69
    """
    threshold, exponent = minimax_constants(df_num, df_den, jnp.result_type(f_statistic, float))
    # At an infinite F the power's gradient would be NaN.
    endless = f_statistic == jnp.inf
    ratio = threshold / jnp.maximum(jnp.where(endless, 1, f_statistic), threshold)
    return jnp.where(endless, 1, 1 - ratio**exponent)


def minimax_constants(df_num: ArrayLike, df_den: ArrayLike, dtype: DTypeLike) -> Float[Array, " 2"]:
    """The threshold and the exponent, interpolated in the table."""

    def shares(df: ArrayLike, nodes: tuple[int, ...]) -> Array:
        """Each node's weight in linear interpolation, on a scale where the table is smooth."""
        xp = np if is_static(df) else jnp
        place = -(xp.maximum(xp.asarray(df, dtype), 1) ** -0.5)
        places, units = -(np.array(nodes, dtype) ** -0.5), np.eye(len(nodes), dtype=dtype)
        return jnp.asarray([xp.interp(place, places, unit) for unit in units], dtype)

    by_den = matmul(shares(df_num, MINIMAX_DF_NUM), MINIMAX.astype(dtype).reshape(len(MINIMAX), -1))
    return matmul(shares(df_den, MINIMAX_DF_DEN), by_den.reshape(-1, 2))


def held_out_weight(
    Phi: Float[Array, "n p"],
    z: Float[Array, " n"],
    free: Float[Array, " p"],
    hard: Float[Array, " p"],
) -> Float[Array, ""]:
    """The weight in [0, 1] that best predicts rows which neither fit has seen.

    It needs no covariance of the block, so it suits ill-conditioned designs.

    Args:
        Phi: The design of the held-out rows.
        z: Their response.
        free: The fit without the prior.
        hard: The fit under the prior.

    Returns:
        A weight from 0, which imposes the prior, to 1, which ignores it.

    >>> float(held_out_weight(jnp.ones((2, 1)), jnp.ones(2), jnp.array([4.0]), jnp.zeros(1)))
    0.25
    """
    block = matmul(Phi, free - hard)
    slope = matmul(block, z - matmul(Phi, hard)) * safe_reciprocal(squared_norm(block))
    return jnp.clip(slope, 0, 1)


def shrink(
    hard: Float[Array, " p"], free: Float[Array, " p"], weight: Float[Array, ""]
) -> Float[Array, " p"]:
    """``hard + weight * (free - hard)``.

    Args:
        hard: The fit under the prior.
        free: The fit without the prior.
        weight: The share of their difference to keep.

    Returns:
        The blended coefficients.

    >>> shrink(jnp.zeros(1), jnp.array([4.0]), jnp.array(0.25)).tolist()
    [1.0]
    """
    return hard + weight * (free - hard)
