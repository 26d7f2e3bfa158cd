"""Operations with the batch axis last, where ``jax.vmap`` would move it or sum across lanes."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from spade_jax.kernels.lanes.analysis import is_short_sum, shape_of

ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "min", "max", "clamp"),
    *("sqrt", "rsqrt", "square", "pow", "integer_pow", "exp", "log", "log1p", "sin", "cos", "tanh"),
    *("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "select_n", "and", "or", "xor", "not"),
    *("shift_left", "shift_right_logical", "shift_right_arithmetic"),
    *("convert_element_type", "bitcast_convert_type", "copy", "stop_gradient"),
}
REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
CHEAP_TERMS = 3
# These leave axes that they do not name alone, so a last axis more makes no difference.
UNCHANGED = {"concatenate", "rev", "split", "squeeze", "stack", "unstack"}
# How many leading operands are data. The rest are positions or padding, which must not be batched.
DATA_OPERANDS = {"dynamic_slice": 1, "dynamic_update_slice": 2, "pad": 1}


def bind(equation: JaxprEqn, *arrays: Any) -> list[Any]:
    """The results of the operation on other arrays."""
    primitive = equation.primitive
    result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]


def with_batch_last(equation: JaxprEqn, data: list[Any], rest: list[Any]) -> list[Any] | None:
    """The results for ``data`` with a last axis more, or None if there is no rule."""
    name, params, first = equation.primitive.name, equation.params, data[0]
    if name in UNCHANGED:
        return bind(equation, *data)
    if equation.primitive.multiple_results:
        return None
    shape = (*shape_of(equation.outvars[0]), first.shape[-1])
    lanes = len(shape) - 1
    if name in ELEMENTWISE and (name != "bitcast_convert_type" or first.shape == shape):
        return bind(equation, *(jnp.broadcast_to(array, shape) for array in data))
    if name in REDUCTIONS and is_short_sum(equation, params["axes"]):
        return [_combined(REDUCTIONS[name], _terms(first, params["axes"]))]
    match name:
        case "broadcast_in_dim":
            return [lax.broadcast_in_dim(first, shape, (*params["broadcast_dimensions"], lanes))]
        case "dot_general" if is_short_sum(equation, params["dimension_numbers"][0][0]):
            return [_product(equation, data, shape)]
        case "dynamic_slice" if rest:
            starts = [*rest, jnp.zeros_like(rest[0])]
            return [lax.dynamic_slice(first, starts, shape, allow_negative_indices=False)]
        case "dynamic_update_slice" if rest:
            starts = [*rest, jnp.zeros_like(rest[0])]
            return [lax.dynamic_update_slice(first, data[1], starts, allow_negative_indices=False)]
        case "pad":
            return [lax.pad(first, rest[0], (*params["padding_config"], (0, 0, 0)))]
        case "reshape" if params["dimensions"] is None:
            return [lax.reshape(first, shape)]
        case "slice":
            strides = params["strides"] and [*params["strides"], 1]
            limits = [*params["limit_indices"], shape[-1]]
            return [lax.slice(first, [*params["start_indices"], 0], limits, strides)]
        case "transpose":
            return [lax.transpose(first, (*params["permutation"], lanes))]
    return None


def _product(equation: JaxprEqn, operands: list[Any], shape: tuple[int, ...]) -> Any:
    """A small matrix product, as a sum of elementwise products."""
    contracted, paired = equation.params["dimension_numbers"]
    result: Any = equation.outvars[0].aval
    position, factors = len(paired[0]), []
    # Whatever XLA fused into the product would be computed again for each use.
    operands = lax.optimization_barrier(operands)
    for array, summed, shared in zip(operands, contracted, paired, strict=True):
        kept = [axis for axis in range(array.ndim - 1) if axis not in summed]
        own = [axis for axis in kept if axis not in shared]
        order = [*(kept.index(axis) for axis in (*shared, *own)), len(kept)]
        places = (*range(len(shared)), *range(position, position + len(own)), len(shape) - 1)
        position += len(own)
        terms = (lax.transpose(term, order) for term in _terms(array.astype(result.dtype), summed))
        factors.append([lax.broadcast_in_dim(term, shape, places) for term in terms])
    return _combined(jnp.add, list(map(jnp.multiply, *factors)))


def _combined(operation: Callable[[Any, Any], Any], terms: list[Any]) -> Any:
    total = reduce(operation, terms)
    # XLA takes these for cheap elementwise operations, and would repeat them for every use.
    return lax.optimization_barrier(total) if len(terms) > CHEAP_TERMS else total


def _terms(array: Any, axes: Sequence[int]) -> list[Any]:
    """The slices of ``array`` at every index along ``axes``."""
    terms = []
    for index in np.ndindex(*(array.shape[axis] for axis in axes)):
        starts, limits = [0] * array.ndim, list(array.shape)
        for axis, place in zip(axes, index, strict=True):
            starts[axis], limits[axis] = place, place + 1
        terms.append(lax.squeeze(lax.slice(array, starts, limits), axes))
    return terms
