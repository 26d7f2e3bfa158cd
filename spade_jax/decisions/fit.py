"""One prior: whether to impose it, and how strongly."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from spade_jax._checks import checked_choice, checked_level
from spade_jax._compile import quick_jit
from spade_jax._text import paragraph, percent
from spade_jax.decisions._regression.problem import Options, Problem, decide_split, prepare
from spade_jax.decisions._summary import wording
from spade_jax.decisions._summary.estimates import estimates_of
from spade_jax.decisions._summary.evidence import Evidence, summarise_test
from spade_jax.decisions.results import Result
from spade_jax.kernels import Decision, Prior, Split
from spade_jax.kernels.sandwich import robust_euclidean_block
from spade_jax.priors.hypothesis import PriorLike

_euclidean_block = quick_jit(robust_euclidean_block)


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Result, Evidence):
    """The decision on one prior."""

    rejected: bool
    shrinkage: float  # the share of the violating block kept
    alpha: float
    gate: bool
    geometry: str

    @property
    def headline(self) -> str:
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

    def _sections(self) -> list[str]:
        if not self.df_num:
            return [paragraph(self.headline, "The estimate is the free fit.")]
        if self.shrinkage == 0:
            action = "SPADE imposes it exactly."
        elif self.shrinkage == 1:
            action = "SPADE keeps the free fit."
        else:
            kept = f"keeps {percent(self.shrinkage)} of the part of the free fit that violates it."
            action = f"SPADE {kept}" if self.gate else f"With the gate off, SPADE {kept}"
        return [
            f"{paragraph(self.headline)}\n{action}",
            wording.violation(self, self.violation, self.rejected),
            wording.equations(self.equations, self.noise_free),
        ]


def fit(
    Phi: ArrayLike,
    z: ArrayLike,
    prior: PriorLike,
    alpha: float = 0.05,
    gate: bool = True,
    geometry: str = "gram",
    **options: Unpack[Options],
) -> FitResult:
    """Fit ``z = Phi @ theta + noise``, and impose the prior as far as the data allow.

    If the F test at level ``alpha`` keeps the prior, the estimate obeys it exactly. Otherwise, or
    always with ``gate=False``, the part of the free fit that violates it is shrunk. The
    ``"euclidean"`` geometry measures that part as the paper's tables do, and depends on units.

    ``z`` may have a column per response. Each then gets its own variance, and ``theta`` holds one
    response's coefficients after another's. These keywords describe the data:

    - ``weights``: one per row, proportional to 1 / variance.
    - ``covariance``: ``"classical"``, ``"hc0"`` to ``"hc3"``, ``"hac"`` with optional ``lags``,
      or ``"cluster"`` with ``clusters``, one label per row.
    - ``names``: of the coefficients; by default those of a DataFrame or of the prior.

    >>> Phi = [[1, 0], [0, 1], [1, 0], [0, 1]]
    >>> result = fit(Phi, [1.0, 1.5, 2.0, 2.5], Prior.from_constraints([1, -1]))
    >>> result.rejected, result.theta.round(2).tolist()
    (False, [1.75, 1.75])
    """
    alpha = checked_level(alpha, "alpha")
    geometry = checked_choice(geometry, "geometry", ("gram", "euclidean"))
    if gate not in (True, False):
        raise ValueError(f"gate is {gate!r}. It must be True or False.")
    problem = prepare(Phi, z, [prior], **options)
    law = problem.hypothesis(prior)
    scaled = problem.scaled(law.prior)
    parts = problem.split(scaled)
    if geometry == "gram":
        decision = decide_split(parts, alpha, gate=bool(gate))
    else:
        decision = _decide_euclidean(problem, scaled, parts, alpha, bool(gate))
    return FitResult(
        **estimates_of(problem, decision, decision.theta, scaled),
        **vars(summarise_test(problem, law, decision)),
        rejected=bool(decision.rejected),
        shrinkage=float(decision.shrinkage),
        alpha=alpha,
        gate=bool(gate),
        geometry=geometry,
    )


def _decide_euclidean(
    problem: Problem, scaled: Prior, parts: Split, alpha: float, gate: bool
) -> Decision:
    """Decide in the user's units, up to a common factor that keeps their squares in range."""
    units = problem.scale / np.exp2(np.log2(problem.scale).mean().round())
    parts = parts._replace(free=parts.free / units, hard=parts.hard / units)
    factor = problem.factor._replace(lower=problem.factor.lower * units[:, None])
    block = _euclidean_block(factor, scaled.rescaled(1 / units), parts, problem.sandwich)
    decision = decide_split(parts, alpha, gate=gate, euclidean=block)
    return decision._replace(
        theta=decision.theta * units,
        theta_free=decision.theta_free * units,
        theta_hard=decision.theta_hard * units,
    )
