"""Fit the averaged equations, choosing the window and whether inputs are held.

Terms that the motion does not separate are refused, even where noise makes them look independent.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from spade_jax._checks import require_few_coefficients, require_memory
from spade_jax._text import quoted
from spade_jax.dynamics._weak_form.scales import least_noise, sample_noise
from spade_jax.dynamics._weak_form.terms import Terms, average_terms, is_stepwise, with_held_inputs
from spade_jax.dynamics._weak_form.tuning import (
    HOLD_EVIDENCE,
    LEAST_RATIO,
    OVERLAP,
    RATIO_SPREAD,
    USUAL_NARROWEST,
)
from spade_jax.dynamics._weak_form.whitening import Whitened, whiten
from spade_jax.dynamics._weak_form.windows import (
    Windows,
    checked_width,
    lay_out,
    narrowed,
    usual_width,
)
from spade_jax.dynamics.recording import Recording
from spade_jax.features import Basis
from spade_jax.features.collinearity import require_independent, simplest

COLLINEAR_REMEDY = (
    "Drop one of them, or add a trajectory on which that does not hold, such as one at another "
    "amplitude or total."
)
MOST_WINDOWS = 2000
# The search for the terms at fault takes time as the fourth power of their number.
MOST_SEARCHED = 60
TRIGONOMETRIC = {"sin", "cos", "tan"}


Held = Bool[np.ndarray, " inputs"]


class FitSettings(NamedTuple):
    """What is fixed during one fit."""

    width: int
    held: Held
    scatter: Float[np.ndarray, " measured"]  # the white noise that the samples show by themselves
    least_process_noise: Float[np.ndarray, " measured"]


class WindowFit(NamedTuple):
    """The fit of a basis to the samples that its windows cover."""

    choices: FitSettings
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
    first = FitSettings(min(width, usual), stepwise if held is None else held, scatter, 0 * scatter)
    found = fit_windows(basis, recording, first)
    for group in stepwise, ~stepwise:
        if held is None and group.any():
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


def fit_windows(basis: Basis, recording: Recording, choices: FitSettings) -> WindowFit:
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
    whitened = whiten(
        terms,
        response,
        windows,
        noise=choices.scatter,
        least_noise=least_noise(recording),
        least_process_noise=choices.least_process_noise,
        age=age - age.mean(),
    )
    return WindowFit(choices, used, windows, terms, whitened)


def require_room(basis: Basis, recording: Recording) -> None:
    """Refuse a model that is too large, before anything of its size is made."""
    (samples, count), terms = recording.x.shape, len(basis.terms)
    require_few_coefficients(count * terms)
    numbers = samples * terms * (len(basis.states) + 5 + 5 * count**2 * OVERLAP / USUAL_NARROWEST)
    job = f"A fit of {terms:,} terms to {samples:,} samples"
    require_memory(
        numbers, job, "Lower the degree, list the terms that you need, or thin the samples."
    )
    if terms > MOST_SEARCHED and count == len(basis.states):
        chosen = np.random.default_rng(0).permutation(samples)[: max(4 * terms, MOST_WINDOWS)]
        values = basis(np.hstack([recording.x[chosen], recording.u[chosen]]))[:, ~basis.uses_input]
        if np.isfinite(values).all() and len(values) > terms and values.any(axis=0).all():
            require_independent(
                values, list(compress(basis.terms, ~basis.uses_input)), COLLINEAR_REMEDY, 1e-10
            )


def require_identifiable(
    terms: Terms, basis: Basis, windows: Windows, noise: Float[np.ndarray, " measured"]
) -> None:
    """Refuse a combination of terms that varies little more than the noise would make it."""
    names = basis.terms
    require_independent(terms.averages, names, COLLINEAR_REMEDY, tolerance=1e-10)
    count = len(terms.averages)
    signal = np.linalg.qr(terms.averages, mode="r")
    lengths = np.linalg.norm(signal, axis=0)
    blur = count * _noise_covariance(terms, windows, noise) / np.outer(lengths, lengths)
    limit = LEAST_RATIO + RATIO_SPREAD / np.sqrt(count)

    def faintest(group: list[int]) -> tuple[float, np.ndarray]:
        """The noise's share of the least visible combination of some terms, and its weights."""
        inverse = np.linalg.inv(np.linalg.qr((signal / lengths)[:, group], mode="r"))
        shares, directions = linalg.eigh(inverse.T @ blur[np.ix_(group, group)] @ inverse)
        return shares[-1], inverse @ directions[:, -1] / lengths[group]

    if faintest(list(range(len(names))))[0] < 1 / limit:
        return
    if len(names) > MOST_SEARCHED:
        raise ValueError(
            f"The data cannot separate these {len(names):,} terms: a combination of them is lost "
            "in the noise.\nLower the degree, or list the terms that you need."
        )
    visible: list[int] = []
    equations = []
    for term in range(len(names)):
        group = [*visible, term]
        if faintest(group)[0] < 1 / limit:
            visible.append(term)
            continue
        while len(group) > 1:
            smaller = [[k for k in group if k != left_out] for left_out in group[:-1]]
            best = max(smaller, key=lambda candidate: faintest(candidate)[0])
            if faintest(best)[0] < 1 / limit:
                break
            group = best
        if len(group) == 1 and TRIGONOMETRIC & basis.expressions[term].functions:
            raise ValueError(
                f"The term {quoted(names[term])} is lost in the noise. Angles must be in radians: "
                'convert degrees, as in --states "theta = deg2rad(angle)".\nOtherwise drop the '
                "term, or add a trajectory on which it is larger."
            )
        weights = faintest(group)[1]
        rounded = np.array([float(f"{weight:.2g}") for weight in weights / weights[0]])
        equations.append({names[k]: weight for k, weight in zip(group, rounded, strict=True)})
    raise ValueError(
        "The data cannot separate these terms, which are collinear to within the noise: "
        f"{simplest(equations)}.\n{COLLINEAR_REMEDY} Less noise or finer sampling may "
        "also separate them."
    )


def _noise_covariance(
    terms: Terms, windows: Windows, noise: Float[np.ndarray, " measured"]
) -> Float[np.ndarray, "terms terms"]:
    """The covariance that measurement noise gives the terms, in the average window."""
    count = len(windows.rows)
    chosen = np.sort(np.random.default_rng(0).permutation(count)[:MOST_WINDOWS])
    blur = np.zeros((terms.averages.shape[1],) * 2)
    for state, level in enumerate(noise):
        pairs = zip(windows.weights, terms.slopes, strict=False)
        loadings = sum(
            weights[chosen, :, None] * slopes[state, windows.rows[chosen]]
            for weights, slopes in pairs
        )
        loadings = loadings * np.sqrt(terms.profile[windows.rows[chosen], state, None])
        loadings = np.reshape(loadings, (-1, len(blur)))
        blur += level**2 * loadings.T @ loadings / len(chosen)
    return blur
