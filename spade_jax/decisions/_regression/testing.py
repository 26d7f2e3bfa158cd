"""The test of a prior, under whichever covariance was chosen."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from spade_jax import kernels
from spade_jax._compile import padded, quick_jit
from spade_jax._text import quoted
from spade_jax.decisions._regression.hypotheses import checked_mapping
from spade_jax.decisions._regression.least_squares import inverse_upper
from spade_jax.decisions._regression.nearest import tangent
from spade_jax.decisions._regression.problem import Options, Problem, prepare
from spade_jax.kernels import Decision, EuclideanBlock, Prior, Split
from spade_jax.kernels.covariances.autoregression import Autoregression
from spade_jax.kernels.covariances.clusters import hotelling_split
from spade_jax.kernels.covariances.sandwich import robust_split
from spade_jax.kernels.deciding.discovery import whitened_constraints
from spade_jax.kernels.priors.prior import require_linear
from spade_jax.priors.hypothesis import Hypothesis

# With under this share of a constraint's variance in the residuals, 5% tests reject over 16%.
LEAST_SHARE = 0.5
# A row whose whitened terms have less than this in common with a prior is not involved in it.
UNINVOLVED = 1e-8

# Compiled apart, so that each program serves every decision and every law of the same shape.
_split, _normals = quick_jit(robust_split), quick_jit(whitened_constraints)
_decide = quick_jit(kernels.decide, "gate", "rule")
_hotelling, _ar_df = quick_jit(hotelling_split), quick_jit(Autoregression.df)
_ar_df_of_each = quick_jit(jax.vmap(Autoregression.df, (None, 0)))


class Support(NamedTuple):
    """How well the rows or clusters measure the noise of what a prior constrains."""

    share: float = 1.0  # of its variance, in the worst direction
    carriers: float = np.inf  # about how many clusters bear on it


class Test(NamedTuple):
    """A prior's split, and what the kernels need besides to decide on it."""

    given: Hypothesis
    law: Hypothesis  # linear: for another kind of prior, its tangent
    imposed: Prior  # in the kernels' units
    parts: Split
    p_value: float | None  # the bootstrap's
    support: Support
    active: tuple[str, ...] | None

    def decide(
        self,
        alpha: float,
        gate: bool = True,
        rule: str = "stein",
        euclidean: EuclideanBlock | None = None,
    ) -> Decision:
        """``kernels.decide``, compiled once whatever the number of coefficients."""
        options = {"gate": gate, "rule": rule, "p_value": self.p_value}
        decision = _decide(padded(self.parts), alpha, euclidean=padded(euclidean), **options)
        return jax.tree.map(lambda x: x[: len(self.parts.free)] if x.ndim else x, decision)


def run_test(problem: Problem, given: Hypothesis) -> Test:
    """Split the free fit by a prior, so that its F statistic suits the covariance."""
    law, imposed, active = tangent(problem, given)
    noise, scaled = problem.noise, problem.scaled(law.prior)
    noise.require_enough_clusters(scaled.codimension)
    parts = _split(problem.factor, scaled, problem.sandwich)
    p_value, support = None, Support()
    if noise.covariance != "classical" and scaled.codimension and not problem.noise_free:
        normals, targets = _normals(problem.factor, scaled)
        if problem.autoregression is not None:
            parts = parts._replace(df_den=_ar_df(problem.autoregression, normals))
        support = _support(problem, normals)
        problem.require_solved(parts.status)
        if noise.covariance == "cr2":
            parts = _with_hotelling(parts, support)
        if noise.bootstrap and problem.robust and problem.robust.scored:
            gap = normals @ problem.factor.whitened - targets
            p_value = problem.robust.scored.p_value(normals, gap, noise)
    problem.require_solved(parts.status)
    if imposed is not law.prior:
        scaled = problem.scaled(imposed)
        parts = parts._replace(hard=problem.restricted(scaled)[0])
    parts = parts._replace(df_den=np.float64(parts.df_den))
    return Test(given, law, scaled, parts, p_value, support, active)


