"""Nonlinear least squares by the method of Levenberg and Marquardt, with implicit derivatives.

The solver sees a problem only through its ``Expansion`` at a point, and a rule that proposes the
next point. The same loop therefore fits a model freely, fits it under a prior, and finds the
nearest point of a curved prior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from spade_jax.kernels.internals.routine import sharded_like
from spade_jax.kernels.primitives.linalg import (
    combine,
    orthogonalise,
    safe_reciprocal,
    solve_lower,
    solve_transposed,
    squared_norm,
)

Parameters = Float[Array, " k"]
Scalar = Float[Array, ""]
Tree = TypeVar("Tree")

# A search has converged if a full step would gain less than this share of the noise's variance.
# It is then within a hundredth of a standard error of the minimum, and F is right to 1e-4.
CONVERGED = 1e-4
# A smooth loss falls along so damped a step. If it rose, the step has crossed a corner.
CORNER_DAMPING = 1e8


class Expansion(NamedTuple):
    """A sum of squares near a point, with the residuals taken as linear in the parameters.

    After a step it is ``loss - |whitened|**2 + |whitened - step @ lower|**2``.
    """

    loss: Scalar
    lower: Float[Array, "k k"]
    whitened: Float[Array, " k"]
    variance: Scalar  # of the noise, which says what gain is worth another step
    rounding: Scalar  # a residual shorter than this may be rounding error
    hessian: Float[Array, "k k"] | None = None  # of half the loss, for a rule that needs it

    def gain_of(self, step: Parameters) -> Scalar:
        """By how much a step would lower the loss."""
        moved = combine(step, self.lower)
        return jnp.sum(moved * (2 * self.whitened - moved))

    def damped(self, penalties: Parameters) -> "Expansion":
        """The expansion of the loss plus ``|penalties * step|**2``."""
        rows = jnp.concatenate([self.lower, jnp.diag(penalties)], axis=1)
        span = orthogonalise(rows, jnp.pad(self.whitened, (0, len(penalties))))
        return self._replace(lower=span.lower, whitened=span.coordinates)

    def along_corner(self, beyond: "Expansion") -> Parameters:
        """The least whitened slope between this one and that of a point just across a corner."""
        other = solve_lower(self.lower, combine(beyond.whitened, beyond.lower.T))
        change = other - self.whitened
        share = -jnp.sum(self.whitened * change) * safe_reciprocal(squared_norm(change))
        return self.whitened + jnp.clip(share, 0, 1) * change

    def blur(self) -> Scalar:
        """A change in the loss that rounding could hide."""
        return self.rounding * (self.rounding + jnp.sqrt(self.loss))


class Proposal(NamedTuple):
    """The next point to try."""

    parameters: Parameters
    promise: Scalar  # the gain that the expansion predicts there
    gain: Scalar  # that of an undamped step: the squared distance to the minimum


def damped_step(parameters: Parameters, here: Expansion, penalties: Parameters) -> Proposal:
    """Marquardt's step, which is Gauss and Newton's when the penalties are zero."""
    damped = here.damped(penalties)
    step = solve_transposed(damped.lower, damped.whitened)
    return Proposal(parameters + step, here.gain_of(step), squared_norm(here.whitened))


class Search(NamedTuple):
    """The best point so far, and what the next step needs."""

    parameters: Parameters
    expansion: Expansion
    proposal: Proposal
    damping: Scalar
    scale: Parameters  # how much a unit step in each parameter is penalised
    steps: Int[Array, ""]
    is_allowed: Bool[Array, ""]  # the point has been evaluated, and obeys any constraint
    arrived: Bool[Array, ""]  # the proposal is within the tolerance of the minimum
    stalled: Bool[Array, ""]  # no step helps

    @property
    def is_moving(self) -> Bool[Array, ""]:
        """Whether another step is worth taking."""
        return ~self.arrived & ~self.stalled

    @property
    def solution(self) -> Parameters:
        """The estimate of the minimum. The last step is too short to need a check."""
        return jnp.where(self.arrived, self.proposal.parameters, self.parameters)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the point is near enough to a minimum for a test."""
        here = self.expansion
        is_near = self.proposal.gain <= CONVERGED * here.variance + 4 * here.blur()
        return (is_near | self.arrived) & self.is_allowed


