"""The test of a linear law by networks' errors on rows that they have not seen."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from spade_jax import kernels
from spade_jax.kernels import Split, Status
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    gram,
    matmul,
    normal_equations,
    safe_reciprocal,
    solve_lower,
    squared_norm,
)
from spade_jax.kernels.status import flag
from spade_jax.nn.laws import HAMILTONIAN, Law
from spade_jax.nn.networks import MLP, HamiltonianNetwork, LawfulNetwork
from spade_jax.nn.separation import Separation, remainder, separate
from spade_jax.nn.training import LEARNING_RATE, WEIGHT_DECAY, train

FEWEST_ROWS = 100
USUAL_NOISE = 0.1  # as a share of the field
# Neither weights nor restored residuals may grow without bound.
LEAST_NOISE, LEAST_ROOM = 1e-3, 1e-3


class Schedule(NamedTuple):
    """The size of the networks, and how to train them."""

    hidden: Sequence[int]
    steps: int
    learning_rate: float = LEARNING_RATE
    weight_decay: float = WEIGHT_DECAY


class Networks(NamedTuple):
    """A lawful and a free network, trained on the same rows."""

    lawful: LawfulNetwork
    mlp: MLP


class Predictions(NamedTuple):
    """Each network's field at each row, as learned from other rows."""

    lawful: Float[Array, "n o"]
    free: Float[Array, "n o"]


class Verdict(NamedTuple):
    """What the data say about the law."""

    f_statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    df_num: Int[Array, ""]
    df_den: Int[Array, ""]
    rejected: Bool[Array, ""]
    shrinkage: Float[Array, ""]  # the MLP's share of the estimate
    violation: Float[Array, ""]  # the length of the violating block over that of the data
    status: Int[Array, ""]


def train_networks(
    key: PRNGKeyArray, x: Float[Array, "n d"], y: Float[Array, "n o"], law: Law, schedule: Schedule
) -> Networks:
    """Train both networks in float32, with each entry of the field in units of its own size."""
    x, y, rngs = x.astype(jnp.float32), y.astype(jnp.float32), nnx.Rngs(key)
    scale, hidden, training = _rms(y), schedule.hidden, schedule[1:]
    kind = HamiltonianNetwork if law == HAMILTONIAN else LawfulNetwork
    lawful = kind(law, x, scale, hidden, rngs)
    mlp = train(MLP(x, y, scale, hidden, rngs), x, y, *training)
    if kind is LawfulNetwork:
        # A lift that differentiates makes it easy to fit noise. With a larger unit the same field
        # needs smaller weights, and comes out smoother.
        noise = jnp.mean(_rms(mlp(x) - y) / mlp.scale[...])
        lawful.unit[...] *= jnp.clip(noise / USUAL_NOISE, 0.5, 2)
    return Networks(train(lawful, x, y, *training), mlp)


def cross_predictions(
    key: PRNGKeyArray, x: Float[Array, "n d"], y: Float[Array, "n o"], law: Law, schedule: Schedule
) -> Predictions:
    """Predict each half of the rows with networks that are trained on the other half."""
    half = len(x) // 2

    def predict(rows: Array) -> Predictions:
        lawful, mlp = train_networks(key, x[rows], y[rows], law, schedule)
        return Predictions(lawful(x).astype(y.dtype), mlp(x).astype(y.dtype))

    both = lax.map(predict, jnp.arange(2 * half).reshape(2, half))
    return Predictions(*(jnp.concatenate([own[1, :half], own[0, half:]]) for own in both))


def verdict_on(
    predicted: Predictions,
    x: Float[Array, "n d"],
    y: Float[Array, "n o"],
    law: Law,
    alpha: ArrayLike,
) -> Verdict:
    """Test the law and, if it is rejected, find the blend that predicts best."""
    size = _rms(y)
    size = jnp.where(size > 0, size, 1)
    noise = jnp.maximum(_rms(y - predicted.lawful), LEAST_NOISE * size)
    hard, free, z = ((field / noise[None]).ravel() for field in (*predicted, y))
    separation = separate(law, x, noise)
    # Only a group's lawful block guards against the smooth error that a shrunken network leaves.
    known = hard if law.group is None else hard * _useful_share(hard, z, separation.lawful)
    test, block = most_violated(separation, z - known, len(x), alpha)
    weight = kernels.held_out_weight(jnp.column_stack([free, hard]), z, *jnp.eye(2, dtype=z.dtype))
    shares = _rms(block.reshape(y.shape)) * noise / size
    return Verdict(
        test.f_statistic,
        test.p_value,
        jnp.asarray(test.df_num),
        jnp.asarray(test.df_den),
        test.rejected,
        shrinkage=jnp.where(test.rejected, weight, 0),
        violation=jnp.sqrt(jnp.mean(shares**2)),
        status=jnp.maximum(test.status, flag(~jnp.isfinite(free + hard).all(), Status.NOT_FINITE)),
    )


