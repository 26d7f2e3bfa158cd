"""Single numbers out of results, each with its standard error."""

import math
from typing import Any, NamedTuple

import numpy as np

from spade_jax.montecarlo import Results


class Estimate(NamedTuple):
    """A simulated mean, or a function of several.

    Results hold no covariances, so a function of several has only a ``bound`` on its error.

    >>> print(Estimate(0.25312, 0.00034, 1000))
    0.25312 ± 0.00034
    """

    mean: float
    se: float
    replications: int
    bound: bool = False

    def over(self, other: "Estimate") -> "Estimate":
        """The ratio of two means, however they are correlated."""
        ratio = self.mean / other.mean
        se = (self.se + abs(ratio) * other.se) / abs(other.mean)
        return Estimate(ratio, se, self.replications, True)

    def percent(self) -> "Estimate":
        return self._replace(mean=100 * self.mean, se=100 * self.se)

    def __str__(self) -> str:
        if not self.se > 0:
            return f"{self.mean:.4g}"
        decimals = max(1 - math.floor(math.log10(float(f"{self.se:.2g}"))), 0)
        return f"{self.mean:.{decimals}f} ± {self.se:.{decimals}f}"


def estimate(results: Results, metric: str, method: str = "spade", **point: Any) -> Estimate:
    """One mean of a run, or its average over the grid points that ``point`` leaves open."""
    rows = results.select(metric, method, **point)
    return Estimate(rows["mean"].mean(), rows["se"].mean(), int(rows["n"].min()), len(rows) > 1)


def regret_percent(
    results: Results, method: str, prediction: bool = False, **point: Any
) -> Estimate:
    """Regret over the oracle, as a percentage of the free fit's risk or prediction error."""
    regret, loss = ("prediction_regret", "prediction") if prediction else ("regret", "risk")
    free = estimate(results, loss, "free", **point)
    return estimate(results, regret, method, **point).over(free).percent()


def risk_ratio(results: Results, method: str, rival: str, **point: Any) -> Estimate:
    """One method's risk over another's. Their regrets differ by as much, and vary far less."""
    ours, theirs = (estimate(results, "regret", name, **point) for name in (method, rival))
    gap = Estimate(ours.mean - theirs.mean, ours.se + theirs.se, ours.replications)
    excess = gap.over(estimate(results, "risk", rival, **point))
    return excess._replace(mean=1 + excess.mean)


def crossover(results: Results) -> Estimate:
    """The delta at which the simulated risks of the free and the hard fit cross."""
    hard = results.select("risk", "hard")
    free = estimate(results, "risk", "free")
    # The hard fit's risk is linear in delta squared.
    slope, intercept = np.polyfit(hard["delta"] ** 2, hard["mean"], 1)
    delta = math.sqrt(max((free.mean - intercept) / slope, 0))
    spread = free.se + np.interp(delta, hard["delta"], hard["se"])
    return Estimate(delta, spread / (2 * slope * delta), free.replications, True)
