"""What every decision finds: the estimates, their errors, and the noise."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from spade_jax._checks import checked_choice
from spade_jax.decisions._diagnostics.residuals import Residuals
from spade_jax.decisions._regression.problem import Problem
from spade_jax.decisions._regression.testing import unmeasured
from spade_jax.kernels import Prior, Status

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
    sigma2: Any  # a float, or an array with one variance per response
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
    _problem: Any = field(default=None, repr=False)
    _imposed: Any = field(default=None, repr=False)
    _model: Any = field(default=None, repr=False)  # from a table to its design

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


def estimates_of(problem: Problem, test: Any, theta: ArrayLike, imposed: Prior) -> dict[str, Any]:
    """The fields of ``Estimates``, from values in the kernels' units and any prior's test."""
    hard, hard_root = problem.restricted(imposed)
    with np.errstate(over="ignore"):
        variances = problem.sigma**2
    noise, fit, unknown = problem.noise, problem.autoregression, unmeasured(problem)
    signs = 2 ** min(noise.cluster_count or len(problem.residuals.values), 60)
    return {
        "names": problem.names.coefficients,
        "theta": theta / problem.scale,
        "theta_free": test.theta_free / problem.scale,
        "theta_hard": hard / problem.scale,
        "se_free": _errors(problem.covariance_root, unknown) / problem.scale,
        "se_hard": _errors(hard_root, unknown) / problem.scale,
        "sigma2": float(variances[0]) if len(variances) == 1 else variances,
        "rows": len(problem.residuals.values),
        "covariance": problem.noise.covariance,
        "lags": problem.noise.lags,
        "clusters": problem.noise.cluster_count,
        "weighted": problem.weighted,
        "noise_free": bool(test.noise_free),
        "inaccurate": bool(problem.factor.status == Status.INACCURATE),
        "residuals": problem.residuals,
        "responses": problem.names.equations if len(variances) > 1 else (),
        "bootstrap": None
        if problem.noise_free
        else noise.bootstrap and min(noise.bootstrap, signs),
        "autoregression": () if fit is None else tuple(fit.coefficients[: noise.lags].tolist()),
        "goodness_of_fit": _goodness_of_fit(problem) if noise.known else None,
        "_problem": problem,
        "_imposed": imposed,
    }


def _errors(root: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    return np.where(unknown & root.any(axis=1), np.nan, np.linalg.norm(root, axis=1))


def _goodness_of_fit(problem: Problem) -> GoodnessOfFit:
    values = problem.residuals.values
    chi2, df = float(np.sum(values**2)), len(values) - len(problem.scale)
    return GoodnessOfFit(chi2, df, float(special.chdtrc(df, chi2)) if df else np.nan)
