"""Least squares for one or several responses that share their design."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from spade_jax.kernels.fitting.factor import Count, Factor, has_cross_products, orthogonal_factor
from spade_jax.kernels.primitives.linalg import diagonal, matmul, safe_reciprocal, solve_transposed
from spade_jax.kernels.status import Status, flag


class SharedFactor(NamedTuple):
    """A ``Factor`` for each response, with what they have in common held once."""

    lower: Float[Array, "q q"]
    whitened: Float[Array, "r q"]
    rss: Float[Array, " r"]
    rows: Count
    rounding: Float[Array, " r"]
    status: Int[Array, ""]

    @classmethod
    def of(cls, factor: Factor) -> "SharedFactor":
        """From a factor, or from a stack of factors with the same design."""
        lower, whitened, rss, rows, rounding, status = factor
        if jnp.ndim(whitened) == 1:
            rss, rounding = jnp.reshape(rss, 1), jnp.reshape(rounding, 1)
            return cls(lower, whitened[None], rss, rows, rounding, status)
        if has_cross_products(factor):
            return cls(lower, whitened, diagonal(rss), rows, rounding, status)
        return cls(lower[0], whitened, rss, jnp.ravel(rows)[0], rounding, jnp.max(status))

    @classmethod
    def each(cls, solve: Callable[..., Factor], *stacks: Array) -> "SharedFactor":
        """Apply a solver to each response. The work on the design is done only once."""
        if len(stacks[0]) == 1:
            return cls.of(solve(*(stack[0] for stack in stacks)))
        lower, whitened, rss, rows, rounding, status = jax.vmap(
            solve,
            out_axes=Factor(None, 0, 0, None, 0, 0),  # type: ignore[arg-type]
        )(*stacks)
        return cls(lower, whitened, rss, rows, rounding, status.max())

    @property
    def df(self) -> Count:
        """The residual degrees of freedom of each response."""
        return self.rows - len(self.lower)

    @property
    def exact(self) -> Bool[Array, " r"]:
        """Whether the free fit of each response leaves nothing but rounding error."""
        return self.rss <= self.rounding**2

    @property
    def variances(self) -> Float[Array, " r"]:
        """The residual variance of each response."""
        return self.rss * safe_reciprocal(jnp.asarray(self.df, self.rss.dtype))

    @property
    def units(self) -> Float[Array, " r"]:
        """What each response is divided by in the joint factor: its noise, if there are several."""
        if len(self.rss) == 1:
            return jnp.ones_like(self.rss)
        df = jnp.maximum(self.df, 1).astype(self.rss.dtype)
        variance = jnp.where(self.exact, self.rounding**2, self.rss / df)
        # A response that is all zero has no scale of its own, and borrows the finest. The gradient
        # of a minimum is NaN when XLA recomputes its operand with other rounding, so it is stopped.
        finest = jnp.min(lax.stop_gradient(jnp.where(variance > 0, variance, jnp.inf)))
        return jnp.sqrt(jnp.where(variance > 0, variance, jnp.where(finest < jnp.inf, finest, 1)))

    def joint(self, decorrelation: Float[Array, "r r"] | None = None) -> "JointFactor":
        """One factor for all the coefficients.

        ``decorrelation`` is the lower Cholesky factor of the inverse of the noise's correlation
        matrix. Without it the responses are taken as uncorrelated.
        """
        lower, whitened, rss, rows, rounding, status = self
        (responses, size), dtype, exact = whitened.shape, rss.dtype, self.exact.all()
        if responses == 1:
            return JointFactor(lower, None, whitened, rss[0], rows, rounding[0], status)
        units = self.units[:, None]
        mixing, whitened = 1 / self.units, whitened / units
        if decorrelation is not None:
            mixing, whitened = decorrelation / units, matmul(decorrelation.T, whitened)
        df = jnp.maximum(self.df, 1).astype(dtype)
        return JointFactor(
            lower=lower,
            mixing=mixing,
            whitened=whitened,
            rss=jnp.where(exact, 0, responses * df),
            rows=responses * (size + df),
            rounding=jnp.where(exact, responses**0.5, jnp.zeros((), dtype)),
            status=jnp.maximum(status, flag(self.df < 1, Status.SINGULAR)),
        )


class JointFactor(NamedTuple):
    """The factor of all the coefficients, one response's after another's.

    Its triangle is the Kronecker product of ``mixing`` and ``lower``, which is formed only for a
    prior that needs it. ``mixing`` is the Cholesky factor of the inverse of the covariance between
    the responses, so their joint noise has variance 1. Of uncorrelated responses, only its diagonal
    is held. A single response has none, and keeps its own variance.
    """

    lower: Float[Array, "q q"]
    mixing: Float[Array, "r ..."] | None
    whitened: Float[Array, "r q"]
    rss: Float[Array, ""]
    rows: Count
    rounding: Float[Array, ""]
    status: Int[Array, ""]

    @classmethod
    def of(cls, factor: Factor) -> "JointFactor":
        """The joint factor of a single response."""
        return cls(factor.lower, None, factor.whitened[None], *factor[2:])

    @property
    def is_correlated(self) -> bool:
        """Whether the responses are taken to be correlated."""
        return self.mixing is not None and self.mixing.ndim == 2

    @property
    def mixing_matrix(self) -> Float[Array, "r r"]:
        """``mixing`` as a matrix, however it is held."""
        if self.mixing is None:
            return jnp.ones((1, 1), self.lower.dtype)
        return self.mixing if self.is_correlated else jnp.diag(self.mixing)

    def dense(self) -> Factor:
        """The same as an ordinary factor."""
        lower = self.lower if self.mixing is None else jnp.kron(self.mixing_matrix, self.lower)
        return Factor(lower, self.whitened.ravel(), *self[3:])

    def coefficients(self, whitened: Float[Array, "*k p"]) -> Float[Array, "*k p"]:
        """The coefficients that have these whitened coordinates."""
        grid = solve_transposed(
            self.lower, whitened.reshape(*whitened.shape[:-1], *self.whitened.shape)
        )
        if self.mixing is not None:
            grid = solve_transposed(self.mixing_matrix, grid.mT).mT
        return grid.reshape(whitened.shape)

    def with_fit(self, theta: Float[Array, " p"]) -> "JointFactor":
        """The factor of data on the same design whose free fit is ``theta``."""
        whitened = matmul(theta.reshape(self.whitened.shape), self.lower)
        return self._replace(
            whitened=whitened if self.mixing is None else matmul(self.mixing_matrix.T, whitened)
        )

    def rescaled(self, columns: ArrayLike, responses: ArrayLike) -> "JointFactor":
        """The factor after each column and each response is multiplied by its own number."""
        lower, divisors = (
            self.lower * jnp.reshape(columns, (-1, 1)),
            jnp.reshape(responses, (-1, 1)),
        )
        if self.mixing is None:
            return self._replace(lower=lower / divisors)
        return self._replace(
            lower=lower, mixing=self.mixing / (divisors if self.is_correlated else divisors[:, 0])
        )


def response_factors(Phi: Float[Array, "n q"], z: Float[Array, "n r"], rows: Count) -> Factor:
    """What ``qr_factor`` gives for each column of ``z``, stacked, for the price of one."""
    return jax.vmap(lambda own: orthogonal_factor(Phi, own, rows))(z.T)
