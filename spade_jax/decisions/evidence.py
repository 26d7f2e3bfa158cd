"""What the data say about one prior: its test, the size of its violation, and its equations."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spade_jax.decisions.laws import Law
from spade_jax.decisions.noncentral import noncentrality_interval
from spade_jax.decisions.problem import Problem
from spade_jax.decisions.reduction import inverse_upper
from spade_jax.kernels import Factor, Prior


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


def weigh(problem: Problem, law: Law, test: Any) -> Evidence:
    """Describe the kernel's ``Decision`` on a law, in the user's units."""
    statistic, df_den = float(test.f_statistic), float(test.df_den)
    df_den = round(df_den) if np.isclose(df_den, round(df_den), rtol=1e-12) else df_den
    return Evidence(
        f_statistic=statistic,
        p_value=float(test.p_value),
        df_num=law.prior.codimension,
        df_den=df_den,
        violation=_violation(problem, law, test),
        equations=_equations(problem, law, test),
    )


def standard_errors(problem: Problem, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """Those of the free fit, and of the fit that imposes a prior given in the kernels' units.

    With classical noise the second are those of the restricted regression, by its own residuals.
    """
    lower, whitened = np.asarray(problem.factor.lower), np.asarray(problem.factor.whitened)
    directions, steps = whitened_basis(problem.factor, prior)
    gain, root = steps @ directions.T, _noise_root(problem)
    if problem.sandwich is None and not problem.residuals.exact.all():
        response = whitened - prior.offset @ lower
        rss = problem.factor.rss + np.sum((response - directions @ (response @ directions)) ** 2)
        root = np.eye(len(lower)) * np.sqrt(rss / (problem.factor.rows - prior.dimension))
    free = np.linalg.norm(_error_root(problem), axis=1)
    return free / problem.scale, np.linalg.norm(gain @ root, axis=1) / problem.scale


def whitened_basis(factor: Factor, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal whitened directions along the prior, and the step in theta that gives each."""
    directions, upper = np.linalg.qr(np.asarray(factor.lower).T @ prior.basis)
    return directions, np.asarray(prior.basis) @ inverse_upper(upper)


def gap_per_noise(problem: Problem, law: Law) -> Float[np.ndarray, " equations"]:
    """The standard error of each equation's gap under classical noise of one ``problem.unit``."""
    reach = law.rows / problem.scale @ inverse_upper(np.transpose(problem.factor.lower))
    return np.hypot.reduce(reach, axis=1, initial=0)


def _violation(problem: Problem, law: Law, test: Any) -> Violation:
    unit = problem.unit[0] if len(problem.unit) == 1 else 1.0
    rows = len(problem.residuals.values)
    per_row = unit / np.sqrt(
        problem.total_weight if len(problem.unit) == 1 else problem.factor.rows
    )
    noise = float(np.sqrt(test.sigma2 * rows * len(problem.unit)) * per_row)
    length = np.linalg.norm((test.theta_free - test.theta_hard) @ problem.factor.lower)
    statistic, count = float(test.f_statistic), law.prior.codimension
    if test.noise_free or not count:
        size = float(length * per_row) if statistic else 0.0
        return Violation(size, size, size, noise)
    # What one unit of noncentrality is worth: sigma, unless the covariance is a sandwich.
    worth = length / np.sqrt(count * statistic) if statistic > 1e-12 else np.sqrt(test.sigma2)
    limits = np.sqrt(noncentrality_interval(statistic, count, float(test.df_den))) * worth * per_row
    return Violation(float(length * per_row), float(limits[0]), float(limits[1]), noise)


def _equations(problem: Problem, law: Law, test: Any) -> tuple[Equation, ...]:
    rows = law.rows / problem.scale
    gaps = rows @ test.theta_free - law.target
    errors = np.hypot.reduce(rows @ _error_root(problem), axis=1, initial=0)
    order = abs(gaps) / np.where(errors > 0, errors, np.inf)
    if test.noise_free:
        order = abs(gaps) / gap_per_noise(problem, law)
        gaps, errors = np.where(order > problem.factor.rounding, gaps, 0), np.zeros_like(gaps)
    ranked = np.argsort(-order, kind="stable")
    return tuple(Equation(law.texts[i], float(gaps[i]), float(errors[i])) for i in ranked)


def _noise_root(problem: Problem) -> Float[np.ndarray, "p p"]:
    """A square root of the whitened free fit's covariance."""
    size = len(problem.scale)
    if problem.residuals.exact.all():
        return np.zeros((size, size))
    if problem.sandwich is not None:
        return np.asarray(problem.sandwich.root)
    return np.eye(size) * problem.sigma[0] / problem.unit[0]


def _error_root(problem: Problem) -> Float[np.ndarray, "p p"]:
    """A square root of the free fit's covariance, in the kernels' units."""
    return inverse_upper(np.transpose(problem.factor.lower)) @ _noise_root(problem)
