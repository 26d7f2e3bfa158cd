"""The wild bootstrap of Wald's statistic, with the prior imposed on each resample.

Each draw flips the signs of whole clusters (Cameron, Gelbach and Miller, 2008), or of single rows.
The scores are linear in the signs, so no draw refits anything.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import register_dataclass
from jaxtyping import Array, Bool, Float, UInt32

from spade_jax.kernels.covariances.clusters import Clustered, Clusters, ScoreMap
from spade_jax.kernels.covariances.interface import (
    STATIC,
    Covariance,
    FreeFit,
    PriorTest,
    Support,
    WhitenedRows,
)
from spade_jax.kernels.covariances.sandwich import Heteroskedastic, SandwichFit, row_scores
from spade_jax.kernels.deciding.ftest import f_statistic, is_noise_free
from spade_jax.kernels.distributions.distribution import namespace
from spade_jax.kernels.fitting.factor import Count
from spade_jax.kernels.fitting.responses import SharedFactor
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    combine,
    gram_of_rows,
    matmul,
    solve_lower,
    squared_norm,
)
from spade_jax.kernels.priors.interface import Split, Tangent

# Scores that one step of the bootstrap holds, so that they stay in cache.
SCORES_AT_ONCE = 2**16


@register_dataclass
@dataclass(frozen=True)
class WildBootstrap(Covariance):
    """A sandwich whose p-value comes from resampling.

    Attributes:
        sandwich: The covariance in Wald's statistic.
        clusters: The rows that share a sign.
        key: The data of a Threefry key.
        draws: How many patterns of signs to draw. If there are no more than that, each is taken
            once.
    """

    sandwich: Heteroskedastic | Clustered
    clusters: Clusters
    key: UInt32[Array, " 2"]
    draws: int = field(metadata=STATIC)

    def estimate(self, responses: SharedFactor, rows: WhitenedRows) -> "BootstrapFit":
        fit, adjusted = self.sandwich.estimate(responses, rows), self.sandwich.adjusted(rows.design)
        standardised = rows.standardised(responses)
        return BootstrapFit(fit.joint, fit.variances, fit, self, standardised, adjusted)

    def working_numbers(self, rows: int, size: int, constraints: int) -> float:
        scores = self.clusters.capacity * constraints * (4.0 * size + 100)
        return max(scores, self.sandwich.working_numbers(rows, size, constraints))

    def patterns(self) -> tuple[Count, Bool[Array, ""]]:
        """How many patterns of signs are taken, and whether those are all that there are."""
        xp = namespace(self.clusters.count)
        possible = 2 ** xp.minimum(self.clusters.count, 30)
        return xp.minimum(possible, self.draws), possible <= self.draws

    def signs(self, draws: UInt32[Array, " k"], constraints: Count) -> Float[Array, "k clusters"]:
        """The bit of each cluster in these draws. It does not depend on the clusters' capacity."""
        capacity, count, is_whole = self.clusters.capacity, self.clusters.count, self.patterns()[1]
        run = _draws_at_once(constraints, count, self.draws).astype(jnp.uint32)
        key = jax.random.wrap_key_data(jnp.asarray(self.key), impl="threefry2x32")

        def word(draw: Array, index: Array) -> Array:
            """Each run of draws has a key, and each word of 32 signs has a place in its stream."""
            place = draw % run * jnp.uint32((count + 31) // 32) + index
            own = jax.random.fold_in(jax.random.fold_in(key, draw - draw % run), place)
            first, second = jax.random.key_data(own)
            return jnp.where(is_whole, draw, first ^ second)

        indices = jnp.arange((capacity + 31) // 32, dtype=jnp.uint32)
        words = jax.vmap(jax.vmap(word, (None, 0)), (0, None))(draws, indices)
        bits = (words[..., None] >> jnp.arange(32, dtype=jnp.uint32)[None, None]) & 1
        return bits.reshape(len(draws), -1)[:, :capacity]


@register_dataclass
@dataclass(frozen=True)
class BootstrapFit(FreeFit):
    """A sandwich's fit, with the rows to resample. Only its p-value differs."""

    fit: SandwichFit
    bootstrap: WildBootstrap
    rows: WhitenedRows
    adjusted: Float[Array, "n q"]

    def noise_root(self) -> Float[Array, "p c"]:
        return self.fit.root

    def df(self, tangent: Tangent) -> Count:
        return self.fit.df(tangent)

    def support(self, tangent: Tangent) -> Support:
        return self.fit.support(tangent)

    def unmeasured(self, normals: Float[Array, "k p"]) -> Bool[Array, " k"]:
        return self.fit.unmeasured(normals)

    def test(self, parts: Split, tangent: Tangent) -> PriorTest:
        parts = self.fit.test(parts, tangent).parts
        if not len(tangent.normals):
            return PriorTest(parts)
        resampled = _p_value(
            *lax.stop_gradient((self.rows, self.adjusted, tangent)), self.bootstrap
        )
        holds = (f_statistic(parts) == 0).astype(resampled.dtype)
        return PriorTest(parts, jnp.where(is_noise_free(parts), holds, resampled))


def _p_value(
    rows: WhitenedRows, adjusted: Array, tangent: Tangent, bootstrap: WildBootstrap
) -> Float[Array, ""]:
    """The share of the draws whose statistic reaches the data's. Ties count against rejecting."""
    design, normals, clusters = rows.design, tangent.normals, bootstrap.clusters
    loadings, couplings = ScoreMap.of(normals, design, adjusted, clusters)
    (count, m, size), dtype = couplings.shape, design.dtype
    misfit = combine(tangent.gap, normals).reshape(-1, design.shape[1])
    restricted = rows.residuals + combine(design, misfit.T)
    shifts = clusters.summed(row_scores(design, restricted))
    own = clusters.summed(jnp.sum(loadings * restricted[:, :, None], axis=1)).T
    couplings = couplings.swapaxes(0, 1).reshape(-1, size).T

    def wald(signs: Float[Array, " clusters"]) -> Array:
        shift = matmul(signs, shifts)
        meat = gram_of_rows(own * signs[None] - matmul(shift, couplings).reshape(m, count))
        return squared_norm(solve_lower(cholesky(meat), matmul(normals, shift)))

    total, is_whole = bootstrap.patterns()
    most = min(2 ** min(count, 30), bootstrap.draws)
    at_once = int(_draws_at_once(m, count, most))
    observed = wald(jnp.ones(count, dtype)) * (1 - jnp.finfo(dtype).eps ** 0.5)

    def beyond(first: Array) -> Array:
        draws = first + jnp.arange(at_once, dtype=jnp.uint32)
        signs = 1 - 2 * bootstrap.signs(draws, tangent.rank).astype(dtype)
        return jnp.sum((jax.vmap(wald)(signs) >= observed) & (draws < total), dtype=dtype)

    extreme = lax.map(beyond, jnp.arange(0, most, at_once, dtype=jnp.uint32)).sum()
    total = jnp.asarray(total, dtype)
    return jnp.where(is_whole, extreme / total, (extreme + 1) / (total + 1))


def _draws_at_once(constraints: Count, clusters: Count, draws: int) -> Array:
    xp = namespace(constraints, clusters)
    fitting = SCORES_AT_ONCE // xp.maximum(constraints * clusters, 1)
    return xp.minimum(xp.maximum(fitting, 16), draws)
