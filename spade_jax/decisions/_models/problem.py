"""A nonlinear model with its data, and how each prior on it is put through the linear path."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from spade_jax._text import listed, quoted, warn
from spade_jax.decisions._diagnostics.residuals import Outlier, Residuals, outlying_residuals
from spade_jax.decisions._models import compiled
from spade_jax.decisions._models.failures import Point, Vector
from spade_jax.decisions._regression.least_squares import inverse_upper
from spade_jax.decisions._regression.problem import Problem, prepare
from spade_jax.decisions._regression.testing import Priors, Test, hard_fit, run_test
from spade_jax.decisions.names import Names, checked_hypothesis
from spade_jax.kernels import CurvedPrior
from spade_jax.kernels.deciding.uncertainty import Uncertainty
from spade_jax.kernels.models.curve import Curve, Layout
from spade_jax.kernels.models.fits import Fit, Limits, Refitted
from spade_jax.kernels.priors.interface import AnyPrior, thawed
from spade_jax.priors.hypothesis import Hypothesis, PriorLike, on_parameters, plainly

# In standard errors. Rounding usually stops the search first.
TOLERANCE = 1e-9


class HardFit(NamedTuple):
    """The model's fit under a prior."""

    point: Point  # by least squares
    problem: Problem  # the model, linearised there
    theta: Vector  # the same point, unless the noise is autoregressive
    errors: Uncertainty


@dataclass(frozen=True)
class ModelProblem:
    """Checked data, as one vector of values.

    Attributes:
        options: The keywords of the noise, with an entry for each value.
        used: Which values count.
        locate: Words for where a value is, given its place.
    """

    curve: Curve
    names: tuple[str, ...]
    start: Vector
    options: Mapping[str, Any]
    used: Bool[np.ndarray, " n"]
    locate: Callable[[int], str]
    max_steps: int

    def hypothesis(self, given: PriorLike, label: str = "The prior") -> Hypothesis:
        """Check a prior against the parameters."""
        if isinstance(given, str):
            return on_parameters(given, self.names)
        if isinstance(given, AnyPrior) and given.size != len(self.names):
            raise ValueError(
                f"{label} has {given.size} coefficients, but the model has {len(self.names)} "
                f"parameters: {listed(self.names)}.\nGive it one coefficient for each."
            )
        if isinstance(given, AnyPrior) and self.names[0].startswith("theta"):
            given = thawed(given).named(None)  # an array's entries go by their places
        return checked_hypothesis(given, Names.of(self.names), label=label)

    def fits(self, laws: Sequence[Hypothesis]) -> tuple[Point, list[Fit]]:
        """The free fit, and the end of the search under each prior."""
        self._point(self.start).require_finite(self.locate)
        start, hard_fits = self.start, list[Fit]()
        for law in laws:
            free, hard = self._both(law.prior, start)
            point = self._point(free.theta)
            point.require_solved(free, self.start)
            start, hard_fits = point.theta, [*hard_fits, hard]
        return point, hard_fits

    def refit(self, prior: AnyPrior, free: Point, found: Fit | None = None) -> HardFit:
        """The fit under a prior, once it is seen to allow a test."""
        found = self._both(prior, free.theta)[1] if found is None else found
        point = self._point(found.theta)
        point.require_regular(found, free)
        problem = self.linearised(point)
        fit = problem.free
        if isinstance(prior, CurvedPrior):
            # The linearised model may prefer a distant part of the set, so its fit is put here.
            extra = point.loss / problem.unit[0] ** 2 - fit.joint.rss
            prior = Refitted(prior, point.theta, extra)
            whitened = (point.theta - problem.origin) @ fit.joint.lower
            fit = replace(fit, joint=fit.joint._replace(whitened=whitened[None]))
        parts, errors = hard_fit(fit, problem.for_kernels(prior))
        return HardFit(point, problem, parts.hard + problem.origin, errors)

    def linearised(self, point: Point) -> Problem:
        """The regression on the Jacobian that has the model's residuals at this point."""
        (fitted, jacobian), observed = point.near, np.asarray(self.curve.observed)
        response = observed - fitted + jacobian @ point.theta
        names = Names.of(self.names)
        problem = prepare(jacobian, response, [], names=names, present=self.used, **self.options)
        own = problem.residuals
        rows = np.flatnonzero(self.used)[np.append(own.sample, own.suspects)]
        residuals = _ModelResiduals(**{f.name: getattr(own, f.name) for f in fields(own)})
        kept = own.kept._replace(responses=observed[rows, None])
        residuals = replace(residuals, fitted=np.asarray(fitted)[self.used, None], kept=kept)
        places = {row: self.locate(row) for row, *_ in residuals.outliers}
        return replace(problem, residuals=replace(residuals, places=places))

    def _both(self, prior: AnyPrior, start: Vector) -> tuple[Fit, Fit]:
        limits = Limits(TOLERANCE, self.max_steps)
        return compiled.fit_both(self.curve, start, prior.named(None), limits)

    def _point(self, theta: Vector | Array) -> Point:
        return Point(self.curve, np.asarray(theta), self.names)


