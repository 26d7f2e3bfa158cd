"""A ``while_loop`` for a block whose replications need different numbers of turns.

Under ``vmap`` every replication takes as many turns as the slowest. Here the block is a queue:
a few lanes run the loop, and once half of them have finished, they take new replications.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jaxtyping import Array, Bool

from spade_jax.montecarlo._runner.jaxprs import StandIn, rewritten
from spade_jax.montecarlo._runner.sizing import lanes_for

Arrays = list[Array]
DISTINCT: Any = {"mode": "promise_in_bounds", "unique_indices": True}


def queued_loop(equation: JaxprEqn) -> StandIn | None:
    """A stand-in for a ``while_loop`` of one replication, which under ``vmap`` becomes a queue."""
    if equation.primitive.name != "while" or equation.effects:
        return None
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

        own = [take(x) if flag else x for x, flag in zip(constants, batched, strict=True)]
        fewest = jnp.where(waiting[lanes] > 0, lanes // 2, 0)

        def advance(running: tuple[Arrays, Array]) -> tuple[Arrays, Array]:
            state, flags = running
            state = list(map(partial(_where, flags), turn(own, state), state))
            return state, goes_on(own, state)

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
