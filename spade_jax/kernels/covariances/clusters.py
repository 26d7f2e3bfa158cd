"""Tests that hold their level on few clusters: CR2, and the wild bootstrap.

As in ``sandwich``, the design is whitened and a prior is ``normals @ u = targets``. A covariance
that corrects for leverage does so through ``adjusted``, a design whose rows are enlarged.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from spade_jax.kernels.covariances.sandwich import least_room
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    gram_of_rows,
    matmul,
    safe_reciprocal,
    solve_lower,
    squared_norm,
)
from spade_jax.kernels.priors.projection import Split
from spade_jax.kernels.status import Status, flag

# Scores that one step of the bootstrap holds, so that they stay in cache.
SCORES_AT_ONCE = 2**16


class Scores(NamedTuple):
    """How each cluster's noise enters the estimate of the constraints' covariance."""

    loadings: Float[Array, "n responses m"]  # of each residual on its cluster's score
    couplings: Float[Array, "clusters m p"]  # of the fit on each cluster's score
    clusters: Int[Array, " n"]

    def summed(self, values: Float[Array, "n ..."]) -> Float[Array, "clusters ..."]:
        """The total over each cluster's rows."""
        return jax.ops.segment_sum(values, self.clusters, len(self.couplings))


def cr2_design(design: Float[Array, "n q"], clusters: Int[Array, " n"], count: int) -> Array:
    """Bell and McCaffrey's (2002) adjustment: each cluster's rows times ``(I - H) ** -0.5``.

    The root is taken of a q by q matrix, whatever the cluster's size. This calls LAPACK.
    """

    def leverages(column: Array) -> Array:
        return jax.ops.segment_sum(column[:, None] * design, clusters, count)

    values, vectors = jnp.linalg.eigh(lax.map(leverages, design.T).swapaxes(0, 1))
    room = jnp.where(1 - values > least_room(design.dtype), 1 - values, 0)
    roots = matmul(vectors * jnp.sqrt(safe_reciprocal(room))[:, None], vectors.mT)
    return lax.map(lambda root: jnp.sum(root[clusters] * design, axis=1), roots.swapaxes(0, 1)).T


def cluster_scores(
    design: Float[Array, "n q"],
    adjusted: Float[Array, "n q"],
    normals: Float[Array, "m p"],
    clusters: Int[Array, " n"],
    count: int,
) -> Scores:
    """The scores of these constraints, with clusters numbered from zero to ``count - 1``."""
    by_response = normals.reshape(len(normals), -1, design.shape[1])
    loadings = jnp.einsum("nq,mrq->nrm", adjusted, by_response, precision="highest")

    def coupling(loading: Float[Array, "n responses"]) -> Array:
        products = loading[:, :, None] * design[:, None]
        return jax.ops.segment_sum(products.reshape(len(design), -1), clusters, count)

    return Scores(
        loadings, lax.map(coupling, jnp.moveaxis(loadings, 2, 0)).swapaxes(0, 1), clusters
    )


def wishart_moments(scores: Scores) -> tuple[Float[Array, "m m"], Float[Array, ""]]:
    """The mean of the estimated covariance under white noise, and the df of a Wishart like it.

    The mean is the identity for an unbiased estimate. The degrees of freedom match the total
    variance, as in the HTZ test of Pustejovsky and Tipton (2018).
    """
    (count, m, size), contract = scores.couplings.shape, partial(jnp.einsum, precision="highest")
    own = scores.summed(contract("nrs,nrt->nst", scores.loadings, scores.loadings))
    mean = own.sum(axis=0) - contract("gsa,gta->st", scores.couplings, scores.couplings)
    whitening = solve_lower(cholesky(mean), jnp.eye(m, dtype=mean.dtype)).T
    couplings = contract("st,gta->gsa", whitening, scores.couplings)
    own = contract("su,guv,tv->gst", whitening, own, whitening)
    fitted = contract("gsa,gta->gst", couplings, couplings)

    def variance(blocks: Array) -> Array:
        return jnp.sum(blocks * blocks.mT) + jnp.sum(jnp.trace(blocks, axis1=-2, axis2=-1) ** 2)

    # The same sum over all pairs of clusters, in whichever order holds fewer numbers.
    if count <= size:
        pairs = variance(contract("gsa,hta->ghst", couplings, couplings))
    else:
        moments = contract("gsa,gtb->satb", couplings, couplings)
        pairs = jnp.sum(moments * (moments + moments.swapaxes(0, 2)))
    return mean, m * (m + 1) / (pairs - variance(fitted) + variance(own - fitted))


def hotelling_split(parts: Split, df: Float[Array, ""]) -> Split:
    """A split whose Wald statistic is Hotelling's on ``df``, rescaled to follow an F."""
    df_den = df - parts.df_num + 1
    return parts._replace(
        violation=parts.violation * jnp.sqrt(jnp.maximum(df_den, 0) / df),
        df_den=df_den,
        status=jnp.maximum(parts.status, flag(~(df_den > 0), Status.SINGULAR)),
    )


def wild_p_value(
    key: PRNGKeyArray,
    scores: Scores,
    design: Float[Array, "n q"],
    residuals: Float[Array, "n responses"],
    normals: Float[Array, "m p"],
    gap: Float[Array, " m"],
    draws: int,
) -> Float[Array, ""]:
    """The wild bootstrap's p-value of Wald's statistic, with the prior imposed.

    Each draw flips the signs of whole clusters (Cameron, Gelbach and Miller, 2008). If there are
    no more patterns of signs than ``draws``, each is taken once. Ties count against rejecting.
    ``residuals`` are the free fit's, and ``gap`` is its ``normals @ u - targets``.
    """
    count, m, size = scores.couplings.shape
    restricted = residuals + matmul(design, matmul(gap, normals).reshape(-1, design.shape[1]).T)
    shifts = scores.summed((restricted[:, :, None] * design[:, None]).reshape(len(design), -1))
    own = scores.summed(jnp.sum(scores.loadings * restricted[:, :, None], axis=1)).T
    couplings = scores.couplings.swapaxes(0, 1).reshape(-1, size).T

    def wald(signs: Float[Array, " clusters"]) -> Array:
        shift = matmul(signs, shifts)
        meat = gram_of_rows(own * signs[None] - matmul(shift, couplings).reshape(m, count))
        return squared_norm(solve_lower(cholesky(meat), matmul(normals, shift)))

    is_whole, words = 2**count <= draws, -(-count // 32)
    total = 2**count if is_whole else draws
    at_once = min(max(SCORES_AT_ONCE // (m * count), 16), total)
    observed = wald(jnp.ones(count, design.dtype)) * (1 - jnp.finfo(design.dtype).eps ** 0.5)

    def beyond(first: Array) -> Array:
        numbers = first + jnp.arange(at_once, dtype=jnp.uint32)
        bits = numbers[:, None]
        if not is_whole:
            bits = jax.random.bits(jax.random.fold_in(key, first), (at_once, words), jnp.uint32)
        bits = (bits[..., None] >> jnp.arange(32, dtype=jnp.uint32)[None, None]) & 1
        signs = 1 - 2 * bits.reshape(at_once, -1)[:, :count].astype(design.dtype)
        return jnp.sum((jax.vmap(wald)(signs) >= observed) & (numbers < total), dtype=design.dtype)

    extreme = lax.map(beyond, jnp.arange(0, total, at_once, dtype=jnp.uint32)).sum()
    return extreme / total if is_whole else (extreme + 1) / (total + 1)
