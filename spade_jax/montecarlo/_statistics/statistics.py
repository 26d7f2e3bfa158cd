"""The statistics that a row of results can hold, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from spade_jax.montecarlo._statistics.moments import (
    Moments,
    Numbers,
    Power,
    block_moments,
    with_usual_block,
)
from spade_jax.montecarlo._statistics.quantiles import WIDEST_WINDOW, Sketch, Window, window_width

State = TypeVar("State")


class ColumnEstimates(NamedTuple):
    """What a statistic says of each of its columns."""

    value: np.ndarray
    se: np.ndarray
    n: np.ndarray
    spread: np.ndarray  # the range of the numbers, as a share of their size
    dominance: np.ndarray  # the share of the variance that comes from one replication


class Statistic(ABC, Generic[State]):
    """Reduces replications to a state of bounded size, merges states, and estimates from one.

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

        On the device a variable has the shape (replications, columns). On the host it has the
        shape (columns, replications).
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
    def numbers_held(self, replications: int) -> int:
        """About how many numbers the state of one column holds."""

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

    def numbers_held(self, replications: int) -> int:
        return 1 + 5 * len(self.powers[0]) + len(self.powers)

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


class HeldSample(NamedTuple):
    """A sample in two parts. Only a long run has sketches, one for each column."""

    window: Window
    sketches: list[Sketch]


@dataclass(frozen=True)
class Quantile(Statistic[HeldSample]):
    level: float
    slack = 0.5

    def empty(self, columns: int, dtype: str = "float64") -> HeldSample:
        return HeldSample(Window.empty(columns), [])

    def extended(self, state: HeldSample, variables: Sequence[Numbers]) -> HeldSample:
        return self.merged(state, HeldSample(Window.of(variables[0], self.level), []))

    def merged(self, first: HeldSample, second: HeldSample) -> HeldSample:
        window = first.window.merged(second.window, self.level)
        sketches = self._joined(first.sketches, second.sketches)
        if window.values.shape[1] <= WIDEST_WINDOW:
            return HeldSample(window, sketches)
        return HeldSample(Window.empty(len(window.n)), self._joined(sketches, window.sketches()))

    def counts(self, state: HeldSample) -> np.ndarray:
        return state.window.n + np.array([sketch.n for sketch in state.sketches] or 0, float)

    def estimates(self, state: HeldSample) -> ColumnEstimates:
        if state.sketches:
            sketches = self._joined(state.sketches, state.window.sketches())
            value, se = np.transpose([sketch.quantile(self.level) for sketch in sketches])
            varies = np.array([len(sketch.knots) > 1 for sketch in sketches], float)
        else:
            value, se = state.window.quantiles(self.level)
            varies = (state.window.low < state.window.high).astype(float)
        return ColumnEstimates(value, se, self.counts(state), varies, 0 * varies)

    def numbers_held(self, replications: int) -> int:
        return min(window_width(replications, self.level), WIDEST_WINDOW, replications)

    def to_json(self, state: HeldSample) -> dict[str, Any]:
        return {"window": state.window.to_json(), "sketches": list(map(_as_lists, state.sketches))}

    def from_json(self, stored: Any) -> HeldSample:
        if isinstance(stored, list):  # format 2 held only sketches
            window, sketches = Window.empty(len(stored)), stored
        else:
            window, sketches = Window.from_json(stored["window"]), stored["sketches"]
        read = [Sketch(*(np.array(one[field]) for field in Sketch._fields)) for one in sketches]
        return HeldSample(window, read)

    def _joined(self, first: list[Sketch], second: list[Sketch]) -> list[Sketch]:
        if not first or not second:
            return first or second
        return [a.merged(b, self.level) for a, b in zip(first, second, strict=True)]


def _as_lists(state: Moments | Sketch) -> dict[str, Any]:
    return {field: array.tolist() for field, array in state._asdict().items()}


def _of_root(variance: Numbers, square: Numbers) -> Numbers:
    """The variance of a square root, from that of its square."""
    return np.where(square == 0, 0, variance / (4 * square))
