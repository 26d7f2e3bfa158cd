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
from jaxtyping import Array, Int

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
    keys_alone = count == 1 and all(map(is_unused, equation.outvars[1:]))

    def sort(*operands: Array) -> Sequence[Array]:
        arrays = [jnp.moveaxis(operand, axis, -1) for operand in operands]
        if keys_alone:
            arrays[0] = _from_integers(_by_rows(_SORTED, _integers(arrays[0])), arrays[0].dtype)
        # Stable sorts by each key in turn, from the last, give the order of a dictionary.
        for number in () if keys_alone else reversed(range(count)):
            key = arrays[number]
            order = _by_rows(_STABLE_ORDER, _integers(jnp.where(key == 0, 0, key)))
            arrays = [jnp.take_along_axis(x, order, -1, mode="promise_in_bounds") for x in arrays]
        return [jnp.moveaxis(array, -1, axis) for array in arrays]

    return sort


def _by_rows(routine: Routine, keys: Int[Array, "*batch n"]) -> Int[Array, "*batch n"]:
    rows = keys.reshape(math.prod(keys.shape[:-1]), keys.shape[-1])
    return jax.vmap(routine)(rows)[0].reshape(keys.shape)


def _integers(keys: Array) -> Array:
    """Signed integers in the order of the keys."""
    signed = np.dtype(f"i{keys.dtype.itemsize}")
    bits = _mirrored(lax.bitcast_convert_type(keys, signed), keys.dtype)
    # The largest integer is the bits of a NaN, and a NaN of either sign comes last.
    return jnp.where(jnp.isnan(keys), np.iinfo(signed).max, bits)


def _from_integers(integers: Array, dtype: np.dtype) -> Array:
    return lax.bitcast_convert_type(_mirrored(integers, dtype), dtype)


def _mirrored(bits: Array, dtype: np.dtype) -> Array:
    """The map between the bits of a key and its integer, which is its own inverse."""
    limits = np.iinfo(bits.dtype)
    if dtype.kind == "f":
        return jnp.where(bits < 0, bits ^ limits.max, bits)
    return bits ^ limits.min if dtype.kind == "u" else bits


def _sorted(keys: Array) -> tuple[Array]:
    return (jnp.sort(keys),)


def _stable_order(keys: Array) -> tuple[Array]:
    return (jnp.argsort(keys).astype(keys.dtype),)


_SORTED = Routine(_sorted, "n -> n")
_STABLE_ORDER = Routine(_stable_order, "n -> n")
