"""The specification test: does the violating block exceed what noise would give?"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from spade_jax.kernels.distributions.distribution import (
    check_level,
    f_critical,
    f_p_value,
    is_static,
)
from spade_jax.kernels.fitting.factor import Count
from spade_jax.kernels.primitives.linalg import safe_reciprocal, squared_norm
from spade_jax.kernels.priors.interface import Split

# A violation must clear the rounding level by this factor to count as real.
ROUNDING_MARGIN = 4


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