def model_test(
    problem: Problem, free: Point, law: Hypothesis, hard: HardFit, *choices: Any
) -> Test:
    """The path's test of a prior, with the model's own hard fit. ``choices`` are ``run_test``'s."""
    extra = (hard.point.loss - free.loss) / problem.unit[0] ** 2
    test = run_test(problem, law._replace(prior=Refitted(law.prior, hard.theta, extra)), *choices)
    stated = law.at(free.theta, None) if isinstance(law.prior, CurvedPrior) else test.law
    stated = stated._replace(prior=law.prior, texts=tuple(map(plainly, stated.texts)))
    active = test.active
    if active is not None:
        bounds = len(law.rows) - law.prior.equalities.codimension  # type: ignore[attr-defined]
        slack = abs(law.rows @ hard.theta - law.target) / (abs(law.rows) @ free.errors + 1e-300)
        active = tuple(plainly(law.texts[at]) for at in np.flatnonzero(slack[:bounds] < 1e-6))
    return test._replace(given=law, law=stated, active=active, errors=(test.errors[0], hard.errors))


def layout_for(start: object, prior: Priors) -> Layout:
    """The parameters in the order that the priors need, or else in that of the start as written."""
    layout = written = Layout.of(start)
    if isinstance(start, dict):
        written = layout.ordered(
            [name for key in start for name in Layout.of({key: start[key]}).names]
        )
    priors = prior.values() if isinstance(prior, Mapping) else [prior]
    built = [thawed(own) for own in priors if isinstance(own, AnyPrior)]
    if not built:
        return written
    if (names := built[0].names) and sorted(names) == sorted(layout.names):
        return layout.ordered(names)
    if names and not layout.has_names and len(names) == len(layout.names):
        return layout._replace(names=names)
    if not all(own.names for own in built) and written.names != layout.names:
        warn(
            f"The prior has no names, so it is taken to be on {listed(layout.names)} in that "
            f"order, as JAX sorts them. To be safe, write it as text, such as "
            f"{quoted(layout.names[0] + ' = 1')}."
        )
    return layout


class _ModelResiduals(Residuals):
    """The columns of a Jacobian are not data, so none is an outlier and none is missing."""

    offset = None

    @cached_property
    def outliers(self) -> list[Outlier]:
        if self.exact[0]:
            return []
        rows = np.append(self.sample, self.suspects)
        basis = self.kept.weighted(slice(None))[0] @ inverse_upper(self.upper)
        given, found = (
            np.flatnonzero(self.used)[rows],
            outlying_residuals(self.values[:, 0], rows, basis),
        )
        return [
            Outlier(int(given[at]), None, self.kept.responses[at, 0], far)
            for at, far in found.items()
        ]
