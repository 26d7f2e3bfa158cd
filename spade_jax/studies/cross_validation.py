"""The tuned rival: ridge regression on the violating block, with its penalty cross-validated."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spade_jax.kernels.linalg import eliminate, inner, pivot_floor, summed_gram
from spade_jax.kernels.shifted import solve_shifted, tridiagonalise
from spade_jax.studies.rivals import Score

FOLDS = 5
PENALTIES = np.logspace(-2, 4, 14)
SOLVES = FOLDS * len(PENALTIES) + 1


class RidgePath(NamedTuple):
    """Squared lengths at each penalty, as the coefficients of a quadratic in the amount."""

    held_out: Float[Array, "3 penalties"]  # of the residuals on the folds left out
    error: Float[Array, "3 penalties"]  # of the error of the fit to all rows
    block: Float[Array, "3 penalties"]  # of that fit's violating block

    def score_at(self, amount: Float[Array, ""], free_block2: Float[Array, ""]) -> Score:
        """The score at the best penalty, when the truth is ``amount`` steps from the prior."""
        held_out, error, block = (c + amount * (b + amount * a) for c, b, a in self)
        held_out = lax.optimization_barrier(held_out)
        best = held_out == jnp.min(held_out)
        loss, block2 = (jnp.max(jnp.where(best, length2, 0)) for length2 in (error, block))
        return Score(jnp.where(jnp.any(best), loss, jnp.nan), jnp.sqrt(block2 / free_block2))


def folds_of(Phi: Float[Array, "n p"], noise: Float[Array, " n"]) -> Float[Array, "folds r q"]:
    """The rows of ``[Phi, noise]`` by fold, padded with zeros. Row i is in fold ``i % FOLDS``."""
    rows = jnp.pad(jnp.column_stack([Phi, noise]), ((0, -len(Phi) % FOLDS), (0, 0)))
    return rows.reshape(-1, FOLDS, rows.shape[1]).swapaxes(0, 1)


def ridge_path(
    folds: Float[Array, "folds r q"],
    step: Float[Array, " p"],
    kept: int,
    whole: Float[Array, "q q"] | None = None,
) -> RidgePath:
    """Cross-validate the responses ``noise + amount * Phi @ step``, for every amount at once.

    All but the first ``kept`` coefficients are penalised. Only the folds' Gram matrices matter;
    ``whole`` is their sum, if already at hand.
    """
    gram, size = summed_gram(folds) if whole is None else whole, len(step)

    def held_out(fold: Array) -> Array:
        return _quadratic(*_misfits(gram - inner(fold, fold), fold, step[kept:]))

    noise, signal = _misfits(gram, jnp.eye(size, size + 1, dtype=step.dtype), step[kept:])
    return RidgePath(
        held_out=lax.map(held_out, folds).sum(axis=0),
        error=_quadratic(noise, signal),
        block=_quadratic(noise[kept:], signal[kept:] + step[kept:, None]),
    )


def _misfits(
    gram: Float[Array, "q q"], rows: Float[Array, "r q"], step: Float[Array, " m"]
) -> tuple[Float[Array, "r penalties"], Float[Array, "r penalties"]]:
    """What the fits to ``gram`` miss on ``rows``: for the noise, and for one noise-free step."""
    size = len(step)
    penalties = jnp.asarray(PENALTIES, step.dtype)
    # Once the unpenalised coefficients are eliminated, the penalty is a multiple of the identity.
    _, rest = eliminate(jnp.hstack([gram, rows.T]), len(gram) - 1 - size, pivot_floor(gram))
    reduced = tridiagonalise(jnp.column_stack([rest[:size], step]))
    moment, predictors, turned_step = jnp.split(reduced.columns, [1, 1 + len(rows)], axis=1)
    right = jnp.stack(jnp.broadcast_arrays(moment, -turned_step * penalties[None]), axis=1)
    errors = solve_shifted(reduced, penalties, right)
    noise, signal = (inner(predictors, errors[:, response]) for response in range(2))
    return noise - rest[size, size + 1 :, None], signal


def _quadratic(constant: Array, slope: Array) -> Float[Array, "3 penalties"]:
    """``|constant + amount * slope|**2``, down each column."""
    pairs = (constant, constant), (2 * constant, slope), (slope, slope)
    return jnp.stack([jnp.vecdot(*pair, axis=0, precision="highest") for pair in pairs])
