"""The mean of each term in each window, and how the noise of the states moves it.

A velocity that was not measured goes by parts if it can, and is otherwise the slope of a
least-squares spline. An input that is held from each sample to the next is integrated exactly.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy  # it loads each of its slow parts at the first use
from jaxtyping import Bool, Float
from scipy import linalg, sparse

from spade_jax._text import quoted
from spade_jax.dynamics._weak_form.scales import noise_profile
from spade_jax.dynamics._weak_form.tuning import (
    KNOTS_PER_WINDOW,
    REFINEMENT,
    REFINEMENT_EVIDENCE,
    REFINEMENTS,
    SPLINE_DEGREE,
)
from spade_jax.dynamics._weak_form.windows import Windows
from spade_jax.dynamics.recording import Recording
from spade_jax.features import Basis, Expression

Times = Float[np.ndarray, " samples"]
Signal = Float[np.ndarray, "samples ..."]
CLOSEST_KNOTS = 2


Samples = Float[np.ndarray, "samples columns"]
Slopes = Float[np.ndarray, "measured samples terms"]


class Terms(NamedTuple):
    """The mean of each term in each window.

    Noise ``e`` in state ``j`` adds ``means[k] @ (slopes[k][j] * e[:, None])`` to them, for each k.
    """

    averages: Float[np.ndarray, "windows terms"]
    slopes: list[Slopes]
    smoothed: Bool[np.ndarray, " terms"]  # which terms rest on a smoothed velocity
    states: Samples  # where the terms were taken, with any velocities
    profile: Samples  # each sample's variance, relative to its state's


def average_terms(
    basis: Basis, recording: Recording, windows: Windows, noise: Float[np.ndarray, " measured"]
) -> Terms:
    """Average the basis over the windows."""
    x, u, count = recording.x, recording.u, len(recording.names)
    profile = noise_profile(recording, windows.stretches, noise)
    if count == len(basis.states):
        values, slopes = _finite_terms(basis, np.hstack([x, u]), noise, profile, recording.t)
        return Terms(
            windows.means[0] @ values, [slopes], np.zeros(len(basis.terms), bool), x, profile
        )

    positions = [_position_of(term, basis) for term in basis.expressions]
    moving = [not set(basis.states[count:]).isdisjoint(e.variables) for e in basis.expressions]
    smoothed = np.array(moving) & [position is None for position in positions]
    velocity, velocity_noise = np.ones_like(x), np.ones(count)
    if smoothed.any():
        spline = recording.t, windows, knot_spacing(x, recording.t, windows, noise)
        # A spline is linear in its data, so white noise shows how much of it the slope passes.
        probe = np.random.default_rng(0).normal(size=(len(x), 1))
        velocity, probe = np.hsplit(spline_slope(np.hstack([x, probe]), *spline), [count])
        velocity_noise = noise * np.sqrt(np.mean(windows.means[0] @ probe**2))
    points, steps = np.hstack([x, velocity, u]), np.append(noise, velocity_noise)
    values, slopes = _finite_terms(basis, points, steps, np.hstack([profile, profile]), recording.t)
    averages, direct, by_parts = windows.means[0] @ values, slopes[:count], slopes[count:]
    for state, term in np.argwhere(np.broadcast_to(smoothed, (count, len(smoothed)))):
        direct[state, :, term] -= spline_slope(by_parts[state, :, term], *spline)
    for term, state in enumerate(positions):
        if state is not None:
            integral = _integral(basis, term, state)
            direct[:, :, term] = 0
            value, height = _central(integral, x[:, state], noise[state], profile[:, state])
            averages[:, term], by_parts[state, :, term] = windows.means[1] @ value, height
    return Terms(averages, [direct, by_parts], smoothed, np.hstack([x, velocity]), profile)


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


def spline_slope(signal: Signal, t: Times, windows: Windows, spacing: float) -> Signal:
    """The time derivative of a spline through each stretch."""
    fits = _splines(signal, t, windows, spacing)
    return np.concatenate([spline(times, 1) for _, times, spline in fits])


def is_stepwise(recording: Recording) -> Bool[np.ndarray, " inputs"]:
    """Which inputs stand still on many steps, and move by jumps that are no rounding."""
    changes = abs(np.diff(recording.u, axis=0))[np.diff(recording.trial) == 0]
    return (np.mean(changes == 0, axis=0) > 0.3) & (
        changes.max(axis=0) > 0.1 * np.ptp(recording.u, axis=0)
    )


def with_held_inputs(
    terms: Terms,
    basis: Basis,
    recording: Recording,
    windows: Windows,
    response: Float[np.ndarray, "windows equations"],
    held: Bool[np.ndarray, " inputs"],
) -> Terms:
    """Each term is a continuous part, which the usual weights suit, plus a staircase of jumps."""
    jumps = jumps_of(basis, terms.states, recording.u, held)
    averages = terms.averages + staircase_weights(recording.t, windows) @ np.cumsum(jumps, axis=0)
    if len(windows.means) == 2:
        # At first order a jump also kinks the states: Euler and Maclaurin's term allows for that.
        lengths = np.linalg.norm(averages, axis=0)
        kinks = jumps / lengths @ np.linalg.lstsq(averages / lengths, response)[0]
        bends = np.einsum("jnk,nj->nk", terms.slopes[0], kinks)
        averages += windows.means[0] @ (bends * windows.spacing[:, None] / 12)
    return terms._replace(averages=averages)


def jumps_of(
    basis: Basis, states: Samples, u: Samples, held: Bool[np.ndarray, " inputs"]
) -> Float[np.ndarray, "samples terms"]:
    """How far each term jumps as the held inputs take their new values."""
    earlier = np.where(held, np.vstack([u[:1], u[:-1]]), u)
    return np.nan_to_num(basis(np.hstack([states, u])) - basis(np.hstack([states, earlier])))


def staircase_weights(t: Float[np.ndarray, " samples"], windows: Windows) -> sparse.csr_array:
    """What must be added to the usual weights to average a staircase."""
    weights = windows.means[0].copy()
    weights.data = (_interval_weights(t, windows) - windows.weights[0]).ravel()
    return weights


def linearised(
    function: Callable[[Samples], Samples],
    points: Samples,
    values: Samples,
    noise: Float[np.ndarray, " states"],
    profile: Samples,
) -> tuple[Samples, Slopes]:
    """A function's values, less the bias that noise gives curved ones, and their slopes.

    Differences over the width of the noise also suit terms with a kink or a jump.
    """
    unbiased, slopes = values.copy(), np.empty((len(noise), *values.shape))
    for state, step in enumerate(noise):
        shift = step * np.eye(points.shape[1])[state]
        above, below = function(points + shift) - values, values - function(points - shift)
        # At the edge of a term's domain, the side that exists stands for both.
        np.copyto(above, below, where=~np.isfinite(above))
        np.copyto(below, above, where=~np.isfinite(below))
        unbiased -= (above - below) / 2 * profile[:, state, None]
        slopes[state] = (above + below) / (2 * step)
    return unbiased, slopes


def antiderivative(function: Callable[[np.ndarray], np.ndarray], q: np.ndarray) -> np.ndarray:
    """The integral of a function from the least of the values q up to each of them."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    order = np.argsort(q)
    steps = np.diff(q[order])
    heights = function(q[order][:-1, None] + steps[:, None] * (nodes + 1) / 2)
    integral = np.zeros_like(q)
    integral[order[1:]] = np.cumsum(np.nan_to_num(heights) @ weights * steps / 2)
    return integral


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


