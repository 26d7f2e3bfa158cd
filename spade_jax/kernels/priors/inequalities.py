"""One-sided priors: the hard fit is a quadratic programme, and the test counts what binds."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from spade_jax.kernels.deciding.discovery import whitened_constraints
from spade_jax.kernels.fitting.factor import Factor
from spade_jax.kernels.primitives.linalg import (
    diagonal,
    matmul,
    orthogonalise,
    safe_reciprocal,
    solve_lower,
    solve_transposed,
    squared_norm,
)
from spade_jax.kernels.priors.prior import Prior
from spade_jax.kernels.priors.projection import Split, cast_prior, split
from spade_jax.kernels.status import Status, flag


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Inequalities:
    """The coefficients with ``rows @ theta >= bounds`` that also obey some linear equations.

    The test is Cox and Shi's (2023): an F whose numerator has as many degrees of freedom as there
    are independent constraints that bind. ``sj.priors.inequalities`` and text build them, and
    ``a & b`` joins them with others or with a ``Prior``.

    Attributes:
        rows: A row for each inequality.
        bounds: The least value of each.
        equalities: The ``Prior`` of the equations, which may have none.

    >>> from spade_jax.priors import from_text
    >>> from_text("0 <= [x] <= 1", "x, y").equations()
    ['[x] >= 0', '[x] <= 1']
    """

    rows: Any
    bounds: Any
    equalities: Prior

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.equalities.size

    @property
    def names(self) -> tuple[str, ...] | None:
        """Those of the coefficients, if known."""
        return self.equalities.names

    def equations(self) -> list[str]:
        """The inequalities as text, and then the equations."""
        stated = replace(self.equalities, constraints=self.rows, target=self.bounds).equations()
        signs = [
            " >= " if row[np.flatnonzero(row)[0]] > 0 else " <= " for row in np.asarray(self.rows)
        ]
        texts = [sign.join(text.rsplit(" = ", 1)) for text, sign in zip(stated, signs, strict=True)]
        return texts + self.equalities.equations()

    def split(self, factor: Factor) -> Split:
        """The free fit, split at the nearest point that obeys the prior."""
        return split_at_bounds(factor, self)[0]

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


def split_at_bounds(factor: Factor, prior: Inequalities) -> tuple[Split, Bool[Array, " k"]]:
    """The split, and which of the inequalities bind at the hard fit."""
    parts, dtype = split(factor, prior.equalities), factor.rss.dtype
    rows, bounds = (jnp.asarray(own, dtype) for own in (prior.rows, prior.bounds))
    normals = solve_lower(factor.lower, rows)
    units = safe_reciprocal(jnp.sqrt(squared_norm(normals)))
    held, _ = whitened_constraints(factor, cast_prior(prior.equalities, factor))
    normals = (normals - matmul(matmul(normals, held.T), held)) * units[:, None]
    # An inequality that the equations settle keeps only rounding of its normal and its shortfall.
    eps, reach = jnp.finfo(dtype).eps, matmul(abs(rows), abs(parts.hard)) + abs(bounds)
    shortfall = (bounds - matmul(rows, parts.hard)) * units
    binding = _binding(*lax.stop_gradient((normals, shortfall - 64 * eps * reach * units)))
    span = orthogonalise(jnp.where(binding[:, None], normals, 0), floor=eps)
    step = matmul(solve_lower(span.lower, shortfall), span.directions)
    slack = eps**0.5 * (jnp.sqrt(squared_norm(step)) + reach * units)
    unmet = flag(jnp.any(matmul(normals, step) < shortfall - slack), Status.NOT_CONVERGED)
    return parts._replace(
        hard=parts.hard + solve_transposed(factor.lower, step),
        violation=parts.violation - step,
        df_num=(parts.df_num + jnp.sum(diagonal(span.lower) != 0)).astype(dtype),
        status=jnp.where(
            parts.status < int(Status.SINGULAR), jnp.maximum(parts.status, unmet), parts.status
        ),
    ), binding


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

    start: tuple[Array, ...] = (
        jnp.int32(0),
        jnp.zeros_like(shortfall),
        jnp.zeros(count, bool),
        worst > 0,
    )
    return lax.while_loop(lambda state: state[-1] & (state[0] < 6 * count + 6), step, start)[2]
