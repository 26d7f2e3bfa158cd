"""The terms at each sample, and how the noise of the states moves them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spade_jax._text import quoted
from spade_jax.dynamics._weak_form.scales import noise_profile
from spade_jax.dynamics._weak_form.splines import knot_spacing, slope
from spade_jax.dynamics._weak_form.windows import Windows
from spade_jax.dynamics.recording import Recording
from spade_jax.features import Basis, Expression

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
    """Average the basis over the windows. Velocities that were not measured go by parts, if they
    can, and otherwise come from a spline."""
    x, u, count = recording.x, recording.u, len(recording.names)
    profile = noise_profile(recording, windows.stretches, noise)
    if count == len(basis.states):
        values, slopes = _linearised(basis, np.hstack([x, u]), noise, profile, recording.t)
        return Terms(
            windows.means[0] @ values, [slopes], np.zeros(len(basis.terms), bool), x, profile
        )

    owners = [_owner(term, basis) for term in basis.expressions]
    moving = [not set(basis.states[count:]).isdisjoint(e.variables) for e in basis.expressions]
    smoothed = np.array(moving) & [owner is None for owner in owners]
    velocity, velocity_noise = np.ones_like(x), np.ones(count)
    if smoothed.any():
        spline = recording.t, windows, knot_spacing(x, recording.t, windows, noise)
        # A spline is linear in its data, so white noise shows how much of it the slope passes.
        probe = np.random.default_rng(0).normal(size=(len(x), 1))
        velocity, probe = np.hsplit(slope(np.hstack([x, probe]), *spline), [count])
        velocity_noise = noise * np.sqrt(np.mean(windows.means[0] @ probe**2))
    points, steps = np.hstack([x, velocity, u]), np.append(noise, velocity_noise)
    values, slopes = _linearised(basis, points, steps, np.hstack([profile, profile]), recording.t)
    averages, direct, by_parts = windows.means[0] @ values, slopes[:count], slopes[count:]
    for state, term in np.argwhere(np.broadcast_to(smoothed, (count, len(smoothed)))):
        direct[state, :, term] -= slope(by_parts[state, :, term], *spline)
    for term, state in enumerate(owners):
        if state is not None:
            integral = _integral(basis, term, state)
            direct[:, :, term] = 0
            value, height = _central(integral, x[:, state], noise[state], profile[:, state])
            averages[:, term], by_parts[state, :, term] = windows.means[1] @ value, height
    return Terms(averages, [direct, by_parts], smoothed, np.hstack([x, velocity]), profile)


def _linearised(
    basis: Basis,
    points: Samples,
    noise: Float[np.ndarray, " states"],
    profile: Samples,
    t: np.ndarray,
) -> tuple[Samples, Slopes]:
    """The terms, less the bias that noise gives curved ones, and their slopes in each state.

    Differences over the width of the noise also suit terms with a kink or a jump.
    """
    values = basis(points)
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise ValueError(
            f"The term {quoted(basis.terms[bad[0, 1]])} has no finite value at time "
            f"{t[bad[0, 0]]:.10g}. Mark such samples as missing, or change the term."
        )
    unbiased, slopes = values.copy(), np.empty((len(noise), *values.shape))
    for state, step in enumerate(noise):
        shift = step * np.eye(points.shape[1])[state]
        above, below = basis(points + shift) - values, values - basis(points - shift)
        # At the edge of a term's domain, the side that exists stands for both.
        np.copyto(above, below, where=~np.isfinite(above))
        np.copyto(below, above, where=~np.isfinite(below))
        unbiased -= (above - below) / 2 * profile[:, state, None]
        slopes[state] = (above + below) / (2 * step)
    return unbiased, slopes


def _owner(term: Expression, basis: Basis) -> int | None:
    """The position q for which the term is ``g(q)`` times the velocity of q, if there is one."""
    count = len(basis.states) // 2
    for state, pair in enumerate(zip(basis.states[:count], basis.states[count:], strict=True)):
        if set(term.variables) <= set(pair) and term.degree_in(pair[1]) == 1:
            return state
    return None


def _integral(basis: Basis, term: int, state: int) -> Callable[[np.ndarray], np.ndarray]:
    """The G for which the term is the time derivative of ``G(q)``, up to a constant."""
    position, velocity = basis.states[state], basis.states[len(basis.states) // 2 + state]
    nodes, weights = np.polynomial.legendre.leggauss(3)

    def integral(q: np.ndarray) -> np.ndarray:
        order = np.argsort(q)
        steps = np.diff(q[order])
        points = q[order][:-1, None] + steps[:, None] * (nodes + 1) / 2
        heights = basis.expressions[term]({position: points, velocity: np.ones_like(points)})
        result = np.zeros_like(q)
        result[order[1:]] = np.cumsum(np.nan_to_num(heights) @ weights * steps / 2)
        return result

    return integral


def _central(
    integral: Callable[[np.ndarray], np.ndarray], q: np.ndarray, step: float, profile: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    below, middle, above = np.split(integral(np.concatenate([q - step, q, q + step])), 3)
    return middle - ((above + below) / 2 - middle) * profile, (above - below) / (2 * step)
