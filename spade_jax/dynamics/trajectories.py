"""Noisy states as a regression that the F test is valid for, without differentiating them."""

import warnings
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spade_jax.dynamics._weak_form.identifiability import require_identifiable
from spade_jax.dynamics._weak_form.scales import least_noise, require_motion, sample_noise
from spade_jax.dynamics._weak_form.terms import Terms, average_terms
from spade_jax.dynamics._weak_form.tuning import NARROWEST
from spade_jax.dynamics._weak_form.whitening import Whitened, whiten
from spade_jax.dynamics._weak_form.width import checked_width, narrowed, require_length, usual_width
from spade_jax.dynamics._weak_form.windows import Windows, lay_out
from spade_jax.dynamics.recording import Recording, checked_recording
from spade_jax.features import Basis

NOTABLE_SHARE = 0.1


@dataclass(frozen=True)
class Summary:
    """How a recording was turned into rows, and the noise that was found in it."""

    trajectories: int
    unused_trajectories: int  # too short for a window
    samples: int  # those that some window covers
    missing: int  # left out for a missing value
    uncovered: int  # complete, but in no window
    gaps: int  # too long for a window to bridge
    window: int  # in samples
    window_duration: float
    windows: int
    noise: dict[str, float]  # standard deviation of a measurement
    process_noise: dict[str, float]  # standard deviation added to a state in one unit of time
    smoothed_terms: tuple[str, ...]
    settled: bool

    @property
    def warnings(self) -> list[str]:
        """What casts doubt on the rows, whatever is decided from them."""
        found = []
        if not self.settled:
            found.append(
                "The estimates of the noise did not settle, so the p-value is approximate. A term "
                "is probably missing, or the data are too noisy for this many terms."
            )
        if self.unused_trajectories:
            found.append(
                f"Left out {self.unused_trajectories:,} of the trajectories, too short for a "
                f"window of {self.window} samples. A misspelt trial label makes such a one."
            )
        if self.uncovered > NOTABLE_SHARE * self.samples:
            found.append(
                f"{self.uncovered:,} samples are in no window, since gaps or joins break them into "
                f"short runs. A window narrower than {self.window} may use them."
            )
        return found


class WeakForm(NamedTuple):
    """The regression, and the longest unbroken run of the samples that it rests on."""

    Phi: Float[np.ndarray, "rows p"]
    z: Float[np.ndarray, " rows"]
    summary: Summary
    longest: Recording


def from_trajectories(
    basis: Basis,
    t: Any,
    x: Any,
    *,
    order: int = 1,
    window: int | None = None,
    rate: float | None = None,
) -> tuple[Float[np.ndarray, "rows p"], Float[np.ndarray, " rows"]]:
    """The regression ``(Phi, z)`` for noisy states, with independent noise of variance one.

    ``t`` and ``x`` are arrays, or lists with one for each trajectory. ``x`` has a column per state
    and then per input, with NaN for a missing value. For even sampling, ``t`` may be None beside a
    ``rate``. ``window`` is a number of samples, and by default is chosen from the data.

    With ``order=2`` the states of the basis are positions and then velocities, and ``x`` holds no
    velocities. The coefficients are those of the accelerations: see ``second_order`` for priors.

    >>> from spade_jax.features import from_terms
    >>> t = np.arange(400) / 20
    >>> q = np.cos(2 * t) + np.random.default_rng(0).normal(scale=0.01, size=400)
    >>> Phi, z = from_trajectories(from_terms("q, v", "q, v"), t, q, order=2)
    >>> (np.linalg.lstsq(Phi, z)[0].round(1) + 0).tolist()
    [-4.0, 0.0]
    """
    form = weak_form(basis, checked_recording(basis, t, x, order, rate), window)
    for warning in form.summary.warnings:
        warnings.warn(warning, stacklevel=2)
    return form.Phi, form.z


def weak_form(basis: Basis, recording: Recording, window: int | None = None) -> WeakForm:
    """Average the equations over windows, and whiten them."""
    require_length(recording, len(basis.terms), NARROWEST)
    require_motion(recording)
    noise = sample_noise(recording)
    usual = usual_width(recording, noise, len(basis.terms))
    width = usual if window is None else checked_width(window, recording, len(basis.terms))
    process_noise = np.zeros_like(noise)
    if width > usual:
        # Wide windows have too few modes to tell process noise from that of the measurements, and
        # taking one for the other would shrink the standard errors.
        process_noise = _whitened(basis, recording, usual, noise, process_noise)[-1].process_noise
    used, windows, terms, whitened = _whitened(basis, recording, width, noise, process_noise)
    if whitened.noise_driven and window is None and (narrow := narrowed(width)) < width:
        width = narrow
        used, windows, terms, whitened = _whitened(basis, recording, width, noise, process_noise)
    trajectories = len(np.unique(used.trial))
    summary = Summary(
        trajectories=trajectories,
        unused_trajectories=len(np.unique(recording.trial)) - trajectories,
        samples=len(used.t),
        missing=recording.missing,
        uncovered=len(recording.t) - len(used.t),
        gaps=len(windows.stretches) - trajectories,
        window=width,
        window_duration=float(width * np.median(windows.spacing)),
        windows=len(windows.rows),
        noise=dict(zip(used.names, whitened.noise.tolist(), strict=True)),
        process_noise=dict(
            zip(basis.states[-len(noise) :], whitened.process_noise.tolist(), strict=True)
        ),
        smoothed_terms=tuple(compress(basis.terms, terms.smoothed)),
        settled=whitened.settled,
    )
    longest = max(windows.stretches, key=lambda stretch: stretch.stop - stretch.start)
    return WeakForm(whitened.Phi, whitened.z, summary, used.take(longest))


def _whitened(
    basis: Basis,
    recording: Recording,
    width: int,
    noise: Float[np.ndarray, " measured"],
    least_process_noise: Float[np.ndarray, " measured"],
) -> tuple[Recording, Windows, Terms, Whitened]:
    order = len(basis.states) // len(recording.names)
    used, windows = lay_out(recording, width, order)
    terms = average_terms(basis, used, windows, noise)
    require_identifiable(terms, basis, windows, noise)
    response = windows.means[order] @ (used.x - used.x.mean(axis=0))
    whitened = whiten(terms, response, windows, noise, least_noise(recording), least_process_noise)
    return used, windows, terms, whitened
