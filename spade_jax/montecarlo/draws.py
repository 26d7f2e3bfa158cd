"""Fast samplers. Each is exact in distribution, up to the rounding of JAX's default float."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from spade_jax.kernels.distributions.distribution import is_static, namespace
from spade_jax.kernels.internals.routine import sharded_like
from spade_jax.kernels.primitives import streams

# No simulation could see so small a bias, and the loop that removes it is slow to compile.
NEGLIGIBLE = 1e-12

Shape = int | Sequence[int]
# Student's t is then normal to the last digit, and nothing underflows.
LARGEST_DF = 1e20


def split(key: PRNGKeyArray, count: int = 2) -> list[PRNGKeyArray]:
    """Independent keys, the same as those of ``jax.random.split``.

    Args:
        key: A JAX random key, which should not be used again.
        count: How many keys to make.

    Returns:
        A list of ``count`` keys.

    >>> design_key, noise_key = split(jax.random.key(0))
    """
    # One call each leaves nothing to slice, and a key that is never used costs nothing.
    return [derive(key, np.array([0, number], np.uint32)) for number in range(count)]


def derive(key: PRNGKeyArray, number: UInt32[ArrayLike, " 2"]) -> PRNGKeyArray:
    """The descendant of ``key`` whose 64-bit number has these two words."""
    words = streams.words(words_of(key), number, 1).reshape(2)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def uniform(
    key: PRNGKeyArray, shape: Shape = (), low: ArrayLike = 0.0, high: ArrayLike = 1.0
) -> Float[Array, "..."]:
    """Uniform numbers.

    Args:
        key: A JAX random key.
        shape: The shape of the result.
        low: The lower end of their range: one number, or an array of them.
        high: The upper end.

    Returns:
        Independent numbers, in that shape broadcast with those of the ends.

    >>> bool((abs(uniform(jax.random.key(0), (5,), -1.0, 1.0)) < 1).all())
    True
    """
    shape = np.broadcast_shapes(checked_shape(shape), np.shape(low), np.shape(high))
    return streams.uniforms(words_of(key), shape) * jnp.subtract(high, low) + low


def normal(key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
    """Standard normal numbers.

    Args:
        key: A JAX random key.
        shape: The shape of the result.

    Returns:
        An array of that shape.

    >>> normal(jax.random.key(0), (2, 3)).shape
    (2, 3)
    """
    return streams.normals(words_of(key), checked_shape(shape))


def student_t(key: PRNGKeyArray, df: ArrayLike, shape: Shape = ()) -> Float[Array, "..."]:
    """Student's t numbers, by Bailey's (1994) method. For one key they are smooth in ``df``.

    Args:
        key: A JAX random key.
        df: The degrees of freedom, above 0: one number, or an array that broadcasts to ``shape``.
            It may be traced, and a bad value then gives NaN.
        shape: The shape of the result; by default, that of ``df``.

    Returns:
        An array of that shape, with variance ``df / (df - 2)`` where ``df`` exceeds 2.

    >>> student_t(jax.random.key(0), 5.0, (80,)).shape
    (80,)
    """
    df = _positive(df, "df")
    x, y = normal(key, (2, *checked_shape(shape, df=df)))
    # The pair keeps its direction, and its squared radius r2 becomes df * expm1(r2 / df).
    exponent = (x * x + y * y) / jnp.where(df > 0, jnp.minimum(df, LARGEST_DF), jnp.nan)
    half = jnp.expm1(exponent / 2)  # in two factors, the root overflows only if the result does
    return x * jnp.sqrt(half / exponent) * jnp.sqrt(half + 2)


def gamma(key: PRNGKeyArray, a: ArrayLike, shape: Shape = ()) -> Float[Array, "..."]:
    """Gamma numbers of unit scale, by Marsaglia and Tsang's (2000) method.

    Args:
        key: A JAX random key.
        a: The shape parameter, above 0 and finite: one number, or an array that broadcasts to
            ``shape``. It may be traced, and a bad value then gives NaN.
        shape: The shape of the result; by default, that of ``a``.

    Returns:
        An array of that shape, with mean and variance ``a``.

    >>> round(float(gamma(jax.random.key(0), 3.0, (100_000,)).mean()), 1)
    3.0
    """
    a = _positive(a, "a", largest=float(jnp.finfo(jnp.result_type(float)).max))
    shape = checked_shape(shape, a=a)
    if is_static(a):
        return _gamma(words_of(key), a, shape)
    valid = (a > 0) & (a < jnp.inf)
    numbers = _smooth_gamma(words_of(key), jnp.broadcast_to(jnp.where(valid, a, 1), shape), shape)
    return jnp.where(valid, numbers, jnp.nan)


def chisquare(key: PRNGKeyArray, df: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """Chi-square numbers.

    Args:
        key: A JAX random key.
        df: The degrees of freedom of each number, at least 1.

    Returns:
        An array of the shape of ``df``.

    >>> chisquare(jax.random.key(0), np.array([1, 10, 100])).shape
    (3,)
    """
    if is_static(df) and not ((df := np.asarray(df)) >= 1).all():
        raise ValueError(f"df is {df}. Degrees of freedom must be at least 1.")
    return 2 * gamma(key, df / 2)


def integers(key: PRNGKeyArray, shape: Shape, low: ArrayLike, high: ArrayLike) -> Int[Array, "..."]:
    """Whole numbers, each value exactly as likely as the next.

    Args:
        key: A JAX random key.
        shape: The shape of the result.
        low: The smallest value: an integer, or an array of them that broadcasts to ``shape``.
        high: One more than the largest. If it is traced and not above ``low``, that gives ``low``.

    Returns:
        An array of that shape, in JAX's default integer type.

    >>> rows = integers(jax.random.key(0), (100,), 0, 3)  # a resample of three rows
    >>> sorted(set(rows.tolist()))
    [0, 1, 2]
    """
    low, high = _whole(low, "low"), _whole(high, "high")
    if is_static(low, high) and not np.all(low < high):
        raise ValueError(f"low is {low} and high is {high}. High is left out: make it above low.")
    shape, unsigned = checked_shape(shape, low=low, high=high), jnp.result_type(jnp.uint)
    xp = namespace(low, high)
    span = xp.atleast_1d(xp.where(low < high, high.astype(unsigned) - low.astype(unsigned), 1))
    # Above this many values, the rest of the words are a whole number of spans.
    surplus = -span % span

    def draw(attempt: ArrayLike) -> Array:
        counter = attempt * np.array([1, 0], np.uint32)
        first, second = streams.words(words_of(key), counter, math.prod(shape)).astype(unsigned)
        return (first << 32 | second if unsigned == jnp.uint64 else first).reshape(shape)

    def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, bits = state
        return attempt + 1, jnp.where(bits < surplus, draw(attempt), bits)

    bits, largest = draw(0), np.iinfo(unsigned).max
    span, surplus = (x.reshape(np.broadcast_shapes(low.shape, high.shape)) for x in (span, surplus))
    if not is_static(surplus) or surplus.max(initial=0) > NEGLIGIBLE * largest:
        start = sharded_like((jnp.uint32(1), bits), words_of(key), span)
        _, bits = lax.while_loop(lambda state: (state[1] < surplus).any(), retry, start)
    bits, span = jnp.broadcast_arrays(bits, span)
    return jnp.broadcast_to(low, shape) + (bits % span).astype(int)


def permutation(key: PRNGKeyArray, n: int) -> Int[Array, " n"]:
    """A random order, each of which is equally likely.

    Args:
        key: A JAX random key.
        n: How many things to order. ``x[permutation(key, len(x))]`` shuffles an array.

    Returns:
        The numbers from 0 to ``n - 1``, shuffled.

    >>> sorted(permutation(jax.random.key(0), 4).tolist())
    [0, 1, 2, 3]
    """
    if not isinstance(n, Integral) or not 0 <= n < 2**31:
        raise ValueError(
            f"n is {n!r}. Give a whole number from 0 to 2**31 - 1.\n"
            "To shuffle an array x, take x[permutation(key, len(x))]."
        )
    # Threefry never maps two counters to one pair of words, so the sort meets no ties.
    pairs = streams.words(words_of(key), np.zeros(2, np.uint32), int(n))
    return streams.sorting_order(pairs).astype(int)


def _gamma(key: streams.Key, a: Any, shape: streams.Shape) -> Array:
    # The method needs a shape of 1 or more; below that, draw at a + 1 and scale down.
    boosted = a < 1
    offsets = jnp.broadcast_to(jnp.asarray(a + boosted.astype(a.dtype) - 1 / 3, float), shape)
    numbers = streams.gammas(key, offsets.ravel()).reshape(shape)
    if is_static(a) and not boosted.any():
        return numbers
    return numbers * streams.uniforms(key, shape) ** jnp.broadcast_to(
        jnp.where(boosted, 1 / a, 0), shape
    )


# Differentiating the accepted candidate would ignore that acceptance too depends on the shape.
_smooth_gamma = jax.custom_jvp(_gamma, nondiff_argnums=[2])


@_smooth_gamma.defjvp
def _gamma_jvp(
    shape: streams.Shape, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    numbers = _smooth_gamma(*primals, shape)
    return numbers, tangents[1] * lax.random_gamma_grad(primals[1], numbers)


def words_of(key: PRNGKeyArray) -> streams.Key:
    """The two words of one key."""
    words = jax.random.key_data(key)
    if words.ndim != 1:
        raise ValueError(f"There are {words.shape[:-1]} keys. Give one, or use jax.vmap.")
    return words[:2]


def checked_shape(shape: Any, **parameters: Any) -> streams.Shape:
    """The shape as a tuple. If it is empty, that of the parameters."""
    sizes = tuple(shape) if np.iterable(shape) else (shape,)
    if not all(is_static(n) and np.asarray(n).dtype.kind in "iu" and n >= 0 for n in sizes):
        raise ValueError(f"shape is {shape!r}. Write sizes as integers (80, not 80.0), from 0 up.")
    sizes = tuple(map(int, sizes)) or np.broadcast_shapes(*map(np.shape, parameters.values()))
    for name, value in parameters.items():
        axes = zip(np.shape(value)[::-1], sizes[::-1], strict=False)
        if np.ndim(value) > len(sizes) or any(given not in (1, wanted) for given, wanted in axes):
            raise ValueError(
                f"{name} has shape {np.shape(value)}, which does not broadcast to {sizes}.\n"
                "Give one value, or one for each number drawn."
            )
    return sizes


def _positive(value: Any, name: str, largest: float = math.inf) -> Any:
    if not is_static(value):
        return value.astype(float)
    array = np.asarray(value, float)
    if not ((array > 0) & (array <= largest)).all():
        wanted = "a finite number" if largest < math.inf else "a number"
        raise ValueError(f"{name} is {value}. Give {wanted} above 0.")
    return array


def _whole(value: Any, name: str) -> Any:
    array = np.asarray(value) if is_static(value) else value
    limits = jnp.iinfo(jnp.result_type(int))
    fits = array.dtype.kind in "iu" and (
        not is_static(array) or ((limits.min <= array) & (array <= limits.max)).all()
    )
    if not fits:
        raise ValueError(
            f"{name} is {value}. Give an integer (8, not 8.0) that {limits.dtype} holds."
        )
    return array.astype(limits.dtype)
