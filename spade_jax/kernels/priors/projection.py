"""The restricted fit, the block of the free fit that violates a prior, and the tangent there."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels.fitting.factor import Factor, free_fit
from spade_jax.kernels.primitives.linalg import (
    combine,
    diagonal,
    inner,
    matmul,
    orthogonalise,
    solve_lower,
    solve_transposed,
    squared_norm,
)
from spade_jax.kernels.priors.interface import (
    Split,
    Tangent,
    require_linear,
    require_size,
    with_noise,
)
from spade_jax.kernels.status import accuracy_status

if TYPE_CHECKING:
    from spade_jax.kernels.priors.prior import Prior


class EuclideanBlock(NamedTuple):
    """The violating block under the plain inner product, as in the paper's tables.

    Attributes:
        block: The part of the free fit that is normal to the prior.
        spread: Noise adds ``sigma2`` times this to the block's squared length.
    """

    block: Float[Array, " p"]
    spread: Float[Array, ""]


def split(factor: Factor, prior: "Prior") -> Split:
    """Project the free fit onto the prior, in the inner product of the Gram matrix.

    Args:
        factor: The data, reduced.
        prior: The law on the coefficients.

    Returns:
        The ``Split``.

    >>> from spade_jax.kernels import Prior, cholesky_factor
    >>> factor = cholesky_factor(jnp.eye(3, 2), jnp.array([1.0, 3.0, 0.5]))
    >>> split(factor, Prior.from_constraints([1, -1])).hard.round(3).tolist()
    [2.0, 2.0]
    """
    return project(factor, prior, refine=False)


def project(factor: Factor, prior: "Prior", refine: bool) -> Split:
    """``split``, with one step of iterative refinement if it is asked for.

    A response without noise lies 1e15 of its errors from zero. Beside it, the rounding of one pass
    is as large as another response's violation.
    """
    prior = cast_prior(prior, factor)
    directions = combine(prior.basis.T, factor.lower)
    response = factor.whitened - combine(prior.offset, factor.lower)
    orthonormal, lower, coordinates, violation = orthogonalise(directions, response)
    free = free_fit(factor)
    weights = solve_transposed(lower, coordinates)
    hard = prior.offset + combine(weights, prior.basis.T) if prior.codimension else free
    if refine and prior.codimension:
        gap = combine(free - hard, factor.lower)
        missed = inner(gap, orthonormal)
        # Both corrections are zero but for rounding, so they have no derivative.
        hard += lax.stop_gradient(combine(solve_transposed(lower, missed), prior.basis.T))
        violation += lax.stop_gradient(gap - combine(missed, orthonormal) - violation)
    # A basis that is nearly dependent in the data's units loses digits here.
    loss = lax.stop_gradient(jnp.sqrt(squared_norm(directions)) / diagonal(lower))
    status = accuracy_status(jnp.finfo(free.dtype).eps * jnp.max(loss, initial=1))
    factor = factor._replace(status=jnp.maximum(factor.status, status))
    return with_noise(factor, free, hard, violation, prior.codimension)


def split_aligned(factor: Factor, kept: int) -> Split:
    """``split`` for the prior that all but the first ``kept`` coefficients are zero.

    The restricted fit then needs only the leading block of the factor.

    Args:
        factor: The data, reduced.
        kept: How many directions the prior leaves free.

    Returns:
        The ``Split``.
    """
    size = len(factor.whitened)
    leading = solve_transposed(factor.lower[:kept, :kept], factor.whitened[:kept])
    hard = jnp.pad(leading, (0, size - kept))
    return with_noise(factor, free_fit(factor), hard, factor.whitened[kept:], size - kept)


def superpose(base: Split, signal: Split, amount: Float[Array, ""] | float) -> Split:
    """The split for the response ``z + amount * s``. Two splits thus serve a whole sweep.

    Args:
        base: The split of ``z``.
        signal: That of a noise-free ``s``, on the same design and by the prior without its offset.
        amount: How much of ``s`` to add.

    Returns:
        The ``Split`` of the sum.
    """
    return base._replace(
        free=base.free + amount * signal.free,
        hard=base.hard + amount * signal.hard,
        violation=base.violation + amount * signal.violation,
    )


def euclidean_block(
    factor: Factor,
    prior: "Prior",
    free: Float[Array, " p"],
    *,
    root: Float[Array, "p c"] | None = None,
) -> EuclideanBlock:
    """Project the coefficients ``free`` onto the normals of the prior.

    Args:
        factor: The data, reduced.
        prior: The law on the coefficients.
        free: The fit without the prior.
        root: A square root of the whitened fit's covariance over ``sigma2``, by default the
            identity.

    Returns:
        The ``EuclideanBlock``, for ``decide``.
    """
    prior = cast_prior(prior, factor)
    normals = orthogonalise(prior.constraints).directions
    block = matmul(matmul(normals, free - prior.offset), normals)
    loadings = solve_lower(factor.lower, normals)
    loadings = loadings if root is None else matmul(loadings, root)
    return EuclideanBlock(block, jnp.sum(squared_norm(loadings)))


def cast_prior(prior: "Prior", factor: Factor) -> "Prior":
    """The prior in the factor's floating type, once their sizes are seen to agree."""
    prior = require_linear(prior, "This kernel")
    require_size(prior, factor)
    return jax.tree.map(lambda array: jnp.asarray(array, factor.lower.dtype), prior)


