"""A trial over a block, with stand-ins for what XLA runs slowly, wrongly or not at all."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

from spade_jax.kernels.internals.jaxprs import Rule, StandIn, pruned, rewritten, shapes
from spade_jax.kernels.internals.routine import is_loaded
from spade_jax.kernels.internals.stand_ins import (
    compiled_bits,
    compiled_exp,
    compiled_sort,
    queued_loop,
)
from spade_jax.kernels.internals.twins import tall_on_accelerator, twin

# The place of the new values among the operands of each operation that overwrites part of an array.
OVERWRITES = {"scatter": 2, "dynamic_update_slice": 1}
FORGETS_TO_CLAMP = jax.__version_info__ < (0, 12, 1)

LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}
CALLBACKS = {"pure_callback", "io_callback"}


def guard(equation: JaxprEqn) -> StandIn | None:
    """The same operation on one replication's arrays, written so that XLA compiles it rightly."""
    name, sizes = equation.primitive.name, shapes(equation)
    # With a reshape after it, ``x.at[1:].set(x[:-1])`` is done in place, and reads what it has
    # just written (openxla/xla issue 49176).
    needs_barrier = name in OVERWRITES and math.prod(sizes[OVERWRITES[name]]) > 1
    # Two nested slices are merged as if both starts were in range (openxla/xla issue 49121).
    needs_clamp = FORGETS_TO_CLAMP and name in ("dynamic_slice", "dynamic_update_slice")
    if not (needs_barrier or needs_clamp):
        return None

    def clamped(operands: tuple[Array, ...]) -> list[Array]:
        count = len(operands) - len(sizes[0])
        arrays, starts = list(operands[:count]), operands[count:]
        window = equation.params["slice_sizes"] if name == "dynamic_slice" else sizes[1]
        for start, whole, part in zip(starts, sizes[0], window, strict=True):
            last = min(whole - part, np.iinfo(start.dtype).max)
            arrays.append(lax.clamp(start.dtype.type(0), start, start.dtype.type(last)))
        return arrays

    def guarded(*operands: Array) -> Array:
        given = clamped(operands) if needs_clamp else operands
        result = equation.primitive.bind(*given, **equation.params)
        return lax.optimization_barrier(result) if needs_barrier else result

    return guarded


def vectorised(
    replicate: Callable[[Array], list[Array]], block: Array, platform: str
) -> list[Array]:
    """``jax.vmap(replicate)(block)``, as it runs best on this kind of device."""
    one = jax.make_jaxpr(replicate)(block[0])
    return jaxpr_as_fun(over_a_block(one, len(block), platform))(block)


def over_a_block(one: ClosedJaxpr, size: int, platform: str) -> ClosedJaxpr:
    """One replication's jaxpr, for a block of values of its first input, as a single call."""
    needed: list[Rule] = [callback_in_words]
    early: list[Rule] = [guard]
    late: list[Rule] = [tall_on_accelerator]
    if platform == "cpu":
        needed.append(one_matrix_at_a_time)
        # These come before batching, so that their choices do not depend on the block's width.
        early = [bare_solve, guard, *([compiled_exp] if is_loaded() else []), queued_loop]
        late = [twin, compiled_sort, compiled_bits] if is_loaded() else []
    try:
        return _batched(pruned(one), size, early, [*late, *needed])
    except Exception:  # a library's own operations may refuse anything but plain JAX
        return _batched(one, size, [guard], needed)


def bare_solve(equation: JaxprEqn) -> StandIn | None:
    """A linear solve without the three functions that only its derivatives need."""
    if equation.primitive.name != "custom_linear_solve":
        return None
    counts, solve = equation.params["const_lengths"], equation.params["jaxprs"].solve
    first = counts.matvec + counts.vecmat

    def solved(*operands: Array) -> list[Array]:
        constants, right = operands[first : first + counts.solve], operands[sum(counts) :]
        return jaxpr_as_fun(solve)(*constants, *right)

    return solved


