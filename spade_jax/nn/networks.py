"""Small tanh networks that work in the units of their data."""

from collections.abc import Sequence
from itertools import pairwise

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
        self.layers[0].bias[...] = FIRST_BIAS_SCALE * rngs.normal((hidden[0],), jnp.float32)

    def __call__(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch width"]:
        units = (x - jnp.broadcast_to(self.centre[...], x.shape)) / jnp.broadcast_to(
            self.spread[...], x.shape
        )
        for layer in self.layers:
            units = jnp.tanh(layer(units))
        return units


class MLP(nnx.Module):
    """A perceptron from ``x`` to ``y``, whose samples set its sizes and units."""

    def __init__(
        self, x: Float[Array, "n d"], y: Float[Array, "n o"], hidden: Sequence[int], rngs: nnx.Rngs
    ) -> None:
        self.trunk = Trunk(x, hidden, rngs)
        self.last = nnx.Linear(
            hidden[-1], y.shape[1], kernel_init=nnx.initializers.zeros, rngs=rngs
        )
        self.centre = Units(y.mean(axis=0))
        # One scale for all outputs keeps the loss that of ordinary least squares.
        self.scale = Units(_positive(jnp.sqrt(y.var(axis=0).mean())))

    def __call__(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch o"]:
        y = self.scale[...] * self.last(self.trunk(x))
        return y + jnp.broadcast_to(self.centre[...], y.shape)


def _positive(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)
