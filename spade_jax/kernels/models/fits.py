"""The free fit of a model and its fit under a prior: where to start, and when to try again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from spade_jax._compile import pytree
from spade_jax.kernels.covariances.autoregression import AutoregressiveFit
from spade_jax.kernels.covariances.interface import FreeFit
from spade_jax.kernels.fitting.factor import Factor, JointFactor
from spade_jax.kernels.fitting.marquardt import (
    CONVERGED,
    Expansion,
    LevenbergMarquardt,
    Parameters,
    Proposal,
    Scalar,
    Search,
    choose,
)
from spade_jax.kernels.models.curve import Curve
from spade_jax.kernels.primitives.linalg import (
    combine,
    matmul,
    orthogonalise,
    safe_reciprocal,
    solve_lower,
    solve_transposed,
    squared_norm,
)
from spade_jax.kernels.priors.interface import AnyPrior, Restriction
from spade_jax.kernels.priors.prior import Prior
from spade_jax.kernels.status import Status, first_failure, flag

# The first search is bold, which is quickest from a fair start. The later ones, which run only if
# it fails, begin with short steps that are measured against the size of each parameter.
DAMPINGS, CAUTIONS = (1e-4, 1.0, 1.0), (0.0, 1.0, 1e4)
MOST_RESTARTS = 2


class Limits(NamedTuple):
    """When a search stops."""

    tolerance: ArrayLike  # the distance from the minimum, in standard errors
    max_steps: ArrayLike


class Fit(NamedTuple):
    """Where a search ended."""

    theta: Parameters
    loss: Scalar
    status: Int[Array, ""]  # OK, NOT_FINITE or NOT_CONVERGED
    steps: Int[Array, ""]


class _Round(NamedTuple):
    """The two fits after so many rounds, and whether they call for another."""

    done: Int[Array, ""]
    free: Fit
    hard: Fit
    is_beaten: Bool[Array, ""]
    is_far: Bool[Array, ""]


def both_fits(curve: Curve, start: Parameters, prior: AnyPrior, limits: Limits) -> tuple[Fit, Fit]:
    """The free fit and the hard one. They have no derivatives, which ``with_derivative`` adds.

    A hard fit that beats the free one shows that the free one stopped at a local minimum. One that
    lies much farther from it than their losses say may be in a mirror image of its valley, where a
    width is negative or a phase is a turn away. Either way both start again from the hard fit, and
    the new free fit stands if it is as good.
    """

    def fit_again(state: _Round) -> _Round:
        search = free_search(curve, state.hard.theta, limits)
        hard = _hard_fit(curve, search, state.hard.theta, prior, limits)
        is_later = state.done > 0
        hard = choose(is_later & (state.hard.loss < hard.loss), state.hard, hard)
        free, here = fit_of(search), search.expansion
        margin = 2 * CONVERGED * here.variance + 8 * here.blur()
        is_worse = (free.status > 0) | ~(free.loss <= state.free.loss + margin)
        free = choose(is_later & is_worse & ~state.is_beaten, state.free, free)
        distance2 = squared_norm(combine(hard.theta - free.theta, here.lower))
        is_far = distance2 > 2 * (hard.loss - free.loss) + here.variance
        is_beaten = hard.loss < free.loss - margin
        return _Round(state.done + 1, free, hard, is_beaten, is_far & ~is_later)

    blank = Fit(start, jnp.zeros((), start.dtype), jnp.int32(0), jnp.int32(0))
    _, free, hard, is_beaten, _ = lax.while_loop(
        lambda state: (state.is_beaten | state.is_far) & (state.done <= MOST_RESTARTS),
        fit_again,
        _Round(jnp.int32(0), blank, blank, jnp.array(True), jnp.array(False)),
    )
    status = jnp.maximum(free.status, flag(is_beaten, Status.NOT_CONVERGED))
    return free._replace(status=status), hard


def free_search(curve: Curve, start: Parameters, limits: Limits) -> Search:
    """The best search without a prior."""

    def is_enough(best: Search) -> Array:
        is_regular = curve.rank_status(best.expansion) < int(Status.SINGULAR)
        return (best.converged & is_regular) | ~jnp.isfinite(best.expansion.loss)

    solver = LevenbergMarquardt(_expand_of(curve), limits.tolerance)
    return _best_search(solver, curve, jnp.stack([start] * 3), is_enough, limits)


def fit_of(search: Search) -> Fit:
    """The end of a search."""
    loss = search.expansion.loss
    failure = flag(~search.converged, Status.NOT_CONVERGED)
    status = jnp.where(jnp.isfinite(loss), failure, int(Status.NOT_FINITE))
    return Fit(search.solution, loss, status, search.steps)


def nearest_under(prior: AnyPrior, theta: Parameters, here: Expansion) -> Parameters:
    """Where the expansion at ``theta`` is least, among the points that obey the prior."""
    return prior.split(as_factor(theta, here)).hard


def as_factor(theta: Parameters, here: Expansion) -> Factor:
    """The linear regression that an expansion at ``theta`` stands for, with the same noise."""
    whitened = here.whitened + combine(theta, here.lower)
    return Factor(here.lower, whitened, here.variance, len(theta) + 1, here.rounding, jnp.int32(0))


def _hard_fit(
    curve: Curve, free: Search, start: Parameters, prior: AnyPrior, limits: Limits
) -> Fit:
    """Start where the linearised model puts the hard fit, and try elsewhere if that misleads."""
    near, theta = free.expansion, free.parameters

    def is_enough(best: Search, hard: Parameters) -> Array:
        # If the linearised model predicts the extra sum of squares, it found the right valley.
        predicted = -near.gain_of(hard - theta)
        extra = best.expansion.loss - near.loss
        is_expected = (extra <= 2 * predicted + near.variance) & (extra <= 100 * near.variance)
        return (best.converged & is_expected) | ~jnp.isfinite(near.loss)

    if isinstance(prior, Prior):
        directions, offset = (jnp.asarray(a, theta.dtype) for a in (prior.basis.T, prior.offset))

        def point(weights: Parameters) -> Parameters:
            return offset + combine(weights, directions)

        def expand(weights: Parameters) -> Expansion:
            return curve.expand(point(weights), weights, directions)

        lengths = jnp.sqrt(squared_norm(near.lower))
        lengths = jnp.where(lengths > 0, lengths, 1)
        starts = jnp.concatenate(
            [
                _projected(theta[None] - offset[None], directions, near.lower),
                _projected(jnp.stack([theta, start]) - offset[None], directions, jnp.diag(lengths)),
            ]
        )
        solver = LevenbergMarquardt(jax.jit(expand), limits.tolerance)
        predicted = point(starts[0])
        best = _best_search(
            solver, curve, starts, lambda found: is_enough(found, predicted), limits
        )
        return fit_of(best)._replace(theta=point(best.solution))

    def propose(theta: Parameters, here: Expansion, penalties: Parameters) -> Proposal:
        nearest = nearest_under(prior, theta, here.damped(penalties))
        # An undamped step could leap to another part of a curved set, even from the minimum. The
        # force behind the damped one is the part of the slope that the prior does not hold back.
        step = nearest - theta
        force = combine(step, here.lower) + solve_lower(here.lower, penalties**2 * step)
        return Proposal(nearest, here.gain_of(step), squared_norm(force))

    solver = LevenbergMarquardt(
        _expand_of(curve), limits.tolerance, propose, is_start_allowed=False
    )
    starts = jnp.stack([theta, theta, start])
    return fit_of(_best_search(solver, curve, starts, lambda b: is_enough(b, b.parameters), limits))


def _best_search(
    solver: LevenbergMarquardt,
    curve: Curve,
    starts: Float[Array, "tries k"],
    is_enough: Callable[[Search], Bool[Array, ""]],
    limits: Limits,
) -> Search:
    """Search from each start in turn, more cautiously each time, until one result is enough."""
    size = jnp.sqrt(squared_norm(curve.working(curve.observed).weighted(curve.observed)))
    dampings, cautions = (jnp.asarray(x, starts.dtype) for x in (DAMPINGS, CAUTIONS))

    def begin(index: ArrayLike) -> Search:
        scale = cautions[index] * size * safe_reciprocal(abs(starts[index]))
        return solver.begin(starts[index], dampings[index], scale)

    def attempt(state: tuple[Array, Search, Array]) -> tuple[Array, Search, Array]:
        done, best, _ = state
        found = solver.finish(begin(done), limits.max_steps)
        here = found.expansion
        margin = jnp.where(found.converged, CONVERGED * here.variance + here.blur(), 0)
        best = choose((done == 0) | (here.loss < best.expansion.loss + margin), found, best)
        return done + 1, best, is_enough(best)

    return lax.while_loop(
        lambda state: ~state[2] & (state[0] < len(starts)),
        attempt,
        (jnp.int32(0), begin(0), jnp.array(False)),
    )[1]


def _expand_of(curve: Curve) -> Callable[[Parameters], Expansion]:
    # The solver asks for the shapes before it steps, and jit spares it tracing the model twice.
    return jax.jit(lambda theta: curve.expand(theta, theta))


def _projected(points: Float[Array, "r p"], directions: Array, metric: Array) -> Array:
    """The weights of the directions that come nearest to each point."""
    span = orthogonalise(combine(directions, metric), combine(points, metric))
    return solve_transposed(span.lower, span.coordinates)


def restriction_at(there: FreeFit, prior: AnyPrior, theta: Parameters) -> Restriction:
    """The restriction of a model that is linearised at ``theta``, its least squares under a prior.

    Under autoregressive noise the hard fit takes one generalised step, as the free fit does. On a
    curved set a step could leap far away, so there it stays.
    """
    restriction = prior.restrict(there.joint.with_fit(theta) if prior.is_curved else there.joint)
    if prior.is_curved:
        # The linearised model may prefer a distant part of the set, so its fit was put here.
        gap = (there.joint.whitened - there.joint.with_fit(theta).whitened).ravel()
        restriction = restriction._replace(parts=restriction.parts._replace(violation=gap))
    if isinstance(there, AutoregressiveFit) and not prior.is_curved:
        return restriction
    return restriction._replace(parts=restriction.parts._replace(hard=theta))


def with_derivative(curve: Curve, theta: Parameters, prior: AnyPrior | None = None) -> Parameters:
    """The fit ``theta``, with the derivative that keeps Gauss and Newton's step from it at zero.

    That is exact, whatever path the search took, and costs nothing unless it is asked for.
    """

    def whitened_step(theta: Parameters) -> Array:
        near = curve.linearise(theta)
        # Any fixed metric gives the same root, so the metric needs no derivative.
        here = Curve.expansion(*lax.stop_gradient((curve, theta, near)))
        weighted = curve.working(near.fitted).weighted
        slope = combine(*map(weighted, (curve.observed - near.fitted, near.jacobian)))
        here = here._replace(whitened=solve_lower(here.lower, slope))
        if prior is None:
            return here.whitened
        if prior.is_curved:  # a damped step stays on this part of the set
            here = here.damped(3 * jnp.sqrt(squared_norm(here.lower)))
        return matmul(nearest_under(prior, theta, here) - theta, here.lower)

    return lax.custom_root(whitened_step, theta, lambda _, found: found, _solve)


def _solve(linear: Callable[[Array], Array], right: Array) -> Array:
    span = orthogonalise(jax.vmap(linear)(jnp.eye(len(right), dtype=right.dtype)))
    return matmul(right, solve_transposed(span.lower, span.directions.T))


@pytree
@dataclass(frozen=True, eq=False)
class Refitted(AnyPrior):
    """A prior whose hard fit is already known, which is how a nonlinear model enters the one path.

    The path sees the model as linear near the free fit. That tests well and estimates badly, so the
    classical test compares the two real fits. A robust one is Wald's, at the free fit.

    Attributes:
        prior: The law itself.
        hard: The model's fit under it.
        extra: What that adds to the sum of squares, in the units of the factor.
        status: The ``Status`` of the two fits.
    """

    prior: AnyPrior
    hard: Float[Array | np.ndarray, " p"]
    extra: Float[ArrayLike, ""]
    status: Int[ArrayLike, ""] = 0

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.prior.size

    def restrict(self, joint: JointFactor) -> Restriction:
        """The linearised model's restriction, with the real hard fit."""
        found = self.prior.restrict(joint)
        parts, is_positive = found.parts, jnp.asarray(self.extra) > 0
        length = jnp.where(is_positive, jnp.sqrt(jnp.where(is_positive, self.extra, 1)), 0)
        status = first_failure(
            jnp.asarray(self.status, jnp.int32), flag(jnp.isnan(self.extra), Status.NOT_FINITE)
        )
        return found._replace(
            parts=parts._replace(
                hard=jnp.where(parts.df_num == 0, parts.free, self.hard),
                violation=jnp.zeros_like(parts.violation).at[0].set(length),
                status=first_failure(status, parts.status),
            )
        )

    def named(self, names: tuple[str, ...] | None) -> Self:
        """The same, with other names for the parameters."""
        return replace(self, prior=self.prior.named(names))

    def conditioned(self, scale: np.ndarray) -> AnyPrior:
        """The same, stated so that it loses few digits on columns of these lengths."""
        return replace(self, prior=self.prior.conditioned(scale))

    def shifted(self, origin: np.ndarray) -> AnyPrior:
        """The same for ``theta - origin``."""
        return replace(self, prior=self.prior.shifted(origin), hard=self.hard - origin)

    def linear(self, job: str) -> Prior:
        """The law as linear equations."""
        return self.prior.linear(job)
