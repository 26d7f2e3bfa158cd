"""A user's model, traced once and run in blocks, with sines and cosines that a CPU can vectorise.

XLA calls the C library for each float64 sine, which takes two thirds of the time of fitting an
oscillation. The polynomial here agrees with it to rounding.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, ArrayLike, PyTree

from spade_jax.kernels.internals.integers import WideIntegers
from spade_jax.kernels.internals.routine import is_sharded
from spade_jax.kernels.models.curve import Layout, Values, flat_values, in_parts

BLOCK = 32
Tree = TypeVar("Tree")
Flat = Callable[..., list[Array]]


def in_blocks(compute: Callable[[], Tree]) -> Tree:
    """The value of ``compute()``, which may use any traced values of its caller.

    On a CPU a large ``vmap`` of it runs in small blocks. A batched loop runs until its slowest
    problem ends, so a hard problem then holds up only its own block, which also fits in the cache.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    inputs = {i: x for i, x in enumerate(traced.consts) if isinstance(x, jax.core.Tracer)}
    fixed = [None if i in inputs else x for i, x in enumerate(traced.consts)]
    jaxpr, places = traced.jaxpr, list(inputs)

    @jax.jit
    def flat(*values: Array) -> list[Array]:
        given = dict(zip(places, values, strict=True))
        return jax.core.eval_jaxpr(jaxpr, [given.get(i, x) for i, x in enumerate(fixed)])

    is_plain = not inputs or is_sharded(*inputs.values())
    results = (flat if is_plain else _blocked(flat))(*inputs.values())
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _blocked(flat: Flat) -> Flat:
    batchable = jax.custom_batching.custom_vmap(flat)

    @batchable.def_vmap
    def batch(size: int, batched: Sequence[bool], *values: Array) -> tuple[list[Array], list[bool]]:
        def block(rows: Array | slice) -> list[Array]:
            pairs = zip(values, batched, strict=True)
            taken = [value[rows] if has_axis else value for value, has_axis in pairs]
            return jax.vmap(flat, [0 if has_axis else None for has_axis in batched])(*taken)

        def whole() -> list[Array]:
            return block(slice(None))

        def block_by_block() -> list[Array]:
            # The last block repeats the last problem, so that all blocks share one program.
            rows = np.minimum(np.arange(size + -size % BLOCK), size - 1).reshape(-1, BLOCK)
            stacks = lax.map(block, jnp.asarray(rows, jnp.int32))
            return [stack.reshape(rows.size, *stack.shape[2:])[:size] for stack in stacks]

        if size <= 2 * BLOCK:
            results = whole()
        else:
            results = lax.platform_dependent(cpu=block_by_block, default=whole)
        return results, [True] * len(results)

    # custom_vmap has no reverse mode, so derivatives go round it.
    differentiable = jax.custom_jvp(lambda *values: batchable(*values))

    def derivative(
        values: Sequence[Array], tangents: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        moving = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]

        def of_moving(*moved: Array) -> list[Array]:
            given = dict(zip(moving, moved, strict=True))
            return flat(*(given.get(i, x) for i, x in enumerate(values)))

        return jax.jvp(of_moving, [values[i] for i in moving], [tangents[i] for i in moving])

    differentiable.defjvp(derivative, symbolic_zeros=True)
    return differentiable


# Pi in three parts. Whole multiples of the first two are exact, up to 2**26.
PI_PARTS = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
TAYLOR = [(-1) ** power / math.factorial(2 * power + 1) for power in range(10, 0, -1)]

#: ``model(params, x)`` gives the predictions, in the shape of the data.
ModelFunction = Callable[[PyTree, PyTree], ArrayLike]

_NOT_JAX = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class TracedModel(NamedTuple):
    """``function(theta, *arrays)`` gives the model's values, as one vector."""

    function: Callable[..., Values]
    arrays: list[Array]  # all that the model closes over, x included
    shape: tuple[int, ...]  # of its predictions


