"""Lets a user's own ``jax.vmap`` of a kernel run in lanes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from spade_jax.kernels.lanes.replay import FIRST, vmap_last

WIDTH = 256
# A smaller batch does not repay the longer compilation.
FEWEST_BLOCKS = 2


def in_lanes_when_batched(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, with a faster rule for a large ``vmap`` of its first argument.

    The rule applies on a CPU. Derivatives are those of the function as it is written.
    """
    leaves, structure = jax.tree.flatten(arguments)
    traced = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
    if not traced[0] or jax.default_backend() != "cpu":
        return function(*arguments)
    constants = [None if flag else leaf for leaf, flag in zip(leaves, traced, strict=True)]

    def plain(*tracers: Any) -> Any:
        return function(*jax.tree.unflatten(structure, _filled(constants, traced, tracers)))

    return _with_rule(plain, fast=True)(*(x for x, t in zip(leaves, traced, strict=True) if t))


def _with_rule(plain: Callable[..., Any], fast: bool) -> Callable[..., Any]:
    """``plain`` with a ``vmap`` rule that puts every result's batch axis first."""
    batchable = custom_vmap(plain)

    @batchable.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Any) -> tuple[Any, Any]:
        def one(*varying: Any) -> Any:
            return plain(*_filled(arrays, batched, varying))

        varying = [array for array, flag in zip(arrays, batched, strict=True) if flag]
        if fast and batched[0] and size >= FEWEST_BLOCKS * WIDTH:
            results = _in_blocks(vmap_last(one, FIRST), varying, size)
        else:
            results = jax.vmap(one)(*varying)
        return results, jax.tree.map(lambda _: True, results)

    differentiable = jax.custom_jvp(batchable)

    @differentiable.defjvp
    def derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        results, changes = jax.jvp(plain, primals, tangents)
        # JAX takes it on trust that this rule batches its results along the same axes.
        leaves, structure = jax.tree.flatten(results)
        align = _with_rule(lambda *arrays: arrays[len(primals) :], fast=False)
        return jax.tree.unflatten(structure, align(*primals, *leaves)), changes

    return differentiable


def _in_blocks(batched: Callable[..., Any], arrays: list[Any], size: int) -> Any:
    """A loop over blocks that fit in cache."""
    # The last block overlaps the one before it, which saves padding a copy of the input.
    starts = np.minimum(np.arange(0, size, WIDTH), size - WIDTH).astype(np.int32)

    def block(start: Any) -> Any:
        return batched(*(lax.dynamic_slice_in_dim(array, start, WIDTH) for array in arrays))

    def joined(blocks: Any) -> Any:
        rows = blocks.reshape(len(starts) * WIDTH, *blocks.shape[2:])
        return jnp.concatenate([rows[:-WIDTH], rows[len(rows) - 1 - (size - 1) % WIDTH :]])

    return jax.tree.map(joined, lax.map(block, starts))


def _filled(values: Any, open_places: list[bool], fillers: Any) -> list[Any]:
    remaining = iter(fillers)
    return [next(remaining) if o else v for v, o in zip(values, open_places, strict=True)]
