"""Least squares by the normal equations or by orthogonalising, with their derivatives.

The derivatives reuse the factor, and touch the change of the design only through products.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels.primitives import accelerated, by_columns
from spade_jax.kernels.primitives.products import (
    alike,
    combine,
    cross,
    gram,
    inner,
    matmul,
    squared_norm,
    total,
)
from spade_jax.kernels.primitives.routine import Change, Routine
from spade_jax.kernels.primitives.triangular import (
    cholesky,
    factor_change,
    solve_lower,
    solve_transposed,
)


def normal_equations(
    design: Float[Array, "n p"], responses: Float[Array, "*r n"]
) -> tuple[Float[Array, "p p"], Float[Array, "*r p"], Float[Array, "*r"]]:
    """The Gram matrix's factor ``L``, then each ``inv(L) @ design.T @ z`` and squared residual.

    As one routine, it reads a design from memory once.
    """
    lower, whitened, rss = _NORMAL_EQUATIONS(*alike(design, responses))
    return lower, whitened, rss


class Orthogonalised(NamedTuple):
    """``vectors = lower @ directions``, and ``others = coordinates @ directions + remainders``."""

    directions: Float[Array, "k n"]  # orthonormal, or zero for a dependent vector
    lower: Float[Array, "k k"]
    coordinates: Float[Array, "*r k"]
    remainders: Float[Array, "*r n"]


def orthogonalise(
    vectors: Float[Array, "k n"],
    others: Float[Array, "*r n"] | None = None,
    floor: Float[ArrayLike, "*k"] = 0.0,
) -> Orthogonalised:
    """Gram-Schmidt on the rows of ``vectors``, whose span is then removed from ``others``.

    A row with no more than its ``floor`` of squared length left is dependent, and is passed over.
    With the response among the others this is as stable for least squares as Householder's QR.
    """
    count, length = vectors.shape
    rest = np.zeros(length, vectors.dtype) if others is None else others
    floors = jnp.broadcast_to(jnp.asarray(floor, vectors.dtype), count)
    return Orthogonalised(*_ORTHOGONALISE(*alike(vectors, floors, rest)))


def _normal_equations(design: Array, responses: Array) -> tuple[Array, Array, Array]:
    lower = cholesky(gram(design))
    whitened = solve_lower(lower, matmul(responses, design))
    # z.z - w.w would cancel when the noise is small beside the signal.
    fitted = jnp.inner(solve_transposed(lower, whitened), design, precision="highest")
    return lower, whitened, squared_norm(responses - fitted)


def _normal_equations_change(
    changes: Sequence[Change], results: Sequence[Array], design: Array, responses: Array
) -> list[Change]:
    (of_design, of_responses), (lower, whitened, _) = changes, results
    theta = solve_transposed(lower, whitened)
    # The fit minimises the squared residual, so the change of the fit does not move that.
    of_lower, of_right, of_rss = None, [], []
    if of_responses is not None:
        of_moment = combine(of_responses, design)
        of_right += [of_moment]
        of_rss += [_dot(responses, of_responses), -_dot(theta, of_moment)]
    if of_design is not None:
        half, of_moment = cross(design, of_design), combine(responses, of_design)
        of_lower = factor_change(lower, half + half.T)
        of_right += [of_moment, inner(-whitened, of_lower)]
        of_rss += [_dot(theta, inner(theta, half) - of_moment)]
    return [of_lower, solve_lower(lower, total(*of_right)), 2 * total(*of_rss)]


def _orthogonalise_change(
    changes: Sequence[Change], results: Sequence[Array], *_: Array
) -> list[Change]:
    (of_vectors, _floor, of_others), (directions, lower, coordinates, remainders) = changes, results
    if of_others is None:
        of_others = jnp.zeros_like(remainders)
    of_coordinates = inner(of_others, directions)
    if of_vectors is None:
        return [None, None, of_coordinates, of_others - combine(of_coordinates, directions)]

    # The directions spin within their span, so as to keep `lower` triangular, and tilt out of it.
    along = inner(directions, of_vectors)
    within = solve_lower(lower, along)
    below = jnp.tril(within, -1)
    spin = below - below.T
    tilt = solve_lower(lower, inner(remainders, of_vectors))
    weights = solve_transposed(lower, coordinates)
    in_span = of_coordinates + tilt
    return [
        solve_lower(lower, of_vectors.T).T + cross(spin - within, directions),
        jnp.tril(along.T + combine(lower, spin)),
        in_span + combine(coordinates, spin),
        of_others
        - combine(weights, of_vectors)
        - combine(in_span - inner(weights, along), directions),
    ]


def _dot(left: Array, right: Array) -> Array:
    return jnp.sum(left * right, axis=-1)


_NORMAL_EQUATIONS = Routine(
    _normal_equations, "n p, n -> p p, p, ", per_vector=2, derivative=_normal_equations_change
)
_ORTHOGONALISE = Routine(
    by_columns.orthogonalise,
    "k n, k, n -> k n, k k, k, n",
    per_vector=2,
    accelerated=accelerated.orthogonalise,
    derivative=_orthogonalise_change,
)
