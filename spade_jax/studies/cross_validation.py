"""The tuned rival: ridge regression on the violating block, with its penalty cross-validated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spade_jax.kernels.linalg import cholesky, matmul, solve_lower, solve_upper
from spade_jax.studies.rivals import Score

FOLDS = 5
PENALTIES = np.logspace(-2, 4, 14)
SOLVES = FOLDS * len(PENALTIES) + 1


class RidgePath(NamedTuple):
    """Squared lengths at each penalty, as quadratic forms in ``(1, amount)``."""

    held_out: Float[Array, "penalties 2 2"]  # of the residuals on the folds left out
    error: Float[Array, "penalties 2 2"]  # of the error of the fit to all rows
    block: Float[Array, "penalties 2 2"]  # of that fit's violating block

    def score_at(self, amount: Float[Array, ""], free_block2: Float[Array, ""]) -> Score:
        """The score at the best penalty, when the truth is ``amount`` steps from the prior."""
        held_out, error, block = (
            form[:, 0, 0] + amount * (2 * form[:, 0, 1] + amount * form[:, 1, 1]) for form in self
        )
        best = held_out == jnp.min(held_out)
        loss, block2 = (jnp.max(jnp.where(best, length2, 0)) for length2 in (error, block))
        return Score(jnp.where(jnp.any(best), loss, jnp.nan), jnp.sqrt(block2 / free_block2))


def ridge_path(
    Phi: Float[Array, "n p"], noise: Float[Array, " n"], step: Float[Array, " p"], kept: int
) -> RidgePath:
    """Cross-validate the responses ``noise + amount * Phi @ step``, for every amount at once.

    All but the first ``kept`` coefficients are penalised. Row ``i`` is in fold ``i % FOLDS``.
    """
    rows, size = Phi.shape
    data = jnp.column_stack([Phi, noise, matmul(Phi, step)])
    folds = jnp.pad(data, ((0, -rows % FOLDS), (0, 0))).reshape(-1, FOLDS, size + 2).swapaxes(0, 1)
    grams = matmul(folds.mT, folds)
    whole = grams.sum(axis=0)

    def fits(gram: Array) -> Float[Array, "penalties 2 p"]:
        def fit(penalty: Array) -> Array:
            lower = cholesky(gram[:size, :size] + penalty * np.diag(np.arange(size) >= kept))
            return solve_upper(lower.T, solve_lower(lower, gram[size:, :size]))

        return jax.vmap(fit)(jnp.asarray(PENALTIES, Phi.dtype))

    def held_out(fold: Array, gram: Array) -> Array:
        return _form(fold[:, size:].T - matmul(fits(whole - gram), fold[:, :size].T))

    final = fits(whole)
    truths = jnp.stack([jnp.zeros_like(step), step])
    scores = jax.vmap(held_out)(folds, grams).sum(axis=0)
    return RidgePath(scores, _form(final - truths), _form(final[..., kept:]))


def _form(pairs: Float[Array, "*batch 2 n"]) -> Float[Array, "*batch 2 2"]:
    return matmul(pairs, pairs.mT)
