"""Dates, clock times and durations, as instruments and spreadsheets write them.

One order of day, month and year must read a whole column. pandas guesses that order from the first
cell, and dateutil changes it from cell to cell.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spade_jax._text import quoted
from spade_jax.tables.cells import is_missing, visible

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

HOUR, DAY = 3600, 86_400
LONGEST_STAMP = 100

_DURATION = re.compile(
    r"(?P<minus>-)?(?:(?P<days>\d+)(?: ?d(?:ays?)?,? \+?|\.(?=\d+:\d+:)))?"
    r"(?:(?P<hours>\d+):)?(?P<minutes>\d+):(?P<seconds>\d\d(?:[.,]\d+)?)",
    re.I,
)
_CLOCK = re.compile(
    r"(?:T|(?<![\d:.]))(?P<hours>\d\d?)(?=:|\ ?[ap]\.?m\b)"
    r"(?::(?P<minutes>[0-5]?\d)(?::(?P<seconds>(?:[0-5]?\d|60)(?:[.,]\d+)?))?)?(?![\d:])"
    r"(?:\ ?(?P<half>[ap])\.?m\b\.?)?"
    r"(?:\ ?(?:UTC|GMT)?(?P<sign>[+-])(?P<ahead>\d\d?):?(?P<more>\d\d)?)?"
    r"(?:\ ?[(\[]?(?P<zone>Z|UTC|(?-i:(?!SAT|OCT)[A-Z]{1,4}T))\b[)\]]?)?",
    re.I,
)
# ISO 8601 allows a time without colons, and file names use points or dashes.
_COLONLESS = re.compile(
    r"(?<=\d)(?:T(\d\d)(\d\d)?(\d\d)?(?![\d:]|[.-]\d\d[.-])|[T _](\d\d)[.-](\d\d)[.-](\d\d))"
)


class Stamps(NamedTuple):
    """Each cell's day, and the seconds into it. Both are NaN for a missing cell."""

    days: Float[np.ndarray, " rows"]  # since 1970 if ``dated``, else the midnights passed
    seconds: Float[np.ndarray, " rows"]
    dated: bool

    def elapsed(self) -> Float[np.ndarray, " rows"]:
        """The seconds since the first cell. Days are subtracted first, which keeps every digit."""
        first = np.isnan(self.days).argmin()
        return (self.days - self.days[first]) * DAY + (self.seconds - self.seconds[first])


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
    yearless += [np.where(reading < reading[0], reading + 365, reading) for reading in yearless]
    whole = _whole(usual) or _whole(year_first) or _whole(yearless)
    if not whole:
        unread = [np.full(len(dates), np.nan), *usual, *year_first, *yearless]
        whole = [min(unread, key=lambda reading: int(np.isnan(reading).sum()))]
    elif any(not np.array_equal(reading - reading[0], whole[0] - whole[0][0]) for reading in whole):
        doubt = "the year could matter" if yearless else "either day or month could come first"
        raise _ambiguous(texts[0], doubt)
    elif any(np.ptp(reading) < np.ptp(whole[0]) - 1 for reading in _whole(year_first)):
        raise _ambiguous(texts[0], "the year could come first or last")
    days = dict(zip(distinct, whole[0], strict=True))
    return np.array([days[text] for text in texts])


def looks_like_time(cell: str) -> bool:
    """Whether the cell holds a date, a clock time or a duration."""
    if len(text := _tidy(cell[: LONGEST_STAMP + 1])) > LONGEST_STAMP:
        return False
    date = _parts(text).date
    return bool(_DURATION.fullmatch(text) or (is_date(date) if date else text))


def seconds(
    cells: Sequence[str], locate: Callable[[int], str] = "sample {}".format
) -> Float[np.ndarray, " rows"] | None:
    """The seconds since the first cell, with NaN for missing ones. None if these are not times.

    >>> seconds(["23:59:59.5", "", "00:00:01"]), seconds(["2024-02-28", "2024-03-01"])
    (array([0. , nan, 1.5]), array([     0., 172800.]))
    """
    stamps = read_stamps(cells, locate)
    return None if stamps is None else stamps.elapsed()


