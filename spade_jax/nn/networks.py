"""Small tanh networks that work in the units of their data."""

from collections.abc import Sequence
from itertools import pairwise

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

# Spreading the first layer's units over the standardised inputs speeds up training.
FIRST_BIAS_SCALE = 1.5


class Units(nnx.Variable):
    """A centre or scale measured from the data, which training leaves alone."""


class Trunk(nnx.Module):
    """Tanh layers on inputs that are standardised as the sample ``x`` would be."""

    def __init__(self, x: Float[Array, "n d"], hidden: Sequence[int], rngs: nnx.Rngs) -> None:
        self.centre = Units(x.mean(axis=0))
        self.spread = Units(_positive(x.std(axis=0)))
        widths = pairwise([x.shape[1], *hidden])
        self.layers = nnx.List([nnx.Linear(*pair, rngs=rngs) for pair in widths])
        self.layers[0].bias = nnx.Param(FIRST_BIAS_SCALE * rngs.normal((hidden[0],), jnp.float32))

    def __call__(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch width"]:
        units = (x - _like(x, self.centre)) / _like(x, self.spread)
        for layer in self.layers:
            units = jnp.tanh(layer(units))
        return units


class MLP(nnx.Module):
    """A perceptron from ``x`` to ``y``, whose samples set its sizes and units.

    Errors are measured in ``scale``: one number for all outputs, or one for each.
    """

    def __init__(
        self,
        x: Float[Array, "n d"],
        y: Float[Array, "n o"],
        scale: Float[Array, "*o"],
        hidden: Sequence[int],
        rngs: nnx.Rngs,
    ) -> None:
        self.trunk = Trunk(x, hidden, rngs)
        self.last = _last_layer(hidden[-1], y.shape[1], rngs)
        self.centre = Units(y.mean(axis=0))
        self.scale = Units(_positive(scale))

    def __call__(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch o"]:
        y = self.last(self.trunk(x))
        return y * _like(y, self.scale) + _like(y, self.centre)


class HamiltonianNetwork(nnx.Module):
    """The field of a learned energy. States are positions, then momenta.

    ``scale`` is the typical size of each state's derivative, and errors are measured in it.
    """

    def __init__(
        self,
        x: Float[Array, "n d"],
        scale: Float[Array, " d"],
        hidden: Sequence[int],
        rngs: nnx.Rngs,
    ) -> None:
        self.trunk = Trunk(x, hidden, rngs)
        self.last = _last_layer(hidden[-1], 1, rngs)
        self.scale = Units(_positive(scale))
        # Each derivative times the spread of its conjugate state is an energy.
        energies = abs(symplectic(self.scale[...])) * self.trunk.spread[...]
        self.energy_unit = Units(energies.mean())

    def energy(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        """The Hamiltonian, up to a constant."""
        return self.energy_unit[...] * self.last(self.trunk(x))[..., 0]

    def __call__(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        return symplectic(jax.grad(lambda states: self.energy(states).sum())(x))


def symplectic(gradient: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
    """``(dH/dp, -dH/dq)`` from ``(dH/dq, dH/dp)``."""
    by_position, by_momentum = jnp.split(gradient, 2, axis=-1)
    return jnp.concatenate([by_momentum, -by_position], axis=-1)


def _last_layer(width: int, outputs: int, rngs: nnx.Rngs) -> nnx.Linear:
    return nnx.Linear(width, outputs, kernel_init=nnx.initializers.zeros, rngs=rngs)


def _like(values: Array, units: Units) -> Array:
    return jnp.broadcast_to(units[...], values.shape)


def _positive(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)
