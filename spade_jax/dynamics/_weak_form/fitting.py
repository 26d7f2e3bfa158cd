"""Fit the averaged equations, choosing the window and whether inputs are held."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spade_jax.dynamics._weak_form.held import is_stepwise, with_held_inputs
from spade_jax.dynamics._weak_form.identifiability import require_identifiable
from spade_jax.dynamics._weak_form.scales import least_noise, sample_noise
from spade_jax.dynamics._weak_form.terms import Terms, average_terms
from spade_jax.dynamics._weak_form.tuning import HOLD_EVIDENCE
from spade_jax.dynamics._weak_form.whitening import Whitened, whiten
from spade_jax.dynamics._weak_form.width import checked_width, narrowed, usual_width
from spade_jax.dynamics._weak_form.windows import Windows, lay_out
from spade_jax.dynamics.recording import Recording
from spade_jax.features import Basis

Held = Bool[np.ndarray, " inputs"]


class Choices(NamedTuple):
    """What is fixed during one fit."""

    width: int
    held: Held
    scatter: Float[np.ndarray, " measured"]  # the white noise that the samples show by themselves
    least_process_noise: Float[np.ndarray, " measured"]


class WindowFit(NamedTuple):
    """The fit of a basis to the samples that its windows cover."""

    choices: Choices
    used: Recording
    windows: Windows
    terms: Terms
    whitened: Whitened


def best_fit(
    basis: Basis, recording: Recording, window: int | None = None, held: Held | None = None
) -> WindowFit:
    """The data decide what is given as None."""
    scatter, stepwise = sample_noise(recording), is_stepwise(recording)
    usual = usual_width(recording, scatter, len(basis.terms))
    width = usual if window is None else checked_width(window, recording, len(basis.terms))
    first = Choices(min(width, usual), stepwise if held is None else held, scatter, 0 * scatter)
    found = fit_windows(basis, recording, first)
    for group in (stepwise, ~stepwise) if held is None else ():
        if group.any():
            other = fit_windows(basis, recording, first._replace(held=found.choices.held ^ group))
            if other.whitened.deviance < found.whitened.deviance - HOLD_EVIDENCE:
                found = other
    if width > usual:
        # Wide windows have too few modes to tell process noise from that of the measurements, and
        # taking one for the other would shrink the standard errors.
        wide = found.choices._replace(width=width, least_process_noise=found.whitened.process_noise)
        return fit_windows(basis, recording, wide)
    if found.whitened.noise_driven and window is None and narrowed(width) < width:
        return fit_windows(basis, recording, found.choices._replace(width=narrowed(width)))
    return found


def fit_windows(basis: Basis, recording: Recording, choices: Choices) -> WindowFit:
    """Average the equations over windows, and whiten them."""
    order = len(basis.states) // len(recording.names)
    used, windows = lay_out(recording, choices.width, order)
    terms = average_terms(basis, used, windows, choices.scatter)
    require_identifiable(terms, basis, windows, choices.scatter)
    response = windows.means[order] @ (used.x - used.x.mean(axis=0))
    if choices.held.any():
        terms = with_held_inputs(terms, basis, used, windows, response, choices.held)
    first = windows.rows[:, 0]
    age = used.t[first] - used.t[np.searchsorted(used.trial, used.trial[first])]
    levels = choices.scatter, least_noise(recording), choices.least_process_noise
    whitened = whiten(terms, response, windows, *levels, age - age.mean())
    return WindowFit(choices, used, windows, terms, whitened)
