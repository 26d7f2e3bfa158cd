"""What the gallery's scripts share: exact answers, and a table that shows them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import integrate


def chance_positive(form: np.ndarray, mean: np.ndarray) -> float:
    """The chance that ``w @ form @ w > 0``, for normal ``w`` with this mean and unit covariance.

    It inverts the characteristic function of a weighted sum of noncentral chi-squares.
    """
    weights, axes = np.linalg.eigh(form + form.T)
    weights, squares = weights / abs(weights).max(), (axes.T @ mean) ** 2

    def integrand(t: float) -> float:
        spread = 1 - 2j * weights * t
        return np.exp(np.sum(1j * t * weights * squares / spread - np.log(spread) / 2)).imag / t

    return 0.5 + integrate.quad(integrand, 0, np.inf, limit=500, epsabs=1e-7)[0] / np.pi


def beside(rows: pd.DataFrame, known: Sequence[float]) -> pd.DataFrame:
    """Print and return the rows with the known answers, and each gap in standard errors."""
    table = rows.drop(columns=["n", "failed"]).assign(known=known)
    table["gap"] = (table["mean"] - table["known"]) / table["se"]
    print(table.round(4).round({"gap": 1}).to_string(index=False, na_rep=""))
    return table
