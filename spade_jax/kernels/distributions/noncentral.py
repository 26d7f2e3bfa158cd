"""The noncentral F distribution, as a Poisson mixture of central ones, and the risk under it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels.distributions.distribution import f_p_value, log_odds_density
from spade_jax.kernels.primitives.linalg import matmul

# Poisson terms on each side of the mode, which span at least eight standard deviations.
POISSON_TERMS = 64
# Gauss-Legendre nodes on each side of a rule's threshold, and how many standard deviations of
# log F they reach. With one degree of freedom, 1e-8 of the mass lies beyond.
NODES, REACH = 64, 16
MOST_STEPS = 100


def noncentral_tail(
    noncentrality: ArrayLike, statistic: ArrayLike, df_num: ArrayLike, df_den: ArrayLike
) -> Float[Array, "..."]:
    """The chance that a noncentral F exceeds the statistic."""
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
        return (
            done + 1,
            tried,
            low,
            high,
            abs(tried - root) > jnp.finfo(root.dtype).eps ** 0.5 * root,
        )

    floor = jnp.sqrt(jnp.asarray(df_num, jnp.result_type(statistic, float)))
    start = 0, floor * jnp.sqrt(jnp.maximum(statistic, 2)), floor, floor * jnp.inf, True
    root = lax.while_loop(lambda state: state[-1] & (state[0] < MOST_STEPS), step, start)[1]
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
