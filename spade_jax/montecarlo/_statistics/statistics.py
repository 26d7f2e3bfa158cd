"""The statistics that a row of results can hold, behind one interface."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from spade_jax.montecarlo._statistics.moments import (
    Moments,
    Numbers,
    Power,
    block_moments,
    with_usual_block,
)

# Ranks this many standard errors from the quantile's, and this many more, are worth holding: the
# quantile of any longer run lies among them, but for a chance of about one in a billion.
WINDOW_ERRORS, WINDOW_MARGIN = 6, 16
# Knots are then a tenth of a standard error apart, and interpolating adds under 1% of variance.
MOST_KNOTS = 128
Z_95 = NormalDist().inv_cdf(0.975)

State = TypeVar("State")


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


class ColumnEstimates(NamedTuple):
    """What a statistic says of each of its columns."""

    value: np.ndarray
    se: np.ndarray
    n: np.ndarray
    spread: np.ndarray  # the range of the numbers, as a share of their size
    dominance: np.ndarray  # the share of the variance that comes from one replication


class Statistic(ABC, Generic[State]):
    """Reduces replications to a state of fixed size, merges states, and estimates from one.

    A state has a column for each row of the results at each grid point. Moments are reduced on the
    device. Any other statistic gets the numbers on the host.
    """

    #: By how many standard errors the estimate can depend on how the replications were divided.
    slack: ClassVar[float] = 0

    @abstractmethod
    def empty(self, columns: int, dtype: str = "float64") -> State:
        """The state of no replications."""

    @abstractmethod
    def extended(self, state: State, variables: Sequence[Numbers]) -> State:
        """The state with more replications, in which NaN marks a failure.

        On the device a variable has the shape (replications, columns). On the host it is a list of
        columns.
        """

    @abstractmethod
    def merged(self, first: State, second: State) -> State:
        """The state of two samples together."""

    @abstractmethod
    def counts(self, state: State) -> np.ndarray:
        """How many replications each column holds."""

    @abstractmethod
    def estimates(self, state: State) -> ColumnEstimates:
        """The statistic of each column, with its Monte Carlo standard error."""

    @abstractmethod
    def to_json(self, state: State) -> Any:
        """The state as a checkpoint holds it."""

    @abstractmethod
    def from_json(self, stored: Any) -> State:
        """The state that a checkpoint holds."""


@dataclass(frozen=True)
class OfMoments(Statistic[Moments]):
    """A smooth function of moments, whose standard error comes from the delta method."""

    powers: ClassVar[tuple[Power, ...]]

    def empty(self, columns: int, dtype: str = "float64") -> Moments:
        return Moments.empty(self.powers, columns, dtype)

    def of(self, variables: Sequence[Numbers]) -> Moments:
        """The state of these replications alone."""
        return block_moments(self._derived(variables), self.powers)

    def extended(self, state: Moments, variables: Sequence[Numbers]) -> Moments:
        return self.merged(state, self.of(variables))

    def quickly_extended(
        self, state: Moments, variables: Sequence[Numbers], earlier: Numbers
    ) -> tuple[Moments, Numbers]:
        """``extended`` in one pass, and whether that was enough for these numbers."""
        return with_usual_block(state, self._derived(variables), self.powers, earlier)

    def merged(self, first: Moments, second: Moments) -> Moments:
        return first.merged(second, self.powers)

    def counts(self, state: Moments) -> np.ndarray:
        return state.n

    def estimates(self, state: Moments) -> ColumnEstimates:
        with np.errstate(all="ignore"):  # too few values give NaN
            value, variance, unit = self._in_units(state, state.n, *state.sums / state.n)
            se = np.sqrt(np.maximum(variance, 0) / np.where(state.n > 1, state.n - 1, np.nan))
            low, high = state.low / state.unit, state.high / state.unit
            farthest = np.maximum(high - state.mean, state.mean - low)
            squares = state.sums[[2 in power for power in self.powers]]
            # The error of a rate is known, however rare its event.
            is_rate = np.isin(state.low, (-1, 0)) & np.isin(state.high, (0, 1))
            dominance = np.where(is_rate | (squares <= 0), 0, farthest**2 / squares).max(axis=0)
            value, spread = np.where(state.n > 0, value, np.nan), (high - low).max(axis=0)
            return ColumnEstimates(value * unit, se * abs(unit), state.n, spread, dominance)

    def to_json(self, state: Moments) -> dict[str, Any]:
        return _as_lists(state)

    def from_json(self, stored: dict[str, Any]) -> Moments:
        return Moments(*(np.array(stored[field]) for field in Moments._fields))

    def _derived(self, variables: Sequence[Numbers]) -> Sequence[Numbers]:
        """The variables whose moments are held."""
        return variables

    @abstractmethod
    def _in_units(self, state: Moments, n: Numbers, *central: Numbers) -> tuple[Numbers, ...]:
        """The statistic, the variance of one replication's influence on it, and their unit."""


