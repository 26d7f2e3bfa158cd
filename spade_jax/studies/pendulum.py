"""A no-damping prior on the pendulum ``p' = -sin(q) - gamma p``, with the held-out plug-in."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray
from pydantic import Field

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels.primitives.linalg import matmul
from spade_jax.studies._shared.sweep import CalibrationSettings, HeldOut, compare_methods


class PendulumSettings(CalibrationSettings):
    largest_momentum: float = Field(ge=1e-3, le=1e3)
    gamma: float = Field(ge=0, le=1e6)


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """The losses of each method on one data set, whose last rows are held out."""
    states_key, noise_key = mc.split(key)
    fitted, rows = point.samples, point.samples + point.held_out
    angle, momentum = mc.uniform(states_key, (2, rows), -1.0, 1.0)
    Phi = jnp.column_stack([jnp.sin(jnp.pi * angle), point.largest_momentum * momentum])
    noise = point.sigma * mc.normal(noise_key, (rows,))
    gravity, damping = -jnp.eye(2)
    factor = kernels.cholesky_factor(Phi[:fitted], noise[:fitted])
    held_out = HeldOut(lambda errors: matmul(errors, Phi[fitted:].T), noise[fitted:])
    methods = compare_methods(factor, 1, damping, point.gamma, held_out)
    # The two features are uncorrelated, and these are their root mean squares.
    sizes = jnp.array([[2**-0.5, point.largest_momentum * 3**-0.5]])

    def details() -> dict[str, Any]:
        thetas = {name: gravity + theta for name, theta in methods.fits(point.alpha).items()}
        z = matmul(Phi, thetas["theta_truth"]) + noise
        unseen = {"Phi_held_out": Phi[fitted:], "z_held_out": z[fitted:]}
        return {"Phi": Phi[:fitted], "z": z[:fitted]} | unseen | thetas

    outputs = methods.outputs(point, lambda errors: errors, lambda errors: errors * sizes)
    return outputs | {"details": details}


STUDY = mc.Study(trial, PendulumSettings, static=("alpha",))
