"""Stand-ins for what XLA runs slowly on a CPU: exponentials, random bits, sorts and loops."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array, Bool, Float

from spade_jax.kernels.internals.jaxprs import (
    StandIn,
    dtypes,
    every_equation,
    inner_jaxprs,
    is_unused,
    power_of_two,
    rewritten,
    shapes,
    work_of,
)
from spade_jax.kernels.internals.routine import Routine
from spade_jax.kernels.primitives import streams

# Fewer numbers do not repay a call. More are better fused with their neighbours than stored.
FEWEST_EXPONENTIALS, MOST_EXPONENTIALS = 16, 2048

KEY_TYPES = ("float32", "float64", "int32", "int64", "uint32", "uint64")

# The lanes are just enough to make a turn, of so many array elements, worth its calls.
TURN_WORK, MOST_LANES = 2**15, 64

Arrays = list[Array]
DISTINCT: Any = {"mode": "promise_in_bounds", "unique_indices": True}


def compiled_exp(equation: JaxprEqn) -> StandIn | None:
    """A stand-in for the exponentials of one replication's array, which are slow in float64."""
    if equation.primitive.name != "exp" or dtypes(equation)[0] != np.float64:
        return None
    if not FEWEST_EXPONENTIALS <= math.prod(shapes(equation)[0]) <= MOST_EXPONENTIALS:
        return None
    return lambda x: _EXPONENTIALS(x.ravel())[0].reshape(x.shape)


def _exponentials(x: Float[Array, " n"]) -> tuple[Float[Array, " n"]]:
    return (jnp.exp(x),)


_EXPONENTIALS = Routine(_exponentials, "n -> n")


def compiled_bits(equation: JaxprEqn) -> StandIn | None:
    """A stand-in for drawing bits from Threefry keys, or splitting them.

    Both number their results from zero, and encrypt each number with the key.
    """
    name = equation.primitive.name
    if name not in ("random_bits", "random_split"):
        return None
    if not jax.config.values.get("jax_threefry_partitionable", True):
        return None
    shape, width = equation.params["shape"], equation.params.get("bit_width")
    is_threefry = dtypes(equation)[0] == jax.random.key_dtype("threefry2x32")
    if not is_threefry or width not in (None, 32, 64) or not 0 < math.prod(shape) < 2**32:
        return None

    def bits(keys: Array) -> Array:
        encrypt = jax.vmap(lambda key: streams.words(key, np.zeros(2, np.uint32), math.prod(shape)))
        words = encrypt(jax.random.key_data(keys).reshape(-1, 2))
        first, second = (words[:, i].reshape(*keys.shape, *shape) for i in (0, 1))
        if width is None:
            return jax.random.wrap_key_data(jnp.stack([first, second], -1), impl="threefry2x32")
        if width == 32:
            return first ^ second
        return first.astype(np.uint64) << 32 | second.astype(np.uint64)

    return bits


def compiled_sort(equation: JaxprEqn) -> StandIn | None:
    """A stand-in for ``lax.sort``: stable, with NaN last and the two zeros equal.

    XLA sorts by calling a comparison for each pair. The routines sort integers with a network of
    vector instructions, and any other key is first mapped to integers of the same order.
    """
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


def _sorted(keys: Array) -> tuple[Array]:
    return (jnp.sort(keys),)


def _stable_order(keys: Array) -> tuple[Array]:
    return (jnp.argsort(keys).astype(keys.dtype),)


_SORTED = Routine(_sorted, "n -> n")
_STABLE_ORDER = Routine(_stable_order, "n -> n")


