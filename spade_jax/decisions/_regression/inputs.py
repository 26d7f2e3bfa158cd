"""Check what the user gave, without copying a large design."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spade_jax._checks import mask_of, real_array, require_finite
from spade_jax._text import warn
from spade_jax.decisions._regression.least_squares import Rows
from spade_jax.decisions.names import ORDER
from spade_jax.kernels.covariances.keywords import require_one_per_row
from spade_jax.tables.disorder import has_even_steps
from spade_jax.tables.frames import as_table, is_time_index

MEANINGS = {
    "weights": "A weight is 1 / variance, up to a common factor; zero leaves the row out.",
    "errors": "An error is a standard deviation, above zero.",
}


def checked_rows(
    Phi: ArrayLike, z: ArrayLike, weights: ArrayLike | None, errors: ArrayLike | None
) -> tuple[Rows, np.ndarray]:
    """The rows as given, and which of them count: not those that are masked or have weight zero."""
    design, responses = _checked_data(Phi, z)
    roots = root_weights(weights, errors, len(responses))
    hidden = np.zeros(len(design), bool)
    for mask in map(mask_of, (Phi, z, weights, errors)):
        if mask is not None and mask.any():
            hidden |= mask.reshape(len(design), -1).any(axis=1)
    if hidden.any():
        warn(
            f"Dropped {hidden.sum():,} of {len(design):,} rows with a masked value; the first is "
            f"row {hidden.argmax()}, counted from 0."
        )
        design, responses = (np.where(hidden[:, None], 0, own) for own in (design, responses))
    require_finite(responses if np.ndim(z) > 1 else responses[:, 0], "z")
    return Rows(design, responses, roots), ~hidden if roots is None else ~hidden & (roots > 0)


def _checked_data(Phi: ArrayLike, z: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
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
    return design, (response[:, None] if response.ndim == 1 else response).astype(np.float64)


def root_weights(
    weights: ArrayLike | None, errors: ArrayLike | None, rows: int
) -> np.ndarray | None:
    """What each row is multiplied by, if either weights or errors are given."""
    if errors is None:
        return None if weights is None else np.sqrt(_per_row(weights, "weights", rows))
    if weights is not None:
        raise ValueError("errors already weigh the rows, by 1 / errors**2. Leave weights out.")
    errors = errors if np.ndim(errors) else np.full(rows, errors)
    if not (deviations := _per_row(errors, "errors", rows)).all():
        raise ValueError(
            f"errors[{np.argmin(deviations)}] is 0, which would give that row endless weight.\n"
            "Give each row its standard deviation, or drop the row."
        )
    return 1 / deviations


def _per_row(values: ArrayLike, name: str, rows: int) -> np.ndarray:
    """One finite number per row, none negative."""
    array = real_array(values, name).astype(np.float64)
    require_one_per_row(array, name, rows)
    if (mask := mask_of(values)) is not None:
        array[mask] = 1
    require_finite(array, name)
    if (negative := np.flatnonzero(array < 0)).size:
        raise ValueError(
            f"{name}[{negative[0]}] is {array[negative[0]]:g}, which is negative.\n{MEANINGS[name]}"
        )
    return array


def warn_of_closed_gaps(labels: Any, covariance: str, dates: bool = True) -> None:
    """Rows that were dropped or moved before we saw them leave their mark only in an index."""
    if covariance not in ("hac", "ar") or labels is None:
        return
    if labels.dtype.kind in "iu":
        is_even = len(np.unique(np.diff(np.asarray(labels, np.int64)))) < 2
    else:
        is_even = not (dates and is_time_index(labels)) or has_even_steps(
            as_table({"t": labels}), "t"
        )
    if not is_even:
        warn(
            f"The rows' index is unevenly spaced or out of order, but {covariance} takes "
            "successive rows as one step apart. Give each row's time with time=, and its unit with "
            "panel=."
        )


def require_residual_df(rows: int, columns: int) -> None:
    """Refuse n <= p."""
    if rows <= columns:
        raise ValueError(
            f"There are {rows} usable rows for {columns} coefficients, which leaves none to "
            "estimate the noise.\nAdd rows or drop terms until n > p."
        )
