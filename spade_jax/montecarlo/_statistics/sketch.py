"""A sample's distribution function near one quantile, in a fixed amount of memory."""

import math
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

# Ranks this many standard errors from the quantile's, and this many more, are worth holding: the
# quantile of any longer run lies among them, but for a chance of about one in a billion.
WINDOW_ERRORS, WINDOW_MARGIN = 6, 16
# Knots are then a tenth of a standard error apart, and interpolating adds under 1% of variance.
MOST_KNOTS = 128
Z_95 = NormalDist().inv_cdf(0.975)


class Sketch(NamedTuple):
    """Some of a sample's values, the knots. The others count as spread evenly between them."""

    knots: np.ndarray  # increasing, from the least value to the greatest
    ties: np.ndarray  # how many values equal each knot
    others: np.ndarray  # how many values that are no knot lie below each

    @classmethod
    def of(cls, values: np.ndarray, level: float) -> Self:
        """The sketch of the values that are not NaN."""
        ordered = np.sort(values)
        if not (n := int(ordered.searchsorted(values.dtype.type(np.nan)))):
            return cls(*np.zeros((3, 0)))
        knots = np.unique(ordered[_wanted_ranks(n, level)])
        below = ordered.searchsorted(knots)
        ties = ordered.searchsorted(knots, "right") - below
        return cls(
            knots.astype(float), ties.astype(float), below - (ties.cumsum(dtype=float) - ties)
        )

    @property
    def n(self) -> int:
        return round(self.ties.sum() + self.others[-1:].sum())

    def merged(self, other: "Sketch", level: float) -> "Sketch":
        """The sketch of both samples together."""
        if not len(self.knots) or not len(other.knots):
            return self if len(self.knots) else other
        knots = np.union1d(self.knots, other.knots)
        ties, others = np.zeros((2, len(knots)))
        for part in self, other:
            ties[knots.searchsorted(part.knots)] += part.ties
            others += np.interp(knots, part.knots, part.others)
        counts = ties.cumsum() + others
        kept = np.unique(counts.searchsorted(_wanted_ranks(self.n + other.n, level) + 0.5))
        return Sketch(knots[kept], ties[kept], counts[kept] - ties[kept].cumsum())

    def quantile(self, level: float) -> tuple[float, float]:
        """The quantile as NumPy defines it, and its standard error.

        The error is read from the order statistics that bound a 95% interval for the quantile,
        so it needs no density. It is NaN if the sample does not reach that far.
        """
        if not (n := self.n):
            return math.nan, math.nan
        counts, rank = self.ties.cumsum() + self.others, level * (n - 1)
        ranks = np.column_stack([counts - self.ties, counts - 1]).ravel()
        reach = Z_95 * math.sqrt(n * level * (1 - level))
        low, value, high = np.interp(rank + reach * np.arange(-1, 2), ranks, self.knots.repeat(2))
        return value, (high - low) / (2 * Z_95) if reach <= rank <= n - 1 - reach else math.nan


def _wanted_ranks(n: int, level: float) -> np.ndarray:
    """The ranks, from 0, of the extremes and of the knots around the quantile."""
    reach = WINDOW_ERRORS * math.sqrt(n * level * (1 - level)) + WINDOW_MARGIN
    first, last = max(level * n - reach, 0), min(level * n + reach, n - 1)
    window = first + (last - first) / (MOST_KNOTS - 1) * np.arange(MOST_KNOTS)
    return np.concatenate([[0], window.round(), [n - 1]]).astype(int)
