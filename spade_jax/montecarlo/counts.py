"""Samplers of counts and categories, exact in distribution up to the rounding of JAX's float.

An integer cannot be NaN, so a traced parameter that is out of range gives -1.

Poisson's counts are the binomial's at a chance of zero. A small mean is drawn by inversion. A large
one is drawn by Hörmann's transformed rejection, with the probabilities written so that nothing
cancels. A number is drawn as its offset from the whole part of the mean, which a float holds
exactly however large the mean is.
"""

import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from spade_jax.kernels.distributions.distribution import is_static
from spade_jax.kernels.internals.routine import Routine, sharded_like
from spade_jax.kernels.primitives import streams
from spade_jax.montecarlo.draws import Shape, checked_shape, words_of

# The method holds from 10. From 32, Stirling's series fails only where the chance is under 1e-12.
SMALLEST_REJECTION_MEAN = 32
# An inversion that rounding has left without an answer ends at so small a probability.
SMALLEST_TERM = 1e-30
Numbers = Float[Array, " n"]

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
    shape = checked_shape(shape, n=trials, p=chance)
    valid, xp = is_count & is_chance, _module_for(n, p)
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


def proposal(
    mean: Numbers, chance: Numbers, unit: Numbers
) -> tuple[Numbers, Numbers, Numbers, Bool[Array, " n"]]:
    """The offset that a uniform number proposes, and what decides whether it is accepted.

    Those are the height of the hat over it, the logarithm of its probability, both relative to
    the mode's probability, and whether it is a possible count at all.
    """
    whole = jnp.floor(mean)
    up = jnp.floor(mean - whole + chance)
    mode, rest, spread = whole + up, mean - whole - up, jnp.sqrt(mean * (1 - chance))
    b = 1.15 + 2.53 * spread
    a = 0.0248 * b + 0.01 * chance - 0.0873
    edge = 1 / jnp.minimum(unit, 1 - unit)
    step = jnp.floor((2 * a * edge + b) * (unit - 0.5) + rest + 0.5)
    hat = (2.83 * b + 5.1) * spread / (b * (a * edge * edge + b))

    # The reciprocals of one more than the mode's successes, and one more than its failures.
    below, above = 1 / (mode + 1), chance / (mean - (mode - 1) * chance)
    inside = ((step - 0.5) * below > -1) & ((step + 0.5) * above < 1)
    tilt, d = rest - 1 + 2 * chance, jnp.where(inside, step, 0)
    s = tilt / (2 * (mode + 1) * (1 - chance) + tilt)
    slope = 2 * s * (1 + _atanh_excess(s))
    log_ratio = d * slope - _factorial_excess(below, d) - _factorial_excess(above, -d)
    return step + up, hat, log_ratio, inside


@jax.jit
def _binomial_offsets(
    key: streams.Key, mean: Numbers, chance: Numbers, of_zero: Numbers
) -> tuple[Numbers]:
    small = mean < SMALLEST_REJECTION_MEAN

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stream, found = state
        missing = jnp.isnan(found)
        unit, height = (streams.units(key, mean.shape, mean.dtype, stream + i) for i in (0, 1))
        inverted = _by_inversion(mean, chance, unit, jnp.where(small & missing, of_zero, 1))
        offset, hat, log_ratio, inside = proposal(mean, chance, unit)
        accepted = jnp.where(inside & (streams.log(height * hat) <= log_ratio), offset, jnp.nan)
        return stream + 2, jnp.where(missing, jnp.where(small, inverted, accepted), found)

    start = sharded_like((jnp.uint32(0), jnp.full_like(mean, jnp.nan)), key, mean, chance)
    return (lax.while_loop(lambda state: jnp.isnan(state[1]).any(), attempt, start)[1],)


_BINOMIAL_OFFSETS = Routine(_binomial_offsets, "2, n, n, n -> n")


def _counts(key: PRNGKeyArray, shape: streams.Shape, *law: ArrayLike) -> Int[Array, "..."]:
    """Counts with this mean, chance of success, and probability of zero."""
    arrays = [lax.stop_gradient(jnp.asarray(part, float)) for part in law]
    drawn = _offsets(words_of(key), *(jnp.broadcast_to(x, shape).ravel() for x in arrays))
    return drawn.reshape(shape).astype(int) + jnp.broadcast_to(arrays[0].astype(int), shape)


def _module_for(*parameters: object) -> ModuleType:
    """NumPy for what is known while tracing, which is then checked at once and kept in float64."""
    return np if is_static(*jax.tree.leaves(parameters)) else jnp


def _require(valid: Bool[ArrayLike, "..."], message: str) -> None:
    if is_static(valid) and not np.all(valid):
        raise ValueError(message)


def _offsets(key: streams.Key, mean: Numbers, chance: Numbers, of_zero: Numbers) -> Numbers:
    """Counts less ``floor(mean)``, given chances up to 1/2 and the probability of a count of 0."""
    return _BINOMIAL_OFFSETS(key, mean, chance, of_zero)[0]


def _by_inversion(mean: Numbers, chance: Numbers, unit: Numbers, of_zero: Numbers) -> Numbers:
    """The offset at which the distribution function reaches ``unit``, or NaN if it never does."""
    ratio, odds = mean / (1 - chance), chance / (1 - chance)

    def add_term(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, count, term, left = state
        term = term * ((ratio - k * odds) / (k + 1))
        term = jnp.where((mean - k * chance > chance / 2) & (term > SMALLEST_TERM), term, 0)
        return k + 1, count + (left > 0).astype(count.dtype), term, left - term

    start = jnp.zeros((), mean.dtype), jnp.zeros_like(mean), of_zero, unit - of_zero
    _, count, _, left = lax.while_loop(
        lambda state: ((state[2] > 0) & (state[3] > 0)).any(),
        add_term,
        sharded_like(start, unit, mean, chance),
    )
    return jnp.where(left <= 0, count - jnp.floor(mean), jnp.nan)


def _factorial_excess(r: Array, d: Array) -> Array:
    """``log(Gamma(x + d) / Gamma(x)) - d * log(x)`` at ``x = 1 / r``, which may be infinite."""
    t = d * r
    s = t / (2 + t)
    excess, near = _atanh_excess(s), s * s < 1 / 36
    log = jnp.where(near, 2 * s * (1 + excess), streams.log(1 + t))
    main = jnp.where(near, d * (s + 2 * (1 + t) / (2 + t) * excess), (1 + t) * log / r - d)
    return main - log / 2 + _stirling_error(r / (1 + t)) - _stirling_error(r)


def _atanh_excess(s: Array) -> Array:
    """``atanh(s) / s - 1``, for ``|s|`` up to 1/6."""
    terms = 10 if s.dtype == jnp.float64 else 5
    return s * s * streams.polynomial([1 / (2 * k + 3) for k in range(terms)], s * s)


def _stirling_error(r: Array) -> Array:
    return r * streams.polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680], r * r)
