"""A linear law on a neural field, which ``gamma`` breaks by about that share of its size.

For the Hamiltonian law, the field is that of beads on wavy wires, and ``gamma`` is their damping.
"""

from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from pydantic import Field, PositiveInt

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels import Status
from spade_jax.kernels.primitives.linalg import matmul, squared_norm
from spade_jax.nn.spans import SEPARABLE, as_vectors, longest_first, on_each_axis, remainder
from spade_jax.nn.verdict import (
    FEWEST_ROWS,
    Networks,
    Schedule,
    Verdict,
    blend,
    cross_predictions,
    train_networks,
    verdict_on,
)
from spade_jax.studies._shared.fields import draw_states, field, law_of

FRESH_STATES = 1000

Metrics = dict[str, dict[str, Array] | Array]


class NeuralFieldSettings(mc.Settings):
    law: Literal["hamiltonian", "gradient", "divergence-free", "quarter-turn", "rotation"] = (
        "hamiltonian"
    )
    beads: int = Field(ge=1, le=8)
    samples: int = Field(ge=FEWEST_ROWS, le=10**5)
    sigma: float = Field(ge=0, le=1e3)
    gamma: float = Field(ge=0, le=1e3)
    alpha: float = Field(gt=0, lt=1)
    hidden: list[PositiveInt] = Field(min_length=1)
    steps: int = Field(ge=2)
    error_replications: int = Field(ge=0)


def decisions_trial(key: PRNGKeyArray, point: mc.Point) -> Metrics:
    """What the test decides, beside the plain regression on the two networks' features."""
    x, y = draw_data(key, point)
    verdict, half = _verdict(key, x, y, point), point.samples // 2
    frozen = _trained(key, x[:half], y[:half], point)
    plain = _plain_p_value(frozen, x[half:], y[half:]) < point.alpha
    return {
        "reject": {"spade": verdict.rejected, "plain": plain},
        "shrinkage": {"spade": verdict.shrinkage},
        "violation": {"spade": verdict.violation},
        "status": verdict.status >= Status.SINGULAR,
    }


def errors_trial(key: PRNGKeyArray, point: mc.Point) -> Metrics:
    """The error at fresh states of each network, trained on every row, and of SPADE's blend."""
    x, y = draw_data(key, point)
    verdict, networks = _verdict(key, x, y, point), _trained(key, x, y, point)
    fresh = draw_states(mc.split(key, 4)[3], FRESH_STATES, point.beads)
    truth = field(fresh, point.gamma, point.law)
    lawful = "hamiltonian" if point.law == "hamiltonian" else "lawful"
    weights: dict[str, ArrayLike] = {lawful: 0.0, "mlp": 1.0, "spade": verdict.shrinkage}
    rmse = {
        name: jnp.sqrt(jnp.mean((blend(*networks, weight, fresh) - truth) ** 2))
        for name, weight in weights.items()
    }
    return {
        "rmse": rmse,
        "rmse_over_better": {"spade": rmse["spade"] / jnp.minimum(rmse[lawful], rmse["mlp"])},
        "status": verdict.status >= Status.SINGULAR,
    }


def draw_data(key: PRNGKeyArray, point: mc.Point) -> tuple[Array, Array]:
    """The states, and the field there with its noise."""
    state_key, noise_key, _, _ = mc.split(key, 4)
    x = draw_states(state_key, point.samples, point.beads)
    return x, field(x, point.gamma, point.law) + point.sigma * mc.normal(noise_key, x.shape)


def _trained(key: PRNGKeyArray, x: Array, y: Array, point: mc.Point) -> Networks:
    law, schedule = law_of(point.law, x.shape[1]), Schedule(point.hidden, point.steps)
    return train_networks(mc.split(key, 4)[2], x, y, law, schedule)


def _verdict(key: PRNGKeyArray, x: Array, y: Array, point: mc.Point) -> Verdict:
    law, schedule = law_of(point.law, x.shape[1]), Schedule(point.hidden, point.steps)
    predicted = cross_predictions(mc.split(key, 4)[2], x, y, law, schedule)
    return verdict_on(predicted, x, y, law, point.alpha)


def _plain_p_value(frozen: Networks, x: Array, y: Array) -> Array:
    """The classical F test of the MLP's features, beside the lawful network's own."""
    (lawful, mlp), noise = frozen, jnp.ones(y.shape[1], y.dtype)
    own = as_vectors(lawful.law.fields_of(lawful.trunk, x), noise)
    inside = longest_first(own, min(len(own), y.size // 3))
    others = remainder(as_vectors(on_each_axis(mlp.trunk(x), len(noise)), noise), inside)
    outside = longest_first(others, min(len(others), y.size // 3), SEPARABLE)
    residual = remainder((y - lawful(x)).ravel(), inside)
    kept, tested = (jnp.sum(squared_norm(block) > 0) for block in (inside, outside))
    extra, df = squared_norm(matmul(outside, residual)), y.size - kept - tested
    return kernels.f_p_value(extra / tested / (squared_norm(residual) - extra) * df, tested, df)


STUDY = mc.Study(
    decisions_trial,
    NeuralFieldSettings,
    costly_trial=errors_trial,
    costly_replications="error_replications",
)