class Mean(OfMoments):
    powers = ((2,),)

    def _in_units(self, state: Moments, n: Numbers, *central: Numbers) -> tuple[Numbers, ...]:
        return state.mean[0], central[0], state.unit[0]


class StandardDeviation(OfMoments):
    powers = ((2,), (3,), (4,))

    def _in_units(self, state: Moments, n: Numbers, *central: Numbers) -> tuple[Numbers, ...]:
        second, _, fourth = central
        variance = second * n / (n - 1)
        # The variance of a sample variance, which holds for any distribution.
        of_variance = fourth - second**2 * (n - 3) / (n - 1)
        return np.sqrt(variance), _of_root(of_variance, variance), state.unit[0]


class RootMeanSquare(OfMoments):
    powers = ((2,), (3,), (4,))

    def _in_units(self, state: Moments, n: Numbers, *central: Numbers) -> tuple[Numbers, ...]:
        (second, third, fourth), mean = central, state.mean[0]
        square = second + mean**2
        of_square = fourth - second**2 + 4 * mean * (third + mean * second)
        return np.sqrt(square), _of_root(of_square, square), state.unit[0]


class Ratio(OfMoments):
    """The mean of x over that of y. Their difference d keeps the digits when the two are close."""

    powers = ((2, 0, 0), (0, 2, 0), (0, 0, 2), (1, 1, 0), (0, 1, 1))

    def _derived(self, variables: Sequence[Numbers]) -> Sequence[Numbers]:
        x, y = variables
        return x, y, x - y

    def _in_units(self, state: Moments, n: Numbers, *central: Numbers) -> tuple[Numbers, ...]:
        (xx, yy, dd, xy, dy), (x, y, d), (x_unit, y_unit, d_unit) = central, state.mean, state.unit
        by_x = xx - 2 * (x / y) * xy + (x / y) ** 2 * yy
        by_d = (dd - 2 * (d / y) * dy + (d / y) ** 2 * yy) * (d_unit / x_unit) ** 2
        return x / y, np.where(d_unit < x_unit, by_d, by_x) / y**2, x_unit / y_unit


@dataclass(frozen=True)
class Quantile(Statistic[list[Sketch]]):
    level: float
    slack = 0.5

    def empty(self, columns: int, dtype: str = "float64") -> list[Sketch]:
        return [Sketch(*np.zeros((3, 0)))] * columns

    def extended(self, state: list[Sketch], variables: Sequence[Numbers]) -> list[Sketch]:
        return self.merged(state, [Sketch.of(column, self.level) for column in variables[0]])

    def merged(self, first: list[Sketch], second: list[Sketch]) -> list[Sketch]:
        return [a.merged(b, self.level) for a, b in zip(first, second, strict=True)]

    def counts(self, state: list[Sketch]) -> np.ndarray:
        return np.array([sketch.n for sketch in state], float)

    def estimates(self, state: list[Sketch]) -> ColumnEstimates:
        value, se = np.transpose([sketch.quantile(self.level) for sketch in state])
        varies = np.array([len(sketch.knots) > 1 for sketch in state], float)
        return ColumnEstimates(value, se, self.counts(state), varies, 0 * varies)

    def to_json(self, state: list[Sketch]) -> list[dict[str, Any]]:
        return list(map(_as_lists, state))

    def from_json(self, stored: list[dict[str, Any]]) -> list[Sketch]:
        return [Sketch(*(np.array(one[field]) for field in Sketch._fields)) for one in stored]


def _wanted_ranks(n: int, level: float) -> np.ndarray:
    """The ranks, from 0, of the extremes and of the knots around the quantile."""
    reach = WINDOW_ERRORS * math.sqrt(n * level * (1 - level)) + WINDOW_MARGIN
    first, last = max(level * n - reach, 0), min(level * n + reach, n - 1)
    window = first + (last - first) / (MOST_KNOTS - 1) * np.arange(MOST_KNOTS)
    return np.concatenate([[0], window.round(), [n - 1]]).astype(int)


def _as_lists(state: Moments | Sketch) -> dict[str, Any]:
    return {field: array.tolist() for field, array in state._asdict().items()}


def _of_root(variance: Numbers, square: Numbers) -> Numbers:
    """The variance of a square root, from that of its square."""
    return np.where(square == 0, 0, variance / (4 * square))