@dataclass(frozen=True)
class LevenbergMarquardt:
    """The solver of one problem.

    Attributes:
        expand: The loss near a point.
        tolerance: The distance from the minimum at which to stop, in standard errors.
        propose: The next point, given the penalties on a step.
        is_start_allowed: False if the start may break a constraint that the proposals obey. The
            first finite proposal is then taken, however bad.
    """

    expand: Callable[[Parameters], Expansion]
    tolerance: ArrayLike
    propose: Callable[[Parameters, Expansion, Parameters], Proposal] = damped_step
    is_start_allowed: bool = True

    def begin(self, start: Parameters, damping: ArrayLike, scale: ArrayLike = 0) -> Search:
        """A search whose first step evaluates the start, so that the model is compiled once."""
        blank = jax.tree.map(
            lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(self.expand, start)
        )
        endless = jnp.full((), jnp.inf, start.dtype)
        search = Search(
            parameters=start,
            expansion=blank._replace(loss=endless),
            proposal=Proposal(start, endless, endless),
            damping=jnp.asarray(damping, start.dtype),
            scale=jnp.full_like(start, scale),
            steps=jnp.int32(0),
            is_allowed=jnp.array(False),
            arrived=jnp.array(False),
            stalled=jnp.array(False),
        )
        return sharded_like(search, start)

    def step(self, search: Search) -> Search:
        """Try the proposal, move there if it is better, and propose the next point."""
        eps, tried, before = jnp.finfo(search.damping.dtype).eps, search.proposal, search.expansion
        there = self.expand(tried.parameters)
        gained = jnp.where(search.is_allowed, before.loss - there.loss, jnp.inf)
        # Close to the minimum the loss no longer shows a gain, but its slope still leads there.
        is_first, is_blurred = ~search.is_allowed, tried.gain < before.blur()
        is_finite = jnp.isfinite(there.loss + jnp.sum(there.lower) + jnp.sum(there.whitened))
        is_better = is_finite & (gained > jnp.where(is_blurred, -before.blur(), 0))
        parameters, here = choose(is_better, (tried.parameters, there), (search.parameters, before))

        agreement = jnp.where(is_blurred, 1, gained / tried.promise)
        change = jnp.where(agreement > 0.75, 1 / 5, jnp.where(agreement > 0.25, 1, 2))
        change = jnp.where(abs(agreement - 1) < 0.05, 1 / 30, change)
        change = jnp.where(is_better, jnp.where(is_first, 1, change), 4)
        damping = jnp.maximum(search.damping * change.astype(eps.dtype), eps**2)
        # At a corner, such as a broken line's joint on a data point, the way on lies along it.
        along = here.along_corner(there)
        is_corner = ~is_better & is_finite & (search.damping > CORNER_DAMPING)
        is_corner &= squared_norm(along) < 0.99 * squared_norm(here.whitened)
        here = here._replace(whitened=jnp.where(is_corner, along, here.whitened))
        damping = jnp.where(is_corner, CONVERGED, damping)
        # As in MINPACK, a parameter that loses its effect keeps its penalty, and cannot run away.
        scale = jnp.maximum(search.scale, jnp.sqrt(squared_norm(here.lower)))
        proposal = self.propose(parameters, here, jnp.sqrt(damping) * scale)

        # If each step is `rate` times the last, those after the next add up to this share of it.
        rate = jnp.clip(jnp.sqrt(proposal.gain / tried.gain), 0.03, 0.9)
        share = jnp.where(is_first, 1, rate / (1 - rate))
        left = proposal.gain * share**2 + abs(proposal.gain - proposal.promise)
        arrived = left <= jnp.asarray(self.tolerance, eps.dtype) ** 2 * here.variance
        is_stuck = is_blurred & is_better & ~is_first & (proposal.gain >= tried.gain)
        is_stuck |= proposal.promise <= (here.rounding / 64) ** 2
        is_allowed = search.is_allowed | (is_better & (self.is_start_allowed | (search.steps > 0)))
        return Search(
            parameters,
            here,
            proposal,
            damping,
            scale,
            search.steps + 1,
            is_allowed,
            arrived=arrived & is_allowed,
            stalled=(is_stuck & is_allowed) | (damping > 1 / eps) | ~jnp.isfinite(here.loss),
        )

    def finish(self, search: Search, max_steps: ArrayLike) -> Search:
        """Step until the search ends, or has taken so many steps."""
        return lax.while_loop(
            lambda state: state.is_moving & (state.steps < max_steps), self.step, search
        )


def choose(condition: Bool[Array, ""], first: Tree, second: Tree) -> Tree:
    """The first of two like pytrees if the condition holds, and otherwise the second."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
