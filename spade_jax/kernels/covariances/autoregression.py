"""Generalised least squares under autoregressive noise, whose order and size the data choose.

With the filter ``a = (1, -phi)``, the exact likelihood needs only ``sum(a[i] * a[j] * D[i, j])``,
where D holds the lagged products of ``[design, response]`` (Box and Jenkins, 1970).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from spade_jax.kernels.covariances.sandwich import Sandwich, robust_split
from spade_jax.kernels.deciding.discovery import whitened_constraints
from spade_jax.kernels.fitting.factor import Factor
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    diagonal,
    gram,
    matmul,
    solve_lower,
    solve_transposed,
)
from spade_jax.kernels.priors.prior import Prior
from spade_jax.kernels.priors.projection import Split, cast_prior
from spade_jax.kernels.status import Status, flag

# The highest order that is tried: one for so many residual degrees of freedom, and at most this.
DF_PER_ORDER, HIGHEST_ORDER = 10, 8
MOST_STEPS = 200
# Of the inverse tanh of a partial autocorrelation, which so stays 1e-5 inside the unit circle.
FARTHEST = 6.0


class Autoregression(NamedTuple):
    """The generalised fit, in the coordinates of the design that was given."""

    coefficients: Float[Array, " highest"]  # phi, with zeros past the order
    order: Int[Array, ""]
    factor: Factor
    # How one standard error of phi, along each of its axes, moves the whitened fit and its
    # precision.
    shifts: Float[Array, "highest q"]
    slopes: Float[Array, "highest q q"]

    def sandwich(self) -> Sandwich:
        """The covariance, with Kenward and Roger's (1997) allowance for estimating phi."""
        size, dtype = len(self.factor.whitened), self.shifts.dtype
        df = jnp.asarray(self.factor.rows - size, dtype)
        covariance = jnp.eye(size, dtype=dtype) * self.factor.rss / df + 2 * gram(self.shifts)
        return Sandwich(cholesky(covariance), df[None])

    def df(self, normals: Float[Array, "m q"]) -> Float[Array, ""]:
        """Satterthwaite's degrees of freedom, for orthonormal constraints on the whitened fit."""
        moved = jnp.einsum("sa,iab,tb->ist", normals, self.slopes, normals, precision="highest")
        df = self.factor.rows - len(self.factor.whitened) - self.order.astype(normals.dtype)
        return jnp.maximum(1 / (1 / df + jnp.sum(moved**2) / (2 * len(normals))), 1)

    def split(self, prior: Prior) -> Split:
        """The split for the test of a prior."""
        parts = robust_split(self.factor, prior, self.sandwich())
        normals, _ = whitened_constraints(self.factor, cast_prior(prior, self.factor))
        return parts._replace(df_den=self.df(normals))


