"""What JAX needs in order to compile: pytrees, and options that are safe and quick."""

import gc
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np
from jax.tree_util import GetAttrKey, Partial, register_pytree_with_keys

#: The metadata of a field that is a Python value under ``jit``, and of one that stays outside.
STATIC, DROPPED = {"static": True}, {"dropped": True}
Class = TypeVar("Class", bound=type)

# With more numbers than this in its arguments, optimised code repays the wait for it.
MOST_NUMBERS = 200_000
UNOPTIMISED: Any = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}

# On a CPU, the fusions that XLA hands to YNNPACK give wrong sums of products in jaxlib 0.10.2
# (jax-ml/jax issue 39103), and crash on seven or more axes there and in 0.11.0 (issue 39257).
MISCOMPILING_JAXLIB = "0.10.2"
SAFE_OPTIONS: dict[str, Any] = {}
if jaxlib.__version__ in (MISCOMPILING_JAXLIB, "0.11.0"):
    SAFE_OPTIONS["xla_cpu_experimental_ynn_fusion_type"] = ""


def pytree(cls: Class) -> Class:
    """Register a dataclass, with the class itself among its static values.

    Under JAX's own ``register_dataclass``, two classes with like fields have equal structures.
    Depending on their addresses, ``jit`` then now and again runs one's code for the other.
    """
    static = [field.name for field in fields(cls) if field.metadata == STATIC]
    traced = [field.name for field in fields(cls) if field.metadata not in (STATIC, DROPPED)]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = tuple(getattr(node, name) for name in static)
        return [getattr(node, name) for name in traced], (cls, values)

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(map(GetAttrKey, traced), children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Any:
        _, values = structure
        return cls(**dict(zip([*static, *traced], [*values, *children], strict=True)))

    register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def warn_of_miscompiling() -> None:
    """Warn if this jaxlib gives wrong numbers under a user's ``jit``, where we set no options."""
    is_mended = "xla_cpu_experimental_ynn_fusion_type" in os.environ.get("XLA_FLAGS", "")
    if jaxlib.__version__ == MISCOMPILING_JAXLIB and not is_mended:
        warnings.warn(
            f"On a CPU, jaxlib {MISCOMPILING_JAXLIB} can silently give wrong numbers for a sum "
            "of products over many rows. sj.run and sj.fit avoid the fault, but your own jax.jit "
            "does not, with or without these kernels. Install another version: "
            f'pip install "jax!={MISCOMPILING_JAXLIB}" "jaxlib!={MISCOMPILING_JAXLIB}"',
            stacklevel=2,
        )


@contextmanager
def without_collecting() -> Iterator[None]:
    """Tracing makes many objects that live on, and a search for garbage among them is wasted."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@cache
def known_options(**options: Any) -> dict[str, Any]:
    """Those that XLA knows: its options come and go, and it refuses one that it does not."""
    nothing = jax.jit(lambda: None).lower()

    def knows(some: dict[str, Any]) -> bool:
        try:
            nothing.compile(some)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if knows(options):
        return options
    return {name: value for name, value in options.items() if knows({name: value})}


def unoptimised_jit(function: Callable[..., Any], **keywords: Any) -> Any:
    """``jax.jit`` for a function that would take longer to optimise than to run."""
    options = SAFE_OPTIONS | known_options(**UNOPTIMISED)
    return jax.jit(function, compiler_options=options, **keywords)


def quick_jit(
    function: Callable[..., Any], *static: str, loops: bool = False
) -> Callable[..., Any]:
    """``jax.jit`` in float64 with NumPy results, and without optimising for small arguments.

    ``static`` names the keywords that are Python values. A function that ``loops`` long over
    small arguments is always optimised.

    >>> quick_jit(lambda x: x / 3)(np.ones(1)).tolist()
    [0.3333333333333333]
    """

    @wraps(function)
    def packed(*arguments: Any, **keywords: Any) -> Partial:
        return _without_repeats(function(*arguments, **keywords))

    @cache
    def jitted(small: bool) -> Callable[..., Any]:
        if small:
            return unoptimised_jit(packed, static_argnames=static)
        return jax.jit(packed, static_argnames=static, compiler_options=SAFE_OPTIONS)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        small = not loops and sum(map(np.size, jax.tree.leaves(arguments))) <= MOST_NUMBERS
        with jax.enable_x64(True):
            return jax.device_get(jitted(small)(*arguments, **keywords))()

    return call


def _without_repeats(results: object) -> Partial:
    """A call that gives the results, and holds each array once. XLA would copy every repeat."""
    leaves, structure = jax.tree.flatten(results)
    distinct = {id(leaf): leaf for leaf in leaves}
    numbers = {identity: number for number, identity in enumerate(distinct)}
    places = [numbers[id(leaf)] for leaf in leaves]

    def results_from(*arrays: Any) -> Any:
        return jax.tree.unflatten(structure, [arrays[place] for place in places])

    return Partial(results_from, *distinct.values())
