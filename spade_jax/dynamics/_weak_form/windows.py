"""Overlapping windows: how wide they are, and weights that average a signal and its derivatives.

A window is OVERLAP cells of equally many samples, and one starts at every cell, so each window
shares samples with only its nearest neighbours.
"""

from itertools import pairwise
from numbers import Integral
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import legendre
from scipy import ndimage, sparse

from spade_jax._text import quoted
from spade_jax.dynamics._weak_form.scales import samples_per_cycle
from spade_jax.dynamics._weak_form.tuning import (
    BUMP_POWER,
    CYCLE_SHARE,
    EXACT_DEGREE,
    FEWEST_PER_CYCLE,
    FEWEST_RESIDUAL_WINDOWS,
    LONGEST_GAP,
    NARROWEST,
    NARROWING,
    OVERLAP,
    SHORTEST_BREAK,
    TRAJECTORY_SHARE,
    USUAL_NARROWEST,
)
from spade_jax.dynamics.recording import Recording

BATCH_SAMPLES = 2**17


class Windows(NamedTuple):
    """``means[k] @ signal`` is the weighted mean of the signal's k-th derivative in each window."""

    rows: Int[np.ndarray, "windows width"]
    weights: Float[np.ndarray, "derivatives windows width"]
    means: list[sparse.csr_array]
    stretches: list[slice]
    spacing: Float[np.ndarray, " samples"]  # the time that each sample stands for

    def overlaps(self, lag: int) -> np.ndarray:
        """Whether each window shares samples with the one ``lag`` places later."""
        first, cell = self.rows[:, 0], self.rows.shape[1] // OVERLAP
        return first[lag:] - first[: len(first) - lag] == lag * cell


