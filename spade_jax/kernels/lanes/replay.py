"""The interpreter that evaluates a jaxpr on many problems at once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from spade_jax.kernels.lanes import analysis
from spade_jax.kernels.lanes.rules import DATA_OPERANDS, bind, with_batch_last

FIRST, LAST = 0, -1
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}


class Value(NamedTuple):
    """An array, and where it has one more axis than the jaxpr says: first, last or nowhere."""

    array: Any
    axis: int | None


def vmap_last(function: Callable[..., Any], axis: int = LAST) -> Callable[..., Any]:
    """``jax.vmap(function, axis, axis)`` for ``axis`` 0 or -1. It cannot be differentiated."""

    def batched(*arguments: Any) -> Any:
        def one(array: Any) -> jax.ShapeDtypeStruct:
            shape = array.shape[1:] if axis == FIRST else array.shape[:-1]
            return jax.ShapeDtypeStruct(shape, array.dtype, weak_type=jax.typeof(array).weak_type)

        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.map(one, arguments))
        leaves = jax.tree.leaves(arguments)
        replay = _Replay(leaves[0].shape[axis])
        results = replay.run(jaxpr, [Value(leaf, axis) for leaf in leaves])
        arrays = [jnp.moveaxis(replay.last(value), LAST, axis) for value in results]
        return jax.tree.unflatten(jax.tree.structure(shapes), arrays)

    return batched


class _Replay:
    """Evaluates jaxprs on ``width`` problems at once."""

    def __init__(self, width: int) -> None:
        self.width = width

    def run(self, closed: ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        values |= {v: Value(c, None) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}
        equations = analysis.live_equations(jaxpr)
        feeding = analysis.feeding_long_products(equations)

        def read(atom: Any) -> Value:
            return Value(atom.val, None) if isinstance(atom, Literal) else values[atom]

        for equation in equations:
            inputs = [read(atom) for atom in equation.invars]
            results = self.apply(equation, inputs, not feeding.isdisjoint(equation.outvars))
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def apply(self, equation: JaxprEqn, inputs: list[Value], wanted_first: bool) -> list[Value]:
        name = equation.primitive.name
        if all(value.axis is None for value in inputs):
            return [Value(x, None) for x in bind(equation, *(value.array for value in inputs))]
        has_lapack = analysis.calls_lapack([equation])
        if name in CALLS and (has_lapack or not wanted_first):
            return self.run(equation.params[CALLS[name]], inputs)
        if has_lapack:
            return self.one_by_one(equation, inputs)
        if name == "optimization_barrier":
            held = lax.optimization_barrier([value.array for value in inputs])
            return [Value(x, value.axis) for x, value in zip(held, inputs, strict=True)]
        already_first = any(
            value.axis == FIRST and analysis.is_long(atom)
            for value, atom in zip(inputs, equation.invars, strict=True)
        )
        if wanted_first or already_first or analysis.has_long_product(equation):
            return self.by_vmap(equation, inputs, FIRST)
        if name == "scan":
            return self.scan(equation, inputs)
        if name == "while":
            return self.while_loop(equation, inputs)
        count = DATA_OPERANDS.get(name, len(inputs))
        if all(value.axis is None for value in inputs[count:]):
            data, rest = map(self.last, inputs[:count]), (value.array for value in inputs[count:])
            if (results := with_batch_last(equation, list(data), list(rest))) is not None:
                return [Value(x, LAST) for x in results]
        return self.by_vmap(equation, inputs, LAST)

    def by_vmap(self, equation: JaxprEqn, inputs: list[Value], axis: int) -> list[Value]:
        arrays = [x if at is None else jnp.moveaxis(x, at, axis) for x, at in inputs]
        if equation.primitive.name == "dot_general":
            # XLA would fold a transposed operand into the product, and take a slower routine.
            arrays[0] = lax.optimization_barrier(arrays[0])
        axes = tuple(None if value.axis is None else axis for value in inputs)
        results = jax.vmap(lambda *operands: bind(equation, *operands), axes, axis)(*arrays)
        return [Value(x, axis) for x in results]

    def one_by_one(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        def apply_to(lane: Any) -> list[Any]:
            return bind(equation, *(x if at is None else x.take(lane, at) for x, at in inputs))

        return [Value(x, FIRST) for x in lax.map(apply_to, jnp.arange(self.width))]

    def scan(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        params, body = equation.params, equation.params["jaxpr"].jaxpr
        end = _count_unstacked(equation.invars, body.invars)
        begin = end - _count_unstacked(equation.outvars, body.outvars)
        axes = [None if value.axis is None else LAST for value in inputs]
        carried = analysis.batched_carry(body, [axis == LAST for axis in axes], begin, end)
        axes[begin:end] = [LAST if flag else None for flag in carried]

        def arrays(values: Sequence[Value], wanted: Sequence[int | None]) -> list[Any]:
            return [self.last(v) if a else v.array for v, a in zip(values, wanted, strict=False)]

        given = arrays(inputs, axes)

        def step(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
            current = list(map(Value, [*given[:begin], *carry, *items], axes))
            results = self.run(params["jaxpr"], current)
            return arrays(results, axes[begin:end]), [self.last(v) for v in results[len(carry) :]]

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        carry, stacked = lax.scan(step, given[begin:end], given[end:], **options)
        return [*map(Value, carry, axes[begin:end]), *(Value(x, LAST) for x in stacked)]

    def while_loop(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        """Loop until every lane has finished, holding those that finish early."""
        params = equation.params
        tested, begin = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def goes_on(carry: list[Any]) -> Any:
            state = [Value(x, LAST) for x in carry]
            return self.last(*self.run(params["cond_jaxpr"], [*inputs[:tested], *state]))

        def step(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            active, carry = state
            current = [*inputs[tested:begin], *(Value(x, LAST) for x in carry)]
            stepped = map(self.last, self.run(params["body_jaxpr"], current))
            carry = [
                lax.select(jnp.broadcast_to(active, old.shape), new, old)
                for new, old in zip(stepped, carry, strict=True)
            ]
            return goes_on(carry), carry

        start = [self.last(value) for value in inputs[begin:]]
        _, carry = lax.while_loop(lambda state: state[0].any(), step, (goes_on(start), start))
        return [Value(x, LAST) for x in carry]

    def last(self, value: Value) -> Any:
        """The array with its batch axis last, repeated along it if need be."""
        if value.axis is None:
            shape = jnp.shape(value.array)
            return lax.broadcast_in_dim(value.array, (*shape, self.width), tuple(range(len(shape))))
        if value.axis == LAST or value.array.ndim == 1:
            return value.array
        # Without the barrier XLA would skip the transposition, and read across lanes ever after.
        return lax.optimization_barrier(jnp.moveaxis(value.array, FIRST, LAST))


def _count_unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    """How many of a scan's variables are not sequences, which have an extra axis outside."""
    pairs = zip(outer, inner, strict=True)
    return sum(analysis.shape_of(a) == analysis.shape_of(b) for a, b in pairs)
