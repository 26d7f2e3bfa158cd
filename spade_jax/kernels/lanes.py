"""A ``vmap`` that keeps the batch axis last.

``jax.vmap`` puts the batch axis first, so a CPU vectorises each 16-element row of a small problem
by itself and sums across its lanes. With the batch axis last every lane works on its own problem,
and the same one-problem code runs several times as fast. This module replays a function's jaxpr
that way. An operation without a rule here goes through ``jax.vmap``, so any function works.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params

ELEMENTWISE = frozenset(
    """abs add add_any and bitcast_convert_type clamp convert_element_type copy cos div eq exp ge gt
    integer_pow is_finite le log log1p lt max min mul ne neg not or pow rsqrt select_n shift_left
    shift_right_logical sign sin sqrt square stop_gradient sub tanh xor""".split()
)
LAPACK = frozenset(
    "cholesky custom_linear_solve eig eigh geqp3 geqrf lu qr schur svd triangular_solve".split()
)
REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
# Short sums are written out term by term, which XLA fuses and vectorises; it does neither for
# its own reductions. Longer sums and larger products are left to its library routines.
MOST_TERMS = 40
MOST_PRODUCTS = 10_000


class Value(NamedTuple):
    """An array that, if batched, has one more axis at its end than the jaxpr says."""

    array: Any
    batched: bool


def vmap_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """``jax.vmap(function, in_axes=-1, out_axes=-1)``, with that layout kept throughout."""

    def batched(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        replay = _Replay(leaves[0].shape[-1])
        results = replay.run(jaxpr, [Value(leaf, True) for leaf in leaves])
        return jax.tree.structure(shapes).unflatten([replay.spread(value) for value in results])

    return batched


def calls_lapack(equations: Sequence[JaxprEqn]) -> bool:
    """Whether any operation is one that can deadlock XLA's CPU thread pool when it is batched."""
    return any(
        equation.primitive.name in LAPACK
        or any(calls_lapack(inner.eqns) for inner in jaxprs_in_params(equation.params))
        for equation in equations
    )


