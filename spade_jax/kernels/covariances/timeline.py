"""Which rows follow which: their order in time within each unit of a panel, and the gaps.

What is known while tracing is worked out in NumPy, so that it can set the shapes of arrays.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, Real

from spade_jax.kernels.distributions.distribution import namespace
from spade_jax.kernels.fitting.factor import Count
from spade_jax.kernels.status import Status

# A time may be off a whole number of steps by this share of one, as rounded clocks are.
JITTER = 0.05
# Whole numbers that are never closer than this are a clock's, such as the days between months, and
# do not count steps.
LONGEST_COUNTED = 10
# Longer gaps are shortened to this, so that their sum stays within 32 bits.
LONGEST_GAP = 2**20


class Timeline(NamedTuple):
    """The rows that count, by unit and then by time. The others follow them.

    Attributes:
        order: The rows' numbers, in that order.
        steps: How many steps each of them is after the one before. It is zero for the first row of
            a unit, and for a row that does not count.
        rows: How many rows count.
        status: Whether the times are usable, as a ``Status``.
    """

    order: Int[Array, " n"]
    steps: Int[Array, " n"]
    rows: Count
    status: Int[Array, ""]

    @classmethod
    def of(
        cls,
        used: Bool[ArrayLike, " n"],
        time: Real[ArrayLike, " n"] | None = None,
        panel: Int[ArrayLike, " n"] | None = None,
    ) -> "Timeline":
        """Without ``time``, the rows of each unit are one step apart, whether they count or not.

        With it, a step is the shortest interval between two rows of a unit. If the other intervals
        are no multiples of that but the times are whole numbers a few apart, a step is 1.
        """
        xp = namespace(used, time, panel)
        used = xp.asarray(used)
        unit = xp.zeros(len(used), int) if panel is None else xp.asarray(panel)
        places = xp.argsort(xp.argsort(unit, stable=True)) if time is None else xp.asarray(time)
        order = xp.lexsort((places, unit, ~used))
        follows = used[order][1:] & (unit[order][1:] == unit[order][:-1])
        intervals = xp.where(follows, xp.diff(places[order]), 0)
        longest = xp.max(intervals, initial=1e-30)
        step = 1 if time is None else xp.min(xp.where(intervals > 0, intervals, longest))
        step = xp.where(_are_whole(xp, intervals / step) | (step > LONGEST_COUNTED), step, 1)
        regular = _are_whole(xp, intervals / step) & xp.isfinite(xp.where(used, places, 0)).all()
        steps = xp.round(xp.clip(xp.nan_to_num(intervals / step), 0, LONGEST_GAP)).astype(int)
        irregular = ~regular | xp.any(follows & (steps == 0))
        status = xp.asarray(xp.where(irregular, int(Status.IRREGULAR_TIME), 0), np.int32)
        return cls(order, xp.pad(steps, (1, 0)), used.sum(), status)

    def windows(self, width: Count) -> tuple[Int[Array, " events"], ...]:
        """How a window of so many steps slides over the rows of one unit after another.

        Returns:
            For each event in turn: the row, +1 if it enters the window or -1 if it leaves, and the
            number of steps until the next event.
        """
        xp = namespace(*self, width)
        entries = xp.cumsum(xp.where(self.steps == 0, width, xp.minimum(self.steps, width)))
        times = xp.concatenate([entries, entries + width])
        events = xp.argsort(times, stable=True)
        durations = xp.pad(xp.diff(times[events]), (0, 1))
        return xp.tile(self.order, 2)[events], xp.where(events < len(entries), 1, -1), durations

    def units(self) -> tuple[Int[Array, " n"], Bool[Array, " n"]]:
        """In the timeline's order: the number of each row's unit, and whether the row counts."""
        xp = namespace(*self)
        counts = xp.arange(len(self.order)) < self.rows
        return xp.cumsum(counts & (self.steps == 0)) - 1, counts


def _are_whole(xp: ModuleType, values: Array) -> Bool[Array, ""]:
    return xp.all(abs(values - xp.round(values)) <= JITTER)
