"""The level, the power and the risk of SPADE on models that are nonlinear in their parameters.

The truth starts on the prior, and one parameter moves ``distance`` standard errors away from it.
``noise`` multiplies the usual noise: the larger it is, the more the model's curvature shows.
"""

from functools import cache
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from pydantic import Field

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.priors.law import in_float64
from spade_jax.studies._shared.curves import CASES, Case


class NonlinearSettings(mc.Settings):
    model: Literal["cosine", "hill", "pendulum"]
    noise: float = Field(gt=0, le=1e3)
    distance: float = Field(ge=0, le=1e3)
    alpha: float = Field(gt=0, lt=1)


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, dict[str, Array] | Array]:
    """Whether the prior is rejected, and each estimate's loss in variances of the noise."""
    case = CASES[point.model]
    sigma = point.noise * case.sigma
    moved = np.eye(len(case.truth))[case.constrained[0]] * _error_per_noise(point.model)
    exact = case.measure(case.truth.copy() + point.distance * sigma * moved)
    y = exact + sigma * mc.normal(key, exact.shape)
    x, y, start, exact = case.arrange(y, exact)
    decision = kernels.spade_model(case.model, x, y, start, _prior(case, len(start)), point.alpha)
    estimates = {"free": decision.theta_free, "hard": decision.theta_hard, "spade": decision.theta}
    return {
        "reject": {"spade": decision.rejected},
        "risk": {
            name: jnp.sum((case.model(theta, x) - exact) ** 2) / sigma**2
            for name, theta in estimates.items()
        },
        "status": decision.status,
    }


def _prior(case: Case, size: int) -> kernels.Prior:
    places = list(case.constrained)
    return kernels.Prior.from_constraints(np.eye(size)[places], case.truth[places])


@cache
def _error_per_noise(name: str) -> float:
    """How far the moved parameter must go for a noncentrality of 1, with noise of 1."""
    case = CASES[name]

    def slopes() -> Array:
        exact = case.measure(jnp.array(case.truth.tolist()))
        x, _, start, _ = case.arrange(exact, exact)
        theta = jnp.asarray(start).at[: len(case.truth)].set(case.truth.copy())
        return jax.jacfwd(case.model)(theta, x).reshape(-1, len(theta))

    jacobian = np.asarray(in_float64(jax.jit(slopes)))
    others = np.delete(jacobian, case.constrained, axis=1)
    return float(np.linalg.lstsq(others, jacobian[:, case.constrained[0]])[1][0] ** -0.5)


STUDY = mc.Study(trial, NonlinearSettings)
