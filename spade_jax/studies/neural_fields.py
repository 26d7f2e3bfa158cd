"""A Hamiltonian prior on neural fields: beads that slide on wavy wires, with damping gamma.

Each wire has height ``-cos(q)``, so a bead's inertia is ``1 + sin(q)**2``, and neighbours pull on
each other. The energy is neither polynomial nor a sum of kinetic and potential parts alone.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from pydantic import Field, PositiveInt

from spade_jax import montecarlo as mc
from spade_jax.kernels import Status
from spade_jax.nn.laws import HAMILTONIAN, symplectic
from spade_jax.nn.separation import separate
from spade_jax.nn.training import LEARNING_RATE, WEIGHT_DECAY
from spade_jax.nn.verdict import (
    FEWEST_ROWS,
    Networks,
    blend,
    block_test,
    in_noise_units,
    train_networks,
    verdict_on,
)

COUPLING = 0.5
LIMITS = (np.pi, 2.0)  # of the positions and of the momenta
FRESH_STATES = 1000


class BeadSettings(mc.Settings):
    beads: int = Field(ge=1, le=8)
    samples: int = Field(ge=FEWEST_ROWS, le=10**5)
    sigma: float = Field(ge=0, le=1e3)
    gamma: float = Field(ge=0, le=1e3)
    alpha: float = Field(gt=0, lt=1)
    hidden: list[PositiveInt] = Field(min_length=1)
    steps: int = Field(ge=2)


class NeuralFieldSettings(BeadSettings):
    error_replications: int = Field(ge=0)


def energy(x: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
    """The Hamiltonian of the beads. States are positions, then momenta."""
    q, p = jnp.split(x, 2, axis=-1)
    own = p**2 / (2 + 2 * jnp.sin(q) ** 2) - jnp.cos(q)
    return own.sum(axis=-1) - COUPLING * jnp.cos(jnp.diff(q)).sum(axis=-1)


def field(x: Float[Array, "n d"], gamma: Float[Array, ""] | float) -> Float[Array, "n d"]:
    """The true derivatives, with each momentum damped at the rate ``gamma``."""
    friction = x.at[:, : x.shape[1] // 2].set(0)
    return symplectic(jax.grad(lambda states: energy(states).sum())(x)) - gamma * friction


def draw_states(key: PRNGKeyArray, count: int, beads: int) -> Float[Array, "count d"]:
    """States that are uniform over a box."""
    return (2 * mc.uniform(key, (count, 2 * beads)) - 1) * np.repeat(LIMITS, beads)[None]


def decisions_trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """What the test decides, beside the plain regression on the two networks' features."""
    x, dxdt = draw_data(key, point)
    half = point.samples // 2
    frozen = train(key, x[:half], dxdt[:half], point)
    x, dxdt = x[half:], dxdt[half:]
    verdict = verdict_on(frozen, x, dxdt, point.alpha)
    features = x.shape[1] * point.hidden[-1]
    separation = separate(HAMILTONIAN, frozen.lawful.trunk, frozen.mlp, x, frozen.noise, features)
    error = in_noise_units(frozen, dxdt - frozen.lawful(x))
    plain = block_test(separation, error, point.alpha, states=None)
    return {
        "reject": {"spade": verdict.rejected, "plain": plain.rejected},
        "shrinkage": {"spade": verdict.shrinkage},
        "violation": {"spade": verdict.violation},
        "status": jnp.maximum(verdict.status, plain.status) >= Status.SINGULAR,
    }


def errors_trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """The error at fresh states of each network, trained on every row, and of SPADE's blend."""
    x, dxdt = draw_data(key, point)
    half = point.samples // 2
    verdict = verdict_on(
        train(key, x[:half], dxdt[:half], point), x[half:], dxdt[half:], point.alpha
    )
    hamiltonian, mlp, _ = train(key, x, dxdt, point)
    fresh = draw_states(mc.split(key, 4)[3], FRESH_STATES, point.beads)
    weights: dict[str, ArrayLike] = {"hamiltonian": 0.0, "mlp": 1.0, "spade": verdict.shrinkage}
    truth = field(fresh, point.gamma)
    rmse = {
        name: jnp.sqrt(jnp.mean((blend(hamiltonian, mlp, weight, fresh) - truth) ** 2))
        for name, weight in weights.items()
    }
    return {
        "rmse": rmse,
        "rmse_over_better": {
            "spade": rmse["spade"] / jnp.minimum(rmse["hamiltonian"], rmse["mlp"])
        },
        "status": verdict.status >= Status.SINGULAR,
    }


def draw_data(key: PRNGKeyArray, point: mc.Point) -> tuple[Array, Array]:
    state_key, noise_key, _, _ = mc.split(key, 4)
    x = draw_states(state_key, point.samples, point.beads)
    return x, field(x, point.gamma) + point.sigma * mc.normal(noise_key, x.shape)


def train(key: PRNGKeyArray, x: Array, dxdt: Array, point: mc.Point) -> Networks:
    schedule = (point.steps, LEARNING_RATE, WEIGHT_DECAY)
    return train_networks(mc.split(key, 4)[2], x, dxdt, HAMILTONIAN, point.hidden, *schedule)


STUDY = mc.Study(
    decisions_trial,
    NeuralFieldSettings,
    costly_trial=errors_trial,
    costly_replications="error_replications",
)
