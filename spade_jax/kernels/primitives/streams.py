"""The numbers that a key stands for, defined in plain arithmetic that vectorises.

Keys are split by Threefry, as in ``jax.random``. A key's float64 numbers come from SplitMix64
(Steele, Lea and Flood, 2014), which costs a tenth as much; its float32 numbers come from Threefry,
since JAX has no 64-bit integers in that mode. Here a key is its two words. Stored runs depend on
which number goes where, so that can never change.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, UInt32, UInt64

from spade_jax.kernels.internals.routine import Routine, sharded_like

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
KEY_PARITY = 0x1BD11BDA
Key = UInt32[Array, " 2"]

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
Shape = tuple[int, ...]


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


def uniforms(key: Key, shape: Shape) -> Float[Array, "..."]:
    """Uniform numbers strictly between 0 and 1."""
    return _UNIFORMS(key, shape=shape, dtype=jnp.result_type(float))[0]


def normals(key: Key, shape: Shape) -> Float[Array, "..."]:
    """Standard normal numbers by Box and Muller's method."""
    # Numbers come in pairs, which lie in the two halves of the first even axis, or else the first.
    padded = shape or (1,)
    axis = next((axis for axis, length in enumerate(padded) if length % 2 == 0), 0)
    length = math.prod(padded[axis:])
    half = (padded[axis] + 1) // 2 * math.prod(padded[axis + 1 :])
    return _NORMALS(key, length=length, half=half, shape=shape, dtype=jnp.result_type(float))[0]


def gammas(key: Key, offsets: Float[Array, " n"]) -> Float[Array, " n"]:
    """Gamma numbers of shape ``offsets + 1/3``, by Marsaglia and Tsang's (2000) method.

    Each shape must be finite and at least 1, or no candidate may ever be accepted.
    """
    return _GAMMAS(key, offsets)[0]


def sorting_order(pairs: UInt32[Array, "2 n"]) -> UInt32[Array, " n"]:
    """The stable order that sorts random pairs of words."""
    return _SORTING_ORDER(pairs)[0]


def splitmix64(seed: UInt64[Array, ""], shape: Shape) -> UInt64[Array, "..."]:
    """The first outputs of SplitMix64 from this seed."""
    steps = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint64).reshape(shape)
    return _mixed(seed + GOLDEN_GAMMA * steps)


def units(key: Key, shape: Shape, dtype: np.dtype, stream: ArrayLike) -> Array:
    """The uniform numbers of one of a key's streams, for the definition of a routine."""
    if dtype == jnp.float32:
        places = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        bits, _ = threefry(key, stream, places)
        # Converting all 32 bits keeps small values fine-grained, and they make the normal's tails.
        return jnp.minimum((bits.astype(dtype) + 0.5) * 2.0**-32, 1 - 2.0**-24)
    high, low = key.astype(jnp.uint64)
    seed = _mixed(_mixed((high << 32) | low) + GOLDEN_GAMMA * jnp.asarray(stream, jnp.uint64))
    mantissa = splitmix64(seed, shape) >> 12
    return lax.bitcast_convert_type(mantissa | (1023 << 52), dtype) - (1 - 2.0**-53)


def log(x: Array) -> Array:
    """The logarithm of positive normal numbers, from the series for ``atanh``."""
    if x.dtype == jnp.float32:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - int(np.sqrt(0.5).view(np.int64))) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)  # 0.707 to 1.414
    ratio = (mantissa - 1) / (mantissa + 1)
    series = polynomial([2 / (2 * k + 1) for k in range(10)], ratio * ratio)
    return exponent.astype(jnp.float64) * math.log(2) + ratio * series


def polynomial(coefficients: list[float], x: Array) -> Array:
    """The polynomial with these coefficients, from the constant up."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@partial(jax.jit, static_argnames="count")
def _words(key: Key, counter: Array, count: int) -> tuple[Array]:
    return (jnp.stack(threefry(key, counter[0], counter[1] + jnp.arange(count, dtype=jnp.uint32))),)


_WORDS = Routine(_words, "2, 2 -> 2 count")


def _uniforms(key: Key, shape: Shape, dtype: np.dtype) -> tuple[Array]:
    return (units(key, shape, dtype, 0),)


def _normals(
    key: Key, length: int, half: int, shape: Shape, dtype: np.dtype, stream: ArrayLike = 0
) -> tuple[Array]:
    halved = (math.prod(shape) // max(length, 1), half)
    unit, angle = (units(key, halved, dtype, stream + step) for step in (0, 1))
    radius, turn = jnp.sqrt(-2 * log(unit)), 2 * angle - 1  # in half turns
    quarter = 0.5 - abs(turn)
    folded = jnp.where(turn < 0, abs(quarter) - 0.5, 0.5 - abs(quarter))
    pairs = jnp.concatenate([radius * _sin_pi(quarter), radius * _sin_pi(folded)], axis=1)
    return (pairs[:, :length].ravel().reshape(shape),)


@jax.jit
def _gammas(key: Key, offsets: Array) -> tuple[Array]:
    count, dtype = len(offsets), offsets.dtype

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stream, found = state
        (x,) = _normals(key, count, (count + 1) // 2, (count,), dtype, stream)
        unit = units(key, (count,), dtype, stream + 2)
        base = 1 + x * lax.rsqrt(9 * offsets)
        cube = jnp.where(base > 0, base, 1) ** 3
        accepted = (base > 0) & (log(unit) < x * x / 2 + offsets * (1 - cube + log(cube)))
        return stream + 4, jnp.where(found > 0, found, jnp.where(accepted, offsets * cube, 0))

    start = sharded_like((jnp.uint32(4), jnp.zeros_like(offsets)), key, offsets)
    return (lax.while_loop(lambda state: (state[1] <= 0).any(), attempt, start)[1],)


def _sorting_order(pairs: Array) -> tuple[Array]:
    return (lax.sort((*pairs, jnp.arange(pairs.shape[1], dtype=jnp.uint32)), num_keys=2)[-1],)


def _mixed(state: Array) -> Array:
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> 31)


def _sin_pi(x: Array) -> Array:
    """``sin(pi x)`` for ``|x| <= 1/2``, from its Taylor series."""
    terms = 7 if x.dtype == jnp.float32 else 11
    taylor = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(terms)]
    return x * polynomial(taylor, x * x)


_UNIFORMS = Routine(_uniforms, "2 -> shape")
_NORMALS = Routine(_normals, "2 -> shape")
_GAMMAS = Routine(_gammas, "2, n -> n")
_SORTING_ORDER = Routine(_sorting_order, "2 n -> n")
