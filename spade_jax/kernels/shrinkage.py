"""How much of the violating block to keep."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels.distribution import is_static
from spade_jax.kernels.linalg import matmul, safe_reciprocal, squared_norm

RULES = ("stein", "minimax")
Rule = Literal["stein", "minimax"]
# The threshold and the exponent with the least worst regret at these degrees of freedom, from
# benchmarks/minimax.py --table.
MINIMAX_DF_NUM, MINIMAX_DF_DEN = (1, 2, 4, 10, 30, 100, 1000), (2, 5, 12, 40, 200, 10**6)
MINIMAX = np.array([
    [[0.340, 0.486], [0.298, 0.480], [0.280, 0.477], [0.270, 0.474], [0.266, 0.472], [0.271, 0.477]],
    [[0.493, 0.526], [0.480, 0.547], [0.460, 0.547], [0.470, 0.563], [0.466, 0.562], [0.458, 0.556]],
    [[0.638, 0.576], [0.630, 0.604], [0.630, 0.621], [0.636, 0.638], [0.633, 0.638], [0.638, 0.645]],
    [[0.753, 0.617], [0.764, 0.660], [0.778, 0.694], [0.788, 0.719], [0.794, 0.733], [0.797, 0.739]],
    [[0.807, 0.636], [0.837, 0.692], [0.861, 0.736], [0.882, 0.781], [0.894, 0.808], [0.897, 0.818]],
    [[0.830, 0.645], [0.864, 0.704], [0.895, 0.755], [0.922, 0.812], [0.939, 0.855], [0.945, 0.874]],
    [[0.836, 0.646], [0.875, 0.709], [0.908, 0.763], [0.937, 0.827], [0.969, 0.894], [0.993, 0.955]],
])  # fmt: skip


def stein_weight(f_statistic: Float[Array, ""]) -> Float[Array, ""]:
    """The positive part of ``1 - 1/F``, which minimises Stein's unbiased estimate of the risk.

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


def minimax_constants(df_num: ArrayLike, df_den: ArrayLike, dtype: Any) -> Float[Array, " 2"]:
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
