"""Whether the equations describe a recording at all, and what would mend them.

An input may act later than it is logged, a term may be missing, or a sample may be faulty.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from spade_jax._text import counted, flags, percent, printable, quoted
from spade_jax.dynamics._faults import wild_samples
from spade_jax.dynamics._weak_form.fitting import FitSettings, Held, WindowFit, fit_windows
from spade_jax.dynamics._weak_form.terms import (
    jumps_of,
    knot_spacing,
    spline_slope,
    staircase_weights,
)
from spade_jax.dynamics._weak_form.tuning import (
    DELAY_EVIDENCE,
    HIGHEST_DEGREE,
    HOLD_EVIDENCE,
    LEAST_MISFIT,
    LONGEST_DELAY,
    MISFIT_LEVEL,
    MOST_MONOMIALS,
    SUSPICION,
)
from spade_jax.dynamics._weak_form.windows import find_stretches
from spade_jax.dynamics.recording import Recording
from spade_jax.features import Basis, polynomial
from spade_jax.features.expression import parse_terms
from spade_jax.features.tree import backticked

Delays = Float[np.ndarray, " inputs"]
# The noise of a poor fit is misjudged, so the search is repeated under that of each better one.
DELAY_ROUNDS = 3
# A window blurs an input over about an eighth of its width, so no delay hides between these.
TRIES_PER_WINDOW = 8
TINY = np.finfo(float).tiny


MOST_NUMBERS, MOST_NAMED = 2 * 10**7, 3
# What the terms leave of a monomial is rounding if it is under this share of its length.
ROUNDING = 1e-10
# Of monomials that explain about as much, those of low degree are named first.
SIMPLICITY = 0.95


OPENING = "The model does not fit the recording, so the verdict may be wrong."
# A single term is worth naming if it explains this share of the residuals.
NOTABLE_TERM = 0.2


class Misfit(NamedTuple):
    """Why a model does not fit."""

    faulty_samples: list[str]
    causes: list[str]  # in the model itself
    delays: dict[str, float]
    noise: Float[np.ndarray, " measured"]  # of the measurements, without the model's own error

    @property
    def warnings(self) -> list[str]:
        if not self.causes:
            return list(self.faulty_samples)
        return [*self.faulty_samples, " ".join([OPENING, *self.causes])]


class Delayed(NamedTuple):
    """The samples by which each input acts late, and the fit with the inputs moved so."""

    delays: Delays
    fit: WindowFit

    @property
    def score(self) -> float:
        """The deviance, with a price on each delay that is not a whole number of samples."""
        return self.fit.whitened.deviance + DELAY_EVIDENCE * np.count_nonzero(self.delays % 1)


class Candidate(NamedTuple):
    """A monomial in one state's equation, and the share of the residuals that it explains alone."""

    term: str
    state: str
    share: float


class MissingTerms(NamedTuple):
    """The evidence that monomials explain the residuals."""

    p_value: float
    share: float  # of the residual sum of squares, beyond what chance would give
    gain: float  # the fall in deviance that this stands for
    best: list[Candidate]


def find_misfit(basis: Basis, recording: Recording, fit: WindowFit, holdings: list[Held]) -> Misfit:
    """Look for late inputs, faulty samples and missing terms. Each can pass for the others."""
    missing, delays = missing_terms(basis, fit), {}
    if (better := better_with_delays(basis, fit, holdings)) is not None:
        delayed, gain = better
        remaining = missing_terms(basis, delayed.fit)
        if not (missing and remaining) or missing.gain < gain:
            pairs = zip(basis.inputs, delayed.delays.tolist(), strict=True)
            delays = {name: delay for name, delay in pairs if delay}
            missing, fit, recording = remaining, delayed.fit, delayed.fit.used
    causes = [_delay_warning(name, delay) for name, delay in delays.items()]
    faulty = wild_samples(recording, basis.inputs)
    if not faulty and missing is not None:
        causes.append(_missing_terms_warning(missing))
        return Misfit(faulty, causes, delays, fit.choices.scatter)
    return Misfit(faulty, causes, delays, fit.whitened.noise)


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
    rough = _better_delays(shifter, Delayed(none, fit), DELAY_EVIDENCE / 2)
    if not rough.any() and np.array_equal(fit.choices.held, holdings[0]):
        return None
    with suppress(ValueError):  # the shift leaves too little of the recording
        shifter.trim(rough, fit.choices.width)
        found = [_refined(shifter, rough, fit.choices._replace(held=held)) for held in holdings]
        scores = [delayed.score + HOLD_EVIDENCE * rank for rank, delayed in enumerate(found)]
        best = found[np.argmin(scores)]
        gain = shifter.fit(none, fit.choices).score - best.fit.whitened.deviance
        if gain > DELAY_EVIDENCE and best.delays.any():
            return best, gain
    return None


