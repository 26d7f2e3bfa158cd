"""Samplers of counts and categories, exact in distribution up to the rounding of JAX's float.

An integer cannot be NaN, so a traced parameter that is out of range gives -1.
"""

import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from spade_jax.kernels.distributions.distribution import is_static
from spade_jax.montecarlo import _binomial
from spade_jax.montecarlo import _streams as streams
from spade_jax.montecarlo.draws import Shape, checked_shape, words_of

INVALID = -1
# Of the largest integer. That is over 400 standard deviations above such a mean.
LARGEST_MEAN_SHARE = 0.99


def poisson(key: PRNGKeyArray, mean: ArrayLike, shape: Shape = ()) -> Int[Array, "..."]:
    """Poisson counts.

    Args:
        key: A JAX random key.
        mean: One number from 0 up, or an array that broadcasts to ``shape``. The counts must fit
            in JAX's default integer, so it is at most 9e18, or 2e9 in float32. It may be traced,
            and a bad value then gives -1.
        shape: The shape of the result; by default, that of ``mean``.

    Returns:
        An array of that shape, in JAX's default integer type.

    >>> round(float(poisson(jax.random.key(0), 4.0, (100_000,)).var()), 1)
    4.0
    """
    xp, largest = _module_for(mean), LARGEST_MEAN_SHARE * jnp.iinfo(jnp.result_type(int)).max
    means = xp.asarray(mean, float)
    valid = (means >= 0) & (means <= largest)
    _require(valid, f"mean is {mean}. Give a number from 0 to {largest:.1e}.")
    means, shape = xp.where(valid, means, 0), checked_shape(shape, mean=means)
    return jnp.where(valid, _counts(key, shape, means, 0.0, xp.exp(-means)), INVALID)


def binomial(key: PRNGKeyArray, n: ArrayLike, p: ArrayLike, shape: Shape = ()) -> Int[Array, "..."]:
    """The numbers of successes in ``n`` independent trials.

    Args:
        key: A JAX random key.
        n: The number of trials: a whole number from 0 up that JAX's default integer holds, or an
            array of them that broadcasts to ``shape``.
        p: The chance of success, from 0 to 1, or an array of chances. Both may be traced, and a
            bad value then gives -1.
        shape: The shape of the result; by default, that of ``n`` and ``p`` together.

    Returns:
        An array of that shape, in JAX's default integer type.

    >>> binomial(jax.random.key(0), 20, np.array([0.0, 1.0])).tolist()
    [0, 20]
    """
    whole, of_n, of_p = jnp.result_type(int), _module_for(n), _module_for(p)
    trials, chance = of_n.asarray(n), of_p.asarray(p, float)
    limit = jnp.iinfo(whole).max
    if trials.dtype.kind in "iub":  # one that is too large changes on conversion
        is_count = (trials.astype(whole) >= 0) & (trials.astype(whole) == trials)
    else:
        is_count = (trials >= 0) & (trials < limit + 1.0) & (trials // 1 == trials)
    is_chance = (chance >= 0) & (chance <= 1)
    _require(is_count, f"n is {n}. Give a whole number from 0 to {limit}.")
    _require(is_chance, f"p is {p}. Give a chance from 0 to 1.")
    shape, valid, xp = (
        checked_shape(shape, n=trials, p=chance),
        is_count & is_chance,
        _module_for(n, p),
    )
    trials = of_n.where(is_count, trials, 0).astype(whole)
    # The rarer outcome is the one that is counted.
    rarer = of_p.where(is_chance, of_p.minimum(chance, 1 - chance), 0)
    size = trials.astype(float)
    counts = _counts(key, shape, size * rarer, rarer, xp.exp(size * of_p.log1p(-rarer)))
    return jnp.where(valid, jnp.where(chance > 0.5, trials - counts, counts), INVALID)


def choice(
    key: PRNGKeyArray, probabilities: Float[ArrayLike, "*each k"], shape: Shape = ()
) -> Int[Array, "..."]:
    """Categories, numbered from 0, drawn with replacement.

    Args:
        key: A JAX random key.
        probabilities: One for each category, along the last axis. They are divided by their sum,
            so weights will do. Any other axes broadcast to ``shape``. They may be traced, and
            a negative or infinite one, or a sum of zero, then gives -1.
        shape: The shape of the result; by default, that of those other axes.

    Returns:
        An array of that shape, in JAX's default integer type.

    >>> sorted(set(choice(jax.random.key(0), [0.7, 0.0, 0.3], (100,)).tolist()))
    [0, 2]
    """
    xp = _module_for(probabilities)
    weights = xp.asarray(probabilities, float)
    if not (weights.ndim and weights.shape[-1]):
        raise ValueError(
            f"probabilities has shape {weights.shape}. Give one for each category.\n"
            "For equally likely ones, use integers(key, shape, 0, categories)."
        )
    *each, count = weights.shape
    largest = weights.max(axis=-1, keepdims=True)
    valid = ((weights >= 0) & (largest > 0) & (largest < np.inf)).all(axis=-1)
    _require(valid, "probabilities must be finite, not negative, and not all zero.")
    shape, depth = checked_shape(shape, probabilities=valid), (count - 1).bit_length()
    # The categories are the leaves of a binary tree, and a fresh number decides each turn. One
    # number for a running sum would blur the small probabilities of a long list.
    sums = xp.pad(
        abs(weights / largest).reshape(-1, count), ((0, 0), (0, 2**depth - count))
    ).ravel()
    turns = []
    for _ in range(depth):
        left, right = sums[::2], sums[1::2]
        sums = left + right
        # The chance of the rarer branch, which is negative if that is the left one.
        turns.append(xp.where(left < right, -left, right) / xp.where(sums > 0, sums, 1))
    roots = node = jnp.broadcast_to(lax.iota(int, math.prod(each)).reshape(each), shape)
    units = streams.uniforms(words_of(key), (depth, *shape))
    for level, chances in enumerate(reversed(turns)):
        chance = jnp.asarray(chances, float).at[node].get(mode="promise_in_bounds")
        node = 2 * node + ((units[level] < abs(chance)) != jnp.signbit(chance)).astype(int)
    return jnp.where(valid, node - (roots << depth), INVALID)


def _counts(key: PRNGKeyArray, shape: streams.Shape, *law: ArrayLike) -> Int[Array, "..."]:
    """Counts with this mean, chance of success, and probability of zero."""
    arrays = [lax.stop_gradient(jnp.asarray(part, float)) for part in law]
    offsets = _binomial.offsets(
        words_of(key), *(jnp.broadcast_to(x, shape).ravel() for x in arrays)
    )
    return offsets.reshape(shape).astype(int) + jnp.broadcast_to(arrays[0].astype(int), shape)


def _module_for(*parameters: object) -> ModuleType:
    """NumPy for what is known while tracing, which is then checked at once and kept in float64."""
    return np if is_static(*jax.tree.leaves(parameters)) else jnp


def _require(valid: Bool[ArrayLike, "..."], message: str) -> None:
    if is_static(valid) and not np.all(valid):
        raise ValueError(message)
