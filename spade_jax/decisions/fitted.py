"""What every source of a decision gives: a free fit, its names, and the test of any prior.

A regression, a curve fit and a bare estimate each give a ``Fitted``. This class has what an
estimate has. The others add their rows, their predictions and their diagnostics.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Array, Float

from spade_jax._checks import MOST_COEFFICIENTS, checked_choice, checked_level
from spade_jax._compile import quick_jit
from spade_jax._text import paragraph, quoted
from spade_jax.decisions._summary.evidence import CONFIDENCE, Violation, noncentrality_interval
from spade_jax.decisions.names import Names, checked_hypothesis
from spade_jax.kernels import Decision, NoVerdictError, Prior, Split, Status
from spade_jax.kernels.covariances.interface import FreeFit, Support
from spade_jax.kernels.deciding import assembly
from spade_jax.kernels.deciding.gate import RULES
from spade_jax.kernels.deciding.several import Discovery
from spade_jax.kernels.deciding.uncertainty import (
    MatrixUncertainty,
    Uncertainty,
    uncertainties,
    uncertainty,
)
from spade_jax.kernels.fitting.factor import JointFactor
from spade_jax.kernels.priors.interface import AnyPrior
from spade_jax.priors.hypothesis import Hypothesis, PriorLike

if TYPE_CHECKING:
    from spade_jax.decisions.results import Result

Coefficients = Float[np.ndarray, " p"]
Errors = Uncertainty | MatrixUncertainty
AnyResult = TypeVar("AnyResult", bound="Result")


class Choices(NamedTuple):
    """How to decide on one prior."""

    alpha: float = 0.05
    gate: bool = True
    geometry: str = "gram"
    rule: str = "stein"

    def checked(self) -> Self:
        if self.gate not in (True, False):
            raise ValueError(f"gate is {self.gate!r}. It must be True or False.")
        return self._replace(
            alpha=checked_level(self.alpha, "alpha"),
            gate=bool(self.gate),
            geometry=checked_choice(self.geometry, "geometry", ("gram", "euclidean")),
            rule=checked_choice(self.rule, "rule", RULES),
        )


USUAL_CHOICES = Choices()


class HardFit(NamedTuple):
    """The fit that obeys a prior, and its error if the prior is true."""

    theta: Coefficients
    errors: Errors


class Test(NamedTuple):
    """A prior's test and the decision on it. Their fits are of ``theta - fitted.origin``."""

    given: Hypothesis
    law: Hypothesis  # the linear equations that stand for it in a report
    active: tuple[str, ...] | None  # of a one-sided prior, the inequalities that bind
    parts: Split
    p_value: Array | None  # if it does not come from the F distribution alone
    decision: Decision
    support: Support
    errors: tuple[Errors, Errors]  # of the free and the hard fit
    hard: HardFit = None  # type: ignore[assignment]  # which a result pickled by 0.3 lacks


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """A fit without a prior. The kernels see ``theta - origin``, which costs them no digits."""

    free: FreeFit
    origin: Coefficients
    names: Names

    # Testing priors.

    def hypothesis(self, given: PriorLike, label: str = "The prior") -> Hypothesis:
        """Check a prior against the coefficients."""
        return checked_hypothesis(given, self.names, label=label)

    def test(self, law: Hypothesis, choices: Choices = USUAL_CHOICES) -> Test:
        """Test a prior and decide on it, or raise ``NoVerdictError``."""
        if law.prior.is_structured and not self.suits_structure(law.prior):
            return self._written_out(law, choices)
        prior = stated = self.for_kernels(law.prior)
        if choices.geometry == "euclidean":
            stated = self.as_stated(law.prior)
        call = _decide_at_length if self.resamples or law.prior.is_structured else _decide
        parts, p_value, decision, support, errors, (binding, tested) = call(
            self.free, prior, stated, **choices._asdict()
        )
        is_small = prior.size <= MOST_COEFFICIENTS
        if parts.status == Status.SINGULAR and law.prior.is_structured and is_small:
            # Its equations are slower, but bear responses whose noise differs by powers of ten.
            return self._written_out(law, choices)
        self.require_verdict(law, parts)
        active = None if binding is None else tuple(law.texts[i] for i in np.flatnonzero(binding))
        shown = law.at(parts.free + self.origin, tested)
        hard = HardFit(self._obeying(law.prior, parts.hard), errors[1])
        return Test(law, shown, active, parts, p_value, decision, support, errors, hard)

    def tests(self, priors: Mapping[str, PriorLike], job: str) -> dict[str, Test]:
        """Test each of a dict of linear priors, for ``select`` or ``discover``."""
        tests = {}
        for name, prior in priors.items():
            label = f"The prior {quoted(str(name))}"
            # The refusals of a prior that is not text already name it.
            law = None if isinstance(prior, str) else self.hypothesis(prior, label)
            try:
                tests[name] = self.test((law or self.hypothesis(prior, label)).as_linear(job))
            except ValueError as error:
                kind = NoVerdictError if isinstance(error, NoVerdictError) else ValueError
                raise kind(f"{label} cannot be tested. {error}") from None
        return tests

    def partly_restricted(
        self, laws: Sequence[Prior], kept: Prior, found: Discovery
    ) -> tuple[Coefficients, HardFit]:
        """The estimate that relaxes some laws, and the fit that obeys those that are kept."""
        imposed = self.for_kernels(kept)
        # Projecting clears the rounding error in the kept laws' equations.
        centred = replace(self.free, joint=_with_fit(self.free.joint, found.theta))
        theta = self._obeying(kept, restricted(centred, imposed)[0].hard)
        parts, errors = restricted(self.free, imposed)
        return theta, HardFit(self._obeying(kept, parts.hard), errors)

    def is_astray(self, blend: Coefficients, ends: Sequence[Coefficients]) -> bool:
        """Whether a blend of some fits is worse than all of them, which a linear one never is."""
        return False

    def for_kernels(self, prior: AnyPrior) -> AnyPrior:
        """The prior on ``theta - origin``, stated so that it loses few digits."""
        shifted = prior.shifted(self.origin) if self.origin.any() else prior
        lengths = np.hypot.reduce(self.whitening, axis=1, initial=0).ravel()
        return shifted.conditioned(power_of_two(lengths))

    def as_stated(self, prior: AnyPrior) -> AnyPrior:
        """The prior on ``theta - origin`` as it was given, which suits the Euclidean geometry."""
        return prior.shifted(self.origin).named(None)

    @property
    def whitening(self) -> Float[np.ndarray, "responses q q"]:
        """For each response, the triangle that makes the error of its coefficients white."""
        return np.asarray(self.free.joint.lower).T[None]

    @property
    def resamples(self) -> bool:
        """Whether a test loops long enough to be worth optimising."""
        return False

    def suits_structure(self, prior: AnyPrior) -> bool:
        """Whether a matrix's law can be imposed without writing out its equations."""
        return False

    def require_verdict(self, law: Hypothesis, parts: Split) -> None:
        """Turn a kernel's failure into a message."""
        if parts.status >= Status.SINGULAR:
            raise NoVerdictError(law.prior.explain(Status(int(parts.status))))

    # Describing a result.

    def result(self, kind: type[AnyResult], fields: dict[str, Any]) -> AnyResult:
        """The result with these fields of the decision, and those that describe the source."""
        return kind(**self.described() | fields)

    def described(self) -> dict[str, Any]:
        """The fields of a result that say what was fitted."""
        absent = dict.fromkeys(["sigma2", "rows", "lags", "clusters", "residuals"])
        return absent | {"covariance": "given", "weighted": False, "responses": ()}

    def violation(self, test: Test) -> Violation:
        """How far the prior lies from the free fit, in standard errors."""
        statistic, count = float(test.decision.f_statistic), int(test.parts.df_num)
        if not count:
            return Violation(0.0, 0.0, 0.0, 1.0)
        lower, upper = np.sqrt(noncentrality_interval(statistic, count, float(test.parts.df_den)))
        return Violation(float(np.sqrt(count * statistic)), float(lower), float(upper), 1.0)

    def brief_violation(self, size: Violation) -> str:
        """A line on the violation of a law that has no equations to show."""
        return f"distance from the law   {size.observed:.3g} standard errors"

    def violation_section(self, result: "Result", size: Violation, rejected: bool) -> str:
        """How large the violation is, and what that means."""
        return paragraph(
            f"Size of the violation: the estimate lies {size.observed:.3g} standard errors from",
            f"the law. The true distance is {size.lower:.3g} to {size.upper:.3g} standard errors",
            f"({CONFIDENCE:.0%} confidence interval).",
            "" if rejected else "So this does not show that the law holds.",
        )

    def violations_legend(self, result: "Result", size: Violation) -> str:
        """What the column of violations in a table of tests holds."""
        return paragraph(
            f"The violation is a {CONFIDENCE:.0%} confidence interval for the true distance from",
            "the law, in standard errors. A prior that is not rejected may still be violated by",
            "as much as the upper limit.",
        )

    def closing_section(self, result: "Result") -> str:
        """What the test rests on."""
        return ""

    def record(self, result: "Result") -> dict[str, Any]:
        """What this source adds to a result's ``to_dict``."""
        return {}

    def cautions(self, result: "Result") -> list[str]:
        """Reasons to doubt the test."""
        return [Status.INACCURATE.message] if result.inaccurate else []

    def explanations(self, result: "Result") -> list[str]:
        """Warnings that the verdict may not mean what it seems to."""
        return []

    def predict(self, result: "Result", data: object, estimate: str, band: "Band | None") -> Any:
        """The fitted response at new inputs."""
        raise ValueError("This result has no model to predict with. Put its theta into your own.")

    def _written_out(self, law: Hypothesis, choices: Choices) -> Test:
        return self.test(law.as_linear("This design or covariance"), choices)._replace(given=law)

    def _obeying(self, prior: AnyPrior, shifted: Array) -> Coefficients:
        """``theta`` from ``theta - origin``, with the very value wherever the prior fixes one."""
        theta = np.asarray(shifted) + self.origin
        if isinstance(prior, Prior) and self.origin.any():
            return np.where(np.asarray(prior.basis).any(axis=1), theta, prior.offset)
        return theta