def one_matrix_at_a_time(equation: JaxprEqn) -> StandIn | None:
    """A loop in place of a batched LAPACK call.

    On a CPU such a call hands its batch to XLA's threads and waits, on one of those threads. Once
    all of them wait, nothing moves again.
    """
    if equation.primitive.name not in LAPACK:
        return None
    batch = max(shapes(equation), key=len)[:-2]
    if math.prod(batch) <= 1:
        return None

    def looped(*operands: Array) -> Any:
        flat = [array.reshape(math.prod(batch), *array.shape[len(batch) :]) for array in operands]
        results = lax.map(lambda one: equation.primitive.bind(*one, **equation.params), flat)
        return jax.tree.map(lambda array: array.reshape(*batch, *array.shape[1:]), results)

    return looped


def callback_in_words(equation: JaxprEqn) -> StandIn | None:
    """A callback whose 64-bit numbers travel as pairs of words.

    It runs on a thread of XLA's, where JAX is not set to float64 and would round them.
    """
    if equation.primitive.name not in CALLBACKS:
        return None
    callback, wide = equation.params["callback"], jnp.result_type(float) == jnp.float64
    given: list[Any] = [getattr(operand.aval, "dtype", None) for operand in equation.invars]
    wanted: list[Any] = [result.aval for result in equation.outvars]

    def on_host(*arrays: Any) -> list[np.ndarray]:
        with jax.enable_x64(wide):
            results = callback(*map(from_words, map(np.asarray, arrays), given))
            return list(map(_checked_words, map(np.asarray, results), wanted))

    def call(*operands: Array) -> list[Array]:
        shapes = tuple(jax.core.ShapedArray(*in_words(aval)) for aval in wanted)
        params = equation.params | {"callback": on_host, "result_avals": shapes}
        results = equation.primitive.bind(*map(to_words, operands), **params)
        return [from_words(x, aval.dtype) for x, aval in zip(results, wanted, strict=True)]

    return call


def in_words(array: Any) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type that ``to_words`` gives."""
    if _is_wide(array.dtype):
        return (*array.shape, array.dtype.itemsize // 4), np.dtype(np.uint32)
    return array.shape, array.dtype


def to_words(array: Any) -> Any:
    """An array of JAX or NumPy, with any 64-bit numbers as words along a last axis."""
    if not _is_wide(array.dtype):
        return array
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array[..., None]).view(np.uint32)
    parts = jnp.stack([array.real, array.imag], -1) if jnp.iscomplexobj(array) else array
    return lax.bitcast_convert_type(parts, jnp.uint32).reshape(in_words(array)[0])


def from_words(words: Any, dtype: np.dtype) -> Any:
    """The inverse of ``to_words``."""
    if not _is_wide(dtype):
        return words
    if isinstance(words, np.ndarray):
        return np.ascontiguousarray(words).view(dtype)[..., 0]
    if dtype.kind != "c":
        return lax.bitcast_convert_type(words, dtype)
    return lax.complex(*(lax.bitcast_convert_type(x, jnp.float64) for x in jnp.split(words, 2, -1)))


def _batched(one: ClosedJaxpr, size: int, early: list[Rule], late: list[Rule]) -> ClosedJaxpr:
    for rule in early:
        one = rewritten(one, rule)
    first, *shared = one.in_avals
    block = jax.ShapeDtypeStruct((size, *first.shape), first.dtype)

    @jax.jit
    def replications(constants: list[Array], *inputs: Array) -> list[Array]:
        replication = partial(jax.core.eval_jaxpr, one.jaxpr, constants)
        return jax.vmap(replication, [0, *[None] * len(shared)])(*inputs)

    batched = jax.make_jaxpr(lambda *inputs: replications(one.consts, *inputs))(block, *shared)
    for rule in late:
        batched = rewritten(batched, rule)
    return batched


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.name in ("float64", "int64", "uint64", "complex128")


def _checked_words(result: np.ndarray, aval: Any) -> np.ndarray:
    if result.shape != aval.shape or not np.can_cast(result.dtype, aval.dtype, "same_kind"):
        raise ValueError(
            f"A callback returned {result.dtype}{list(result.shape)}, and declares "
            f"{aval.dtype}{list(aval.shape)}. Make the two agree, and check its vmap_method."
        )
    return to_words(result.astype(aval.dtype))