def missing_terms(basis: Basis, fit: WindowFit) -> MissingTerms | None:
    """The monomials in the states and inputs that the residuals ask for, if any.

    The fit estimates its noise from its residuals, so a missing term passes for noise. But noise is
    never a function of the states: this is Ramsey's test, with the monomials up to each degree.
    """
    remainder, states = fit.whitened.remainder, fit.used.names
    candidates, degrees = _candidates(basis, fit)
    if not degrees.size:
        return None
    columns = remainder.whitened(fit.windows.means[0] @ candidates(_denoised_points(basis, fit)))
    columns /= np.maximum(np.linalg.norm(columns, axis=0), TINY)
    span, residual = np.linalg.qr(remainder.design)[0], remainder.residual
    for _ in range(2):  # once would leave rounding errors that lie along the terms
        columns -= span @ (span.T @ columns)
    df, total = len(span) - span.shape[1], residual @ residual

    def f_test(explained: float, added: int) -> tuple[float, float]:
        # As in the test itself, data that are cleaner than the levels get no smaller errors.
        variance = max((total - explained) / (df - added), 1)
        p_value = special.fdtrc(added, df - added, explained / added / variance)
        return float(p_value), (explained - added * variance) / total

    lengths = np.linalg.norm(columns, axis=0)
    alone = (residual @ columns / np.where(lengths > ROUNDING, lengths, np.inf)) ** 2
    p_value, share = f_test(alone.max(), 1)
    tests, degrees = [(p_value * len(alone), share)], np.tile(degrees, len(states))
    for degree in np.unique(degrees):
        chosen = degrees <= degree
        if 1 < chosen.sum() <= df * 2 / 3:
            directions, sizes, _ = np.linalg.svd(columns[:, chosen], full_matrices=False)
            if len(along := residual @ directions[:, sizes > ROUNDING]):
                tests.append(f_test(along @ along, len(along)))
    p_value, share = min(tests, key=lambda test: (test[0], -test[1]))
    p_value *= len(tests)  # Bonferroni's bound
    labels = [(term, state) for state in states for term in candidates.terms]
    ranked = np.argsort(-alone * SIMPLICITY**degrees)[:MOST_NAMED]
    best = [Candidate(labels[k][0], labels[k][1], alone[k] / total) for k in ranked]
    if share < LEAST_MISFIT:
        return None
    if MISFIT_LEVEL < p_value < SUSPICION and fit.whitened.process_noise.any():
        p_value = _refitted_p_value(
            basis, fit, [candidate.term for candidate in best], len(candidates.terms)
        )
    if p_value > MISFIT_LEVEL:
        return None
    return MissingTerms(p_value, share, -df * np.log1p(-share), best)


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

    def fit(self, delays: Delays, choices: FitSettings) -> Delayed:
        moved = self.recording.take(self.rows)._replace(u=self.inputs(delays))
        return Delayed(delays, fit_windows(self.basis, moved, choices))


def _refined(shifter: _Shifter, delays: Delays, choices: FitSettings) -> Delayed:
    best = shifter.fit(delays, choices)
    for _ in range(DELAY_ROUNDS):
        delays = _better_delays(shifter, best, DELAY_EVIDENCE)
        if np.array_equal(delays, best.delays):
            break
        if (other := shifter.fit(delays, choices)).score >= best.score:
            break
        best = other
    return best


