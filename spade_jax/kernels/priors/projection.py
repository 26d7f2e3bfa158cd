"""The restricted fit, and the block of the free fit that violates a prior."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from spade_jax.kernels.fitting.factor import Factor, free_fit
from spade_jax.kernels.primitives.linalg import (
    combine,
    diagonal,
    matmul,
    orthogonalise,
    safe_reciprocal,
    solve_lower,
    solve_transposed,
    squared_norm,
)
from spade_jax.kernels.priors.prior import Prior, require_linear
from spade_jax.kernels.status import Status, accuracy_status, flag


class Split(NamedTuple):
    """The free fit, split into a part that obeys a prior and a block that violates it.

    Attributes:
        free: The fit without the prior.
        hard: The fit under the prior.
        violation: Whitened, so that its squared length is what the prior adds to the residuals'.
        sigma2: The variance of the noise.
        df_num: The number of constraints: a Python int if known while tracing.
        df_den: The residual degrees of freedom, likewise.
        rounding: A violation shorter than this may be rounding error.
        status: A ``Status``.

    >>> from spade_jax import kernels
    >>> factor = kernels.qr_factor(jnp.ones((3, 1)), jnp.array([1.0, 2.0, 3.0]))
    >>> zero = kernels.Prior.from_constraints([1])
    >>> round(float(kernels.split(factor, zero).sigma2), 3)
    1.0
    """

    free: Float[Array, " p"]
    hard: Float[Array, " p"]
    violation: Float[Array, " v"]
    sigma2: Float[Array, ""]
    df_num: Any
    df_den: Any
    rounding: Float[Array, ""]
    status: Int[Array, ""]


class EuclideanBlock(NamedTuple):
    """The violating block under the plain inner product, as in the paper's tables.

    Attributes:
        block: The part of the free fit that is normal to the prior.
        spread: Noise adds ``sigma2`` times this to the block's squared length.

    >>> from spade_jax import kernels
    >>> factor = kernels.qr_factor(jnp.ones((3, 1)), jnp.array([1.0, 2.0, 3.0]))
    >>> zero = kernels.Prior.from_constraints([1])
    >>> kernels.euclidean_block(factor, zero, jnp.array([2.0])).block.tolist()
    [2.0]
    """

    block: Float[Array, " p"]
    spread: Float[Array, ""]


def split(factor: Factor, prior: Prior) -> Split:
    """Project the free fit onto the prior, in the inner product of the Gram matrix.

    Args:
        factor: The data, reduced.
        prior: The law on the coefficients.

    Returns:
        The ``Split``.

    >>> from spade_jax.kernels import cholesky_factor
    >>> factor = cholesky_factor(jnp.eye(3, 2), jnp.array([1.0, 3.0, 0.5]))
    >>> split(factor, Prior.from_constraints([1, -1])).hard.round(3).tolist()
    [2.0, 2.0]
    """
    prior = cast_prior(prior, factor)
    directions = combine(prior.basis.T, factor.lower)
    response = factor.whitened - combine(prior.offset, factor.lower)
    _, lower, coordinates, violation = orthogonalise(directions, response)
    free = free_fit(factor)
    weights = solve_transposed(lower, coordinates)
    hard = prior.offset + combine(weights, prior.basis.T) if prior.codimension else free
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

    >>> from spade_jax import kernels
    >>> factor = kernels.qr_factor(jnp.ones((3, 1)), jnp.array([1.0, 2.0, 3.0]))
    >>> split_aligned(factor, 0).hard.tolist()
    [0.0]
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

    >>> from spade_jax import kernels
    >>> factor = kernels.qr_factor(jnp.ones((3, 1)), jnp.array([1.0, 2.0, 3.0]))
    >>> zero = kernels.Prior.from_constraints([1])
    >>> signal = split(kernels.qr_factor(jnp.ones((3, 1)), jnp.ones(3)), zero)
    >>> round(float(superpose(split(factor, zero), signal, 5.0).free[0]), 3)
    7.0
    """
    return base._replace(
        free=base.free + amount * signal.free,
        hard=base.hard + amount * signal.hard,
        violation=base.violation + amount * signal.violation,
    )


def euclidean_block(factor: Factor, prior: Prior, free: Float[Array, " p"]) -> EuclideanBlock:
    """Project the coefficients ``free`` onto the normals of the prior.

    Args:
        factor: The data, reduced.
        prior: The law on the coefficients.
        free: The fit without the prior.

    Returns:
        The ``EuclideanBlock``, for ``decide``.

    >>> from spade_jax import kernels
    >>> factor = kernels.qr_factor(jnp.ones((3, 1)), jnp.array([1.0, 2.0, 3.0]))
    >>> zero = kernels.Prior.from_constraints([1])
    >>> kernels.euclidean_block(factor, zero, jnp.array([2.0])).block.tolist()
    [2.0]
    """
    prior = cast_prior(prior, factor)
    normals = orthogonalise(prior.constraints).directions
    block = matmul(matmul(normals, free - prior.offset), normals)
    return EuclideanBlock(block, jnp.sum(squared_norm(solve_lower(factor.lower, normals))))


def cast_prior(prior: Prior, factor: Factor) -> Prior:
    """The prior in the factor's floating type, once their sizes are seen to agree."""
    require_size(require_linear(prior, "This kernel"), factor)
    arrays = (prior.basis, prior.offset, prior.constraints, prior.target)
    basis, offset, constraints, target = (jnp.asarray(a, factor.lower.dtype) for a in arrays)
    return Prior(basis, offset, constraints, target, prior.names)


def require_size(prior: Any, factor: Factor) -> None:
    """Refuse a prior on another number of coefficients."""
    size = len(factor.whitened)
    if prior.size != size:
        raise ValueError(
            f"The prior has {prior.size} coefficients but Phi has {size} columns.\n"
            "Give the prior one coefficient per column, in the same order."
        )


def with_noise(factor: Factor, free: Array, hard: Array, violation: Array, df_num: Any) -> Split:
    """The split with these parts, and the factor's noise and status."""
    df_den = factor.rows - len(free)
    if isinstance(df_den, int) and df_den < 1:
        raise ValueError(
            f"There are {factor.rows} rows for {len(free)} coefficients, so the noise cannot be "
            "estimated.\nAdd rows or drop terms until n > p."
        )
    sigma2 = factor.rss * safe_reciprocal(jnp.asarray(df_den, free.dtype))
    resolution = factor.rounding**2
    blurred = flag((sigma2 < resolution) & (resolution < factor.rss), Status.INACCURATE)
    status = jnp.maximum(jnp.maximum(factor.status, blurred), flag(df_den < 1, Status.SINGULAR))
    return Split(free, hard, violation, sigma2, df_num, df_den, factor.rounding, status)
