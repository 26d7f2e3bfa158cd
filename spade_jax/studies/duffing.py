"""A Hamiltonian prior on Duffing's oscillator, whose damping gamma violates it.

The error is the root mean square, per component, between the fitted field and the true one over
the whole square of states: what ever more fresh test points would give.
"""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from pydantic import Field

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels.primitives.linalg import matmul, squared_norm
from spade_jax.studies._shared import oscillator, rivals
from spade_jax.studies._shared.oscillator import quadrature
from spade_jax.studies._shared.rivals import folds_of, ridge_path
from spade_jax.studies._shared.sweep import error_sweep

Method = Literal["free", "hard", "adaptive", "spade", "oracle", "soft_oracle", "cv", "bic"]
# The network is no polynomial, so its error is averaged over this many nodes a side.
MLP_NODES = 48


class DuffingSettings(oscillator.OscillatorSettings):
    methods: list[Method] = Field(min_length=1)
    mlp_replications: int = Field(ge=0)
    mlp_steps: int = Field(ge=2, le=10**6)
    gamma: float = Field(ge=0, le=1e6)


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """The error of each linear method on one data set."""
    frame = oscillator.frame_for(point.half_width)
    sample = oscillator.draw(key, point, frame)
    kept, step = frame.hamiltonian, frame.coordinates(oscillator.force("p"))
    noise = kernels.split_aligned(sample.factor, kept)
    silent = sample.factor._replace(whitened=jnp.zeros_like(step))
    signal = kernels.split_aligned(kernels.add_signal(silent, step), kept)

    errors = error_sweep(noise, signal, step).at(point.gamma)
    best_weight = rivals.soft_oracle_weight(signal, point.gamma, point.sigma)
    spade, scores = rivals.common_scores(errors, best_weight, point.alpha, 2 * point.samples)
    if "cv" in point.methods:
        free_block2 = squared_norm(noise.free[kept:] + point.gamma * step[kept:])
        path = ridge_path(folds_of(*sample.rows(frame)), step, kept)
        scores["cv"] = path.score_at(point.gamma, free_block2)

    def details() -> dict[str, Any]:
        fit = kernels.decide(kernels.superpose(noise, signal, point.gamma), point.alpha)
        fits = {
            "theta_free": fit.theta_free,
            "theta_hard": fit.theta_hard,
            "theta_spade": fit.theta,
        }
        conservative = jnp.asarray(oscillator.CONSERVATIVE, float)
        thetas = {name: conservative + frame.coefficients(c) for name, c in fits.items()}
        return sample.details(frame, _truth(point)) | thetas | {"f_statistic": fit.f_statistic}

    return {
        "rmse": {name: jnp.sqrt(scores[name].loss) for name in point.methods},
        "shrinkage": {name: scores[name].shrinkage for name in point.methods},
        "reject": {"spade": spade.rejected},
        "status": errors.status,
        "details": details,
    }


def mlp_trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """The error of the network, trained on the data that ``trial`` draws from the same key."""
    from spade_jax.nn import fit_mlp  # Flax is slow to import

    frame = oscillator.frame_for(point.half_width)
    sample, truth = oscillator.draw(key, point, frame), _truth(point)
    weights_key = mc.split(key, 4)[-1]  # the first three drew the data
    dxdt = sample.derivatives(frame, truth)
    network = fit_mlp(weights_key, sample.states, dxdt, steps=point.mlp_steps)
    states, weights = (
        jnp.asarray(array, float) for array in quadrature(point.half_width, MLP_NODES)
    )
    fitted = network(states.astype(np.float32)).astype(float)
    squares = squared_norm(fitted - oscillator.BASIS.field(truth)(states))
    return {"rmse": {"mlp": jnp.sqrt(matmul(weights, squares) / 2)}}


def _truth(point: mc.Point) -> Float[Array, " p"]:
    return oscillator.CONSERVATIVE + point.gamma * oscillator.force("p")


STUDY = mc.Study(
    trial,
    DuffingSettings,
    static=("alpha", "half_width"),
    costly_trial=mlp_trial,
    costly_replications="mlp_replications",
)
