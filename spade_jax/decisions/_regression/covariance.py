"""The user's choice of covariance: check it, and estimate it with the kernel."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from spade_jax._checks import checked_choice
from spade_jax._compile import quick_jit
from spade_jax.decisions._regression.inputs import require_one_per_row
from spade_jax.decisions._regression.least_squares import Rows, inverse_upper
from spade_jax.kernels.sandwich import COVARIANCES, Sandwich, default_lags, sandwich_meat

LARGEST_LEVERAGE = 1 - 1e-10

_meat = quick_jit(sandwich_meat, "covariance")


class Noise(NamedTuple):
    """A covariance with its settings."""

    covariance: str
    lags: int | None
    clusters: Int[np.ndarray, " n"] | None  # numbered from zero

    @property
    def cluster_count(self) -> int | None:
        """How many clusters there are, if the rows are clustered."""
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def require_enough_clusters(self, constraints: int) -> None:
        """The scores of G clusters sum to zero, so they measure at most G - 1 directions."""
        if self.cluster_count is not None and self.cluster_count <= max(constraints, 1):
            raise ValueError(
                f"Too few clusters: {self.cluster_count} cannot test {constraints} constraints, "
                f"which takes at least {max(constraints, 1) + 1}, and far more to be reliable.\n"
                "Use finer clusters, test fewer constraints, or choose another covariance."
            )


def checked_noise(covariance: str, lags: Any, clusters: Any, used: np.ndarray) -> Noise:
    """The settings for the rows marked ``used``, with defaults filled in."""
    covariance = checked_choice(covariance, "covariance", COVARIANCES)
    for name, value, owner in ("lags", lags, "hac"), ("clusters", clusters, "cluster"):
        if value is not None and covariance != owner:
            raise ValueError(
                f"{name} would be ignored by the {covariance} covariance.\n"
                f"Choose the covariance {owner!r}, or leave {name} out."
            )
    return Noise(
        covariance,
        _checked_lags(lags, int(used.sum())) if covariance == "hac" else None,
        _numbered(clusters, used) if covariance == "cluster" else None,
    )


def estimate_sandwich(
    noise: Noise,
    rows: Rows,
    upper: Float[np.ndarray, "q q"],
    residuals: Float[np.ndarray, "n r"],
    exact: Bool[np.ndarray, " r"],
) -> Sandwich:
    """The robust covariance of the whitened fit."""
    count, size = len(residuals), len(upper)
    # Rows of zeros change nothing, and let similar sizes share one compiled program.
    granule = max(256, 2 ** (count.bit_length() - 3))
    padding = -count % granule
    design, whitening = np.zeros((count + padding, size)), inverse_upper(upper)
    for part, chunk, _ in rows.chunks():
        design[:count][part] = chunk @ whitening
    if noise.covariance in ("hc2", "hc3"):
        _require_no_lone_row(np.einsum("ij,ij->i", design, design), noise.covariance)
    meat, df = _meat(
        design,
        np.pad(residuals * ~exact, ((0, padding), (0, 0))),
        covariance=noise.covariance,
        rows=count,
        lags=noise.lags or 0,
        clusters=None if noise.clusters is None else np.pad(noise.clusters, (0, padding)),
    )
    # An exact response is in units of its rounding error, of which its residuals show only a part.
    variances, directions = np.linalg.eigh(meat + np.diag(np.repeat(exact, size)))
    estimate: Any = directions * np.sqrt(np.maximum(variances, 0)), np.array([float(df)])
    return Sandwich(*estimate)


def _require_no_lone_row(leverage: np.ndarray, covariance: str) -> None:
    if leverage.max() > LARGEST_LEVERAGE:
        raise ValueError(
            f"Row {leverage.argmax()} of those used (counted from 0) alone decides a coefficient: "
            f"its leverage is 1, so {covariance} would divide by zero.\n"
            "Drop that row with the term that singles it out, or choose the covariance 'hc1'."
        )


def _checked_lags(lags: Any, rows: int) -> int:
    if lags is None:
        return default_lags(rows)
    if not isinstance(lags, Integral) or not 0 <= int(lags) < rows:
        raise ValueError(f"lags is {lags!r}. It must be a whole number from 0 to {rows - 1}.")
    return int(lags)


def _numbered(clusters: Any, used: np.ndarray) -> np.ndarray:
    import pandas as pd  # slow to import, and needed only here

    if clusters is None:
        raise ValueError(
            "The covariance 'cluster' needs to know each row's group.\n"
            "Give clusters, one label per row (--clusters COLUMN on the command line)."
        )
    labels = np.asarray(clusters, dtype=None if hasattr(clusters, "dtype") else object)
    require_one_per_row(labels, "clusters", len(used))
    numbers, _ = pd.factorize(labels[used])
    if numbers.min() < 0:
        raise ValueError(
            f"clusters has no label at row {np.flatnonzero(used)[numbers.argmin()]}, counted "
            "from 0.\nGive that row a label, or drop it."
        )
    return numbers
