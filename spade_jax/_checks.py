"""Checks of arguments, for every layer. Each refusal names the cause and a remedy."""

from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from spade_jax._system import free_memory
from spade_jax._text import listed, quoted, suggestion

# A prior is held as square matrices of this side.
MOST_COEFFICIENTS = 10_000


def is_categorical(dtype: Any) -> bool:
    """Whether a column's type is that of categories, in pandas, Arrow or Polars."""
    return str(dtype).lower().startswith(("categor", "dictionary", "enum"))


def real_array(values: Any, name: str) -> np.ndarray:
    """An array of real numbers, of whatever type they came in. Masked entries become NaN."""
    kinds = (
        values.to_frame().dtypes if hasattr(values, "to_frame") else getattr(values, "dtypes", ())
    )
    if any(map(is_categorical, kinds)):
        raise ValueError(
            f"{name} holds categories, whose codes are not numbers.\nUse fit_table with the term "
            "C(column), or convert the column with astype(float) if its values are amounts."
        )
    try:
        if hasattr(values, "isna") and np.asarray(values).dtype == object:
            values = values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        if (mask := mask_of(values)) is not None:
            values = np.where(mask, np.nan, np.asarray(getattr(values, "unmasked", values)))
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


def mask_of(values: Any) -> np.ndarray | None:
    """Which entries of a masked array, NumPy's or astropy's, are hidden. None for other values."""
    is_masked = isinstance(values, np.ndarray) and hasattr(values, "mask")
    return np.broadcast_to(values.mask, values.shape) if is_masked else None


def require_same_rows(**arrays: Any) -> None:
    """Rows are paired by position, which is wrong if pandas or xarray labels them differently."""
    labelled = [
        (name, rows) for name, array in arrays.items() if (rows := row_labels(array)) is not None
    ]
    for (first, these), (second, those) in pairwise(labelled):
        if len(these) == len(those) and not these.equals(those):
            if these.isin(those).all():
                raise ValueError(
                    f"{first} and {second} label their rows in different orders.\nUse "
                    f"{second}.loc[{first}.index], or pass plain arrays to pair rows by position."
                )
            raise ValueError(
                f"{first} and {second} label their rows differently.\n"
                "Drop rows from both together, or pass plain arrays to pair rows by position."
            )


def row_labels(values: Any) -> Any:
    """The index of a pandas or xarray object's rows, or None."""
    if hasattr(values, "iloc"):  # astropy's tables have that too, but no index
        return getattr(values, "index", None)
    dims = list(values.dims) if hasattr(values, "indexes") else []
    return values.indexes.get(dims[0]) if dims else None


def require_few_coefficients(
    size: int, remedy: str = "Lower the degree, or list the terms that you need."
) -> None:
    """Refuse a model whose prior could not be held."""
    if size > MOST_COEFFICIENTS:
        raise ValueError(
            f"The model is too large: it has {size:,} coefficients, and the limit is "
            f"{MOST_COEFFICIENTS:,}.\n{remedy}"
        )


def require_memory(numbers: float, job: str, remedy: str) -> None:
    """Refuse a job that would hold so many float64 numbers at once, before it begins."""
    if 8 * numbers > 2**28 and 8 * numbers > (free := free_memory()):
        raise ValueError(
            f"{job} is too large: it needs about {numbers / 2**27:,.1f} GiB of memory, and "
            f"{free / 2**30:,.1f} GiB is at hand.\n{remedy}"
        )
