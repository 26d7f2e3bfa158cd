"""The paper's closed forms, and the noncentral F distribution behind its power and risk.

``violation2`` is the squared length of the truth's violating block, delta squared. ``block_noise``
is what noise adds to it, ``sigma2 * tr C``: about ``m * sigma2 / n`` for an isotropic design.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels.distributions.distribution import (
    f_critical,
    f_p_value,
    is_static,
    log_odds_density,
)
from spade_jax.kernels.primitives.linalg import matmul, safe_reciprocal

# Poisson terms on each side of the mode, which span at least eight standard deviations.
POISSON_TERMS = 64
# Gauss-Legendre nodes on each side of a rule's threshold, and how many standard deviations of
# log F they reach. With one degree of freedom, 1e-8 of the mass lies beyond.
NODES, REACH = 64, 16
MOST_STEPS = 100


def noncentral_tail(
    noncentrality: ArrayLike, statistic: ArrayLike, df_num: ArrayLike, df_den: ArrayLike
) -> Float[Array, "..."]:
    """The chance that a noncentral F exceeds the statistic: a Poisson mixture of central ones."""
    noncentrality = jnp.asarray(noncentrality, jnp.result_type(noncentrality, float))

    def tail(noncentrality: Array, statistic: Array) -> Array:
        counts, weights = _poisson(noncentrality / 2)
        degrees = df_num + 2 * counts
        return jnp.sum(weights * f_p_value(statistic * df_num / degrees, degrees, df_den))

    statistic = jnp.asarray(statistic, noncentrality.dtype)
    return jnp.vectorize(tail)(*jnp.broadcast_arrays(noncentrality, statistic))


def noncentrality_for(
    chance: ArrayLike, statistic: ArrayLike, df_num: ArrayLike, df_den: ArrayLike
) -> Float[Array, ""]:
    """The least noncentrality at which F exceeds the statistic with at least this chance.

    >>> round(float(noncentrality_for(0.8, 4.0, 1, 1000)), 1)
    8.1
    """

    # On these two scales the curve is nearly straight, so Newton's method needs few steps.
    def probit(root: Array) -> Array:
        noncentrality = jnp.maximum(root**2 - df_num, jnp.finfo(root.dtype).eps)
        return ndtri(noncentral_tail(noncentrality, statistic, df_num, df_den)) - ndtri(chance)

    def step(state: Any) -> Any:
        done, root, low, high, _ = state
        miss, slope = jax.jvp(probit, (root,), (jnp.ones_like(root),))
        low, high = jnp.where(miss < 0, root, low), jnp.where(miss < 0, high, root)
        newton = root - miss / slope
        middle = jnp.where(high < jnp.inf, (low + high) / 2, 2 * low)
        tried = jnp.where((low <= newton) & (newton <= high), newton, middle)
        # A step past the floor tries the floor itself, which settles an answer of zero at once.
        tried = jnp.where((newton < floor) & (low == floor), floor, tried)
        is_moving = abs(tried - root) > jnp.finfo(root.dtype).eps ** 0.5 * root
        return done + 1, tried, low, high, is_moving

    def is_unsettled(state: Any) -> Array:
        done, *_, is_moving = state
        return is_moving & (done < MOST_STEPS)

    floor = jnp.sqrt(jnp.asarray(df_num, jnp.result_type(statistic, float)))
    start = 0, floor * jnp.sqrt(jnp.maximum(statistic, 2)), floor, floor * jnp.inf, True
    _, root, *_ = lax.while_loop(is_unsettled, step, start)
    return (root - floor) * (root + floor)


def block_risk(
    share: Callable[[Array], Array],
    threshold: ArrayLike,
    noncentrality: ArrayLike,
    df_num: ArrayLike,
    df_den: ArrayLike,
) -> Float[Array, ""]:
    """The risk in the violating block, in variances, of keeping ``share(F)`` of it.

    The share is zero up to the threshold, and the free fit's risk is ``df_num``. With t the share,
    the risk is ``m E2[t**2] + noncentrality * (E4[t**2] - 2 E2[t] + 1)``, where ``Ej`` adds j
    degrees of freedom to F's numerator (Judge and Bock, 1978).

    >>> from spade_jax.kernels import stein_weight
    >>> round(float(block_risk(stein_weight, 1.0, 0.0, 10, 64)), 1)
    0.8
    """
    counts, weights = _poisson(jnp.asarray(noncentrality, float) / 2)
    nodes, widths = np.polynomial.legendre.leggauss(NODES)

    def means(count: Array) -> Array:
        """Of the share left out and of its square, which do not cancel when F is large."""
        a, b = jnp.asarray(df_den / 2, count.dtype), df_num / 2 + count
        centre, reach = jnp.log(b / a), REACH * jnp.sqrt((a + 1) / a**2 + (b + 1) / b**2)
        edge = jnp.clip(jnp.log(threshold * df_num / df_den), centre - reach, centre + reach)
        ends = jnp.sort(jnp.stack([centre - reach, edge, centre, centre + reach]))
        halves = jnp.diff(ends)[:, None] / 2
        odds = jnp.exp(ends[:-1, None] + halves * (nodes[None] + 1))
        mass = log_odds_density(odds, a, b) * halves * widths[None]
        statistic = odds * df_den / df_num
        left = 1 - jnp.where(statistic > threshold, share(statistic), 0)
        return jnp.stack([jnp.sum(mass * left), jnp.sum(mass * left**2)]) / mass.sum()

    two, four = (matmul(weights, jax.vmap(means)(counts + more)) for more in (1, 2))
    return df_num * (1 - 2 * two[0] + two[1]) + noncentrality * (four[1] + 2 * (two[0] - four[0]))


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


def _poisson(mean: Array) -> tuple[Array, Array]:
    """Counts and their weights. A wide Poisson is smooth, so every few terms give the same mean."""
    centre = jnp.floor(lax.stop_gradient(mean))
    stride = jnp.maximum(jnp.ceil(8 * jnp.sqrt(centre) / POISSON_TERMS), 1)
    offsets = stride * jnp.arange(-POISSON_TERMS, POISSON_TERMS + 1, dtype=mean.dtype)
    counts, eps = jnp.maximum(centre + offsets, 0), jnp.finfo(mean.dtype).eps
    # The floor keeps the logarithm, and so the gradient, finite under the null.
    exact = counts * jnp.log(mean + eps**2) - lax.lgamma(counts + 1)
    # Where those two terms would cancel, the Poisson is normal.
    normal = -((offsets - (mean - centre)) ** 2) / (2 * jnp.maximum(mean, 1))
    log_weights = jnp.where(
        centre + offsets < 0, -jnp.inf, jnp.where(mean**2 * eps > 1, normal, exact)
    )
    return counts, jax.nn.softmax(log_weights)
