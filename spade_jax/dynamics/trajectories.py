"""Noisy states as a regression that the F test is valid for, without differentiating them."""

import warnings
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from jaxtyping import Float

from spade_jax.dynamics.recording import Recording, checked_recording, require_motion
from spade_jax.dynamics.scales import least_noise, sample_noise
from spade_jax.dynamics.terms import average_terms
from spade_jax.dynamics.visibility import require_visible
from spade_jax.dynamics.whitening import whiten
from spade_jax.dynamics.width import choose_width, require_length
from spade_jax.dynamics.windows import lay_out
from spade_jax.features import Basis


@dataclass(frozen=True)
class Summary:
    """How a recording was turned into rows, and the noise that was found in it."""

    trajectories: int
    samples: int  # those that some window covers
    missing: int
    gaps: int
    window: int  # in samples
    window_duration: float
    windows: int
    noise: dict[str, float]  # standard deviation of a measurement
    process_noise: dict[str, float]  # standard deviation added to a state in one unit of time
    smoothed_terms: tuple[str, ...]
    warnings: tuple[str, ...]


def from_trajectories(
    basis: Basis,
    t: Any,
    x: Any,
    *,
    order: int = 1,
    window: int | None = None,
    rate: float | None = None,
) -> tuple[Float[np.ndarray, "rows p"], Float[np.ndarray, " rows"]]:
    Phi, z, summary = weak_form(basis, checked_recording(basis, t, x, order, rate), window)
    for warning in summary.warnings:
        warnings.warn(warning, stacklevel=2)
    return Phi, z


def weak_form(
    basis: Basis, recording: Recording, window: int | None
) -> tuple[Float[np.ndarray, "rows p"], Float[np.ndarray, " rows"], Summary]:
    """Average the equations over windows, and whiten them."""
    order = len(basis.states) // len(recording.names)
    require_length(recording, len(basis.terms))
    require_motion(recording)
    noise = sample_noise(recording)
    width = choose_width(recording, noise, len(basis.terms), window)
    used, windows = lay_out(recording, width, order)
    terms = average_terms(basis, used, windows, noise)
    require_visible(terms, basis.terms, windows, noise)
    response = windows.means[order] @ (used.x - used.x.mean(axis=0))
    whitened = whiten(terms, response, windows, noise, least_noise(recording), 0 * noise)
    trajectories = len(np.unique(used.trial))
    summary = Summary(
        trajectories=trajectories,
        samples=len(used.t),
        missing=recording.missing,
        gaps=len(windows.stretches) - trajectories,
        window=width,
        window_duration=float(width * np.median(windows.spacing)),
        windows=len(windows.rows),
        noise=dict(zip(used.names, whitened.noise.tolist(), strict=True)),
        process_noise=dict(
            zip(basis.states[-len(noise) :], whitened.process_noise.tolist(), strict=True)
        ),
        smoothed_terms=tuple(compress(basis.terms, terms.smoothed)),
        warnings=() if whitened.settled else ("unsettled",),
    )
    return whitened.Phi, whitened.z, summary
