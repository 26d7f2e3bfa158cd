"""A velocity that was not measured, as the slope of a least-squares spline."""

from collections.abc import Iterator

import numpy as np
import scipy  # it loads each of its slow parts at the first use
from jaxtyping import Float
from scipy import linalg

from spade_jax.dynamics._weak_form.tuning import (
    KNOTS_PER_WINDOW,
    REFINEMENT,
    REFINEMENT_EVIDENCE,
    REFINEMENTS,
    SPLINE_DEGREE,
)
from spade_jax.dynamics._weak_form.windows import Windows

Times = Float[np.ndarray, " samples"]
Signal = Float[np.ndarray, "samples ..."]
CLOSEST_KNOTS = 2


def knot_spacing(x: Signal, t: Times, windows: Windows, noise: Float[np.ndarray, " x"]) -> float:
    """The samples between knots, which shrinks for as long as that follows more than the noise.

    The window suits the usual pace of the motion. A spline at that pace cuts the corners of a
    brief fast passage, such as the whip of a double pendulum, and that biases every term.
    """

    def misfit(spacing: float) -> tuple[np.ndarray, int]:
        fits = list(_splines(x, t, windows, spacing))
        squares = sum(np.sum((x[rows] - spline(times)) ** 2, 0) for rows, times, spline in fits)
        return squares / noise**2, sum(len(spline.c) for *_, spline in fits)

    spacing = max(windows.rows.shape[1] / KNOTS_PER_WINDOW, CLOSEST_KNOTS)
    squares, size = misfit(spacing)
    for _ in range(REFINEMENTS):
        if (finer := spacing / REFINEMENT) < CLOSEST_KNOTS:
            break
        left, larger = misfit(finer)
        # Noise alone would give a chi-square with a degree of freedom for each added knot.
        if np.max(squares - left) <= larger - size + REFINEMENT_EVIDENCE * np.sqrt(2 * size):
            break
        spacing, squares, size = finer, left, larger
    return spacing


def slope(signal: Signal, t: Times, windows: Windows, spacing: float) -> Signal:
    """The time derivative of a spline through each stretch."""
    fits = _splines(signal, t, windows, spacing)
    return np.concatenate([spline(times, 1) for _, times, spline in fits])


def _splines(
    signal: Signal, t: Times, windows: Windows, spacing: float
) -> Iterator[tuple[slice, Times, "scipy.interpolate.BSpline"]]:
    for stretch in windows.stretches:
        times = t[stretch] - t[stretch.start]
        pieces = int((len(times) - SPLINE_DEGREE) / spacing)
        # Longer pieces at the ends keep the spline from following the last few samples.
        inner = np.linspace(SPLINE_DEGREE / 2, len(times) - 1 - SPLINE_DEGREE / 2, pieces + 1)[1:-1]
        knots = np.concatenate([[0], times[inner.round().astype(int)], times[-1:]])
        knots = np.pad(knots, SPLINE_DEGREE, "edge")
        # make_lsq_spline does the same, but in time that grows as the square of the samples.
        design = scipy.interpolate.BSpline.design_matrix(times, knots, SPLINE_DEGREE)
        gram, centre = design.T @ design, signal[stretch].mean(axis=0)
        band = [np.pad(gram.diagonal(k), (0, k)) for k in range(SPLINE_DEGREE + 1)]
        weights = linalg.solveh_banded(band, design.T @ (signal[stretch] - centre), lower=True)
        yield stretch, times, scipy.interpolate.BSpline(knots, weights + centre, SPLINE_DEGREE)
