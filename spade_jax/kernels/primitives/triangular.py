"""Triangular factors, by Cholesky or by orthogonalising, and the solves that use them.

Their derivatives reuse the factor, and touch the change of the design only through products.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels.internals.routine import Change, Routine
from spade_jax.kernels.primitives import accelerated, by_columns
from spade_jax.kernels.primitives.products import (
    alike,
    combine,
    cross,
    diagonal,
    gram,
    inner,
    matmul,
    squared_norm,
    total,
)


def cholesky(matrix: Float[ArrayLike, "p p"]) -> Float[Array, "p p"]:
    """The lower factor ``L`` of ``matrix = L @ L.T``, of which only the lower half is read.

    A pivot lost to rounding gives a zero column, so a singular matrix yields no NaN. An indefinite
    matrix gives a zero column too, and its other columns then depend on the device.
    """
    return _CHOLESKY(*alike(matrix))[0]


def solve_lower(lower: Float[Array, "p p"], right: Float[Array, "*r p"]) -> Float[Array, "*r p"]:
    """Solve ``lower @ x = b`` for each vector ``b`` along the last axis of ``right``.

    An unknown whose pivot is zero is set to zero.
    """
    return _SUBSTITUTE(*alike(lower, right), transposed=False)[0]


def solve_transposed(
    lower: Float[Array, "p p"], right: Float[Array, "*r p"]
) -> Float[Array, "*r p"]:
    """``solve_lower`` for ``lower.T @ x = b``."""
    return _SUBSTITUTE(*alike(lower, right), transposed=True)[0]


def solve_shifted(
    matrix: Float[Array, "p p"], shifts: Float[Array, " s"], right: Float[Array, "s r p"]
) -> Float[Array, "s r p"]:
    """Solve ``(matrix + shift * I) @ x = b`` by Cholesky, for each shift and its vectors ``b``.

    Each shift must make the matrix positive definite.
    """
    return _SOLVE_SHIFTED(*alike(matrix, shifts, right))[0]


def condition(lower: Float[Array, "p p"]) -> tuple[Float[Array, ""], Float[Array, " p"]]:
    """From its factor, a design's condition number with unit columns, and their actual lengths.

    Small pivots alone miss graded designs such as polynomials; a step of inverse iteration does
    not. The estimate is infinite for a zero pivot. Neither result has a derivative.
    """
    # A fixed vector without a pattern, so that no likely direction is normal to it.
    probe = np.sin(np.arange(1, len(lower) + 1) ** 2).astype(lower.dtype)
    estimate, lengths = _CONDITION(lax.stop_gradient(lower), probe)
    return estimate, lengths


def factor_change(lower: Float[Array, "p p"], change: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The change of a Cholesky factor, from the symmetric change of its matrix.

    It is ``lower @ half``, where ``half + half.T`` is the whitened change. The form below equals
    that, and holds too for a row whose pivot is zero.
    """
    once = solve_lower(lower, change)
    whitened = solve_lower(lower, once.T)
    row, column = (lax.broadcasted_iota(np.int32, lower.shape, axis) for axis in (0, 1))
    half = whitened * (lax.sign(row - column) + 1).astype(lower.dtype) / 2
    return jnp.tril(once - inner(lower, half))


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


def _symmetric(matrix: Array) -> Array:
    return jnp.tril(matrix) + jnp.tril(matrix, -1).T


def _cholesky_change(changes: Sequence[Array], results: Sequence[Array], _: Array) -> list[Change]:
    return [factor_change(results[0], _symmetric(changes[0]))]


def _substitute_change(
    changes: Sequence[Change], results: Sequence[Array], lower: Array, _: Array, transposed: bool
) -> Sequence[Change]:
    of_lower, of_right = changes
    if of_lower is not None:
        of_lower = (combine if transposed else inner)(-results[0], jnp.tril(of_lower))
    return _SUBSTITUTE(lower, total(of_lower, of_right), transposed=transposed)


def _solve_shifted_change(
    changes: Sequence[Change], results: Sequence[Array], matrix: Array, shifts: Array, _: Array
) -> Sequence[Change]:
    of_matrix, of_shifts, of_right = changes
    if of_matrix is not None:
        of_matrix = combine(-results[0], _symmetric(of_matrix))
    if of_shifts is not None:
        of_shifts = -results[0] * of_shifts[:, None, None]
    return _SOLVE_SHIFTED(matrix, shifts, total(of_matrix, of_shifts, of_right))


def _solve_shifted(matrix: Array, shifts: Array, right: Array) -> tuple[Array]:
    def solve(shift: Array, vectors: Array) -> Array:
        lower = cholesky(matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype))
        return solve_transposed(lower, solve_lower(lower, vectors))

    return (jax.vmap(solve)(shifts, right),)


def _condition(lower: Array, probe: Array) -> tuple[Array, Array]:
    lengths = jnp.sqrt(squared_norm(lower))
    once = solve_lower(lower, probe * lengths)
    twice = solve_transposed(lower, once) * lengths
    growth = jnp.sqrt(squared_norm(twice) / squared_norm(once))
    estimates = jnp.append(lengths / abs(diagonal(lower)), growth)  # a zero may be -0
    return jnp.max(jnp.where(jnp.isnan(estimates), jnp.inf, estimates)), lengths


_CHOLESKY = Routine(
    by_columns.cholesky, "p p -> p p", accelerated=accelerated.cholesky, derivative=_cholesky_change
)
_SUBSTITUTE: Routine = Routine(
    by_columns.substitute,
    "p p, p -> p",
    per_vector=1,
    accelerated=accelerated.substitute,
    derivative=_substitute_change,
    transposes=(
        None,
        lambda pull, lower, _, transposed: _SUBSTITUTE(lower, pull, transposed=not transposed)[0],
    ),
)
_SOLVE_SHIFTED = Routine(
    _solve_shifted,
    "p p, s, s r p -> s r p",
    accelerated=accelerated.solve_shifted,
    derivative=_solve_shifted_change,
    transposes=(None, None, lambda pull, matrix, shifts, _: solve_shifted(matrix, shifts, pull)),
)
_CONDITION = Routine(_condition, "p p, p -> , p")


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
