"""Directions, on a sample of states, in which a field obeys a law or cannot."""

import math
from functools import reduce
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from spade_jax.kernels.primitives.linalg import (
    gram_of_rows,
    matmul,
    safe_reciprocal,
    squared_norm,
)
from spade_jax.nn.laws import Law
from spade_jax.nn.orbits import nearest_equivariant

# benchmarks/tuning.py shows what BUMPS and LAWFUL_SHARE do to the level and the power.
BUMPS = 64
LAWFUL_SHARE = 0.25  # of the measured values, the most that the lawful block may take up
HIGHEST_DEGREE = 8
# The tested blocks hold polynomial fields up to these degrees. Physical violations are smooth,
# whereas a network's error is rough and has little in common with them.
TESTED_DEGREES = (1, 2, 3, 5)
# A field is inseparable from the lawful ones if less than this share of its length is left.
SEPARABLE = 0.01

Fields = Float[Array, "k values"]


class Separation(NamedTuple):
    """Orthonormal fields on the sample, flattened, in units of the noise. Unused ones are zero."""

    lawful: Fields
    violating: list[Fields]  # the smoothest block first


def separate(law: Law, x: Float[Array, "n d"], noise: Float[Array, " o"]) -> Separation:
    """Span many lawful fields, then find the polynomial fields that lie well outside them."""
    (rows, states), outputs = x.shape, len(noise)
    centre, spread = x.mean(axis=0), x.std(axis=0)
    # However many entries the lifted function has, a term adds about one field for each output.
    per_term = min(math.prod(law.shape), outputs)
    most_terms = int(LAWFUL_SHARE * rows * outputs) // per_term
    fitting = [k for k in range(HIGHEST_DEGREE + 1) if math.comb(states + k, k) <= most_terms]
    degree = max([2, *fitting])
    centres = x[: np.clip(most_terms - math.comb(states + degree, degree), 0, BUMPS)]

    def terms(state: Array) -> Array:
        distances2 = squared_norm((state[None] - centres) / spread[None])
        # The bumps' width grows with the dimension, as the distance between states does.
        bumps = jnp.exp(-2 * distances2 / states)
        return jnp.concatenate([_monomials((state - centre) / spread, degree), bumps])

    ends = [math.comb(states + k, k) for k in TESTED_DEGREES if k < degree]
    ends = ends[:1] + [b for a, b in pairwise(ends) if (b - a) * outputs <= rows // 3]
    lifted = as_vectors(law.fields_of(terms, x), noise)
    if law.group is not None:
        nearest = nearest_equivariant(law.group, terms, ends[-1], x)
        lifted = jnp.concatenate([lifted, as_vectors(nearest, noise)])
    count = min(len(lifted) // math.prod(law.shape) * per_term, rows * outputs // 2)
    if count < len(lifted):  # random mixtures span the same, at a fraction of the cost
        mixtures = jax.random.normal(jax.random.key(0), (count, len(lifted)), x.dtype)
        lifted = matmul(mixtures, lifted) / len(lifted) ** 0.5
    lawful = longest_first(lifted, count)

    tested = jax.vmap(lambda state: _monomials((state - centre) / spread, degree)[: ends[-1]])(x).T
    blocks, seen = [], tested[:0]
    for start, end in pairwise([0, *ends]):
        new = longest_first(remainder(_normalised(tested[start:end]), seen), end - start)
        seen = jnp.concatenate([seen, new])
        blocks.append(remainder(as_vectors(on_each_axis(new.T, outputs), noise), lawful))
    # Under a group, the lawful block holds all that is lawful in a tested field, so even a short
    # remainder is safe to test.
    return Separation(lawful, _violating(blocks, rows // 3, 1 if law.group is None else 4))


def as_vectors(fields: Float[Array, "*k n o"], noise: Float[Array, " o"]) -> Fields:
    """Each field on the sample as a unit vector, with its entries in units of their noise."""
    weighted = fields / jnp.broadcast_to(noise, fields.shape)
    return _normalised(weighted.reshape(-1, fields.shape[-2] * len(noise)))


def on_each_axis(terms: Float[Array, "n t"], outputs: int) -> Float[Array, "t o n o"]:
    """Each term, as each entry of a field in turn."""
    return jnp.einsum("nt,ao->tano", terms, jnp.eye(outputs, dtype=terms.dtype))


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


def _violating(blocks: list[Fields], most: int, doublings: int) -> list[Fields]:
    """In each block, the combinations that keep enough of the length that the best one keeps.

    Enough is about a half after one doubling of the small shares, and a fifth after four. The
    others are mostly lawful, and what is left of them resembles the network's error.
    """

    def squared(_: Array, matrix: Array) -> Array:
        square = matmul(matrix, matrix)
        return square * safe_reciprocal(jnp.trace(square))

    def sharpened(_: Array, matrix: Array) -> Array:
        square = matmul(matrix, matrix)
        return 3 * square - 2 * matmul(square, matrix)

    # An eigendecomposition would call LAPACK, which can deadlock under vmap. Squaring leaves the
    # leading eigenvectors, and sharpening moves each eigenvalue from 1/2 towards 0 or 1.
    overlaps = gram_of_rows(jnp.concatenate(blocks))
    longest2 = jnp.sum(lax.fori_loop(0, 6, squared, overlaps) * overlaps)
    found = [blocks[0][:0]]
    for block in blocks:
        block = remainder(block, jnp.concatenate(found))
        block /= jnp.sqrt(jnp.maximum(longest2, SEPARABLE**2))
        shares = gram_of_rows(block)
        for _ in range(doublings):
            shares = 2 * shares - matmul(shares, shares)
        projection = lax.fori_loop(0, 12, sharpened, shares)
        found.append(longest_first(matmul(projection, block), min(len(block), most), SEPARABLE))
    return found[1:]


def _monomials(state: Float[Array, " d"], degree: int) -> Float[Array, " terms"]:
    """All products of up to so many entries, the lowest degree first."""
    factors = np.array(list(combinations_with_replacement(range(len(state) + 1), degree)))
    values = jnp.concatenate([jnp.ones(1, state.dtype), state])
    return reduce(jnp.multiply, values[factors.T])


def _normalised(vectors: Fields) -> Fields:
    return vectors * safe_reciprocal(jnp.sqrt(squared_norm(vectors)))[:, None]
