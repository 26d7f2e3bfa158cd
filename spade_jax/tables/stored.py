"""What Stata and Parquet store about a column, beyond the values that a DataFrame holds.

It is described by label or by unit, and never by row, so the description stays true of a
DataFrame whose rows are filtered or sorted.
"""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

# Our key among a frame's attributes. It holds text, since pandas copies them in every operation.
ATTRIBUTE = "spade_jax.stored"
# After the name of a labelled column, this asks for its numbers.
CODE = ".code"

EPOCH = "1960"
# Stata's years have 52 weeks, of which the last is a day or two longer.
WEEKS = 52
# The letter of each of Stata's formats for dates, and its unit in NumPy's words.
DATE_UNITS = {"c": "ms", "d": "D", "w": "W", "m": "M", "q": "3M", "h": "6M"}

_PERIOD = r"(?:wave|round|visit|period|time|year|quarter|month|week|day|[wt])s?"
# "Wave 2 (spring)", "6 months" and "2010" state an amount. "2. fever" and "Clinic 2" do not.
_AMOUNT = re.compile(rf"{_PERIOD}[ _]?(\d+)\b|(-?\d+)(?: ?{_PERIOD})?$", re.IGNORECASE)
_PERIOD_NAME = re.compile(rf"(?:\w+_)?{_PERIOD}_?(?:id|no|number)?", re.IGNORECASE)


class Storage(NamedTuple):
    """What a file says of one column."""

    codes: Mapping[str, float] = {}  # the number behind each label
    span: Sequence[float] = ()  # the least and greatest value, if only some have labels
    date_unit: str = ""  # in which dates are counted
    is_text: bool = False
    is_verbatim: bool = False  # its labels cannot go by their numbers, as "01" and "1" cannot
    float_types: Sequence[str] = ()  # in which its values were saved, if they have been widened


def storage_of(frame: Any) -> dict[str, Storage]:
    """What is stored behind each column that has anything."""
    described = json.loads(frame.attrs.get(ATTRIBUTE, "{}"))
    return {name: Storage(**fields) for name, fields in described.items()}


def with_storage(frame: Any, storage: Mapping[str, Storage]) -> Any:
    """The frame, with that description among its attributes."""
    if storage:
        frame.attrs[ATTRIBUTE] = json.dumps({name: s._asdict() for name, s in storage.items()})
    return frame


def spelled(code: float) -> str:
    """A code as a label, with every digit that tells it from another."""
    return np.format_float_positional(code, trim="-")


def are_nominal(name: str, labels: Collection[str]) -> bool:
    """Whether nothing suggests that a line through the codes has a meaning, as for two or waves.

    >>> are_nominal("visit_reason", ["fever", "birth", "injury"]), are_nominal("visit", "abc")
    (True, False)
    """
    has_amounts = any(_AMOUNT.match(label.strip()) for label in labels)
    return len(labels) > 2 and not has_amounts and not _PERIOD_NAME.fullmatch(name)


def are_amounts(codes: Mapping[str, float]) -> bool:
    """Whether the labels state amounts, and the codes rise in proportion to them.

    >>> are_amounts({"2010": 1, "2012": 2, "2014": 3})
    True
    >>> are_amounts({"2010": 1, "2012": 2, "2020": 3})
    False
    """
    amounts = []
    for label in codes:
        if not (stated := _AMOUNT.match(label.strip())):
            return False
        amounts.append(float(stated[1] or stated[2]))
    slopes = np.diff(amounts) / np.diff(list(codes.values()))
    return bool((slopes > 0).all() and np.allclose(slopes, slopes[:1]))


def dates_from(counts: Float[np.ndarray, " rows"], unit: str) -> np.ndarray:
    """The start of each period, counted from 1960.

    >>> str(dates_from(np.array([53.0]), "W")[0])
    '1961-01-08T00:00:00.000'
    """
    whole = np.floor(np.nan_to_num(counts)).astype(np.int64)
    if unit == "W":
        years, weeks = np.divmod(whole, WEEKS)
        dates = dates_from(years, "Y") + weeks.astype("timedelta64[W]")
    else:
        dates = np.array(EPOCH, f"datetime64[{unit}]") + whole.astype(f"timedelta64[{unit}]")
    return np.where(np.isnan(counts), np.datetime64("NaT", "ms"), dates.astype("datetime64[ms]"))


def counts_from(dates: np.ndarray, unit: str) -> Float[np.ndarray, " rows"]:
    """The inverse of ``dates_from``."""
    if unit == "W":
        days = np.floor((dates - dates.astype("datetime64[Y]")) / np.timedelta64(1, "D"))
        return WEEKS * counts_from(dates, "Y") + np.minimum(days // 7, WEEKS - 1)
    periods = dates.astype(f"datetime64[{unit}]") - np.array(EPOCH, f"datetime64[{unit}]")
    return np.where(np.isnat(dates), np.nan, periods.astype(np.int64))
