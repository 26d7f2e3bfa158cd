"""What a kind of covariance does: from least squares, it makes a free fit that can test priors.

Everything is in whitened coordinates, ``u = L.T @ theta``, in which the design is orthonormal.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spade_jax._pytrees import pytree
from spade_jax.kernels.fitting.factor import Count
from spade_jax.kernels.fitting.responses import JointFactor, SharedFactor
from spade_jax.kernels.primitives.linalg import diagonal, safe_reciprocal, squared_norm
from spade_jax.kernels.priors.interface import Split, Tangent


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
