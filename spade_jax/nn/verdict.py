"""The test of a linear law on frozen networks, as pure functions for jit and vmap."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from spade_jax import kernels
from spade_jax.kernels import Decision, Factor, Status
from spade_jax.kernels.covariances.classical import Classical
from spade_jax.kernels.covariances.clusters import Clustered, Clusters
from spade_jax.kernels.covariances.interface import WhitenedRows
from spade_jax.kernels.deciding.assembly import run_test
from spade_jax.kernels.fitting.responses import SharedFactor
from spade_jax.kernels.primitives.linalg import matmul, squared_norm
from spade_jax.kernels.priors.interface import Restriction, Tangent
from spade_jax.kernels.status import flag
from spade_jax.nn.laws import HAMILTONIAN, Law
from spade_jax.nn.networks import MLP, HamiltonianNetwork, LawfulNetwork
from spade_jax.nn.separation import Separation, remainder, separate
from spade_jax.nn.training import train

FEWEST_ROWS = 100
# benchmarks/tuning.py shows what BUMPS, DIRECTIONS and SEPARABLE do to the level and the power.
BUMPS = 128
# The few longest remainders are smooth fields, as physical violations are. The error of
# approximation is rough, and has little in common with them.
DIRECTIONS = 6
# Neither weights nor restored residuals may grow without bound.
LEAST_NOISE, LEAST_ROOM = 1e-3, 1e-3


class Networks(NamedTuple):
    """A lawful and a free network, trained on the same rows."""

    lawful: LawfulNetwork
    mlp: MLP
    noise: Float[Array, " d"]  # the MLP's training error in each entry of the field


class Verdict(NamedTuple):
    """What rows that the networks have not seen say about the prior."""

    f_statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    df_num: Int[Array, ""]
    df_den: Int[Array, ""]
    rejected: Bool[Array, ""]
    shrinkage: Float[Array, ""]  # the MLP's share of the estimate
    violation: Float[Array, ""]  # the length of the violating block over that of the data
    status: Int[Array, ""]


def train_networks(
    key: PRNGKeyArray,
    x: Float[Array, "n d"],
    y: Float[Array, "n o"],
    law: Law,
    hidden: Sequence[int],
    steps: int,
    learning_rate: ArrayLike,
    weight_decay: ArrayLike,
) -> Networks:
    """Train both networks in float32, with each entry of the field in units of its own size."""
    x, y, rngs = x.astype(jnp.float32), y.astype(jnp.float32), nnx.Rngs(key)
    scale, schedule = _rms(y), (steps, learning_rate, weight_decay)
    kind = HamiltonianNetwork if law == HAMILTONIAN else LawfulNetwork
    lawful = train(kind(law, x, scale, hidden, rngs), x, y, *schedule)
    mlp = train(MLP(x, y, scale, hidden, rngs), x, y, *schedule)
    noise = jnp.maximum(_rms(mlp(x) - y), LEAST_NOISE * mlp.scale[...])
    return Networks(lawful, mlp, noise)


def verdict_on(
    networks: Networks, x: Float[Array, "n d"], y: Float[Array, "n o"], alpha: ArrayLike
) -> Verdict:
    """Test the prior on fresh rows and, if it is rejected, find the blend that fits them best."""

    def terms(state: Array) -> Array:
        # Whatever the first block misses of a lawful field can pass for a violation, so it
        # gets more terms than the network's own.
        trunk = networks.lawful.trunk
        bumps = _bumps(state, x[:BUMPS], trunk.spread[...])
        return jnp.concatenate([trunk(state), networks.mlp.trunk(state), bumps])

    separation = separate(networks.lawful.law, terms, networks.mlp, x, networks.noise, DIRECTIONS)
    hard, free, z = (
        in_noise_units(networks, field) for field in (networks.lawful(x), networks.mlp(x), y)
    )
    test = block_test(separation, z - hard, alpha, states=len(x))
    weight = kernels.held_out_weight(jnp.column_stack([free, hard]), z, *jnp.eye(2, dtype=z.dtype))
    block = matmul(test.theta_free, separation.violating).reshape(y.shape)
    shares = _rms(block) * networks.noise / networks.mlp.scale[...]
    return Verdict(
        test.f_statistic,
        test.p_value,
        jnp.asarray(test.df_num),
        jnp.asarray(test.df_den, int),
        test.rejected,
        shrinkage=jnp.where(test.rejected, weight, 0),
        violation=jnp.sqrt(jnp.mean(shares**2)),
        status=jnp.maximum(test.status, flag(test.df_num == 0, Status.SINGULAR)),
    )


def block_test(
    separation: Separation, error: Float[Array, " values"], alpha: ArrayLike, states: int | None
) -> Decision:
    """Regress the lawful network's error on both blocks, and test that the second is zero.

    Given the number of ``states`` the test is robust, with a cluster for each: noise differs
    between a field's entries, and the error of approximation between regions. With None it is
    classical.
    """
    inside, outside = separation
    residual, used = remainder(error, inside), squared_norm(outside) > 0
    size, rank = len(outside), jnp.sum(squared_norm(inside) > 0)
    factor = Factor(
        lower=jnp.eye(size, dtype=error.dtype),
        whitened=matmul(outside, residual),
        rss=squared_norm(remainder(residual, outside)),
        rows=len(error) - rank + jnp.sum(~used),
        rounding=jnp.zeros((), error.dtype),
        status=flag(~jnp.isfinite(residual).all(), Status.NOT_FINITE),
    )
    responses = SharedFactor.of(factor)
    free = Classical().estimate(responses)
    if states is not None:
        # Residuals under the prior, restored for their leverage, keep the size in small samples.
        restored = residual / jnp.sqrt(jnp.maximum(1 - squared_norm(inside.T), LEAST_ROOM))
        labels = np.arange(len(error)) // (len(error) // states)
        sandwich = Clustered(Clusters.of(labels, np.ones(len(error), bool)))
        rows = WhitenedRows(outside.T, restored[:, None])
        free = sandwich.estimate(responses._replace(rows=len(error)), rows)
    tangent = Tangent(jnp.diag(used).astype(error.dtype), factor.whitened, jnp.sum(used))
    parts = kernels.split_aligned(free.joint.dense(), 0)._replace(df_num=tangent.rank)
    return kernels.decide(run_test(free, Restriction(parts, lambda _: tangent)).parts, alpha)


def in_noise_units(networks: Networks, field: Float[Array, "n d"]) -> Float[Array, " values"]:
    """A field on the sample, as one vector like those of a separation."""
    return (field / networks.noise[None]).ravel()


def blend(
    lawful: LawfulNetwork, mlp: MLP, shrinkage: ArrayLike, x: Float[Array, "*batch d"]
) -> Float[Array, "*batch d"]:
    """The lawful network's field, plus this share of what the MLP adds to it."""
    return kernels.shrink(lawful(x), mlp(x), jnp.asarray(shrinkage))


def _bumps(state: Array, centres: Array, spread: Array) -> Array:
    distances2 = squared_norm((state[None] - centres) / spread[None])
    # The width grows with the dimension, as the distance between states does.
    return jnp.exp(-2 * distances2 / len(state))


def _rms(values: Float[Array, "n d"]) -> Float[Array, " d"]:
    return jnp.sqrt(jnp.mean(values**2, axis=0))