def traced_model(model: ModelFunction, x: PyTree, layout: Layout, theta: ArrayLike) -> TracedModel:
    """The model at the inputs ``x``, as a function of the vector of its parameters."""
    _require_two_arguments(model)
    # JAX would reuse an earlier trace's conversion of a NumPy array, even in another precision.
    x, shapes = jax.tree.map(copied, x), []

    def predict(theta: Array) -> Values:
        values = in_parts(jnp.asarray(model(layout.tree(theta), x)))
        shapes.append(values.shape)
        return flat_values(values.astype(theta.dtype))

    try:
        traced = jax.make_jaxpr(predict)(theta)
    except (*_NOT_JAX, TypeError, ValueError) as error:
        # NumPy reports a tracer that is stored in an array as a fault of the array's.
        if not isinstance(error, _NOT_JAX) and not isinstance(error.__cause__, _NOT_JAX):
            raise
        raise ValueError(
            "The model must be written with JAX, so that it can be differentiated, but it hands a "
            "parameter to NumPy, SciPy, math or an if statement.\nAdd 'import jax.numpy as jnp', "
            "and write jnp.exp for np.exp or math.exp, jnp.array for np.array, and jnp.where for "
            "if. For SciPy use jax.scipy, and for differential equations Diffrax."
        ) from error
    closed = traced.jaxpr
    # The arrays become arguments, so that the function holds none of them.
    inputs, equations = [*closed.constvars, *closed.invars], list(map(_vectorised, closed.eqns))
    jaxpr = Jaxpr(
        [],
        inputs,
        closed.outvars,
        equations,
        closed.effects,
        closed.debug_info._replace(arg_names=None),
    )

    def function(theta: Array, *arrays: Array) -> Values:
        return jax.core.eval_jaxpr(jaxpr, [], *arrays, theta)[0]

    return TracedModel(function, list(traced.consts), shapes[0])


def copied(value: Array) -> Any:
    """A copy of a NumPy array, or any other value as it is."""
    if not isinstance(value, np.ndarray):
        return value
    return np.array(value, subok=isinstance(value, WideIntegers))


def _require_two_arguments(model: ModelFunction) -> None:
    try:
        inspect.signature(model).bind(None, None)
    except ValueError:  # a built-in function may have no signature
        return
    except TypeError:
        raise ValueError(
            "The model must be a function model(params, x), with all the parameters in its first "
            "argument.\nWrap one that is written for curve_fit: lambda params, x: f(x, *params)."
        ) from None


def _vectorised(equation: JaxprEqn) -> JaxprEqn:
    wave = {lax.sin_p: _sine, lax.cos_p: _cosine}.get(equation.primitive)
    angle = equation.outvars[0].aval if wave else None
    if wave is None or getattr(angle, "dtype", None) != jnp.float64:
        return equation
    (call,) = jax.make_jaxpr(wave)(angle).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _wave(angle: Array, lead: float) -> Array:
    """``sin(angle + lead * pi)``, from the nearest of its zeros."""
    turns = jnp.round(angle / math.pi + lead)
    for part in PI_PARTS:
        angle -= (turns - lead) * part
    angle = jnp.clip(angle, -2, 2)  # only beyond 2**53, where the phase is lost anyway
    series = jnp.zeros_like(angle)
    for coefficient in TAYLOR:
        series = (series + coefficient) * angle**2
    return (angle + angle * series) * (1 - 2 * (turns - 2 * jnp.floor(turns / 2)))


@jax.custom_jvp
def _sine(angle: Array) -> Array:
    return _wave(angle, 0.0)


@jax.custom_jvp
def _cosine(angle: Array) -> Array:
    return _wave(angle, 0.5)


_sine.defjvps(lambda change, _, angle: change * _cosine(angle))
_cosine.defjvps(lambda change, _, angle: -change * _sine(angle))
