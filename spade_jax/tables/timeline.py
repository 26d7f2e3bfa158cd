"""Each row's unit and its step in time, and signs that the rows are not in that order."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spade_jax._text import Objection, option, printable, quoted
from spade_jax.tables.stored import counts_from, dates_from
from spade_jax.tables.table import Column, Positions, Table
from spade_jax.tables.times import DAY, day_numbers, is_date, looks_like_time

Codes = Int[np.ndarray, " rows"]
# A time may miss its step by this share of one, as months and rounded times do.
SLACK = 0.2
# A gap of more steps than this need not hold a whole number of them.
LONG_GAP = 10
# So many dates without a weekend among them are no accident.
FEWEST_WEEKDAYS = 10
MOST_STEPS = 2**40

# Reading every column of a wide table would be slow. Dates come early, or in the index.
FIRST_COLUMNS, LAST_COLUMNS = 12, 3
_SEASON = r"quarter|qtr|month|week|(week)?day|dow|hour|season"
_TIME = re.compile(rf"(.*[\W_])?(f?year|yr|date|time|period|wave|{_SEASON})(\W.*|_?id)?|t", re.I)


class Spacing(NamedTuple):
    """The length of one step, in the column's units, or in seconds for time stamps."""

    step: float
    weekdays: bool = False  # whether Monday follows Friday


class Chronology(NamedTuple):
    """Each row's unit, and the steps since that unit's first row. Both are -1 where unknown."""

    units: Codes
    steps: Codes
    spacing: Spacing | None = None  # None if the rows are taken as they come

    def within(self, codes: Codes) -> "Chronology":
        """The timeline with each unit split by other labels too."""
        units = np.unique(self.units * (codes.max() + 2) + codes, return_inverse=True)[1]
        return self._replace(units=units) if self.spacing else in_row_order(units)

    def series(self) -> list[Positions]:
        """The rows of each unit, in the order of time."""
        order = np.lexsort((self.steps, self.units))
        order = order[self.steps[order] >= 0]
        return np.split(order, np.flatnonzero(np.diff(self.units[order])) + 1)

    def earlier(self, lag: int) -> tuple[Codes, np.ndarray]:
        """The row so many steps before each, or -1; and whether that is past its unit's ends."""
        sources, outside = np.full(len(self.steps), -1), np.zeros(len(self.steps), bool)
        for rows in filter(len, self.series()):
            steps = self.steps[rows]
            wanted = steps - lag
            places = np.minimum(np.searchsorted(steps, wanted), len(rows) - 1)
            sources[rows] = np.where(steps[places] == wanted, rows[places], -1)
            outside[rows] = (wanted < steps[0]) | (wanted > steps[-1])
        return sources, outside


def in_row_order(units: Codes) -> Chronology:
    """Each row comes one step after the last one of its unit."""
    order, steps = np.argsort(units, kind="stable"), np.empty_like(units)
    steps[order] = np.arange(len(units)) - np.searchsorted(units[order], units[order])
    return Chronology(units, steps)


def timeline_of(
    table: Table, time: str | None, panel: str | None, spacing: Spacing | None = None
) -> Chronology:
    """The order that a column of times and one of units give. A time may be in a unit once."""
    units = np.zeros(len(table), int) if panel is None else table.labels(panel).codes
    if time is None:
        return in_row_order(units)
    values, weekdays = clock(table, time, units, spacing)
    order = np.lexsort((values, units))
    order = order[~np.isnan(values[order]) & (units[order] >= 0)]
    inner = np.diff(units[order]) == 0
    waits = np.diff(values[order])[inner]
    if (twice := np.flatnonzero(inner)[waits == 0]).size:
        first, second = (table.locate(row) for row in order[twice[0] : twice[0] + 2])
        remedy = f"If the table holds several series, name their column with {option('panel')}."
        raise ValueError(
            f"The same {quoted(time)} stands at {first} and at {second}"
            + (f". {remedy}" if panel is None else f", both of one {quoted(panel)}.")
            + " Otherwise remove the duplicate."
        )
    step = spacing.step if spacing else common_step(waits)
    if step is None or waits.sum() / step > MOST_STEPS or not _on_steps(waits, step):
        raise ValueError(
            f"The times in {quoted(time)} are not whole steps apart: neighbours differ by "
            f"{waits.min():.6g} to {waits.max():.6g}. Number the periods 1, 2, 3 and so on in a "
            f"column, and give that as {option('time')}."
        )
    counted = np.zeros(len(order), int)
    counted[1:][inner] = np.round(waits / step)
    counted, steps = np.cumsum(counted), np.full(len(table), -1)
    steps[order] = counted - counted[np.searchsorted(units[order], units[order])]
    return Chronology(units, steps, Spacing(step, weekdays))


