"""Stand-ins that keep XLA from optimisations that are known to give wrong numbers."""

import math

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from spade_jax.montecarlo._runner.jaxprs import StandIn, shapes

# The place of the new values among the operands of each operation that overwrites part of an array.
OVERWRITES = {"scatter": 2, "dynamic_update_slice": 1}
FORGETS_TO_CLAMP = jax.__version_info__ < (0, 12, 1)


def guard(equation: JaxprEqn) -> StandIn | None:
    """The same operation on one replication's arrays, written so that XLA compiles it rightly."""
    name, sizes = equation.primitive.name, shapes(equation)
    # With a reshape after it, ``x.at[1:].set(x[:-1])`` is done in place, and reads what it has
    # just written (openxla/xla issue 49176).
    needs_barrier = name in OVERWRITES and math.prod(sizes[OVERWRITES[name]]) > 1
    # Two nested slices are merged as if both starts were in range (openxla/xla issue 49121).
    needs_clamp = FORGETS_TO_CLAMP and name in ("dynamic_slice", "dynamic_update_slice")
    if not (needs_barrier or needs_clamp):
        return None

    def clamped(operands: tuple[Array, ...]) -> list[Array]:
        count = len(operands) - len(sizes[0])
        arrays, starts = list(operands[:count]), operands[count:]
        window = equation.params["slice_sizes"] if name == "dynamic_slice" else sizes[1]
        for start, whole, part in zip(starts, sizes[0], window, strict=True):
            last = min(whole - part, np.iinfo(start.dtype).max)
            arrays.append(lax.clamp(start.dtype.type(0), start, start.dtype.type(last)))
        return arrays

    def guarded(*operands: Array) -> Array:
        given = clamped(operands) if needs_clamp else operands
        result = equation.primitive.bind(*given, **equation.params)
        return lax.optimization_barrier(result) if needs_barrier else result

    return guarded
