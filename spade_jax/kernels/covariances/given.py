"""An estimate whose covariance is given, as a free fit, and priors on what varies in it.

With ``L @ L.T = inv(V)`` the test is Wald's, and the hard fit is the nearest point in that metric.
A direction without variance, as of a coefficient that was held fixed, has no such ``L``. It gets a
stand-in for a variance, and its value is substituted into the prior, which then leaves it alone.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from spade_jax._compile import pytree
from spade_jax.kernels.covariances.interface import ENDLESS_ROWS, FreeFit
from spade_jax.kernels.fitting.factor import Factor, JointFactor, free_fit
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    diagonal,
    gram_of_rows,
    matmul,
    orthogonalise,
    safe_reciprocal,
    solve_lower,
    solve_transposed,
    squared_norm,
)
from spade_jax.kernels.priors.curved import scatter
from spade_jax.kernels.priors.inequalities import Inequalities
from spade_jax.kernels.priors.interface import AnyPrior, Restriction, Tangent, thawed, with_noise
from spade_jax.kernels.priors.manifolds import Implicit
from spade_jax.kernels.priors.prior import Prior
from spade_jax.kernels.status import Status, accuracy_status, first_failure, flag

# A variance within so many roundings of zero is none. A sum of terms may be off by the second.
LEAST_VARIANCE, MOST_ROUNDINGS = 4, 64
# In standard errors: a bound so far off has no effect on a test.
FAR = 1e3
# The share of a curved prior's normals that may lie on stand-ins. It is the statistic's error too.
MOST_ON_STAND_INS = 1e-6


class Given(NamedTuple):
    """An estimate and its covariance.

    Attributes:
        free: The free fit of ``theta - estimate``, which is zero.
        estimate: The coefficients.
        errors: Their standard errors, without a derivative.
        root: A square root of the covariance, with zeros in the columns of the stand-ins.
        varies: Which whitened coordinates have a variance of their own.
        blur: How closely the root gives the correlations.
    """

    free: FreeFit
    estimate: Float[Array, " p"]
    errors: Float[Array, " p"]
    root: Float[Array, "p p"]
    varies: Bool[Array, " p"]
    blur: Float[Array, ""]

    def pinned(self, prior: AnyPrior) -> AnyPrior:
        """The prior on ``theta - estimate``, with what has no variance held at its value.

        A test of it is ``SINGULAR`` if it contradicts that value, or if rounding hides the answer.
        """
        prior = thawed(prior)
        if isinstance(prior, Prior) or prior.is_structured:
            return self.pinned_equations(prior.linear("An estimate"))
        if isinstance(prior, Inequalities):
            return self._pinned_bounds(prior)
        if isinstance(prior, Implicit):
            fields = prior.size, prior.dimension, None, prior.function, prior.rows, prior.target
            return _PinnedCurves(*fields, self).shifted(self.estimate)  # type: ignore[arg-type]
        return _Unpinned(prior.named(None), self.varies).shifted(self.estimate)  # type: ignore[arg-type]

    def pinned_equations(self, prior: Prior) -> "PinnedEquations":
        """``pinned`` for a linear prior."""
        eps = jnp.finfo(self.root.dtype).eps
        stated, gaps, reach = self._substituted(prior.constraints, prior.target)
        rows, gaps, reach = _eliminated(stated, gaps, reach, self.errors)
        whitened, lengths2 = matmul(rows, self.root), squared_norm(rows * self.errors[None])
        span = orthogonalise(whitened, floor=LEAST_VARIANCE * self.blur * lengths2)
        mixing = solve_lower(span.lower, jnp.eye(len(rows), dtype=rows.dtype)).T
        gap, counts = matmul(mixing, gaps), diagonal(span.lower) != 0

        # An equation that is left without variance must follow from the others.
        reach += matmul(abs(matmul(span.lower, mixing)), reach)
        allowed = eps * reach + self.blur * jnp.sqrt(lengths2 * squared_norm(gap))
        misses = abs(gaps - matmul(span.lower, gap)) > MOST_ROUNDINGS * allowed
        contradiction = flag(jnp.any(misses & ~counts), Status.SINGULAR)
        return PinnedEquations(
            prior.basis,
            -matmul(self.root, matmul(gap, span.directions)),
            matmul(span.directions, self.free.joint.lower.T),
            -gap,
            normals=span.directions,
            stated=jnp.where(rows.any(axis=1)[:, None], stated, 0),
            status=jnp.maximum(contradiction, self.accuracy(matmul(mixing, rows))),
        )

    def accuracy(self, rows: Float[Array, "m p"]) -> Int[Array, ""]:
        """The status of the variances along some rows, in which the rounded entries may cancel."""
        terms = squared_norm(rows * self.errors[None])
        losses = terms * safe_reciprocal(squared_norm(matmul(rows, self.root)))
        worst = lax.stop_gradient(jnp.max(losses, initial=0))
        return accuracy_status(worst * jnp.finfo(worst.dtype).eps / 2)

    def is_settled(self, rows: Float[Array, "m p"]) -> Bool[Array, " m"]:
        """Which of these combinations of the coefficients have no variance."""
        floor = LEAST_VARIANCE * self.blur * squared_norm(rows * self.errors[None])
        return squared_norm(matmul(rows, self.root)) <= floor

    def unshifted(self, shift: Array, hard: Array, prior: AnyPrior) -> Float[Array, " p"]:
        """``theta`` from ``theta - estimate``, with the very value wherever one is fixed.

        That is where the estimate has no variance, or ``shift`` is the ``hard`` fit of a prior that
        gives the value.
        """
        moves, prior = (self.errors > 0) | jnp.isnan(shift), thawed(prior)
        theta = self.estimate + jnp.where(moves, shift, 0)
        if not isinstance(prior, Prior):
            return theta
        is_given = ~jnp.any(prior.basis, axis=1) & (shift == hard) & moves
        return jnp.where(is_given, jnp.asarray(prior.offset, theta.dtype), theta)

    def _substituted(self, rows: ArrayLike, target: ArrayLike) -> tuple[Array, Array, Array]:
        """Rows without the fixed coefficients, their gaps, and the size of the terms in those."""
        rows, target = (jnp.asarray(array, self.root.dtype) for array in (rows, target))
        reach = matmul(abs(rows), abs(self.estimate)) + abs(target)
        gaps = matmul(rows, self.estimate) - target
        return jnp.where(self.errors[None] > 0, rows, 0), gaps, lax.stop_gradient(reach)

    def _pinned_bounds(self, prior: Inequalities) -> Inequalities:
        """A bound that is settled must hold, and is then replaced by one that is far off."""
        rows, slack, reach = self._substituted(prior.rows, prior.bounds)
        settled, rounding = self.is_settled(rows), jnp.finfo(reach.dtype).eps * reach
        broken = flag(jnp.any(settled & (slack < -MOST_ROUNDINGS * rounding)), Status.SINGULAR)
        status = jnp.maximum(broken, self.accuracy(jnp.where(settled[:, None], 0, rows)))
        unused = (~self.varies).astype(rows.dtype)
        normals = jnp.where(settled[:, None], unused[None], matmul(rows, self.root))
        equations = self.pinned_equations(prior.equalities)
        return Inequalities(
            matmul(normals, self.free.joint.lower.T),
            jnp.where(settled, -FAR, -slack),
            replace(equations, status=jnp.maximum(equations.status, status)),
        )


def given_fit(
    estimate: Float[Array, " p"], covariance: Float[Array, "p p"], df: ArrayLike | None
) -> Given:
    """The free fit. A matrix that is not symmetric and positive semidefinite sets its status."""
    size, dtype = len(estimate), estimate.dtype
    eps, identity = float(jnp.finfo(dtype).eps), jnp.eye(size, dtype=dtype)
    tiny, has_variance = eps**0.4, diagonal(covariance) > 0
    errors = jnp.sqrt(jnp.where(has_variance, diagonal(covariance), 1))
    # Stand-ins are as small as a search can bear, for the priors that cannot be pinned.
    least, sizes = jnp.min(jnp.where(has_variance, errors, errors.max())), abs(estimate)
    stand_ins = jnp.clip(least, 1e3 * eps / tiny * sizes, jnp.where(sizes > 0, sizes, jnp.inf))
    units = lax.stop_gradient(jnp.where(has_variance, errors, stand_ins))
    correlations = covariance / units[:, None] / units[None]

    def inverse(upper: Array, varies: Array) -> Array:
        filled = jnp.where(varies[None], upper, tiny * identity)
        return solve_lower(filled.T, identity).T

    # In reverse order Cholesky gives V = U @ U.T with U upper, so that L is the inverse of U.T.
    upper = cholesky((correlations + correlations.T)[::-1, ::-1] / 2)[::-1, ::-1]
    varies = diagonal(upper) > 0
    # How many times its own size the terms are that cancelled to give each squared pivot.
    losses = squared_norm(inverse(lax.stop_gradient(upper), varies).T)
    varies &= LEAST_VARIANCE * eps * losses < 1
    upper = jnp.where(varies[None], upper, 0)
    blur = lax.stop_gradient(jnp.maximum(abs(gram_of_rows(upper) - correlations).max(), eps))

    df = jnp.asarray(ENDLESS_ROWS if df is None else jnp.minimum(df, ENDLESS_ROWS), dtype)
    is_finite = jnp.isfinite(jnp.sum(estimate) + jnp.sum(correlations)) & (df > 0)
    is_sound = (blur < eps**0.25) & jnp.all(has_variance[None] | (covariance == 0))
    # Only the test of a prior can tell whether the digits that were lost matter.
    worst = jnp.max(jnp.where(varies, losses, 0))
    status = jnp.minimum(accuracy_status(worst * eps / 2), int(Status.INACCURATE))
    status = jnp.maximum(status, flag(~is_sound, Status.SINGULAR))
    status = jnp.where(is_finite, status, int(Status.NOT_FINITE))
    lower, zeros = inverse(upper, varies) / units[:, None], jnp.zeros((1, size), dtype)
    joint = JointFactor(lower, None, zeros, df, size + df, jnp.zeros((), dtype), status)
    free = FreeFit(joint, jnp.ones(1, dtype))
    errors = jnp.where(has_variance, units, 0)
    return Given(free, estimate, errors, upper * units[:, None], varies, blur)


@pytree
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PinnedEquations(Prior):
    """Equations of which a traced number count. The others are zeros, and ``basis`` is unused.

    Attributes:
        normals: The constraints, whitened. They are orthonormal.
        stated: The independent equations as they were given, without the fixed coefficients.
        status: A ``Status``.
    """

    normals: Any
    stated: Any
    status: Any

    def restrict(self, joint: JointFactor) -> Restriction:
        factor, rank = joint.dense(), jnp.sum(self.normals.any(axis=1))
        gap = matmul(self.normals, factor.whitened) - self.target
        free, violation = free_fit(factor), matmul(gap, self.normals)
        hard = free - solve_transposed(factor.lower, violation)
        factor = factor._replace(status=first_failure(factor.status, self.status))
        parts = with_noise(factor, free, hard, violation, rank.astype(free.dtype))
        return Restriction(parts, lambda _: Tangent(self.normals, gap, rank))

    def as_stated(self) -> Prior:
        """The equations to which the Euclidean geometry measures distances."""
        return Prior(self.basis, self.offset, self.stated, matmul(self.stated, self.offset))


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class _PinnedCurves(Implicit):
    """Curved equations that see the estimate's own value wherever it has no variance."""

    given: Given

    def restrict(self, joint: JointFactor) -> Restriction:
        parts, factor = super().restrict(joint).parts, joint.dense()
        span = self._normals(factor.whitened - parts.violation, factor)
        counts = diagonal(span.lower) != 0
        of_curves = self._status(lax.stop_gradient(parts.violation), counts[len(self.rows) :])
        status = first_failure(self._linear.status, first_failure(parts.status, of_curves))
        parts = parts._replace(df_num=jnp.sum(counts, dtype=parts.sigma2.dtype), status=status)
        tangent = Tangent(
            span.directions, matmul(span.directions, parts.violation), jnp.sum(counts)
        )
        return Restriction(parts, lambda _: tangent)

    def is_regular(self, parameters: Array, tangents: Array, factor: Factor) -> Array:
        """Whether each equation that has a slope nearby has one here. Not all of them need to."""
        nearby = parameters + self._deviation(factor) * scatter(parameters.shape, parameters)
        here, there = (diagonal(self._normals(x, factor).lower) for x in (parameters, nearby))
        may_be_settled = (there == 0) & ~self.given.varies.all()
        return jnp.all(jnp.where(here == 0, may_be_settled, ~(here < 1e-4 * there)))

    def _status(self, violation: Array, counts: Array) -> Int[Array, ""]:
        """A curve that does not count must hold anyway, and rounding must not hide the others."""
        given, eps = self.given, jnp.finfo(violation.dtype).eps
        hard = given.estimate - matmul(given.root, violation)
        slopes = jax.jacfwd(self.function)(hard)
        allowed = matmul(abs(slopes), MOST_ROUNDINGS * eps * abs(hard) + eps**0.5 * given.errors)
        misses = jnp.any((abs(self.function(hard)) > allowed) & ~counts)
        accuracy = given.accuracy(jnp.where(given.errors[None] > 0, slopes, 0))
        return jnp.maximum(flag(misses, Status.SINGULAR), accuracy)

    @property
    def _linear(self) -> PinnedEquations:
        return self.given.pinned_equations(Prior(None, None, self.rows, self.target))

    def _gap(self, point: Array, factor: Factor) -> Array:
        shift, linear = point - factor.whitened, self._linear
        theta = self.given.estimate + matmul(self.given.root, shift)
        gaps = matmul(linear.normals, shift) - linear.target
        return jnp.concatenate([gaps, self.function(theta)])