def find_stretches(recording: Recording, width: int) -> list[slice]:
    """The runs of samples without a join or a long gap, trimmed at both ends to whole cells."""
    steps, joins = np.diff(recording.t), np.diff(recording.trial) != 0
    steps[joins] = np.median(steps[~joins])
    # Where the rate changes, the slower side says what an ordinary step is.
    sides = [ndimage.median_filter(steps, 15, origin=origin, mode="mirror") for origin in (-7, 7)]
    gaps = steps > max(LONGEST_GAP * width, SHORTEST_BREAK) * np.maximum(*sides)
    edges = [0, *(np.flatnonzero(joins | gaps) + 1).tolist(), len(recording.t)]
    stretches = []
    for start, stop in pairwise(edges):
        excess = (stop - start) % (width // OVERLAP)
        if stop - start >= width:
            stretches.append(slice(start + excess // 2, stop - excess + excess // 2))
    return stretches


def first_rows(stretches: list[slice], width: int) -> Int[np.ndarray, " windows"]:
    """The sample at which each window starts."""
    starts = [np.arange(s.start, s.stop - width + 1, width // OVERLAP) for s in stretches]
    return np.concatenate([np.zeros(0, int), *starts])


def lay_out(recording: Recording, width: int, order: int) -> tuple[Recording, Windows]:
    """The samples that windows of this width cover, and those windows."""
    found = find_stretches(recording, width)
    used = recording.take(np.concatenate([np.arange(s.start, s.stop) for s in found]))
    edges = np.cumsum([0, *(s.stop - s.start for s in found)]).tolist()
    stretches = [slice(*pair) for pair in pairwise(edges)]
    rows = first_rows(stretches, width)[:, None] + np.arange(width)
    t = used.t[rows] - used.t[rows[:, :1]]
    if np.ptp(t, axis=0).max() <= 1e-8 * t[0, 1]:
        weights = np.repeat(_weights(t[:1], order), len(t), axis=1)
    else:
        batches = np.array_split(t, min(1 + t.size // BATCH_SAMPLES, len(t)))
        weights = np.concatenate([_weights(batch, order) for batch in batches], axis=1)
    places = (rows.ravel(), np.arange(len(rows) + 1) * width)
    shape = len(rows), len(used.t)
    means = [sparse.csr_array((derivative.ravel(), *places), shape) for derivative in weights]
    spacing = np.concatenate([np.gradient(used.t[stretch]) for stretch in stretches])
    return used, Windows(rows, weights, means, stretches, spacing)


def require_length(recording: Recording, terms: int, width: int) -> None:
    """Refuse data that hold too few windows to fit the terms and estimate the noise."""
    needed, count = terms + FEWEST_RESIDUAL_WINDOWS, _window_count(recording, width)
    if count >= needed:
        return
    samples = (needed + OVERLAP - 1) * width // OVERLAP
    remedy = "Record for longer or more often."
    if width > NARROWEST:
        remedy = "Record for longer or more often, or narrow the window."
    raise ValueError(
        f"The data are too short for a verdict: {len(recording.t):,} complete samples hold {count} "
        f"windows of {width}, and {terms} terms need {needed}.\nThat takes {samples:,} samples in "
        f"one unbroken trajectory, and more in several. {remedy}"
    )


def checked_width(given: int, recording: Recording, terms: int) -> int:
    """The user's width, in whole cells."""
    if not isinstance(given, Integral) or given < NARROWEST:
        raise ValueError(f"The window is {given!r}. Give a count of samples, {NARROWEST} or more.")
    width = whole_cells(given)
    require_length(recording, terms, width)
    return width


def usual_width(recording: Recording, noise: Float[np.ndarray, " measured"], terms: int) -> int:
    """A share of the fastest state's cycle, or less if the trajectories are short."""
    cycles = samples_per_cycle(recording, noise)
    if cycles.min() < FEWEST_PER_CYCLE:
        raise ValueError(
            f"The sampling is too coarse for a verdict: {quoted(recording.names[cycles.argmin()])} "
            f"has fewer than {FEWEST_PER_CYCLE} samples a cycle, or is mostly noise.\n"
            "Sample more often, or leave that state out."
        )
    typical = np.median(np.bincount(recording.trial)[recording.trial])
    width = whole_cells(
        min(max(CYCLE_SHARE * cycles.min(), USUAL_NARROWEST), TRAJECTORY_SHARE * typical)
    )
    while width > NARROWEST and _window_count(recording, width) < 3 * (
        terms + FEWEST_RESIDUAL_WINDOWS
    ):
        width = whole_cells(min(0.8 * width, width - OVERLAP))
    return width


def narrowed(width: int) -> int:
    """The width for motion that noise drives, whose bias grows with the window."""
    return whole_cells(max(width / NARROWING, USUAL_NARROWEST))


def exact_degree(width: int) -> int:
    """The degree of the polynomials that a window of this width differentiates exactly."""
    return min(EXACT_DEGREE, width // 2 + 2)


def made_exact(
    weights: Float[np.ndarray, "derivatives windows width"],
    s: Float[np.ndarray, "windows width"],
    degree: int,
) -> Float[np.ndarray, "derivatives windows width"]:
    """The least change in the weights at s, from -1 to 1, that differentiates polynomials exactly.

    The trapezoid rule alone is accurate only on many even samples.
    """
    polynomials = np.ascontiguousarray(legendre.legvander(s, degree))
    moments = weights.swapaxes(0, 1) @ polynomials
    slope = np.pad(legendre.legder(np.eye(degree + 1)), ((0, 1), (0, 0)))
    wanted = np.stack(
        [moments[:, 0] @ np.linalg.matrix_power(slope, k) for k in range(len(weights))], 1
    )
    tapered = (polynomials * ((1 - s * s) ** 2)[..., None]).mT
    change = np.linalg.solve(tapered @ polynomials, (wanted - moments).mT).mT @ tapered
    return weights + change.swapaxes(0, 1)


def whole_cells(width: float) -> int:
    return max(OVERLAP * round(width / OVERLAP), NARROWEST)


def _weights(
    t: Float[np.ndarray, "windows width"], order: int
) -> Float[np.ndarray, "derivatives windows width"]:
    """The bump ``(1 - s**2)**6``, with derivatives moved onto it by parts."""
    margin = (t[:, -1:] - t[:, :1]) / (t.shape[1] - 1) / 2
    half = (t[:, -1:] - t[:, :1]) / 2 + margin
    s = (t - t[:, :1] + margin) / half - 1
    dome, p = 1 - s * s, BUMP_POWER
    taper = dome * dome
    bumps = np.stack([taper, 2 * p * s * dome, 2 * p * ((2 * p - 1) * s * s - 1)][: order + 1])
    weights = bumps * (dome ** (p - 2) * np.gradient(s, axis=1))
    weights /= weights[0].sum(axis=1, keepdims=True)
    degree = exact_degree(t.shape[1])
    return made_exact(weights, s, degree) / half ** np.arange(order + 1)[:, None, None]


def _window_count(recording: Recording, width: int) -> int:
    if np.bincount(recording.trial).max(initial=0) < width:
        return 0
    return len(first_rows(find_stretches(recording, width), width))
