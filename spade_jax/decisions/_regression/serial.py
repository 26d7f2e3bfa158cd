"""The generalised fit under autoregressive noise, on rows that may have gaps."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from spade_jax._checks import require_memory
from spade_jax._compile import quick_jit
from spade_jax.decisions._regression.covariance import on_timeline
from spade_jax.kernels import Factor, Status
from spade_jax.kernels.covariances.autoregression import (
    Autoregression,
    fit_autoregression,
    highest_order,
    lagged_products,
)

# Each missing row is a coefficient to estimate.
MOST_MISSING = 500
FEWEST_RESIDUAL_DF = 5


def _fitted(series: Array, orders: Array, highest: int, skipped: int) -> Autoregression:
    return fit_autoregression(lagged_products(series, highest), len(series), orders, skipped)


_fit = quick_jit(_fitted, "highest", "skipped")


def generalised_fit(
    ordinary: Factor,
    design: Float[np.ndarray, "n q"],
    residuals: Float[np.ndarray, "n r"],
    used: Bool[np.ndarray, " given"],
    order: int | None,
) -> Autoregression:
    """The fit at the given order or the best, with a factor in the ordinary one's coordinates."""
    (count, size), responses = design.shape, residuals.shape[1]
    if responses > 1:
        raise ValueError("The covariance 'ar' is for one response. Fit each alone, or use 'hac'.")
    if count - size < FEWEST_RESIDUAL_DF + (order or 0):
        raise ValueError(
            f"{count} rows for {size} coefficients are too few to estimate serial correlation.\n"
            "Add rows, or drop terms."
        )
    missing = np.flatnonzero(on_timeline(np.ones(count), used) == 0)
    if len(missing) > MOST_MISSING:
        raise ValueError(
            f"{len(missing):,} rows are missing within the series, and the covariance 'ar' allows "
            f"{MOST_MISSING}.\nFit a stretch with fewer gaps, or use 'hac'."
        )
    series = on_timeline(np.hstack([design, residuals]), used)
    require_memory(3 * len(series) * (len(missing) + size), "The covariance 'ar'", "Use 'hac'.")
    marks = np.arange(len(series))[:, None] == missing
    highest = highest_order(count - size) if order is None else max(order, 1)
    orders = np.arange(1, highest + 1) if order is None else np.array([order])
    found: Any = _fit(np.hstack([marks, series]), orders, highest=highest, skipped=len(missing))
    if found.factor.status >= Status.SINGULAR:
        raise ValueError(
            "The residuals are so smooth that no autoregression describes them as noise.\nA term "
            "is probably missing: look at the residuals, and add it."
        )
    own = found.factor
    factor = ordinary._replace(
        lower=ordinary.lower @ own.lower,
        whitened=ordinary.whitened @ own.lower + own.whitened,
        rss=own.rss,
    )
    return found._replace(factor=factor)


def innovations(
    residuals: Float[np.ndarray, "n 1"], fit: Autoregression, used: Bool[np.ndarray, " given"]
) -> Float[np.ndarray, "n 1"]:
    """What the earlier residuals do not predict. A row that lacks them is only rescaled."""
    weights = np.append(1, -fit.coefficients[: int(fit.order)])
    present = on_timeline(np.ones(len(residuals)), used) > 0
    series = np.where(present, on_timeline(residuals[:, 0], used), np.nan)
    filtered = np.convolve(
        np.pad(series, (len(weights) - 1, 0), constant_values=np.nan), weights, "valid"
    )[present]
    rescaled = residuals[:, 0] * np.sqrt(fit.factor.rss / np.sum(residuals**2))
    return np.where(np.isnan(filtered), rescaled, filtered)[:, None]