def _better_delays(shifter: _Shifter, start: Delayed, evidence: float) -> Delays:
    """A better delay for each input in turn, under the noise of the fit at the start."""
    delays, width = start.delays.copy(), start.fit.choices.width
    longest = min(LONGEST_DELAY * width, np.bincount(shifter.recording.trial).max() // 3)
    tries = range(-width, longest + 1, max(width // TRIES_PER_WINDOW, 1))
    for index, present in enumerate(start.delays):
        deviance = _deviance_by_delay(shifter, start, delays, index)
        delays[index] = _best_delay(deviance, round(present), tries, evidence)
    return delays


def _best_delay(
    deviance: Callable[[float], float], start: int, tries: range, evidence: float
) -> float:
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


def _deviance_by_delay(
    shifter: _Shifter, start: Delayed, delays: Delays, index: int
) -> Callable[[float], float]:
    """The deviance as a function of one input's delay, by least squares with fixed whitening."""
    basis = shifter.basis
    choices, used, windows, terms, whitened = start.fit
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


def _refitted_p_value(basis: Basis, fit: WindowFit, terms: list[str], candidates: int) -> float:
    """The p-value of the likelihood ratio for the best terms, with the noise estimated afresh.

    Process noise that was fitted to a misfit plays it down, which hides it in a short recording.
    """
    added, bounds = parse_terms(dict.fromkeys(terms)), [1.0]
    for count in range(1, len(added) + 1):
        larger = Basis(basis.states, basis.expressions + added[:count], basis.inputs)
        with suppress(ValueError):  # the data cannot separate so many terms
            other = fit_windows(larger, fit.used, fit.choices).whitened
            # Bartlett's correction, since there are few rows.
            gain = (fit.whitened.full_deviance - other.full_deviance) * (
                1 - other.Phi.shape[1] / len(other.z)
            )
            chance = special.chdtrc(count * len(fit.used.names), max(gain, 0))
            bounds.append(chance * math.comb(candidates, count) * len(added))
    return float(min(bounds))


def _candidates(basis: Basis, fit: WindowFit) -> tuple[Basis, Int[np.ndarray, " terms"]]:
    """The monomials that the basis lacks, as far as they are affordable, and their degrees."""
    samples, equations = fit.used.x.shape
    each = max(samples, len(fit.whitened.z) * equations)
    most = min(MOST_MONOMIALS, len(basis.terms) + MOST_NUMBERS / each)
    counts = [math.comb(len(basis.variables) + k, k) for k in range(HIGHEST_DEGREE + 1)]
    highest = max(sum(count <= most for count in counts) - 1, 1)
    monomials = polynomial(basis.states, highest, basis.inputs).expressions
    present = {term.key for term in basis.expressions}
    absent = [k for k, term in enumerate(monomials) if term.key not in present]
    candidates = Basis(basis.states, tuple(monomials[k] for k in absent), basis.inputs)
    return candidates, np.searchsorted(counts, absent, "right")


def _denoised_points(basis: Basis, fit: WindowFit) -> Float[np.ndarray, "samples variables"]:
    """The states without the noise that is in the residuals, which would explain them."""
    used, windows = fit.used, fit.windows
    x = used.x - fit.whitened.remainder.errors
    states = [x]
    if len(basis.states) > len(used.names):
        spacing = knot_spacing(used.x, used.t, windows, fit.choices.scatter)
        states.append(spline_slope(x, used.t, windows, spacing))
    points = np.hstack([*states, used.u])
    return points / np.maximum(abs(points).max(axis=0), TINY)


def _delay_warning(name: str, delay: float) -> str:
    whole, part = int(delay // 1), delay % 1
    amount = f"{abs(delay):g} samples" if part else counted(abs(whole), "sample")
    column = printable(backticked(name))
    moved = f"lag({column}, {whole})"
    if part:
        moved = f"{1 - part:.1f}*{moved} + {part:.1f}*lag({column}, {whole + 1})"
    remedy = f'Allow for that with --inputs "{column} = {moved}".'
    if not flags.get():
        source = f"i {'-' if delay > 0 else '+'} {abs(delay):g}"
        remedy = f"Shift that input, so that sample i holds its value at sample {source}."
    if delay > 0:
        timing = "after it is logged, as with a delay or a slow actuator"
    else:
        timing = "before it is logged, as with a delay in the logger"
    return f"It fits far better if the input {quoted(name)} acts {amount} {timing}. {remedy}"


def _missing_terms_warning(missing: MissingTerms) -> str:
    remedy = "Add terms, or measure the other state."
    if named := [candidate for candidate in missing.best if candidate.share > NOTABLE_TERM]:
        shares = (
            f"{quoted(candidate.term)} for {quoted(candidate.state)} ({percent(candidate.share)})"
            for candidate in named
        )
        remedy = f"Add terms. These explain the most by themselves: {', '.join(shares)}."
    chance = f"p = {missing.p_value:.2g}" if missing.p_value > 1e-99 else "p < 1e-99"
    return (
        f"A term or a state may be missing: {percent(missing.share)} of what the fit takes for "
        f"noise is a function of the motion ({chance}). That can hide a violation, or fake one. "
        f"{remedy}"
    )
