"""Small networks that work in the units of their data."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from spade_jax.nn.laws import HAMILTONIAN, Law, symplectic

# Spreading the first layer's units over the standardised inputs speeds up training.
FIRST_BIAS_SCALE = 1.5
# By default a GPU multiplies with three digits, and a built-in law would hold only to those.
Linear = partial(nnx.Linear, precision="highest")


class Units(nnx.Variable):
    """A centre or scale measured from the data, which training leaves alone."""


class Trunk(nnx.Module):
    """Tanh layers on inputs that are standardised as the sample ``x`` would be.

    With ``ramps``, the units are ``sqrt(1 + u**2) - 1`` instead, whose slope resembles tanh.
    """

    def __init__(
        self, x: Float[Array, "n d"], hidden: Sequence[int], rngs: nnx.Rngs, ramps: bool = False
    ) -> None:
        self.ramps = ramps
        self.centre = Units(x.mean(axis=0))
        self.spread = Units(_positive(x.std(axis=0)))
        widths = pairwise([x.shape[1], *hidden])
        self.layers = nnx.List([Linear(*pair, rngs=rngs) for pair in widths])
        self.layers[0].bias = nnx.Param(FIRST_BIAS_SCALE * rngs.normal((hidden[0],), jnp.float32))

    def __call__(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch width"]:
        units = (x - _like(x, self.centre)) / _like(x, self.spread)
        for layer in self.layers:
            units = layer(units)
            units = jnp.sqrt(1 + units**2) - 1 if self.ramps else jnp.tanh(units)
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


class LawfulNetwork(nnx.Module):
    """The lift of a network: a field that obeys a linear law, whatever its weights.

    ``scale`` is the typical size of each entry of the field, and errors are measured in it.
    """

    def __init__(
        self,
        law: Law,
        x: Float[Array, "n d"],
        scale: Float[Array, " o"],
        hidden: Sequence[int],
        rngs: nnx.Rngs,
    ) -> None:
        self.law = law
        # The slope of a tanh potential vanishes far out, where most fields do not. Ramps would fit
        # noise in several potentials at once, and would change fit_hamiltonian's released results.
        has_one_potential = law.differentiates and math.prod(law.shape) == 1
        self.trunk = Trunk(x, hidden, rngs, ramps=has_one_potential and law != HAMILTONIAN)
        self.last = _last_layer(hidden[-1], math.prod(law.shape), rngs)
        self.scale = Units(_positive(scale))
        self.unit = Units(self._unit(x))

    def free_function(self, x: Float[Array, "*batch d"]) -> Array:
        """The function that is lifted, such as a potential or a stream function."""
        values = self.last(self.trunk(x)).reshape(*x.shape[:-1], *self.law.shape)
        return _like(values, self.unit) * values

    def __call__(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch o"]:
        fields = jax.vmap(partial(self.law.lift, self.free_function))(x.reshape(-1, x.shape[-1]))
        return fields.reshape(*x.shape[:-1], fields.shape[-1])

    def _unit(self, x: Array) -> Array:
        """The unit in which a weight of the last layer moves the field as far as an MLP's does."""
        fields = self.law.fields_of(self.trunk, x)
        sizes2 = jnp.sum((fields / _like(fields, self.scale)) ** 2, axis=-1).mean(axis=(-2, -1))
        return jnp.sqrt(jnp.mean(self.trunk(x) ** 2) / _positive(sizes2)).astype(x.dtype)


class HamiltonianNetwork(LawfulNetwork):
    """The field of a learned energy. States are positions, then momenta."""

    def energy(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        """The Hamiltonian, up to a constant."""
        return self.unit[...] * self.last(self.trunk(x))[..., 0]

    def __call__(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        # The same lift, for all states at once. Training amplifies any change in the rounding.
        return symplectic(jax.grad(lambda states: self.energy(states).sum())(x))

    def _unit(self, x: Array) -> Array:
        # Each derivative times the spread of its conjugate state is an energy.
        return (abs(symplectic(self.scale[...])) * self.trunk.spread[...]).mean()


def _last_layer(width: int, outputs: int, rngs: nnx.Rngs) -> nnx.Linear:
    return Linear(width, outputs, kernel_init=nnx.initializers.zeros, rngs=rngs)


def _like(values: Array, units: Units) -> Array:
    return jnp.broadcast_to(units[...], values.shape)


def _positive(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)
