"""A compiled stand-in for the bits behind ``jax.random``, which gives the very same numbers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from spade_jax.montecarlo import _streams as streams
from spade_jax.montecarlo._runner.jaxprs import StandIn, dtypes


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
