"""Fields that obey each law of ``nn.fit_field``, and that no small polynomial fits.

All live on the states of beads that slide on wavy wires. Each wire has height ``-cos(q)``, so a
bead's inertia is ``1 + sin(q)**2``, and neighbours pull on each other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from spade_jax import montecarlo as mc
from spade_jax.nn.laws import Law, equivariance, named_law, symplectic

COUPLING = 0.5
LIMITS = (np.pi, 2.0)  # of the positions and of the momenta

States = Float[Array, "n d"]


def energy(x: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
    """The Hamiltonian of the beads. States are positions, then momenta."""
    q, p = jnp.split(x, 2, axis=-1)
    own = p**2 / (2 + 2 * jnp.sin(q) ** 2) - jnp.cos(q)
    return own.sum(axis=-1) - COUPLING * jnp.cos(jnp.diff(q)).sum(axis=-1)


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

    def odd(own: States) -> States:
        return jnp.sin(own) * jnp.cos(jnp.roll(own, 1, axis=1) / 2) + jnp.tanh(symplectic(own)) / 2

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


class Field(NamedTuple):
    """A lawful field and one that breaks the law. Both have entries of about 0.85 (rms)."""

    lawful: Callable[[States], States]
    violation: Callable[[States], States]


FIELDS = {
    "hamiltonian": Field(lambda x: symplectic(_slopes(x)), _friction),
    "gradient": Field(_slopes, lambda x: 0.55 * symplectic(x)),
    "divergence-free": Field(_sheared, lambda x: -0.55 * x),
    "quarter-turn": Field(_cells, _strain),
    "rotation": Field(_vortices, lambda x: x * np.resize([0.55, -0.55], x.shape[1])[None]),
}
