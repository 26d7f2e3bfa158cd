"""A compiled stand-in for a trial's sorts, and so for its medians, quantiles and ranks.

XLA sorts by calling a comparison for each pair. The routines sort integers with a network of
vector instructions, and any other key is first mapped to integers of the same order.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from spade_jax.kernels.primitives.routine import Routine
from spade_jax.montecarlo._runner.jaxprs import StandIn, dtypes, is_unused, shapes

KEY_TYPES = ("float32", "float64", "int32", "int64", "uint32", "uint64")


def compiled_sort(equation: JaxprEqn) -> StandIn | None:
    """A stand-in for ``lax.sort``: stable, with NaN last and the two zeros equal."""
    if equation.primitive.name != "sort":
        return None
    axis, count = equation.params["dimension"], equation.params["num_keys"]
    if not all(shapes(equation)[0]) or any(
        t.name not in KEY_TYPES for t in dtypes(equation)[:count]
    ):
        return None
    is_signed = dtypes(equation)[0].kind != "u"
    keys_alone = count == 1 and is_signed and all(map(is_unused, equation.outvars[1:]))

    def sort(*operands: Array) -> Sequence[Array]:
        arrays = [jnp.moveaxis(operand, axis, -1) for operand in operands]
        if keys_alone:
            arrays[0] = _by_rows(_SORTED, arrays[0])
        else:
            # Stable sorts by each key in turn, from the last, give the order of a dictionary.
            for number in reversed(range(count)):
                order = _by_rows(_STABLE_ORDER, _integers(arrays[number]))
                arrays = [
                    jnp.take_along_axis(x, order, -1, mode="promise_in_bounds") for x in arrays
                ]
        return [jnp.moveaxis(array, -1, axis) for array in arrays]

    return sort


def _by_rows(routine: Routine, keys: Array) -> Array:
    rows = keys.reshape(math.prod(keys.shape[:-1]), keys.shape[-1])
    return jax.vmap(routine)(rows)[0].reshape(keys.shape)


def _integers(keys: Array) -> Array:
    """Signed integers in the order of the keys."""
    signed = np.dtype(f"i{keys.dtype.itemsize}")
    bits, limits = lax.bitcast_convert_type(keys, signed), np.iinfo(signed)
    if keys.dtype.kind != "f":
        return bits ^ limits.min if keys.dtype.kind == "u" else bits
    ordered = jnp.where(keys == 0, 0, jnp.where(bits < 0, bits ^ limits.max, bits))
    return jnp.where(jnp.isnan(keys), limits.max, ordered)


def _sorted(keys: Array) -> tuple[Array]:
    return (jnp.sort(keys),)


def _stable_order(keys: Array) -> tuple[Array]:
    return (jnp.argsort(keys).astype(keys.dtype),)


_SORTED = Routine(_sorted, "n -> n")
_STABLE_ORDER = Routine(_stable_order, "n -> n")
