"""A nonlinear model as a ``Fitted``: linear near its free fit, with a real fit under each prior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from spade_jax._compile import quick_jit
from spade_jax._text import Objection, counted, paragraph
from spade_jax.decisions._diagnostics.cautions import (
    MISFIT_LEVEL,
    advice,
    covariance_cautions,
    rounding_cautions,
    serial_cautions,
)
from spade_jax.decisions._models import compiled
from spade_jax.decisions._models.failures import ModelAt
from spade_jax.decisions._models.groups import GroupNoise, group_noise
from spade_jax.decisions._models.problem import ModelProblem
from spade_jax.decisions._models.results import OF_A_MODEL, Description
from spade_jax.decisions._regression.problem import Problem
from spade_jax.decisions._summary import wording
from spade_jax.decisions._summary.estimates import bands
from spade_jax.decisions.fitted import (
    USUAL_CHOICES,
    AnyResult,
    Band,
    Choices,
    Coefficients,
    Fitted,
    HardFit,
    Test,
)
from spade_jax.decisions.request import Request
from spade_jax.decisions.results import Result
from spade_jax.kernels import Prior, partial_structure
from spade_jax.kernels.covariances.interface import FreeFit
from spade_jax.kernels.deciding.several import Discovery
from spade_jax.kernels.deciding.uncertainty import Uncertainty, uncertainty
from spade_jax.kernels.fitting.factor import JointFactor
from spade_jax.kernels.models.curve import flat_keywords, flat_values, shaped_values
from spade_jax.kernels.models.families import variance
from spade_jax.kernels.models.fits import Fit, Refitted, restriction_at
from spade_jax.kernels.priors.interface import AnyPrior
from spade_jax.priors.hypothesis import Hypothesis, PriorLike

# Residuals that follow each other as closely as this are rarely noise.
SYSTEMATIC = 0.7
# A count that varies less says little of its variance. A tenth more variance takes 5% to 6.2%.
LEAST_TELLING, NOTABLE_DISPERSION = 0.1, 1.1
ASTRAY = (
    "The fits with and without the rejected prior lie in different valleys, and a point between "
    "them fits worse than either. The estimate is therefore not shrunk."
)


class Searches(NamedTuple):
    """The model with its data, its free fit, and where the search under each prior ended."""

    problem: ModelProblem
    free: ModelAt
    ends: list[tuple[AnyPrior, Fit]]


@dataclass(frozen=True, kw_only=True)
class CurveFit(Problem):
    """The regression of a model's residuals on its Jacobian, at the free fit."""

    description: Description
    groups: GroupNoise | None = None
    searches: Searches = field(default=None, repr=False)  # type: ignore[assignment]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"searches": None}  # compiled code, which a result no longer needs

    def hypothesis(self, given: PriorLike, label: str = "") -> Hypothesis:
        assert isinstance(given, Hypothesis), "the searches needed the priors first"
        return given

    def test(self, law: Hypothesis, choices: Choices = USUAL_CHOICES) -> Test:
        """The test of a prior, with the model's own fit under it."""
        free, written = self.searches.free, self.searches.problem.spelt
        point, _, hard = self._refit(law.prior)
        extra = (point.loss - free.loss) / self.unit[0] ** 2
        test = super().test(law._replace(prior=Refitted(law.prior, hard.theta, extra)), choices)
        stated = law.at(free.theta, None) if law.prior.is_curved else test.law
        stated = stated._replace(prior=law.prior, texts=tuple(map(written, stated.texts)))
        active = test.active
        if active is not None:
            bounds = len(law.rows) - law.prior.equalities.codimension  # type: ignore[attr-defined]
            slack = abs(law.rows @ hard.theta - law.target) / (abs(law.rows) @ free.errors + 1e-300)
            active = tuple(written(law.texts[at]) for at in np.flatnonzero(slack[:bounds] < 1e-6))
        errors = test.errors[0], hard.errors
        return test._replace(given=law, law=stated, active=active, errors=errors, hard=hard)

    def tests(self, priors: Mapping[str, PriorLike], job: str) -> dict[str, Test]:
        tests = super().tests(priors, job)
        if job != "select" or not self.free.is_textbook:
            return tests
        # Each step of the chain gets an axis, on which lies what it adds to the sum of squares.
        extras = [test.parts.violation @ test.parts.violation for test in tests.values()]
        steps = np.triu(np.sqrt(np.maximum(-np.diff([*extras, 0]), 0)))
        return {
            name: test._replace(parts=test.parts._replace(violation=violation))
            for (name, test), violation in zip(tests.items(), steps, strict=True)
        }

    def partly_restricted(
        self, laws: Sequence[Prior], kept: Prior, found: Discovery
    ) -> tuple[Coefficients, HardFit]:
        """The relaxed laws' violations are shrunk from the real fit under the kept ones."""
        _, there, hard = self._refit(kept)
        stated = list(map(there.for_kernels, laws))
        theta = _shrunk(there.free.joint, stated, found.shrinkage) + there.origin
        return np.where(hard.errors.se == 0, hard.theta, theta), hard

    def is_astray(self, blend: Coefficients, ends: Sequence[Coefficients]) -> bool:
        curve = self.searches.problem.curve
        return not self.noise_free and bool(compiled.strays(curve, blend, np.array(ends)))

    def result(self, kind: type[AnyResult], fields: dict[str, Any]) -> AnyResult:
        # The search reports its own accuracy, by parameter.
        return super().result(OF_A_MODEL[kind], fields | {"inaccurate": False})

    def closing_section(self, result: Result) -> str:
        if self.groups is not None and self.groups.differ:
            return self.groups.account()
        return super().closing_section(result)

    def explanations(self, result: Result) -> list[str]:
        """The warnings that only a nonlinear model can have."""
        coarse = rounding_cautions(self, self.description.y)
        if result.noise_free:
            return coarse
        pooling = self.groups.doubts(self, result) if self.groups else []
        astray = [ASTRAY] if result._findings.is_astray else []
        doubts = [*coarse, *self._misfit(), *self.description.doubts]
        return [*doubts, *astray, *self._unequal(), *pooling]

    def predict(self, result: Result, data: object, estimate: str, band: Band | None) -> Any:
        model, layout, *_ = self.description
        x, theta = self.description.inputs(data), result.estimate(estimate)
        if band is None:
            values = self.description.values(x, theta)
            return values @ np.array([1, 1j]) if self.description.is_complex else values
        curve, shape = compiled.curve_of(model, x, layout, theta)
        fitted, jacobian = compiled.linearise(curve, theta)
        noise = flat_keywords({"weights": band.weights, "errors": band.errors}, shape or (1,))
        table = bands(self, result, jacobian, estimate, band._replace(**noise))
        margin = (table["upper"] - table["lower"]) / 2
        return table.assign(fit=fitted, lower=fitted - margin, upper=fitted + margin)

    def shifts(self, test: Test) -> Float[np.ndarray, "sample responses"]:
        model, layout, x, *_ = self.description
        fits = np.array([test.parts.free, test.parts.hard]) + self.origin
        free, hard = compiled.values_at(compiled.curve_of(model, x, layout, fits[0])[0], fits)
        residuals = self.residuals
        return residuals.weighted((free - hard)[residuals.used][residuals.sample, None])

    def _refit(self, prior: AnyPrior) -> tuple[ModelAt, Problem, HardFit]:
        """The least squares under a prior, the model linearised there, and the hard fit."""
        problem, free, ends = self.searches
        found = next((end for searched, end in ends if searched is prior), None)
        point = problem.hard_point(prior, free, found)
        there = problem.linearised(point)
        step, errors = _hard_step(there.free, there.for_kernels(prior))
        return point, there, HardFit(point.theta + np.where(errors.se == 0, 0, step), errors)

    def _misfit(self) -> list[str]:
        is_allowed_for = self.noise.name in ("ar", "hac", "cluster", "cr2")
        if is_allowed_for or (self.residuals.serial_correlation or 0) < SYSTEMATIC:
            return []
        return [
            Objection(
                "The free fit misses the data systematically, so the model may be wrong, or the "
                "search may have ended in a local minimum. Plot the fit, and try another start."
            )
        ]

    def _unequal(self) -> list[str]:
        """Responses share one variance, which is wrong if they are measured with other noise."""
        y = self.description.y
        if y.ndim == 1 or self.noise.name != "classical":
            return []
        flat = np.zeros(y.size)
        flat[self.residuals.used] = self.residuals.values[:, 0] ** 2
        squares = shaped_values(flat, y.shape).reshape(-1, y.shape[-1])
        counts = np.count_nonzero(squares, axis=0)
        levels = np.sqrt(squares.sum(axis=0)[counts >= 10] / counts[counts >= 10])
        # Each level has a relative error of 1 / sqrt(2 n), so this is about four errors of a ratio.
        if len(levels) < 2 or levels.max() < levels.min() * max(
            np.exp(4 / counts[counts >= 10].min() ** 0.5), 1.3
        ):
            return []
        return [
            Objection(
                f"The responses are taken to have equal noise, but their residuals range from "
                f"{levels.min():.3g} to {levels.max():.3g}. Give each column a weight of "
                '1 / variance, or use covariance="hc3".'
            )
        ]


