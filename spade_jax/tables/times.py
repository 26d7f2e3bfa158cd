"""Dates and clock times, as seconds."""

import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from spade_jax._text import quoted
from spade_jax.tables.cells import is_missing

HOUR, DAY = 3600, 86_400
_CLOCK = re.compile(
    r"(?:(\d+) days? )?(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)(?: ?([ap])\.?m\.?)?", re.I
)
_DATE = re.compile(r"\d{4}[-/.]\w+[-/.]\d|\d[-/. ]\w+[-/. ]\d\d|[a-z]{3} \d+, \d{4}", re.I)


def looks_like_time(cell: str) -> bool:
    """Whether the cell holds a date or a clock time."""
    return bool(_CLOCK.fullmatch(cell.strip()) or _DATE.search(cell[:100]))


def seconds(
    cells: Sequence[str], locate: Callable[[int], str] = "sample {}".format
) -> Float[np.ndarray, " rows"] | None:
    """The seconds since the first cell, with NaN for missing ones. None if these are not times.

    >>> seconds(["23:59:59.5", "", "00:00:01"]), seconds(["2024-02-28", "2024-03-01"])
    (array([0. , nan, 1.5]), array([     0., 172800.]))
    """
    rows = [row for row, cell in enumerate(cells) if not is_missing(cell) and cell != "NaT"]
    texts = [cells[row].strip().removeprefix("A.D. ") for row in rows]
    if not texts or not (":" in texts[0] or looks_like_time(texts[0])):
        return None
    found = _clock(texts) if _CLOCK.fullmatch(texts[0]) else _dates(texts)
    if (bad := np.flatnonzero(np.isnan(found))).size:
        raise ValueError(
            f"Cannot read the time {quoted(texts[bad[0]])} at {locate(rows[bad[0]])}. Write every "
            "time alike, such as 2024-12-31 23:59:59.5 or 23:59:59.5."
        )
    values = np.full(len(cells), np.nan)
    values[rows] = found - found[0]
    return values


def _clock(texts: Sequence[str]) -> np.ndarray:
    matches = [_CLOCK.fullmatch(text) for text in texts]
    if not any(match and (match[2] or not match[4].isdigit()) for match in matches):
        raise ValueError(
            f"The time {quoted(texts[0])} could be hours and minutes, or minutes and seconds. "
            "Write it with all three, as in 10:30:00."
        )

    def value(match: re.Match[str]) -> float:
        days, hours, minutes, rest = (
            float((own or "0").replace(",", ".")) for own in match.groups()[:4]
        )
        hours = hours % 12 + 12 * (match[5].lower() == "p") if match[5] else hours
        return days * DAY + HOUR * hours + 60 * minutes + rest

    values = np.array([value(match) if match else np.nan for match in matches])
    # A clock that falls back by over half its period has passed midnight, or the hour.
    period = DAY if any(match and match[2] for match in matches) or values.max() >= HOUR else HOUR
    return values + period * np.cumsum(np.diff(values, prepend=values[0]) < -period / 2)


def _dates(texts: Sequence[str]) -> np.ndarray:
    import pandas as pd  # slow to import, and needed only here
    from pandas.tseries.api import guess_datetime_format

    def read(form: str | None) -> np.ndarray:
        stamps = pd.to_datetime(
            pd.Series(texts), format=form or "ISO8601", utc=True, errors="coerce"
        )
        return (stamps - stamps.min()).dt.total_seconds().to_numpy(float, na_value=np.nan)

    if re.match(r"\d{4}-\d\d-", texts[0]):
        return read(None)
    orders = (False,) if texts[0][:4].isdigit() else (False, True)
    with warnings.catch_warnings(action="ignore"):
        readings = [read(guess_datetime_format(texts[0], dayfirst=first)) for first in orders]
    whole = [own for own in readings if not np.isnan(own).any()]
    if len(whole) > 1 and not np.array_equal(whole[0], whole[1]):
        raise ValueError(
            f"In dates such as {quoted(texts[0])}, either the day or the month could come first. "
            "Write them with the year first, as in 2024-12-31."
        )
    return min(readings, key=lambda own: int(np.isnan(own).sum()))
