"""What ``fit``, ``select`` and ``discover`` return. Each prints as its report."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from spade_jax.decisions.diagnostics import Residuals
from spade_jax.decisions.evidence import Evidence, standard_errors
from spade_jax.decisions.problem import Problem
from spade_jax.kernels import Prior, Status

Coefficients = Float[np.ndarray, " p"]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The estimates, and what is known of the noise."""

    names: tuple[str, ...]
    theta: Coefficients
    theta_free: Coefficients
    theta_hard: Coefficients  # obeys the prior, the selected structure or the kept laws
    se_free: Coefficients
    se_hard: Coefficients
    sigma2: Any  # a float, or an array with one variance per response
    rows: int
    covariance: str
    lags: int | None
    clusters: int | None
    weighted: bool
    noise_free: bool
    inaccurate: bool  # the terms are so nearly collinear that fewer than 8 digits may be right
    residuals: Residuals = field(repr=False)

    @property
    def coefficients(self) -> dict[str, dict[str, float]]:
        """The ``"free"``, ``"hard"`` and ``"spade"`` estimates, each by name."""
        estimates = {"free": self.theta_free, "hard": self.theta_hard, "spade": self.theta}
        return {
            kind: dict(zip(self.names, theta.tolist(), strict=True))
            for kind, theta in estimates.items()
        }

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the test, each with the option to use instead."""
        from spade_jax.decisions.cautions import cautions

        return cautions(self)

    def to_dict(self) -> dict[str, Any]:
        """Every field as strict JSON data: a number that is not finite becomes None."""
        from spade_jax.decisions.record import record

        return record(self)

    def __repr__(self) -> str:
        from spade_jax.decisions.wording import report

        return report(self)


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Result, Evidence):
    """The decision on one prior."""

    rejected: bool
    shrinkage: float  # the share of the violating block kept
    alpha: float
    gate: bool
    geometry: str


@dataclass(frozen=True, eq=False, repr=False)
class SeveralResult(Result):
    """A decision between named priors."""

    tests: dict[str, Evidence]

    @property
    def p_values(self) -> dict[str, float]:
        """Each prior's p-value against the free fit, by name and unadjusted."""
        return {name: test.p_value for name, test in self.tests.items()}

    @property
    def f_statistics(self) -> dict[str, float]:
        """Each prior's F statistic, by name."""
        return {name: test.f_statistic for name, test in self.tests.items()}


@dataclass(frozen=True, eq=False, repr=False)
class SelectResult(SeveralResult):
    """The strictest structure of a chain that the data do not reject."""

    selected: str  # a name, or "free"
    shrinkage: float  # the share kept of the part outside the previous structure
    alpha: float


@dataclass(frozen=True, eq=False, repr=False)
class DiscoverResult(SeveralResult):
    """The laws that the data contradict, and an estimate that keeps the others."""

    relaxed: list[str]
    kept: list[str]
    shrinkage: dict[str, float]  # the share of each law's violation kept
    q: float
    method: str


def common_fields(
    problem: Problem, test: Any, theta: ArrayLike, hard: ArrayLike, imposed: Prior
) -> dict[str, Any]:
    """The fields of ``Result``, from values in the kernels' units and any law's test."""
    se_free, se_hard = standard_errors(problem, imposed)
    with np.errstate(over="ignore"):
        variances = problem.sigma**2
    return {
        "names": problem.names,
        "theta": theta / problem.scale,
        "theta_free": test.theta_free / problem.scale,
        "theta_hard": hard / problem.scale,
        "se_free": se_free,
        "se_hard": se_hard,
        "sigma2": float(variances[0]) if len(variances) == 1 else variances,
        "rows": len(problem.residuals.values),
        "covariance": problem.noise.covariance,
        "lags": problem.noise.lags,
        "clusters": problem.noise.cluster_count,
        "weighted": problem.weighted,
        "noise_free": bool(test.noise_free),
        "inaccurate": bool(problem.factor.status == Status.INACCURATE),
        "residuals": problem.residuals,
    }
