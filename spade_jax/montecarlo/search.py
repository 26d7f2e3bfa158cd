"""The value of a setting at which a metric meets a target."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from numbers import Integral, Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy  # it loads each of its slow parts at the first use

from spade_jax._text import listed, rounded
from spade_jax.montecarlo._runner.engine import Run
from spade_jax.montecarlo._runner.executors import Executor
from spade_jax.montecarlo._runner.progress import Progress
from spade_jax.montecarlo._statistics.statistics import Z_95
from spade_jax.montecarlo.config import Config, checked_config
from spade_jax.montecarlo.study import Study

if TYPE_CHECKING:
    import pandas as pd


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


@dataclass(frozen=True)
class SearchResult:
    """Where a metric meets its target.

    Attributes:
        setting: The name of the setting that was varied.
        metric: The name of the metric, and of its method if it has one.
        target: The value that the metric had to reach.
        value: The setting's value there. For an integer setting it is rounded up.
        se: The Monte Carlo standard error of that value.
        interval: A 95% interval for it, before any rounding.
        evaluations: The runs that the search made, with the metric's ``mean`` and ``se`` in each.
    """

    setting: str
    metric: str
    target: float
    value: float
    se: float
    interval: tuple[float, float]
    evaluations: "pd.DataFrame" = field(repr=False, compare=False)

    def __str__(self) -> str:
        low, high = (rounded(end, self.se).partition(" ")[0] for end in self.interval)
        value = (
            self.value if isinstance(self.value, int) else rounded(self.value, self.se).split()[0]
        )
        return (
            f"{self.metric} reaches {self.target:g} at {self.setting} = {value} "
            f"(95% interval {low} to {high}, from {len(self.evaluations)} runs)."
        )


def checked_bounds(bounds: object) -> tuple[float, float]:
    """Two integers if both bounds are, and else two floats, in increasing order."""
    ends = list(bounds) if isinstance(bounds, tuple | list) else []
    finite = [end for end in ends if isinstance(end, Real) and math.isfinite(end)]
    if len(ends) != 2 or len(finite) != 2 or ends[0] == ends[1]:
        raise ValueError(f"bounds is {bounds!r}. Give two different numbers, such as (10, 1000).")
    low, high = sorted(map(int if all(isinstance(end, Integral) for end in ends) else float, ends))
    return low, high


def search_study(
    study: Study,
    config: Config,
    setting: str,
    high: float,
    wanted: tuple[str, str | None, float],
    executor: Executor,
    shows_progress: bool | None,
) -> SearchResult:
    """``sj.search`` for a config that holds the lower bound, and a metric, method and target."""
    import pandas as pd

    if setting not in config.settings:
        raise ValueError(f"{setting!r} is a key of the engine. Search a setting of the study.")
    (metric, method, target), low = wanted, config.settings[setting]
    if free := [axis for axis, values in config.grid.items() if len(values) > 1]:
        raise ValueError(
            f"A search varies one setting, and the grid also varies {listed(free)}.\n"
            "Give each one value in settings."
        )
    # With one token, the runs of a float setting share one compiled program.
    token, runs, progress = uuid.uuid4().hex, {}, Progress(shows_progress)

    @cache
    def evaluate(x: float) -> Evaluation:
        at_x = checked_config(config.flat() | {setting: type(low)(x)}, study)
        runs[x] = Run(study, at_x, executor, Progress(False), token=token)
        rows = runs[x].finish(None, overwrite=False).select(metric, method)
        if len(rows) > 1:
            raise ValueError(
                f"{metric!r} has the methods {listed(list(rows['method']))}. Name one with method=."
            )
        found = Evaluation(*rows[["mean", "se", "n"]].iloc[0])
        if not math.isfinite(found.mean + found.se):
            raise ValueError(
                f"At {setting} = {x}, {metric!r} has no estimate: {found.n:.0f} replications "
                "succeeded.\nNarrow the bounds, or ask for more replications."
            )
        progress.say(f"{setting} = {x:.6g}: {metric} is {rounded(found.mean, found.se)}.")
        return found

    first, last = evaluate(low), evaluate(high)
    if not min(first.mean, last.mean) <= target <= max(first.mean, last.mean):
        raise ValueError(
            f"{metric!r} is {first.mean:.4g} at {setting} = {low} and {last.mean:.4g} at {high}, "
            f"so the target {target:g} does not lie between them. Widen the bounds."
        )
    crossing = find_crossing(evaluate, low, high, target, whole := isinstance(low, int))
    runs[crossing.nearest].warn()
    value = min(max(crossing.value, low), high)
    table = pd.DataFrame(
        [(x, *evaluate(x)[:2]) for x in sorted(runs)], columns=[setting, "mean", "se"]
    )
    return SearchResult(
        setting,
        f"{metric} {method or ''}".strip(),
        target,
        math.ceil(round(value, 6)) if whole else value,
        (crossing.interval[1] - crossing.interval[0]) / (2 * Z_95),
        crossing.interval,
        table,
    )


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
