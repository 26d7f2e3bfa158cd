"""Check what the user gave, without copying a large design."""

from typing import Any

import numpy as np

from spade_jax._checks import real_array, require_finite
from spade_jax.decisions.names import ORDER


def checked_data(Phi: Any, z: Any) -> tuple[np.ndarray, np.ndarray]:
    """The design, and the responses as one float64 column each."""
    design, response = real_array(Phi, "Phi"), real_array(z, "z")
    if design.ndim != 2 or not design.shape[1]:
        raise ValueError(
            f"Phi has shape {design.shape}. It must have shape (n, p), a row per observation and a "
            f"column per term:\n{ORDER}. For a single term use Phi[:, None]."
        )
    if response.ndim not in (1, 2) or len(response) != len(design) or 0 in response.shape[1:]:
        raise ValueError(
            f"z has shape {response.shape} but Phi has shape {design.shape}. z must have shape "
            f"({len(design)},), one value per row of Phi,\nor ({len(design)}, responses); {ORDER}."
        )
    require_aligned(Phi, z, "z")
    require_finite(response, "z")
    return design, (response[:, None] if response.ndim == 1 else response).astype(np.float64)


def checked_weights(weights: Any, rows: int) -> np.ndarray:
    """One finite weight per row, none negative."""
    array = real_array(weights, "weights").astype(np.float64)
    require_one_per_row(array, "weights", rows)
    require_finite(array, "weights")
    if (negative := np.flatnonzero(array < 0)).size:
        raise ValueError(
            f"weights[{negative[0]}] is {array[negative[0]]:g}, which is negative.\n"
            "A weight is 1 / variance, up to a common factor; zero leaves the row out."
        )
    return array


def require_one_per_row(array: np.ndarray, name: str, rows: int) -> None:
    """Refuse anything but a vector as long as the design."""
    if array.shape != (rows,):
        raise ValueError(
            f"{name} has shape {array.shape}. It must have shape ({rows},), one per row of Phi."
        )


def require_aligned(Phi: Any, other: Any, name: str) -> None:
    """Rows are paired by position, which is wrong if pandas labels them in another order."""
    if not (hasattr(Phi, "iloc") and hasattr(other, "iloc")) or Phi.index.equals(other.index):
        return
    if len(Phi) == len(other) and Phi.index.isin(other.index).all():
        raise ValueError(
            f"Phi and {name} label their rows in different orders.\n"
            f"Use {name}.loc[Phi.index], or pass plain arrays to pair rows by position."
        )


def require_residual_df(rows: int, columns: int) -> None:
    """Refuse n <= p."""
    if rows <= columns:
        raise ValueError(
            f"There are {rows} usable rows for {columns} coefficients, which leaves none to "
            "estimate the noise.\nAdd rows or drop terms until n > p."
        )
