"""SPADE's rivals, each as the share of the violating block that it keeps.

The tuned rival is ridge regression on that block, with its penalty cross-validated.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels import Decision, Split, decide, f_statistic, optimal_weight, shrink
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    combine,
    gram,
    gram_of_rows,
    solve_lower,
    solve_shifted,
    squared_norm,
)

FOLDS = 5
PENALTIES = np.logspace(-2, 4, 14)
IS_NOISE = np.array([[True], [False]])  # of the two responses
SOLVES = FOLDS * len(PENALTIES) + 1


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


class RidgePath(NamedTuple):
    """Squared lengths at each penalty, as the coefficients of a quadratic in the amount."""

    held_out: Float[Array, "3 penalties"]  # of the residuals on the folds left out
    error: Float[Array, "3 penalties"]  # of the error of the fit to all rows
    block: Float[Array, "3 penalties"]  # of that fit's violating block

    def score_at(self, amount: Float[Array, ""], free_block2: Float[Array, ""]) -> Score:
        """The score at the best penalty, when the truth is ``amount`` steps from the prior."""
        held_out, error, block = (c + amount * (b + amount * a) for c, b, a in self)
        # Not by equality with the minimum: XLA may compute it twice, with different rounding.
        best = jnp.arange(len(held_out)) == jnp.argmin(held_out)
        loss, block2 = (jnp.max(jnp.where(best, length2, 0)) for length2 in (error, block))
        return Score(loss, jnp.sqrt(block2 / free_block2))


def folds_of(Phi: Float[Array, "n p"], noise: Float[Array, " n"]) -> Float[Array, "folds r q"]:
    """The rows of ``[Phi, noise]`` by fold, padded with zeros. Row i is in fold ``i % FOLDS``."""
    rows = jnp.pad(jnp.column_stack([Phi, noise]), ((0, -len(Phi) % FOLDS), (0, 0)))
    return rows.reshape(-1, FOLDS, rows.shape[1]).swapaxes(0, 1)


def ridge_path(folds: Float[Array, "folds r q"], step: Float[Array, " p"], kept: int) -> RidgePath:
    """Cross-validate the responses ``noise + amount * Phi @ step``, for every amount at once.

    All but the first ``kept`` coefficients are penalised. Only the folds' Gram matrices matter.
    """
    grams = jax.vmap(gram)(folds)
    whole, size = grams.sum(axis=0), len(step)
    held_out = jax.vmap(_misfits, (0, 0, None))(whole[None] - grams, folds, step[kept:])
    errors = _misfits(whole, jnp.eye(size, size + 1, dtype=step.dtype), step[kept:])
    blocks = errors[..., kept:] + jnp.where(IS_NOISE, 0, step[None, kept:])[None]
    return RidgePath(_quadratic(held_out).sum(axis=1), _quadratic(errors), _quadratic(blocks))


def _misfits(
    training: Float[Array, "q q"], rows: Float[Array, "r q"], step: Float[Array, " m"]
) -> Float[Array, "penalties 2 r"]:
    """What the fits to a Gram matrix miss on ``rows``: for the noise, and for a noise-free step."""
    size, kept = len(step), len(training) - 1 - len(step)
    # Once the unpenalised coefficients are eliminated, the penalty is a multiple of the identity.
    stacked = jnp.vstack([training[kept:], rows])
    coupling = solve_lower(cholesky(training[:kept, :kept]), stacked[:, :kept])
    rest = stacked[:, kept:].T - combine(coupling[: size + 1], coupling.T)

    penalties = jnp.asarray(PENALTIES, step.dtype)
    right = jnp.where(IS_NOISE, rest[:size, size], -penalties[:, None, None] * step)
    predicted = combine(
        solve_shifted(rest[:size, :size], penalties, right), rest[:size, size + 1 :]
    )
    return predicted - jnp.where(IS_NOISE, rest[None, size, size + 1 :], 0)[None]


def _quadratic(pairs: Float[Array, "*batch 2 r"]) -> Float[Array, "3 *batch"]:
    """The coefficients of ``|constant + amount * slope|**2`` for each pair of those two."""
    products = jnp.vectorize(gram_of_rows, signature="(c,r)->(c,c)")(pairs)
    return jnp.stack([products[..., 0, 0], 2 * products[..., 0, 1], products[..., 1, 1]])
