"""Small networks that work in the units of their data, and their training by least squares."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import TypeVar

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from spade_jax.nn.laws import HAMILTONIAN, Law, symplectic

# Spreading the first layer's units over the standardised inputs speeds up training.
FIRST_BIAS_SCALE = 1.5
# By default a GPU multiplies with three digits, and a built-in law would hold only to those.
Linear = partial(nnx.Linear, precision="highest")
Progress = tuple[nnx.State, optax.OptState]

LEARNING_RATE, WEIGHT_DECAY = 0.06, 0.15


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


Network = TypeVar("Network", MLP, LawfulNetwork)


def fit_mlp(
    key: PRNGKeyArray,
    x: Float[ArrayLike, "n d"],
    y: Float[ArrayLike, "n o"],
    *,
    hidden: Sequence[int] = (64, 64),
    steps: int = 1000,
    learning_rate: ArrayLike = LEARNING_RATE,
    weight_decay: ArrayLike = WEIGHT_DECAY,
) -> MLP:
    """Train a tanh perceptron on all rows at once, in float32 whatever the input.

    The function is pure, so it runs under ``jit`` and ``vmap``.

    Args:
        key: The random key.
        x: The inputs, by rows.
        y: The targets, by rows.
        hidden: The width of each hidden layer.
        steps: How many steps of AdamW to take.
        learning_rate: The peak of AdamW's schedule.
        weight_decay: AdamW's decay. Lower it for clean data.

    Returns:
        The trained Flax module, which can be called on new rows.

    >>> x = jnp.linspace(-1, 1, 20)[:, None]
    >>> network = fit_mlp(jax.random.key(0), x, x**2, hidden=[8], steps=300)
    >>> round(float(network(jnp.array([0.7]))[0]), 1)
    0.5
    """
    x, y = jnp.asarray(x, jnp.float32), jnp.asarray(y, jnp.float32)
    if x.ndim != 2 or y.ndim != 2 or len(x) != len(y):
        raise ValueError(
            f"x has shape {x.shape} and y has shape {y.shape}.\n"
            "Give them shapes (n, inputs) and (n, outputs), with one row per sample."
        )
    require_schedule(hidden, steps)
    # One scale for all outputs keeps the loss that of ordinary least squares.
    network = MLP(x, y, jnp.sqrt(y.var(axis=0).mean()), hidden, nnx.Rngs(key))
    return train(network, x, y, steps, learning_rate, weight_decay)


def require_schedule(hidden: Sequence[int], steps: int) -> None:
    """Refuse a network without units, or training without steps."""
    if steps < 2 or min(hidden, default=0) < 1:
        raise ValueError(
            f"steps is {steps} and hidden is {hidden}.\n"
            "Give at least two steps and one layer, such as steps=1000 and hidden=(64, 64)."
        )


def train(
    network: Network,
    x: Float[Array, "n d"],
    y: Float[Array, "n o"],
    steps: int,
    learning_rate: ArrayLike,
    weight_decay: ArrayLike,
) -> Network:
    """A trained copy of the network: AdamW, with a short warm-up and then cosine decay.

    The steps are one ``scan``, so that training compiles and batches.
    """
    # Under a vmap of y alone, this batches x too. With x shared, the first layer would come out
    # with its batch axis in the middle, and be transposed at every step.
    x = x + 0 * y[:, :1]
    graph, initial, *units = nnx.split(network, nnx.Param, ...)
    rate, decay = (jnp.asarray(value, jnp.float32) for value in (learning_rate, weight_decay))
    shape = optax.warmup_cosine_decay_schedule(0.0, 1.0, steps // 20, steps)
    optimiser = optax.adamw(
        lambda count: rate * shape(count).astype(jnp.float32),
        b2=0.95,
        weight_decay=decay,
        mask=lambda weights: jax.tree.map(lambda weight: weight.ndim > 1, weights),
    )

    def loss(weights: nnx.State) -> Array:
        model = nnx.merge(graph, weights, *units)
        return jnp.mean(jnp.mean((model(x) - y) ** 2, axis=0) / model.scale[...] ** 2)

    def step(carry: Progress, _: None) -> tuple[Progress, None]:
        weights, state = carry
        updates, state = optimiser.update(jax.grad(loss)(weights), state, weights)
        return (optax.apply_updates(weights, updates), state), None

    (trained, _), _ = lax.scan(step, (initial, optimiser.init(initial)), length=steps)
    return nnx.merge(graph, trained, *units)


def _last_layer(width: int, outputs: int, rngs: nnx.Rngs) -> nnx.Linear:
    return Linear(width, outputs, kernel_init=nnx.initializers.zeros, rngs=rngs)


def _like(values: Array, units: Units) -> Array:
    return jnp.broadcast_to(units[...], values.shape)


def _positive(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)
