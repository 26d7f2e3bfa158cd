"""Time stamps, clock times and durations, as instruments and spreadsheets write them."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spade_jax._text import quoted
from spade_jax.tables.cells import is_missing, visible
from spade_jax.tables.dates import day_numbers, is_date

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


class _Parts(NamedTuple):
    date: str
    seconds: float
    zone: str  # its name, unless an offset has been applied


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
