"""Signs that the row before is not the step before, where no column of times was named."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from spade_jax._text import Objection, option, printable, quoted
from spade_jax.tables.table import Table
from spade_jax.tables.timeline import SLACK, Codes, Timeline, clock
from spade_jax.tables.times import looks_like_time

# Reading every column of a wide table would be slow. Dates come early, or in the index.
FIRST_COLUMNS, LAST_COLUMNS = 12, 3
_SEASON = r"quarter|qtr|month|week|(week)?day|dow|hour|season"
_TIME = re.compile(rf"(.*[\W_])?(f?year|yr|date|time|period|wave|{_SEASON})(\W.*|_?id)?|t", re.I)


def order_doubts(
    table: Table, timeline: Timeline, factors: Sequence[str], users: str, has_panel: bool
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
    units = [own for own in factors if not has_panel and not _TIME.fullmatch(own)]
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
