"""The test of a linear law by networks' errors on rows that they have not seen."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax
from jax.scipy.special import gammaincc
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
from spade_jax.nn.networks import (
    LEARNING_RATE,
    MLP,
    WEIGHT_DECAY,
    HamiltonianNetwork,
    LawfulNetwork,
    train,
)
from spade_jax.nn.separation import Separation, most_rows, separate
from spade_jax.nn.spans import remainder

FEWEST_ROWS = 100
USUAL_NOISE = 0.1  # as a share of the field
# The share of noise, times the states, over the root of the rows, that the default decay suits:
# a quarter, in 2 states and 500 rows. benchmarks/neural_laws.py can vary it.
USUAL_SCATTER = 0.022
# Neither weights nor restored residuals may grow without bound.
LEAST_NOISE, LEAST_ROOM = 1e-3, 1e-3
# The test allows for this much noise, as a share of the field, so that rounding rejects no law.
RESOLUTION = 1e-4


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


class BlockEvidence(NamedTuple):
    """The block in which the field is least like noise, on one batch of rows."""

    split: Split
    p_value: Float[Array, ""]  # allows for there being several blocks
    part: Float[Array, " values"]  # of the field in that block


class Verdict(NamedTuple):
    """What the data say about the law."""

    f_statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    df_num: Int[Array, ""]
    df_den: Int[Array, ""]
    rejected: Bool[Array, ""]
    shrinkage: Float[Array, ""]  # the MLP's share of the estimate
    violation: Float[Array, ""]  # the length of the violating block over that of the data
    error_ratio: Float[Array, ""]  # the MLP's error on unseen rows, over the lawful network's
    status: Int[Array, ""]


def train_networks(
    key: PRNGKeyArray, x: Float[Array, "n d"], y: Float[Array, "n o"], law: Law, schedule: Schedule
) -> Networks:
    """Train both networks in float32, with each entry of the field in units of its own size."""
    x, y, rngs = x.astype(jnp.float32), y.astype(jnp.float32), nnx.Rngs(key)
    scale = _rms(y)
    hidden, steps, rate = schedule.hidden, schedule.steps, schedule.learning_rate
    decay: ArrayLike = schedule.weight_decay
    kind = HamiltonianNetwork if law == HAMILTONIAN else LawfulNetwork
    lawful = kind(law, x, scale, hidden, rngs)
    mlp = train(MLP(x, y, scale, hidden, rngs), x, y, steps, rate, decay)
    if kind is LawfulNetwork:
        # A lift that differentiates makes it easy to fit noise. With a larger unit the same field
        # needs smaller weights, and comes out smoother.
        noise = jnp.mean(_rms(mlp(x) - y) / mlp.scale[...])
        lawful.unit[...] *= jnp.clip(noise / USUAL_NOISE, 0.5, 2)
        # More states, or fewer rows, leave more room between the rows for it to follow the noise.
        decay *= jnp.clip(noise * x.shape[1] / len(x) ** 0.5 / USUAL_SCATTER, 1, 4)
    return Networks(train(lawful, x, y, steps, rate, decay), mlp)


def cross_predictions(
    key: PRNGKeyArray, x: Float[Array, "n d"], y: Float[Array, "n o"], law: Law, schedule: Schedule
) -> Predictions:
    """Predict each half of the rows with networks that are trained on the other half."""
    half = len(x) // 2

    def predict(rows: Array) -> Predictions:
        lawful, mlp = train_networks(key, x[rows], y[rows], law, schedule)
        return Predictions(lawful(x).astype(y.dtype), mlp(x).astype(y.dtype))

    both = lax.map(predict, jnp.arange(2 * half).reshape(2, half))
    return Predictions(*(jnp.concatenate([fields[1, :half], fields[0, half:]]) for fields in both))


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

    def examined(x: Array, y: Array, lawful: Array) -> BlockEvidence:
        separation = separate(law, x, y, lawful, noise)
        return most_violated(separation, (y / noise[None]).ravel(), len(x))

    count = math.ceil(len(x) / most_rows(law, x.shape[1], y.shape[1]))
    batches = [_in_batches(rows, count) for rows in (x, y, predicted.lawful)]
    evidence = lax.map(lambda batch: examined(*batch), batches)
    test = combined(evidence, alpha)
    weight = mlp_share(*(field / size[None] for field in (*predicted, y)))
    diverged = ~jnp.isfinite(predicted.lawful + predicted.free).all()
    shares = _rms(evidence.part.reshape(-1, y.shape[1])) * noise / size
    lawful_error2, free_error2 = (squared_norm(_rms(field - y) / size) for field in predicted)
    return Verdict(
        test.f_statistic,
        test.p_value,
        jnp.asarray(test.df_num),
        jnp.asarray(test.df_den),
        test.rejected,
        shrinkage=jnp.where(test.rejected, weight, 0),
        violation=jnp.sqrt(jnp.mean(shares**2)),
        error_ratio=jnp.sqrt(free_error2 * safe_reciprocal(lawful_error2)),
        status=jnp.maximum(test.status, flag(diverged, Status.NOT_FINITE)),
    )


def most_violated(separation: Separation, z: Float[Array, " values"], rows: int) -> BlockEvidence:
    """Test every block, and give the one with the least p-value.

    The families share the level equally, and so do the blocks of each. By the Gaussian correlation
    inequality, Sidak's correction keeps the level even where blocks overlap.
    """
    residual = remainder(z, separation.lawful)
    restored = _restored(residual, separation.lawful, rows)
    least = RESOLUTION * jnp.sqrt(jnp.mean(z**2))

    def examined(block: Array) -> tuple[Split, Array]:
        return _hotelling(block, residual, restored, least), residual - remainder(residual, block)

    families = [jax.vmap(examined)(family) for family in separation.violating]
    splits, parts = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *families)
    used = [jnp.greater(split.df_num, 0) for split, _ in families]
    family_sizes = jnp.concatenate([active * active.sum() for active in used])
    rivals = family_sizes * sum(active.any() for active in used)
    statistics = jax.vmap(kernels.f_statistic)(splits)
    p_values = kernels.f_p_value(statistics, jnp.maximum(splits.df_num, 1), splits.df_den)
    p_values = -jnp.expm1(rivals.astype(z.dtype) * jnp.log1p(-p_values))
    best = jnp.argmin(jnp.where(rivals > 0, p_values, 2))
    chosen: Split = jax.tree.map(lambda leaf: leaf[best], splits)
    chosen = chosen._replace(status=flag(~rivals.any(), Status.SINGULAR))
    return BlockEvidence(chosen, p_values[best], parts[best])


def combined(batches: BlockEvidence, alpha: ArrayLike) -> kernels.Decision:
    """The decision by Fisher's combination of p-values, with the strongest batch's statistic."""
    strongest = jnp.argmin(batches.p_value)
    p_value = gammaincc(len(batches.p_value), -jnp.log(batches.p_value).sum())
    split = jax.tree.map(lambda leaf: leaf[strongest], batches.split)
    return kernels.decide(split, alpha, p_value=p_value)


def mlp_share(
    lawful: Float[Array, "n o"], free: Float[Array, "n o"], y: Float[Array, "n o"]
) -> Float[Array, ""]:
    """The free prediction's weight in the blend that is nearest to y.

    A row counts by the gap between the predictions, and not by its square. Otherwise the few rows
    where a network extrapolates would decide, and it does so less once it is trained on them all.
    """
    weights = safe_reciprocal(squared_norm(free - lawful) ** 0.25)[:, None]
    lawful, free, y = ((weights * field).ravel() for field in (lawful, free, y))
    return kernels.held_out_weight(jnp.column_stack([free, lawful]), y, *jnp.eye(2, dtype=y.dtype))


def blend(
    lawful: LawfulNetwork, mlp: MLP, shrinkage: ArrayLike, x: Float[Array, "*batch d"]
) -> Float[Array, "*batch d"]:
    """The lawful network's field, plus this share of what the MLP adds to it."""
    return kernels.shrink(lawful(x), mlp(x), jnp.asarray(shrinkage))