@dataclass(frozen=True, kw_only=True)
class LikelihoodFit(CurveFit):
    """A model of counts. Its residuals are Pearson's, and its violations in standard errors."""

    violation, brief_violation = Fitted.violation, Fitted.brief_violation
    violation_section, violations_legend = Fitted.violation_section, Fitted.violations_legend

    def closing_section(self, result: Result) -> str:
        family = "Poisson" if self.description.family == "poisson" else "binomial"
        source = f"{counted(self.rows, 'value')}, fitted by the {family} likelihood"
        if not self.known:
            return paragraph(f"{source}; Wald's test with the {wording.covariance_words(result)}.")
        chi2, df, _ = self.goodness_of_fit()
        return paragraph(
            f"{source}; the test is its ratio.",
            f"Pearson's chi-square is {chi2:.4g} on {df:,} degrees of freedom." if df else "",
        )

    def cautions(self, result: Result) -> list[str]:
        found = covariance_cautions(result, result.evidence, result._findings.level)
        return [*self._overdispersion(), *serial_cautions(result, "hac"), *found]

    def predict(self, result: Result, data: object, estimate: str, band: Band | None) -> Any:
        if band is not None and band.interval == "prediction":
            raise ValueError(
                "A count is too far from normal for a prediction band. Use interval='confidence'."
            )
        return super().predict(result, data, estimate, band)

    def _unequal(self) -> list[str]:
        return []

    def _overdispersion(self) -> list[str]:
        """Pearson's statistic against its mean and its variance, which small counts raise."""
        family, shares = self.description.family, self.residuals.fitted[:, 0]
        tries = 1.0
        if self.description.trials is not None:
            tries = flat_values(self.description.trials)[self.residuals.used]
        spread = variance(family, shares)
        is_telling = tries * spread > LEAST_TELLING
        if family == "binomial":
            is_telling &= tries > 1  # one trial has no way to vary more
        kurtosis = (1 - 6 * spread if family == "binomial" else 1) / (tries * spread)
        df = is_telling.sum() * (1 - len(self.origin) / self.rows)
        if not self.known or df < 2:
            return []
        ratio = np.sum(self.residuals.values[is_telling] ** 2) / df
        worth = 2 * df / np.mean(2 + kurtosis[is_telling])
        if ratio < NOTABLE_DISPERSION or special.chdtrc(worth, worth * ratio) > MISFIT_LEVEL:
            return []
        return [
            Objection(
                f"The counts are overdispersed: they vary {ratio:.3g} times as much as the family "
                f"{family!r} allows, so the test rejects too often. Use {advice('hc3')}, unless "
                "the model misses a feature of the data."
            )
        ]


