"""Check what the user gave, without copying a large design."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from spade_jax.features.names import listed, printable, quoted, suggestion

ORDER = "theta has one coefficient per column of Phi, in the same order"


def real_array(values: Any, name: str) -> np.ndarray:
    """An array of real numbers, of whatever type they came in. Masked entries become NaN."""
    try:
        if hasattr(values, "isna") and np.asarray(values).dtype == object:
            values = values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float, casting="same_kind"), np.nan)
        array = np.asarray(values)
        if array.dtype == object:
            array = array.astype(float)
        return array if array.dtype.kind in "biuf" else array.astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a dense, rectangular array of real numbers.\n"
            "Convert or drop any text, dates and complex values. Inside jit, vmap or grad, use "
            "spade_jax.kernels instead."
        ) from error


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


def require_finite(array: np.ndarray, name: str, columns: Sequence[str] | None = None) -> None:
    """Refuse NaN and infinity, saying where the first one is."""
    bad = ~np.isfinite(array)
    if not bad.any():
        return
    where = np.unravel_index(bad.argmax(), bad.shape)
    place = f"row {where[0]}" + (f", column {where[1]}" if array.ndim == 2 else "")
    term = f" (the term {quoted(columns[where[1]])})" if columns else ""
    others = f", and {bad.sum() - 1:,} more values are not finite" if bad.sum() > 1 else ""
    raise ValueError(
        f"{name} is {'NaN' if np.isnan(array[where]) else 'infinite'} at {place}{term}, counted "
        f"from 0{others}.\nCorrect those values, or drop their rows."
    )


def require_spare_rows(rows: int, columns: int) -> None:
    """Refuse n <= p."""
    if rows <= columns:
        raise ValueError(
            f"There are {rows} usable rows for {columns} coefficients, which leaves none to "
            "estimate the noise.\nAdd rows or drop terms until n > p."
        )


def checked_level(value: Any, name: str, example: float = 0.05) -> float:
    """A probability strictly between 0 and 1."""
    return checked_positive(value, name, 1, f"strictly between 0 and 1, such as {example}")


def checked_positive(
    value: Any, name: str, limit: float = np.inf, expected: str = "that is positive and finite"
) -> float:
    """A number above zero and below the limit."""
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, Real) or not 0 < float(number) < limit:
        raise ValueError(f"{name} is {number!r}. It must be a number {expected}.")
    return float(number)


def checked_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    """One of the choices, in any letter case."""
    if not isinstance(value, str) or value.lower() not in choices:
        hint = suggestion(str(value), choices)
        rest = "" if hint.startswith("Choose") else f" The choices are {listed(choices)}."
        raise ValueError(f"{name} is {quoted(str(value))}. {hint}{rest}")
    return value.lower()


def column_labels(table: Any) -> tuple[str, ...] | None:
    """The column names of a DataFrame, if it has distinct ones of its own."""
    labels = list(getattr(table, "columns", ()))
    named = labels and all(isinstance(label, str) for label in labels)
    return tuple(map(printable, labels)) if named and len(set(labels)) == len(labels) else None


def checked_names(names: Sequence[str], size: int) -> tuple[str, ...]:
    """One distinct, printable name per coefficient."""
    labels = tuple(printable(str(name)) for name in names)
    if isinstance(names, str) or len(labels) != size or len(set(labels)) != size:
        raise ValueError(
            f"The names are {listed(labels)}. Give a list of {size} distinct names: {ORDER}."
        )
    return labels
