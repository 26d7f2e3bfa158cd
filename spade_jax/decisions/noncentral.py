"""The noncentral F distribution, inverted: which violations fit a statistic or give a power."""

from bisect import bisect_left

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from spade_jax.kernels import f_critical

CONFIDENCE = 0.95
QUADRATURE_NODES = 200
BISECTION_POINTS = 2**40
# SciPy's noncentral F fails far beyond this, where the numerator is normal to many digits.
LARGEST_NONCENTRALITY = 1e7


def noncentrality_interval(statistic: float, df_num: int, df_den: float) -> tuple[float, float]:
    """The noncentralities under which an F statistic lies in neither tail.

    An F below its median under the prior is luck, and would shrink the interval to nothing. The
    upper limit is therefore never less than it is at that median.

    >>> [round(limit, 2) for limit in noncentrality_interval(11.0, 1, 50)]
    [1.53, 28.79]
    """
    tail = (1 - CONFIDENCE) / 2
    median = special.fdtri(df_num, df_den, 0.5)
    return (
        noncentrality_at(1 - tail, statistic, df_num, df_den),
        noncentrality_at(tail, max(statistic, median), df_num, df_den),
    )


def noncentrality_at(chance: float, statistic: float, df_num: int, df_den: float) -> float:
    """The noncentrality at which F falls below the statistic with this chance, or zero."""
    if special.fdtr(df_num, df_den, statistic) <= chance:
        return 0.0

    def is_beyond(noncentrality: float) -> bool:
        return bool(power_at(noncentrality, statistic, df_num, df_den) >= 1 - chance)

    high = df_num * statistic + 10
    while not is_beyond(high):
        high *= 2
    # Importing SciPy's root finders would take longer than a hundred of these searches.
    step = high / BISECTION_POINTS
    return step * bisect_left(range(BISECTION_POINTS), True, key=lambda k: is_beyond(k * step))


def critical(alpha: float, df_num: int, df_den: int) -> float:
    """The kernel's critical value, as a float64."""
    with jax.enable_x64(True):
        return float(f_critical(alpha, df_num, df_den))


def power_at(
    noncentrality: ArrayLike, threshold: np.ndarray | float, df_num: int, df_den: float
) -> np.ndarray:
    """The chance that F exceeds the threshold: ``kernels.power`` with nothing to compile."""
    huge = np.greater(noncentrality, LARGEST_NONCENTRALITY)
    # SciPy gives NaN where the chance of falling short underflows.
    short = special.ncfdtr(df_num, df_den, np.where(huge, 0, noncentrality), threshold)
    mean = np.add(noncentrality, df_num)
    # Satterthwaite's chi-square with the relative variance of denominator and numerator together.
    df = 1 / (1 / df_den + 2 / mean)
    return np.where(
        huge, special.chdtr(df, df * mean / df_num / threshold), 1 - np.nan_to_num(short)
    )


def block_risk(
    noncentrality: Float[np.ndarray, " points"], threshold: float, df_num: int, df_den: int
) -> Float[np.ndarray, " points"]:
    """SPADE's risk in the violating block, in variances: the free fit's is ``df_num``.

    With t the share kept, zero until F passes the threshold, Judge and Bock's identities give
    ``m E2[t**2] + noncentrality * (E4[t**2] - 2 E2[t] + 1)``, where ``Ej`` adds j degrees of
    freedom to F's numerator. Each mean is an integral of t's survival function over (0, 1).

    >>> block_risk(np.array([0.0, 1e4]), 1.0, 10, 64).round(1).tolist()
    [0.8, 10.0]
    """
    nodes, weights = special.roots_legendre(QUADRATURE_NODES)
    least = 1 - 1 / max(threshold, 1)
    # No share between zero and the least occurs, so one node serves that whole stretch.
    shares = np.append(least, least + (1 - least) * (nodes + 1) / 2)
    first = np.append(least, (1 - least) * weights / 2)
    second = np.append(least**2, 2 * shares[1:] * first[1:])
    two, four = (
        power_at(noncentrality[:, None], df_num / df / (1 - shares), df, df_den)
        for df in (df_num + 2, df_num + 4)
    )
    return df_num * two @ second + noncentrality * (four @ second - 2 * two @ first + 1)
