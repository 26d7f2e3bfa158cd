"""Do the residuals contradict the test's assumptions: zero mean, one variance, independence?

The searches for outliers set the worst rows aside one by one, so that none hides another.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, special

from spade_jax.decisions._regression.absorption import Absorbed
from spade_jax.decisions._regression.least_squares import Reduced, Rows, inverse_upper

MOST_ROWS = 20
OUTLIER_LEVEL = 1e-3
FEWEST_DF_LEFT = 3
# The terms are often skewed by design, so they get more room than the noise.
TERM_ALLOWANCE = 2


class Outlier(NamedTuple):
    """A row, and its wild value."""

    row: int
    term: str | None  # None for a response
    value: float
    distance: float  # from the other rows, in their standard deviations


def suspects(rows: Rows, reduced: Reduced, sample: Int[np.ndarray, " s"]) -> Int[np.ndarray, " k"]:
    """The rows outside a random sample that could be wild. Clean data cost no pass over Phi."""
    count, found = len(rows.design), [sample[:0]]
    if len(sample) == count:
        return found[0]
    for residuals, length in zip(reduced.residuals.T, reduced.residual_length, strict=True):
        if max(residuals.max(), -residuals.min()) > 10 * (length / np.sqrt(count)):
            found.append(_largest(abs(residuals)))
    # Each whitened column has length 1. A wild value takes most of that from the other rows.
    whitened = rows.weighted(sample[::5])[0] @ inverse_upper(reduced.upper)
    if np.any(abs(count * np.mean(whitened**2, axis=0) - 1) > 0.25):
        centres = np.median(rows.design[sample].astype(float), axis=0)
        found += [_largest(abs(x - c)) for x, c in zip(rows.design.T, centres, strict=True)]
    return np.setdiff1d(np.concatenate(found), sample)


def outlying_residuals(
    residuals: Float[np.ndarray, " n"], kept: Int[np.ndarray, " k"], basis: Float[np.ndarray, "k q"]
) -> dict[int, float]:
    """Gross studentised residuals, by position in ``kept``. ``basis`` is those rows, whitened."""
    count, df = len(residuals), len(residuals) - basis.shape[1]
    residuals = residuals / abs(residuals).max()
    total = rss = residuals @ residuals
    free = np.maximum(1 - np.sum(basis**2, axis=1), 1e-8)
    worst = _largest(residuals[kept] ** 2 / free)
    errors, covariance = residuals[kept[worst]], np.eye(len(worst)) - basis[worst] @ basis[worst].T
    order, found = [], {}
    for removed in range(1, min(_few(count), df - FEWEST_DF_LEFT) + 1):
        variances = np.diagonal(covariance)
        gains = errors**2 / np.where(variances > 1e-8, variances, np.inf)
        if not gains[row := gains.argmax()]:
            break
        rss = max(rss - gains[row], 1e-14 * total)
        order.append((int(worst[row]), gains[row]))
        bonferroni = -special.stdtrit(df - removed, OUTLIER_LEVEL / 2 / math.comb(count, removed))
        variance = rss / (df - removed)
        if gains[row] > max(_limit(count), bonferroni) ** 2 * variance:
            found = {place: math.sqrt(gain / variance) for place, gain in order}
        step = covariance[row] / variances[row]
        errors, covariance = (
            errors - step * errors[row],
            covariance - np.outer(step, covariance[row]),
        )
    return found


def outlying_values(column: Float[np.ndarray, " k"], count: int) -> dict[int, float]:
    """Values far from the rest of a term, by position. The column is drawn from ``count`` rows."""
    sizes = abs(column - np.median(column))
    if not np.median(sizes):  # a term that marks a few rows is meant to single them out
        return {}
    order = np.argsort(sizes)
    spreads = np.hypot.accumulate(sizes[order]) / np.sqrt(np.arange(1, len(sizes) + 1))
    for first in range(len(sizes) - _few(count), len(sizes)):
        if sizes[order[first]] > TERM_ALLOWANCE * _limit(count) * spreads[first - 1]:
            return {int(row): sizes[row] / spreads[first - 1] for row in order[first:][::-1]}
    return {}


def _limit(count: int) -> float:
    """Even Student's t with 3 degrees of freedom goes this far in only about 1% of data sets."""
    return max(15, 4 * count ** (1 / 3))


