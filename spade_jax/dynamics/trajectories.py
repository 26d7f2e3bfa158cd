"""Noisy states as a regression that the F test is valid for, without differentiating them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spade_jax._text import Objection, listed, suggestion, warn
from spade_jax.dynamics._faults import differenced_columns
from spade_jax.dynamics._misfit import find_misfit
from spade_jax.dynamics._weak_form.fitting import best_fit, require_room
from spade_jax.dynamics._weak_form.scales import require_motion
from spade_jax.dynamics._weak_form.terms import is_stepwise
from spade_jax.dynamics._weak_form.tuning import NARROWEST
from spade_jax.dynamics._weak_form.windows import require_length
from spade_jax.dynamics.recording import Recording, checked_recording
from spade_jax.features import Basis
from spade_jax.features.tree import split_list

NOTABLE_SHARE = 0.1
DRIFT_LEVEL = 1e-3

Hold = bool | str | Sequence[str] | None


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
    held_inputs: tuple[str, ...] = ()  # taken as constant from each sample to the next
    growing_noise: tuple[str, ...] = ()  # states whose noise grows with their size
    drift: float = 1.0  # the p-value for coefficients that change along a trajectory
    fits: bool = True  # False if a term is missing or an input acts late
    delays: dict[str, float] = field(default_factory=dict)  # the samples by which each acts late
    scatter: dict[str, float] = field(default_factory=dict)  # the white noise, without a model
    faults: tuple[str, ...] = field(default=(), repr=False)

    @property
    def warnings(self) -> list[str]:
        """What casts doubt on the rows, whatever is decided from them."""
        found: list[str] = list(self.faults)
        if self.drift < DRIFT_LEVEL and not found:
            found.append(
                f"The coefficients change along the trajectory (p = {self.drift:.2g}), so a state "
                "may be missing, such as a partner that takes up energy and so passes for "
                "damping. A missing term or a drifting apparatus does the same. Measure the "
                "other state, or add terms."
            )
        if not self.settled:
            found.append(
                "The estimates of the noise did not settle, so the p-value is approximate. A term "
                "is probably missing, or the data are too noisy for this many terms."
            )
        found = list(map(Objection, found))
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
    times: Float[np.ndarray, " windows"]


def from_trajectories(
    basis: Basis,
    t: Any,
    x: Any,
    *,
    order: int = 1,
    window: int | None = None,
    rate: float | None = None,
    hold: Hold = None,
) -> tuple[Float[np.ndarray, "rows p"], Float[np.ndarray, " rows"]]:
    """The regression for noisy states, with independent noise of variance one.

    Args:
        basis: The terms, in the states and any inputs.
        t: The times, as numbers or dates, or a list with those of each trajectory. It is None
            beside a ``rate``.
        x: A column for each state and then each input, with NaN for a missing value, or a table
            with those columns. A list holds several trajectories.
        order: With 2, the states of the basis are positions and then velocities, and ``x`` holds no
            velocities.
        window: The samples in a window, chosen from the data by default.
        rate: The samples in a unit of time, for even sampling.
        hold: Whether the inputs are held from each sample to the next, or the names of those that
            are. The data decide by default.

    Returns:
        ``(Phi, z)`` for ``fit``. At second order the coefficients are those of the accelerations:
        see ``second_order`` for priors.

    >>> from spade_jax.features import from_terms
    >>> t = np.arange(400) / 20
    >>> q = np.cos(2 * t) + np.random.default_rng(0).normal(scale=0.01, size=400)
    >>> Phi, z = from_trajectories(from_terms("q, v", "q, v"), t, q, order=2)
    >>> (np.linalg.lstsq(Phi, z)[0].round(1) + 0).tolist()
    [-4.0, 0.0]
    """
    form = weak_form(basis, usable_recording(basis, t, x, order, rate), window, hold)
    for warning in form.summary.warnings:
        warn(warning)
    return form.Phi, form.z


def usable_recording(basis: Basis, t: Any, x: Any, order: int, rate: float | None) -> Recording:
    """``checked_recording``, and the refusals that take no time."""
    recording = checked_recording(basis, t, x, order, rate)
    require_length(recording, len(basis.terms), NARROWEST)
    require_room(basis, recording)
    require_motion(recording)
    return recording


def regression_rows(basis: Basis, recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    """The rows of ``weak_form`` without its checks, for a study that reads no warning."""
    whitened = best_fit(basis, recording).whitened
    return whitened.Phi, whitened.z


def weak_form(
    basis: Basis, recording: Recording, window: int | None = None, hold: Hold = None
) -> WeakForm:
    """The best fit, with the checks of the recording and of the model."""
    stated = None if hold is None else _checked_hold(hold, basis)
    fit, stepwise = best_fit(basis, recording, window, stated), is_stepwise(recording)
    choices, used, windows, terms, whitened = fit
    width, held, scatter = choices.width, choices.held, choices.scatter
    longest = used.take(max(windows.stretches, key=lambda stretch: stretch.stop - stretch.start))
    holdings = [stepwise if stated is None else stated]
    if stated is None and not stepwise.all():  # an input that never rests may still be held
        holdings.append(np.ones_like(stepwise))
    misfit = find_misfit(basis, recording, fit, holdings)
    faults = differenced_columns(longest) if len(recording.names) == len(basis.states) else []
    faults += misfit.warnings
    loose = list(compress(basis.inputs, stepwise & ~held))
    if hold is None and loose and not misfit.causes:
        faults.append(
            f"The input {listed(loose)} jumps, but holding it from each sample fits worse than "
            "letting it jump between samples, as was done. If it is logged at the end of the step "
            'in which it acts, move it a row up, as with --inputs "u = lag(u, -1)".'
        )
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
        noise=dict(zip(used.names, misfit.noise.tolist(), strict=True)),
        process_noise=dict(
            zip(basis.states[-len(scatter) :], whitened.process_noise.tolist(), strict=True)
        ),
        smoothed_terms=tuple(compress(basis.terms, terms.smoothed)),
        settled=whitened.settled,
        held_inputs=tuple(compress(basis.inputs, held)),
        growing_noise=tuple(compress(used.names, np.ptp(terms.profile, axis=0))),
        drift=whitened.drift,
        fits=not misfit.causes,
        delays=misfit.delays,
        scatter=dict(zip(used.names, scatter.tolist(), strict=True)),
        faults=tuple(faults),
    )
    return WeakForm(whitened.Phi, whitened.z, summary, longest, used.t[windows.rows[:, width // 2]])


def _checked_hold(hold: Hold, basis: Basis) -> Bool[np.ndarray, " inputs"]:
    if isinstance(hold, bool):
        if hold and not basis.inputs:
            raise ValueError("hold is for inputs, and there are none. Name them, or leave it out.")
        return np.full(len(basis.inputs), hold)
    names = [
        name.strip("`") for name in (split_list(hold) if isinstance(hold, str) else hold or ())
    ]
    if unknown := [name for name in names if name not in basis.inputs]:
        raise ValueError(
            f"hold names {listed(unknown)}, which is no input. "
            f"{suggestion(unknown[0], basis.inputs)}"
        )
    return np.isin(basis.inputs, names)
