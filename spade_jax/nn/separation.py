"""Directions, on a sample of states, in which a field obeys a law or cannot."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from spade_jax.kernels.primitives.linalg import (
    cholesky,
    gram,
    gram_of_rows,
    matmul,
    safe_reciprocal,
    solve_lower,
    solve_transposed,
    squared_norm,
)
from spade_jax.nn.laws import Law
from spade_jax.nn.spans import (
    SEPARABLE,
    Fields,
    as_vectors,
    bumps,
    chebyshev_products,
    forward_selection,
    longest_first,
    monomials,
    normalised,
    on_each_axis,
    remainder,
    simplest_degrees,
)

# The penalty on the log density. benchmarks/tuning.py shows what it does to level and power.
DENSITY_RIDGE = 10.0
NEWTON_STEPS = 8
STEP_LENGTHS = (1, 0.5, 0.25, 0.1, 0.03, 0.01, 0)


# benchmarks/tuning.py shows what BUMPS and LAWFUL_SHARE do to the level and the power.
BUMPS = 64
LAWFUL_SHARE = 0.08  # of the measured values, the most lawful fields that the data may choose
# Enough for six states under every named law. Memory sets the second limit.
MOST_TERMS, MOST_CANDIDATES = 1100, 16_500
# The tested blocks hold the polynomial fields up to these degrees.
TESTED_DEGREES = (1, 2, 3, 5)
LARGEST_BLOCK = 200  # its cost grows with the square of its size
# The most values that all the fields may have on one batch of rows, which takes a few gigabytes.
MOST_VALUES = 3 * 10**8
# A term that is tested alone has at most this degree times number of states. More terms leave each
# less of the level. benchmarks/neural_laws.py can vary it.
HIGHEST_COMPLEXITY = 12

Family = Float[Array, "blocks k values"]


class Separation(NamedTuple):
    """Orthonormal fields on the sample, flattened, in units of the noise. Unused ones are zero."""

    lawful: Fields
    violating: list[Family]  # one block for each degree, and then one for each single term


def separate(
    law: Law,
    x: Float[Array, "n d"],
    y: Float[Array, "n o"],
    predicted: Float[Array, "n o"],
    noise: Float[Array, " o"],
) -> Separation:
    """Fit y with the predicted field and other lawful ones, and find fields well outside those."""
    (rows, states), outputs = x.shape, len(noise)
    ends = [math.comb(states + k, k) for k in TESTED_DEGREES]
    largest = min(rows // 3, LARGEST_BLOCK)
    ends = ends[:1] + [b for a, b in pairwise(ends) if (b - a) * outputs <= largest]
    # A lift may differentiate, so the lawful part of a tested field takes one degree more.
    degree = TESTED_DEGREES[len(ends) - 1] + 1
    degrees = _degrees(law, states)

    fixed = _fixed_lawful_fields(law, x, predicted, noise, degree, ends[-1])
    target, candidates = (y / noise[None]).ravel(), _candidates(law, x, noise, degrees)
    lawful = forward_selection(fixed, candidates, target, int(LAWFUL_SHARE * y.size))

    def outside(terms: Float[Array, "t n"]) -> Fields:
        return remainder(as_vectors(on_each_axis(terms.T, outputs), noise), lawful)

    standard = _standardised(x, x)
    tested = jax.vmap(lambda state: monomials(state, degree - 1))(standard).T
    blocks, seen = [], tested[:0]
    for start, end in pairwise([0, *ends]):
        new = longest_first(remainder(normalised(tested[start:end]), seen), end - start)
        seen = jnp.concatenate([seen, new])
        blocks.append(outside(new))

    longest = _longest_combination(jnp.concatenate(blocks))
    # Under a group, the lawful block holds all that is lawful in a tested field, so even a short
    # remainder is safe to test.
    doublings = 1 if law.group is None else 4
    found = [lawful[:0]]
    for block in blocks:
        block = remainder(block, jnp.concatenate(found)) / longest
        found.append(_violating(block, min(len(block), rows // 3), doublings))
    families = [block[None] for block in found[1:]]

    # With many states the blocks stop at a low degree, and any larger one would drown a few terms.
    if states > 2 and len(alone := _tested_alone(degrees)):
        products = jax.vmap(lambda state: chebyshev_products(state, alone))(standard).T
        singles = outside(products - products.mean(axis=1, keepdims=True))
        is_violating = squared_norm(singles) > (longest / 2) ** 2
        families.append((normalised(singles) * is_violating[:, None])[:, None])
    return Separation(lawful, families)


def most_rows(law: Law, states: int, outputs: int) -> int:
    """How many rows to give ``separate`` at once. Past a thousand, memory sets the limit."""
    fields = (len(_degrees(law, states)) + BUMPS) * (math.prod(law.shape) + outputs)
    return max(MOST_VALUES // (fields * outputs), 1000)


def nearest_equivariant(
    group: Float[np.ndarray, "g d d"],
    terms: Callable[[Array], Array],
    count: int,
    x: Float[Array, "n d"],
) -> Float[Array, "count d n d"]:
    """For the first so many terms, as each entry of a field in turn, the nearest lawful field.

    Over states with density p, the equivariant field nearest to a field v is the mean of
    ``inv(R) @ v(R @ x)`` with weights ``p(R @ x)``. Only what v has beyond that is orthogonal to
    every equivariant field, and so to whatever a lawful network has missed.
    """
    images = jnp.einsum("gij,nj->gni", group.astype(x.dtype), x, precision="highest")
    values = jax.vmap(jax.vmap(terms))(images)
    weighted = orbit_shares(values)[..., None] * values[..., :count]
    inverses = np.linalg.inv(group).astype(x.dtype)
    return jnp.einsum("gnt,goa->tano", weighted, inverses, precision="highest")


def orbit_shares(values: Float[Array, "g n t"]) -> Float[Array, "g n"]:
    """Each image's share of its orbit's density, from terms at the images of the states.

    The log density is linear in the terms. A conditional logit fits it, by learning to tell each
    state, which comes first, from its images.
    """
    gains = (values - values[:1]) * safe_reciprocal(values.std(axis=(0, 1), keepdims=True))
    ridge = DENSITY_RIDGE * jnp.eye(values.shape[-1], dtype=values.dtype)

    def logits(weights: Array) -> Array:
        return jnp.inner(gains, weights, precision="highest")

    def loss(weights: Array) -> Array:
        misfit = jax.nn.logsumexp(logits(weights), axis=0).sum()
        return misfit + DENSITY_RIDGE * squared_norm(weights) / 2

    def improved(_: Array, weights: Array) -> Array:
        shares = jax.nn.softmax(logits(weights), axis=0)[..., None]
        spread = jnp.sqrt(shares) * (gains - jnp.sum(shares * gains, axis=0, keepdims=True))
        lower = cholesky(gram(spread.reshape(-1, len(weights))) + ridge)
        step = solve_transposed(lower, solve_lower(lower, jax.grad(loss)(weights)))
        tried = weights[None] - jnp.outer(jnp.array(STEP_LENGTHS, step.dtype), step)
        return tried[jnp.argmin(jax.vmap(loss)(tried))]

    weights = lax.fori_loop(0, NEWTON_STEPS, improved, jnp.zeros(len(ridge), ridge.dtype))
    return jax.nn.softmax(logits(weights), axis=0)


def _degrees(law: Law, states: int) -> Int[np.ndarray, "terms d"]:
    """Those of the polynomials whose lifts are candidates."""
    return simplest_degrees(states, np.clip(MOST_CANDIDATES // math.prod(law.shape), 1, MOST_TERMS))


def _fixed_lawful_fields(
    law: Law, x: Array, predicted: Array, noise: Array, degree: int, tested: int
) -> Fields:
    """A basis of the lawful fields that are removed whatever the data."""

    def terms(state: Array) -> Array:
        return monomials(_standardised(state, x), degree)

    def with_bumps(state: Array) -> Array:
        centres = _standardised(x[:BUMPS], x)
        return jnp.concatenate([terms(state), bumps(_standardised(state, x), centres)])

    lifted = as_vectors(law.fields_of(terms, x), noise)
    if law.group is not None:
        nearest = nearest_equivariant(law.group, with_bumps, tested, x)
        lifted = jnp.concatenate([lifted, as_vectors(nearest, noise)])
    # However many entries the lifted function has, a term adds about one field for each output.
    entries = math.prod(law.shape)
    count = min(len(lifted) // entries * min(entries, len(noise)), predicted.size // 2)
    if count < len(lifted):  # random mixtures span the same, at a fraction of the cost
        mixtures = jax.random.normal(jax.random.key(0), (count, len(lifted)), x.dtype)
        lifted = matmul(mixtures, lifted) / len(lifted) ** 0.5
    return longest_first(jnp.concatenate([lifted, as_vectors(predicted, noise)]), count + 1)


def _candidates(law: Law, x: Array, noise: Array, degrees: np.ndarray) -> Fields:
    """The lawful fields that the data choose from, in float32 because they are so many."""
    x, noise = x.astype(jnp.float32), noise.astype(jnp.float32)
    centres = _standardised(x[:BUMPS], x)

    def terms(state: Array) -> Array:
        state = _standardised(state, x)
        return jnp.concatenate([chebyshev_products(state, degrees), bumps(state, centres)])

    return as_vectors(law.fields_of(terms, x).astype(jnp.float32), noise)


def _tested_alone(degrees: Int[np.ndarray, "terms d"]) -> Int[np.ndarray, "alone d"]:
    """The simple terms whose product with each state is a candidate.

    The lawful part of a term needs those products. Without them, it would pass for a violation.
    """
    known, steps = set(map(tuple, degrees)), np.eye(degrees.shape[1], dtype=int)
    is_covered = np.array([known.issuperset(map(tuple, term + steps)) for term in degrees])
    complexity = degrees.sum(axis=1) * np.count_nonzero(degrees, axis=1)
    return degrees[is_covered & (complexity <= HIGHEST_COMPLEXITY)]


# An eigendecomposition would call LAPACK, which can deadlock under vmap. So the next two functions
# move eigenvalues by multiplying matrices.
def _longest_combination(vectors: Fields) -> Float[Array, ""]:
    """The largest singular value. Squaring a matrix again and again leaves its leading part."""

    def squared(_: Array, matrix: Array) -> Array:
        square = matmul(matrix, matrix)
        return square * safe_reciprocal(jnp.trace(square))

    overlaps = gram_of_rows(vectors)
    longest2 = jnp.sum(lax.fori_loop(0, 6, squared, overlaps) * overlaps)
    return jnp.sqrt(jnp.maximum(longest2, SEPARABLE**2))


def _violating(block: Fields, count: int, doublings: int) -> Fields:
    """The combinations of a block that keep enough of a length of 1.

    Enough is about a half after one doubling of the small shares, and a fifth after four. The
    others are mostly lawful, and what is left of them resembles the error of the lawful fit.
    """

    def sharpened(_: Array, matrix: Array) -> Array:
        """Each eigenvalue moves away from 1/2, towards 0 or 1."""
        square = matmul(matrix, matrix)
        return 3 * square - 2 * matmul(square, matrix)

    shares = gram_of_rows(block)
    for _ in range(doublings):
        shares = 2 * shares - matmul(shares, shares)
    projection = lax.fori_loop(0, 12, sharpened, shares)
    return longest_first(matmul(projection, block), count, SEPARABLE)


def _standardised(states: Float[Array, "*n d"], x: Float[Array, "n d"]) -> Float[Array, "*n d"]:
    centre = jnp.broadcast_to(x.mean(0), states.shape)
    spread = jnp.broadcast_to(x.std(0), states.shape)
    return (states - centre) / spread