class Band(NamedTuple):
    """The interval that is wanted around a prediction."""

    interval: str
    alpha: float
    weights: Any
    errors: Any


def checked_mapping(priors: Mapping[str, PriorLike]) -> dict[str, PriorLike]:
    """At least one prior, each with a name."""
    if not isinstance(priors, Mapping) or not priors:
        raise ValueError(
            "The priors must be a dict from names to priors, with at least one entry,\n"
            "such as {'hamiltonian': a, 'port': b}."
        )
    return dict(priors)


def power_of_two(lengths: np.ndarray) -> np.ndarray:
    """One near each length. Scaling by it changes no digit."""
    return np.ldexp(1.0, np.frexp(lengths)[1])


@quick_jit
def restricted(free: FreeFit, prior: AnyPrior) -> tuple[Split, Uncertainty]:
    """The fit that imposes a prior without testing it, and its error."""
    restriction = assembly.restrict(free, prior)
    return restriction.parts, uncertainty(free, restriction)


def _path(
    free: FreeFit, prior: AnyPrior, stated: AnyPrior, alpha: float, **choices: object
) -> tuple[object, ...]:
    restriction = assembly.restrict(free, prior)
    imposed = tested = restriction.tangent(None)
    if restriction.one_sided and (root := free.noise_root()) is not None:
        tested = restriction.tangent(root)
    # Several steps ask for the tangent, which is traced only once.
    restriction = restriction._replace(tangent=lambda root: imposed if root is None else tested)
    test = assembly.run_test(free, restriction)
    decision = assembly.decide_test(free, test, stated, alpha, **choices)  # type: ignore[arg-type]
    errors = uncertainties(free, restriction)
    return *test, decision, free.support(tested), errors, (imposed.binding, tested.binding)


_decide = quick_jit(_path, "gate", "geometry", "rule")
_decide_at_length = quick_jit(_path, "gate", "geometry", "rule", loops=True)
_with_fit = quick_jit(JointFactor.with_fit)
