"""Where a noisy curve crosses a target, from few evaluations of it."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # it loads each of its slow parts at the first use

from spade_jax.montecarlo._statistics.quantiles import Z_95

# benchmarks/search.py measures the coverage and the warnings that the constants here give.
# An end of the interval lies where the curve is Z_95 standard errors from the target. A run
# aims a little beyond that, and is near enough to interpolate from if it lands within FARTHEST.
AIM, FARTHEST = 2.2, 2.5
# Two runs on either side of an end also do, once they are this share of its distance apart.
NARROW = 0.2
MOST_STEPS, MOST_STEPS_TO_AN_END = 40, 12
# The chance of calling a steady curve unsteady is at most this, for each of the two tests.
FALSE_ALARM = 0.005
# A curve over integers may be a sawtooth, as the power of an exact test is. Its teeth can have any
# length, so this many integers above the interval are tried, in growing steps, up to a share of its
# place.
NEIGHBOURS, REACH = 8, 0.3
# Within so many standard errors of the target, a parabola fits a smooth curve.
NEAR = 12
Scale = Callable[[float], float]


class Evaluation(NamedTuple):
    mean: float
    se: float
    n: int


class Crossing(NamedTuple):
    value: float
    interval: tuple[float, float]  # of 95%
    nearest: float  # the evaluated point that came closest to the target
    reversal: tuple[float, float] | None  # two points between which the curve goes the wrong way
    doubtful: tuple[float, ...]  # the bounds at which it is within its noise of the target


def find_crossing(
    evaluate: Callable[[float], Evaluation], low: float, high: float, target: float, whole: bool
) -> Crossing:
    """The crossing, with its interval and any reasons to doubt it.

    The interval spans the points at which a test of the curve against the target does not reject.
    It holds the true crossing whenever the test there accepts, whatever the curve's shape. On a
    sawtooth, what serves is the last crossing, from which the target stays reached.

    The curve must lie on both sides of the target at the bounds. If ``whole``, it is evaluated only
    at integers.
    """
    curve = _NoisyCurve(evaluate, low, high, target, whole)
    nearest = curve.approach_target()
    start, stop = curve.end(-1, nearest), curve.end(1, nearest)
    reversal = curve.reversal()
    if whole and (stop - start < _reach(stop) or reversal):
        curve.try_neighbours(stop)
        start, stop = curve.end(-1, nearest), curve.end(1, nearest)
        if reversal := curve.reversal() or curve.tooth(start, stop):
            curve.try_neighbours(curve.passing(1, 0))
            stop = max(stop, curve.clear_of_teeth(start, stop))
    first, last = curve.passing(-1, 0), curve.passing(1, 0)
    value = last if reversal else (first + last) / 2
    doubtful = tuple(bound for bound in (low, high) if abs(curve.errors(bound)) < Z_95)
    return Crossing(min(max(value, start), stop), (start, stop), nearest, reversal, doubtful)


class _NoisyCurve:
    """The evaluations so far. A ``side`` is -1 towards the lower bound and 1 towards the upper."""

    def __init__(
        self,
        evaluate: Callable[[float], Evaluation],
        low: float,
        high: float,
        target: float,
        whole: bool,
    ) -> None:
        self.evaluate, self.target, self.whole = evaluate, target, whole
        self.low, self.high = low, high
        self.seen = {low: evaluate(low), high: evaluate(high)}
        self.direction = 1 if self.seen[high].mean >= self.seen[low].mean else -1
        self.straightened = _straightening(self.seen[low], self.seen[high], target)
        self.position: Scale = float
        self.point: Scale = float
        if low > 0 and high >= 4 * low:
            self.position, self.point = math.log, math.exp
        self.resolution = 1e-7 * (self.position(high) - self.position(low))

    def visit(self, x: float) -> float:
        """Evaluate the curve at the allowed point that is closest to x, and give that point."""
        x = min(max(round(x) if self.whole else x, self.low), self.high)
        if x not in self.seen:
            self.seen[x] = self.evaluate(x)
        return x

    def se(self, x: float) -> float:
        """That of a test against the target. A rate of 0 or 1 would claim to have none."""
        _, se, n = self.seen[x]
        if 0 < self.target < 1 and _is_rate(self.seen[x]):
            return math.sqrt(self.target * (1 - self.target) / n)
        return se

    def errors(self, x: float) -> float:
        """By how many standard errors the curve is past the target, seen from the lower bound."""
        gap = self.direction * (self.seen[x].mean - self.target)
        if se := self.se(x):
            return gap / se
        return math.copysign(math.inf, gap) if gap else 0.0

    def approach_target(self) -> float:
        """Brent's method until the curve is within its noise of the target. It gives that point."""
        bounds = {self.position(x): x for x in (self.low, self.high)}

        def gap_at(position: float) -> float:
            x = self.visit(bounds.get(position, self.point(position)))
            if abs(self.errors(x)) <= 1:
                return 0
            return self.straightened(self.seen[x].mean) - self.straightened(self.target)

        root = scipy.optimize.brentq(
            gap_at, *bounds, xtol=self.resolution, maxiter=MOST_STEPS, disp=False
        )
        return min(self.seen, key=lambda x: abs(self.position(x) - root))

    def end(self, side: int, centre: float) -> float:
        """One end of the interval, after as many evaluations as it takes to place it."""
        for step in range(MOST_STEPS_TO_AN_END):
            inner, outer = self._around(side, Z_95)
            width, reach = (abs(self.position(outer) - self.position(x)) for x in (inner, centre))
            are_adjacent = abs(outer - inner) <= 1 if self.whole else width <= 4 * self.resolution
            if are_adjacent or side * self.errors(outer) <= FARTHEST:
                return self.passing(side, Z_95)
            if width <= NARROW * reach:
                break
            guess = self._between(inner, outer, side * AIM)
            # Interpolation creeps where the curve levels off, so later steps take turns to halve.
            if (step > 1 and step % 2 == 0) or math.isclose(guess, inner):
                guess = self.point((self.position(inner) + self.position(outer)) / 2)
            if self.whole:
                guess = min(max(guess, min(inner, outer) + 1), max(inner, outer) - 1)
            self.visit(guess)
        # The curve may be level right up to the outer run, so that is the safe end.
        return self._around(side, Z_95)[1] if self.se(centre) else self.passing(side, Z_95)

    def passing(self, side: int, errors: float) -> float:
        """The point beyond which every run is over so many errors to this side of the target."""
        return self._between(*self._around(side, errors), side * errors)

    def try_neighbours(self, place: float) -> None:
        """Evaluate some integers above a place, where a sawtooth would fall back to the target."""
        for step in np.geomspace(1, _reach(place), NEIGHBOURS).tolist():
            self.visit(math.floor(place) + step)

    def tooth(self, start: float, stop: float) -> tuple[float, float] | None:
        """The deepest fall about an interval, if the runs there scatter more than noise would.

        Teeth too small for any one pair of runs to prove still show in all of them together. Runs
        share their keys, which only lessens their scatter, so the test errs towards silence.
        """
        near = [x for x in self._about(start, stop) if self.se(x) and abs(self.errors(x)) <= NEAR]
        if (freedom := len(near) - 3) < 1:
            return None
        means = np.array([self.seen[x].mean for x in near])
        noise = np.array([max(self.seen[x].se, self.se(x)) for x in near])
        parabola = np.polynomial.Polynomial.fit(near, means, 2, w=1 / noise)
        scatter = np.sum(((means - parabola(np.array(near))) / noise) ** 2)
        if scipy.special.chdtrc(freedom, scatter) > FALSE_ALARM:
            return None
        fall, earlier, later = self._deepest_fall(start, stop)
        return (earlier, later) if fall > 0 else None

    def clear_of_teeth(self, start: float, stop: float) -> float:
        """Where the curve is so far past the target that its deepest fall would leave it past."""
        fall, _, _ = self._deepest_fall(start, stop)
        return self.passing(1, Z_95 + max(fall, 0))

    def reversal(self) -> tuple[float, float] | None:
        """The closest two points between which the curve clearly goes the wrong way."""
        pairs = list(itertools.combinations(sorted(self.seen), 2))
        critical = -scipy.special.ndtri(FALSE_ALARM / len(pairs))
        for earlier, later in sorted(pairs, key=lambda pair: pair[1] - pair[0]):
            first, second = self.seen[earlier], self.seen[later]
            noise = critical * math.hypot(first.se, second.se) + 1e-6 * abs(first.mean)
            if self.direction * (first.mean - second.mean) > noise:
                return earlier, later
        return None

    def _about(self, start: float, stop: float) -> list[float]:
        """The evaluated points within reach of an interval, in order."""
        reach = _reach(stop)
        return [x for x in sorted(self.seen) if start - reach <= x <= stop + reach]

    def _deepest_fall(self, start: float, stop: float) -> tuple[float, float, float]:
        """The most errors that the curve goes the wrong way about an interval, and from and to."""
        noisy = [x for x in self._about(start, stop) if self.se(x)]
        falls = [
            (self.errors(earlier) - self.errors(later), earlier, later)
            for earlier, later in itertools.combinations(noisy, 2)
        ]
        return max(falls, default=(0.0, start, stop))

    def _around(self, side: int, errors: float) -> tuple[float, float]:
        """The two runs between which ``passing`` lies, the inner first, or else a bound twice."""
        inwards = sorted(self.seen, reverse=side > 0)
        for outer, inner in itertools.pairwise([inwards[0], *inwards]):
            if side * self.errors(inner) <= errors:
                return inner, outer
        return inwards[-1], inwards[-1]

    def _between(self, inner: float, outer: float, errors: float) -> float:
        """Where a straight line between two runs is so many errors past the target."""
        near, far = (
            self.straightened(self.seen[x].mean)
            - self.straightened(self.target + self.direction * errors * self.se(x))
            for x in (inner, outer)
        )
        if near * far >= 0:
            return inner if abs(near) < abs(far) else outer
        start, stop = self.position(inner), self.position(outer)
        return self.point(start + (stop - start) * near / (near - far))


def _straightening(first: Evaluation, last: Evaluation, target: float) -> Scale:
    """A scale on which the curve is nearer to a line: probits for a rate, logarithms for a size."""

    if 0 < target < 1 and _is_rate(first) and _is_rate(last):
        edge = min(0.5 / first.n, target / 2, (1 - target) / 2)
        return lambda rate: float(scipy.special.ndtri(np.clip(rate, edge, 1 - edge)))
    if (least := min(first.mean, last.mean, target)) > 0:
        return lambda size: math.log(max(size, least / 2))
    return float


def _is_rate(evaluation: Evaluation) -> bool:
    mean, se, n = evaluation
    return math.isclose(se * se * (n - 1), mean * (1 - mean), rel_tol=1e-3, abs_tol=1e-12)


def _reach(place: float) -> float:
    """How far from a place the teeth of a sawtooth are looked for."""
    return max(4, REACH * abs(place))