def _finite_terms(
    basis: Basis,
    points: Samples,
    noise: Float[np.ndarray, " states"],
    profile: Samples,
    t: np.ndarray,
) -> tuple[Samples, Slopes]:
    values = basis(points)
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise ValueError(
            f"The term {quoted(basis.terms[bad[0, 1]])} has no finite value at time "
            f"{t[bad[0, 0]]:.10g}. Mark such samples as missing, or change the term."
        )
    return linearised(basis, points, values, noise, profile)


def _position_of(term: Expression, basis: Basis) -> int | None:
    """The position q for which the term is ``g(q)`` times the velocity of q, if there is one."""
    count = len(basis.states) // 2
    for state, pair in enumerate(zip(basis.states[:count], basis.states[count:], strict=True)):
        if set(term.variables) <= set(pair) and term.degree_in(pair[1]) == 1:
            return state
    return None


def _integral(basis: Basis, term: int, state: int) -> Callable[[np.ndarray], np.ndarray]:
    """The G for which the term is the time derivative of ``G(q)``, up to a constant."""
    position, velocity = basis.states[state], basis.states[len(basis.states) // 2 + state]

    def height(q: np.ndarray) -> np.ndarray:
        return basis.expressions[term]({position: q, velocity: np.ones_like(q)})

    return partial(antiderivative, height)


def _central(
    integral: Callable[[np.ndarray], np.ndarray], q: np.ndarray, step: float, profile: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    below, middle, above = np.split(integral(np.concatenate([q - step, q, q + step])), 3)
    return middle - ((above + below) / 2 - middle) * profile, (above - below) / (2 * step)


def _interval_weights(
    t: Float[np.ndarray, " samples"], windows: Windows
) -> Float[np.ndarray, "windows width"]:
    """What the window's derivative gives for a force of 1 from each sample to the next."""
    t, order = t[windows.rows] - t[windows.rows[:, :1]], len(windows.weights) - 1
    # A force from t[k] onwards moves the state by (t - t[k]) ** order / order!.
    onwards = sum(
        math.comb(order, power)
        * (-t) ** (order - power)
        * np.cumsum((windows.weights[-1] * t**power)[:, ::-1], axis=1)[:, ::-1]
        for power in range(order + 1)
    )
    return -np.diff(onwards, axis=1, append=0) / math.factorial(order)
