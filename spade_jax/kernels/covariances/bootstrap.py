"""The wild bootstrap of Wald's statistic, with the prior imposed on each resample.

Each draw flips the signs of whole clusters (Cameron, Gelbach and Miller, 2008), or of single rows.
The scores are linear in the signs, so no draw refits anything.
"""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from spade_jax._compile import STATIC, pytree
from spade_jax.kernels.covariances.clusters import Clustered, Clusters, ScoreMap
from spade_jax.kernels.covariances.interface import (
    Covariance,
    FreeFit,
    PriorTest,
    Support,
    WhitenedRows,
)
from spade_jax.kernels.covariances.sandwich import Heteroskedastic, SandwichFit, row_scores
from spade_jax.kernels.deciding.gate import f_statistic, is_noise_free
from spade_jax.kernels.distributions.distribution import is_static, namespace
from spade_jax.kernels.fitting.factor import Count, SharedFactor
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    combine,
    gram,
    gram_of_rows,
    inner,
    safe_reciprocal,
    solve_lower,
    squared_norm,
)
from spade_jax.kernels.primitives.streams import words
from spade_jax.kernels.priors.interface import Split, Tangent

# Scores that one step of the bootstrap holds, so that they stay in cache.
SCORES_AT_ONCE = 2**16


@pytree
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

    def bits(
        self, first: Array, draws: int, constraints: Count
    ) -> tuple[UInt32[Array, "clusters draws"], Bool[Array, " draws"]]:
        """Whether each cluster is flipped in so many draws, from the one numbered ``first``.

        The second result marks the draws that flip all clusters or none, and so tie with the data.

        Each run of draws has a key, and takes a word of its stream for every 32 clusters of each
        draw. So the bits are the same whether or not the number of clusters is traced.
        """
        capacity, count = self.clusters.capacity, self.clusters.count
        run, width = _draws_at_once(constraints, count, self.draws), (capacity + 31) // 32
        numbers = first + jnp.arange(draws, dtype=jnp.uint32)

        def stream(number: Array, length: int) -> Array:
            place = number % jnp.uint32(run)
            key = words(jnp.asarray(self.key), jnp.stack([0 * place, number - place]), 1)[:, 0]
            start = place * jnp.uint32((count + 31) // 32)
            return jnp.bitwise_xor(*words(key, jnp.stack([0 * start, start]), length))

        if is_static(run) and run == draws:
            random = stream(first, draws * width).reshape(draws, width)
        else:
            random = jax.vmap(partial(stream, length=width))(numbers)
        chosen = jnp.where(self.patterns()[1], numbers[None], random.T)
        shifts = jnp.arange(min(capacity, 32), dtype=jnp.uint32)[None, :, None]
        bits = ((chosen[:, None] >> shifts) & 1).reshape(-1, draws)[:capacity]
        # With 32 clusters or more, such a draw is too rare to matter.
        every = (jnp.uint32(1) << jnp.minimum(count, 31).astype(jnp.uint32)) - 1
        return bits, (((chosen[0] + 1) & every) <= 1) & (count < 32)


@pytree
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
        rows, adjusted, normals, gap = lax.stop_gradient(
            (self.rows, self.adjusted, tangent.normals, tangent.gap)
        )
        resampled = _p_value(rows, adjusted, Tangent(normals, gap, tangent.rank), self.bootstrap)
        holds = (f_statistic(parts) == 0).astype(resampled.dtype)
        return PriorTest(parts, jnp.where(is_noise_free(parts), holds, resampled))


def _p_value(
    rows: WhitenedRows, adjusted: Array, tangent: Tangent, bootstrap: WildBootstrap
) -> Float[Array, ""]:
    """The share of the draws whose statistic reaches the data's. Ties count against rejecting."""
    design, normals, clusters = rows.design, tangent.normals, bootstrap.clusters
    loadings, couplings = ScoreMap.of(normals, design, adjusted, clusters)
    (count, m, _), dtype = couplings.shape, design.dtype
    misfit = combine(tangent.gap, normals).reshape(-1, design.shape[1])
    restricted = rows.residuals + inner(misfit, design).T
    shifts = clusters.summed(row_scores(design, restricted))
    raw_scores = clusters.summed(jnp.sum(loadings * restricted[:, :, None], axis=1)).T
    wald = partial(_wald_of_one if m == 1 else _wald, raw_scores, couplings, shifts, normals)
    total, is_whole = bootstrap.patterns()
    most = min(2 ** min(count, 30), bootstrap.draws)
    at_once = int(_draws_at_once(m, count, most))
    observed = _wald(raw_scores, couplings, shifts, normals, jnp.ones((count, 1), dtype))
    observed *= 1 - jnp.finfo(dtype).eps ** 0.5

    def beyond(first: Array) -> Array:
        draws = first + jnp.arange(at_once, dtype=jnp.uint32)
        bits, is_uniform = bootstrap.bits(first, at_once, tangent.rank)
        reaches = (wald(1 - 2 * bits.astype(dtype)) >= observed) | is_uniform
        return jnp.sum(reaches & (draws < jnp.uint32(total)), dtype=dtype)

    extreme = lax.map(beyond, jnp.arange(0, most, at_once, dtype=jnp.uint32)).sum()
    total = jnp.asarray(total, dtype)
    return jnp.where(is_whole, extreme / total, (extreme + 1) / (total + 1))


def _wald(
    raw_scores: Float[Array, "m clusters"],
    couplings: Float[Array, "clusters m p"],
    shifts: Float[Array, "clusters p"],
    normals: Float[Array, "m p"],
    signs: Float[Array, "clusters draws"],
) -> Float[Array, " draws"]:
    """Each draw shifts the fit, and a cluster's score loses what that shift explains."""
    shift = combine(shifts.T, signs)
    scores = raw_scores[:, :, None] * signs[None] - combine(couplings.swapaxes(0, 1), shift)
    lowers = jax.vmap(lambda each: cholesky(gram_of_rows(each)), 2)(scores)
    return squared_norm(jax.vmap(solve_lower)(lowers, combine(normals, shift).T))


def _wald_of_one(
    raw_scores: Array, couplings: Array, shifts: Array, normals: Array, signs: Array
) -> Array:
    """``_wald`` for one constraint, at half the cost.

    A sign's square is 1, so the sum of the squared scores is a constant plus a sum over the terms.
    """
    coupling, size = couplings[:, 0], shifts.shape[1]
    partners = inner(gram(coupling), shifts) - 2 * coupling.T * raw_scores
    sums = combine(jnp.vstack([shifts.T, partners, inner(normals, shifts)]), signs)
    meat = squared_norm(raw_scores[0]) + combine(
        jnp.ones_like(normals[0]), sums[:size] * sums[size:-1]
    )
    return sums[-1] ** 2 * safe_reciprocal(jnp.maximum(meat, 0))


def _draws_at_once(constraints: Count, clusters: Count, draws: int) -> Array:
    xp = namespace(constraints, clusters)
    fitting = SCORES_AT_ONCE // xp.maximum(constraints * clusters, 1)
    return xp.minimum(xp.maximum(fitting, 16), draws)
