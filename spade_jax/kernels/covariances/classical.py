"""Noise that is independent between rows, and equal after any weights."""

from dataclasses import dataclass

import jax.numpy as jnp

from spade_jax._pytrees import pytree
from spade_jax.kernels.covariances.interface import Covariance, FreeFit, WhitenedRows
from spade_jax.kernels.fitting.responses import SharedFactor

# Known errors are as good as an estimate on so many rows, where F is chi-square over its df.
ENDLESS_ROWS = 1e12


@pytree
@dataclass(frozen=True)
class Classical(Covariance):
    """Each response has a variance of its own, and they are uncorrelated."""

    needs_rows = False

    def estimate(self, responses: SharedFactor, rows: WhitenedRows | None = None) -> FreeFit:
        return FreeFit(responses.joint(), responses.variances)


@pytree
@dataclass(frozen=True)
class KnownErrors(Covariance):
    """The rows were divided by their known standard deviations, which leaves this variance."""

    variance: float = 1.0
    needs_rows = False

    def estimate(self, responses: SharedFactor, rows: WhitenedRows | None = None) -> FreeFit:
        variances = jnp.full_like(responses.rss, self.variance)
        rows_worth = jnp.asarray(len(responses.lower) + ENDLESS_ROWS, variances.dtype)
        known = responses._replace(rss=ENDLESS_ROWS * variances, rows=rows_worth)
        return FreeFit(known.joint(), variances)
