"""Whether the equations fit better when an input acts later, or earlier, than it is logged."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spade_jax.dynamics._weak_form.fitting import Choices, Held, WindowFit, fit_windows
from spade_jax.dynamics._weak_form.held import jumps_of, staircase_weights
from spade_jax.dynamics._weak_form.tuning import DELAY_EVIDENCE, HOLD_EVIDENCE, LONGEST_DELAY
from spade_jax.dynamics._weak_form.windows import find_stretches
from spade_jax.dynamics.recording import Recording
from spade_jax.features import Basis

Delays = Float[np.ndarray, " inputs"]
# The noise of a poor fit is misjudged, so the search is repeated under that of each better one.
ROUNDS = 3
# A window blurs an input over about an eighth of its width, so no delay hides between these.
TRIES_PER_WINDOW = 8
TINY = np.finfo(float).tiny


class Delayed(NamedTuple):
    """The samples by which each input acts late, and the fit with the inputs moved so."""

    delays: Delays
    fit: WindowFit

    @property
    def score(self) -> float:
        """The deviance, with a price on each delay that is not a whole number of samples."""
        return self.fit.whitened.deviance + DELAY_EVIDENCE * np.count_nonzero(self.delays % 1)


class _Shifter:
    """Moves the inputs of a recording along its steps, and fits some of its rows."""

    def __init__(self, basis: Basis, recording: Recording) -> None:
        steps, trial = np.diff(recording.t), recording.trial
        usual = np.median(steps[np.diff(trial) == 0])
        self.basis, self.recording = basis, recording
        self.rows: Int[np.ndarray, " kept"] = np.arange(len(trial))
        self.clock = np.append(0, np.cumsum(np.maximum(np.round(steps / usual), 1)))
        self.first = self.clock[np.searchsorted(trial, trial)]
        self.last = self.clock[np.searchsorted(trial, trial, "right") - 1]

    def inputs(self, delays: Delays) -> Float[np.ndarray, "kept inputs"]:
        """Those of so many steps before. A trajectory's first stands for any earlier one."""
        sources = np.clip(self.clock - delays[:, None], self.first, self.last)[:, self.rows]
        pairs = zip(sources, self.recording.u.T, strict=True)
        return np.column_stack([np.interp(source, self.clock, u) for source, u in pairs])

    def trim(self, delays: Delays, width: int) -> None:
        """Keep the rows whose inputs are known under these delays, and under nearby ones."""
        early, late = self.clock - max(delays.max(), 0) - 2, self.clock - min(delays.min(), 0) + 2
        known = np.flatnonzero((early >= self.first) & (late <= self.last))
        stretches = find_stretches(self.recording.take(known), width)
        self.rows = np.concatenate([known[stretch] for stretch in stretches])

    def fit(self, delays: Delays, choices: Choices) -> Delayed:
        moved = self.recording.take(self.rows)._replace(u=self.inputs(delays))
        return Delayed(delays, fit_windows(self.basis, moved, choices))


def better_with_delays(
    basis: Basis, fit: WindowFit, holdings: list[Held]
) -> tuple[Delayed, float] | None:
    """The delays and the fall in deviance that they bring, if it is large.

    Holding an input delays it by half a step, so each of the ``holdings`` is tried, the likeliest
    first.
    """
    if not basis.uses_input.any():
        return None
    shifter, none = _Shifter(basis, fit.used), np.zeros(len(basis.inputs))
    # This search takes the poor fit's noise as given, so it understates the evidence.
    rough = _search(shifter, Delayed(none, fit), DELAY_EVIDENCE / 2)
    if not rough.any() and np.array_equal(fit.choices.held, holdings[0]):
        return None
    with suppress(ValueError):  # the shift leaves too little of the recording
        shifter.trim(rough, fit.choices.width)
        found = [_refined(shifter, rough, fit.choices._replace(held=own)) for own in holdings]
        best = found[np.argmin([own.score + HOLD_EVIDENCE * k for k, own in enumerate(found)])]
        gain = shifter.fit(none, fit.choices).score - best.fit.whitened.deviance
        if gain > DELAY_EVIDENCE and best.delays.any():
            return best, gain
    return None


def _refined(shifter: _Shifter, delays: Delays, choices: Choices) -> Delayed:
    best = shifter.fit(delays, choices)
    for _ in range(ROUNDS):
        if np.array_equal(delays := _search(shifter, best, DELAY_EVIDENCE), best.delays):
            break
        if (other := shifter.fit(delays, choices)).score >= best.score:
            break
        best = other
    return best


def _search(shifter: _Shifter, start: Delayed, evidence: float) -> Delays:
    """A better delay for each input in turn, under the noise of the fit at the start."""
    delays, width = start.delays.copy(), start.fit.choices.width
    longest = min(LONGEST_DELAY * width, np.bincount(shifter.recording.trial).max() // 3)
    tries = range(-width, longest + 1, max(width // TRIES_PER_WINDOW, 1))
    for index, present in enumerate(start.delays):
        deviance = _deviance(shifter, start, delays, index)
        delays[index] = _lowest(deviance, round(present), tries, evidence)
    return delays


def _lowest(deviance: Callable[[float], float], start: int, tries: range, evidence: float) -> float:
    """A periodic input fits as well a period later, so a nearer or rounder delay is preferred."""

    def descend(delay: int) -> int:
        while (lower := min((delay, delay - 1, delay + 1), key=deviance)) != delay:
            delay = lower
        return delay

    def in_tenths(delay: int) -> float:
        return min((round(delay + tenths / 10, 1) for tenths in range(-9, 10)), key=deviance)

    near, far = descend(start), descend(min(tries, key=deviance))
    found: float = near if start else 0
    for other in near, in_tenths(near), far, in_tenths(far):
        if deviance(other) < deviance(found) - evidence:
            found = other
    return found


def _deviance(
    shifter: _Shifter, start: Delayed, delays: Delays, index: int
) -> Callable[[float], float]:
    """The deviance as a function of one input's delay, by least squares with fixed whitening."""
    basis, (choices, used, windows, terms, whitened) = shifter.basis, start.fit
    driven = Basis(basis.states, tuple(compress(basis.expressions, basis.uses_input)), basis.inputs)
    staircase, remainder = staircase_weights(used.t, windows), whitened.remainder
    moving = np.tile(basis.uses_input, len(used.names))
    span = np.linalg.qr(remainder.design[:, ~moving])[0]

    def averages(u: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(driven(np.hstack([terms.states, u])), posinf=0, neginf=0)
        steps = np.cumsum(jumps_of(driven, terms.states, u, choices.held), axis=0)
        return windows.means[0] @ values + staircase @ steps

    def unexplained(columns: np.ndarray) -> np.ndarray:
        return columns - span @ (span.T @ columns)

    present = averages(used.u)
    response = unexplained(remainder.design @ remainder.theta + remainder.residual)
    # Data that are cleaner than the levels must not magnify the windows' own errors.
    floor = max(len(response) - remainder.residual @ remainder.residual, TINY)

    @lru_cache(8)
    def design(delay: float) -> np.ndarray:
        u = shifter.inputs(np.where(np.arange(len(delays)) == index, delay, delays))
        return unexplained(remainder.design[:, moving] + remainder.whitened(averages(u) - present))

    @cache
    def deviance(delay: float) -> float:
        whole, part = divmod(delay, 1)
        columns = (1 - part) * design(whole) + (part * design(whole + 1) if part else 0)
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), TINY)
        left = response - columns @ np.linalg.lstsq(columns, response)[0]
        return len(left) * float(np.log(left @ left + floor))

    return deviance