def _few(count: int) -> int:
    return min(MOST_ROWS, count // 6)


def _largest(sizes: np.ndarray) -> np.ndarray:
    return np.argpartition(sizes, -min(MOST_ROWS, len(sizes)))[-MOST_ROWS:]


# The chance of each warning when its assumption holds.
LEVEL = 0.01
# Correlated noise also moves the mean, so this check asks for more.
OFFSET_LEVEL = 0.001
# With many rows, a correlation too weak to disturb the test would still be significant.
LEAST_CORRELATION = 0.05
SAMPLE_ROWS = 5000
FEWEST_RESIDUAL_DF = 8


@dataclass(frozen=True)
class Residuals:
    """The free fit's weighted residuals. Checks run on first use, from copies of the data."""

    values: Float[np.ndarray, "n responses"]
    fitted: Float[np.ndarray, "n responses"]  # in the response's units, without weights
    exact: Bool[np.ndarray, " responses"]  # nothing but rounding error
    sample: Int[np.ndarray, " s"]
    suspects: Int[np.ndarray, " k"]  # rows outside the sample that could be outliers
    kept: Rows  # the sample, then the suspects
    upper: Float[np.ndarray, "q q"]
    terms: tuple[str, ...]
    used: Bool[np.ndarray, " given"]  # which of the rows given have a weight
    places: dict[int, str] = field(default_factory=dict)  # of the outliers, if in a table
    successive: Int[np.ndarray, "2 pairs"] | None = None  # by default, neighbouring rows
    absorbed: Absorbed | None = None
    # The columns of a Jacobian are not data, so none is an outlier and none is missing.
    has_measured_terms: bool = True
    is_seen_through_noise: bool = False  # the rows are successive snapshots from noisy sensors
    nested: int = 0  # the terms that are zero outside one cluster

    @classmethod
    def of(
        cls,
        rows: Rows,
        reduced: Reduced,
        exact: np.ndarray,
        terms: Sequence[str],
        used: np.ndarray,
        successive: np.ndarray | None = None,
    ) -> "Residuals":
        """Keep what the checks need: the design of a few thousand rows at most."""
        count = len(rows.design)
        # A random sample cannot fall in step with a periodic design, as a stride could.
        sample = np.sort(np.random.default_rng(0).choice(count, min(count, SAMPLE_ROWS), False))
        roots = np.ones(count) if rows.root_weights is None else rows.root_weights
        fitted = rows.responses - reduced.residuals / roots[:, None]
        others = suspects(rows, reduced, sample)
        both = np.append(sample, others)
        design = rows.design[both].astype(np.float64, copy=False)
        kept = Rows(design, rows.responses[both], roots[both])
        return cls(
            reduced.residuals,
            fitted,
            exact,
            sample,
            others,
            kept,
            reduced.upper,
            (*terms,),
            used,
            successive=successive,
        )

    @property
    def coefficient_count(self) -> int:
        """Those of each response, with any absorbed levels."""
        return len(self.terms) + (self.absorbed.others if self.absorbed else 0)

    def weighted(self, values: Float[np.ndarray, "s k"]) -> Float[np.ndarray, "s k"]:
        """Values on the sample's rows, weighted as the residuals are."""
        return values * np.asarray(self.kept.root_weights)[: len(self.sample), None]

    @property
    def sample_design(self) -> Float[np.ndarray, "s q"]:
        """The terms on the sample's rows, without weights."""
        return self.kept.design[: len(self.sample)]

    @property
    def sample_root_weights(self) -> Float[np.ndarray, " s"]:
        """What each row of the sample is multiplied by."""
        assert self.kept.root_weights is not None
        return self.kept.root_weights[: len(self.sample)]

    @cached_property
    def outliers(self) -> list[Outlier]:
        """The rows that dominate the fit, if a few do, numbered as they were given."""
        rows = np.append(self.sample, self.suspects)
        found: dict[int, Outlier] = {}
        given = np.flatnonzero(self.used)[rows].tolist()
        # A wild term spoils its row's residual too, so the terms are blamed first.
        named = self.terms[: -self.absorbed.columns] if self.absorbed else self.terms
        if not self.has_measured_terms:
            named = ()
        for term, column in zip(named, self.kept.design.T, strict=False):
            for at, distance in outlying_values(column, len(self.values)).items():
                found.setdefault(at, Outlier(given[at], term, column[at], distance))
        basis = self.kept.weighted(slice(None))[0] @ inverse_upper(self.upper)
        for response in np.flatnonzero(~self.exact):
            for at, distance in outlying_residuals(self.values[:, response], rows, basis).items():
                value = self.kept.responses[at, response]
                found.setdefault(at, Outlier(given[at], None, value, distance))
        return list(found.values())

    @cached_property
    def offset(self) -> float | None:
        """The t statistic that a constant term would get, if there is none and it is large."""
        if not self.has_measured_terms:
            return None
        roots = _unit(self.sample_root_weights)
        span = np.linalg.qr(_unit(self.sample_design * roots[:, None]))[0]
        constant = roots - span @ (roots @ span)
        length, df = np.linalg.norm(constant), len(span) - span.shape[1] - 1
        if length < 1e-6 * np.linalg.norm(roots) or not self._noisy.size:
            return None
        values = _unit(self.values[self.sample][:, self._noisy])
        along = constant @ values / length
        rest = np.linalg.norm(values - np.outer(constant / length, along), axis=0)
        t = float(np.max(abs(along) * np.sqrt(df) / np.maximum(rest, 1e-16)))
        return t if t > -special.stdtrit(df, OFFSET_LEVEL / 2 / len(along)) else None

    @cached_property
    def unequal_variance(self) -> float | None:
        """The p-value of Koenker's test, if it is significant.

        The squared residuals are regressed on the terms, and again on the fit and the leverage,
        which catch noise that grows on both sides of the data's centre.
        """
        if not self._noisy.size:
            return None
        design = _unit(self.sample_design * self.sample_root_weights[:, None])
        leverage = np.sum(np.linalg.qr(design)[0] ** 2, axis=1)
        if self.absorbed:
            leverage += self.absorbed.leverage[self.sample]
        usable = leverage < 1 - 1e-8
        # A cause with a few huge values would hang the test on the residuals of those rows.
        tamed = [np.log(leverage + leverage.mean()), np.log(self.sample_root_weights)]
        p_values, terms = [], _directions(self.sample_design[usable])
        for response in self._noisy:
            values = _unit(self.values[self.sample, response])[usable]
            squares = values**2 / (1 - leverage[usable])
            fitted = _unit(self.fitted[self.sample, response])
            shape = [fitted, (fitted - fitted.mean()) ** 2, *tamed]
            for directions in terms, _directions(np.column_stack(shape)[usable]):
                p_values.append(_koenker(squares, directions))
        smallest = min(p_values, default=1.0) * len(p_values)
        return smallest if p_values and smallest < LEVEL else None

    @cached_property
    def serial_correlation(self) -> float | None:
        """The strongest correlation between successive residuals, if it is significant."""
        unit = _unit(self.values[:, self._noisy])
        earlier, later = (unit[:-1], unit[1:]) if self.successive is None else unit[self.successive]
        pairs = len(later) + 1
        correlations = np.sum(earlier * later, axis=0) / np.sum(unit**2, axis=0) * len(unit) / pairs
        # Fitting smooth terms to independent noise leaves a negative correlation, down to -q/n.
        count, size = len(unit), self.coefficient_count
        return _significant(correlations, np.where(correlations < 0, size / count, 0), pairs)

    @cached_property
    def response_correlation(self) -> float | None:
        """The strongest correlation between two responses' residuals, if it is significant."""
        unit = _unit(self.values[:, self._noisy])
        unit /= np.linalg.norm(unit, axis=0)
        correlations = (unit.T @ unit)[np.triu_indices(unit.shape[1], 1)]
        return _significant(correlations, 0.0, len(unit) - self.coefficient_count)

    @property
    def _noisy(self) -> np.ndarray:
        """The responses that have residuals worth checking."""
        enough = len(self.values) - self.coefficient_count >= FEWEST_RESIDUAL_DF
        return np.flatnonzero(~self.exact & enough)


def shows_sensor_noise(rows: Rows, reduced: Reduced) -> bool:
    """Whether each row's responses are the next row's terms, and were measured with noise.

    With ``x' = A x`` and noise v in the sensors, a residual is ``v' - A v``. It then runs against
    ``A`` times the residual before it, which noise in the dynamics does not.
    """
    later, earlier = (
        rows.design[1:SAMPLE_ROWS],
        rows.responses[: SAMPLE_ROWS - 1][: len(rows.design) - 1],
    )
    if len(later) < FEWEST_RESIDUAL_DF:
        return False
    probes = np.linspace(0, len(later) - 1, 5).astype(int)
    columns = np.sum([earlier[at][:, None] == later[at] for at in probes], axis=0).argmax(axis=1)
    follows = np.flatnonzero((later[:, columns] == earlier).all(axis=1))
    if len(follows) < len(later) / 2 or len(np.unique(earlier[:, 0])) < len(later) / 10:
        return False
    step = linalg.solve_triangular(reduced.upper, reduced.whitened)[columns]
    scale = np.hypot.reduce(reduced.residuals)
    carried = reduced.residuals[follows] @ step / scale
    products = np.sum(reduced.residuals[follows + 1] / scale * carried, axis=1)
    return bool(products.sum() < special.ndtri(OFFSET_LEVEL) * np.linalg.norm(products))


def nested_columns(design: np.ndarray, clusters: Int[np.ndarray, " n"]) -> int:
    """How many terms are zero outside one cluster, as a unit's own level is."""
    return sum(np.ptp(clusters[column != 0]) == 0 for column in design.T if column.any())


def _significant(
    correlations: np.ndarray, allowance: np.ndarray | float, rows: int
) -> float | None:
    if not correlations.size:
        return None
    threshold = -special.ndtri(LEVEL / 2 / correlations.size) / np.sqrt(rows)
    excess = abs(correlations) - allowance - max(threshold, LEAST_CORRELATION)
    return float(correlations[excess.argmax()]) if excess.max() > 0 else None


def _directions(causes: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span how the causes vary."""
    unit = _unit(causes)
    varying = unit[:, np.ptp(unit, axis=0) > 1e-10]
    return (
        linalg.orth(_unit(varying - varying.mean(axis=0)), rcond=1e-10) if varying.size else varying
    )


def _koenker(squares: np.ndarray, directions: np.ndarray) -> float:
    """The p-value of n R-squared, from regressing the squared residuals on these directions."""
    if not directions.size or np.ptp(squares) <= 1e-10 * squares.max():
        return 1.0
    centred = squares - squares.mean()
    statistic = len(squares) * np.sum((centred @ directions) ** 2) / (centred @ centred)
    return float(special.chdtrc(directions.shape[1], statistic))


def _unit(columns: np.ndarray) -> np.ndarray:
    largest = abs(columns).max(axis=0, initial=0)
    return columns / np.where(largest > 0, largest, 1)
