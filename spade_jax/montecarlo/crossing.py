"""Where a noisy curve crosses a target, from few evaluations of it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # it loads each of its slow parts at the first use

from spade_jax.montecarlo._statistics.sketch import Z_95

# A slope is taken to a point between these many standard errors from the target. A nearer point
# gives mostly noise, and a farther one feels the curve's bend.
NEAREST, AIM, FARTHEST = 4, 10, 25
MOST_STEPS, MOST_PROBES = 40, 2
Scale = Callable[[float], float]


class Evaluation(NamedTuple):
    mean: float
    se: float
    n: int


class Crossing(NamedTuple):
    value: float
    interval: tuple[float, float]  # of 95%
    nearest: float  # the evaluated point that came closest to the target


def find_crossing(
    evaluate: Callable[[float], Evaluation], low: float, high: float, target: float, whole: bool
) -> Crossing:
    """Brent's method until the curve is within its noise of the target, then interpolation.

    The curve must lie on both sides of the target at the bounds, and ``evaluate`` should remember
    its results. If ``whole``, it is asked only at integers.
    """
    forth, back = (math.log, math.exp) if low > 0 and high >= 4 * low else (float, float)
    straightened = _straightening(evaluate(low), evaluate(high), target)
    seen = {low: evaluate(low), high: evaluate(high)}
    start, stop = forth(low), forth(high)

    def gap_at(position: float) -> float:
        x = low if position <= start else high if position >= stop else back(position)
        x = round(x) if whole else x
        mean, se, _ = seen[x] = evaluate(x)
        return 0 if abs(mean - target) <= se else straightened(mean) - straightened(target)

    root = scipy.optimize.brentq(
        gap_at, start, stop, xtol=1e-7 * (stop - start), maxiter=MOST_STEPS, disp=False
    )
    nearest = min(seen, key=lambda x: abs(forth(x) - root))
    se, rises = seen[nearest].se, np.sign(seen[high].mean - seen[low].mean)

    def neighbours() -> list[float]:
        """On each side, the closest point that is clearly apart from the nearest."""
        apart = {x: rises * (one.mean - seen[nearest].mean) for x, one in seen.items()}
        below = [x for x in seen if x < nearest and apart[x] < -NEAREST * se]
        above = [x for x in seen if x > nearest and apart[x] > NEAREST * se]
        return sorted(below)[-1:] + sorted(above)[:1]

    def position_of(mean: float) -> float:
        knots = sorted((straightened(seen[x].mean), forth(x)) for x in (nearest, *neighbours()))
        return float(
            scipy.interpolate.pchip_interpolate(*zip(*knots, strict=True), straightened(mean))
        )

    if not neighbours():  # the whole curve is within its noise
        return Crossing(nearest, (low, high), nearest)
    for _ in range(MOST_PROBES):
        distances = [seen[x].mean - target for x in neighbours()]
        if se > 0 and abs(closest := min(distances, key=abs)) > FARTHEST * se:
            gap_at(position_of(target + math.copysign(AIM * se, closest)))
    value, *ends = (back(position_of(target + z * se)) for z in (0, -Z_95, Z_95))
    return Crossing(value, (min(ends), max(ends)), nearest)


def _straightening(first: Evaluation, last: Evaluation, target: float) -> Scale:
    """A scale on which the curve is nearer to a line: probits for a rate, logarithms for a size."""

    def is_rate(mean: float, se: float, n: int) -> bool:
        return math.isclose(se * se * (n - 1), mean * (1 - mean), rel_tol=1e-3, abs_tol=1e-12)

    if 0 < target < 1 and is_rate(*first) and is_rate(*last):
        edge = min(0.5 / first.n, target / 2, (1 - target) / 2)
        return lambda rate: float(scipy.special.ndtri(np.clip(rate, edge, 1 - edge)))
    if (least := min(first.mean, last.mean, target)) > 0:
        return lambda size: math.log(max(size, least / 2))
    return float