class _Replay:
    """Evaluates jaxprs on ``width`` problems at once."""

    def __init__(self, width: int) -> None:
        self.width = width

    def run(self, closed: ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        values |= {v: Value(c, False) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}

        def read(atom: Any) -> Value:
            return Value(atom.val, False) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self.apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def apply(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if name in ("jit", "custom_jvp_call"):
            return self.run(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if not any(value.batched for value in inputs):
            return [Value(x, False) for x in _bind(equation, *(value.array for value in inputs))]
        if calls_lapack([equation]):
            return self.one_by_one(equation, inputs)
        if name == "scan" and all(map(_is_short, params["jaxpr"].eqns)):
            return self.scan(equation, inputs)
        if name == "optimization_barrier":
            held = lax.optimization_barrier([value.array for value in inputs])
            return [Value(x, value.batched) for x, value in zip(held, inputs, strict=True)]
        result = self.with_batch_last(equation, inputs)
        if result is not None:
            return [Value(result, True)]
        axes = tuple(-1 if value.batched else None for value in inputs)
        fallback = jax.vmap(lambda *arrays: _bind(equation, *arrays), axes, -1)
        return [Value(x, True) for x in fallback(*(value.array for value in inputs))]

    def with_batch_last(self, equation: JaxprEqn, inputs: list[Value]) -> Any:
        """The result of an operation that ``jax.vmap`` would transpose, or None."""
        name, params, first = equation.primitive.name, equation.params, inputs[0].array
        if equation.primitive.multiple_results:
            return None
        shape = (*equation.outvars[0].aval.shape, self.width)  # type: ignore[attr-defined]
        rank = len(shape) - 1
        if name in ELEMENTWISE and (name != "bitcast_convert_type" or first.shape == shape):
            return _bind(equation, *(jnp.broadcast_to(self.spread(v), shape) for v in inputs))[0]
        if name == "broadcast_in_dim":
            return lax.broadcast_in_dim(first, shape, (*params["broadcast_dimensions"], rank))
        if name == "reshape" and params["dimensions"] is None:
            return lax.reshape(first, shape)
        if name == "concatenate":
            return lax.concatenate([self.spread(v) for v in inputs], params["dimension"])
        if name == "dynamic_slice" and not any(v.batched for v in inputs[1:]):
            return lax.dynamic_slice(
                first, _starts(inputs[1:]), shape, allow_negative_indices=False
            )
        if name == "dynamic_update_slice" and not any(v.batched for v in inputs[2:]):
            arrays = map(self.spread, inputs[:2])
            return lax.dynamic_update_slice(
                *arrays, _starts(inputs[2:]), allow_negative_indices=False
            )
        if name in REDUCTIONS and _is_short(equation):
            return reduce(REDUCTIONS[name], _terms(first, params["axes"]))
        if name == "dot_general" and _is_short(equation):
            return self.product(equation, *inputs)
        return None

    def product(self, equation: JaxprEqn, left: Value, right: Value) -> Any:
        """A small matrix product, as a sum of elementwise products."""
        contracted, paired = equation.params["dimension_numbers"]
        out: Any = equation.outvars[0].aval
        shape, position, factors = (*out.shape, self.width), len(paired[0]), []
        for value, summed, shared in zip((left, right), contracted, paired, strict=True):
            array = self.spread(value).astype(out.dtype)
            kept = [axis for axis in range(array.ndim - 1) if axis not in summed]
            own = [axis for axis in kept if axis not in shared]
            order = [*(kept.index(axis) for axis in (*shared, *own)), len(kept)]
            places = (*range(len(shared)), *range(position, position + len(own)), out.ndim)
            position += len(own)
            terms = (term.transpose(order) for term in _terms(array, summed))
            factors.append([lax.broadcast_in_dim(term, shape, places) for term in terms])
        return reduce(lax.add, map(lax.mul, *factors))

    def scan(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        params = equation.params
        body = params["jaxpr"].jaxpr
        last = _same_shapes(equation.invars, body.invars)
        first = last - _same_shapes(equation.outvars, body.outvars)
        constants, start, sequences = inputs[:first], inputs[first:last], inputs[last:]
        carried = _batched_carry(params["jaxpr"], [value.batched for value in inputs], first, last)

        def arrays(values: Sequence[Value]) -> list[Any]:
            return [self.spread(v) if b else v.array for v, b in zip(values, carried, strict=True)]

        def step(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
            current = [Value(x, value.batched) for x, value in zip(items, sequences, strict=True)]
            results = self.run(params["jaxpr"], [*constants, *map(Value, carry, carried), *current])
            return arrays(results[: len(start)]), [self.spread(v) for v in results[len(start) :]]

        items = [value.array for value in sequences]
        carry, stacked = lax.scan(
            step, arrays(start), items, params["length"], params["reverse"], params["unroll"]
        )
        return [*map(Value, carry, carried), *(Value(x, True) for x in stacked)]

    def one_by_one(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        def apply_to(lane: Any) -> list[Any]:
            return _bind(equation, *(v.array[..., lane] if v.batched else v.array for v in inputs))

        results = lax.map(apply_to, jnp.arange(self.width))
        return [Value(jnp.moveaxis(result, 0, -1), True) for result in results]

    def spread(self, value: Value) -> Any:
        """The array with its batch axis, repeated along it if need be."""
        if value.batched:
            return value.array
        shape = jnp.shape(value.array)
        return lax.broadcast_in_dim(value.array, (*shape, self.width), tuple(range(len(shape))))


def _bind(equation: JaxprEqn, *arrays: Any) -> list[Any]:
    primitive = equation.primitive
    result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]


def _starts(indices: Sequence[Value]) -> list[Any]:
    return [*(index.array for index in indices), jnp.zeros_like(indices[0].array)]


def _batched_carry(body: ClosedJaxpr, batched: list[bool], first: int, last: int) -> list[bool]:
    """Which of a loop's carried values come to depend on the batch. Counters must not."""
    while True:
        tainted = {v for v, flag in zip(body.jaxpr.invars, batched, strict=True) if flag}
        for equation in body.jaxpr.eqns:
            if any(not isinstance(v, Literal) and v in tainted for v in equation.invars):
                tainted.update(equation.outvars)
        outputs = [not isinstance(v, Literal) and v in tainted for v in body.jaxpr.outvars]
        carried = [old or new for old, new in zip(batched[first:last], outputs, strict=False)]
        if carried == batched[first:last]:
            return carried
        batched = [*batched[:first], *carried, *batched[last:]]


def _is_short(equation: JaxprEqn) -> bool:
    """Whether the operation holds no sum that is too long to write out."""
    name, params = equation.primitive.name, equation.params
    if name != "dot_general" and name not in REDUCTIONS:
        return True
    axes = params["dimension_numbers"][0][0] if name == "dot_general" else params["axes"]
    count = math.prod(_shape(equation.invars[0])[axis] for axis in axes)
    return (
        0 < count <= MOST_TERMS and count * math.prod(_shape(equation.outvars[0])) <= MOST_PRODUCTS
    )


def _terms(array: Any, axes: Sequence[int]) -> list[Any]:
    """The slices of ``array`` at every index along ``axes``."""
    terms = []
    for index in np.ndindex(*(array.shape[axis] for axis in axes)):
        starts, limits = [0] * array.ndim, list(array.shape)
        for axis, place in zip(axes, index, strict=True):
            starts[axis], limits[axis] = place, place + 1
        terms.append(lax.squeeze(lax.slice(array, starts, limits), axes))
    return terms


def _same_shapes(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    """How many of a scan's variables are not sequences, which have an extra axis outside."""
    return sum(_shape(a) == _shape(b) for a, b in zip(outer, inner, strict=True))


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape
