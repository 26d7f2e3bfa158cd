"""Functions of one standardised state, from which the test builds its fields."""

from functools import reduce
from itertools import combinations, combinations_with_replacement, islice

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from spade_jax.kernels.primitives.linalg import squared_norm

# benchmarks/tuning.py shows what HIGHEST_DEGREE does to the level and the power.
HIGHEST_DEGREE = 14
MOST_FACTORS = 4

State = Float[Array, " d"]
Terms = Float[Array, " terms"]


def monomials(state: State, degree: int) -> Terms:
    """All products of up to so many entries, the lowest degree first."""
    factors = np.array(list(combinations_with_replacement(range(len(state) + 1), degree)))
    values = jnp.concatenate([jnp.ones(1, state.dtype), state])
    return reduce(jnp.multiply, values[factors.T])


def bumps(state: State, centres: Float[Array, "c d"]) -> Terms:
    """Gaussian bumps, whose width grows with the dimension as the distance between states does."""
    return jnp.exp(-2 * squared_norm(state[None] - centres) / len(state))


def squashed(values: Array) -> Array:
    """Standardised values moved inside (-1, 1), so that no outlier dominates a high power."""
    return jnp.tanh(0.6 * values)


def simplest_degrees(states: int, count: int) -> Int[np.ndarray, "terms d"]:
    """Each entry's degree in the simplest products, by their degree times their number of entries.

    Physical fields are mostly sums of terms in a few entries, which may need a high degree.
    """
    kinds = [
        (degree * factors, degree, factors)
        for factors in range(1, min(states, MOST_FACTORS) + 1)
        for degree in range(factors, HIGHEST_DEGREE + 1)
    ]
    products = (
        np.diff([0, *cuts, degree]) @ np.eye(states, dtype=int)[list(entries)]
        for _, degree, factors in sorted(kinds)
        for entries in combinations(range(states), factors)
        for cuts in combinations(range(1, degree), factors - 1)
    )
    return np.array(list(islice(products, count)))


def chebyshev_products(state: State, degrees: Int[np.ndarray, "terms d"]) -> Terms:
    """Products of Chebyshev polynomials of the squashed entries, with these degrees."""
    table = [jnp.ones_like(state), squashed(state)]
    while len(table) <= degrees.max():
        table.append(2 * table[1] * table[-1] - table[-2])
    places = np.sort(degrees * len(state) + np.arange(len(state))[None])[:, -MOST_FACTORS:]
    return reduce(jnp.multiply, jnp.concatenate(table)[places.T])
