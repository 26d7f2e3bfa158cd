"""A conservation law on the readout of ill-conditioned random features, with the held-out plug-in.

Compartments exchange a total and leak it at rate delta: ``x' = mean(x) - x - delta x``. The truth
is the readout closest to that field. The trial mixes the equations so that the last is that of the
total, whose readout the prior sets to zero.
"""

from functools import cache
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from pydantic import Field, model_validator

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels.primitives.linalg import matmul
from spade_jax.studies._shared.oscillator import quadrature, sample_noise_given_factor
from spade_jax.studies._shared.sweep import CalibrationSettings, HeldOut, compare_methods

NODES = 12  # a side, for means over the states
# Beyond this, samples of the features begin to lose half their digits in a float64 QR.
LARGEST_CONDITION = 1e7


class Reservoir(NamedTuple):
    """Fixed features of contents between 0 and 1, and what follows from them."""

    weights: np.ndarray  # (compartments, units)
    biases: np.ndarray
    root: np.ndarray  # |root @ readout| is the root mean square of that readout
    contents: np.ndarray  # (compartments, units): the readouts closest to the contents themselves

    def features(self, states: Any) -> Any:
        return jnp.tanh(matmul(states - 0.5, self.weights) + self.biases[None])


class ReservoirSettings(CalibrationSettings):
    compartments: int = Field(ge=2, le=4)
    units: int = Field(ge=1, le=100)
    gain: float = Field(gt=0, le=4)
    reservoir_seed: int = Field(ge=0)
    delta: float = Field(ge=0, le=1e6)

    @model_validator(mode="after")
    def _can_be_fitted(self) -> Self:
        if self.samples <= self.units:
            raise ValueError(
                f"'samples' is {self.samples}, but each equation has {self.units} coefficients. "
                f"Give more than {self.units} samples."
            )
        condition = np.linalg.cond(reservoir_for(dict(self)).root)
        if condition > LARGEST_CONDITION:
            raise ValueError(
                f"The features have a condition number of {condition:.2g}; the limit is "
                f"{LARGEST_CONDITION:g}. Raise 'gain' or lower 'units'."
            )
        return self


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """The losses of each method on one data set. Its risk is that of the field, per component."""
    reservoir, count, fitted = reservoir_for(point), point.compartments, point.samples
    states_key, noise_key, held_out_key, rows_key = mc.split(key, 4)
    states = mc.uniform(states_key, (fitted + point.held_out, count))
    features = reservoir.features(states)
    one_equation = kernels.qr_factor(features[:fitted], jnp.zeros(fitted))
    design = one_equation._replace(
        lower=jnp.kron(jnp.eye(count), one_equation.lower),
        whitened=jnp.zeros(count * point.units),
        rows=count * fitted,
    )
    factor = mc.noise_factor(noise_key, design, point.sigma)

    def times(matrix: Any, readouts: Float[Array, "c p"]) -> Float[Array, "c q"]:
        return matmul(readouts.reshape(-1, point.units), matrix.T).reshape(len(readouts), -1)

    def field(errors: Float[Array, "c p"]) -> Float[Array, "c p"]:
        return times(reservoir.root * count**-0.5, errors)

    mixing = np.linalg.qr(np.ones((count, 1)), mode="complete").Q.T[::-1]
    leak = jnp.asarray(-mixing @ reservoir.contents, float).ravel()
    unseen_noise = point.sigma * mc.normal(held_out_key, (count * point.held_out,))
    held_out = HeldOut(lambda errors: times(features[fitted:], errors), unseen_noise)
    methods = compare_methods(factor, (count - 1) * point.units, leak, point.delta, held_out)

    def details() -> dict[str, Any]:
        def unmixed(vector: Array) -> Array:
            return matmul(mixing.T, vector.reshape(count, -1)).ravel()

        exchange = jnp.asarray(reservoir.contents.mean(axis=0) - reservoir.contents, float).ravel()
        thetas = {name: exchange + unmixed(c) for name, c in methods.fits(point.alpha).items()}
        Phi, unseen = (jnp.kron(jnp.eye(count), rows) for rows in jnp.split(features, [fitted]))
        z = matmul(Phi, thetas["theta_truth"]) + unmixed(
            sample_noise_given_factor(rows_key, Phi, factor)
        )
        unseen_z = matmul(unseen, thetas["theta_truth"]) + unmixed(unseen_noise)
        data = {"x": states[:fitted], "Phi": Phi, "z": z}
        return data | {"Phi_held_out": unseen, "z_held_out": unseen_z} | thetas

    return methods.outputs(point, field, field) | {"details": details}


def reservoir_for(settings: Any) -> Reservoir:
    """The reservoir that these settings describe. It is the same in every replication."""
    built = _built(*(settings[key] for key in ("compartments", "units", "gain", "reservoir_seed")))
    # JAX would reuse its float32 conversion of the same arrays in a later float64 run.
    return Reservoir(*map(np.array, built))


@cache
def _built(compartments: int, units: int, gain: float, seed: int) -> Reservoir:
    generator = np.random.default_rng(seed)
    weights = gain * generator.standard_normal((compartments, units))
    biases = generator.standard_normal(units)
    centred, shares = quadrature(0.5, NODES, compartments)
    scale = np.sqrt(shares)[:, None]
    frame, root = np.linalg.qr(scale * np.tanh(centred @ weights + biases))
    contents = np.linalg.lstsq(root, frame.T @ (scale * (centred + 0.5)))[0].T
    return Reservoir(weights, biases, root, contents)


STUDY = mc.Study(trial, ReservoirSettings, static=("alpha", "gain"))