def queued_loop(equation: JaxprEqn) -> StandIn | None:
    """A stand-in for a ``while_loop`` of one replication, which under ``vmap`` becomes a queue.

    Every replication would take as many turns as the slowest. Here a few lanes run the loop, and
    once half of them have finished, they take new replications.
    """
    if equation.primitive.name != "while" or equation.effects:
        return None
    inside = (inner for body in inner_jaxprs(equation) for inner in every_equation(body))
    if any(inner.primitive.name == "pure_callback" for inner in inside):
        return None  # host_call counts on the order of a block's replications
    given = equation.params
    tested, first = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]

    def plain(*operands: Array) -> Arrays:
        return equation.primitive.bind(*operands, **given)

    def around_queues(*operands: Array) -> Arrays:
        body = rewritten(given["body_jaxpr"], queued_loop)
        return list(equation.primitive.bind(*operands, **given | {"body_jaxpr": body}))

    def goes_on(constants: Arrays, state: Arrays) -> Array:
        return jaxpr_as_fun(given["cond_jaxpr"])(*constants[:tested], *state)[0]

    def turn(constants: Arrays, state: Arrays) -> Arrays:
        return jaxpr_as_fun(given["body_jaxpr"])(*constants[tested:], *state)

    def for_a_block(size: int, batched: list[bool], *operands: Array) -> tuple[Arrays, list[bool]]:
        axes = [0 if flag else None for flag in batched]
        lanes = lanes_for(given["body_jaxpr"].jaxpr, size)
        test_varies, results_vary = _what_varies(jax.vmap(plain, axes), operands, equation)
        if lanes >= size or not test_varies:
            # Equinox's loops need their counter to stay the same for the whole block.
            out_axes = [0 if varies else None for varies in results_vary]
            return jax.vmap(around_queues, axes, out_axes)(*operands), results_vary
        state = [
            x if flag else lax.broadcast(x, [size])
            for x, flag in zip(operands[first:], batched[first:], strict=True)
        ]
        test, step = jax.vmap(goes_on, (axes[:first], 0)), jax.vmap(turn, (axes[:first], 0))
        return _queue(test, step, operands[:first], batched[:first], state, lanes), results_vary

    loop = custom_vmap(plain)
    loop.def_vmap(for_a_block)
    return loop


def lanes_for(turn: Jaxpr, block: int) -> int:
    """How many replications of a block take a turn of a loop together, on a CPU."""
    enough = power_of_two(min(TURN_WORK / work_of(turn)[0], MOST_LANES))
    # The compiled routines hold eight problems in a vector, so fewer would save nothing.
    return min(block, max(enough, min(8, block // 4)))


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


def _what_varies(
    mapped: Callable[..., Arrays], operands: Sequence[Array], single: JaxprEqn
) -> tuple[bool, list[bool]]:
    """Whether ``vmap`` gives the loop's test an axis, and whether it gives each result one."""
    equations = jax.make_jaxpr(mapped)(*operands).eqns
    (loop,) = (equation for equation in equations if equation.primitive is single.primitive)

    def gains_an_axis(part: str) -> list[bool]:
        pairs = zip(loop.params[part].out_avals, single.params[part].out_avals, strict=True)
        return [after.ndim > before.ndim for after, before in pairs]

    (test_varies,) = gains_an_axis("cond_jaxpr")
    return test_varies, gains_an_axis("body_jaxpr")


def _queue(
    goes_on: Callable[[Arrays, Arrays], Array],
    turn: Callable[[Arrays, Arrays], Arrays],
    constants: Sequence[Array],
    batched: Sequence[bool],
    state: Arrays,
    lanes: int,
) -> Arrays:
    """The final state of every replication. The two functions take any number of them at once."""

    def fill_and_run(queue: tuple[Arrays, Array]) -> tuple[Arrays, Array]:
        unfinished = _any_of_each(queue[1])
        # Spare lanes get replications that have finished, and leave them as they are.
        waiting, order = lax.top_k(unfinished.astype(jnp.float32), lanes + 1)
        places = order[:lanes]

        def take(whole: Array) -> Array:
            return whole.at[places].get(**DISTINCT)

        taken = [take(x) if flag else x for x, flag in zip(constants, batched, strict=True)]
        fewest = jnp.where(waiting[lanes] > 0, lanes // 2, 0)

        def advance(running: tuple[Arrays, Array]) -> tuple[Arrays, Array]:
            state, flags = running
            state = list(map(partial(_where, flags), turn(taken, state), state))
            return state, goes_on(taken, state)

        start = jax.tree.map(take, queue)
        end = lax.while_loop(
            lambda running: _any_of_each(running[1]).sum() > fewest, advance, start
        )
        return jax.tree.map(lambda whole, part: whole.at[places].set(part, **DISTINCT), queue, end)

    start = state, goes_on(list(constants), state)
    return lax.while_loop(lambda queue: queue[1].any(), fill_and_run, start)[0]


def _any_of_each(flags: Bool[Array, "b *points"]) -> Bool[Array, " b"]:
    """A replication has a flag for each grid point, if its loop depends on the grid."""
    return flags.any(axis=range(1, flags.ndim))


def _where(flags: Array, new: Array, old: Array) -> Array:
    return lax.select(lax.broadcast_in_dim(flags, new.shape, range(flags.ndim)), new, old)
