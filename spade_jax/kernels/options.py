"""Compiler options that survive a change of JAX's version."""

from functools import cache
from typing import Any

import jax


@cache
def known_options(**options: Any) -> dict[str, Any]:
    """Those that XLA knows: its options come and go, and it refuses one that it does not."""
    nothing, known = jax.jit(lambda: None).lower(), {}
    for name, value in options.items():
        try:
            nothing.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known
