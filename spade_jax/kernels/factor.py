"""Least squares, reduced to the one factor that every decision needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from spade_jax.kernels.linalg import (
    cholesky,
    condition,
    diagonal,
    matmul,
    orthogonalise,
    probe,
    solve_upper,
    squared_norm,
)
from spade_jax.kernels.status import Status, accuracy_status, flag


class Factor(NamedTuple):
    """All that the data say: ``Phi.T @ Phi = L @ L.T`` and ``whitened = inv(L) @ Phi.T @ z``."""

    lower: Float[Array, "p p"]
    whitened: Float[Array, " p"]
    rss: Float[Array, ""]  # the free fit's residual sum of squares
    rows: Any  # n: a Python int where it is known while tracing, else an array
    rounding: Float[Array, ""]  # a residual shorter than this may be rounding error alone
    status: Int[Array, ""]


def cholesky_factor(
    Phi: Float[ArrayLike, "n p"],
    z: Float[ArrayLike, " n"],
    mask: Bool[ArrayLike, " n"] | None = None,
) -> Factor:
    """Factor by Cholesky: fast, with an error that grows as the condition number squared.

    Only the rows where ``mask`` is true count, whatever the others hold.

    >>> factor = cholesky_factor(jnp.ones((4, 1)), jnp.array([1.0, 1.0, 3.0, 3.0]))
    >>> free_fit(factor).round(3).tolist(), round(float(factor.rss), 3)
    ([2.0], 4.0)
    """
    Phi, z, rows = _prepared(Phi, z, mask)
    gram, moment = matmul(Phi.T, Phi), matmul(z, Phi)
    # z.z - w.w would cancel when the noise is small beside the signal.
    return _from_moments(gram, moment, rows, lambda _, theta: squared_norm(z - matmul(Phi, theta)))


def gram_factor(
    gram: Float[Array, "p p"], moment: Float[Array, " p"], total: Float[Array, ""], rows: Any
) -> Factor:
    """Factor from ``Phi.T @ Phi``, ``Phi.T @ z`` and ``z @ z``, without a second pass.

    The residual is a difference of squares, so a signal far above the noise is ``INACCURATE``.
    """
    factor = _from_moments(gram, moment, rows, lambda w, _: jnp.maximum(total - squared_norm(w), 0))
    cancelled = accuracy_status(jnp.finfo(gram.dtype).eps * total / factor.rss) > 0
    return factor._replace(status=jnp.maximum(factor.status, flag(cancelled, Status.INACCURATE)))


def qr_factor(
    Phi: Float[ArrayLike, "n p"],
    z: Float[ArrayLike, " n"],
    mask: Bool[ArrayLike, " n"] | None = None,
) -> Factor:
    """Factor by QR: slower, with an error that grows as the condition number."""
    Phi, z, rows = _prepared(Phi, z, mask)
    return _orthogonal_factor(Phi, z, jnp.zeros((), z.dtype), rows)


def triangular_factor(triangle: Float[Array, "q q"], rows: Any) -> Factor:
    """The factor held in the ``R`` of any QR decomposition of ``[Phi, z]``."""
    upper = triangle[:-1] * jnp.where(jnp.diagonal(triangle)[:-1, None] < 0, -1, 1)
    return _from_triangle(upper[:, :-1].T, upper[:, -1], triangle[-1, -1] ** 2, rows)


def merge_factors(first: Factor, second: Factor) -> Factor:
    """The factor of two batches of rows together.

    Batches from ``qr_factor`` may be singular or shorter than p, as long as the whole is not.
    """
    design = jnp.concatenate([first.lower.T, second.lower.T])
    response = jnp.concatenate([first.whitened, second.whitened])
    return _orthogonal_factor(design, response, first.rss + second.rss, first.rows + second.rows)


def free_fit(factor: Factor) -> Float[Array, " p"]:
    """The unconstrained least-squares coefficients."""
    return solve_upper(factor.lower.T, factor.whitened)


def add_signal(factor: Factor, theta: Float[Array, " p"]) -> Factor:
    """The factor that the response ``z + Phi @ theta`` would have given."""
    return factor._replace(whitened=factor.whitened + matmul(theta, factor.lower))


def _from_moments(
    gram: Array, moment: Array, rows: Any, rss_of: Callable[[Array, Array], Array]
) -> Factor:
    """Cholesky on columns of unit length, which keeps any choice of units in range."""
    size = len(gram)
    lengths = jnp.sqrt(jnp.where(diagonal(gram) == 0, 1, diagonal(gram)))
    inverse = 1 / lengths
    scaled = gram * inverse[:, None] * inverse[None, :]
    solved = cholesky(jnp.column_stack([scaled, moment * inverse, probe(size, gram.dtype)]))
    lower, whitened, once = lengths[:, None] * solved[:size], solved[size], solved[size + 1]
    theta = solve_upper(lower.T, whitened)
    kappa = condition(lower, lengths, once)
    # The normal equations square the condition number.
    return _assessed(lower, whitened, rss_of(whitened, theta), rows, theta * lengths, kappa, kappa)


def _from_triangle(lower: Array, whitened: Array, rss: Array, rows: Any) -> Factor:
    lengths = jnp.sqrt(lax.stop_gradient(squared_norm(lower)))
    terms = solve_upper(lower.T, whitened) * lengths
    return _assessed(lower, whitened, rss, rows, terms, condition(lower, lengths), 1)


def _orthogonal_factor(Phi: Array, z: Array, earlier_rss: Array, rows: Any) -> Factor:
    size = Phi.shape[1]
    vectors = jnp.vstack([Phi.T, z])
    floor = (4 * jnp.finfo(z.dtype).eps) ** 2 * squared_norm(vectors)
    _, coordinates, remainders = orthogonalise(vectors, size, floor)
    lower, whitened = coordinates[:, :size].T, coordinates[:, size]
    rss = earlier_rss + squared_norm(remainders[size])
    return _from_triangle(lower, whitened, rss, rows)


def _assessed(
    lower: Array, whitened: Array, rss: Array, rows: Any, terms: Array, kappa: Array, growth: Any
) -> Factor:
    """Attach the status and the rounding level. ``terms`` are the lengths of the fitted terms."""
    eps = jnp.finfo(rss.dtype).eps * growth
    size2 = lax.stop_gradient(squared_norm(terms))
    rounding = (16 + jnp.sqrt(jnp.asarray(rows, rss.dtype)) / 8) * eps * jnp.sqrt(size2)
    not_finite = flag(~jnp.isfinite(rss + size2), Status.NOT_FINITE)
    status = jnp.maximum(accuracy_status(eps * kappa), not_finite)
    return Factor(lower, whitened, rss, rows, rounding, status)


def _prepared(Phi: ArrayLike, z: ArrayLike, mask: ArrayLike | None) -> tuple[Array, Array, Any]:
    """Arrays of one floating type with masked rows zeroed, and the number of rows that count."""
    Phi, z = jnp.asarray(Phi), jnp.asarray(z)
    if Phi.ndim != 2 or z.shape != Phi.shape[:1]:
        raise ValueError(
            f"Phi has shape {Phi.shape} and z has shape {z.shape}; they must be (n, p) and (n,).\n"
            "Kernels take one problem at a time: use jax.vmap for a batch."
        )
    dtype = jnp.result_type(Phi, z, float)
    if dtype not in (jnp.float32, jnp.float64):
        raise ValueError(f"Kernels work in float32 or float64, not {dtype}. Convert Phi and z.")
    Phi, z = Phi.astype(dtype), z.astype(dtype)
    if mask is None:
        return Phi, z, len(z)
    mask = jnp.asarray(mask, bool)
    if mask.shape != z.shape:
        raise ValueError(f"mask has shape {mask.shape}; it must be {z.shape}, one flag per row.")
    return jnp.where(mask[:, None], Phi, 0), jnp.where(mask, z, 0), jnp.sum(mask)
