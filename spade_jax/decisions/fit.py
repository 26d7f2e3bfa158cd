"""One prior: whether to impose it, and how strongly."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from spade_jax._text import listed, paragraph, percent, plain
from spade_jax.decisions._regression.problem import Options, prepare
from spade_jax.decisions._summary import wording
from spade_jax.decisions._summary.estimates import Findings, estimates_of, unshifted
from spade_jax.decisions._summary.evidence import Evidence, summarise_test
from spade_jax.decisions.fitted import Choices, Fitted
from spade_jax.decisions.names import Title
from spade_jax.decisions.results import Framing, Result
from spade_jax.kernels.deciding.uncertainty import Uncertainty
from spade_jax.priors.energy import Conservation, Hamiltonian, conservation
from spade_jax.priors.hypothesis import Hypothesis, PriorLike


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Result, Evidence):
    """The decision on one prior. It has the fields of `Result` too.

    Attributes:
        f_statistic: The F statistic. With known errors it is chi-square over ``df_num``.
        p_value: The chance of so large a statistic if the prior is true.
        df_num: The number of independent constraints, or of those that bind.
        df_den: The denominator's degrees of freedom, infinite with known errors.
        violation: The root mean square shift in the fitted values: ``observed``, its 95% interval
            from ``lower`` to ``upper``, and the ``noise``.
        equations: Each equation's ``text``, ``gap`` and ``se`` at the free fit, the most violated
            first.
        rejected: The verdict at level ``alpha``.
        shrinkage: The share of the violating block that is kept.
        active: For a one-sided prior, the inequalities that bind at the hard fit.
        approximate: Whether the prior is curved.

    >>> result = fit([[1.0], [1.0], [1.0]], [1.0, 2.0, 3.0], "[mean] = 0", names=["mean"])
    >>> result.headline
    'The prior is not rejected at level 0.05: F(1, 2) = 12, p = 0.07418.'
    """

    rejected: bool
    shrinkage: float  # the share of the violating block kept
    alpha: float
    gate: bool
    geometry: str
    rule: str = "stein"
    active: tuple[str, ...] | None = None
    approximate: bool = False

    @property
    def _law(self) -> Hypothesis:
        return self._findings.decisive[1].given

    @property
    def _is_matrix(self) -> bool:
        return self._law.prior.is_structured and bool(self.responses)

    @property
    def energy(self) -> Hamiltonian | None:
        """If ``lossless`` is kept, the energy that the hard fit conserves: a JAX function."""
        return self._conservation.energy

    @property
    def mass_ratios(self) -> dict[str, tuple[float, float]]:
        """Under ``lossless``, if they are identified: each mass over the first, with its error."""
        return self._conservation.mass_ratios

    @cached_property
    def _conservation(self) -> Conservation:
        origin = getattr(self._law.prior, "origin", None)
        if origin is None or origin.law != "lossless":
            return Conservation(None, {})
        found = conservation(
            origin,
            self.theta_hard,
            self.theta_free,
            np.asarray(cast(Uncertainty, self._findings.errors[0]).root),
        )
        return found._replace(energy=None) if self.rejected else found

    @cached_property
    def explanations(self) -> list[str]:
        if self.rejected or not (negative := self._conservation.negative_masses):
            return super().explanations
        return [
            f"With point masses, {listed(negative)} would need a negative one, so the forces lack "
            "their reactions. The energy may then be negative too, and the motion grow though it "
            "is conserved, as in flutter. Simulate the fitted system to see if it does."
        ]

    def to_dict(self) -> dict[str, Any]:
        energy = {"energy": self.energy and self.energy.formula, "mass_ratios": self.mass_ratios}
        return super().to_dict() | plain(energy)

    @property
    def headline(self) -> str:
        if not self.df_num and self.active is not None:
            return "The prior is not rejected: the free fit obeys every inequality."
        if not self.df_num:
            return "The prior constrains nothing, so there is nothing to test."
        if self.noise_free:
            verdict = "does not hold, so it is rejected" if self.rejected else "holds exactly"
            return f"The data are free of noise, and the prior {verdict}."
        verdict = "rejected" if self.rejected else "not rejected"
        return f"The prior is {verdict} at level {self.alpha:g}: {wording.statistic(self)}."

    @property
    def evidence(self) -> list[Evidence]:
        return [self]

    @property
    def violation_matrix(self) -> np.ndarray | None:
        """For the law of a large matrix: the free fit less the hard fit, in standard errors.

        It has a row for each response and a column for each term. For other priors it is None.
        """
        return wording.standardised_violation(self) if self._is_matrix else None

    def _coefficient_section(self) -> str:
        if not self._is_matrix:
            return super()._coefficient_section()
        listing = f"The {len(self.names):,} coefficients are in theta, and tidy() lists them."
        return "\n\n".join(filter(None, [wording.violation_map(self, self.rejected), listing]))

    def _answer(self) -> str:
        if not self.df_num and self.active is None:
            return self.headline
        test = wording.grounds(self, self.noise_free, self.alpha)
        if not self.df_num:
            test = ": the free fit obeys every inequality"
        law = self._law
        return wording.answer(
            self._framing.title, law, self.rejected, test, self._blames_coordinates
        )

    @property
    def _blames_coordinates(self) -> bool:
        is_of_energy = getattr(self._law.prior, "origin", None) is not None
        return self.rejected and is_of_energy and bool(self.explanations)

    def _action(self) -> str:
        if self.shrinkage == 0:
            return "SPADE's estimate obeys the law exactly."
        if self.shrinkage == 1:
            return "SPADE's estimate is the free fit, which ignores the law."
        how = "" if self.gate else "With the gate off, "
        how = "By the minimax rule, " if self.rule == "minimax" else how
        return f"{how}SPADE's estimate keeps {percent(self.shrinkage)} of that violation."

    def _sections(self) -> list[str]:
        conserved = wording.conserved(self.energy, self.mass_ratios)
        if not self.df_num:
            return [f"{self._answer()}\nThe estimate is the free fit.", conserved]
        lines = [self._answer(), *wording.quantities(self, self)]
        lines.append(self._action())
        if self.active is not None:
            active = "; ".join(self.active) or "none of the inequalities"
            lines.append(paragraph(f"Active at the hard fit: {active}."))
        if self.approximate:
            lines.append("The prior is curved, so the test is approximate.")
        return [
            "\n".join(lines),
            self._fitted.violation_section(self, self.violation, self.rejected),
            wording.equations(self.equations, self.noise_free),
            conserved,
        ]


def fit(
    Phi: ArrayLike,
    z: ArrayLike,
    prior: PriorLike,
    alpha: float = 0.05,
    gate: bool = True,
    geometry: str = "gram",
    *,
    rule: str = "stein",
    **options: Unpack[Options],
) -> FitResult:
    """Fit ``z = Phi @ theta + noise``, and impose the prior as far as the data allow.

    If the F test at level ``alpha`` keeps the prior, the estimate obeys it exactly. Otherwise the
    part of the free fit that violates it is shrunk.

    Args:
        Phi: The design, with a row for each observation and a column for each term.
        z: The response, or a column for each. Each then gets its own variance, and ``theta`` holds
            one response's coefficients after another's.
        prior: A linear, curved or one-sided prior, or text in the coefficients' names.
        alpha: The level of the test.
        gate: With False, shrink even if the prior is not rejected.
        geometry: ``"euclidean"`` measures the violation as the paper's tables do, and depends on
            units.
        rule: ``"minimax"`` shrinks with the least regret at the worst violation, whatever the test
            and the gate say.
        **options: ``weights``, proportional to 1 / variance, or ``errors``, the known standard
            deviations. ``covariance``: ``"classical"``; ``"multivariate"``, for correlated
            responses; ``"hc0"`` to ``"hc3"``; ``"ar"`` or ``"hac"``, with optional ``lags``;
            ``"cluster"`` or ``"cr2"``, with ``clusters``. ``time`` and ``panel``, each row's time
            and unit, which ``"ar"`` and ``"hac"`` follow in place of the order of the rows.
            ``bootstrap``, a number of draws, and its ``seed``. ``names`` of the coefficients, by
            default those of a DataFrame or of the prior.

    Returns:
        The test, the free, hard and SPADE estimates, and warnings. It prints as a report.

    >>> from spade_jax import Prior
    >>> Phi = [[1, 0], [0, 1], [1, 0], [0, 1]]
    >>> result = fit(Phi, [1.0, 1.5, 2.0, 2.5], Prior.from_constraints([1, -1]))
    >>> result.rejected, result.theta.round(2).tolist()
    (False, [1.75, 1.75])
    """
    choices = Choices(alpha, gate, geometry, rule).checked()
    return fit_on(prepare(Phi, z, [prior], **options), prior, choices, Framing(Title.of(prior)))


def fit_on(fitted: Fitted, prior: PriorLike, choices: Choices, framing: Framing) -> FitResult:
    """``fit`` for any source."""
    law = fitted.hypothesis(prior)
    if choices.geometry == "euclidean":
        law = law.as_linear("The Euclidean geometry")
    test = fitted.test(law, choices)
    theta, shrinkage = unshifted(fitted, test.decision.theta, test), float(test.decision.shrinkage)
    free = fitted.origin + np.asarray(test.parts.free)
    is_astray = choices.geometry == "gram" and fitted.is_astray(theta, [free, test.hard.theta])
    if is_astray:
        theta, shrinkage = free, 1.0
    findings = Findings([test], ("", test), choices.alpha, test.errors, is_astray)
    fields = {
        **estimates_of(fitted, findings, theta, test.hard.theta),
        **vars(summarise_test(fitted, test)),
        **choices._asdict(),
        "active": test.active,
        "approximate": law.prior.is_curved,
        "rejected": bool(test.decision.rejected),
        "shrinkage": shrinkage,
        "_framing": framing,
    }
    return fitted.result(FitResult, fields)
