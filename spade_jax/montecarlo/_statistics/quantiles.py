"""What a run holds of a sample in order to give one of its quantiles, in bounded memory.

A ``Window`` holds the very values around the quantile, for all columns at once. It widens as the
root of the sample's size, so at a limit it is folded into a ``Sketch`` for each column.
"""

import base64
import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

Z_95 = NormalDist().inv_cdf(0.975)
# Ranks this many standard errors from the quantile's, and this many more, are worth holding: the
# quantile of any longer run lies among them, but for a chance of about one in a billion.
WINDOW_ERRORS, WINDOW_MARGIN = 6, 16
# A median is then exact up to 112,000 replications, and other quantiles for longer.
WIDEST_WINDOW = 2048
# Knots are then a tenth of a standard error apart, and interpolating adds under 1% of variance.
MOST_KNOTS = 128
# Knots this many times as far apart as usual may have a gap between them. Both ends of the widest
# few gaps stay knots.
GAP, MOST_GAPS = 20, 4


class Window(NamedTuple):
    """Each column's values of consecutive ranks around its quantile, and counts of the rest."""

    n: np.ndarray  # (columns,), as are the next three
    below: np.ndarray  # how many values come before those that are held
    low: np.ndarray  # the extremes, or NaN
    high: np.ndarray
    values: Float[np.ndarray, "columns width"]  # increasing, and then NaN

    @classmethod
    def empty(cls, columns: int) -> Self:
        zeros, missing = np.zeros(columns, np.int64), np.full(columns, np.nan)
        return cls(zeros, zeros, missing, missing, np.empty((columns, 0)))

    @classmethod
    def of(cls, values: Float[np.ndarray, "columns replications"], level: float) -> "Window":
        """The window of the values that are not NaN."""
        if not values.size:
            return cls.empty(len(values))
        ordered = np.sort(values)
        n = values.shape[1] - np.isnan(ordered).sum(axis=1)
        low, high = ordered[:, 0].astype(float), ordered[np.arange(len(n)), n - 1].astype(float)
        window = cls(n, 0 * n, low, high, ordered)._narrowed(level)
        return window._replace(values=window.values.astype(float, copy=False))

    def merged(self, other: "Window", level: float) -> "Window":
        """That of both samples. Only near its edges can a rank be wrong, where none is read."""
        if not self.values.size or not other.values.size:
            return self if self.values.size else other
        values = np.hstack([self.values, other.values])
        values.sort()
        low, high = np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        return Window(self.n + other.n, self.below + other.below, low, high, values)._narrowed(
            level
        )

    def quantiles(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The quantile of each column as NumPy defines it, and its standard error."""
        if not self.values.size:
            return self.low, self.low
        columns, last = np.arange(len(self.n)), self.values.shape[1] - 1

        def at(ranks: np.ndarray) -> np.ndarray:
            places = (ranks.clip(0, self.n - 1) - self.below).clip(0, last)
            before, after = (
                self.values[columns, f(places).astype(int)] for f in (np.floor, np.ceil)
            )
            return before + places % 1 * (after - before)

        return at(level * (self.n - 1)), _standard_error(at, self.n, level)

    def sketches(self) -> list["Sketch"]:
        """The same samples, with each value that is held as a knot."""
        return list(map(_sketch_of, *self))

    def to_json(self) -> dict[str, Any]:
        """As lists, but for the values, whose text would take longer than computing them."""
        values = base64.b64encode(self.values.astype("<f8", copy=False).tobytes()).decode()
        low, high = (np.nan_to_num(extreme).tolist() for extreme in (self.low, self.high))
        counts = {"n": self.n.tolist(), "below": self.below.tolist()}
        return counts | {"low": low, "high": high, "values": values}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        n, below = np.array(stored["n"]), np.array(stored["below"])
        low, high = (np.where(n > 0, stored[key], np.nan) for key in ("low", "high"))
        values = np.frombuffer(base64.b64decode(stored["values"]), "<f8")
        return cls(n, below, low, high, values.reshape(len(n), len(values) // len(n)))

    def _narrowed(self, level: float) -> "Window":
        width = window_width(int(self.n.max()), level)
        if (spare := self.values.shape[1] - width) <= 0:
            return self
        dropped = ((level * self.n).astype(int) - width // 2 - self.below).clip(0, spare)
        slices = np.lib.stride_tricks.sliding_window_view(self.values, width, axis=1)
        values = slices[np.arange(len(dropped)), dropped]
        return self._replace(below=self.below + dropped, values=values)


class Sketch(NamedTuple):
    """Some of a sample's values, the knots. The others count as spread evenly between them."""

    knots: np.ndarray  # increasing, from the least value to the greatest
    ties: np.ndarray  # how many values equal each knot
    others: np.ndarray  # how many values that are no knot lie below each

    @classmethod
    def of(cls, values: np.ndarray, level: float) -> "Sketch":
        """The sketch of the values that are not NaN."""
        return Window.of(values[None], level).sketches()[0]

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
        wanted = counts.searchsorted(_wanted_ranks(self.n + other.n, level) + 0.5)
        steps = np.diff(knots[wanted[1] : wanted[-2] + 1])
        widest = steps.argsort()[-MOST_GAPS:]
        gaps = wanted[1] + widest[steps[widest] > _least_gap(np.unique(knots[wanted]))]
        kept = np.unique(np.concatenate([wanted, gaps, gaps + 1]))
        return Sketch(knots[kept], ties[kept], counts[kept] - ties[kept].cumsum())

    def quantile(self, level: float) -> tuple[float, float]:
        """Nearly the quantile as NumPy defines it, and its standard error."""
        if not (n := self.n):
            return math.nan, math.nan
        counts, rank = self.ties.cumsum() + self.others, level * (n - 1)
        ranks, values = (
            np.column_stack([counts - self.ties, counts - 1]).ravel(),
            self.knots.repeat(2),
        )
        value = np.interp(rank, ranks, values)
        after = ranks.searchsorted(rank).clip(1, len(ranks) - 1)
        # Counts that are only estimated must not put the quantile where no value lies.
        if values[after] - values[after - 1] > _least_gap(self.knots):
            value = values[after - 1 if 2 * rank < ranks[after - 1] + ranks[after] else after]
        return value, float(_standard_error(lambda at: np.interp(at, ranks, values), n, level))


def window_width(n: int, level: float) -> int:
    """How many of so many values are worth holding."""
    return 2 * math.ceil(_reach(n, level)) + 1


def _reach(n: int, level: float) -> float:
    return WINDOW_ERRORS * math.sqrt(n * level * (1 - level)) + WINDOW_MARGIN


def _least_gap(knots: np.ndarray) -> float:
    steps = np.sort(np.diff(knots))
    return GAP * steps[(len(steps) - 1) // 2] if len(steps) else math.inf


def _standard_error(at_rank: Any, n: Any, level: float) -> np.ndarray:
    """From the order statistics that bound a 95% interval, so that it needs no density.

    It is NaN if the sample does not reach that far.
    """
    rank, reach = level * (n - 1), Z_95 * np.sqrt(n * level * (1 - level))
    se = (at_rank(rank + reach) - at_rank(rank - reach)) / (2 * Z_95)
    return np.where((reach <= rank) & (rank <= n - 1 - reach), se, np.nan)


def _sketch_of(n: int, below: int, low: float, high: float, values: np.ndarray) -> Sketch:
    if not n:
        return Sketch(*np.zeros((3, 0)))
    held = values[~np.isnan(values)]
    ordered = np.concatenate([[low], held, [high]])
    ranks = np.concatenate([[0], below + np.arange(len(held)), [n - 1]])
    firsts = np.flatnonzero(np.append(True, ordered[1:] > ordered[:-1]))
    lasts = np.append(firsts[1:], len(ordered)) - 1
    ties = ranks[lasts] - ranks[firsts] + 1.0
    return Sketch(ordered[firsts], ties, ranks[firsts] - (ties.cumsum() - ties))


def _wanted_ranks(n: int, level: float) -> np.ndarray:
    """The ranks, from 0, of the extremes and of the knots around the quantile."""
    reach = _reach(n, level)
    first, last = max(level * n - reach, 0), min(level * n + reach, n - 1)
    window = first + (last - first) / (MOST_KNOTS - 1) * np.arange(MOST_KNOTS)
    return np.concatenate([[0], window.round(), [n - 1]]).astype(int)
