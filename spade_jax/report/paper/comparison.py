"""Each number that the paper reports, beside ours."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from spade_jax.montecarlo import Results
from spade_jax.report import style
from spade_jax.report.paper import published
from spade_jax.report.paper.estimates import (
    Estimate,
    crossover,
    estimate,
    regret_percent,
    risk_ratio,
)
from spade_jax.report.paper.tables import Runs
from spade_jax.studies.cost import SOLVES

TOLERANCE = 2  # standard errors
LARGE_N = (
    "The paper's value is a formula for large n. At this n, estimating the design's covariance "
    "adds more to the free fit's risk than to the hard fit's."
)
UNGATED = (
    "The supplement's ratios are not those of the paper's own first table. Compare the rows for "
    "the ungated estimator."
)
OWN_PROTOCOL = (
    "The paper gives no sizes, noise or grid for this study, and these numbers depend on them. "
    "Ours is another experiment of the same kind."
)
INFERRED = (
    "The settings that we inferred may not be quite the paper's. Sampling error may be the whole "
    "cause."
)
TRAINING = (
    "The paper does not say how its network was trained, and the error depends on that. Ours has "
    "weight decay, a warm-up and a cosine decay of the learning rate."
)


class Claim(NamedTuple):
    """A published number, and our estimate of the same thing."""

    name: str
    paper: str  # as printed, so that its rounding is known
    ours: Estimate
    replications: float  # the paper's; infinite for a formula
    cause: str = ""  # what would explain a difference

    @property
    def error(self) -> float:
        """The standard error of the difference. The paper's share is ours at its replications."""
        return self.ours.se * math.sqrt(1 + self.ours.replications / self.replications)

    @property
    def gap(self) -> float:
        """Ours less the paper's, in standard errors, after allowing for the paper's rounding.

        >>> round(Claim("risk", "0.25", Estimate(0.285, 0.01, 100), math.inf).gap, 6)
        3.0
        """
        difference = self.ours.mean - float(self.paper)
        beyond = abs(difference) - 0.5 * 10.0 ** -len(self.paper.partition(".")[2])
        if beyond <= 0:
            return 0.0
        return math.copysign(beyond / self.error if self.error else math.inf, difference)

    @property
    def agrees(self) -> bool:
        return abs(self.gap) <= TOLERANCE


def claims(runs: Runs) -> dict[str, list[Claim]]:
    """The claims of each study."""
    readers = {
        "prototype": _prototype,
        "reservoir": _linear_prior,
        "pendulum": _linear_prior,
        "duffing": _duffing,
        "selection": _selection,
        "subset": _subset,
    }
    counts = dict.fromkeys(readers, published.ASSUMED_REPLICATIONS) | published.REPLICATIONS
    return {name: list(read(runs[name], counts[name])) for name, read in readers.items()}


def _label(method: str) -> str:
    return style.look_of(method).label


def _prototype(results: Results, count: int) -> Iterator[Claim]:
    yield Claim("crossover δ", published.CROSSOVER, crossover(results), math.inf, LARGE_N)
    for delta, row in published.PROTOTYPE_RISK.items():
        for method, paper in zip(published.PROTOTYPE_METHODS, row.split(), strict=True):
            ours = estimate(results, "risk", method, delta=delta)
            cause = "The paper does not list its penalties." if method == "cv" else ""
            yield Claim(f"risk at δ = {delta:g}: {_label(method)}", paper, ours, count, cause)
    for method, paper in published.REGRET_PERCENT.items():
        ours = regret_percent(results, method, delta=0.0)
        yield Claim(f"regret at δ = 0, % of the free risk: {_label(method)}", paper, ours, count)
    for delta, paper in published.REJECTIONS.items():
        ours = estimate(results, "reject", delta=delta)
        yield Claim(f"share rejected at δ = {delta:g}", paper, ours, count)
    solves = Estimate(SOLVES, 0, 1)
    yield Claim("solves of cross-validation, by design", published.CV_SOLVES, solves, math.inf)
    for place, ratios, method, cause in (
        ("text", published.CV_RATIO_IN_TEXT, "spade_euclidean", ""),
        ("supplement", published.CV_RATIO_IN_SUPPLEMENT, "spade_euclidean", UNGATED),
        ("supplement", published.CV_RATIO_IN_SUPPLEMENT, "adaptive_euclidean", ""),
    ):
        for delta, paper in ratios.items():
            name = f"risk over cross-validation's at δ = {delta:g} ({place}): {_label(method)}"
            yield Claim(name, paper, risk_ratio(results, method, "cv", delta=delta), count, cause)


def _linear_prior(results: Results, count: int) -> Iterator[Claim]:
    regret, least, greatest = published.LINEAR_PRIORS[results.config.study].split()
    for loss, prediction in ("risk", False), ("prediction error", True):
        ours = regret_percent(results, "held_out", prediction)
        yield Claim(f"mean regret, % of the free {loss}", regret, ours, count, OWN_PROTOCOL)
    ((axis, values),) = results.config.grid.items()
    for paper, value in (least, min(values)), (greatest, max(values)):
        ours = estimate(results, "shrinkage", "held_out", **{axis: value})
        name = f"share kept at {'δ' if axis == 'delta' else 'γ'} = {value:g}"
        yield Claim(name, paper, ours, count, OWN_PROTOCOL)


def _duffing(results: Results, count: int) -> Iterator[Claim]:
    simulated = style.methods_of(results, "rmse", published.DUFFING_METHODS)
    for gamma, row in published.DUFFING_RMSE.items():
        for method, paper in zip(published.DUFFING_METHODS, row.split(), strict=True):
            if method in simulated:
                ours = estimate(results, "rmse", method, gamma=gamma)
                cause = TRAINING if method == "mlp" else ""
                yield Claim(f"RMSE at γ = {gamma:g}: {_label(method)}", paper, ours, count, cause)


def _selection(results: Results, count: int) -> Iterator[Claim]:
    for regime in results.config.grid["regime"]:
        ours = estimate(results, "accuracy", regime=regime).percent()
        yield Claim(f"accuracy, %: {regime}", published.ACCURACY_PERCENT, ours, count)


def _subset(results: Results, count: int) -> Iterator[Claim]:
    names = {"fdr": "false discovery rate", "power": "power", "exact": "exact recovery"}
    for q, row in published.SUBSET_RATES.items():
        for metric, paper in zip(published.SUBSET_METRICS, row.split(), strict=True):
            ours = estimate(results, metric, q=q)
            cause = "" if metric == "fdr" else INFERRED
            yield Claim(f"{names[metric]} at q = {q:g}", paper, ours, count, cause)
    q = published.SUBSET_RISK_LEVEL
    for method, paper in published.SUBSET_RISK.items():
        ours = estimate(results, "risk", method, q=q)
        yield Claim(f"risk at q = {q:g}: {_label(method)}", paper, ours, count, INFERRED)
    risk = estimate(results, "risk", q=q)
    error = risk.se * math.sqrt(risk.replications / count)
    # The standard error of a standard deviation, in the normal approximation.
    ours = Estimate(error, error / math.sqrt(2 * risk.replications), risk.replications)
    name = f"standard error of SPADE's risk in {count} replications"
    yield Claim(name, published.SUBSET_RISK_ERROR, ours, count, INFERRED)