def run_tests(
    Phi: Any, z: Any, priors: Any, options: Options, job: str
) -> tuple[Problem, dict[str, Test]]:
    """Prepare the data, and test each of a dict of linear priors."""
    priors = checked_mapping(priors)
    problem, tests = prepare(Phi, z, list(priors.values()), **options), {}
    for name, prior in priors.items():
        try:
            law = problem.hypothesis(prior, name)
            require_linear(law.prior, job)
            tests[name] = run_test(problem, law)
        except ValueError as error:
            if str(error).startswith("The prior '"):
                raise
            raise ValueError(f"The prior {quoted(str(name))} cannot be tested. {error}") from None
    return problem, tests


def df_of_each(problem: Problem, root: Float[np.ndarray, "p p"]) -> Float[np.ndarray, " p"]:
    """The degrees of freedom of each coefficient, whose error is ``root`` times the whitened."""
    lengths = np.linalg.norm(root, axis=1, keepdims=True)
    normals = np.where(lengths > 0, root, np.eye(1, len(root))) / np.where(lengths > 0, lengths, 1)
    if problem.autoregression is not None:
        return _ar_df_of_each(problem.autoregression, normals[:, None])
    if problem.noise.covariance == "cr2" and problem.robust and problem.robust.scored:
        return problem.robust.scored.df_of_each(normals)
    classical = problem.factor.rows - len(root)
    return np.full(len(root), classical if problem.sandwich is None else problem.sandwich.df[0])


def unmeasured(problem: Problem) -> np.ndarray:
    """Which coefficients rest on a row with no residual, whose noise a sandwich misses."""
    if not problem.robust or not problem.robust.lone:
        return np.zeros(len(problem.scale), bool)
    normals = inverse_upper(np.transpose(problem.factor.lower))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return _overlaps(problem, normals).max(axis=1, initial=0) > UNINVOLVED


def _overlaps(problem: Problem, normals: Float[np.ndarray, "m p"]) -> Float[np.ndarray, "m lone"]:
    if not problem.robust or not problem.robust.lone or problem.noise_free:
        return np.zeros((len(normals), 0))
    rows = np.array(list(problem.robust.lone.values()))
    return np.sum((normals.reshape(len(normals), -1, rows.shape[1]) @ rows.T) ** 2, axis=1)


def _support(problem: Problem, normals: Float[np.ndarray, "m p"]) -> Support:
    covariance, robust = problem.noise.covariance, problem.robust
    if robust and robust.scored and problem.noise.clusters is not None:
        return Support(*robust.scored.moments(normals))
    overlaps = _overlaps(problem, normals).sum(axis=0)
    if robust and overlaps.sum() > UNINVOLVED and covariance in ("hc2", "hc3"):
        row = list(robust.lone)[overlaps.argmax()]
        raise ValueError(
            f"Row {row} (counted from 0) alone decides a coefficient that the prior involves: its "
            f"leverage is 1, so {covariance} cannot measure its noise.\nLeave that coefficient out "
            "of the prior, or use the classical covariance."
        )
    return Support(share=max(1 - overlaps.sum(), 0))


def _with_hotelling(parts: Split, support: Support) -> Split:
    if support.share < LEAST_SHARE:
        raise ValueError(
            "There is no verdict: a single cluster carries a term that the prior constrains, so "
            "its effect cannot be told from that cluster's noise.\nAdd clusters that have the "
            "term, or leave it out of the prior."
        )
    if not support.carriers > parts.df_num - 1:
        raise ValueError(
            f"There is no verdict: the clusters give {support.carriers:.3g} degrees of freedom, "
            f"too few for {parts.df_num} constraints.\nTest fewer constraints, or use the "
            "covariance 'cluster' with a bootstrap."
        )
    return _hotelling(parts, support.carriers)