def most_violated(
    separation: Separation, error: Float[Array, " values"], rows: int, alpha: ArrayLike
) -> tuple[kernels.Decision, Float[Array, " values"]]:
    """The test of the block in which the error is least like noise, and the error's part in it.

    The blocks are orthogonal, so Sidak's correction of the least p-value keeps the level.
    """
    residual = remainder(error, separation.lawful)
    restored = _restored(residual, separation.lawful, rows)
    splits = [_hotelling(block, residual, restored) for block in separation.violating]
    stacked: Split = jax.tree.map(lambda *own: jnp.stack(own), *splits)
    is_used = jnp.greater(stacked.df_num, 0)
    statistics = jax.vmap(kernels.f_statistic)(stacked)
    p_values = kernels.f_p_value(statistics, jnp.maximum(stacked.df_num, 1), stacked.df_den)
    best = jnp.argmin(jnp.where(is_used, p_values, 2))
    p_value = -jnp.expm1(jnp.sum(is_used) * jnp.log1p(-p_values[best]))
    parts = [residual - remainder(residual, block) for block in separation.violating]
    chosen: Split = jax.tree.map(lambda own: own[best], stacked)
    chosen = chosen._replace(status=flag(~is_used.any(), Status.SINGULAR))
    return kernels.decide(chosen, alpha, p_value=p_value), jnp.stack(parts)[best]


def blend(
    lawful: LawfulNetwork, mlp: MLP, shrinkage: ArrayLike, x: Float[Array, "*batch d"]
) -> Float[Array, "*batch d"]:
    """The lawful network's field, plus this share of what the MLP adds to it."""
    return kernels.shrink(lawful(x), mlp(x), jnp.asarray(shrinkage))


def _useful_share(predicted: Array, z: Array, lawful: Array) -> Float[Array, ""]:
    """The multiple of the network's field, from 0 to 1, that adds most to the lawful block.

    On noisy data the rest is noise that the network has learned, and it would cost power.
    """
    beyond = remainder(predicted, lawful)
    return jnp.clip(matmul(beyond, z) * safe_reciprocal(squared_norm(beyond)), 0, 1)


def _restored(residual: Array, lawful: Array, rows: int) -> Float[Array, "n o"]:
    """Each row's residuals, enlarged to make up for what the lawful block took from them."""

    def restore(own: Array, fields: Array) -> Array:
        room = (1 + LEAST_ROOM) * jnp.eye(len(own), dtype=own.dtype) - gram(fields)
        return solve_lower(cholesky(room), own)

    return jax.vmap(restore, (0, 1))(
        residual.reshape(rows, -1), lawful.reshape(len(lawful), rows, -1)
    )


def _hotelling(block: Array, residual: Array, restored: Float[Array, "n o"]) -> Split:
    """Hotelling's test that the rows' scores have mean zero, as a regression of 1 on them.

    It lets the noise differ from row to row, and be correlated between the entries of a row.
    """
    rows, count = len(restored), jnp.sum(squared_norm(block) > 0)
    scores = jnp.sum(block.reshape(len(block), rows, -1) * restored[None], axis=-1).T
    scores += (matmul(block, residual) - scores.sum(axis=0))[None] / rows
    _, whitened, rss = normal_equations(scores, jnp.ones(rows, scores.dtype))
    length, zero = jnp.sqrt(squared_norm(whitened))[None], jnp.zeros((), scores.dtype)
    variance = rss / (rows - count).astype(rss.dtype)
    return Split(length, 0 * length, length, variance, count, rows - count, zero, jnp.int32(0))


def _rms(values: Float[Array, "n d"]) -> Float[Array, " d"]:
    return jnp.sqrt(jnp.mean(values**2, axis=0))
