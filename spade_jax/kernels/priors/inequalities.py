"""One-sided priors: the hard fit is a quadratic programme, and the test counts what binds."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from spade_jax._compile import pytree
from spade_jax._text import Relation
from spade_jax.kernels.fitting.factor import JointFactor
from spade_jax.kernels.primitives.linalg import (
    diagonal,
    matmul,
    orthogonalise,
    safe_reciprocal,
    solve_lower,
    solve_transposed,
    squared_norm,
)
from spade_jax.kernels.priors.interface import AnyPrior, Leaf, Restriction, Tangent
from spade_jax.kernels.priors.prior import Prior
from spade_jax.kernels.status import Status, first_failure, flag


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Inequalities(AnyPrior):
    """The coefficients with ``rows @ theta >= bounds`` that also obey some linear equations.

    The test is Cox and Shi's (2023): an F whose numerator has as many degrees of freedom as there
    are independent constraints that bind. If only one binds, their refinement raises the level, up
    to that of the one-sided t test. ``sj.priors.inequalities`` and text build these priors, and
    ``a & b`` joins them with others or with a ``Prior``.

    The refinement applies when there are no equations, and divides the p-value by 2 Phi(tau), where
    Phi is the normal distribution function. For tau, take each other inequality's distance from its
    boundary at the hard fit, in standard errors, and divide it by one minus its correlation with
    the binding one. Tau is the least of these. The formula was checked against a public
    implementation, but not against the paper.

    Attributes:
        rows: A row for each inequality.
        bounds: The least value of each.
        equalities: The ``Prior`` of the equations, which may have none.

    >>> from spade_jax.priors import from_text
    >>> from_text("0 <= [x] <= 1", "x, y").equations()
    ['[x] >= 0', '[x] <= 1']
    """

    rows: Leaf
    bounds: Leaf
    equalities: Prior

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.equalities.size

    @property
    def names(self) -> tuple[str, ...] | None:
        """Those of the coefficients, if known."""
        return self.equalities.names

    def equations(self) -> list[Relation]:
        """The inequalities as text, and then the equations."""
        stated = replace(self.equalities, constraints=self.rows, target=self.bounds).equations()
        signs = [">=" if row[np.flatnonzero(row)[0]] > 0 else "<=" for row in np.asarray(self.rows)]
        texts = [
            Relation(one.left, sign, one.right) for one, sign in zip(stated, signs, strict=True)
        ]
        return texts + self.equalities.equations()

    def named(self, names: tuple[str, ...] | None) -> "Inequalities":
        """The same prior, with other names for its coefficients."""
        return replace(self, equalities=self.equalities.named(names))

    def conditioned(self, scale: np.ndarray) -> "Inequalities":
        """The same prior, with its equations solved in units where every column has length 1."""
        return replace(self, equalities=self.equalities.conditioned(scale))

    def shifted(self, origin: np.ndarray) -> "Inequalities":
        """The same law for ``theta - origin``."""
        return Inequalities(
            self.rows, self.bounds - self.rows @ origin, self.equalities.shifted(origin)
        )

    def restrict(self, joint: JointFactor) -> Restriction:
        """Split the free fit at the nearest point that obeys the prior."""
        factor = joint.dense()
        on_equations, dtype = self.equalities.restrict(JointFactor.of(factor)), factor.rss.dtype
        parts, equations = on_equations.parts, on_equations.tangent(None)
        rows, bounds = (jnp.asarray(array, dtype) for array in (self.rows, self.bounds))
        normals = solve_lower(factor.lower, rows)
        shortfall = bounds - matmul(rows, parts.free)
        reach = matmul(abs(rows), abs(parts.hard) + abs(parts.free)) + abs(bounds)
        nearest = _nearest(normals, shortfall, reach, equations.normals, equations.gap)

        def tangent(root: Float[Array, "p c"] | None) -> Tangent:
            """The test counts what binds in the metric of the covariance, not of the design."""
            found, variance = nearest, parts.sigma2
            if root is not None:
                held = orthogonalise(matmul(equations.normals, root))
                gap, variance = solve_lower(held.lower, equations.gap), jnp.ones_like(variance)
                found = _nearest(matmul(normals, root), shortfall, reach, held.directions, gap)
            tested = jnp.vstack(
                [equations.normals, jnp.where(found.independent[:, None], normals, 0)]
            )
            span = orthogonalise(tested)
            gap = solve_lower(span.lower, jnp.concatenate([equations.gap, -shortfall]))
            count = equations.rank + jnp.sum(found.independent)
            tau = found.clearance * lax.rsqrt(jnp.where(variance > 0, variance, 1))
            # An equation is a pair of inequalities that both bind, which leaves nothing to refine.
            level = jnp.where((count == 1) & (equations.rank == 0), 2 * ndtr(tau), 1)
            status = flag(found.status > 0, Status.SINGULAR_COVARIANCE)
            return Tangent(span.directions, gap, count, found.binding, level, status)

        at_bounds = parts._replace(
            hard=parts.hard + solve_transposed(factor.lower, nearest.step),
            violation=parts.violation - nearest.step,
            df_num=(equations.rank + jnp.sum(nearest.independent)).astype(dtype),
            status=first_failure(parts.status, nearest.status),
        )
        return Restriction(at_bounds, tangent, one_sided=True)

    def __and__(self, other: "Prior | Inequalities") -> "Inequalities":
        if isinstance(other, Prior):
            return replace(self, equalities=self.equalities & other)
        if not isinstance(other, Inequalities):
            return NotImplemented
        equalities = self.equalities & other.equalities
        return Inequalities(
            np.vstack([self.rows, other.rows]), np.append(self.bounds, other.bounds), equalities
        )

    __rand__ = __and__

    def __repr__(self) -> str:
        return f"Inequalities(size={self.size}, count={len(self.rows)})"


class _Nearest(NamedTuple):
    step: Float[Array, " c"]  # from the nearest point that obeys the equations
    binding: Bool[Array, " k"]
    independent: Bool[Array, " k"]  # those that bind, less any that follow from the others
    clearance: Float[Array, ""]  # Cox and Shi's tau if one binds, before dividing by the noise
    status: Int[Array, ""]


def _nearest(
    normals: Float[Array, "k c"],
    shortfall: Float[Array, " k"],
    reach: Float[Array, " k"],
    held: Float[Array, "m c"],
    gap: Float[Array, " m"],
) -> _Nearest:
    """The shortest x with ``normals @ x >= shortfall`` and ``held @ x = -gap``.

    The rows of ``held`` are orthonormal. Each shortfall is a difference of numbers of the size
    ``reach``, which sets its rounding error.
    """
    eps, lengths = jnp.finfo(normals.dtype).eps, squared_norm(normals)
    units = lax.stop_gradient(safe_reciprocal(jnp.sqrt(lengths)))
    shortfall = (shortfall + matmul(normals, matmul(gap, held))) * units
    # An inequality that the equations settle keeps only rounding of its normal and its shortfall.
    normals = (normals - matmul(matmul(normals, held.T), held)) * units[:, None]
    binding = _binding(*lax.stop_gradient((normals, shortfall - 64 * eps * reach * units)))
    span = orthogonalise(jnp.where(binding[:, None], normals, 0), floor=eps)
    step = matmul(solve_lower(span.lower, shortfall), span.directions)
    slack = matmul(normals, step) - shortfall
    unmet = jnp.any(slack < -(eps**0.5) * (jnp.sqrt(squared_norm(step)) + reach * units))
    independent = diagonal(span.lower) != 0
    # tau is the least ratio of another inequality's slack to 1 less its correlation with this one.
    lengths = jnp.where(squared_norm(normals) > 0, squared_norm(normals), 1)
    apart = jnp.sqrt(lengths) - matmul(normals, span.directions.sum(axis=0))
    is_other = apart > 64 * eps
    ratios = jnp.maximum(slack, 0) / jnp.where(is_other, apart, 1)
    clearance = jnp.min(jnp.where(is_other, ratios, jnp.finfo(eps.dtype).max ** 0.25))
    return _Nearest(step, binding, independent, clearance, flag(unmet, Status.NOT_CONVERGED))


def _binding(normals: Float[Array, "k p"], shortfall: Float[Array, " k"]) -> Bool[Array, " k"]:
    """Which of ``normals @ x >= shortfall`` hold back the shortest x.

    Lawson and Hanson (1974) turn this into non-negative least squares, and solve that by adding
    and dropping one constraint at a time. Dependent constraints do no harm.
    """
    count, eps = len(normals), jnp.finfo(normals.dtype).eps
    worst = jnp.max(shortfall)
    columns = jnp.column_stack([normals, shortfall / jnp.where(worst > 0, worst, 1)])
    columns *= safe_reciprocal(jnp.sqrt(squared_norm(columns)))[:, None]
    wanted = jnp.zeros_like(columns[0]).at[-1].set(1)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        done, weights, chosen, _ = state
        span = orthogonalise(jnp.where(chosen[:, None], columns, 0), wanted, eps)
        solved = solve_transposed(span.lower, span.coordinates)
        blocked = chosen & (solved <= 0)
        shares = jnp.where(blocked, weights * safe_reciprocal(weights - solved), 1)
        pull = jnp.where(chosen, 0, matmul(columns, span.remainders))
        grows = jnp.max(pull) > 64 * eps
        added = chosen | (grows & (jnp.arange(count) == jnp.argmax(pull)))
        dropped = chosen & (jnp.arange(count) != jnp.argmin(jnp.where(blocked, shares, 2)))
        weights += jnp.min(shares) * (solved - weights)
        return done + 1, weights, jnp.where(blocked.any(), dropped, added), blocked.any() | grows

    def is_unsettled(state: tuple[Array, ...]) -> Array:
        done, *_, changed = state
        return changed & (done < 6 * count + 6)

    start: tuple[Array, ...] = (
        jnp.int32(0),
        jnp.zeros_like(shortfall),
        jnp.zeros(count, bool),
        worst > 0,
    )
    _, _, chosen, _ = lax.while_loop(is_unsettled, step, start)
    return chosen
