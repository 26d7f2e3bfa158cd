"""An estimate whose covariance is given, as a free fit.

With ``L @ L.T = inv(V)`` the test is Wald's, and the hard fit is the nearest point in that metric.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from spade_jax._compile import pytree
from spade_jax.kernels.covariances.interface import ENDLESS_ROWS, FreeFit, PriorTest
from spade_jax.kernels.fitting.factor import JointFactor
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    condition,
    diagonal,
    gram_of_rows,
    matmul,
    solve_lower,
    squared_norm,
)
from spade_jax.kernels.priors.interface import Split, Tangent
from spade_jax.kernels.status import Status, accuracy_status, first_failure, flag


@pytree
@dataclass(frozen=True)
class GivenFit(FreeFit):
    """A direction without variance, as of a coefficient that was held fixed, gets a tiny one.

    Every kind of prior then leaves it alone, and it adds no degree of freedom to a test.

    Attributes:
        varies: Which whitened coordinates have a variance of their own.
    """

    varies: Bool[Array, " p"]

    def test(self, parts: Split, tangent: Tangent) -> PriorTest:
        count = jnp.round(jnp.sum(jnp.where(self.varies[None], tangent.normals**2, 0)))
        shift = matmul(parts.free - parts.hard, self.joint.lower)
        real, held = (squared_norm(jnp.where(x, shift, 0)) for x in (self.varies, ~self.varies))
        # No data can speak on a law that moves what was held fixed.
        moves_the_fixed = flag(held > 1 + real / 100, Status.SINGULAR)
        return PriorTest(
            parts._replace(
                violation=jnp.where(count > 0, parts.violation, 0),
                df_num=lax.stop_gradient(count),
                status=first_failure(parts.status, moves_the_fixed),
            )
        )


def given_fit(
    estimate: Float[Array, " p"], covariance: Float[Array, "p p"], df: ArrayLike | None
) -> GivenFit:
    """The free fit. A matrix that is not symmetric and positive semidefinite sets its status."""
    size, dtype = len(estimate), estimate.dtype
    eps = float(jnp.finfo(dtype).eps)
    tiny, has_variance = eps**0.4, diagonal(covariance) > 0
    errors = jnp.sqrt(jnp.where(has_variance, diagonal(covariance), 1))
    least = lax.stop_gradient(jnp.min(jnp.where(has_variance, errors, errors.max())))
    sizes = lax.stop_gradient(abs(estimate))
    stand_ins = jnp.clip(least, 1e3 * eps / tiny * sizes, jnp.where(sizes > 0, sizes, jnp.inf))
    errors = jnp.where(has_variance, errors, stand_ins)
    correlations = covariance / errors[:, None] / errors[None]
    # In reverse order Cholesky gives V = U @ U.T with U upper, so that L is the inverse of U.T.
    reversed_root = cholesky((correlations + correlations.T)[::-1, ::-1] / 2)
    varies = diagonal(reversed_root)[::-1] > tiny
    upper = jnp.where(varies[None], reversed_root[::-1, ::-1], 0)
    mismatch = abs(gram_of_rows(upper) - correlations).max()
    unit_lower = solve_lower(
        (upper + jnp.diag(jnp.where(varies, 0, tiny))).T, jnp.eye(size, dtype=dtype)
    ).T
    lower = unit_lower / errors[:, None]

    df = jnp.asarray(ENDLESS_ROWS if df is None else jnp.minimum(df, ENDLESS_ROWS), dtype)
    is_finite = jnp.isfinite(jnp.sum(estimate) + jnp.sum(correlations)) & (df > 0)
    kappa = condition(upper.T + jnp.diag(~varies).astype(dtype))[0]
    status = jnp.maximum(
        accuracy_status(eps * kappa), flag(~(mismatch < eps**0.25), Status.SINGULAR)
    )
    status = jnp.where(is_finite, status, int(Status.NOT_FINITE))
    whitened = matmul(estimate, lower)[None]
    joint = JointFactor(lower, None, whitened, df, size + df, jnp.zeros((), dtype), status)
    return GivenFit(joint, jnp.ones(1, dtype), varies)
