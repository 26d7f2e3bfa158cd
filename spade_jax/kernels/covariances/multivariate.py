"""Responses whose noise is correlated within a row: generalised least squares across them."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from spade_jax._pytrees import pytree
from spade_jax.kernels.covariances.interface import Covariance, FreeFit, PriorTest, WhitenedRows
from spade_jax.kernels.fitting.responses import JointFactor, SharedFactor
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    diagonal,
    gram,
    safe_reciprocal,
    solve_lower,
)
from spade_jax.kernels.priors.interface import Split, Tangent
from spade_jax.kernels.status import Status, first_failure, flag


@pytree
@dataclass(frozen=True)
class Multivariate(Covariance):
    """The responses have any covariance, which is the same in every row."""

    def estimate(self, responses: SharedFactor, rows: WhitenedRows) -> FreeFit:
        if len(responses.rss) == 1:
            return FreeFit(responses.joint(), responses.variances)
        products = gram(rows.standardised(responses).residuals)
        return MultivariateFit(correlated_factor(responses, products), responses.variances)


@pytree
@dataclass(frozen=True)
class MultivariateFit(FreeFit):
    """A free fit whose whitening rests on an estimated covariance between the responses."""

    def test(self, parts: Split, tangent: Tangent) -> PriorTest:
        scale, df = kenward_roger(tangent, self.joint, self.response_df)
        return PriorTest(parts._replace(violation=parts.violation * jnp.sqrt(scale), df_den=df))

    def df(self, tangent: Tangent) -> Float[Array, ""]:
        return kenward_roger(tangent, self.joint, self.response_df)[1]


def correlated_factor(responses: SharedFactor, products: Float[Array, "r r"]) -> JointFactor:
    """The joint factor, given the products of the responses' residuals in any units."""
    count, dtype = len(products), products.dtype
    noisy = ~responses.exact
    lengths = jnp.sqrt(jnp.where(noisy, diagonal(products), 1))
    scale = jnp.where(noisy, 1 / lengths, 0)
    correlations = products * jnp.outer(scale, scale) + jnp.diag(~noisy).astype(dtype)
    # Factoring in reverse order makes the factor of the inverse a lower triangle too.
    reverse = cholesky(correlations[::-1, ::-1])
    joint = responses.joint(solve_lower(reverse, jnp.eye(count, dtype=dtype))[::-1, ::-1])
    unexplained = lax.stop_gradient(jnp.min(diagonal(reverse))) ** 2
    too_few_rows = jnp.asarray(responses.df, dtype) < noisy.sum(dtype=dtype)
    dependent = (unexplained < 100 * count * jnp.finfo(dtype).eps) | too_few_rows
    status = first_failure(joint.status, flag(dependent, Status.DEPENDENT_RESPONSES))
    return joint._replace(status=status)


def kenward_roger(
    tangent: Tangent, joint: JointFactor, df: ArrayLike
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The multiple of Wald's F that follows an F distribution, and its denominator's df.

    This is Kenward and Roger's (1997) match of two moments, for a covariance between responses
    that is estimated on ``df`` degrees of freedom. It is exact for constraints on one response,
    and it is Hotelling's exact test for one contrast of the terms in several responses.
    """
    responses, dtype = len(joint.whitened), joint.rss.dtype
    df, m = jnp.asarray(df, dtype), jnp.maximum(jnp.asarray(tangent.rank, dtype), 1)
    traces = tangent.traces(joint.whitened.shape)
    # The variance of the trace, and the total variance, of the constraints' estimated covariance.
    a1 = 2 * jnp.sum(traces.by_response**2) / df
    a2 = (jnp.sum(traces.by_term**2) + traces.squares) / df
    g = ((m + 1) * a1 - (m + 4) * a2) * safe_reciprocal((m + 2) * a2)
    b = (a1 + 6 * a2) / (2 * m) / (3 * m + 2 * (1 - g))
    inverse_mean = 1 - a2 / m
    # The variance of F over its squared mean, relative to chi-square's, as a fraction.
    above, below = (1 + g * b) * inverse_mean**2, (1 - (m - g) * b) ** 2 * (1 - (m + 2 - g) * b)
    matched = 4 + (m + 2) * below * safe_reciprocal(above - below)
    # With so few rows that F has no mean, Hotelling's test of all the responses is safe.
    has_moments = (inverse_mean > 1e-3) & (matched > 2.001)
    hotelling = jnp.maximum(df - responses + 1, 1)
    scale = matched * inverse_mean / jnp.where(has_moments, matched - 2, 1)
    return jnp.where(has_moments, scale, hotelling / df), jnp.where(has_moments, matched, hotelling)
