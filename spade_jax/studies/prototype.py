"""A skew-symmetry prior on a linear operator whose symmetric part has length delta.

A standard normal design looks the same in any orthonormal coordinates, so the trial works in
those whose first ``kept`` span the skew-symmetric matrices.
"""

from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from pydantic import Field, model_validator

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels.primitives.linalg import matmul, squared_norm
from spade_jax.montecarlo.samplers import sample_folds_given_factor, sample_rows_given_factor
from spade_jax.studies._shared import rivals
from spade_jax.studies._shared.rivals import FOLDS, folds_of, ridge_path
from spade_jax.studies._shared.sweep import error_sweep

Method = Literal[
    "free",
    "hard",
    "adaptive",
    "spade",
    "adaptive_euclidean",
    "spade_euclidean",
    "oracle",
    "soft_oracle",
    "cv",
    "bic",
]


class PrototypeSettings(mc.Settings):
    dimension: int = Field(ge=2, le=32)
    samples: int = Field(le=10**9)
    sigma: float = Field(ge=1e-12, le=1e12)
    alpha: float = Field(gt=0, lt=1)
    sampler: Literal["factor", "rows"]
    methods: list[Method] = Field(min_length=1)
    delta: float = Field(ge=0, le=1e12)

    @model_validator(mode="after")
    def _enough_samples(self) -> Self:
        size = self.dimension**2
        if self.samples <= size:
            raise ValueError(
                f"'samples' is {self.samples}, but dimension {self.dimension} has p = {size} "
                f"coefficients. Give more than {size} samples."
            )
        return self


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """The loss of each method on one data set."""
    size, kept = point.dimension**2, point.dimension * (point.dimension - 1) // 2
    data_key, rows_key, step_key, skew_key = mc.split(key, 4)
    rows: tuple[Array, Array] | None
    if point.sampler == "rows":
        rows = mc.gaussian_rows(data_key, point.samples, size, point.sigma)
        factor = kernels.cholesky_factor(*rows)
    else:
        rows = None
        factor = mc.gaussian_factor(data_key, point.samples, size, point.sigma)

    step = jnp.pad(_direction(step_key, size - kept), (kept, 0))
    noise = kernels.split_aligned(factor, kept)
    silent = factor._replace(whitened=jnp.zeros(size))
    signal = kernels.split_aligned(kernels.add_signal(silent, step), kept)
    prior = kernels.Prior.from_basis(np.eye(size, kept))
    normal = kernels.euclidean_block(factor, prior, noise.free)
    wants_euclidean = any("euclidean" in method for method in point.methods)
    sweep = error_sweep(noise, signal, step, (normal.block, step) if wants_euclidean else ())

    errors = sweep.at(point.delta)
    best_weight = rivals.soft_oracle_weight(signal, point.delta, point.sigma)
    spade, scores = rivals.common_scores(errors, best_weight, point.alpha, point.samples)
    if wants_euclidean:
        block = sweep.euclidean_at(point.delta, normal.spread)
        for name, gate in ("adaptive_euclidean", False), ("spade_euclidean", True):
            decision = kernels.decide(errors, point.alpha, gate=gate, euclidean=block)
            scores[name] = rivals.decision_score(decision)
    if "cv" in point.methods:
        folds = folds_of(*rows) if rows else sample_folds_given_factor(rows_key, factor, FOLDS)
        free_block2 = squared_norm(noise.free[kept:] + point.delta * step[kept:])
        scores["cv"] = ridge_path(folds, step, kept).score_at(point.delta, free_block2)

    def details() -> dict[str, Any]:
        truth = jnp.pad(_direction(skew_key, kept), (0, size - kept)) + point.delta * step
        return _as_matrices(
            *(rows or sample_rows_given_factor(rows_key, factor, FOLDS)), truth, prior, point
        )

    return {
        "risk": {name: scores[name].loss for name in point.methods},
        "regret": {name: scores[name].loss - scores["oracle"].loss for name in point.methods},
        "shrinkage": {name: scores[name].shrinkage for name in point.methods},
        "reject": {"spade": spade.rejected},
        "status": errors.status,
        "details": details,
    }


def _direction(key: PRNGKeyArray, size: int) -> Float[Array, " size"]:
    vector = mc.normal(key, (size,))
    return vector / jnp.sqrt(squared_norm(vector))


def _as_matrices(
    Phi: Array, noise: Array, truth: Array, prior: kernels.Prior, point: mc.Point
) -> dict[str, Array]:
    """One data set and its fits, with coefficients as the entries of the operator, by rows."""
    size, side = len(truth), point.dimension
    transposition = np.eye(size).reshape(side, side, size).swapaxes(0, 1).reshape(size, size)
    # Skew-symmetric matrices have eigenvalue -1 under transposition, so they come first.
    axes = jnp.asarray(np.linalg.eigh(transposition).eigenvectors.T, truth.dtype)
    z = matmul(Phi, truth) + noise
    fit = kernels.spade(Phi, z, prior, point.alpha)
    thetas = {"truth": truth, "free": fit.theta_free, "hard": fit.theta_hard, "spade": fit.theta}
    entries = {f"theta_{name}": matmul(theta, axes) for name, theta in thetas.items()}
    return {"Phi": matmul(Phi, axes), "z": z, "f_statistic": fit.f_statistic} | entries


STUDY = mc.Study(trial, PrototypeSettings, static=("alpha",))
