"""Random numbers in plain arithmetic, which XLA fuses and vectorises.

Keys are split by Threefry, as in ``jax.random``. A key's float64 numbers come from SplitMix64
(Steele, Lea and Flood, 2014), which costs a tenth as much; its float32 numbers come from Threefry,
since JAX has no 64-bit integers in that mode. Every sampler is exact in distribution, up to the
rounding of its floating type.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt64

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
KEY_PARITY = 0x1BD11BDA
GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
Shape = tuple[int, ...]


def split(key: PRNGKeyArray, count: int = 2) -> list[PRNGKeyArray]:
    """Independent keys, the same as those of ``jax.random.split``."""
    return list(derive(key, 0, np.arange(count)))


def derive(key: PRNGKeyArray, high: ArrayLike, low: ArrayLike) -> PRNGKeyArray:
    """The key numbered ``high * 2**32 + low`` among the descendants of ``key``."""
    words = jnp.stack(_threefry(key, high, low), axis=-1)
    return jax.random.wrap_key_data(lax.optimization_barrier(words), impl="threefry2x32")


def uniform(
    key: PRNGKeyArray, shape: Shape = (), low: ArrayLike = 0.0, high: ArrayLike = 1.0
) -> Float[Array, "..."]:
    """Uniform numbers between ``low`` and ``high``, in JAX's default floating type."""
    return lax.optimization_barrier(_unit(key, 0, shape)) * jnp.subtract(high, low) + low


def normal(key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
    """Standard normal numbers by Box and Muller's method, in JAX's default floating type.

    >>> normal(jax.random.key(0), (2, 3)).shape
    (2, 3)
    """
    return _normals(key, 0, tuple(shape))


def chisquare(key: PRNGKeyArray, df: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """A chi-square number per entry of ``df``, each 1 or more, by Marsaglia and Tsang's method."""
    degrees = np.ravel(df)
    if not (degrees >= 1).all():
        raise ValueError(f"df is {df}. Degrees of freedom must be at least 1.")
    # The method needs a gamma shape of 1 or more; below that, draw at shape + 1 and scale down.
    boosted = degrees < 2
    offset = jnp.asarray(degrees / 2 + boosted - 1 / 3, float)

    def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, gamma = state
        return attempt + 1, jnp.where(gamma > 0, gamma, _gamma_candidates(key, attempt, offset))

    first = _gamma_candidates(key, jnp.uint32(1), offset)
    _, gamma = lax.while_loop(lambda state: (state[1] <= 0).any(), retry, (jnp.uint32(2), first))
    if boosted.any():
        gamma *= _unit(key, 0, degrees.shape) ** jnp.asarray(2 / degrees * boosted, float)
    return 2 * gamma.reshape(np.shape(df))


def _gamma_candidates(key: PRNGKeyArray, attempt: Array, offset: Array) -> Array:
    """Gamma numbers of shape ``offset + 1/3``, with zero for a rejected candidate."""
    x = _normals(key, 4 * attempt, offset.shape)
    root = 1 + x * lax.rsqrt(9 * offset)
    cube = jnp.where(root > 0, root, 1) ** 3
    threshold = x * x / 2 + offset * (1 - cube + _log(cube))
    accepted = (root > 0) & (_log(_unit(key, 4 * attempt + 2, offset.shape)) < threshold)
    return jnp.where(accepted, offset * cube, 0)


def _normals(key: PRNGKeyArray, stream: ArrayLike, shape: Shape) -> Array:
    # Numbers come in pairs. Halving an axis, not the flat array, spares a pass to reshape it.
    padded = shape or (1,)
    axis = next((axis for axis, length in enumerate(padded) if length % 2 == 0), 0)
    before, half, after = padded[:axis], (padded[axis] + 1) // 2, padded[axis + 1 :]
    halved = (*before, 1, half, *after)
    # Without the barriers, fusion would compute a number again for every use of it.
    unit = lax.optimization_barrier(_unit(key, stream, halved))
    radius = lax.optimization_barrier(jnp.sqrt(-2 * _log(unit)))
    turn = lax.optimization_barrier(2 * _unit(key, stream + 1, halved) - 1)  # in half turns
    quarter = 0.5 - abs(turn)
    folded = jnp.where(turn < 0, abs(quarter) - 0.5, 0.5 - abs(quarter))
    is_cosine = lax.broadcasted_iota(jnp.int32, (*before, 2, half, *after), axis) == 0
    pairs = lax.optimization_barrier(radius * _sin_pi(jnp.where(is_cosine, quarter, folded)))
    joined = pairs.reshape(*before, 2 * half, *after)
    return lax.slice_in_dim(joined, 0, padded[axis], axis=axis).reshape(shape)


def _unit(key: PRNGKeyArray, stream: ArrayLike, shape: Shape) -> Array:
    """Uniform numbers strictly between 0 and 1."""
    if jnp.result_type(float) == jnp.float32:
        bits, _ = _threefry(
            key, stream, jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        )
        # Converting all 32 bits keeps small values fine-grained, and they make the normal's tails.
        return jnp.minimum((bits.astype(float) + 0.5) * 2.0**-32, 1 - 2.0**-24)
    high, low = jax.random.key_data(key).astype(jnp.uint64)
    seed = _mixed(_mixed((high << 32) | low) + GOLDEN_GAMMA * jnp.asarray(stream, jnp.uint64))
    mantissa = splitmix64(lax.optimization_barrier(seed), shape) >> 12
    return lax.bitcast_convert_type(mantissa | (1023 << 52), jnp.float64) - (1 - 2.0**-53)


def splitmix64(seed: UInt64[Array, ""], shape: Shape) -> UInt64[Array, "..."]:
    """The first outputs of SplitMix64 from this seed."""
    steps = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint64).reshape(shape)
    return _mixed(seed + GOLDEN_GAMMA * steps)


def _mixed(state: Array) -> Array:
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> 31)


def _threefry(key: PRNGKeyArray, high: ArrayLike, low: ArrayLike) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon and others, 2011), unrolled."""
    words = jax.random.key_data(key)
    schedule = (words[0], words[1], words[0] ^ words[1] ^ KEY_PARITY)
    x, y = jnp.asarray(high, jnp.uint32) + schedule[0], jnp.asarray(low, jnp.uint32) + schedule[1]
    for group in range(1, 6):
        for rotation in ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = ((y << rotation) | (y >> (32 - rotation))) ^ x
        x, y = x + schedule[group % 3], y + (schedule[(group + 1) % 3] + group)
    return x, y


def _log(x: Array) -> Array:
    """The logarithm of positive normal numbers, from the series for ``atanh``."""
    if x.dtype == jnp.float32:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - int(np.sqrt(0.5).view(np.int64))) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)  # 0.707 to 1.414
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _polynomial([2 / (2 * k + 1) for k in range(10)], ratio * ratio)
    return exponent.astype(jnp.float64) * math.log(2) + ratio * series


def _sin_pi(x: Array) -> Array:
    """``sin(pi x)`` for ``|x| <= 1/2``, from its Taylor series."""
    terms = 7 if x.dtype == jnp.float32 else 11
    taylor = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(terms)]
    return x * _polynomial(taylor, x * x)


def _polynomial(coefficients: list[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total
