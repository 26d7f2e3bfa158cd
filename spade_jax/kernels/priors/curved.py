"""Priors that are curved sets: the nearest point by damped Newton steps from several starts."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from spade_jax._compile import STATIC
from spade_jax.kernels.fitting.factor import Factor, JointFactor, free_fit
from spade_jax.kernels.fitting.marquardt import (
    Expansion,
    LevenbergMarquardt,
    Parameters,
    Proposal,
    Search,
)
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    diagonal,
    gram,
    gram_of_rows,
    matmul,
    orthogonalise,
    safe_reciprocal,
    solve_lower,
    solve_transposed,
    squared_norm,
)
from spade_jax.kernels.priors.interface import (
    AnyPrior,
    Restriction,
    Tangent,
    require_size,
    with_noise,
)
from spade_jax.kernels.priors.projection import tangent_to
from spade_jax.kernels.status import Status, flag

STARTS = 8
# The best start may take the second number of steps. The others are given up after the first.
PATIENCE, MOST_STEPS = 40, 300


class Nearest(NamedTuple):
    """The point of a curved prior that is nearest to the free fit."""

    theta: Float[Array, " p"]
    parameters: Parameters
    tangents: Float[Array, "k p"]  # whitened, and no longer than 1
    status: Int[Array, ""]


@dataclass(frozen=True, eq=False, repr=False)
class CurvedPrior(AnyPrior):
    """A smooth set of coefficients, ``theta = h(parameters)``, held as a pytree.

    ``sj.priors`` builds them. The parameters may be redundant: ``dimension`` is the set's own.

    Attributes:
        size: The number of coefficients.
        dimension: The number of directions left free at a regular point.
        names: Those of the coefficients, if known.

    >>> from spade_jax.priors import low_rank
    >>> low_rank((3, 4), 1).codimension
    6
    """

    is_curved = True

    size: int = field(metadata=STATIC)
    dimension: int = field(metadata=STATIC)
    names: tuple[str, ...] | None = field(metadata=STATIC)
    # Whether the parameters share one unit, so that a short tangent is a redundant one.
    isotropic: ClassVar[bool] = False

    @property
    def codimension(self) -> int:
        """The number of independent constraints at a regular point."""
        return self.size - self.dimension

    @abstractmethod
    def theta(self, parameters: Parameters, factor: Factor) -> Float[Array, " p"]:
        """The coefficients. They and two derivatives need be right only at settled parameters."""

    @abstractmethod
    def starts(self, factor: Factor) -> Float[Array, "starts k"]:
        """Where to search from."""

    def settled(self, parameters: Parameters, factor: Factor) -> Parameters:
        """The parameters after any improvement that needs no search, or NaN if unusable."""
        return parameters

    def is_regular(self, parameters: Parameters, tangents: Array, factor: Factor) -> Array:
        """Whether the set has its full dimension here."""
        lower = orthogonalise(tangents, floor=jnp.finfo(tangents.dtype).eps).lower
        return jnp.sum(diagonal(lower) != 0) == self.dimension

    def restrict(self, joint: JointFactor) -> Restriction:
        """Split the free fit at the nearest point of the set."""
        factor = joint.dense()
        found = nearest(factor, self)
        violation = factor.whitened - matmul(found.theta, factor.lower)

        def tangent(_: Array | None) -> Tangent:
            # Those of the search have no derivative, and a robust test's gradient needs one.
            slopes = jax.jacfwd(misfit)(found.parameters, self, factor).T
            lengths = jnp.sqrt(squared_norm(lax.stop_gradient(slopes)))[:, None]
            slopes *= safe_reciprocal(lengths.max() if self.isotropic else lengths)
            return tangent_to(slopes, violation, self.dimension, factor.rounding)

        noise, free = factor._replace(status=found.status), free_fit(factor)
        return Restriction(
            with_noise(noise, free, found.theta, violation, self.codimension), tangent
        )

    def explain(self, status: Status) -> str:
        """Why a fit under this prior ended with this status, and what to do about it."""
        if status != Status.SINGULAR:
            return status.message
        return (
            "There is no verdict: the best fit under the prior lies at a singular point of it, "
            "where no F test holds.\nA parameter has lost its effect there, or the equations are "
            "redundant or cross. State the simpler law that holds at that point."
        )

    def __and__(self, other: AnyPrior) -> NoReturn:
        raise ValueError(
            "A curved prior cannot be joined with another.\nWrite both as equations in one text, "
            "or as one function for from_function."
        )

    __rand__ = __and__

    def __repr__(self) -> str:
        return f"{type(self).__name__}(size={self.size}, dimension={self.dimension})"


def nearest(factor: Factor, prior: CurvedPrior) -> Nearest:
    """Least squares on the prior's set. Its gradient in the data is the exact, implicit one."""
    require_size(prior, factor)
    fixed, law = lax.stop_gradient((factor, prior))
    best, eps = _best_search(fixed, law), jnp.finfo(factor.rss.dtype).eps
    tangents = jax.jacfwd(misfit)(best.parameters, law, fixed).T
    lengths = _lengths(tangents, law)
    tangents *= safe_reciprocal(lengths)[:, None]
    # A Newton step of length zero, whose derivative keeps the gradient at zero as the data move.
    gradient = jax.grad(lambda point: squared_norm(misfit(point, prior, factor)) / 2)(
        best.parameters
    )
    moved = gradient - lax.stop_gradient(gradient)
    parameters = best.parameters - _solve(best.expansion.hessian, eps**0.375 * lengths, moved)
    regular = law.is_regular(best.parameters, tangents, fixed)
    status = jnp.where(best.converged, flag(~regular, Status.SINGULAR), int(Status.NOT_CONVERGED))
    status = jnp.where(
        factor.status >= int(Status.SINGULAR), factor.status, jnp.maximum(status, factor.status)
    )
    return Nearest(prior.theta(parameters, factor), parameters, tangents, status)


