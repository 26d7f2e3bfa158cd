"""Symmetric banded matrices in LAPACK's lower form, ``band[k, i] = matrix[i + k, i]``.

Overlapping windows have such a covariance. Every operation takes time linear in the number of rows.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, lapack

Band = Float[np.ndarray, "diagonals rows"]
Columns = Float[np.ndarray, "rows columns"]

# This share of its own variance is added to each row, so that rounding cannot stop the factoring.
NUGGET = 1e-11


def total(sources: list[Band]) -> Band:
    """The covariance of independent sources together."""
    band = sum(sources[1:], sources[0].copy(order="F"))
    band[0] *= 1 + NUGGET
    return band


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
