"""Threefry, the generator behind JAX's keys, in plain arithmetic. Here a key is its two words."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, UInt32

from spade_jax.kernels.primitives.routine import Routine

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
KEY_PARITY = 0x1BD11BDA
Key = UInt32[Array, " 2"]


def words(key: Key, counter: UInt32[ArrayLike, " 2"], count: int) -> UInt32[Array, "2 count"]:
    """Threefry's two words for ``count`` counters, whose low word counts up from ``counter``."""
    return _WORDS(key, counter, count=count)[0]


def threefry(key: Key, high: ArrayLike, low: ArrayLike) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon and others, 2011), unrolled."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ KEY_PARITY)
    x, y = jnp.asarray(high, jnp.uint32) + schedule[0], jnp.asarray(low, jnp.uint32) + schedule[1]
    for group in range(1, 6):
        for rotation in ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        x, y = x + schedule[group % 3], y + (schedule[(group + 1) % 3] + group)
    return x, y


@partial(jax.jit, static_argnames="count")
def _words(key: Key, counter: Array, count: int) -> tuple[Array]:
    return (jnp.stack(threefry(key, counter[0], counter[1] + jnp.arange(count, dtype=jnp.uint32))),)


_WORDS = Routine(_words, "2, 2 -> 2 count")
