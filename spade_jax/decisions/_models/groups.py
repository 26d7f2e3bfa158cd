"""The noise of each group of a curve fit. They share one variance unless the data deny it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from spade_jax._text import Objection, counted, paragraph, printable
from spade_jax.decisions._diagnostics.cautions import advice
from spade_jax.decisions._diagnostics.residuals import LEVEL
from spade_jax.decisions._models.failures import ModelAt
from spade_jax.decisions._models.problem import ModelProblem
from spade_jax.decisions._models.results import Description
from spade_jax.decisions._regression.least_squares import inverse_upper
from spade_jax.decisions._regression.problem import Problem
from spade_jax.decisions.results import Result
from spade_jax.kernels.covariances.interface import GroupedFit

# Johansen's test needs about this many residual degrees of freedom in each group.
FEWEST_DF = 2
MOST_LISTED = 6


class GroupNoise(NamedTuple):
    """Each group's residual variance, at a weight of 1."""

    names: tuple[str, ...]
    codes: Int[np.ndarray, " values"]
    variances: Float[np.ndarray, " groups"]
    df: Float[np.ndarray, " groups"]

    @property
    def differ(self) -> bool:
        """Whether Bartlett's test rejects one variance, and each group can do with its own."""
        if self.df.min() < FEWEST_DF or not self.variances.all():
            return False
        total, count = self.df.sum(), len(self.df)
        statistic = self.df @ np.log(self.df @ self.variances / total / self.variances)
        statistic /= 1 + (np.sum(1 / self.df) - 1 / total) / (3 * (count - 1))
        return bool(special.chdtrc(count - 1, statistic) < LEVEL)

    def weighing(self, problem: ModelProblem, free: ModelAt) -> ModelProblem:
        """The problem with each value weighed by its group's variance. Its free fit stays."""
        pooled = self.df @ self.variances / self.df.sum()
        roots = free.roots * np.sqrt(pooled / self.variances)[self.codes]
        curve, options = (
            replace(problem.curve, roots=roots),
            {**problem.options, "weights": roots**2},
        )
        return replace(problem, curve=curve, options=options, start=free.theta)

    def as_fitted(self, linear: Problem) -> Problem:
        """The weighed problem, whose test allows for the error in its weights."""
        joint, variances = linear.free.joint, linear.free.variances
        return replace(linear, free=GroupedFit(joint, variances, self._members(linear), self.df))

    def account(self) -> str:
        """The close of the report."""
        levels = np.sqrt(self.variances)
        each = ", ".join(f"{printable(n)} {x:.4g}" for n, x in zip(self.names, levels, strict=True))
        if len(levels) > MOST_LISTED:
            each = f"from {levels.min():.4g} to {levels.max():.4g}"
        return paragraph(
            f"The {counted(len(levels), 'group')} differ in their noise, so each has its own",
            f"variance, and the test is Welch's. Residual standard deviations: {each}.",
        )

    def doubts(self, linear: Problem, result: Result) -> list[str]:
        """A warning if a rejection rests on the one variance, which few values cannot confirm."""
        if self.differ:
            return []
        members, level = self._members(linear), result._findings.level
        pooled, df = self.df @ self.variances / self.df.sum(), np.maximum(self.df, 1)
        for test in result._findings.tests:
            if test.decision.p_value >= level or not len(test.law.rows):
                continue
            normals = np.linalg.qr((test.law.rows @ inverse_upper(linear.residuals.upper)).T)[0]
            shares = (
                members @ np.sum(normals**2, axis=1) * np.where(self.df, self.variances, pooled)
            )
            count = float(test.parts.df_num)
            statistic = test.decision.f_statistic * normals.shape[1] * pooled / shares.sum()
            if special.fdtrc(count, shares.sum() ** 2 / np.sum(shares**2 / df), statistic) > level:
                low, high = np.sqrt([f(self.variances[self.df > 0]) for f in (min, max)])
                return [
                    Objection(
                        "The rejection holds only if all groups have the same noise, and their "
                        f"residuals range from {low:.3g} to {high:.3g}. If their noise may differ, "
                        f"give weights or use {advice('hc3')}."
                    )
                ]
        return []

    def _members(self, linear: Problem) -> Float[np.ndarray, "groups p"]:
        return np.tile(np.eye(len(self.df)), len(linear.origin) // len(self.df))


def group_noise(described: Description, linear: Problem) -> GroupNoise | None:
    """The groups' noise, if there are several and the test would take it as equal."""
    is_pooled = linear.noise.name == "classical" and not (linear.known or linear.noise_free)
    if len(described.groups) < 2 or not is_pooled:
        return None
    count, codes = len(described.groups), np.resize(described.x[1], described.y.size)
    used = codes[linear.residuals.used]
    df = np.bincount(used, minlength=count) - len(linear.origin) / count
    squares = np.bincount(used, linear.residuals.values[:, 0] ** 2, count)
    return GroupNoise(described.groups, codes, np.where(df > 0, squares / np.maximum(df, 1), 0), df)
