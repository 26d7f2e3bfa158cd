"""The restricted likelihood of an autoregression, and the coefficients that maximise it.

With the filter ``a = (1, -phi)``, the exact likelihood needs only ``sum(a[i] * a[j] * D[i, j])``,
where D holds the lagged products of ``[design, responses]`` (Box and Jenkins, 1970). The search is
over ``angles``, whose tanh are the partial autocorrelations, so every filter is stationary.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from spade_jax._pytrees import STATIC, pytree
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    diagonal,
    gram,
    matmul,
    solve_lower,
    solve_transposed,
)

MOST_STEPS = 200
# The largest angle, at which a partial autocorrelation stays 1e-5 inside the unit circle.
FARTHEST = 6.0

Angles = Float[Array, " highest"]
contract = partial(jnp.einsum, precision="highest")


@pytree
@dataclass(frozen=True)
class Likelihood:
    """The data, for independent units whose responses all follow one autoregression."""

    products: Float[Array, "lags lags c c"]
    df: Float[Array, ""]  # the residual degrees of freedom of one response
    units: Float[Array, ""]
    responses: int = field(metadata=STATIC)

    @property
    def lags(self) -> Float[Array, " highest"]:
        """The numbers from 1 to the highest order."""
        return jnp.arange(1, len(self.products), dtype=self.products.dtype)

    def lower(self, angles: Angles) -> Float[Array, "c c"]:
        """The Cholesky factor of the filtered columns' products."""
        a = filter_of(angles)
        return cholesky(contract("i,j,ijab->ab", a, a, self.products))

    def deviance(self, angles: Angles) -> Float[Array, ""]:
        """Minus twice the restricted log likelihood, up to a constant."""
        logs, r = 2 * jnp.log(diagonal(self.lower(angles))), self.responses
        starting = 2 * self.units * jnp.sum(self.lags * jnp.log(jnp.cosh(angles)))
        return r * (logs[:-r].sum() + starting) + self.df * logs[-r:].sum()

    def slope(self, angles: Angles) -> tuple[Float[Array, "c c"], Float[Array, "lags lags"]]:
        """The inverse of ``lower``, and the slope of the deviance in ``outer(a, a)``."""
        lower, r = self.lower(angles), self.responses
        inverse = solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype)).T
        weights = r * gram(inverse[:-r]) + self.df * gram(inverse[-r:])
        return inverse, contract("ijab,ab->ij", self.products, weights)

    def best(self, orders: Float[Array, " tried"]) -> tuple[Angles, Float[Array, ""], Array]:
        """The angles and the order with the least BIC, and whether any order has a finite one."""
        fixed = lax.stop_gradient(self)
        free = self.lags[None] <= orders[:, None]
        candidates = jax.vmap(fixed._maximum)(free)
        criteria = jax.vmap(fixed.deviance)(candidates) + orders * jnp.log(self.responses * self.df)
        best = jnp.argmin(jnp.where(jnp.isnan(criteria), jnp.inf, criteria))
        angles = _following(self.products, fixed, candidates[best], free[best])
        return angles, orders[best], jnp.isfinite(criteria[best])

    def _maximum(self, free: Bool[Array, " highest"]) -> Angles:
        dtype, starting = self.products.dtype, self.responses * self.units * self.lags

        # The deviance is concave in the products, so its tangent in them lies above it, and a
        # step that lowers the tangent lowers the deviance.
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            done, angles, _ = state
            partials, tangent = jnp.tanh(angles), self.slope(angles)[1]
            slope = jnp.where(free[None], jax.jacfwd(filter_of)(angles), 0)
            gradient = matmul(matmul(filter_of(angles), tangent), slope) + starting * partials
            bending = jnp.diag(starting * (1 - partials**2))
            root = cholesky(matmul(matmul(slope.T, tangent), slope) + bending)
            change = jnp.clip(solve_transposed(root, solve_lower(root, gradient)), -1, 1)
            moved = jnp.clip(angles - change, -FARTHEST, FARTHEST)
            return done + 1, moved, jnp.sum(gradient * (angles - moved))

        tolerance = jnp.finfo(dtype).eps ** 0.5
        start: tuple[Array, ...] = jnp.int32(0), jnp.zeros(len(free), dtype), jnp.ones((), dtype)
        return lax.while_loop(lambda s: (s[2] > tolerance) & (s[0] < MOST_STEPS), step, start)[1]


def filter_of(angles: Angles) -> Float[Array, " lags"]:
    """``(1, -phi)``, by Durbin and Levinson's recursion."""
    a = jnp.ones(1, angles.dtype)
    for partial_correlation in jnp.tanh(angles):
        a = jnp.pad(a, (0, 1))
        a -= partial_correlation * a[::-1]
    return a


@jax.custom_jvp
def _following(products: Array, fixed: Likelihood, angles: Angles, free: Array) -> Angles:
    """The best angles as they are, with the derivative that keeps them best as the data move."""
    return angles


@_following.defjvp
def _following_jvp(primals: tuple, tangents: tuple) -> tuple[Angles, Angles]:
    products, fixed, angles, free = primals

    def gradient(own: Array) -> Array:
        return jax.grad(replace(fixed, products=own).deviance)(angles)

    hessian = jnp.where(jnp.outer(free, free), jax.hessian(fixed.deviance)(angles), 0)
    root, (_, pull) = cholesky(hessian), jax.jvp(gradient, (products,), tangents[:1])
    return angles, -solve_transposed(root, solve_lower(root, pull))
