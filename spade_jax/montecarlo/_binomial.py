"""The binomial numbers that a key stands for, with Poisson's as the limit of a chance of zero.

A small mean is drawn by inversion. A large one is drawn by Hörmann's transformed rejection, with
the probabilities written so that nothing cancels. A number is given as its offset from the whole
part of the mean, which a float holds exactly however large the mean is.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from spade_jax.kernels.primitives.routine import Routine
from spade_jax.kernels.primitives.sharding import sharded_like
from spade_jax.montecarlo import _streams as streams

# The method holds from 10. From 32, Stirling's series fails only where the chance is under 1e-12.
SMALLEST_REJECTION_MEAN = 32
# An inversion that rounding has left without an answer ends at so small a probability.
SMALLEST_TERM = 1e-30
Numbers = Float[Array, " n"]


def offsets(key: streams.Key, mean: Numbers, chance: Numbers, of_zero: Numbers) -> Numbers:
    """Counts less ``floor(mean)``, given chances up to 1/2 and the probability of a count of 0."""
    return _BINOMIAL_OFFSETS(key, mean, chance, of_zero)[0]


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


_BINOMIAL_OFFSETS = Routine(_binomial_offsets, "2, n, n, n -> n")
