"""Compiler options that survive a change of JAX's version."""

from functools import cache
from typing import Any

import jax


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

    return options if knows(options) else {k: v for k, v in options.items() if knows({k: v})}
