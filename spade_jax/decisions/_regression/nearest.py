"""A curved or one-sided prior, as the linear one that touches it at the hard fit.

The tests and standard errors of linear priors then serve, with every covariance.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from spade_jax._compile import quick_jit
from spade_jax.decisions._regression.problem import Problem
from spade_jax.kernels import Factor, Inequalities, Prior, Status
from spade_jax.kernels.priors.curved import nearest
from spade_jax.kernels.priors.inequalities import split_at_bounds
from spade_jax.priors.curved import jacobians
from spade_jax.priors.equations import Curves
from spade_jax.priors.hypothesis import Hypothesis
from spade_jax.priors.one_sided import require_feasible

_nearest, _split_at_bounds = quick_jit(nearest), quick_jit(split_at_bounds)


class Tangent(NamedTuple):
    """The linear priors that stand for another."""

    tested: Hypothesis
    imposed: Prior
    active: tuple[str, ...] | None = None  # the inequalities that bind at the hard fit


def tangent(problem: Problem, law: Hypothesis) -> Tangent:
    """A linear prior stands for itself."""
    if isinstance(law.prior, Prior):
        return Tangent(law, law.prior)
    factor = problem.factor._replace(lower=problem.factor.lower * problem.scale[:, None])
    if isinstance(law.prior, Inequalities):
        return _at_bounds(problem, factor, law)
    found = _nearest(factor, replace(law.prior, names=None))
    _require_found(found.status)
    # The misfit is normal to the set even where the parameters lose rank, so it comes first.
    misfit = factor.whitened - found.theta @ factor.lower
    length = np.linalg.norm(misfit)
    misfit *= 1 / length if length > 100 * factor.rounding else 0
    along = linalg.orth(found.tangents.T, rcond=1e-7)[:, : law.prior.dimension]
    misfit -= along @ (misfit @ along)
    normals = np.linalg.eigh(along @ along.T - np.outer(misfit, misfit))[1]
    rows = (factor.lower @ normals[:, : law.prior.codimension]).T
    prior = Prior.from_constraints(rows, rows @ found.theta)
    return Tangent(_written(law, factor)._replace(prior=prior), prior)


def _written(law: Hypothesis, factor: Factor) -> Hypothesis:
    """Equations that were given as text, to first order about the free fit."""
    curves = getattr(law.prior, "function", None)
    if not isinstance(curves, Curves):
        return law
    free = linalg.solve_triangular(factor.lower, factor.whitened, trans="T", lower=True)
    with np.errstate(all="ignore"):
        rows, gaps = jacobians(curves, free[None])[0], _gaps(free, curves=curves)
    if not np.isfinite(rows).all():
        return law
    return Hypothesis(law.prior, rows, rows @ free - gaps, curves.texts)


_gaps = quick_jit(lambda theta, curves: curves(theta), "curves")


def _at_bounds(problem: Problem, factor: Factor, law: Hypothesis) -> Tangent:
    require_feasible(law.prior)
    imposed = tested = _binding(factor, law)
    if problem.sandwich is not None and not problem.noise_free:
        tested = _binding(_in_noise_metric(factor, problem.noise_root), law)
    count = len(imposed.texts) - law.prior.equalities.codimension
    return Tangent(tested, imposed.prior, imposed.texts[:count])


def _binding(factor: Factor, law: Hypothesis) -> Hypothesis:
    """The equations, and the inequalities that bind, as equations."""
    bare: Any = replace(law.prior, equalities=replace(law.prior.equalities, names=None))
    parts, binding = _split_at_bounds(factor, bare)
    _require_found(parts.status)
    kept = np.flatnonzero(np.pad(binding, (0, len(law.rows) - len(binding)), constant_values=True))
    rows, target = law.rows[kept], law.target[kept]
    return Hypothesis(
        Prior.from_constraints(rows, target), rows, target, tuple(law.texts[i] for i in kept)
    )


def _in_noise_metric(factor: Factor, root: Float[np.ndarray, "p p"]) -> Factor:
    """The test counts the bounds that bind in the metric of the covariance, not of the design."""
    axes, deviations, _ = np.linalg.svd(root)
    whitening = axes / np.maximum(deviations / deviations[0], 1e-5)
    rotation, upper = np.linalg.qr((factor.lower @ whitening).T)
    signs = np.sign(np.diagonal(upper))
    return factor._replace(
        lower=upper.T * signs, whitened=factor.whitened @ whitening @ rotation * signs
    )


def _require_found(status: Any) -> None:
    if status == Status.SINGULAR:
        raise ValueError(
            "There is no verdict: the best fit under the prior lies at a singular point of it, "
            "where no F test holds.\nA parameter has lost its effect there, or the equations are "
            "redundant or cross. State the simpler law that holds at that point."
        )
    if status > Status.SINGULAR:
        raise ValueError(
            "There is no verdict: the fit under the prior did not converge from any start.\nCheck "
            "that some finite coefficients obey it, and give from_function a nearer start."
        )
