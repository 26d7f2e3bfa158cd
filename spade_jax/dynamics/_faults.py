"""Faults that a recording shows before any model: a wild sample, or a column made from another."""

from itertools import permutations

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from spade_jax._text import quoted
from spade_jax.dynamics._weak_form.scales import least_noise
from spade_jax.dynamics.recording import Recording

# As for the rows of a table: even heavy tails seldom go so many standard deviations.
WILD = 15
MOST_NAMED, MOST_SAMPLES = 3, 3000
# The samples on each side that a filter is taken to use.
REACH = 5
# Independent noise leaves about 1 here, and a difference only its rounding.
UNEXPLAINED = 0.3


def wild_samples(recording: Recording, inputs: tuple[str, ...]) -> list[str]:
    """A warning of any samples that stand far from their neighbours and from the noise."""
    t, steps = recording.t, np.diff(recording.t)
    uneven = (np.diff(recording.trial) != 0) | (steps > 1.5 * np.median(steps))
    # A jump in an input kinks the states, which is no fault.
    jumps = (abs(np.diff(recording.u, axis=0)) > 0.1 * np.ptp(recording.u, axis=0)).any(axis=1)
    found = []
    columns = zip((*recording.names, *inputs), (*recording.x.T, *recording.u.T), strict=True)
    for column, (name, x) in enumerate(columns):
        is_state = column < len(recording.names)
        excused = ndimage.maximum_filter1d(np.append(uneven | (jumps & is_state), False), 2 * REACH)
        # An input may do anything within its usual range.
        least = (
            least_noise(recording)[column] if is_state else np.ptp(np.quantile(x, [0.02, 0.98])) / 5
        )
        if not least:
            continue
        distances = np.where(excused, 0, _departures(t, x, least))
        peaks = (distances > WILD) & (distances == ndimage.maximum_filter1d(distances, 2 * REACH))
        found += [(distances[row], name, row, x[row]) for row in np.flatnonzero(peaks)]
    if not found:
        return []
    named = []
    for _, name, row, value in sorted(found, reverse=True)[:MOST_NAMED]:
        place = f"at time {t[row]:.10g}"
        if recording.trial[-1]:
            place += f" of trajectory {recording.trial[row] + 1}"
        named.append(f"{place} {quoted(name)} is {value:.6g}")
    subject = "One sample stands" if len(found) == 1 else f"{len(found)} samples stand"
    return [
        f"{subject} far from the rest and may dominate the fit, so the verdict may be wrong: "
        f"{'; '.join(named)}. Look for a slip, a knock or a code for a missing value. Mark the "
        "sample as missing, or start a new trajectory there."
    ]


def differenced_columns(recording: Recording) -> list[str]:
    """A warning if one state's noise is a difference of another's, on an unbroken recording."""
    t, x = recording.t[:MOST_SAMPLES], recording.x[:MOST_SAMPLES]
    if len(t) < 12 * REACH:
        return []
    rates = sliding_window_view(np.diff(x, axis=0) / np.diff(t)[:, None], 2 * REACH, axis=0)
    values = sliding_window_view(x, 2 * REACH + 1, axis=0)
    spans = (t[2:] - t[:-2])[REACH - 1 : 1 - REACH, None]
    central = (values[..., REACH + 1] - values[..., REACH - 1]) / spans
    gradient = np.gradient(x, t, axis=0)[REACH:-REACH]
    for q, v in permutations(range(x.shape[1]), 2):
        suspect = values[:, v, REACH]
        if _residual_std(suspect, central[:, q]) > 0.9 * suspect.std():
            continue
        noise = _residual_std(suspect, np.delete(values[:, v], REACH, axis=1))
        shared = (
            noise > least_noise(recording)[v]
            and _residual_std(suspect, rates[:, q], central[:, q], gradient[:, q])
            < UNEXPLAINED * noise
        )
        # Without noise, a one-sided difference still shows by its lag.
        sides = sorted(_residual_std(suspect, rates[:, q, side]) for side in (REACH - 1, REACH))
        if shared or sides[0] < 0.01 * sides[1]:
            position, velocity = quoted(recording.names[q]), quoted(recording.names[v])
            return [
                f"{velocity} looks like a difference of {position}, and not a measurement of its "
                "own. Its lag and its shared noise can pass for friction, so do not trust this "
                f"verdict. Leave {velocity} out, and fit the positions alone with order=2 "
                "(--order 2)."
            ]
    return []


def _departures(t: np.ndarray, x: np.ndarray, least: float) -> Float[np.ndarray, " samples"]:
    """How far each sample is from the cubic through its neighbours, over what is usual there."""
    offsets, centre = (-2, -1, 1, 2), np.arange(2, len(x) - 2)
    misfit = x[centre].copy()
    with np.errstate(all="ignore"):
        for offset in offsets:
            others = [t[centre + other] for other in offsets if other != offset]
            lagrange = np.prod((t[centre] - others) / (t[centre + offset] - others), axis=0)
            misfit -= x[centre + offset] * lagrange
    misfit = np.pad(abs(np.nan_to_num(misfit, posinf=0, neginf=0)), 2)
    nearby = ndimage.percentile_filter(misfit, 68, 8 * REACH, mode="mirror")
    return misfit / np.maximum(nearby, max(np.quantile(misfit, 0.9) / 1.64, least))


def _residual_std(response: np.ndarray, *terms: np.ndarray) -> float:
    """The standard deviation that least squares on the terms and a constant leaves."""
    design, response = np.column_stack(terms), response - response.mean()
    design = design - design.mean(axis=0)
    return float(np.std(response - design @ np.linalg.lstsq(design, response)[0]))
