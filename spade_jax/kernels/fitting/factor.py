"""Least squares for one or several responses, reduced to the factor that every decision needs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from spade_jax.kernels.internals.routine import gathered
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    combine,
    condition,
    diagonal,
    gram_of_rows,
    matmul,
    normal_equations,
    orthogonalise,
    safe_reciprocal,
    solve_lower,
    solve_transposed,
    squared_norm,
)
from spade_jax.kernels.status import Status, accuracy_status, flag

#: A number of rows or degrees of freedom. It is a Python number if it is known while tracing.
Count = int | Array


class Factor(NamedTuple):
    """All that the data say: ``Phi.T @ Phi = L @ L.T`` and ``whitened = inv(L) @ Phi.T @ z``.

    In the factor of several responses, ``whitened`` and ``rounding`` have a row for each, and
    ``rss`` is the matrix of the cross products of their residuals.

    Attributes:
        lower: L, the lower triangular factor.
        whitened: The free fit in coordinates where its noise is white.
        rss: The free fit's residual sum of squares.
        rows: How many there are: a Python int if known while tracing.
        rounding: A residual shorter than this may be rounding error.
        status: A ``Status``.
    """

    lower: Float[Array, "p p"]
    whitened: Float[Array, "*responses p"]
    rss: Float[Array, "..."]
    rows: Count
    rounding: Float[Array, "*responses"]
    status: Int[Array, ""]


class SharedFactor(NamedTuple):
    """A ``Factor`` for each response, with what they have in common held once."""

    lower: Float[Array, "q q"]
    whitened: Float[Array, "r q"]
    rss: Float[Array, " r"]
    rows: Count
    rounding: Float[Array, " r"]
    status: Int[Array, ""]

    @classmethod
    def of(cls, factor: Factor) -> "SharedFactor":
        """From a factor, or from a stack of factors with the same design."""
        lower, whitened, rss, rows, rounding, status = factor
        if jnp.ndim(whitened) == 1:
            rss, rounding = jnp.reshape(rss, 1), jnp.reshape(rounding, 1)
            return cls(lower, whitened[None], rss, rows, rounding, status)
        if has_cross_products(factor):
            return cls(lower, whitened, diagonal(rss), rows, rounding, status)
        return cls(lower[0], whitened, rss, jnp.ravel(rows)[0], rounding, jnp.max(status))

    @classmethod
    def each(cls, solve: Callable[..., Factor], *stacks: Array) -> "SharedFactor":
        """Apply a solver to each response. The work on the design is done only once."""
        if len(stacks[0]) == 1:
            return cls.of(solve(*(stack[0] for stack in stacks)))
        lower, whitened, rss, rows, rounding, status = jax.vmap(
            solve,
            out_axes=Factor(None, 0, 0, None, 0, 0),  # type: ignore[arg-type]
        )(*stacks)
        return cls(lower, whitened, rss, rows, rounding, status.max())

    @property
    def df(self) -> Count:
        """The residual degrees of freedom of each response."""
        return self.rows - len(self.lower)

    @property
    def exact(self) -> Bool[Array, " r"]:
        """Whether the free fit of each response leaves nothing but rounding error."""
        return self.rss <= self.rounding**2

    @property
    def variances(self) -> Float[Array, " r"]:
        """The residual variance of each response."""
        return self.rss * safe_reciprocal(jnp.asarray(self.df, self.rss.dtype))

    @property
    def units(self) -> Float[Array, " r"]:
        """What each response is divided by in the joint factor: its noise, if there are several."""
        if len(self.rss) == 1:
            return jnp.ones_like(self.rss)
        df = jnp.maximum(self.df, 1).astype(self.rss.dtype)
        variance = jnp.where(self.exact, self.rounding**2, self.rss / df)
        # A response that is all zero has no scale of its own, and borrows the finest. The gradient
        # of a minimum is NaN when XLA recomputes its operand with other rounding, so it is stopped.
        finest = jnp.min(lax.stop_gradient(jnp.where(variance > 0, variance, jnp.inf)))
        return jnp.sqrt(jnp.where(variance > 0, variance, jnp.where(finest < jnp.inf, finest, 1)))

    def joint(self, decorrelation: Float[Array, "r r"] | None = None) -> "JointFactor":
        """One factor for all the coefficients.

        ``decorrelation`` is the lower Cholesky factor of the inverse of the noise's correlation
        matrix. Without it the responses are taken as uncorrelated.
        """
        lower, whitened, rss, rows, rounding, status = self
        (responses, size), dtype, exact = whitened.shape, rss.dtype, self.exact.all()
        if responses == 1:
            return JointFactor(lower, None, whitened, rss[0], rows, rounding[0], status)
        units = self.units[:, None]
        mixing, whitened = 1 / self.units, whitened / units
        if decorrelation is not None:
            mixing, whitened = decorrelation / units, matmul(decorrelation.T, whitened)
        df = jnp.maximum(self.df, 1).astype(dtype)
        return JointFactor(
            lower=lower,
            mixing=mixing,
            whitened=whitened,
            rss=jnp.where(exact, 0, responses * df),
            rows=responses * (size + df),
            rounding=jnp.where(exact, responses**0.5, jnp.zeros((), dtype)),
            status=jnp.maximum(status, flag(self.df < 1, Status.SINGULAR)),
        )


class JointFactor(NamedTuple):
    """The factor of all the coefficients, one response's after another's.

    Its triangle is the Kronecker product of ``mixing`` and ``lower``, which is formed only for a
    prior that needs it. ``mixing`` is the Cholesky factor of the inverse of the covariance between
    the responses, so their joint noise has variance 1. Of uncorrelated responses, only its diagonal
    is held. A single response has none, and keeps its own variance.
    """

    lower: Float[Array, "q q"]
    mixing: Float[Array, "r ..."] | None
    whitened: Float[Array, "r q"]
    rss: Float[Array, ""]
    rows: Count
    rounding: Float[Array, ""]
    status: Int[Array, ""]

    @classmethod
    def of(cls, factor: Factor) -> "JointFactor":
        """The joint factor of a single response."""
        lower, whitened, rss, rows, rounding, status = factor
        return cls(lower, None, whitened[None], rss, rows, rounding, status)

    @property
    def is_correlated(self) -> bool:
        """Whether the responses are taken to be correlated."""
        return self.mixing is not None and self.mixing.ndim == 2

    @property
    def mixing_matrix(self) -> Float[Array, "r r"]:
        """``mixing`` as a matrix, however it is held."""
        if self.mixing is None:
            return jnp.ones((1, 1), self.lower.dtype)
        return self.mixing if self.is_correlated else jnp.diag(self.mixing)

    def dense(self) -> Factor:
        """The same as an ordinary factor."""
        lower = self.lower if self.mixing is None else jnp.kron(self.mixing_matrix, self.lower)
        return Factor(lower, self.whitened.ravel(), self.rss, self.rows, self.rounding, self.status)

    def coefficients(self, whitened: Float[Array, "*k p"]) -> Float[Array, "*k p"]:
        """The coefficients that have these whitened coordinates."""
        grid = solve_transposed(
            self.lower, whitened.reshape(*whitened.shape[:-1], *self.whitened.shape)
        )
        if self.mixing is not None:
            grid = solve_transposed(self.mixing_matrix, grid.mT).mT
        return grid.reshape(whitened.shape)

    def with_fit(self, theta: Float[Array, " p"]) -> "JointFactor":
        """The factor of data on the same design whose free fit is ``theta``."""
        whitened = matmul(theta.reshape(self.whitened.shape), self.lower)
        return self._replace(
            whitened=whitened if self.mixing is None else matmul(self.mixing_matrix.T, whitened)
        )

    def rescaled(self, columns: ArrayLike, responses: ArrayLike) -> "JointFactor":
        """The factor after each column and each response is multiplied by its own number."""
        lower = self.lower * jnp.reshape(columns, (-1, 1))
        divisors = jnp.reshape(responses, (-1, 1))
        if self.mixing is None:
            return self._replace(lower=lower / divisors)
        return self._replace(
            lower=lower, mixing=self.mixing / (divisors if self.is_correlated else divisors[:, 0])
        )


def has_cross_products(factor: Factor) -> bool:
    """Whether this is one factor of several responses, and no stack with a factor for each."""
    return jnp.ndim(factor.lower) == jnp.ndim(factor.rss) == 2


def cholesky_factor(
    Phi: Float[ArrayLike, "n p"],
    z: Float[ArrayLike, " n"],
    mask: Bool[ArrayLike, " n"] | None = None,
) -> Factor:
    """Factor by Cholesky: fast, with an error that grows as the condition number squared.

    Args:
        Phi: The design, with a row for each observation.
        z: The response.
        mask: Which rows count, by default all. The others may hold anything.

    Returns:
        The ``Factor``.

    >>> factor = cholesky_factor(jnp.ones((4, 1)), jnp.array([1.0, 1.0, 3.0, 3.0]))
    >>> free_fit(factor).round(3).tolist(), round(float(factor.rss), 3)
    ([2.0], 4.0)
    """
    return normal_factor(*prepared(Phi, z, mask))


def gram_factor(
    gram: Float[Array, "p p"], moment: Float[Array, " p"], total: Float[Array, ""], rows: Count
) -> Factor:
    """Factor from ``Phi.T @ Phi``, ``Phi.T @ z`` and ``z @ z``, without a second pass.

    The residual is a difference of squares, so a signal far above the noise is ``INACCURATE``.

    Args:
        gram: ``Phi.T @ Phi``.
        moment: ``Phi.T @ z``.
        total: ``z @ z``.
        rows: The number of rows.

    Returns:
        The ``Factor``.

    >>> free_fit(gram_factor(jnp.array([[4.0]]), jnp.array([8.0]), jnp.array(20.0), 4)).tolist()
    [2.0]
    """
    lower = cholesky(gram)
    whitened = solve_lower(lower, moment)
    rss = jnp.maximum(total - squared_norm(whitened), 0)
    factor = assessed(lower, whitened, rss, rows, squared=True)
    cancelled = accuracy_status(jnp.finfo(gram.dtype).eps * total / factor.rss) > 0
    return factor._replace(status=jnp.maximum(factor.status, flag(cancelled, Status.INACCURATE)))


def qr_factor(
    Phi: Float[ArrayLike, "n p"],
    z: Float[ArrayLike, "n *responses"],
    mask: Bool[ArrayLike, " n"] | None = None,
) -> Factor:
    """Factor by QR: slower, with an error that grows as the condition number.

    Args:
        Phi: The design, with a row for each observation.
        z: The response, or a column for each.
        mask: Which rows count, by default all. The others may hold anything.

    Returns:
        The ``Factor``.

    >>> round(float(qr_factor(jnp.ones((2, 1)), jnp.array([1.0, 3.0])).rss), 3)
    2.0
    """
    return orthogonal_factor(*prepared(Phi, z, mask, several=True))


def triangular_factor(triangle: Float[Array, "q q"], rows: Count) -> Factor:
    """The factor held in the ``R`` of any QR decomposition of ``[Phi, z]``."""
    upper = triangle[:-1] * jnp.where(jnp.diagonal(triangle)[:-1, None] < 0, -1, 1)
    return assessed(upper[:, :-1].T, upper[:, -1], triangle[-1, -1] ** 2, rows)


def merge_factors(first: Factor, second: Factor) -> Factor:
    """The factor of two batches of rows together.

    Batches from ``qr_factor`` may be singular or shorter than p, as long as the whole is not.

    Args:
        first: The factor of one batch.
        second: That of the other.

    Returns:
        The ``Factor`` of all the rows.
    """
    design = jnp.concatenate([first.lower.T, second.lower.T])
    response = jnp.concatenate([first.whitened.T, second.whitened.T])
    return orthogonal_factor(design, response, first.rows + second.rows, first.rss + second.rss)


def free_fit(factor: Factor) -> Float[Array, " p"]:
    """The unconstrained least-squares coefficients.

    Args:
        factor: The data, reduced.

    Returns:
        A coefficient for each column of the design.
    """
    return solve_transposed(factor.lower, factor.whitened)


def add_signal(factor: Factor, theta: Float[Array, " p"]) -> Factor:
    """The factor that the response ``z + Phi @ theta`` would have given.

    Args:
        factor: The data, reduced.
        theta: The coefficients to add.

    Returns:
        The factor of the new response.
    """
    return factor._replace(whitened=factor.whitened + combine(theta, factor.lower))


def normal_factor(Phi: Float[Array, "n p"], z: Float[Array, " n"], rows: Count) -> Factor:
    """``cholesky_factor`` of prepared arrays, in which so many rows count."""
    return assessed(*normal_equations(Phi, z), rows, squared=True)


def orthogonal_factor(
    Phi: Float[Array, "n p"], z: Float[Array, "n *r"], rows: Count, earlier_rss: ArrayLike = 0
) -> Factor:
    """``qr_factor`` of arrays that stand for ``rows`` rows, which left ``earlier_rss`` besides."""
    floor = (4 * jnp.finfo(z.dtype).eps) ** 2 * squared_norm(Phi.T)
    _, lower, whitened, residuals = orthogonalise(Phi.T, z.T, floor)
    if z.ndim == 1:
        return assessed(lower, whitened, squared_norm(residuals) + earlier_rss, rows)
    products = gram_of_rows(residuals) + earlier_rss
    each = jax.vmap(assessed, (None, 0, 0, None))(lower, whitened, diagonal(products), rows)
    return Factor(lower, whitened, products, rows, each.rounding, each.status.max())


def assessed(
    lower: Array, whitened: Array, rss: Array, rows: Count, squared: bool = False
) -> Factor:
    """Attach the status and the rounding level. Normal equations square the condition number."""
    kappa, lengths = condition(lower)
    eps = jnp.finfo(rss.dtype).eps * (kappa if squared else 1)
    size2 = squared_norm(solve_transposed(*lax.stop_gradient((lower, whitened))) * lengths)
    rounding = (16 + jnp.sqrt(jnp.asarray(rows, rss.dtype)) / 8) * eps * jnp.sqrt(size2)
    not_finite = flag(~jnp.isfinite(rss + size2), Status.NOT_FINITE)
    status = jnp.maximum(accuracy_status(eps * kappa), not_finite)
    if squared:
        # A sum of n like terms may be off by n / 4 units of rounding, which can pass for a pivot.
        doubtful = eps * kappa * jnp.asarray(rows, rss.dtype) / 4 > 1
        if rss.dtype == jnp.float32:  # real noise can be as small as this solver's error
            doubtful |= (rss <= rounding**2) & (rss > (rounding / kappa) ** 2)
        status = jnp.maximum(status, flag(doubtful, Status.INACCURATE))
    return Factor(lower, whitened, rss, rows, rounding, status)


def prepared(
    Phi: ArrayLike, z: ArrayLike, mask: ArrayLike | None, several: bool = False
) -> tuple[Array, Array, Count]:
    """Arrays of one floating type with masked rows zeroed, and the number of rows that count."""
    Phi, z = gathered(jnp.asarray(Phi)), gathered(jnp.asarray(z))
    most_axes = 2 if several else 1
    if Phi.ndim != 2 or z.shape[:1] != Phi.shape[:1] or z.ndim > most_axes or 0 in z.shape[1:]:
        columns = " or (n, responses)" if several else ""
        raise ValueError(
            f"Phi has shape {Phi.shape} and z has shape {z.shape}; they must be (n, p) and "
            f"(n,){columns}.\nKernels take one problem at a time: use jax.vmap for a batch."
        )
    dtype = jnp.result_type(Phi, z, float)
    if dtype not in (jnp.float32, jnp.float64):
        raise ValueError(f"Kernels work in float32 or float64, not {dtype}. Convert Phi and z.")
    Phi, z = Phi.astype(dtype), z.astype(dtype)
    if mask is None:
        return Phi, z, len(z)
    mask = gathered(jnp.asarray(mask, bool))
    if mask.shape != z.shape[:1]:
        raise ValueError(f"mask has shape {mask.shape}; it must be ({len(z)},), one flag per row.")
    z = jnp.where(mask.reshape(-1, *[1] * (z.ndim - 1)), z, 0)
    return jnp.where(mask[:, None], Phi, 0), z, jnp.sum(mask)


def response_factors(Phi: Float[Array, "n q"], z: Float[Array, "n r"], rows: Count) -> Factor:
    """What ``qr_factor`` gives for each column of ``z``, stacked, for the price of one."""
    return jax.vmap(lambda response: orthogonal_factor(Phi, response, rows))(z.T)
