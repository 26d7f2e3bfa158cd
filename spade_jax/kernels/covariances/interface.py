"""What a kind of covariance does: from least squares, it makes a free fit that can test priors.

Everything is in whitened coordinates, ``u = L.T @ theta``, in which the design is orthonormal.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from spade_jax._compile import pytree
from spade_jax.kernels.fitting.factor import Count, JointFactor, SharedFactor
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    diagonal,
    gram,
    matmul,
    safe_reciprocal,
    solve_lower,
    squared_norm,
)
from spade_jax.kernels.priors.interface import Split, Tangent
from spade_jax.kernels.status import Status, first_failure, flag

# Known errors are as good as an estimate on so many rows, where F is chi-square over its df.
ENDLESS_ROWS = 1e12


class WhitenedRows(NamedTuple):
    """The weighted rows, for a covariance that looks at each. Rows that do not count are zero."""

    design: Float[Array, "n q"]  # Phi @ inv(L.T), whose columns are orthonormal
    residuals: Float[Array, "n r"]
    #: The leverage of columns that were projected out. The factor counts a row less for each.
    absorbed: Float[Array, " n"] | None = None

    def counted(self, responses: SharedFactor) -> Count:
        """The number of rows that count."""
        return responses.rows if self.absorbed is None else responses.rows + self.absorbed.sum()

    def standardised(self, responses: SharedFactor) -> "WhitenedRows":
        """The residuals in the units of the joint factor, and zero for an exact response."""
        scale = jnp.where(responses.exact, 0, 1 / responses.units)
        return self._replace(residuals=self.residuals * scale[None])


class PriorTest(NamedTuple):
    """The test of one prior.

    Attributes:
        parts: The split, with its violation and degrees of freedom such that its F statistic
            suits the covariance.
        p_value: The p-value, if it does not come from the F distribution alone.
    """

    parts: Split
    p_value: Float[Array, ""] | None = None


class Support(NamedTuple):
    """How well the rows or clusters measure the noise in what a prior constrains.

    Attributes:
        share: The share of its variance that the residuals show, in the worst direction.
        df: The effective degrees of freedom that the clusters give.
    """

    share: Float[Array, ""] | float = 1.0
    df: Float[Array, ""] | float = np.inf

    @property
    def carriers(self) -> Float[Array, ""] | float:
        """Another name for ``df``."""
        return self.df


@pytree
@dataclass(frozen=True)
class FreeFit:
    """The fit without a prior, with the covariance of its error.

    This class is the classical case, in which the whitened error is the same in all directions.
    Other covariances extend it.

    Attributes:
        joint: The factor that priors split.
        variances: The variance of each response's noise, in a row of weight 1.
    """

    joint: JointFactor
    variances: Float[Array, " r"]

    @property
    def is_textbook(self) -> bool:
        """Whether the F test of nested regressions applies as it stands."""
        return type(self) is FreeFit and self.joint.mixing is None

    @property
    def sigma2(self) -> Float[Array, ""]:
        """The variance of the whitened noise, as the classical test estimates it."""
        df = jnp.asarray(self.joint.rows - self.joint.whitened.size, self.joint.rss.dtype)
        return self.joint.rss * safe_reciprocal(df)

    @property
    def response_df(self) -> Count:
        """The residual degrees of freedom of one response."""
        responses, size = self.joint.whitened.shape
        return (
            self.joint.rows if responses == 1 else jnp.divide(self.joint.rows, responses)
        ) - size

    def noise_root(self) -> Float[Array, "p c"] | None:
        """A square root of the whitened fit's covariance, or None if that is ``sigma2 * I``."""
        return None

    def test(self, parts: Split, tangent: Tangent) -> PriorTest:
        """Test the constraints that touch a prior at its hard fit."""
        return PriorTest(parts._replace(df_den=self.df(tangent)))

    def df(self, tangent: Tangent) -> Count:
        """The denominator's degrees of freedom in the test of these constraints.

        Constraints on several responses mix their variances, which Satterthwaite's formula
        allows for.
        """
        if len(self.variances) == 1:
            return self.response_df
        shares = diagonal(tangent.traces(self.joint.whitened.shape).by_response)
        mixed = jnp.sum(shares) ** 2 * safe_reciprocal(squared_norm(shares))
        return self.response_df * jnp.where(mixed > 0, mixed, len(shares))

    def support(self, tangent: Tangent) -> Support:
        """How well the data measure the noise in these constraints."""
        return Support()

    def unmeasured(self, normals: Float[Array, "k p"]) -> Bool[Array, " k"]:
        """Which of these unit directions have noise that the covariance cannot see."""
        return jnp.zeros(len(normals), bool)


class Covariance(ABC):
    """A model of the noise, with its settings. It is a pytree."""

    #: Whether ``estimate`` reads the rows, or only the factor.
    needs_rows: ClassVar[bool] = True

    @abstractmethod
    def estimate(self, responses: SharedFactor, rows: WhitenedRows) -> FreeFit:
        """The free fit under this model of the noise."""

    def working_numbers(self, rows: int, size: int, constraints: int) -> float:
        """About how many numbers a test holds at once, where that can far exceed the data's."""
        return 0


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


@pytree
@dataclass(frozen=True)
class GroupedFit(FreeFit):
    """Groups that share no coefficient, and whose rows were weighted by their own variances.

    The test is Johansen's (1980), which allows for the error in those weights. For one constraint
    it is Welch's.

    Attributes:
        members: For each group, 1 at its coefficients.
        group_df: The residual degrees of freedom of each.
    """

    members: Float[Any, "groups p"]
    group_df: Float[Any, " groups"]

    def noise_root(self) -> Float[Array, "p p"]:
        return jnp.sqrt(self.sigma2) * jnp.eye(self.members.shape[1], dtype=self.sigma2.dtype)

    def test(self, parts: Split, tangent: Tangent) -> PriorTest:
        count, spread = jnp.maximum(tangent.rank, 1), self._spread(tangent)
        correction = 1 + 2 * spread * (count - 1) / (count * (count + 2))
        violation = parts.violation / jnp.sqrt(correction)
        return PriorTest(parts._replace(violation=violation, df_den=self.df(tangent)))

    def df(self, tangent: Tangent) -> Count:
        count, spread = jnp.maximum(tangent.rank, 1), self._spread(tangent)
        return jnp.where(spread > 0, count * (count + 2) * safe_reciprocal(3 * spread), 1)

    def _spread(self, tangent: Tangent) -> Array:
        projector = gram(tangent.normals)
        traces = matmul(self.members, diagonal(projector))
        squares = jnp.sum(matmul(self.members, projector**2) * self.members, axis=1)
        return jnp.sum((squares + traces**2) / self.group_df) / 2
