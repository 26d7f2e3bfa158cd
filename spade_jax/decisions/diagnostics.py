"""Do the residuals contradict the test's assumptions of equal variance and independence?"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, special

from spade_jax.decisions.reduction import Reduced, Rows

# The chance of each warning when its assumption holds.
LEVEL = 0.01
# With many rows, a correlation too weak to disturb the test would still be significant.
LEAST_CORRELATION = 0.05
SAMPLE_ROWS = 5000
FEWEST_SPARE_ROWS = 8


@dataclass(frozen=True)
class Residuals:
    """The free fit's weighted residuals. Checks run on first use, from copies of the data."""

    values: Float[np.ndarray, "n responses"]
    fitted: Float[np.ndarray, "n responses"]  # in the response's units, without weights
    exact: Bool[np.ndarray, " responses"]  # nothing but rounding error
    sample: Int[np.ndarray, " s"]
    sample_design: Float[np.ndarray, "s q"]
    sample_root_weights: Float[np.ndarray, " s"]

    @classmethod
    def of(cls, rows: Rows, reduced: Reduced, exact: np.ndarray) -> "Residuals":
        """Keep what the checks need: the design of a few thousand rows at most."""
        count = len(rows.design)
        # A random sample cannot fall in step with a periodic design, as a stride could.
        sample = np.sort(np.random.default_rng(0).choice(count, min(count, SAMPLE_ROWS), False))
        roots = np.ones(count) if rows.root_weights is None else rows.root_weights
        fitted = rows.responses - reduced.residuals / roots[:, None]
        design = rows.design[sample].astype(np.float64, copy=False)
        return cls(reduced.residuals, fitted, exact, sample, design, roots[sample])

    @cached_property
    def unequal_variance(self) -> float | None:
        """The p-value of Koenker's test, if it is significant.

        The squared residuals are regressed on the terms, and again on the fit and the leverage,
        which catch noise that grows on both sides of the data's centre.
        """
        design = _unit(self.sample_design * self.sample_root_weights[:, None])
        leverage = np.sum(np.linalg.qr(design)[0] ** 2, axis=1)
        usable = leverage < 1 - 1e-8
        # A cause with a few huge values would hang the test on the residuals of those rows.
        tamed = [np.log(leverage + leverage.mean()), np.log(self.sample_root_weights)]
        p_values = []
        for response in self._noisy:
            values = _unit(self.values[self.sample, response])[usable]
            squares = values**2 / (1 - leverage[usable])
            fitted = _unit(self.fitted[self.sample, response])
            shape = [fitted, (fitted - fitted.mean()) ** 2, *tamed]
            for causes in self.sample_design, np.column_stack(shape):
                p_values.append(_koenker(squares, causes[usable]))
        smallest = min(p_values, default=1.0) * len(p_values)
        return smallest if p_values and smallest < LEVEL else None

    @cached_property
    def serial_correlation(self) -> float | None:
        """The strongest correlation between successive residuals, if it is significant."""
        unit = _unit(self.values[:, self._noisy])
        correlations = np.sum(unit[1:] * unit[:-1], axis=0) / np.sum(unit**2, axis=0)
        # Fitting smooth terms to independent noise leaves a negative correlation, down to -q/n.
        count, size = len(unit), self.sample_design.shape[1]
        return _significant(correlations, np.where(correlations < 0, size / count, 0), count)

    @cached_property
    def response_correlation(self) -> float | None:
        """The strongest correlation between two responses' residuals, if it is significant."""
        unit = _unit(self.values[:, self._noisy])
        unit /= np.linalg.norm(unit, axis=0)
        correlations = (unit.T @ unit)[np.triu_indices(unit.shape[1], 1)]
        return _significant(correlations, 0.0, len(unit) - self.sample_design.shape[1])

    @property
    def _noisy(self) -> np.ndarray:
        """The responses that have residuals worth checking."""
        enough = len(self.values) - self.sample_design.shape[1] >= FEWEST_SPARE_ROWS
        return np.flatnonzero(~self.exact & enough)


def _significant(
    correlations: np.ndarray, allowance: np.ndarray | float, rows: int
) -> float | None:
    if not correlations.size:
        return None
    threshold = -special.ndtri(LEVEL / 2 / correlations.size) / np.sqrt(rows)
    excess = abs(correlations) - allowance - max(threshold, LEAST_CORRELATION)
    return float(correlations[excess.argmax()]) if excess.max() > 0 else None


def _koenker(squares: np.ndarray, causes: np.ndarray) -> float:
    """The p-value of n R-squared, from regressing the squared residuals on the causes."""
    centred, unit = squares - squares.mean(), _unit(causes)
    varying = unit[:, np.ptp(unit, axis=0) > 1e-10]
    if not varying.size or np.ptp(squares) <= 1e-10 * squares.max():
        return 1.0
    directions = linalg.orth(_unit(varying - varying.mean(axis=0)), rcond=1e-10)
    statistic = len(squares) * np.sum((centred @ directions) ** 2) / (centred @ centred)
    return float(special.chdtrc(directions.shape[1], statistic))


def _unit(columns: np.ndarray) -> np.ndarray:
    largest = abs(columns).max(axis=0, initial=0)
    return columns / np.where(largest > 0, largest, 1)
