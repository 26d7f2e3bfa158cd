"""The minimax rule beside the gate, the ungated rule and cross-validation.

The designs are those of the prototype and of the pendulum. Regret is against the soft oracle.
"""

from typing import Any, Literal

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray
from pydantic import Field

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels.primitives.linalg import squared_norm
from spade_jax.studies._shared import rivals
from spade_jax.studies._shared.rivals import folds_of, ridge_path
from spade_jax.studies._shared.sweep import error_sweep

METHODS = ("free", "spade", "adaptive", "minimax", "cv", "soft_oracle")
# The coefficients of a 4 by 4 operator, and those of its skew-symmetric part.
SIZE, SKEW = 16, 6


class RuleSettings(mc.Settings):
    model: Literal["prototype", "pendulum"]
    samples: int = Field(gt=2 * SIZE, le=10**6)
    sigma: float = Field(ge=1e-6, le=1e6)
    alpha: float = Field(gt=0, lt=1)
    distance: float = Field(ge=0, le=1e6)


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """The squared error of each rule's coefficients on one data set."""
    design_key, noise_key, step_key = mc.split(key, 3)
    if point.model == "prototype":
        Phi, kept = mc.normal(design_key, (point.samples, SIZE)), SKEW
    else:
        angle, momentum = mc.uniform(design_key, (2, point.samples), -1.0, 1.0)
        Phi, kept = jnp.column_stack([jnp.sin(jnp.pi * angle), 2 * momentum]), 1
    z = point.sigma * mc.normal(noise_key, (point.samples,))
    step = jnp.pad(mc.normal(step_key, (Phi.shape[1] - kept,)), (kept, 0))
    step /= jnp.sqrt(squared_norm(step))
    factor = kernels.cholesky_factor(Phi, z)
    silent = factor._replace(whitened=jnp.zeros_like(step))
    noise = kernels.split_aligned(factor, kept)
    signal = kernels.split_aligned(kernels.add_signal(silent, step), kept)
    errors = error_sweep(noise, signal, step).at(point.distance)
    best_weight = rivals.soft_oracle_weight(signal, point.distance, point.sigma)
    _, scores = rivals.common_scores(errors, best_weight, point.alpha, point.samples)
    scores["minimax"] = rivals.decision_score(kernels.decide(errors, rule="minimax"))
    free_block2 = squared_norm(noise.free[kept:] + point.distance * step[kept:])
    scores["cv"] = ridge_path(folds_of(Phi, z), step, kept).score_at(point.distance, free_block2)
    return {
        "risk": {name: scores[name].loss for name in METHODS},
        "regret": {name: scores[name].loss - scores["soft_oracle"].loss for name in METHODS[:-1]},
        "status": errors.status,
    }


STUDY = mc.Study(trial, RuleSettings, static=("alpha",))