def highest_order(df: int) -> int:
    """The highest order that so many residual degrees of freedom can support."""
    return min(max(df // DF_PER_ORDER, 1), HIGHEST_ORDER)


def lagged_products(series: Float[Array, "n c"], highest: int) -> Float[Array, "lags lags c c"]:
    """``D[i, j]``, the symmetric part of the sum of ``outer(series[t + i], series[t + j])``.

    The sum is over the ``n - i - j`` terms that leave as many rows at the start as at the end.
    """
    rows, bands = len(series), []
    for lag in range(highest + 1):
        early, late, trimmed = series[: rows - lag], series[lag:], highest - lag
        ends = sum(
            one[:trimmed, :, None] * other[:trimmed, None]
            for one, other in ((early, late), (early[::-1], late[::-1]))
        )
        lost = jnp.pad(jnp.cumsum(ends, axis=0), ((1, lag), (0, 0), (0, 0)))
        bands.append(matmul(early.T, late)[None] - lost)
    i, j = np.indices((highest + 1, highest + 1))
    products = jnp.stack(bands)[abs(i - j), np.minimum(i, j)]
    return (products + products.mT) / 2


def fit_autoregression(
    products: Float[Array, "lags lags c c"],
    rows: Any,
    orders: Int[ArrayLike, " tried"],
    skipped: int = 0,
) -> Autoregression:
    """Restricted maximum likelihood at each of the orders, and the best of them by BIC.

    The first ``skipped`` columns are nuisances, such as one for each missing row, and are left
    out of the result.
    """
    highest, size, dtype = len(products) - 1, products.shape[-1] - 1, products.dtype
    df, lags = jnp.asarray(rows - size, dtype), jnp.arange(1, highest + 1, dtype=dtype)
    contract, identity = partial(jnp.einsum, precision="highest"), jnp.eye(size + 1, dtype=dtype)

    def whitened(angles: Array) -> tuple[Array, Array, Array]:
        """The filtered products' factor and its inverse, and the deviance's slope in a a'."""
        a = _filter(jnp.tanh(angles))
        lower = cholesky(contract("i,j,ijab->ab", a, a, products))
        inverse = solve_lower(lower, identity).T
        weights = gram(inverse[:-1]) + df * gram(inverse[-1:])
        return lower, inverse, contract("ijab,ab->ij", products, weights)

    def fitted(order: Array) -> tuple[Array, Array]:
        free = lags <= order

        # The deviance is concave in the products, so its tangent in them lies above it, and a
        # step that lowers the tangent lowers the deviance.
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            done, angles, _ = state
            partials, tangent = jnp.tanh(angles), whitened(angles)[2]
            slope = jax.jacfwd(lambda own: _filter(jnp.tanh(own)))(angles) * free[None]
            gradient = matmul(matmul(_filter(partials), tangent), slope) + lags * partials
            curvature = matmul(matmul(slope.T, tangent), slope) + jnp.diag(lags * (1 - partials**2))
            root = cholesky(curvature)
            gain = solve_lower(root, gradient)
            moved = jnp.clip(
                angles - jnp.clip(solve_transposed(root, gain), -1, 1), -FARTHEST, FARTHEST
            )
            return done + 1, moved, jnp.sum(gradient * (angles - moved))

        tolerance = jnp.finfo(dtype).eps ** 0.5
        start: tuple[Array, ...] = jnp.int32(0), jnp.zeros(highest, dtype), jnp.ones((), dtype)
        angles = lax.while_loop(lambda s: (s[2] > tolerance) & (s[0] < MOST_STEPS), step, start)[1]
        logs = 2 * jnp.log(diagonal(whitened(angles)[0]))
        deviance = logs[:-1].sum() + df * logs[-1] + 2 * jnp.sum(lags * jnp.log(jnp.cosh(angles)))
        return angles, deviance + order * jnp.log(df)

    orders = jnp.asarray(orders)
    candidates, criteria = jax.vmap(fitted)(orders.astype(dtype))
    best = jnp.argmin(jnp.where(jnp.isnan(criteria), jnp.inf, criteria))
    (lower, inverse, tangent), a = whitened(candidates[best]), _filter(jnp.tanh(candidates[best]))
    free = lags <= orders[best].astype(dtype)
    axes = solve_lower(
        cholesky(tangent[1:, 1:] * jnp.outer(free, free)), jnp.diag(free * 1.0).astype(dtype)
    ).T
    moves = 2 * contract("ki,j,ijab,sa,tb->kst", axes, a, products[1:], inverse, inverse)
    kept, length = slice(skipped, size), lower[-1, -1]
    status = flag(~jnp.isfinite(criteria[best]), Status.SINGULAR)
    factor = Factor(
        lower[kept, kept], lower[-1, kept], length**2, rows - skipped, 0 * length, status
    )
    return Autoregression(
        -a[1:], orders[best], factor, moves[:, kept, -1] * length, moves[:, kept, kept]
    )


def _filter(partials: Float[Array, " highest"]) -> Float[Array, " lags"]:
    """``(1, -phi)`` from the partial autocorrelations, by Durbin and Levinson's recursion."""
    a = jnp.ones(1, partials.dtype)
    for partial_correlation in partials:
        a = jnp.pad(a, (0, 1))
        a -= partial_correlation * a[::-1]
    return a
