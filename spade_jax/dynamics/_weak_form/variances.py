"""Least squares under several sources of noise, and their sizes by restricted likelihood (REML)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

from spade_jax.dynamics._weak_form import banded
from spade_jax.dynamics._weak_form.banded import Band, Columns

# This share of its own variance is added to each row, so that rounding cannot stop the factoring.
NUGGET = 1e-11
PROBE = 1e-3
LONGEST_STEP = 2.5
# A gain in log likelihood that is not worth another round.
TOLERANCE = 0.02


class Solution(NamedTuple):
    """A least-squares fit to whitened rows."""

    coefficients: Float[np.ndarray, " p"]
    root: Float[np.ndarray, "p p"]  # their covariance is root @ root.T
    directions: Float[np.ndarray, "rows p"]  # an orthonormal basis of the whitened design
    residual: Float[np.ndarray, " rows"]
    explained: float  # the whitened sum of squares
    deviance: float  # -2 times the restricted log likelihood, at the best common scale


class Step(NamedTuple):
    """A change to the logarithm of each variance, and whether the likelihood has levelled off."""

    change: Float[np.ndarray, " sources"]
    settled: bool
    information: Float[np.ndarray, "sources sources"]  # on those logarithms
    freedom: Float[np.ndarray, " sources"]  # the degrees of freedom that each source explains


def total(sources: list[Band]) -> Band:
    """The covariance of independent sources together."""
    band = sum(sources[1:], sources[0].copy(order="F"))
    band[0] *= 1 + NUGGET
    return band


def solve(factor: Band, design: Columns, response: Float[np.ndarray, " rows"]) -> Solution:
    """Generalised least squares, given the Cholesky factor of the noise's covariance."""
    design, response = banded.solve(factor, design), banded.solve(factor, response[:, None])[:, 0]
    upper = np.linalg.cholesky(design.T @ design).T
    inverse = lapack.dtrtri(upper)[0]
    directions = design @ inverse
    along = response @ directions
    residual = response - directions @ along
    volume = 2 * np.log(factor[0]).sum() + 2 * np.log(upper.diagonal()).sum()
    misfit = (len(design) - len(upper)) * np.log(residual @ residual + np.finfo(float).tiny)
    return Solution(inverse @ along, inverse, directions, residual, along @ along, volume + misfit)


def reml_step(
    sources: list[Band], factor: Band, solution: Solution, room: Float[np.ndarray, " sources"]
) -> Step:
    """One step of Newton's method, with the average of the observed and expected information.

    ``room`` is how far the logarithm of each variance may fall.
    """
    directions = solution.directions
    solved = banded.solve(factor, np.column_stack([solution.residual, directions]), transposed=True)
    pulls = np.column_stack([banded.multiply(source, solved[:, 0]) for source in sources])
    # How many degrees of freedom each source explains: the slope of the log determinant, less
    # what the fit takes up.
    band = total(sources)
    probed = [np.log(banded.cholesky(band + PROBE * own)[0] / factor[0]).sum() for own in sources]
    expected = 2 * np.array(probed) / np.log1p(PROBE) - banded.quadratic_forms(
        sources, solved[:, 1:]
    )
    score = (solved[:, 0] @ pulls - expected) / 2

    pulls = banded.solve(factor, pulls)
    pulls -= directions @ (directions.T @ pulls)
    information = pulls.T @ pulls / 2
    free = (score > 0) | ((room > 0) & (expected > TOLERANCE / 4))
    # Damping by the score bounds the steps where the likelihood is far from quadratic.
    damped = information + np.diag(np.abs(score) / LONGEST_STEP + 1e-12)
    change = np.zeros(len(sources))
    change[free] = np.linalg.solve(damped[np.ix_(free, free)], score[free])
    change = np.clip(change, -np.minimum(room, LONGEST_STEP), LONGEST_STEP)
    # A source near zero gains little from one step, even if it has far to grow.
    growing = (score > 0) & (score**2 > 10 * TOLERANCE * information.diagonal())
    settled = abs(score @ change) < 2 * TOLERANCE and not growing.any()
    return Step(change, bool(settled), information, expected)
