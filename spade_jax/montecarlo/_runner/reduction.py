"""From each block's numbers to the states of its statistics: on the device, then on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from spade_jax.montecarlo._runner.outputs import OutputLayout, StatusCounts
from spade_jax.montecarlo._runner.sizing import Sizes
from spade_jax.montecarlo._runner.tally import Stretch
from spade_jax.montecarlo._statistics.moments import Moments, Numbers
from spade_jax.montecarlo._statistics.statistics import OfMoments, Statistic

# Numbers for the host leave the device in pieces that stay in cache, and a task holds a few dozen.
NUMBERS_PER_CALL, NUMBERS_PER_TASK = 2**17, 2**22
# Merging a task's quantiles sorts some hundreds of held values, so shorter tasks would waste time.
SHORTEST_QUANTILE_TASK = 128
# A reduction has a fixed cost, so a study with few results reduces several blocks together.
NUMBERS_PER_BATCH, LONGEST_BATCH = 2**13, 2**10


class Sums(NamedTuple):
    """What the device carries from block to block."""

    states: list[Moments]
    statuses: StatusCounts
    earlier: Numbers  # the replications before the task's first


class Chunk(NamedTuple):
    """The result of a task."""

    stretch: Stretch
    kept: Float[np.ndarray, "numbers points replications"]  # NaN where failed


class Reduction:
    """Most statistics are reduced on the device. Quantiles and kept values need the numbers."""

    def __init__(self, layout: OutputLayout, dtype: str, keeps: bool) -> None:
        self.layout = layout
        self._on_device = [how for how in layout.groups if isinstance(how, OfMoments)]
        needed = [
            layout.operands(how).ravel() for how in layout.groups if how not in self._on_device
        ]
        self._kept = len(layout.numbers) if keeps else 0
        self._sent = np.unique(np.concatenate([np.arange(self._kept), *needed]))
        self.sent_columns = len(self._sent) * layout.points
        self._dtype = dtype

    def empty(self, start: int = 0) -> Sums:
        """The sums at the start of a task."""
        layout, dtype = self.layout, self._dtype
        states = [how.empty(layout.columns(how), dtype) for how in self._on_device]
        statuses = StatusCounts.empty(layout.statuses * layout.points)
        return Sums(states, statuses, np.array(start, dtype))

    def nothing(self) -> Chunk:
        """The result of a task with no replications."""
        return self.finished(self.empty(), np.empty((self.sent_columns, 0), self._dtype))

    def fitted(self, sizes: Sizes) -> Sizes:
        """The sizes, with a chunk whose numbers are few enough to send."""
        most = _whole(sizes.block, NUMBERS_PER_TASK, self.sent_columns)
        if len(self._on_device) < len(self.layout.groups):
            most = max(most, _whole(sizes.block, SHORTEST_QUANTILE_TASK, 1))
        return sizes._replace(chunk=min(most, sizes.chunk))

    def bytes_sent(self, replications: int) -> int:
        """The size of the numbers that go to the host."""
        return replications * self.sent_columns * np.dtype(self._dtype).itemsize

    def batch(self, block: int) -> int:
        """How many replications are reduced at once. It does not depend on what is sent."""
        columns = len(self.layout.rows) * self.layout.points
        return _whole(block, NUMBERS_PER_BATCH, max(columns, NUMBERS_PER_BATCH // LONGEST_BATCH))

    def per_call(self, block: int) -> int:
        """How many replications one call of the compiled program computes at most."""
        return _whole(self.batch(block), NUMBERS_PER_CALL, self.sent_columns)

    def side_by_side(
        self, outputs: Sequence[Array]
    ) -> tuple[Float[Array, "b numbers points"], Int[Array, "b statuses points"]]:
        """The trial's outputs as one array of numbers and one of statuses."""
        rows, count = len(outputs[0]), len(outputs) - self.layout.statuses

        def joined(arrays: Sequence[Array]) -> Array:
            if not arrays:
                return jnp.zeros((rows, 0, self.layout.points), np.int32)
            flat = [x.reshape(rows, -1) for x in arrays]
            return jnp.concatenate(flat, axis=1).reshape(rows, -1, self.layout.points)

        return joined(outputs[:count]), joined(outputs[count:])

    def on_host(
        self,
        numbers: Float[np.ndarray, "replications numbers points"],
        codes: Int[np.ndarray, "replications statuses points"],
    ) -> Chunk:
        """A task's result from all of its numbers, for which nothing needs to be compiled."""
        layout, replications = self.layout, len(numbers)
        is_sound = np.isfinite(numbers)
        if layout.statuses:
            is_sound &= layout.passed(codes)
        # With the replications last, NumPy sums them quickly and in pairs.
        sound = np.ascontiguousarray(np.moveaxis(np.where(is_sound, numbers, np.nan), 0, -1))
        states = []
        for how in self._on_device:
            columns = [sound[places].reshape(-1, replications) for places in layout.operands(how)]
            with np.errstate(all="ignore"):  # a column may hold nothing but failures
                states.append(how.of([x.astype(float, copy=False).T for x in columns]))
        statuses = StatusCounts.of(codes.reshape(replications, -1))
        sent = sound[self._sent].reshape(self.sent_columns, replications)
        return self.finished(Sums(states, statuses, None), sent)

    def after(
        self, sums: Sums, outputs: Sequence[Array], wanted: Bool[Array, " b"]
    ) -> tuple[Sums, Float[Array, "b sent_columns"]]:
        """The sums with the wanted replications of a batch, and its numbers for the host."""
        layout, statuses = self.layout, sums.statuses
        numbers, codes = self.side_by_side(outputs)
        is_sound = wanted[:, None, None]
        if layout.statuses:
            codes = jnp.where(is_sound, codes, 0)
            statuses = statuses.after(codes.reshape(len(wanted), -1))
            is_sound &= layout.passed(codes)

        def variables(how: OfMoments, source: Array) -> list[Array]:
            return [self._columns(source, places) for places in layout.operands(how)]

        def masked() -> Array:
            return jnp.where(is_sound & jnp.isfinite(numbers), numbers, jnp.nan)

        pairs = list(zip(self._on_device, sums.states, strict=True))

        def carefully() -> list[Moments]:
            # Under a condition the mask is applied once. XLA would repeat it in every pass.
            sound = lax.cond(is_sound.all(), lambda: numbers, masked)
            return [how.extended(state, variables(how, sound)) for how, state in pairs]

        quick = [
            how.quickly_extended(state, variables(how, numbers), sums.earlier)
            for how, state in pairs
        ]
        states = lax.cond(
            jnp.stack([is_sound.all(), *(is_enough for _, is_enough in quick)]).all(),
            lambda: [state for state, _ in quick],
            carefully,
        )
        return Sums(states, statuses, sums.earlier), self._columns(masked(), self._sent)

    def finished(self, sums: Sums, sent: Float[np.ndarray, "columns replications"]) -> Chunk:
        """A task's result, in float64, from the device's sums and the numbers that it sent."""
        layout, replications = self.layout, sent.shape[1]
        wide = jax.tree.map(lambda array: np.asarray(array, np.float64), sums.states)
        states: dict[Statistic, object] = dict(zip(self._on_device, wide, strict=True))
        numbers = sent.reshape(len(self._sent), layout.points, replications)
        for how in layout.groups.keys() - states.keys():
            places = self._sent.searchsorted(layout.operands(how))
            columns = layout.columns(how)
            variables = [numbers[operand].reshape(columns, replications) for operand in places]
            states[how] = how.extended(how.empty(columns), variables)
        failed = replications - layout.by_row([how.counts(states[how]) for how in layout.groups])
        stretch = Stretch(replications, states, sums.statuses.by_reason(layout, failed), errors={})
        return Chunk(stretch, numbers[: self._kept])

    @staticmethod
    def _columns(numbers: Float[Array, "b numbers points"], places: np.ndarray) -> Array:
        """Those of some numbers, at every point. Neighbours are sliced together."""
        runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1) if len(places) else []
        pieces = [numbers[:, run[0] : run[-1] + 1] for run in runs] or [numbers[:, :0]]
        return jnp.concatenate(pieces, axis=1).reshape(len(numbers), len(places) * numbers.shape[2])


def _whole(step: int, numbers: int, columns: int) -> int:
    """The replications that have about so many numbers, in whole steps and at least one."""
    return step * max(numbers // (columns * step) if columns else 2**30 // step, 1)
