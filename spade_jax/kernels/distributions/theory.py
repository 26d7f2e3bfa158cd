"""The paper's closed forms.

``violation2`` is the squared length of the truth's violating block, delta squared. ``block_noise``
is what noise adds to it, ``sigma2 * tr C``: about ``m * sigma2 / n`` for an isotropic design.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels.distributions.distribution import f_critical, is_static
from spade_jax.kernels.distributions.noncentral import noncentral_tail
from spade_jax.kernels.primitives.linalg import safe_reciprocal


def crossover(block_noise: ArrayLike) -> Float[Array, "..."]:
    """The violation delta beyond which the hard fit is worse than the free one.

    Args:
        block_noise: What noise adds to the violating block's squared length, on average.

    Returns:
        The length of that violation.

    >>> round(float(crossover(10 / 80)), 3)
    0.354
    """
    return jnp.sqrt(block_noise)


def gaussian_risks(
    delta: ArrayLike, sigma: ArrayLike, rows: int, size: int, kept: int
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Exact risks of the free and the hard fit for a standard normal design with n > p + 1.

    Args:
        delta: The distance of the truth from the prior.
        sigma: The standard deviation of the noise.
        rows: The number of rows.
        size: The number of coefficients.
        kept: How many directions the prior leaves free.

    Returns:
        The mean squared error of the free fit's coefficients, and of the hard fit's.

    >>> [round(float(risk), 3) for risk in gaussian_risks(0.0, 1.0, 80, 16, 6)]
    [0.254, 0.082]
    """
    if is_static(rows, size) and np.any(rows <= size + 1):
        raise ValueError(
            f"With {rows} rows for {size} coefficients the free fit has no finite risk.\n"
            "Use rows > size + 1."
        )
    delta2, sigma2 = jnp.square(delta), jnp.square(sigma)
    hard = delta2 + (sigma2 + delta2) * (kept / (rows - kept - 1))
    return jnp.broadcast_to(sigma2 * (size / (rows - size - 1)), hard.shape), hard


def gaussian_crossover(sigma: ArrayLike, rows: int, size: int, kept: int) -> Float[Array, "..."]:
    """The delta at which ``gaussian_risks`` cross; ``crossover`` is its limit for large n.

    Args:
        sigma: The standard deviation of the noise.
        rows: The number of rows.
        size: The number of coefficients.
        kept: How many directions the prior leaves free.

    Returns:
        The distance of the truth from the prior at which the free and hard fits tie.

    >>> round(float(gaussian_crossover(1.0, rows=80, size=16, kept=6)), 3)
    0.398
    """
    free, hard = gaussian_risks(0.0, sigma, rows, size, kept)
    return jnp.sqrt((free - hard) * ((rows - kept - 1) / (rows - 1)))


def optimal_weight(violation2: ArrayLike, block_noise: ArrayLike) -> Float[Array, "..."]:
    """t*, the best share of the block to keep: ``violation2 / (violation2 + block_noise)``.

    Args:
        violation2: The squared length of the true violation.
        block_noise: What noise adds to the violating block's squared length, on average.

    Returns:
        A weight from 0 to 1.

    >>> float(optimal_weight(3.0, 1.0))
    0.75
    """
    return safe_reciprocal(jnp.add(violation2, block_noise)) * violation2


def soft_oracle_risk(
    violation2: ArrayLike, block_noise: ArrayLike, prior_risk: ArrayLike = 0.0
) -> Float[Array, "..."]:
    """The risk at t*; ``prior_risk`` is that of the part inside the prior.

    Args:
        violation2: The squared length of the true violation.
        block_noise: What noise adds to the violating block's squared length, on average.
        prior_risk: The risk of the part inside the prior.

    Returns:
        The mean squared error.

    >>> float(soft_oracle_risk(3.0, 1.0))
    0.75
    """
    return optimal_weight(violation2, block_noise) * block_noise + prior_risk


def oracle_bound(
    violation2: ArrayLike,
    block_noise: ArrayLike,
    largest_variance: ArrayLike,
    prior_risk: ArrayLike = 0.0,
) -> Float[Array, "..."]:
    """The paper's bound on the ungated risk: the soft oracle's plus twice ``sigma2 * |C|``.

    It takes sigma as known, and can fail when m is large beside n - p.

    Args:
        violation2: The squared length of the true violation.
        block_noise: What noise adds to the violating block's squared length, on average.
        largest_variance: The block's largest variance in any direction.
        prior_risk: The risk of the part inside the prior.

    Returns:
        The bound on the mean squared error.

    >>> float(oracle_bound(3.0, 1.0, 0.25))
    1.25
    """
    return soft_oracle_risk(violation2, block_noise, prior_risk) + 2 * jnp.asarray(largest_variance)


def power(
    noncentrality: ArrayLike, df_num: int, df_den: int, alpha: ArrayLike = 0.05
) -> Float[Array, "..."]:
    """The chance that the F test rejects.

    Args:
        noncentrality: The whitened violation's squared length, over the noise's variance.
        df_num: The numerator's degrees of freedom.
        df_den: The denominator's degrees of freedom.
        alpha: The level of the test.

    Returns:
        A probability.

    >>> round(float(power(0.0, 10, 64)), 3)
    0.05
    """
    critical = f_critical(alpha, df_num, df_den)
    return noncentral_tail(noncentrality, critical, df_num, df_den)
