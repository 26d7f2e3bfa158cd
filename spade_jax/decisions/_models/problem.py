"""A nonlinear model with its data, and the searches for its fits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array

from spade_jax._text import listed, quoted, warn
from spade_jax.decisions._diagnostics.residuals import Residuals
from spade_jax.decisions._models import compiled
from spade_jax.decisions._models.failures import ModelAt, Vector
from spade_jax.decisions._regression.problem import Linearisation, Problem, prepare
from spade_jax.decisions.names import Names, checked_hypothesis
from spade_jax.decisions.request import Priors
from spade_jax.kernels.models.curve import Curve, Layout, stationary
from spade_jax.kernels.models.families import working_noise
from spade_jax.kernels.models.fits import Fit, Limits
from spade_jax.kernels.priors.interface import AnyPrior, thawed
from spade_jax.priors.hypothesis import Hypothesis, PriorLike, on_parameters, plainly

# In standard errors. Rounding usually stops the search first.
TOLERANCE = 1e-9
# Looking for a mirror image evaluates the model twice for each parameter, and for each sign.
MOST_MIRRORED, MOST_SIGNS = 100, 4


@dataclass(frozen=True)
class ModelProblem:
    """Checked data, as one vector of values.

    Attributes:
        options: The keywords of the noise, with an entry for each value.
        locate: Words for where a value is, given its place.
        terms: If the parameters are the coefficients of a linear predictor, their names.
    """

    curve: Curve
    names: tuple[str, ...]
    start: Vector
    options: Mapping[str, Any]
    locate: Callable[[int], str]
    max_steps: int
    terms: Names | None = None

    def hypothesis(self, given: PriorLike, label: str = "The prior") -> Hypothesis:
        """Check a prior against the parameters."""
        if self.terms is not None:
            return checked_hypothesis(given, self.terms, label=label)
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

    def spelt(self, text: str) -> str:
        """An equation as the user writes one: with brackets around terms, but not parameters."""
        return text if self.terms else plainly(text)

    def fits(self, laws: Sequence[Hypothesis]) -> tuple[ModelAt, list[Fit]]:
        """The free fit, and the end of the search under each prior."""
        self._point(self.start).require_finite(self.locate)
        point, ends = self._search(laws, self.start)
        # A later prior may have drawn the free fit into a mirror image of its valley.
        if np.any(abs(ends[0][0].theta - point.theta) > point.errors):
            point, ends = self._search(laws, point.theta)
        # A law may lie near a mirror image of the free fit, to which no search leads from here.
        for place in _across_zero(point, ends):
            if (image := point.mirror_image(place)) is not None:
                other, other_ends = self._search(laws, image)
                if _hard_loss(other_ends) < _hard_loss(ends) - point.variance:
                    point, ends = other, other_ends
        return point, [hard for _, hard in ends]

    def hard_point(self, prior: AnyPrior, free: ModelAt, found: Fit | None = None) -> ModelAt:
        """The fit under a prior, once it is seen to allow a test."""
        found = self._both(prior, free.theta)[1] if found is None else found
        point = self._point(found.theta)
        point.require_regular(found, free)
        return point

    def linearised(self, point: ModelAt, is_free: bool = False) -> Problem:
        """The regression of the model's residuals on its Jacobian at this point."""
        (fitted, jacobian), observed = point.near, np.asarray(self.curve.observed)
        if is_free and point.is_on_a_corner:
            jacobian = stationary(jacobian, observed - fitted, point.roots)
        options = self.options
        if self.curve.family != "normal":
            options = working_noise(options, point.roots)
        near = Linearisation(point.theta, fitted, point.rounding, point.is_far_from_zero)
        rows: Any = {
            "names": Names.of(self.names),
            "present": point.roots > 0,
            "locate": self.locate,
        }
        return prepare(jacobian, observed, [], near=near, **rows, **options)

    def _search(self, laws: Sequence[Hypothesis], start: Vector) -> tuple[ModelAt, list[Any]]:
        ends = []
        for law in laws:
            ends.append(self._both(law.prior, start))
            point = self._point(ends[-1][0].theta)
            start = point.theta
            point.require_solved(ends[-1][0], self.start)
        return point, ends

    def _both(self, prior: AnyPrior, start: Vector) -> tuple[Fit, Fit]:
        limits = Limits(TOLERANCE, self.max_steps)
        return compiled.fit_both(self.curve, start, prior.named(None), limits)

    def _point(self, theta: Vector | Array) -> ModelAt:
        return ModelAt(self.curve, np.asarray(theta), self.names)


def _across_zero(free: ModelAt, ends: Sequence[tuple[Fit, Fit]]) -> np.ndarray:
    """The first few parameters whose sign is clear in the free fit, and another under a prior."""
    is_across = np.any([hard.theta * free.theta < 0 for _, hard in ends], axis=0)
    if not is_across.any() or len(free.theta) > MOST_MIRRORED:
        return np.array([], int)
    return np.flatnonzero(is_across & (abs(free.theta) > 2 * free.errors))[:MOST_SIGNS]


def _hard_loss(ends: Sequence[tuple[Fit, Fit]]) -> float:
    return sum(np.inf if hard.status else float(hard.loss) for _, hard in ends)


def layout_for(start: object, prior: Priors) -> Layout:
    """The parameters in the order that the priors need, or else in that of the start as written."""
    layout = written = Layout.of(start)
    if isinstance(start, dict):
        written = layout.ordered(
            [name for key in start for name in Layout.of({key: start[key]}).names]
        )
    priors = prior.values() if isinstance(prior, Mapping) else [prior]
    built = [thawed(one) for one in priors if isinstance(one, AnyPrior)]
    if not built:
        return written
    if (names := built[0].names) and sorted(names) == sorted(layout.names):
        return layout.ordered(names)
    if names and not layout.has_names and len(names) == len(layout.names):
        return layout._replace(names=names)
    if not all(one.names for one in built) and written.names != layout.names:
        warn(
            f"The prior has no names, so it is taken to be on {listed(layout.names)} in that "
            f"order, as JAX sorts them. To be safe, write it as text, such as "
            f"{quoted(layout.names[0] + ' = 1')}."
        )
    return layout


class _ModelResiduals(Residuals):
    """What a result holds that a release before 0.4 pickled."""

    has_measured_terms = False
