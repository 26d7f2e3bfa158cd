"""The noise of each group of a curve fit. They share one variance unless the data deny it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, special

from spade_jax._text import Objection, counted, paragraph, printable
from spade_jax.decisions._diagnostics.residuals import LEVEL
from spade_jax.decisions._models.failures import ModelAt
from spade_jax.decisions._models.problem import ModelProblem
from spade_jax.decisions._models.results import Description
from spade_jax.decisions._regression.least_squares import inverse_upper
from spade_jax.decisions._regression.problem import Problem
from spade_jax.decisions.discover import DiscoverResult
from spade_jax.decisions.fitted import Test
from spade_jax.decisions.results import Result
from spade_jax.kernels.covariances.interface import GroupedFit

# Johansen's test needs about this many residual degrees of freedom in each group.
FEWEST_DF = 2
MOST_LISTED = 6
# They give a p-value of 0.05 a standard error of 0.0015.
DRAWS = 20_000


class GroupNoise(NamedTuple):
    """Each group's residual variance, at a weight of 1."""

    names: tuple[str, ...]
    codes: Int[np.ndarray, " values"]
    variances: Float[np.ndarray, " groups"]
    df: Float[np.ndarray, " groups"]

    @property
    def pooled(self) -> float:
        """The variance that they would share."""
        return float(self.df @ self.variances / self.df.sum())

    @property
    def differ(self) -> bool:
        """Whether Bartlett's test rejects one variance, and each group can do with its own."""
        if self.df.min() < FEWEST_DF or not self.variances.all():
            return False
        total, count = self.df.sum(), len(self.df)
        statistic = self.df @ np.log(self.pooled / self.variances)
        statistic /= 1 + (np.sum(1 / self.df) - 1 / total) / (3 * (count - 1))
        return bool(special.chdtrc(count - 1, statistic) < LEVEL)

    def weighing(self, problem: ModelProblem, free: ModelAt) -> ModelProblem:
        """The problem with each value weighed by its group's variance. Its free fit stays."""
        roots = free.roots * np.sqrt(self.pooled / self.variances)[self.codes]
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
        """A warning if a rejection rests on variances that the groups measure too roughly."""
        tests, level = result._findings.tests, result._findings.level
        if isinstance(result, DiscoverResult):
            level *= len(tests)  # the threshold rises with each law that is relaxed
        rejections = (test for test in tests if test.decision.p_value < level)
        if all(self._cautious_p_value(linear, test) < level for test in rejections):
            return []
        if self.differ:
            return [
                Objection(
                    "The rejection may be due to chance: the groups have too few values to weigh "
                    "each by its own noise. Add values, or give weights or errors that are known."
                )
            ]
        levels = np.sqrt(self.variances[self.df > 0])
        return [
            Objection(
                "The rejection holds only if all groups have the same noise, which they have too "
                f"few values to show: their residuals range from {levels.min():.3g} to "
                f"{levels.max():.3g}. If their noise may differ, add values, or give weights or "
                "errors that are known."
            )
        ]

    def _cautious_p_value(self, linear: Problem, test: Test) -> float:
        """Behrens and Fisher's p-value, for which each variance is drawn as its residuals allow.

        Welch's degrees of freedom would not do. They rise when a short group looks quiet by chance,
        and miss how many short groups add up. ``benchmarks/group_noise.py`` measures the level.
        """
        normals = test.law.rows @ inverse_upper(linear.residuals.upper)
        normals = linalg.orth(normals.T / np.linalg.norm(normals, axis=1))
        count, df_den = normals.shape[1], float(test.parts.df_den)
        # The squared length of the violation that has this p-value, which suits bounds too.
        share = special.betaincinv(df_den / 2, count / 2, float(test.decision.p_value))
        observed = df_den * (1 / max(share, 1e-100) - 1)
        rng, df = np.random.default_rng(0), np.maximum(self.df, 1)
        variances = df / rng.chisquare(df, (DRAWS, len(df)))
        if self.differ:
            observed *= 1 + 2 * (count - 1) / (3 * df_den)  # undoes Johansen's correction
        else:
            variances *= np.where(self.df > 0, self.variances, self.pooled)
            # Together the groups know their mean variance well, which the draws would overstate.
            variances /= np.median(variances @ self.df / self.df.sum())
        scales = np.sqrt(variances) @ self._members(linear)
        violations = (scales * rng.standard_normal(scales.shape)) @ normals
        return float(np.mean(np.sum(violations**2, axis=1) >= observed))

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