def clock(
    table: Table, time: str, units: Codes, spacing: Spacing | None = None
) -> tuple[Column, bool]:
    """A column of times as numbers, and whether those leave out the weekends."""
    if (stamps := table.stamps(time)) is None:
        if (days := _coded_days(values := table.times(time))) is None:
            return values, False
        seconds = np.zeros_like(days)
    elif stamps.dated:
        days, seconds = stamps.days, stamps.seconds
    else:  # a clock that falls has passed midnight only if the rows are in order otherwise
        order, values = np.argsort(units, kind="stable"), stamps.elapsed()
        falls = (np.diff(values[order]) < 0) & (np.diff(units[order]) == 0)
        return stamps.seconds if falls.any() else values, False
    dates = np.nan_to_num(days).astype(int).astype("datetime64[D]")
    distinct = np.unique(dates[~np.isnan(days)])
    weekdays = bool(np.is_busday(distinct).all()) and (
        spacing.weekdays
        if spacing
        else len(distinct) >= FEWEST_WEEKDAYS and np.median(np.diff(distinct).astype(int)) == 1
    )
    if weekdays:
        days = np.where(np.isnan(days), np.nan, np.busday_count(np.datetime64(0, "D"), dates))
    elif _are_weeks_of_years(distinct):
        days = np.where(np.isnan(days), np.nan, 7 * counts_from(dates, "W"))
    return (days - np.nanmin(days)) * DAY + seconds, bool(weekdays)


def common_step(waits: Float[np.ndarray, " waits"]) -> float | None:
    """The longest step of which the waits between rows are multiples, if there is one."""
    if not waits.size:
        return 1.0
    shortest = float(np.mean(waits[waits < 1.5 * waits.min()]))
    if _on_steps(waits, shortest):
        return shortest
    if (waits % 1).any() or waits.max() > MOST_STEPS:
        return None
    # Days 2 and 3 apart have a step of one day, but irregular times have none.
    divisor = float(np.gcd.reduce(waits.astype(int)))
    return divisor if waits.min() <= 3 * divisor else None


def order_doubts(
    table: Table, timeline: Chronology, factors: Sequence[str], users: str, has_panel: bool
) -> list[str]:
    """A warning if the table shows that its rows are not successive steps of each unit.

    ``users`` names what relies on that order, and ``factors`` are the model's.
    """
    order = np.concatenate(timeline.series())
    inner = np.diff(timeline.units[order]) == 0
    rows, clocks = order[1:][inner], {}
    for name, values in _clocks(table, timeline.units):
        clocks[name] = values, np.diff(values[order])[inner]
    if not rows.size or any(_is_even(waits) for _, waits in clocks.values()):
        return []
    if _counts_on([waits for _, waits in clocks.values()]):
        return []
    opening = f"{users} takes each row to follow the one above it, so the verdict may be wrong:"
    units = [factor for factor in factors if not has_panel and not _TIME.fullmatch(factor)]
    for name, (values, waits) in clocks.items():
        fault, at = _fault(waits)
        remedy = f"Give {option('time', printable(name))}"
        if _repeats(timeline.units, values):
            unit = next((u for u in units if not _repeats(table.labels(u).codes, values)), None)
            remedy += (
                f" and {option('panel', printable(unit))}"
                if unit
                else f", and name the column of each row's unit with {option('panel')}"
            )
        place = table.locate(rows[at])
        return [Objection(f"{opening} {quoted(name)} {fault} at {place}. {remedy}.")]
    for name in units:
        codes = table.labels(name).codes
        changes = np.diff(codes[order])[inner] != 0
        # A factor that crosses the clusters is no finer unit within them.
        nested = len(np.unique(timeline.within(codes).units)) == len(np.unique(codes))
        if changes.any() and nested:
            return [
                Objection(
                    f"{opening} {quoted(name)} changes at {table.locate(rows[changes.argmax()])}. "
                    f"If each of its levels is a series, give {option('panel', printable(name))}. "
                    f"If the table is one series, name its column of times with {option('time')}."
                )
            ]
    return []