def linear_tangent(factor: Factor, prior: "Prior") -> Tangent:
    """A linear prior is its own tangent."""
    ((normals, targets),) = whitened_constraints(factor, [cast_prior(prior, factor)])
    return Tangent(normals, combine(factor.whitened, normals.T) - targets, prior.codimension)


def whitened_constraints(factor: Factor, laws: Sequence["Prior"]) -> list[tuple[Array, Array]]:
    """Each law as ``normals @ u = targets`` with orthonormal rows, where ``u = L.T @ theta``."""
    rows = solve_lower(factor.lower, jnp.concatenate([law.constraints for law in laws]))
    ends = np.cumsum([law.codimension for law in laws])[:-1]
    spans = [orthogonalise(block) for block in jnp.split(rows, ends)]
    return [
        (span.directions, solve_lower(span.lower, law.target))
        for span, law in zip(spans, laws, strict=True)
    ]


def tangent_to(
    directions: Float[Array, "k p"], misfit: Float[Array, " p"], dimension: int, rounding: Array
) -> Tangent:
    """The normals of a curved set at a point of it, from the directions along it.

    Args:
        directions: Whitened vectors that span the set at the hard fit, none longer than 1.
            They may be redundant.
        misfit: The whitened free fit, less the hard fit.
        dimension: That of the set.
        rounding: A misfit about this short may be rounding error.
    """
    size, eps = len(misfit), jnp.finfo(misfit.dtype).eps
    along = _leading_directions(directions, dimension, 50 * eps)
    across = jnp.eye(size, dtype=misfit.dtype) - matmul(along.T, along)
    # Where the directions lose rank, more are left than the set has normals. The misfit is
    # certainly a normal, so it is made the longest candidate.
    length = lax.stop_gradient(jnp.sqrt(squared_norm(misfit)))
    first = matmul(across, misfit) * jnp.where(length > 100 * rounding, 2 / length, 0)
    normals = _leading_directions(jnp.vstack([first, across]), size - dimension, eps)
    return Tangent(normals, matmul(normals, misfit), size - dimension)


def _leading_directions(
    vectors: Float[Array, "k p"], count: int, floor: ArrayLike
) -> Float[Array, "count p"]:
    """Gram-Schmidt that takes the longest remainder first, and gives zeros once all are short."""

    def step(remainders: Array, _: None) -> tuple[Array, Array]:
        longest = remainders[jnp.argmax(squared_norm(remainders))]
        is_long = squared_norm(longest) > floor
        kept = jnp.where(is_long, longest, 0)
        unit = kept / jnp.sqrt(jnp.where(is_long, squared_norm(longest), 1))
        return remainders - jnp.outer(matmul(remainders, unit), unit), unit

    return lax.scan(step, vectors, length=count)[1] if count else vectors[:0]
