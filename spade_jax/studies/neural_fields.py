"""A linear law on a neural field, which ``gamma`` breaks by about that share of its size.

There is a field for each law of ``nn.fit_field``, and no small polynomial fits any. All live on the
states of beads that slide on wavy wires. Each wire has height ``-cos(q)``, so a bead's inertia is
``1 + sin(q)**2``, and neighbours pull on each other. For the Hamiltonian law, ``gamma`` is their
damping.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from pydantic import Field, PositiveInt

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels import Status
from spade_jax.kernels.primitives.linalg import matmul, squared_norm
from spade_jax.nn.laws import Law, equivariance, named_law, symplectic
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

COUPLING = 0.5
LIMITS = (np.pi, 2.0)  # of the positions and of the momenta

States = Float[Array, "n d"]

FRESH_STATES = 1000

Metrics = dict[str, dict[str, Array] | Array]


def energy(x: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
    """The Hamiltonian of the beads. States are positions, then momenta."""
    q, p = jnp.split(x, 2, axis=-1)
    of_beads = p**2 / (2 + 2 * jnp.sin(q) ** 2) - jnp.cos(q)
    return of_beads.sum(axis=-1) - COUPLING * jnp.cos(jnp.diff(q)).sum(axis=-1)


def draw_states(key: PRNGKeyArray, count: int, beads: int) -> States:
    """States that are uniform over a box."""
    return (2 * mc.uniform(key, (count, 2 * beads)) - 1) * np.repeat(LIMITS, beads)[None]


def field(x: States, gamma: ArrayLike, law: str = "hamiltonian") -> States:
    """A field that obeys the law, plus a violation of about ``gamma`` times its size."""
    lawful, violation = FIELDS[law]
    return lawful(x) + gamma * violation(x)


def law_of(name: str, states: int) -> Law:
    """The law that the field of this name obeys."""
    if name == "quarter-turn":
        return equivariance([np.kron([[0, 1], [-1, 0]], np.eye(states // 2))], states)
    return named_law(name, states)


def _slopes(x: States) -> States:
    return jax.grad(lambda states: energy(states).sum())(x)


def _sheared(x: States) -> States:
    """No entry of the shear depends on its own state, so it adds no divergence."""
    return 0.9 * symplectic(_slopes(x)) + 0.4 * jnp.cos(jnp.roll(x, 1, axis=1))


def _cells(x: States) -> States:
    """An odd field, averaged with its image under the turn from (q, p) to (p, -q)."""

    def odd(at: States) -> States:
        return jnp.sin(at) * jnp.cos(jnp.roll(at, 1, axis=1) / 2) + jnp.tanh(symplectic(at)) / 2

    return (odd(x) - symplectic(odd(symplectic(x)))) / 2 * 1.2


def _vortices(x: States) -> States:
    """Each pair of states is a point in the plane, which circles and is drawn to the next one."""
    points = x[:, ::2] + 1j * x[:, 1::2]
    towards = jnp.roll(points, 1, axis=1) - points
    moves = (1.7j * jnp.exp(-(abs(points) ** 2) / 4) - 0.25) * points
    moves += towards / (2 + abs(towards) ** 2 / 2)
    return jnp.stack([moves.real, moves.imag], axis=-1).reshape(x.shape)


def _friction(x: States) -> States:
    return -x.at[:, : x.shape[1] // 2].set(0)


def _strain(x: States) -> States:
    return x * np.repeat([0.55, -0.55], x.shape[1] // 2)[None]


class LawfulField(NamedTuple):
    """A lawful field and one that breaks the law. Both have entries of about 0.85 (rms)."""

    lawful: Callable[[States], States]
    violation: Callable[[States], States]


FIELDS = {
    "hamiltonian": LawfulField(lambda x: symplectic(_slopes(x)), _friction),
    "gradient": LawfulField(_slopes, lambda x: 0.55 * symplectic(x)),
    "divergence-free": LawfulField(_sheared, lambda x: -0.55 * x),
    "quarter-turn": LawfulField(_cells, _strain),
    "rotation": LawfulField(_vortices, lambda x: x * np.resize([0.55, -0.55], x.shape[1])[None]),
}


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


STUDY = mc.Study(
    decisions_trial,
    NeuralFieldSettings,
    costly_trial=errors_trial,
    costly_replications="error_replications",
)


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
    features = as_vectors(lawful.law.fields_of(lawful.trunk, x), noise)
    inside = longest_first(features, min(len(features), y.size // 3))
    others = remainder(as_vectors(on_each_axis(mlp.trunk(x), len(noise)), noise), inside)
    outside = longest_first(others, min(len(others), y.size // 3), SEPARABLE)
    residual = remainder((y - lawful(x)).ravel(), inside)
    kept, tested = (jnp.sum(squared_norm(block) > 0) for block in (inside, outside))
    extra, df = squared_norm(matmul(outside, residual)), y.size - kept - tested
    return kernels.f_p_value(extra / tested / (squared_norm(residual) - extra) * df, tested, df)
