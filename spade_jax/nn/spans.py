"""Fields on a sample of states as flat vectors, and orthonormal bases chosen among them.

The fields are built from functions of one standardised state: monomials, bumps and Chebyshev's
polynomials.
"""

from functools import reduce
from itertools import combinations, combinations_with_replacement, islice

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from spade_jax.kernels.primitives.linalg import matmul, safe_reciprocal, squared_norm

# benchmarks/tuning.py shows what HIGHEST_DEGREE does to the level and the power.
HIGHEST_DEGREE = 14
MOST_FACTORS = 4

State = Float[Array, " d"]
Terms = Float[Array, " terms"]


# A field is inseparable from others if less than this share of its length is left beside them.
SEPARABLE = 0.01
# The least F statistic of a field that joins a regression. Less fits noise and costs power. More
# leaves a lawful error, which can pass for a violation. benchmarks/neural_laws.py can vary it.
F_TO_ENTER = 10.0
ROUNDS, MOST_IN_A_ROUND = 8, 40

Fields = Float[Array, "k values"]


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


def as_vectors(fields: Float[Array, "*k n o"], noise: Float[Array, " o"]) -> Fields:
    """Each field on the sample as a unit vector, with its entries in units of their noise."""
    weighted = fields / jnp.broadcast_to(noise, fields.shape)
    return normalised(weighted.reshape(-1, fields.shape[-2] * len(noise)))


def on_each_axis(terms: Float[Array, "n t"], outputs: int) -> Float[Array, "t o n o"]:
    """Each term, as each entry of a field in turn."""
    return jnp.einsum(
        "nt,ao->tano", terms, jnp.eye(outputs, dtype=terms.dtype), precision="highest"
    )


def remainder(vectors: Float[Array, "*c n"], basis: Float[Array, "k n"]) -> Float[Array, "*c n"]:
    """What is left of the vectors outside the span of an orthonormal basis."""
    return vectors - matmul(jnp.inner(vectors, basis, precision="highest"), basis)


def longest_first(vectors: Fields, count: int, floor: float = 0) -> Fields:
    """Gram-Schmidt that takes the longest remainder each time, and none shorter than ``floor``."""
    # Shorter remainders would give directions that are no longer orthogonal to the rest.
    floor = max(floor, float(jnp.finfo(vectors.dtype).eps) ** 0.375)

    # Only the chosen vector is reduced: rewriting all of them at each step takes twice as long.
    def take(state: tuple[Array, ...], step: Array) -> tuple[tuple[Array, ...], None]:
        directions, coordinates, lengths2 = state
        chosen = jnp.argmax(lengths2)
        longest = remainder(
            vectors[chosen] - matmul(coordinates[:, chosen], directions), directions
        )
        length = jnp.sqrt(squared_norm(longest))
        direction = longest * safe_reciprocal(jnp.where(length > floor, length, 0))
        along = matmul(vectors, direction)
        return (
            lax.dynamic_update_index_in_dim(directions, direction, step, 0),
            lax.dynamic_update_index_in_dim(coordinates, along, step, 0),
            (lengths2 - along**2).at[chosen].set(-1),
        ), None

    empty = (jnp.zeros((count, size), vectors.dtype) for size in reversed(vectors.shape))
    return lax.scan(take, (*empty, squared_norm(vectors)), jnp.arange(count))[0][0]


def forward_selection(
    basis: Fields, candidates: Fields, target: Float[Array, " values"], most: int
) -> Fields:
    """The basis, extended one at a time by the candidates that best explain the target.

    Each round reads all the candidates once, for a shortlist from which it takes several. A
    candidate is judged by its part outside the basis, however short that is.
    """
    count = min(max(most // ROUNDS, 1), MOST_IN_A_ROUND)

    def along(vectors: Fields) -> Float[Array, "candidates k"]:
        return jnp.inner(candidates, vectors.astype(candidates.dtype), precision="highest")

    def one_round(index: Array, state: tuple[Fields, Array]) -> tuple[Fields, Array]:
        found, outside2 = state
        residual = remainder(target, found)
        freedom = len(target) - jnp.sum(squared_norm(found) > 0).astype(target.dtype)

        def take(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            vectors, left = state
            inverses = _if_separable(squared_norm(vectors))
            gains = matmul(vectors, left) ** 2 * inverses
            best = jnp.argmax(gains)
            enters = gains[best] > F_TO_ENTER * squared_norm(left) / freedom
            direction = vectors[best] * jnp.where(enters, jnp.sqrt(inverses[best]), 0)
            vectors -= jnp.outer(matmul(vectors, direction), direction)
            return (vectors, left - matmul(left, direction) * direction), direction

        promise = squared_norm(along(residual[None])) * _if_separable(outside2)
        shortlist = candidates[lax.top_k(promise, min(4 * count, len(promise)))[1]]
        start = remainder(shortlist.astype(found.dtype), found), residual
        # Projecting again keeps rounding errors from growing with each round.
        new = remainder(lax.scan(take, start, length=count)[1], found)
        found = lax.dynamic_update_slice_in_dim(found, new, len(basis) + index * count, 0)
        return found, outside2 - squared_norm(along(new))

    outside2 = squared_norm(candidates) - squared_norm(along(basis))
    room = ((0, ROUNDS * count), (0, 0))
    return lax.fori_loop(0, ROUNDS, one_round, (jnp.pad(basis, room), outside2))[0]


def normalised(vectors: Fields) -> Fields:
    """Each vector at unit length, unless it is zero."""
    return vectors * safe_reciprocal(jnp.sqrt(squared_norm(vectors)))[:, None]


def _if_separable(lengths2: Array) -> Array:
    """The reciprocal of each squared length, or zero where too little is left of a unit vector."""
    return safe_reciprocal(jnp.where(lengths2 > SEPARABLE**2, lengths2, 0))
