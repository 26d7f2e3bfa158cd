"""Symmetric banded matrices in LAPACK's lower form, ``band[k, i] = matrix[i + k, i]``.

Every operation takes time linear in the number of rows.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, lapack

from spade_jax.dynamics._weak_form.tuning import OVERLAP
from spade_jax.dynamics._weak_form.windows import Windows

Band = Float[np.ndarray, "diagonals rows"]
Columns = Float[np.ndarray, "rows columns"]


def covariance(loadings: Float[np.ndarray, "windows equations width"], windows: Windows) -> Band:
    """The covariance of sums of white noise over the windows, a row per window and equation."""
    count, equations, width = loadings.shape
    band = np.zeros((count, equations, OVERLAP * equations))
    for lag in range(min(OVERLAP, count)):
        shift = lag * width // OVERLAP
        blocks = loadings[: count - lag, :, shift:] @ loadings[lag:, :, : width - shift].mT
        blocks *= windows.overlaps(lag)[:, None, None]
        for row in range(equations):
            first, skipped = lag * equations - row, 0 if lag else row
            band[: count - lag, row, first + skipped : first + equations] = blocks[:, row, skipped:]
    return band.reshape(count * equations, -1).T


def cholesky(band: Band) -> Band:
    """The lower factor ``L`` of a positive definite band."""
    factor, failed = lapack.dpbtrf(band, lower=True)
    if failed:
        raise ValueError(
            "The noise of the windows has a singular covariance, as when samples nearly coincide "
            "in time.\nRemove such samples, or widen the window."
        )
    return factor


def solve(factor: Band, columns: Columns, transposed: bool = False) -> Columns:
    """``inv(L) @ columns``, or ``inv(L.T) @ columns``."""
    return lapack.dtbtrs(factor, columns, uplo="L", trans="T" if transposed else "N")[0]


def multiply(band: Band, vector: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """``matrix @ vector``."""
    return blas.dsbmv(len(band) - 1, 1.0, band, vector, lower=True)


def quadratic_forms(bands: list[Band], columns: Columns) -> Float[np.ndarray, " bands"]:
    """``trace(columns.T @ matrix @ columns)`` for each matrix."""
    rows, outer = np.ascontiguousarray(columns), np.zeros_like(bands[0])
    for k in range(min(len(outer), len(rows))):
        outer[k, : len(rows) - k] = (2 if k else 1) * np.vecdot(rows[k:], rows[: len(rows) - k])
    return np.array([np.einsum("ki,ki", band, outer) for band in bands])