def decide_on(problem: ModelProblem, described: Description, request: Request) -> Any:
    """Search for the fits that a request needs, and decide."""

    def read(prior: PriorLike, label: str) -> Hypothesis:
        law = problem.hypothesis(prior, label)
        return law.as_linear(request.needs_linear) if request.needs_linear else law

    request = request.with_each(read)
    laws: Any = request.listed
    free, ends = problem.fits(laws)
    linear = problem.linearised(free, is_free=True)
    groups = group_noise(described, linear)
    if groups is not None and groups.differ:
        problem = groups.weighing(problem, free)
        free, ends = problem.fits(laws)
        linear = groups.as_fitted(problem.linearised(free, is_free=True))
    if not linear.noise_free:
        described = described._replace(doubts=(*described.doubts, *free.doubts()))
    searches = Searches(
        problem, free, [(law.prior, end) for law, end in zip(laws, ends, strict=True)]
    )
    kind = CurveFit if described.family == "normal" else LikelihoodFit
    return request.on(kind(**vars(linear), description=described, groups=groups, searches=searches))


@quick_jit
def _hard_step(there: FreeFit, prior: AnyPrior) -> tuple[Array, Uncertainty]:
    """``there`` is of the change from the model's fit under the prior."""
    restriction = restriction_at(there, prior, jnp.zeros(prior.size))
    return restriction.parts.hard, uncertainty(there, restriction)


@quick_jit
def _shrunk(joint: JointFactor, laws: list[Prior], shares: Array) -> Array:
    return partial_structure(joint.dense(), laws, shares)[0]
