"""What the data say about one prior: its test, the size of its violation, and its equations."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from spade_jax._compile import quick_jit
from spade_jax._text import Relation
from spade_jax.decisions._regression.least_squares import inverse_upper
from spade_jax.kernels.covariances.interface import Support
from spade_jax.kernels.deciding.uncertainty import MatrixUncertainty
from spade_jax.kernels.distributions.distribution import static_critical
from spade_jax.kernels.distributions.theory import noncentrality_for
from spade_jax.kernels.priors.operators import MatrixPrior
from spade_jax.priors.hypothesis import Hypothesis

if TYPE_CHECKING:
    from spade_jax.decisions.fitted import Fitted, Test

CONFIDENCE = 0.95
# SciPy's noncentral F spares a report the wait for compiling, but is slow for a huge statistic.
MOST_FOR_SCIPY = 1e5

_noncentralities = quick_jit(jax.vmap(noncentrality_for, (0, 0, None, None)))


class Violation(NamedTuple):
    """How far imposing the prior moves the fitted values: a root mean square over the rows.

    It is in the response's units, or in standard deviations of the noise for several responses.
    For a bare estimate it is the distance from the law, in standard errors.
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


def summarise_test(fitted: "Fitted", test: "Test") -> Evidence:
    """Describe the test of a prior, in the user's units."""
    df_den = float(test.decision.df_den)
    is_whole = np.isfinite(df_den) and np.isclose(df_den, round(df_den), rtol=1e-12)
    return Evidence(
        f_statistic=float(test.decision.f_statistic),
        p_value=float(test.decision.p_value),
        df_num=int(test.parts.df_num),
        df_den=round(df_den) if is_whole else df_den,
        support=Support() if test.decision.noise_free else Support(*map(float, test.support)),
        violation=fitted.violation(test),
        equations=_equations(fitted, test),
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


def gap_per_noise(fitted: "Fitted", law: Hypothesis) -> Float[np.ndarray, " equations"]:
    """The standard error of each equation's gap, if the whitened fit has white noise of 1."""
    triangles = fitted.whitening
    rows = law.rows.reshape(len(law.rows), len(triangles), -1)
    reach = np.stack([rows[:, r] @ inverse_upper(upper) for r, upper in enumerate(triangles)], 1)
    return np.hypot.reduce(reach, axis=(1, 2), initial=0)


def _equations(fitted: "Fitted", test: "Test") -> tuple[Equation, ...]:
    law, errors = test.law, test.errors[0]
    if isinstance(errors, MatrixUncertainty):
        texts, gaps, reach = _matrix_equations(fitted, test, errors)
        se = reach * (not test.decision.noise_free)
    elif len(law.rows):
        texts, reach = law.texts, gap_per_noise(fitted, law)
        gaps = law.rows @ test.parts.free - (law.target - law.rows @ fitted.origin)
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
    fitted: "Fitted", test: "Test", errors: MatrixUncertainty
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """The text, the gap and the standard error of each equation, which ties two entries at most."""
    prior, free = test.given.prior, test.parts.free + fitted.origin
    assert isinstance(prior, MatrixPrior)
    first, second, weight = prior.ties

    def covariance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        (a, i), (b, j) = (np.unravel_index(at, prior.shape) for at in (one, other))
        return np.asarray(errors.responses[a, b] * errors.terms[i, j])

    variances = covariance(first, first) + weight**2 * covariance(second, second)
    variances += 2 * weight * covariance(first, second)
    labels = [name if name.endswith("]") else f"[{name}]" for name in fitted.names.coefficients]
    ties = zip(first.tolist(), second.tolist(), weight.tolist(), strict=True)
    sides = (
        f"{labels[one]} {'+' if sign > 0 else '-'} {labels[other]}" if sign else labels[one]
        for one, other, sign in ties
    )
    texts = tuple(Relation(side, "=", "0") for side in sides)
    return texts, np.asarray(free[first] + weight * free[second]), np.sqrt(variances)
