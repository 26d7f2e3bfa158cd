"""The progress of one job: all that a checkpoint has to hold."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from jax.extend.core import Jaxpr

from spade_jax.kernels.internals.jaxprs import (
    bytes_of,
    every_equation,
    peak_bytes,
    power_of_two,
    work_of,
)
from spade_jax.montecarlo._runner.outputs import Layout
from spade_jax.montecarlo._statistics.statistics import Estimates, Statistic

# MERGED: How many replications to run at once, and on which code, from the traced trial and the device.
# MERGED:
# MERGED: These choices fix the rounding, so they depend on nothing else: not on the number of workers, the
# MERGED: memory that happens to be free, or any clock. Only a card that runs out of memory changes them.

# A CPU's block should stay in cache. An accelerator pays for each launch, so its block is large.
CPU_LARGEST_ARRAY, CPU_WIDEST_BLOCK = 2**20, 64
ACCELERATOR_WIDEST_BLOCK = 2**16
# A loop of unknown length takes its replications from a queue. Only the queue's last few wait for
# the slowest, so the block is as long as the cache allows.
CPU_LONGEST_QUEUE, QUEUE_BYTES = 512, 2**22
# Of a card's memory. The rest allows for the estimate's error, and for a second worker.
CARD_SHARE = 1 / 4
# Array elements computed between two reports to the host.
CPU_CHUNK_WORK, ACCELERATOR_CHUNK_WORK = 1e9, 2e11
# Float32 counts exactly up to 2**24, and the host adds the chunks in float64.
LONGEST_CHUNK = 2**20

# Rough costs on one core, in seconds, as `benchmarks/speed.py stages` measures them. Only their
# ratios matter. Compiling costs by the equation, and running by the array element or the result.
OPTIMISING_AN_EQUATION, TUNING_AN_EQUATION, COMPILING_THE_SUMS = 7e-4, 2e-3, 0.7
LOST_UNOPTIMISED, LOST_UNTUNED, SUMMING_ON_THE_HOST, CALLING_A_BLOCK = 1.4e-9, 1e-10, 1e-8, 1.4e-4
# A loop of unknown length is taken to turn this often.
USUAL_TURNS = 10
# Few studies are shorter than this, so code that must be replaced sooner is not worth compiling.
# It also keeps the replications that resuming computes again within the first stage.
SHORTEST_STAGE = 5000


class Hardware(NamedTuple):
    """A kind of device."""

    platform: str
    memory: float = math.inf  # all the bytes that JAX may use on one accelerator


class Sizes(NamedTuple):
    block: int  # replications in one vectorised step
    chunk: int  # replications in one task, a whole number of blocks
    work: float  # array elements computed for one replication
    memory: float  # bytes held at once for one replication


class Code(Enum):
    """The kinds of compiled program, from the quickest to compile to the quickest to run."""

    QUICK = auto()  # the trial alone and unoptimised, whose numbers NumPy sums
    OPTIMISED = auto()  # the same, optimised
    TUNED = auto()  # with the sums compiled into it


class Stages(NamedTuple):
    """The replications from which a run on a CPU moves on to better code."""

    optimised: int
    tuned: int

    def code_at(self, start: int) -> Code:
        """The code of a task that starts at this replication."""
        if start >= self.tuned:
            return Code.TUNED
        return Code.OPTIMISED if start >= self.optimised else Code.QUICK


def choose_stages(replication: Jaxpr, block: int, results: int) -> Stages:
    """A run moves on once it has lost as much time as the better code takes to compile.

    No run then takes more than about twice as long as with the best choice for its length.
    """
    equations = sum(1 for _ in every_equation(replication))
    work, _ = work_of(replication, USUAL_TURNS)
    optimised = OPTIMISING_AN_EQUATION * equations / (LOST_UNOPTIMISED * work)
    tuning = COMPILING_THE_SUMS + TUNING_AN_EQUATION * equations
    lost = LOST_UNTUNED * work + SUMMING_ON_THE_HOST * results + CALLING_A_BLOCK / block
    tuned = max(tuning / lost, SHORTEST_STAGE)
    if optimised < SHORTEST_STAGE:
        return Stages(0, int(tuned))
    # Optimised code is compiled afresh, which costs about twice what optimising alone does.
    return Stages(int(min(2 * optimised, tuned)), int(tuned))


def choose_sizes(replication: Jaxpr, hardware: Hardware) -> Sizes:
    """Sizes for the jaxpr of one replication over the grid."""
    work, largest = work_of(replication)
    # The results are held as they are computed, side by side, masked, and as deviations.
    results = sum(map(bytes_of, replication.outvars))
    on_cpu = hardware.platform == "cpu"
    memory = max(peak_bytes(replication, on_cpu), 4 * results)
    if on_cpu:
        chunk = power_of_two(min(CPU_CHUNK_WORK / work, LONGEST_CHUNK))
        iterates = any(e.primitive.name == "while" for e in every_equation(replication))
        queue = min(CPU_LONGEST_QUEUE, QUEUE_BYTES / max(memory, 1)) if iterates else 0
        widest = max(CPU_WIDEST_BLOCK, queue)
        block = power_of_two(min(CPU_LARGEST_ARRAY / largest, widest, chunk))
    else:
        block = power_of_two(min(CARD_SHARE * hardware.memory / memory, ACCELERATOR_WIDEST_BLOCK))
        chunk = max(power_of_two(min(ACCELERATOR_CHUNK_WORK / work, LONGEST_CHUNK)), block)
    return Sizes(block, chunk, work, memory)


def block_for(replications: int, sizes: Sizes, hardware: Hardware) -> int:
    """The block of a job. On an accelerator, a job shorter than a block gets one that just fits.

    Extending such a job computes its one chunk again, so it still gives the sums of one long run.
    """
    if hardware.platform == "cpu":
        return sizes.block
    return min(sizes.block, 1 << (replications - 1).bit_length())


def block_within_memory(block: int, compiled: Any, hardware: Hardware) -> int:
    """The block, or a smaller one if its compiled program needs more than its share of a card.

    The estimate from the trace cannot know what XLA makes of each operation.
    """
    needs = None if hardware.platform == "cpu" else compiled.memory_analysis()
    if needs is None:
        return block
    held = max(needs.temp_size_in_bytes + needs.output_size_in_bytes, 1)
    return power_of_two(min(block * CARD_SHARE * hardware.memory / held, block))


# Fewer replications can miss a rare event altogether, and so show a standard error of zero.
FEWEST_TO_STOP = 1000
# Resuming computes about this many replications again, or one full chunk if that is fewer.
RECHECKED = 1000
STRETCHES = ("first", "whole", "rest")
# The standard error to reach: in every row, or in those of the metrics that are named.
Target = float | Mapping[str, float] | None


class Stretch(NamedTuple):
    """What is known of ``replications`` consecutive replications, failed ones included."""

    replications: int
    states: dict[Statistic, Any]
    failures: dict[str, np.ndarray]  # by reason, each of shape (rows, points)

    def then(self, later: "Stretch") -> "Stretch":
        states = {how: how.merged(state, later.states[how]) for how, state in self.states.items()}
        failures = self.failures | {
            reason: counts + self.failures.get(reason, 0)
            for reason, counts in later.failures.items()
        }
        return Stretch(self.replications + later.replications, states, failures)


@dataclass(frozen=True)
class Tally:
    """Whole chunks merged in order, and a last short chunk kept apart.

    Extending a run computes that chunk again in full, which gives the sums of a single long run.
    A chunk can start anywhere, so a tally can be continued with other sizes.
    """

    layout: Layout
    first: Stretch  # computed again on resuming, to see that the study is the same
    whole: Stretch
    rest: Stretch

    @classmethod
    def empty(cls, layout: Layout) -> Self:
        return cls(layout, *3 * [_nothing(layout)])

    @cached_property
    def total(self) -> Stretch:
        return self.whole.then(self.rest)

    @property
    def done(self) -> int:
        return self.whole.replications + self.rest.replications

    def estimates(self, stretch: Stretch | None = None) -> Estimates:
        """Those of one stretch, or of all replications, as arrays of shape (rows, points)."""
        states = (stretch or self.total).states
        groups = [how.estimates(states[how]) for how in self.layout.groups]
        return Estimates(*map(self.layout.by_row, zip(*groups, strict=True)))

    def after(self, stretch: Stretch, sizes: Sizes) -> "Tally":
        """The tally once the replications that follow ``whole`` are in."""
        start = self.whole.replications
        if stretch.replications < chunk_length(start, sizes):
            tally = replace(self, rest=stretch)
        else:
            rest = _nothing(self.layout) if self.rest.replications else self.rest
            tally = replace(self, whole=self.whole.then(stretch), rest=rest)
        return replace(tally, first=tally.total) if start < min(RECHECKED, sizes.chunk) else tally

    def missing(self, replications: int, sizes: Sizes) -> Iterator[tuple[int, int]]:
        """The start and the length of each chunk that is still to run."""
        start = self.whole.replications if self.done < replications else replications
        while start < replications:
            count = min(chunk_length(start, sizes), replications - start)
            yield start, count
            start += count

    def meets(self, target: Target) -> bool:
        """Whether to stop. Only whole chunks count, so that extending does not move the stop."""
        if target is None or self.whole.replications < FEWEST_TO_STOP:
            return False
        return bool((self.excess(target, self._errors) <= 1).all())

    def expected(self, replications: int, target: Target) -> float:
        """A forecast of how many replications there will be in the end."""
        if target is None or self.whole.replications < FEWEST_TO_STOP:
            return replications
        excess = np.clip(self.excess(target, self._errors).max(), 1, replications)
        return float(np.fmin(max(self.whole.replications * excess**2, self.done), replications))

    def excess(self, target: Target, errors: np.ndarray) -> np.ndarray:
        """Each standard error as a multiple of its target, and zero in a row that has none."""
        if isinstance(target, Mapping):
            names = (row.names for row in self.layout.rows)
            limits = [next((target[n] for n in own if n in target), np.inf) for own in names]
        else:
            limits = [target or np.inf] * len(errors)
        limit = np.array(limits)[:, None]
        counts = (limit < np.inf) & ~np.array([[row.complete_cases] for row in self.layout.rows])
        return np.where(counts, errors, 0) / limit

    @cached_property
    def _errors(self) -> np.ndarray:
        return self.estimates(self.whole).se

    def to_json(self) -> dict[str, Any]:
        stretches = {name: getattr(self, name) for name in STRETCHES}
        return {"rows": _described(self.layout)} | {
            name: {
                "replications": count,
                "states": [how.to_json(states[how]) for how in self.layout.groups],
                "failures": {reason: counts.tolist() for reason, counts in failures.items()},
            }
            for name, (count, states, failures) in stretches.items()
        }

    @staticmethod
    def fits(stored: Mapping[str, Any], layout: Layout) -> bool:
        """Whether a stored tally has the rows of this layout."""
        return stored["rows"] == _described(layout)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], layout: Layout) -> Self:
        def stretch(part: Mapping[str, Any]) -> Stretch:
            states = zip(layout.groups, part["states"], strict=True)
            failures = {reason: np.array(counts) for reason, counts in part["failures"].items()}
            return Stretch(part["replications"], {h: h.from_json(s) for h, s in states}, failures)

        return cls(layout, *(stretch(stored[name]) for name in STRETCHES))


def chunk_length(start: int, sizes: Sizes) -> int:
    """Chunks grow from one block, so that short runs use every core and can stop early."""
    return min(sizes.block * max(start // (2 * sizes.block), 1), sizes.chunk)


def _nothing(layout: Layout) -> Stretch:
    return Stretch(0, {how: how.empty(layout.columns(how)) for how in layout.groups}, {})


def _described(layout: Layout) -> list[list[object]]:
    return [[r.metric, r.method, repr(r.statistic), r.complete_cases] for r in layout.rows]
