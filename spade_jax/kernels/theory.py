"""The paper's closed forms.

``violation2`` is the squared length of the truth's violating block, delta squared. ``block_noise``
is what noise adds to it, ``sigma2 * tr C``: about ``m * sigma2 / n`` for an isotropic design.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels.distribution import f_critical, is_static
from spade_jax.kernels.linalg import safe_reciprocal
from spade_jax.kernels.noncentral import noncentral_tail


def crossover(block_noise: ArrayLike) -> Float[Array, "..."]:
    """The violation delta beyond which the hard fit is worse than the free one.

    >>> round(float(crossover(10 / 80)), 3)
    0.354
    """
    return jnp.sqrt(block_noise)


def gaussian_risks(
    delta: ArrayLike, sigma: ArrayLike, rows: int, size: int, kept: int
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Exact risks of the free and the hard fit for a standard normal design with n > p + 1."""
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

    >>> round(float(gaussian_crossover(1.0, rows=80, size=16, kept=6)), 3)
    0.398
    """
    free, hard = gaussian_risks(0.0, sigma, rows, size, kept)
    return jnp.sqrt((free - hard) * ((rows - kept - 1) / (rows - 1)))


def optimal_weight(violation2: ArrayLike, block_noise: ArrayLike) -> Float[Array, "..."]:
    """t*, the best share of the block to keep: ``violation2 / (violation2 + block_noise)``."""
    return safe_reciprocal(jnp.add(violation2, block_noise)) * violation2


def soft_oracle_risk(
    violation2: ArrayLike, block_noise: ArrayLike, prior_risk: ArrayLike = 0.0
) -> Float[Array, "..."]:
    """The risk at t*; ``prior_risk`` is that of the part inside the prior."""
    return optimal_weight(violation2, block_noise) * block_noise + prior_risk


def oracle_bound(
    violation2: ArrayLike,
    block_noise: ArrayLike,
    largest_variance: ArrayLike,
    prior_risk: ArrayLike = 0.0,
) -> Float[Array, "..."]:
    """The paper's bound on the ungated risk: the soft oracle's plus twice ``sigma2 * |C|``.

    It takes sigma as known, and can fail when m is large beside n - p.
    """
    return soft_oracle_risk(violation2, block_noise, prior_risk) + 2 * jnp.asarray(largest_variance)


def power(
    noncentrality: ArrayLike, df_num: int, df_den: int, alpha: ArrayLike = 0.05
) -> Float[Array, "..."]:
    """The chance of rejecting, where ``noncentrality`` is the whitened violation squared / sigma2.

    >>> round(float(power(0.0, 10, 64)), 3)
    0.05
    """
    critical = f_critical(alpha, df_num, df_den)
    return noncentral_tail(noncentrality, critical, df_num, df_den)
