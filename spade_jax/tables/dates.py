"""Calendar dates. One order of day, month and year must read a whole column.

pandas guesses that order from the first cell, and dateutil changes it from cell to cell.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime

import numpy as np
from jaxtyping import Float

from spade_jax._text import quoted

EPOCH = date(1970, 1, 1)
# A two-digit year is taken to come last, unless only this order reads the dates.
SHORT_YEAR_FIRST = ("%y %m %d", "%y %b %d")
WITHOUT_YEAR = ("%d %b", "%b %d")
ORDERS = (
    *("%Y %m %d", "%Y %b %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y"),
    *("%d %m %y", "%m %d %y", "%d %b %y", "%b %d %y", "%Y %m", "%Y %b", "%m %Y", "%b %Y"),
)
COMMON_YEAR, LEAP_YEAR = 2001, 2004

_MONTH = re.compile(
    r"jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|(nov|dec)(ember)?"
)
_FILLER = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|at|of|m")
_QUARTER = re.compile(r"(\d{4})\W?q([1-4])|q([1-4])\W?(\d{4})")
Days = Float[np.ndarray, " dates"]


def is_date(text: str) -> bool:
    """Whether the text is a date in some order."""
    words = _words(text)
    return any(_read(words, order) for order in (*ORDERS, *SHORT_YEAR_FIRST, *WITHOUT_YEAR))


def day_numbers(texts: Sequence[str]) -> Days:
    """The days since 1970, with NaN for a date that the best order cannot read.

    >>> day_numbers(["13 Jan 1970", "2nd February 1970"]), day_numbers(["1/2/70", "13/2/70"])
    (array([12., 32.]), array([31., 43.]))
    """
    distinct = {text: _words(text) for text in dict.fromkeys(texts)}
    dates = list(distinct.values())
    usual, year_first = _readings(dates, ORDERS), _readings(dates, SHORT_YEAR_FIRST)
    yearless = _readings(dates, WITHOUT_YEAR) + _readings(dates, WITHOUT_YEAR, LEAP_YEAR)
    # Without a year, a date before the first could also be in the next.
    yearless += [np.where(own < own[0], own + 365, own) for own in yearless]
    whole = _whole(usual) or _whole(year_first) or _whole(yearless)
    if not whole:
        unread = [np.full(len(dates), np.nan), *usual, *year_first, *yearless]
        whole = [min(unread, key=lambda own: int(np.isnan(own).sum()))]
    elif any(not np.array_equal(own - own[0], whole[0] - whole[0][0]) for own in whole):
        doubt = "the year could matter" if yearless else "either day or month could come first"
        raise _ambiguous(texts[0], doubt)
    elif any(np.ptp(own) < np.ptp(whole[0]) - 1 for own in _whole(year_first)):
        raise _ambiguous(texts[0], "the year could come first or last")
    days = dict(zip(distinct, whole[0], strict=True))
    return np.array([days[text] for text in texts])


def _ambiguous(example: str, doubt: str) -> ValueError:
    return ValueError(
        f"In dates such as {quoted(example)}, {doubt}. Write them with the whole year first, as "
        "in 2024-12-31."
    )


def _words(text: str) -> str:
    """The numbers and the month of a date, between spaces. A period stands for its first day."""
    text = re.sub(r"(?<=^\d{4}-\d\d-\d\d)/.*", "", text.lower())
    if quarter := _QUARTER.fullmatch(text):
        return f"{quarter[1] or quarter[4]} {3 * int(quarter[2] or quarter[3]) - 2}"
    if re.fullmatch(r"\d*[.,]\d*", text):  # a number
        return ""
    words = re.findall(r"\d+|[^\W\d_]+|:", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", text))
    kept = (word for word in words if not _FILLER.fullmatch(word))
    return " ".join(word[:3] if _MONTH.fullmatch(word) else word for word in kept)


def _read(words: str, order: str, year: int = LEAP_YEAR) -> date | None:
    if order in WITHOUT_YEAR:
        words, order = f"{words} {year}", f"{order} %Y"
    if words.count(" ") == order.count(" "):
        with suppress(ValueError):
            return datetime.strptime(words, order).date()
    return None


def _readings(dates: Sequence[str], orders: Sequence[str], year: int = COMMON_YEAR) -> list[Days]:
    """The days under each order that reads the first date."""
    readings = []
    for order in (order for order in orders if _read(dates[0], order, year)):
        found = [_read(words, order, year) for words in dates]
        if "%y" in order:
            found = _closest_centuries(found)
        readings.append(np.array([(own - EPOCH).days if own else np.nan for own in found], float))
    return readings


def _closest_centuries(dates: list[date | None]) -> list[date | None]:
    """Python reads 68 as 2068 and 69 as 1969. The century should turn where no date falls."""
    years = np.unique([own.year for own in dates if own])
    last = years[np.diff(years, append=years[0] + 100).argmax()]
    return [
        own.replace(year=own.year - 100) if own and own.year > max(last, 2000) else own
        for own in dates
    ]


def _whole(readings: list[Days]) -> list[Days]:
    return [own for own in readings if not np.isnan(own).any()]
