"""Where a noisy curve crosses a target, from few evaluations of it."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # it loads each of its slow parts at the first use

from spade_jax.montecarlo._statistics.quantiles import Z_95

# A curve counts as straight if, on each side, a run that is aimed at SLOPE_AIM standard errors from
# the target, along a line to one at twice as many or more, misses by at most SLOPE_MISS, and if the
# two slopes differ by at most the factor BEND. Noise alone seldom breaks these limits.
# tests/montecarlo/test_search.py measures the coverage that the constants here give.
SLOPE_AIM, SLOPE_MISS, BEND = 10, 4, 1.7
# Else an end of the interval lies where the curve is Z_95 standard errors from the target. A run
# aims a little beyond that, and is near enough to interpolate from if it lands within FARTHEST.
AIM, FARTHEST = 2.2, 2.5
# Two runs on either side of an end also do, once they are this share of its distance apart.
NARROW = 0.2
MOST_STEPS, MOST_STEPS_TO_AN_END = 40, 12
# The chance of calling a steady curve unsteady is at most this.
FALSE_ALARM = 0.005
# A curve over integers may be a sawtooth, as the power of an exact test is. Unless it is straight,
# integers this far from the interval are tried, up to a quarter of its place but at least four.
NEIGHBOURS = (1, 2, 3, 4, 6, 9, 13, 19, 28)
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
    It holds the true crossing whenever the test there accepts, whatever the curve's shape. Each
    integer costs a compilation, so where their curve proves straight, the slope gives the ends.

    The curve must lie on both sides of the target at the bounds. If ``whole``, it is evaluated only
    at integers.
    """
    curve = _NoisyCurve(evaluate, low, high, target, whole)
    nearest = curve.approach_target()
    if whole and (line := curve.straight_part(nearest)) and not curve.reversal():
        start, value, stop = (line(errors) for errors in (-Z_95, 0, Z_95))
        return Crossing(value, (start, stop), nearest, None, ())
    start, stop = curve.end(-1, nearest), curve.end(1, nearest)
    if whole and (stop - start < _reach(stop) or curve.reversal()):
        curve.try_neighbours(math.floor(start), math.ceil(stop))
        start, stop = curve.end(-1, nearest), curve.end(1, nearest)
    first, last = curve.passing(-1, 0), curve.passing(1, 0)
    # On a sawtooth, what serves is the point from which the target stays reached.
    value = last if curve.reversal() else (first + last) / 2
    doubtful = tuple(bound for bound in (low, high) if abs(curve.errors(bound)) < Z_95)
    return Crossing(
        min(max(value, start), stop), (start, stop), nearest, curve.reversal(), doubtful
    )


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

    def straight_part(self, centre: float) -> Scale | None:
        """If the curve is straight here, the point at each number of errors past the target."""
        if not self.se(centre) or abs(self.errors(centre)) > SLOPE_AIM - SLOPE_MISS:
            return None

        def level(errors: float) -> float:
            return self.straightened(self.target + self.direction * errors * self.se(centre))

        def height(x: float) -> float:
            return self.straightened(self.seen[x].mean)

        knots = [centre]
        for side in -1, 1:
            _, far = self._around(side, 2 * SLOPE_AIM)
            if side * self.errors(far) <= 2 * SLOPE_AIM:
                return None
            probe = self.visit(self._between(centre, far, side * SLOPE_AIM))
            if abs(side * self.errors(probe) - SLOPE_AIM) > SLOPE_MISS or probe == centre:
                return None
            knots.append(probe)
        below, above = (
            (height(x) - height(centre)) / (self.position(x) - self.position(centre))
            for x in knots[1:]
        )
        if not (below * above > 0 and 1 / BEND <= below / above <= BEND):
            return None
        knots.sort(key=height)
        inverse = scipy.interpolate.PchipInterpolator(
            list(map(height, knots)), list(map(self.position, knots))
        )
        return lambda errors: self.point(float(inverse(level(errors))))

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

    def try_neighbours(self, start: int, stop: int) -> None:
        """Evaluate integers above an interval, and also below it once they show a reversal."""
        steps = [step for step in NEIGHBOURS if step <= _reach(stop)]
        for step in steps:
            self.visit(stop + step)
        if self.reversal():
            for step in steps:
                self.visit(start - step)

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
    return max(4, abs(place) / 4)
