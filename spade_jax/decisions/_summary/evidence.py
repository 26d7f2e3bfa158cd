"""What the data say about one prior: its test, the size of its violation, and its equations."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from spade_jax._compile import quick_jit
from spade_jax.decisions._regression.least_squares import inverse_upper
from spade_jax.decisions._regression.problem import Problem
from spade_jax.decisions._regression.testing import Test
from spade_jax.kernels.covariances.interface import Support
from spade_jax.kernels.deciding.uncertainty import MatrixUncertainty
from spade_jax.kernels.distributions.distribution import static_critical
from spade_jax.kernels.distributions.theory import noncentrality_for
from spade_jax.kernels.priors.operators import MatrixPrior
from spade_jax.priors.hypothesis import Hypothesis

CONFIDENCE = 0.95
# SciPy's noncentral F spares a report the wait for compiling, but is slow for a huge statistic.
MOST_FOR_SCIPY = 1e5

_noncentralities = quick_jit(jax.vmap(noncentrality_for, (0, 0, None, None)))


class Violation(NamedTuple):
    """How far imposing the prior moves the fitted values: a root mean square over the rows.

    It is in the response's units, or in standard deviations of the noise for several responses.
    """

    observed: float  # between the free and the hard fit, so noise adds to it
    lower: float  # the 95% confidence interval of the true violation
    upper: float
    noise: float  # the noise's standard deviation in the same units


class Equation(NamedTuple):
    """One equation of a prior at the free fit: ``gap`` is its left side minus its right."""

    text: str
    gap: float
    se: float

    @property
    def t(self) -> float:
        """The gap in standard errors."""
        return self.gap / self.se if self.se else np.copysign(np.inf, self.gap) if self.gap else 0.0


@dataclass(frozen=True)
class Evidence:
    """The F test of one prior against the free fit."""

    f_statistic: float
    p_value: float
    df_num: int
    df_den: float
    violation: Violation
    equations: tuple[Equation, ...]  # the most violated first
    support: Support = field(default_factory=Support, kw_only=True, repr=False)


def summarise_test(problem: Problem, test: Test) -> Evidence:
    """Describe the test of a prior, in the user's units."""
    df_den = float(test.decision.df_den)
    is_whole = np.isfinite(df_den) and np.isclose(df_den, round(df_den), rtol=1e-12)
    return Evidence(
        f_statistic=float(test.decision.f_statistic),
        p_value=float(test.decision.p_value),
        df_num=int(test.parts.df_num),
        df_den=round(df_den) if is_whole else df_den,
        support=Support() if problem.noise_free else Support(*map(float, test.support)),
        violation=_violation(problem, test),
        equations=_equations(problem, test),
    )


def noncentrality_interval(statistic: float, df_num: int, df_den: float) -> np.ndarray:
    """The noncentralities under which an F statistic lies in neither tail.

    An F below its median under the prior is luck, and would shrink the interval to nothing. The
    upper limit is therefore never less than it is at that median.

    >>> noncentrality_interval(11.0, 1, 50).round(2).tolist()
    [1.53, 28.79]
    """
    statistics = np.array([statistic, max(statistic, static_critical(0.5, df_num, df_den))])
    chances = np.array([1 - CONFIDENCE, 1 + CONFIDENCE]) / 2
    if statistics.max() * df_num > MOST_FOR_SCIPY:
        return _noncentralities(chances, statistics, float(df_num), float(df_den))
    # SciPy's own inverse has only three or four right digits.
    low, high = np.zeros(2), np.full(2, np.sqrt(10 * MOST_FOR_SCIPY))
    for _ in range(50):
        middle = (low + high) / 2
        is_short = 1 - special.ncfdtr(df_num, min(df_den, 1e10), middle**2, statistics) < chances
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return low**2


def gap_per_noise(problem: Problem, law: Hypothesis) -> Float[np.ndarray, " equations"]:
    """The standard error of each equation's gap under classical noise of one ``problem.unit``."""
    rows = law.rows.reshape(len(law.rows), len(problem.unit), -1) * problem.unit[:, None]
    reach = rows @ inverse_upper(problem.residuals.upper)
    return np.hypot.reduce(reach, axis=(1, 2), initial=0)


def _violation(problem: Problem, test: Test) -> Violation:
    parts, unit, rows = test.parts, problem.unit, len(problem.residuals.values)
    shift = (parts.free - parts.hard).reshape(len(unit), -1) @ problem.residuals.upper.T
    length = np.linalg.norm(shift / unit[:, None])
    if len(unit) == 1:
        per_row = unit[0] / np.sqrt(problem.total_weight)
        noise = float(problem.sigma[0] * np.sqrt(rows / problem.total_weight))
    else:
        per_row, noise = 1 / np.sqrt(rows * len(unit)), float(not problem.noise_free)
    statistic, count = float(test.decision.f_statistic), int(parts.df_num)
    if test.decision.noise_free or not count:
        size = float(length * per_row) if statistic else 0.0
        return Violation(size, size, size, noise)
    # What one unit of noncentrality is worth: sigma, unless the covariance is a sandwich.
    worth = length / np.sqrt(count * statistic) if statistic > 1e-12 else np.sqrt(parts.sigma2)
    limits = (
        np.sqrt(noncentrality_interval(statistic, count, float(parts.df_den))) * worth * per_row
    )
    return Violation(float(length * per_row), float(limits[0]), float(limits[1]), noise)


def _equations(problem: Problem, test: Test) -> tuple[Equation, ...]:
    law, errors = test.law, test.errors[0]
    if isinstance(errors, MatrixUncertainty):
        texts, gaps, reach = _matrix_equations(problem, test, errors)
        se = reach * (not test.decision.noise_free)
    elif len(law.rows):
        texts, reach = law.texts, gap_per_noise(problem, law)
        gaps = law.rows @ test.parts.free - (law.target - law.rows @ problem.origin)
        se = np.hypot.reduce(law.rows @ errors.root, axis=1, initial=0)
    else:
        return ()
    order = abs(gaps) / np.where(se > 0, se, np.inf)
    if test.decision.noise_free:
        order = abs(gaps) / reach
        gaps = np.where(order > test.parts.rounding, gaps, 0)
    ranked = np.argsort(-order, kind="stable")
    return tuple(Equation(texts[i], float(gaps[i]), float(se[i])) for i in ranked)


def _matrix_equations(
    problem: Problem, test: Test, errors: MatrixUncertainty
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """The text, the gap and the standard error of each equation, which ties two entries at most."""
    prior, free = test.given.prior, test.parts.free + problem.origin
    assert isinstance(prior, MatrixPrior)
    first, second, weight = prior.ties

    def covariance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        (a, i), (b, j) = (np.unravel_index(own, prior.shape) for own in (one, other))
        return np.asarray(errors.responses[a, b] * errors.terms[i, j])

    variances = covariance(first, first) + weight**2 * covariance(second, second)
    variances += 2 * weight * covariance(first, second)
    labels = [name if name.endswith("]") else f"[{name}]" for name in problem.names.coefficients]
    texts = tuple(
        f"{labels[one]} {'+' if sign > 0 else '-'} {labels[other]} = 0"
        if sign
        else f"{labels[one]} = 0"
        for one, other, sign in zip(first.tolist(), second.tolist(), weight.tolist(), strict=True)
    )
    return texts, np.asarray(free[first] + weight * free[second]), np.sqrt(variances)