@pytree
@dataclass(frozen=True, eq=False)
class _Unpinned(AnyPrior):
    """A prior without equations to substitute into. It fails if the stand-ins show in its test."""

    prior: AnyPrior
    varies: Bool[Array, " p"]

    @property
    def size(self) -> int:
        return self.prior.size

    def named(self, names: tuple[str, ...] | None) -> "_Unpinned":
        return self

    def restrict(self, joint: JointFactor) -> Restriction:
        found = self.prior.restrict(joint)
        share = jnp.sum(jnp.where(self.varies[None], 0, found.tangent(None).normals ** 2))
        status = first_failure(found.parts.status, flag(share > MOST_ON_STAND_INS, Status.SINGULAR))
        return found._replace(parts=found.parts._replace(status=status))


@jax.jit
def _eliminated(
    rows: Float[Array, "m p"], gaps: Float[Array, " m"], reach: Float[Array, " m"], errors: Array
) -> tuple[Array, Array, Array]:
    """The same equations by Gaussian elimination, with zeros for rows that follow from others.

    Unlike Gram-Schmidt it loses nothing to a standard error that dwarfs the rest.
    """
    cancellation = float(jnp.finfo(rows.dtype).eps) ** 0.7
    places = jnp.arange(len(rows))

    def eliminate(place: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        system, largest_term = state
        column = system[:, jnp.argmax(abs(system[place, :-1]) * errors)]
        multiples = jnp.where(places > place, column * safe_reciprocal(column[place]), 0)
        system -= jnp.outer(multiples, system[place])
        largest_term = jnp.maximum(largest_term, jnp.outer(abs(multiples), largest_term[place]))
        is_residue = (abs(system) < cancellation * largest_term).at[:, -1].set(False)
        return jnp.where(is_residue, 0, system), lax.stop_gradient(largest_term)

    system = jnp.column_stack([rows, gaps])
    largest_term = jnp.column_stack([abs(rows), reach])
    if len(rows) > 1:
        system, largest_term = lax.fori_loop(0, len(rows) - 1, eliminate, (system, largest_term))
    return system[:, :-1], system[:, -1], largest_term[:, -1]
