"""Least-squares training in one ``scan``, so that it compiles and batches."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from spade_jax.nn.networks import MLP, LawfulNetwork

Network = TypeVar("Network", MLP, LawfulNetwork)
Progress = tuple[nnx.State, optax.OptState]

LEARNING_RATE, WEIGHT_DECAY = 0.06, 0.15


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
    """A trained copy of the network: AdamW, with a short warm-up and then cosine decay."""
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
