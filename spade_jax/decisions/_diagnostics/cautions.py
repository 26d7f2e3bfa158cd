"""Reasons to doubt a result's test, each with the option to use instead."""

from spade_jax._text import quoted
from spade_jax.decisions._diagnostics.residuals import Residuals
from spade_jax.decisions._summary.estimates import Estimates

# Below these counts per constraint, the sandwich tests reject a true prior far too often.
CLUSTERS_PER_CONSTRAINT = 20
ROWS_PER_CONSTRAINT = 100
MOST_NAMED = 3


def cautions(result: Estimates, constraints: int) -> list[str]:
    """Everything that speaks against the test's assumptions or its accuracy."""
    found = []
    if not result.noise_free:
        found = _residual_cautions(result) + _size_cautions(result, constraints)
    if result.inaccurate:
        found.append(
            "The terms are nearly collinear, so fewer than 8 digits of the coefficients may be "
            "right. Centre the variables before taking powers, or drop a term."
        )
    if result.residuals.exact.any() and not result.noise_free:
        found.append(
            "A response is fitted exactly. Equations on it alone that hold still count as degrees "
            "of freedom, which weakens the test: leave that response out."
        )
    return found


def _option(covariance: str) -> str:
    return f'covariance="{covariance}" (--covariance {covariance})'


def _outlier_caution(residuals: Residuals) -> str:
    named, count = [], len(residuals.outliers)
    for row, term, value, distance in residuals.outliers[:MOST_NAMED]:
        place = residuals.places.get(row, f"row {row} (counted from 0)")
        what = "the response" if term is None else f"the term {quoted(term)}"
        rest = "the fit of the other rows" if term is None else "its other values"
        named.append(
            f"at {place} {what} is {value:.6g}, which is {distance:.3g} standard deviations "
            f"from {rest}"
        )
    subject = "One row dominates" if count == 1 else f"{count} rows dominate"
    more = f"; and {count - MOST_NAMED} more" if count > MOST_NAMED else ""
    return (
        f"{subject} the fit, so the verdict may be wrong: {'; '.join(named)}{more}. Look for a "
        "slip or a code for a missing value, and correct it or leave the row out."
    )


def _residual_cautions(result: Estimates) -> list[str]:
    residuals, classical, found = result.residuals, result.covariance == "classical", []
    if residuals.outliers:
        found.append(_outlier_caution(residuals))
    if (t := residuals.offset) is not None:
        found.append(
            f"The residuals' mean is not zero (t = {t:.3g}), so the constant term 1 may be "
            "missing. Add it to the terms, or a column of ones to Phi, before you try another "
            "covariance."
        )
    if classical and (p_value := residuals.unequal_variance) is not None:
        found.append(
            f"The residuals have unequal variance (Koenker's test, p = {p_value:.2g}), which can "
            f"make the p-value wrong. Use {_option('hc3')}, or give weights."
        )
    independent = result.covariance not in ("hac", "cluster")
    if independent and (correlation := residuals.serial_correlation) is not None:
        found.append(
            f"The residuals show serial correlation ({correlation:.2f} between successive rows), "
            f"which can make the p-value wrong. If the rows are in time order use {_option('hac')}"
            f", and if they come in groups {_option('cluster')}. Otherwise a term may be missing."
        )
    if classical and (correlation := residuals.response_correlation) is not None:
        found.append(
            f"The residuals of two responses are correlated ({correlation:.2f}), which matters "
            f"for a prior that spans both. Use {_option('hc3')}."
        )
    return found


def _size_cautions(result: Estimates, count: int) -> list[str]:
    liberal = "so this test rejects a true prior too often"
    if result.clusters is not None and result.clusters < CLUSTERS_PER_CONSTRAINT * count:
        return [
            f"There are only {result.clusters} clusters, {liberal}. Do not trust a narrow "
            f"rejection with fewer than {CLUSTERS_PER_CONSTRAINT} clusters per constraint."
        ]
    few_rows = result.rows < ROWS_PER_CONSTRAINT * count
    if few_rows and result.covariance in ("hc0", "hc1", "hc2"):
        return [f"There are few rows per constraint, {liberal}. Use {_option('hc3')}."]
    if few_rows and result.covariance == "hac":
        return [f"There are few rows per constraint, {liberal}. Do not trust a narrow rejection."]
    return []
