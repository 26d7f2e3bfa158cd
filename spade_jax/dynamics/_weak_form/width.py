"""How many samples a window holds, and whether the data are long and fine enough for any."""

from numbers import Integral

import numpy as np
from jaxtyping import Float

from spade_jax._text import quoted
from spade_jax.dynamics._weak_form.scales import samples_per_cycle
from spade_jax.dynamics._weak_form.tuning import (
    CYCLE_SHARE,
    FEWEST_PER_CYCLE,
    FEWEST_RESIDUAL_WINDOWS,
    NARROWEST,
    NARROWING,
    OVERLAP,
    TRAJECTORY_SHARE,
    USUAL_NARROWEST,
)
from spade_jax.dynamics._weak_form.windows import find_stretches, first_rows
from spade_jax.dynamics.recording import Recording


def require_length(recording: Recording, terms: int, width: int) -> None:
    """Refuse data that hold too few windows to fit the terms and estimate the noise."""
    needed, count = terms + FEWEST_RESIDUAL_WINDOWS, _count(recording, width)
    if count >= needed:
        return
    samples = (needed + OVERLAP - 1) * width // OVERLAP
    remedy = "Record for longer or more often" + (", or narrow the window" * (width > NARROWEST))
    raise ValueError(
        f"The data are too short for a verdict: {len(recording.t):,} complete samples hold {count} "
        f"windows of {width}, and {terms} terms need {needed}.\nThat takes {samples:,} samples in "
        f"one unbroken trajectory, and more in several. {remedy}."
    )


def checked_width(given: int, recording: Recording, terms: int) -> int:
    """The user's width, in whole cells."""
    if not isinstance(given, Integral) or given < NARROWEST:
        raise ValueError(f"The window is {given!r}. Give a count of samples, {NARROWEST} or more.")
    width = _whole_cells(given)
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
    width = _whole_cells(
        min(max(CYCLE_SHARE * cycles.min(), USUAL_NARROWEST), TRAJECTORY_SHARE * typical)
    )
    while width > NARROWEST and _count(recording, width) < 3 * (terms + FEWEST_RESIDUAL_WINDOWS):
        width = _whole_cells(min(0.8 * width, width - OVERLAP))
    return width


def narrowed(width: int) -> int:
    """The width for motion that noise drives, whose bias grows with the window."""
    return _whole_cells(max(width / NARROWING, USUAL_NARROWEST))


def _whole_cells(width: float) -> int:
    return max(OVERLAP * round(width / OVERLAP), NARROWEST)


def _count(recording: Recording, width: int) -> int:
    if np.bincount(recording.trial).max(initial=0) < width:
        return 0
    return len(first_rows(find_stretches(recording, width), width))
