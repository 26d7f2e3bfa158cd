"""The numbers that Stata stores behind a column's labels or dates.

They are described by label or by unit, and never by row, so the description stays true of a
DataFrame whose rows are filtered or sorted.
"""

import json
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

#: The number behind each label, or the unit in which dates are counted.
Storage = Mapping[str, float] | str

# Our key among a frame's attributes. It holds text, since pandas copies them in every operation.
ATTRIBUTE = "spade_jax.stored"
# After the name of a labelled column, this asks for its numbers.
CODE = ".code"

EPOCH = "1960"
# Stata's years have 52 weeks, of which the last is a day or two longer.
WEEKS = 52
# The letter of each of Stata's formats for dates, and its unit in NumPy's words.
DATE_UNITS = {"c": "ms", "d": "D", "w": "W", "m": "M", "q": "3M", "h": "6M"}

_WAVE_NAME = re.compile(
    r"(.*[\W_])?(wave|round|visit|period|time|year|quarter|month|week|day)([\W_\d].*|id|no)?|t",
    re.I,
)
_WAVE_LABEL = re.compile(r"\b(wave|round|visit|week|month|year|w|t) ?\d|\b(19|20)\d\d\b", re.I)


def storage_of(frame: Any) -> dict[str, Storage]:
    """What is stored behind each column that has anything."""
    return json.loads(frame.attrs.get(ATTRIBUTE, "{}"))


def with_storage(frame: Any, storage: Mapping[str, Storage]) -> Any:
    """The frame, with that description among its attributes."""
    if storage:
        frame.attrs[ATTRIBUTE] = json.dumps(storage)
    return frame


def are_amounts(name: str, labels: Collection[str]) -> bool:
    """Whether a straight line through the codes has a meaning: there are two, or they are waves.

    >>> are_amounts("region", ["north", "south", "west"])
    False
    """
    return (
        len(labels) <= 2 or bool(_WAVE_NAME.fullmatch(name)) or all(map(_WAVE_LABEL.search, labels))
    )


def dates_from(counts: Float[np.ndarray, " rows"], unit: str) -> np.ndarray:
    """The start of each period, counted from 1960.

    >>> str(dates_from(np.array([53.0]), "W")[0])
    '1961-01-08T00:00:00.000'
    """
    whole = np.floor(np.nan_to_num(counts)).astype(np.int64)
    if unit == "W":
        years, weeks = np.divmod(whole, WEEKS)
        dates = (np.datetime64(EPOCH) + years).astype("datetime64[D]") + 7 * weeks
    else:
        dates = np.datetime64(EPOCH, unit) + whole  # type: ignore[call-overload]
    return np.where(np.isnan(counts), np.datetime64("NaT", "ms"), dates.astype("datetime64[ms]"))


def counts_from(dates: np.ndarray, unit: str) -> Float[np.ndarray, " rows"]:
    """The inverse of ``dates_from``."""
    if unit == "W":
        days = np.floor((dates - dates.astype("datetime64[Y]")) / np.timedelta64(1, "D"))
        return WEEKS * counts_from(dates, "Y") + np.minimum(days // 7, WEEKS - 1)
    periods = dates.astype(f"datetime64[{unit}]") - np.array(EPOCH, f"datetime64[{unit}]")
    return np.where(np.isnat(dates), np.nan, periods.astype(np.int64))
