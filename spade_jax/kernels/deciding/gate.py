"""From a split to the decision: test the violating block, and impose the prior or shrink to it."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from spade_jax.kernels.distributions.distribution import (
    check_level,
    f_critical,
    f_p_value,
    is_static,
)
from spade_jax.kernels.fitting.factor import Count
from spade_jax.kernels.primitives.linalg import matmul, safe_reciprocal, squared_norm
from spade_jax.kernels.priors.interface import Split
from spade_jax.kernels.priors.projection import EuclideanBlock
from spade_jax.kernels.status import nan_if_failed

# A violation must clear the rounding level by this factor to count as real.
ROUNDING_MARGIN = 4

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


class Decision(NamedTuple):
    """The estimate for one prior, and the test behind it.

    Attributes:
        theta: SPADE's estimate.
        theta_free: The fit without the prior.
        theta_hard: The fit under the prior.
        f_statistic: The F statistic.
        p_value: The chance of so large a statistic if the prior is true.
        df_num: The numerator's degrees of freedom.
        df_den: The denominator's degrees of freedom.
        sigma2: The variance of the noise, from the free fit, or one for each response.
        rejected: The verdict, which is False for a problem that failed.
        shrinkage: The share of the violating block that is kept.
        noise_free: Whether the residuals are rounding error.
        status: A ``Status``.
    """

    theta: Float[Array, "*batch p"]
    theta_free: Float[Array, "*batch p"]
    theta_hard: Float[Array, "*batch p"]
    f_statistic: Float[Array, "*batch"]
    p_value: Float[Array, "*batch"]
    df_num: Count
    df_den: Count
    sigma2: Float[Array, "..."]
    rejected: Bool[Array, "*batch"]
    shrinkage: Float[Array, "*batch"]
    noise_free: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]


def decide(
    parts: Split,
    alpha: ArrayLike = 0.05,
    *,
    gate: bool = True,
    euclidean: EuclideanBlock | None = None,
    rule: Rule = "stein",
    p_value: ArrayLike | None = None,
) -> Decision:
    """Test the violating block, and shrink it.

    Args:
        parts: The split of the free fit.
        alpha: The level of the test.
        gate: With False, shrink even if the prior is not rejected.
        euclidean: The block to shrink in place of the Gram geometry's.
        rule: ``"stein"``, or ``"minimax"``, which takes no notice of the gate.
        p_value: One from elsewhere, such as a bootstrap, to decide by.

    Returns:
        The ``Decision``.
    """
    if rule not in RULES:
        raise ValueError(f"rule is {rule!r}. Choose 'stein' or 'minimax'.")
    if rule == "minimax" and euclidean is not None:
        raise ValueError("The minimax rule is for the Gram geometry. Leave out one of the two.")
    statistic = f_statistic(parts)
    anchor, ratio = parts.hard, statistic
    if euclidean is not None:
        anchor = parts.free - euclidean.block
        noise = parts.sigma2 * euclidean.spread
        ratio = squared_norm(euclidean.block) * safe_reciprocal(noise)
        ratio = jnp.where(is_noise_free(parts), statistic, ratio)
    statistic = nan_if_failed(statistic, parts.status)
    if p_value is None:
        rejected = rejects(statistic, parts.df_num, parts.df_den, alpha)
        p_value = f_p_value(statistic, parts.df_num, parts.df_den)
    else:  # a bootstrap's takes few values, and holds its level with the boundary included
        rejected = jnp.less_equal(p_value, alpha)
    relaxed = rejected | (not gate)
    if rule == "minimax":
        weight = minimax_weight(ratio, parts.df_num, parts.df_den)
    else:
        weight = jnp.where(relaxed, stein_weight(ratio), 0)
    theta = shrink(jnp.where(relaxed, anchor, parts.hard), parts.free, weight)
    return Decision(
        theta=nan_if_failed(theta, parts.status),
        theta_free=nan_if_failed(parts.free, parts.status),
        theta_hard=nan_if_failed(parts.hard, parts.status),
        f_statistic=statistic,
        p_value=jnp.asarray(p_value),
        df_num=parts.df_num,
        df_den=parts.df_den,
        sigma2=nan_if_failed(parts.sigma2, parts.status),
        rejected=rejected,
        shrinkage=nan_if_failed(weight, parts.status),
        noise_free=is_noise_free(parts),
        status=parts.status,
    )


def f_statistic(parts: Split) -> Float[Array, ""]:
    """``|violation|**2 / (m sigma2)``, which follows F(m, n - p) when the prior is true.

    Noise-free data get no verdict from rounding error: the statistic is zero if the prior holds
    to rounding, and infinite if it does not.

    Args:
        parts: The split of the free fit.

    Returns:
        The statistic.
    """
    extra = squared_norm(parts.violation)
    resolution = parts.rounding**2
    exact = is_noise_free(parts)
    statistic = extra * safe_reciprocal(jnp.where(exact, 0, parts.df_num * parts.sigma2))
    holds = (parts.sigma2 <= resolution) & (extra <= ROUNDING_MARGIN**2 * resolution)
    return jnp.where(holds | (parts.df_num == 0), 0, jnp.where(exact, jnp.inf, statistic))


def is_noise_free(parts: Split) -> Bool[Array, ""]:
    """Whether the free fit leaves nothing but rounding error."""
    return (
        parts.sigma2 * jnp.asarray(parts.df_den, jnp.result_type(parts.sigma2)) <= parts.rounding**2
    )


def rejects(statistic: Float[Array, ""], df_num: Count, df_den: Count, alpha: ArrayLike) -> Array:
    """Whether the test rejects at level ``alpha``."""
    check_level(alpha, "alpha")
    if not is_static(alpha, df_num, df_den):
        return f_p_value(statistic, df_num, df_den) < jnp.asarray(alpha, statistic.dtype)
    # One comparison with a constant is far cheaper than a p-value.
    return statistic > f_critical(alpha, max(df_num, 1), df_den).astype(statistic.dtype)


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
    return 1 - 1 / jnp.where(f_statistic < 1, 1, f_statistic)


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

    It is the slope of the hard fit's residual on the prediction of ``free - hard``, clipped. It
    needs no covariance of the block, so it suits ill-conditioned designs.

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
