"""What every decision finds: the estimates, their errors, and the noise."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from spade_jax._checks import checked_choice
from spade_jax.decisions._diagnostics.residuals import Residuals
from spade_jax.decisions._regression.model import Model
from spade_jax.decisions._regression.problem import Problem
from spade_jax.decisions._regression.testing import Errors, Test
from spade_jax.kernels import Split, Status

Coefficients = Float[np.ndarray, " p"]


class GoodnessOfFit(NamedTuple):
    """The free fit's misfit in units of the known errors."""

    chi2: float
    df: int
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The estimates, and what is known of the noise."""

    names: tuple[str, ...]
    theta: Coefficients
    theta_free: Coefficients
    theta_hard: Coefficients  # obeys the prior, the selected structure or the kept laws
    se_free: Coefficients
    se_hard: Coefficients
    sigma2: float | Float[np.ndarray, " responses"]
    rows: int
    covariance: str
    lags: int | None
    clusters: int | None
    weighted: bool
    noise_free: bool
    inaccurate: bool  # the terms are so nearly collinear that fewer than 8 digits may be right
    residuals: Residuals = field(repr=False)
    responses: tuple[str, ...] = field(repr=False)  # their names, if there are several
    _: KW_ONLY
    bootstrap: int | None = None  # the patterns of signs behind each p-value
    autoregression: tuple[float, ...] = ()  # of the noise on its earlier values
    goodness_of_fit: GoodnessOfFit | None = None  # with known errors
    _problem: Problem = field(repr=False)
    _errors: tuple[Errors, Errors] = field(repr=False)  # of the free and the hard fit
    _model: Model | None = field(default=None, repr=False)  # from a table to its design

    @property
    def coefficients(self) -> dict[str, dict[str, float]]:
        """The ``"free"``, ``"hard"`` and ``"spade"`` estimates, each by name."""
        estimates = {"free": self.theta_free, "hard": self.theta_hard, "spade": self.theta}
        return {
            kind: dict(zip(self.names, theta.tolist(), strict=True))
            for kind, theta in estimates.items()
        }

    def estimate(self, name: str = "spade") -> Coefficients:
        """The coefficients of the ``"free"``, ``"hard"`` or ``"spade"`` estimate."""
        estimates = {"spade": self.theta, "free": self.theta_free, "hard": self.theta_hard}
        return estimates[checked_choice(name, "estimate", tuple(estimates))]


def estimates_of(
    problem: Problem, test: Test, theta: ArrayLike, imposed: tuple[Split, Errors] | None = None
) -> dict[str, Any]:
    """The fields of ``Estimates``. The hard fit is the test's, unless another is ``imposed``."""
    parts, hard_errors = imposed or (test.parts, test.errors[1])
    with np.errstate(over="ignore"):
        variances = problem.sigma**2
    noise, origin = problem.noise, problem.origin
    coefficients = getattr(problem.free, "coefficients", np.zeros(0))
    return {
        "names": problem.names.coefficients,
        "theta": theta + origin,
        "theta_free": test.parts.free + origin,
        "theta_hard": parts.hard + origin,
        "se_free": test.errors[0].se,
        "se_hard": hard_errors.se,
        "sigma2": float(variances[0]) if len(variances) == 1 else variances,
        "rows": len(problem.residuals.values),
        "covariance": noise.name,
        "lags": noise.lags,
        "clusters": noise.clusters,
        "weighted": problem.weighted,
        "noise_free": bool(test.decision.noise_free),
        "inaccurate": bool(problem.free.joint.status == Status.INACCURATE),
        "residuals": problem.residuals,
        "responses": _response_names(problem),
        "bootstrap": None if problem.noise_free else noise.patterns,
        "autoregression": () if problem.noise_free else tuple(coefficients[: noise.lags].tolist()),
        "goodness_of_fit": _goodness_of_fit(problem) if problem.known else None,
        "_problem": problem,
        "_errors": (test.errors[0], hard_errors),
    }


def _response_names(problem: Problem) -> tuple[str, ...]:
    """Coefficients such as ``A[0,1]`` name no responses, so these are then numbered."""
    count, named = len(problem.unit), problem.names.equations
    return (
        () if count == 1 else named if len(named) == count else tuple(f"z{i}" for i in range(count))
    )


def _goodness_of_fit(problem: Problem) -> GoodnessOfFit:
    values = problem.residuals.values
    chi2, df = float(np.sum(values**2)), len(values) - problem.residuals.coefficient_count
    return GoodnessOfFit(chi2, df, float(special.chdtrc(df, chi2)) if df else np.nan)
