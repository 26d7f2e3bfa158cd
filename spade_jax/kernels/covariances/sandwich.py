"""The test under noise that is not independent and equal: sandwich covariances and Wald's F.

Everything is in whitened coordinates, ``u = L.T @ theta``. There the design is orthonormal, so
the bread of the sandwich is the identity and the covariance of ``u`` is the meat alone.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from spade_jax.kernels.deciding.discovery import whitened_constraints
from spade_jax.kernels.deciding.ftest import is_noise_free
from spade_jax.kernels.fitting.factor import Factor
from spade_jax.kernels.primitives.linalg import (
    gram,
    matmul,
    orthogonalise,
    safe_reciprocal,
    solve_lower,
    squared_norm,
)
from spade_jax.kernels.priors.prior import Prior
from spade_jax.kernels.priors.projection import (
    EuclideanBlock,
    Split,
    cast_prior,
    euclidean_block,
    split,
)
from spade_jax.kernels.status import Status, flag

LEVERAGE_POWERS = {"hc2": 1, "hc3": 2}
COVARIANCES = ("classical", "hc0", "hc1", "hc2", "hc3", "hac", "cluster")


class Sandwich(NamedTuple):
    """The covariance ``root @ root.T`` of the whitened free fit, and its degrees of freedom.

    ``df`` has one entry per response, each of which owns an equal run of the coefficients.
    """

    root: Float[Array, "p p"]
    df: Float[Array, " responses"]


def sandwich_meat(
    design: Float[Array, "n q"],
    residuals: Float[Array, "n responses"],
    covariance: str,
    *,
    rows: Any = None,
    lags: ArrayLike = 0,
    clusters: Int[Array, " n"] | None = None,
) -> tuple[Float[Array, "p p"], Float[Array, ""]]:
    """The covariance of the whitened fit, and the denominator degrees of freedom for its test.

    ``design`` is ``Phi @ inv(L.T)``. Rows of zeros may follow the first ``rows``. ``clusters``
    numbers the groups from zero, without gaps. For ``"cr2"`` the design is ``cr2_design``'s.

    >>> design, residuals = jnp.full((4, 1), 0.5), jnp.array([[1.0], [1.0], [-1.0], [-1.0]])
    >>> [float(sandwich_meat(design, residuals, kind)[0][0, 0]) for kind in ("hc0", "hc3")]
    [1.0, 1.777...]
    """
    if covariance not in (kinds := (*COVARIANCES[1:], "cr2")):
        raise ValueError(f"covariance is {covariance!r}. Choose from {', '.join(kinds)}.")
    rows = jnp.asarray(len(design) if rows is None else rows, design.dtype)
    df = rows - design.shape[1]
    design = adjusted_design(design, covariance)
    scores = (residuals[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    if covariance == "hac":
        return _bartlett(scores, jnp.asarray(lags)), df
    if covariance in ("cluster", "cr2"):
        if clusters is None:
            raise ValueError("covariance 'cluster' needs clusters, one group number per row.")
        count = jnp.max(clusters).astype(design.dtype) + 1
        sums = jax.ops.segment_sum(scores, clusters, num_segments=len(scores))
        scale = 1 if covariance == "cr2" else count / (count - 1) * (rows - 1) / df
        return gram(sums) * scale, count - 1
    return gram(scores) * (rows / df if covariance == "hc1" else 1), df


def adjusted_design(design: Float[Array, "n q"], covariance: str) -> Float[Array, "n q"]:
    """The rows, enlarged to make up for how each one's leverage shrinks its residual.

    A row that alone decides a coefficient has no residual, and counts for nothing.
    """
    if covariance not in LEVERAGE_POWERS:
        return design
    room = 1 - squared_norm(design)
    room = jnp.where(room > least_room(design.dtype), room, 0)
    return design * safe_reciprocal(room)[:, None] ** (LEVERAGE_POWERS[covariance] / 2)


def least_room(dtype: Any) -> float:
    """A leverage within this of 1 is 1, but for rounding."""
    return float(jnp.finfo(dtype).eps) ** 0.625


def default_lags(rows: int) -> int:
    """Newey and West's (1994) rule of thumb for the lags of ``"hac"``.

    >>> default_lags(100), default_lags(10_000)
    (4, 11)
    """
    return min(int(4 * (rows / 100) ** (2 / 9)), rows - 1)


def robust_split(factor: Factor, prior: Prior, sandwich: Sandwich | None) -> Split:
    """``split``, with the violation rescaled so that its F statistic is Wald's.

    The violation becomes the least noise that would explain it. Those of nested priors share
    their coordinates, as ``select_from_splits`` needs. With no sandwich this is ``split``.
    """
    parts = split(factor, prior)
    if sandwich is None:
        return parts
    if not prior.codimension:
        return parts._replace(violation=jnp.zeros_like(parts.violation), df_den=sandwich.df.sum())
    normals, targets = whitened_constraints(factor, cast_prior(prior, factor))
    loadings = matmul(normals, sandwich.root)
    # The root comes from a sum of squares, so what it lacks shows at the square root of eps.
    floor = 100 * jnp.finfo(loadings.dtype).eps * jnp.sum(sandwich.root**2)
    span = orthogonalise(loadings, floor=floor)
    gap = matmul(normals, factor.whitened) - targets
    least = matmul(solve_lower(span.lower, gap), span.directions)
    exact = is_noise_free(parts)
    unmeasured = flag(jnp.any(jnp.diagonal(span.lower) == 0) & ~exact, Status.SINGULAR)
    return parts._replace(
        violation=jnp.where(exact, parts.violation, least * jnp.sqrt(parts.sigma2)),
        df_den=jnp.where(exact, parts.df_den, _satterthwaite(loadings, sandwich.df)),
        status=jnp.maximum(parts.status, unmeasured),
    )


def robust_euclidean_block(
    factor: Factor, prior: Prior, parts: Split, sandwich: Sandwich | None
) -> EuclideanBlock:
    """``euclidean_block``, with the noise in the block measured by the sandwich."""
    block = euclidean_block(factor, prior, parts.free)
    if sandwich is None:
        return block
    normals = orthogonalise(cast_prior(prior, factor).constraints).directions
    noise = jnp.sum(matmul(solve_lower(factor.lower, normals), sandwich.root) ** 2)
    return block._replace(spread=noise * safe_reciprocal(parts.sigma2))


def split_with_errors(
    factor: Factor, prior: Prior, root: Float[Array, "p p"]
) -> tuple[Split, Float[Array, "p p"]]:
    """``split``, and a root of the hard fit's covariance from one of the whitened free fit's."""

    def hard(noise: Array) -> Array:
        return split(factor._replace(whitened=noise), replace(prior, offset=0 * prior.offset)).hard

    return split(factor, prior), jax.vmap(hard, 1, 1)(root)


def _bartlett(scores: Array, lags: Array) -> Array:
    """Newey and West's meat. Moving sums of the scores give Bartlett's weights at any lag."""
    count = len(scores)
    totals = jnp.concatenate([jnp.zeros_like(scores[:1]), jnp.cumsum(scores, axis=0)])
    index = jnp.arange(count)
    inside = totals[1:] - totals[jnp.maximum(index - lags, 0)]
    overhanging = jnp.where((index >= count - lags)[:, None], totals[-1] - totals[:-1], 0)
    meat = gram(inside) + gram(overhanging)
    return meat / (lags + 1).astype(scores.dtype)


def _satterthwaite(loadings: Array, df: Array) -> Array:
    """The degrees of freedom of a variance that mixes those of several responses."""
    if len(df) == 1:
        return df[0]
    shares = jnp.sum(squared_norm(loadings.reshape(len(loadings), len(df), -1)), axis=0)
    return jnp.sum(shares) ** 2 / jnp.sum(shares**2 / df)
