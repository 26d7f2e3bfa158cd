"""Which rows follow which: their order in time within each unit of a panel, and the gaps.

What is known while tracing is worked out in NumPy, so that it can set the shapes of arrays.
"""

from dataclasses import dataclass, field
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from spade_jax._compile import STATIC, pytree
from spade_jax.kernels.distributions.distribution import namespace
from spade_jax.kernels.fitting.factor import Count
from spade_jax.kernels.primitives.linalg import matmul
from spade_jax.kernels.status import NoVerdictError, Status, flag

# A time may be off a whole number of steps by this share of one, as rounded clocks are.
JITTER = 0.05
# Whole numbers that are never closer than this are a clock's, such as the days between months, and
# do not count steps.
LONGEST_COUNTED = 10
# Longer gaps are shortened to this, so that their sum stays within 32 bits.
LONGEST_GAP = 2**20

# Each missing step is a coefficient to estimate. If the gaps are traced, room for them must be made
# whether there are any or not.
MOST_MISSING, MOST_MISSING_IF_TRACED = 500, 16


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


@pytree
@dataclass(frozen=True)
class StepAxis:
    """The rows laid out step by step, as an autoregression needs them.

    Each unit has a stretch of one long axis, with ``highest`` empty steps after it.

    Attributes:
        places: Each row's step. A row that does not count lies past the end.
        starts: Each unit's first step.
        lengths: How many steps each unit has. Spare entries have none.
        order: The highest order that the units are long enough for.
        status: A ``Status``.
        length: That of the axis.
        missing: How many steps within the units may lack a row.
        highest: The highest order that there is room for.
    """

    places: Int[Array, " n"]
    starts: Int[Array, " units"]
    lengths: Int[Array, " units"]
    order: Count
    status: Int[Array, ""]
    length: int = field(metadata=STATIC)
    missing: int = field(metadata=STATIC)
    highest: int = field(metadata=STATIC)

    @classmethod
    def of(
        cls, timeline: Timeline, highest: int, order: Count | None, is_panel: bool
    ) -> "StepAxis":
        """Without an ``order``, it is limited to half of the units' mean length."""
        xp, rows = namespace(*timeline, order), len(timeline.order)
        unit, counts = timeline.units()
        room = {} if xp is np else {"length": rows if is_panel else 1}
        elapsed = xp.bincount(unit, timeline.steps, **room).astype(int)
        exists = xp.arange(len(elapsed)) <= unit[-1]
        if order is None:
            order = xp.clip(timeline.rows // (2 * exists.sum()), 1, highest)
        # The exact likelihood needs as many steps as the order, so short units get missing ones.
        lengths = xp.where(exists, xp.maximum(elapsed + 1, order), 0)
        starts = xp.cumsum(lengths + highest) - lengths - highest
        absent = lengths.sum() - timeline.rows
        if xp is np and absent > MOST_MISSING:
            raise NoVerdictError(
                f"{absent:,} rows are missing within the series, and the covariance 'ar' allows "
                f"{MOST_MISSING}.\nFit a stretch with fewer gaps, or use 'hac'."
            )
        missing = int(absent) if xp is np else MOST_MISSING_IF_TRACED
        length = rows + missing + highest * len(lengths)
        places = xp.cumsum(timeline.steps) + (starts - xp.cumsum(elapsed) + elapsed)[unit]
        places = xp.where(counts, places, length)[xp.argsort(timeline.order)]
        status = timeline.status
        if xp is jnp:
            status = jnp.maximum(status, flag(absent > missing, Status.TOO_MANY_GAPS))
        return cls(places, starts, lengths, order, status, length, missing, highest)

    def spread(self, values: Float[Array, "n c"]) -> Float[Array, "length c"]:
        """The rows at their steps, with zeros elsewhere."""
        empty = jnp.zeros((self.length, values.shape[1]), values.dtype)
        return empty.at[self.places].set(values, mode="drop")

    def indicators(self) -> Int[Array, "length missing"]:
        """A column for each missing step, which is 1 there. Spare columns are zero."""
        edges = jnp.zeros(self.length + 1, int).at[self.starts].add(1)
        inside = jnp.cumsum(edges.at[self.starts + self.lengths].add(-1))[:-1]
        absent = inside.at[self.places].set(0, mode="drop")
        numbers = absent * jnp.cumsum(absent)
        return numbers[:, None] == jnp.arange(1, self.missing + 1)[None]

    def lagged_products(self, values: Float[Array, "length c"]) -> Float[Array, "lags lags c c"]:
        """``D[i, j]``, the symmetric part of the sum of ``outer(values[t + i], values[t + j])``.

        In each unit, the sum leaves out as many steps at the start as at the end.
        """
        highest, offsets, bands = self.highest, np.arange(self.highest)[None], []
        # Reading past a short unit meets the empty steps after it, or those at the very end.
        ends = jnp.concatenate(
            [self.starts[:, None] + offsets, (self.starts + self.lengths - 1)[:, None] - offsets]
        )
        edges = jnp.where(jnp.tile(self.lengths > 0, 2)[:, None, None], values[ends], 0)
        for lag in range(highest + 1):
            early, late = edges[:, : highest - lag], edges[:, lag:]
            lost = jnp.cumsum(jnp.einsum("uka,ukb->kab", early, late, precision="highest"), axis=0)
            whole = matmul(values[: self.length - lag].T, values[lag:])
            bands.append(whole[None] - jnp.pad(lost, ((1, lag), (0, 0), (0, 0))))
        i, j = np.indices((highest + 1, highest + 1))
        products = jnp.stack(bands)[abs(i - j), np.minimum(i, j)]
        return (products + products.mT) / 2


Series = StepAxis  # its name in results that earlier releases pickled


def _are_whole(xp: ModuleType, values: Array) -> Bool[Array, ""]:
    return xp.all(abs(values - xp.round(values)) <= JITTER)