def has_even_steps(table: Table, time: str) -> bool:
    """Whether each row is one step after the row above it."""
    return _is_even(np.diff(clock(table, time, np.zeros(len(table), int))[0]))


def _are_weeks_of_years(dates: np.ndarray) -> bool:
    """Whether weeks start afresh on each 1 January, as Stata's do. Years are not taken as weeks."""
    starts = dates_from(counts_from(dates, "W"), "W")
    return bool((starts == dates).all() and (dates != dates.astype("datetime64[Y]")).any())


def _coded_days(values: Column) -> Column | None:
    """The dates in numbers such as 202412 or 20241231, if every number is one."""
    distinct, places = np.unique(values, return_inverse=True)
    known = distinct[~np.isnan(distinct)]
    if not known.size or (known % 1).any():
        return None
    full = known * 100 + 1 if known[0] < 10**6 else known
    if not 1800_00_00 < full[0] <= full[-1] < 2200_00_00:
        return None
    texts = [f"{number:.0f}" for number in full]
    if not all(map(is_date, texts)):
        return None
    return np.append(day_numbers(texts), np.nan)[places]


def _on_steps(waits: Float[np.ndarray, " waits"], step: float) -> bool:
    counts = waits / step
    return bool(np.all((abs(counts - np.maximum(counts.round(), 1)) < SLACK) | (counts > LONG_GAP)))


def _clocks(table: Table, units: Codes) -> Iterator[tuple[str, np.ndarray]]:
    """The columns of dates, and those of evenly spaced numbers that are named as a time is."""
    count = len(table.columns)
    for column, name in enumerate(table.columns):
        is_near = column < FIRST_COLUMNS or column >= count - LAST_COLUMNS
        is_named = bool(_TIME.fullmatch(name.strip()))
        if is_named or (is_near and looks_like_time(table.first_cell(column))):
            with suppress(ValueError):
                values = clock(table, name, units)[0]
                waits = np.diff(np.unique(values[~np.isnan(values)]))
                if waits.size and (table.stamps(name) or (is_named and _usual(waits).mean() > 0.5)):
                    yield name, values


def _usual(waits: np.ndarray) -> np.ndarray:
    """Which waits are one step forward. An unknown one is given the benefit of the doubt."""
    forward = waits[waits > 0]
    step = np.quantile(forward, 0.25, method="lower") if forward.size else 1
    return ~(abs(waits / step - 1) > SLACK)


def _is_even(waits: np.ndarray) -> bool:
    return bool(_usual(waits).all() and not np.isnan(waits).all())


def _counts_on(clocks: list[np.ndarray]) -> bool:
    """Whether two columns count on together, as a year does when its months start again."""
    return any(
        (slow == 0).any()
        and _is_even(fast[slow == 0])
        and _usual(slow[slow != 0]).all()
        and (fast[slow != 0] <= np.nanmin(fast) * (1 - SLACK / 10)).all()
        for slow in clocks
        for fast in clocks
    )


def _fault(waits: np.ndarray) -> tuple[str, int]:
    for fault, where in ("falls", waits < 0), ("repeats", waits == 0):
        if where.any():
            return fault, int(where.argmax())
    return "skips", int(_usual(waits).argmin())


def _repeats(units: Codes, times: np.ndarray) -> bool:
    pairs = np.column_stack([units, times])[~np.isnan(times)]
    return len(np.unique(pairs, axis=0)) < len(pairs)
