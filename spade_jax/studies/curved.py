"""The level, the power and the risk of curved and one-sided priors, on a normal design.

The truth starts on the prior and moves ``distance`` standard errors away from it. ``size`` is how
many standard errors its coefficients are from zero: the smaller, the more the curvature shows.
"""

from functools import cache
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from pydantic import Field

from spade_jax import kernels, priors
from spade_jax import montecarlo as mc
from spade_jax.studies._shared.sweep import risks_of


class CurvedSettings(mc.Settings):
    law: Literal["product", "geometric", "orthogonal", "low_rank", "bounds"]
    samples: int = Field(ge=20, le=10**9)
    size: float = Field(gt=0, le=1e6)
    distance: float = Field(ge=0, le=1e6)
    alpha: float = Field(gt=0, lt=1)


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """Whether the prior is rejected, and each estimate's loss in variances of the noise."""
    prior, *vectors = _law(point.law)
    obeying, away = map(np.array, vectors)  # or JAX would reuse their conversion to float32
    truth = (point.size * obeying + point.distance * away / np.linalg.norm(away)) / point.size
    sigma = point.samples**0.5 / point.size
    factor = kernels.add_signal(mc.gaussian_factor(key, point.samples, prior.size, sigma), truth)
    decision = kernels.spade_from_factor(factor, prior, point.alpha)
    return {
        "reject": {"spade": decision.rejected},
        "risk": {name: loss / sigma**2 for name, loss in risks_of(decision, factor, truth).items()},
        "status": decision.status,
    }


@cache
def _law(name: str) -> tuple[Any, np.ndarray, np.ndarray]:
    """The prior, a point of it with coefficients near 1, and a normal to it there."""
    match name:
        case "product":
            return (
                priors.from_text("[x] * [y] = 1", "x, y, w"),
                np.array([2, 0.5, 1]),
                np.array([1.0, 4, 0]),
            )
        case "geometric":
            prior = priors.from_function(
                lambda free: free[0] * free[1] ** jnp.arange(5), [1.0, 0.5]
            )
            return prior, 0.8 ** np.arange(5), np.array([0.64, -1.6, 1, 0, 0])
        case "orthogonal":
            rotation = np.array([2.0, -1, 2, 2, 2, -1, -1, 2, 2]) / 3
            return priors.orthogonal(3), rotation, rotation
        case "low_rank":
            return (
                priors.low_rank((3, 4), 1),
                np.ones(12),
                np.outer([1.0, -1, 0], [1, -1, 0, 0]).ravel(),
            )
    # Three coefficients lie on their bounds, where the test rejects the most.
    return priors.inequalities(np.eye(3, 4)), np.array([0.0, 0, 0, 1]), -np.eye(4)[0]


STUDY = mc.Study(trial, CurvedSettings)
