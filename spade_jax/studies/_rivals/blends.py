"""SPADE's rivals, as the share of the violating block that each keeps."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels import Decision, Split, decide, f_statistic, optimal_weight, shrink
from spade_jax.kernels.primitives.linalg import squared_norm


class Score(NamedTuple):
    """How an estimator did in one replication."""

    loss: Float[Array, ""]
    shrinkage: Float[Array, ""]


def decision_score(decision: Decision) -> Score:
    """The score of a decision that was made on a split of errors."""
    return Score(squared_norm(decision.theta), decision.shrinkage)


def weight_score(errors: Split, weight: ArrayLike) -> Score:
    """The score of keeping this share of the block: 1 is the free fit, and 0 the hard fit."""
    weight = jnp.asarray(weight, errors.free.dtype)
    return Score(squared_norm(shrink(errors.hard, errors.free, weight)), weight)


def common_scores(
    errors: Split, best_weight: ArrayLike, alpha: float, rows: int
) -> tuple[Decision, dict[str, Score]]:
    """SPADE's decision, and the score of every method that only blends the free and hard fits."""
    spade = decide(errors, alpha)
    return spade, extreme_scores(errors) | {
        "adaptive": decision_score(decide(errors, alpha, gate=False)),
        "spade": decision_score(spade),
        "soft_oracle": weight_score(errors, best_weight),
        "bic": weight_score(errors, bic_weight(errors, rows)),
    }


def extreme_scores(errors: Split) -> dict[str, Score]:
    """The free fit, the hard fit, and the oracle that knows which of the two is closer."""
    free, hard = squared_norm(errors.free), squared_norm(errors.hard)
    return {
        "free": Score(free, jnp.ones_like(free)),
        "hard": Score(hard, jnp.zeros_like(hard)),
        "oracle": Score(jnp.minimum(free, hard), (free < hard).astype(free.dtype)),
    }


def soft_oracle_weight(signal: Split, amount: ArrayLike, sigma: ArrayLike) -> Float[Array, ""]:
    """t* in the Gram geometry, from the true violation and the true noise."""
    violation2 = jnp.square(amount) * squared_norm(signal.violation)
    return optimal_weight(violation2, signal.df_num * jnp.square(sigma))


def bic_weight(parts: Split, rows: int) -> Float[Array, ""]:
    """1 where Schwarz's criterion prefers the free fit: ``n log(rss ratio) > m log n``."""
    threshold = math.expm1(parts.df_num * math.log(rows) / rows) * parts.df_den / parts.df_num
    return (f_statistic(parts) > threshold).astype(parts.free.dtype)
