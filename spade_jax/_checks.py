"""Checks of arguments, for every layer. Each refusal names the cause and a remedy."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from spade_jax._text import listed, quoted, suggestion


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
