"""What every decision finds: the estimates, their errors, and the noise."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from spade_jax.decisions._diagnostics.residuals import Residuals
from spade_jax.decisions._regression.problem import Problem
from spade_jax.kernels import Prior, Status

Coefficients = Float[np.ndarray, " p"]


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

    @property
    def coefficients(self) -> dict[str, dict[str, float]]:
        """The ``"free"``, ``"hard"`` and ``"spade"`` estimates, each by name."""
        estimates = {"free": self.theta_free, "hard": self.theta_hard, "spade": self.theta}
        return {
            kind: dict(zip(self.names, theta.tolist(), strict=True))
            for kind, theta in estimates.items()
        }


def estimates_of(problem: Problem, test: Any, theta: ArrayLike, imposed: Prior) -> dict[str, Any]:
    """The fields of ``Estimates``, from values in the kernels' units and any prior's test."""
    hard, hard_root = problem.restricted(imposed)
    with np.errstate(over="ignore"):
        variances = problem.sigma**2
    return {
        "names": problem.names.coefficients,
        "theta": theta / problem.scale,
        "theta_free": test.theta_free / problem.scale,
        "theta_hard": hard / problem.scale,
        "se_free": np.linalg.norm(problem.covariance_root, axis=1) / problem.scale,
        "se_hard": np.linalg.norm(hard_root, axis=1) / problem.scale,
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
    }
