"""Run a large ``vmap`` of an iterative computation in small blocks, on a CPU.

A batched loop runs until its slowest problem ends, and a large batch does not fit in the cache.
In blocks, a hard problem holds up only its own block.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from spade_jax.kernels.primitives.sharding import is_sharded

BLOCK = 32
Tree = TypeVar("Tree")
Flat = Callable[..., list[Array]]


def in_blocks(compute: Callable[[], Tree]) -> Tree:
    """The value of ``compute()``, which may use any traced values of its caller."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    inputs = {i: own for i, own in enumerate(traced.consts) if isinstance(own, jax.core.Tracer)}
    fixed = [None if i in inputs else own for i, own in enumerate(traced.consts)]
    jaxpr, places = traced.jaxpr, list(inputs)

    @jax.jit
    def flat(*values: Array) -> list[Array]:
        given = dict(zip(places, values, strict=True))
        return jax.core.eval_jaxpr(jaxpr, [given.get(i, own) for i, own in enumerate(fixed)])

    is_plain = not inputs or is_sharded(*inputs.values())
    results = (flat if is_plain else _blocked(flat))(*inputs.values())
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _blocked(flat: Flat) -> Flat:
    batchable = jax.custom_batching.custom_vmap(flat)

    @batchable.def_vmap
    def batch(size: int, batched: Sequence[bool], *values: Array) -> tuple[list[Array], list[bool]]:
        def block(rows: Array | slice) -> list[Array]:
            pairs = zip(values, batched, strict=True)
            own = [value[rows] if is_own else value for value, is_own in pairs]
            return jax.vmap(flat, [0 if is_own else None for is_own in batched])(*own)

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
        moving = [i for i, own in enumerate(tangents) if not isinstance(own, SymbolicZero)]

        def of_moving(*moved: Array) -> list[Array]:
            given = dict(zip(moving, moved, strict=True))
            return flat(*(given.get(i, own) for i, own in enumerate(values)))

        return jax.jvp(of_moving, [values[i] for i in moving], [tangents[i] for i in moving])

    differentiable.defjvp(derivative, symbolic_zeros=True)
    return differentiable
