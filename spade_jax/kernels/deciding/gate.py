"""From a tested split to the decision: impose the prior, or shrink towards it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from spade_jax.kernels.deciding.ftest import f_statistic, is_noise_free, rejects
from spade_jax.kernels.deciding.shrinkage import RULES, Rule, minimax_weight, shrink, stein_weight
from spade_jax.kernels.distributions.distribution import f_p_value
from spade_jax.kernels.fitting.factor import Count
from spade_jax.kernels.primitives.linalg import safe_reciprocal, squared_norm
from spade_jax.kernels.priors.projection import EuclideanBlock, Split
from spade_jax.kernels.status import nan_if_failed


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