def _restored(residual: Array, lawful: Array, rows: int) -> Float[Array, "n o"]:
    """Each row's residuals, enlarged to make up for what the lawful block took from them."""

    def restore(row: Array, fields: Array) -> Array:
        room = (1 + LEAST_ROOM) * jnp.eye(len(row), dtype=row.dtype) - gram(fields)
        return solve_lower(cholesky(room), row)

    return jax.vmap(restore, (0, 1))(
        residual.reshape(rows, -1), lawful.reshape(len(lawful), rows, -1)
    )


def _hotelling(block: Array, residual: Array, restored: Float[Array, "n o"], least: Array) -> Split:
    """Hotelling's test that the rows' scores have mean zero, as a regression of 1 on them.

    It lets the noise differ from row to row, and be correlated between the entries of a row.
    Further rows, whose response is 0, add noise of the ``least`` size to the scores' covariance.
    """
    rows, count = len(restored), jnp.sum(squared_norm(block) > 0)
    scores = jnp.sum(block.reshape(len(block), rows, -1) * restored[None], axis=-1).T
    scores += (matmul(block, residual) - scores.sum(axis=0))[None] / rows
    scores = jnp.concatenate([scores, least * jnp.eye(len(block), dtype=scores.dtype)])
    _, whitened, rss = normal_equations(
        scores, (jnp.arange(len(scores)) < rows).astype(least.dtype)
    )
    length, zero = jnp.sqrt(squared_norm(whitened))[None], jnp.zeros((), scores.dtype)
    variance = rss / (rows - count).astype(rss.dtype)
    return Split(length, 0 * length, length, variance, count, rows - count, zero, jnp.int32(0))


def _in_batches(rows: Float[Array, "n d"], count: int) -> Float[Array, "count rows d"]:
    return rows[: len(rows) // count * count].reshape(count, -1, rows.shape[1])


def _rms(values: Float[Array, "n d"]) -> Float[Array, " d"]:
    return jnp.sqrt(jnp.mean(values**2, axis=0))
