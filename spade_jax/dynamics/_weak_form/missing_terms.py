"""Whether what the fit took for noise is a function of the states, which noise never is.

The fit estimates its noise from its residuals, so a missing term passes for noise and the fit looks
sound. This is Ramsey's test of specification, with the monomials up to each degree in turn.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from spade_jax.dynamics._weak_form import splines
from spade_jax.dynamics._weak_form.fitting import WindowFit, fit_windows
from spade_jax.dynamics._weak_form.tuning import (
    HIGHEST_DEGREE,
    LEAST_MISFIT,
    MISFIT_LEVEL,
    MOST_MONOMIALS,
    SUSPICION,
)
from spade_jax.features import Basis, polynomial
from spade_jax.features.expression import parse_terms

MOST_NUMBERS, MOST_NAMED = 2 * 10**7, 3
# What the terms leave of a monomial is rounding if it is under this share of its length.
ROUNDING = 1e-10
# Of monomials that explain about as much, those of low degree are named first.
SIMPLICITY = 0.95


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


def missing_terms(basis: Basis, fit: WindowFit) -> MissingTerms | None:
    """The monomials in the states and inputs that the residuals ask for, if any."""
    remainder, states = fit.whitened.remainder, fit.used.names
    candidates, degrees = _candidates(basis, fit)
    if not degrees.size:
        return None
    columns = remainder.whitened(fit.windows.means[0] @ candidates(_points(basis, fit)))
    columns /= np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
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
        if 1 < np.sum(chosen := degrees <= degree) <= df * 2 / 3:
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
        p_value = _refitted(basis, fit, [own.term for own in best], len(candidates.terms))
    if p_value > MISFIT_LEVEL:
        return None
    return MissingTerms(p_value, share, -df * np.log1p(-share), best)


def _refitted(basis: Basis, fit: WindowFit, terms: list[str], candidates: int) -> float:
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


def _points(basis: Basis, fit: WindowFit) -> Float[np.ndarray, "samples variables"]:
    """The states without the noise that is in the residuals, which would explain them."""
    used, windows = fit.used, fit.windows
    states = [x := used.x - fit.whitened.remainder.errors]
    if len(basis.states) > len(used.names):
        spacing = splines.knot_spacing(used.x, used.t, windows, fit.choices.scatter)
        states.append(splines.slope(x, used.t, windows, spacing))
    points = np.hstack([*states, used.u])
    return points / np.maximum(abs(points).max(axis=0), np.finfo(float).tiny)
