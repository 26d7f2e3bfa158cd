"""The value of a setting at which a metric meets a target."""

import math
import uuid
from dataclasses import dataclass, field
from functools import cache
from numbers import Integral, Real
from typing import TYPE_CHECKING

from spade_jax._text import listed, rounded, warn
from spade_jax.montecarlo._runner.engine import Run
from spade_jax.montecarlo._runner.executors import Executor
from spade_jax.montecarlo._runner.progress import Progress
from spade_jax.montecarlo._statistics.quantiles import Z_95
from spade_jax.montecarlo.config import Config, checked_config
from spade_jax.montecarlo.crossing import Evaluation, find_crossing
from spade_jax.montecarlo.study import Study

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class SearchResult:
    """Where a metric meets its target.

    Attributes:
        setting: The name of the setting that was varied.
        metric: The name of the metric, and of its method if it has one.
        target: The value that the metric had to reach.
        value: The setting's value there. For an integer setting it is rounded up.
        se: The Monte Carlo standard error that the interval's width stands for.
        interval: A 95% interval for it, within the bounds and before any rounding.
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
        def shown(x: float) -> str:
            # A wide interval must not round its lower end away.
            return rounded(x, min(self.se, abs(x) / 2 or self.se)).partition(" ")[0]

        low, high = map(shown, self.interval)
        value = self.value if isinstance(self.value, int) else shown(self.value)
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
        is_near = any(abs(end.mean - target) < Z_95 * end.se for end in (first, last))
        remedy = "Widen the bounds."
        if is_near:
            remedy += " One is within its noise of the target, so more replications may also help."
        raise ValueError(
            f"{metric!r} is {first.mean:.4g} at {setting} = {low} and {last.mean:.4g} at {high}, "
            f"so the target {target:g} does not lie between them. {remedy}"
        )
    crossing = find_crossing(evaluate, low, high, target, whole := isinstance(low, int))
    runs[crossing.nearest].warn()
    if crossing.reversal:
        first, last = map(evaluate, crossing.reversal)
        warn(
            f"{metric!r} is not monotone in {setting}: it is {rounded(first.mean, first.se)} at "
            f"{crossing.reversal[0]:g} and {rounded(last.mean, last.se)} at "
            f"{crossing.reversal[1]:g}. It may cross {target:g} more than once, and the value is "
            "the last crossing that the search saw. Run a grid to see the whole curve."
        )
    for bound in crossing.doubtful:
        warn(
            f"At the bound {setting} = {bound:g}, {metric!r} is within its noise of {target:g}, so "
            "the search cannot tell that the target is reached between the bounds. Widen them, or "
            "ask for more replications."
        )
    table = pd.DataFrame(
        [(x, *evaluate(x)[:2]) for x in sorted(runs)], columns=[setting, "mean", "se"]
    )
    return SearchResult(
        setting,
        f"{metric} {method or ''}".strip(),
        target,
        math.ceil(round(crossing.value, 6)) if whole else crossing.value,
        (crossing.interval[1] - crossing.interval[0]) / (2 * Z_95),
        crossing.interval,
        table,
    )
