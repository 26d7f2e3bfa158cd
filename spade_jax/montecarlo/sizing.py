"""How many replications to run at once, from the traced trial and the kind of device.

Sizes fix the order of summation, so they depend on nothing else: not on the number of
replications, the number of workers or the memory that happens to be free.
"""

import math
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, jaxprs_in_params

from spade_jax.kernels.lanes import calls_lapack, live_equations


class Budget(NamedTuple):
    largest_array: int  # bytes, for one block
    widest_block: int
    chunk_work: float  # array elements computed between two reports to the host


# A CPU block should stay in cache. An accelerator needs large blocks to be busy at all.
CPU = Budget(largest_array=2**21, widest_block=64, chunk_work=1e9)
ACCELERATOR = Budget(largest_array=2**27, widest_block=2**16, chunk_work=2e11)
# Float32 counts exactly up to 2**24, and the host adds the chunks in float64.
LONGEST_CHUNK = 2**20
# LLVM unrolls a loop over fewer lanes than this, and then fails to vectorise it.
FEWEST_LANES = 64


class Sizes(NamedTuple):
    block: int  # replications in one vectorised step
    chunk: int  # replications in one task, a whole number of blocks
    batch_last: bool
    work: float  # array elements computed for one replication
    largest_array: int  # bytes, for one replication


def choose_sizes(replication: Jaxpr, platform: str) -> Sizes:
    """Sizes for the jaxpr of one replication over the grid."""
    on_cpu = platform == "cpu"
    budget = CPU if on_cpu else ACCELERATOR
    work, largest = _cost(replication)
    chunk = _power_of_two(min(budget.chunk_work / work, LONGEST_CHUNK))
    block = _power_of_two(min(budget.largest_array / largest, budget.widest_block, chunk))
    batch_last = on_cpu and block >= FEWEST_LANES
    if on_cpu and not batch_last and calls_lapack(replication.eqns):
        block = 1
    return Sizes(block, chunk, batch_last, work, largest)


def _cost(jaxpr: Jaxpr) -> tuple[float, int]:
    """A rough count of the elements computed, and the bytes of the largest array."""
    work, largest = 1.0, 1
    for equation in live_equations(jaxpr):
        outputs: list[Any] = [v.aval for v in equation.outvars if hasattr(v.aval, "shape")]
        largest = max([largest, *(aval.size * aval.dtype.itemsize for aval in outputs)])
        elements = sum(aval.size for aval in outputs)
        if equation.primitive.name == "dot_general":
            left: Any = equation.invars[0].aval
            depth = math.prod(left.shape[a] for a in equation.params["dimension_numbers"][0][0])
            elements *= 1 + depth / 8
        work += elements
        for inner in jaxprs_in_params(equation.params):
            inner_work, inner_largest = _cost(inner)
            work += inner_work * equation.params.get("length", 1)
            largest = max(largest, inner_largest)
    return work, largest


def _power_of_two(limit: float) -> int:
    return 1 << max(int(limit).bit_length() - 1, 0)
