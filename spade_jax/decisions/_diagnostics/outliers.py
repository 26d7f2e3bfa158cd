"""Find the few rows that dominate a fit, as a code for a missing value or a typing slip does.

Both searches set the worst rows aside one by one, so that several cannot hide each other.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from spade_jax.decisions._regression.least_squares import Reduced, Rows, inverse_upper

MOST_ROWS = 20
LEVEL = 1e-3
FEWEST_RESIDUAL_DF = 3
# The terms are often skewed by design, so they get more room than the noise.
TERM_ALLOWANCE = 2


class Outlier(NamedTuple):
    """A row, and its wild value."""

    row: int
    term: str | None  # None for a response
    value: float
    distance: float  # from the other rows, in their standard deviations


def suspects(rows: Rows, reduced: Reduced, sample: Int[np.ndarray, " s"]) -> Int[np.ndarray, " k"]:
    """The rows outside a random sample that could be wild. Clean data cost no pass over Phi."""
    count, found = len(rows.design), [sample[:0]]
    if len(sample) == count:
        return found[0]
    for residuals, length in zip(reduced.residuals.T, reduced.residual_length, strict=True):
        if max(residuals.max(), -residuals.min()) > 10 * (length / np.sqrt(count)):
            found.append(_largest(abs(residuals)))
    # Each whitened column has length 1. A wild value takes most of that from the other rows.
    whitened = rows.weighted(sample[::5])[0] @ inverse_upper(reduced.upper)
    if np.any(abs(count * np.mean(whitened**2, axis=0) - 1) > 0.25):
        centres = np.median(rows.design[sample].astype(float), axis=0)
        found += [_largest(abs(x - c)) for x, c in zip(rows.design.T, centres, strict=True)]
    return np.setdiff1d(np.concatenate(found), sample)


def outlying_residuals(
    residuals: Float[np.ndarray, " n"], kept: Int[np.ndarray, " k"], basis: Float[np.ndarray, "k q"]
) -> dict[int, float]:
    """Gross studentised residuals, by position in ``kept``. ``basis`` is those rows, whitened."""
    count, df = len(residuals), len(residuals) - basis.shape[1]
    residuals = residuals / abs(residuals).max()
    total = rss = residuals @ residuals
    free = np.maximum(1 - np.sum(basis**2, axis=1), 1e-8)
    worst = _largest(residuals[kept] ** 2 / free)
    errors, covariance = residuals[kept[worst]], np.eye(len(worst)) - basis[worst] @ basis[worst].T
    order, found = [], {}
    for removed in range(1, min(_few(count), df - FEWEST_RESIDUAL_DF) + 1):
        variances = np.diagonal(covariance)
        gains = errors**2 / np.where(variances > 1e-8, variances, np.inf)
        if not gains[row := gains.argmax()]:
            break
        rss = max(rss - gains[row], 1e-14 * total)
        order.append((int(worst[row]), gains[row]))
        bonferroni = -special.stdtrit(df - removed, LEVEL / 2 / math.comb(count, removed))
        variance = rss / (df - removed)
        if gains[row] > max(_limit(count), bonferroni) ** 2 * variance:
            found = {place: math.sqrt(gain / variance) for place, gain in order}
        step = covariance[row] / variances[row]
        errors, covariance = (
            errors - step * errors[row],
            covariance - np.outer(step, covariance[row]),
        )
    return found


def outlying_values(column: Float[np.ndarray, " k"], count: int) -> dict[int, float]:
    """Values far from the rest of a term, by position. The column is drawn from ``count`` rows."""
    sizes = abs(column - np.median(column))
    if not np.median(sizes):  # a term that marks a few rows is meant to single them out
        return {}
    order = np.argsort(sizes)
    spreads = np.hypot.accumulate(sizes[order]) / np.sqrt(np.arange(1, len(sizes) + 1))
    for first in range(len(sizes) - _few(count), len(sizes)):
        if sizes[order[first]] > TERM_ALLOWANCE * _limit(count) * spreads[first - 1]:
            return {int(row): sizes[row] / spreads[first - 1] for row in order[first:][::-1]}
    return {}


def _limit(count: int) -> float:
    """Even Student's t with 3 degrees of freedom goes this far in only about 1% of data sets."""
    return max(15, 4 * count ** (1 / 3))


def _few(count: int) -> int:
    return min(MOST_ROWS, count // 6)


def _largest(sizes: np.ndarray) -> np.ndarray:
    return np.argpartition(sizes, -min(MOST_ROWS, len(sizes)))[-MOST_ROWS:]