def read_stamps(cells: Sequence[str], locate: Callable[[int], str]) -> Stamps | None:
    """A column of times, or None if its first cell is no time."""
    rows = [row for row, cell in enumerate(cells) if not is_missing(cell) and cell != "NaT"]
    if not rows or not (":" in cells[rows[0]] or looks_like_time(cells[rows[0]])):
        return None
    texts = [_tidy(cells[row][:LONGEST_STAMP]) for row in rows]
    found = _durations(texts) if _DURATION.fullmatch(texts[0]) else _instants(texts)
    if (bad := np.flatnonzero(np.isnan(found.days + found.seconds))).size:
        raise ValueError(
            f"Cannot read the time {quoted(texts[bad[0]])} at {locate(rows[bad[0]])}. Write every "
            "time alike, such as 2024-12-31 23:59:59.5 or 23:59:59.5."
        )
    values = np.full((2, len(cells)), np.nan)
    values[:, rows] = found.days, found.seconds
    return Stamps(values[0], values[1], found.dated)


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
        readings.append(np.array([(day - EPOCH).days if day else np.nan for day in found], float))
    return readings


def _closest_centuries(dates: list[date | None]) -> list[date | None]:
    """Python reads 68 as 2068 and 69 as 1969. The century should turn where no date falls."""
    years = np.unique([day.year for day in dates if day])
    last = years[np.diff(years, append=years[0] + 100).argmax()]
    return [
        day.replace(year=day.year - 100) if day and day.year > max(last, 2000) else day
        for day in dates
    ]


def _whole(readings: list[Days]) -> list[Days]:
    return [reading for reading in readings if not np.isnan(reading).any()]


class _Parts(NamedTuple):
    date: str
    seconds: float
    zone: str  # its name, unless an offset has been applied


def _tidy(cell: str) -> str:
    return " ".join(visible(cell).split()).removeprefix("A.D. ")


def _amount(text: str | None) -> float:
    return float(text.replace(",", ".")) if text else 0.0


def _clock_seconds(match: re.Match[str]) -> float:
    hours, minutes, rest = map(_amount, match.group("hours", "minutes", "seconds"))
    return HOUR * hours + 60 * minutes + rest


def _durations(texts: Sequence[str]) -> Stamps:
    matches = [_DURATION.fullmatch(text) for text in texts]
    has_hours = any(match and match["hours"] for match in matches)
    if not has_hours and all(match["seconds"].isdigit() for match in matches if match):
        raise ValueError(
            f"The time {quoted(texts[0])} could be hours and minutes, or minutes and seconds. "
            "Write it with all three, as in 10:30:00."
        )

    def value(match: re.Match[str]) -> float:
        sign, clock = -1 if match["minus"] else 1, _clock_seconds(match)
        # Python writes a second before zero as "-1 day, 23:59:59".
        return sign * DAY * int(match["days"]) + clock if match["days"] else sign * clock

    values = np.array([value(match) if match else np.nan for match in matches])
    return _wrapped(values, DAY if has_hours or np.nanmax(values) >= HOUR else HOUR)


def _wrapped(values: Float[np.ndarray, " rows"], period: int) -> Stamps:
    """A clock that falls back by over half its period has passed midnight, or the hour."""
    is_clock = np.all((values >= 0) & (values <= period))
    turns = np.cumsum(np.diff(values, prepend=values[0]) < -period / 2) * is_clock
    if period == DAY:
        return Stamps(turns.astype(float), values, False)
    return Stamps(np.zeros(len(values)), values + period * turns, False)


def _instants(texts: Sequence[str]) -> Stamps:
    dates, clocks, zones = zip(*map(_parts, texts), strict=True)
    if len(named := sorted(set(zones) - {""})) > 1:
        raise ValueError(
            f"The times are in the zones {quoted(named[0])} and {quoted(named[1])}, whose names "
            "do not say how far apart they are. Write each with its offset, such as +01:00."
        )
    if not any(dates):
        return _wrapped(np.array(clocks) % DAY, DAY)
    return Stamps(day_numbers(dates), np.array(clocks), True)


def _parts(text: str) -> _Parts:
    """What is left of a stamp without its clock is the date."""
    if ":" not in text or not (clock := _CLOCK.search(text)):
        text = _COLONLESS.sub(_with_colons, text)
        if not (clock := _CLOCK.search(text)):
            return _Parts(text, 0.0, "")
    hours, value = int(clock["hours"]), _clock_seconds(clock)
    if clock["half"] and hours <= 12:
        value += HOUR * (hours % 12 + 12 * (clock["half"] in "pP") - hours)
    if clock["sign"]:
        ahead = HOUR * _amount(clock["ahead"]) + 60 * _amount(clock["more"])
        value -= ahead if clock["sign"] == "+" else -ahead
    zone = "" if clock["sign"] else (clock["zone"] or "").upper()
    date = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    return _Parts(date, value if hours <= 24 else np.nan, "UTC" if zone in ("Z", "GMT") else zone)


def _with_colons(match: re.Match[str]) -> str:
    return " " + ":".join([*filter(None, match.groups()), "00", "00"][:3])