def _best_search(factor: Factor, prior: CurvedPrior) -> Search:
    """Search from all the prior's starts at once, and keep the best."""
    eps = jnp.finfo(factor.rss.dtype).eps

    def propose(parameters: Parameters, here: Expansion, penalties: Parameters) -> Proposal:
        penalties = jnp.full_like(penalties, penalties.max()) if prior.isotropic else penalties
        descent = matmul(here.lower, here.whitened)

        def tried(curvature: Array) -> tuple[Array, Array, Array]:
            step = _solve(curvature, penalties, descent)
            moved = prior.settled(parameters + step, factor)
            loss = jnp.nan_to_num(squared_norm(misfit(moved, prior, factor)), nan=jnp.inf)
            return moved, jnp.sum(step * descent) + squared_norm(penalties * step), loss

        # Gauss and Newton's step is safe far from the minimum, and Newton's is quick near it.
        curvatures = jnp.stack([gram_of_rows(here.lower), jnp.asarray(here.hessian)])
        points, promises, losses = jax.vmap(tried)(curvatures)
        best = jnp.argmin(losses)
        return Proposal(points[best], promises[best], squared_norm(here.whitened))

    def is_searching(searches: Search) -> Array:
        losses, steps = searches.expansion.loss, searches.steps
        is_best = jnp.arange(len(losses)) == jnp.argmin(losses)
        return jnp.any(searches.is_moving & (steps < jnp.where(is_best, MOST_STEPS, PATIENCE)))

    expand = jax.jit(lambda parameters: _expansion(parameters, prior, factor))
    solver = LevenbergMarquardt(expand, eps**0.375, propose)
    starts = jax.vmap(prior.settled, (0, None))(prior.starts(factor), factor)
    searches = jax.vmap(lambda start: solver.begin(start, eps**0.25))(starts)
    searches = lax.while_loop(is_searching, jax.vmap(solver.step), searches)
    return jax.tree.map(lambda leaf: leaf[jnp.argmin(searches.expansion.loss)], searches)


def residual_variance(factor: Factor) -> Float[Array, ""]:
    """The free fit's, which stays finite without degrees of freedom."""
    df = jnp.asarray(factor.rows - len(factor.whitened), factor.rss.dtype)
    return factor.rss / jnp.maximum(df, 1)


def misfit(parameters: Parameters, prior: CurvedPrior, factor: Factor) -> Float[Array, " p"]:
    """The whitened free fit, less the prior's point."""
    return factor.whitened - matmul(prior.theta(parameters, factor), factor.lower)


def with_best_linear(
    parameters: Parameters, count: int, prior: CurvedPrior, factor: Factor
) -> Parameters:
    """The parameters, with least squares for the last ``count``, in which theta is linear."""
    others = parameters[: len(parameters) - count]

    def whitened(last: Array) -> Array:
        return matmul(prior.theta(jnp.concatenate([others, last]), factor), factor.lower)

    columns = jax.vmap(whitened)(jnp.eye(count, dtype=parameters.dtype))
    floor = (16 * jnp.finfo(columns.dtype).eps) ** 2 * squared_norm(columns)
    span = orthogonalise(columns, factor.whitened, floor)
    return jnp.concatenate([others, solve_transposed(span.lower, span.coordinates)])


def scatter(shape: tuple[int, ...], like: Array) -> Array:
    """Fixed normal numbers for starts, so that a fit is a pure function of the data."""
    return jnp.asarray(np.random.default_rng(0).normal(size=shape), like.dtype)


def _expansion(parameters: Parameters, prior: CurvedPrior, factor: Factor) -> Expansion:
    """The extra sum of squares, to second order."""

    def slopes(point: Parameters) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        residual, pull_back = jax.vjp(lambda x: misfit(x, prior, factor), point)
        (gradient,) = pull_back(residual)
        return (residual, gradient), (squared_norm(residual), gradient)

    (jacobian, hessian), (loss, gradient) = jax.jacfwd(slopes, has_aux=True)(parameters)
    # The ridge keeps rounding in a redundant direction from passing for a slope.
    ridge = 16 * len(parameters) * jnp.finfo(loss.dtype).eps * _lengths(jacobian.T, prior) ** 2
    lower = cholesky(gram(jacobian) + jnp.diag(ridge))
    # A large F needs four digits, and not four decimals.
    variance = residual_variance(factor) + loss / 100
    whitened = -solve_lower(lower, gradient)
    return Expansion(loss, lower, whitened, variance, factor.rounding, hessian + jnp.diag(ridge))


def _lengths(tangents: Float[Array, "k p"], prior: CurvedPrior) -> Parameters:
    """How far a unit of each parameter moves the fit."""
    lengths = jnp.sqrt(squared_norm(tangents))
    return jnp.full_like(lengths, lengths.max()) if prior.isotropic else lengths


def _solve(curvature: Array | None, penalties: Parameters, right: Array) -> Array:
    """Directions in which the curvature is not positive are left alone."""
    lower = cholesky(jnp.asarray(curvature) + jnp.diag(penalties**2))
    return solve_transposed(lower, solve_lower(lower, right))
