"""How many replications to run at once, and on which code, from the traced trial and the device.

These choices fix the rounding, so they depend on nothing else: not on the number of workers, the
memory that happens to be free, or any clock. Only a card that runs out of memory changes them.
"""

import math
from enum import Enum, auto
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr

from spade_jax.kernels.internals.jaxprs import (
    bytes_of,
    every_equation,
    peak_bytes,
    power_of_two,
    work_of,
)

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
# A call to Python may take seconds, so its tasks are short: the last is a sixteenth of the run at
# most, and many processes finish together. Tuned code would save such a trial nothing.
LONGEST_HOST_CHUNK, HOST_DIVISION, NEVER = 1024, 8, 2**63


class Hardware(NamedTuple):
    """A kind of device."""

    platform: str
    memory: float = math.inf  # all the bytes that JAX may use on one accelerator


class Sizes(NamedTuple):
    block: int  # replications in one vectorised step
    chunk: int  # replications in the longest task, a whole number of blocks
    work: float  # array elements computed for one replication
    memory: float  # bytes held at once for one replication
    division: int = 1  # into how many tasks each of the growing chunks is cut


class Code(Enum):
    """The kinds of compiled program, from the quickest to compile to the quickest to run."""

    QUICK = auto()  # the trial alone and unoptimised, whose numbers NumPy sums
    OPTIMISED = auto()  # the same, optimised
    TUNED = auto()  # with the sums compiled into it


class CodeStages(NamedTuple):
    """The replications from which a run on a CPU moves on to better code."""

    optimised: int
    tuned: int

    def code_at(self, start: int) -> Code:
        """The code of a task that starts at this replication."""
        if start >= self.tuned:
            return Code.TUNED
        return Code.OPTIMISED if start >= self.optimised else Code.QUICK


def choose_stages(replication: Jaxpr, block: int, results: int) -> CodeStages:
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
        return CodeStages(0, int(tuned))
    # Optimised code is compiled afresh, which costs about twice what optimising alone does.
    return CodeStages(int(min(2 * optimised, tuned)), int(tuned))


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


def for_host_calls(sizes: Sizes, stages: CodeStages) -> tuple[Sizes, CodeStages]:
    """The choices for a trial whose time goes to Python, which its trace does not show."""
    chunk = max(min(sizes.chunk, LONGEST_HOST_CHUNK), sizes.block)
    return sizes._replace(chunk=chunk, division=HOST_DIVISION), stages._replace(tuned=NEVER)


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


def chunk_length(start: int, sizes: Sizes) -> int:
    """Chunks grow from one block, so that short runs use every core and can stop early."""
    grown = sizes.block * max(start // (2 * sizes.block), 1)
    return min(max(grown // sizes.division, 1), sizes.chunk)
