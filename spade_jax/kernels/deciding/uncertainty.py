"""The covariance of the free and of the hard fit. SPADE's own estimate has none."""

from typing import NamedTuple, Unpack

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from spade_jax._checks import require_few_coefficients
from spade_jax.kernels.covariances.interface import FreeFit
from spade_jax.kernels.covariances.sandwich import safe_sqrt
from spade_jax.kernels.deciding.assembly import DataKeywords, fit_freely, restrict
from spade_jax.kernels.fitting.factor import Count
from spade_jax.kernels.primitives.linalg import (
    diagonal,
    gram_of_rows,
    matmul,
    safe_reciprocal,
    solve_lower,
    squared_norm,
)
from spade_jax.kernels.priors.interface import AnyPrior, Restriction, Tangent
from spade_jax.kernels.priors.operators import MatrixPrior, MatrixTangent
from spade_jax.kernels.status import nan_if_failed


class Uncertainty(NamedTuple):
    """The error of an estimate.

    Attributes:
        se: The standard error of each coefficient, or NaN if it is unmeasured.
        sensitivity: The error is this matrix times that of the whitened free fit.
        root: A square root of its covariance.
        unmeasured: Which coefficients have noise that the covariance cannot see.
        regained: The degrees of freedom that imposing the prior gave back to the noise.
        inflation: The noise's standard deviation by this estimate, over that by the free fit.
    """

    se: Float[Array, " p"]
    sensitivity: Float[Array, "p p"]
    root: Float[Array, "p c"]
    unmeasured: Bool[Array, " p"]
    regained: Count
    inflation: Float[Array, ""]


class MatrixUncertainty(NamedTuple):
    """The error of a matrix that is too large for its covariance to be written out.

    Attributes:
        se: The standard error of each coefficient.
        responses: With ``terms``, the factors of the Kronecker product that is the free fit's
            covariance.
        terms: The inverse of the design's Gram matrix.
        prior: The prior that the estimate obeys, if any.
    """

    se: Float[Array, " p"]
    responses: Float[Array, "r r"]
    terms: Float[Array, "q q"]
    prior: MatrixPrior | None


def fit_covariance(
    Phi: Float[ArrayLike, "n q"],
    z: Float[ArrayLike, "n *responses"],
    prior: AnyPrior | None = None,
    **options: Unpack[DataKeywords],
) -> Float[Array, "p p"]:
    """The covariance of the free fit or, given a prior, of the hard fit.

    The hard fit's is valid only if the prior is true. SPADE's estimate is chosen by the data and
    biased towards the prior, so no covariance describes its error.

    Args:
        Phi: The design, as for ``spade``.
        z: The response, as for ``spade``.
        prior: A prior of any kind. A curved or one-sided one counts as its tangent at the hard fit.
        **options: The keywords of ``spade`` that describe the data: ``solver``, ``mask``, and those
            of the noise.

    Returns:
        A row and a column for each coefficient. They are NaN if the fit failed, or if the
        coefficient rests on one row whose noise a sandwich cannot see.

    >>> variance = fit_covariance(jnp.ones((4, 1)), jnp.array([1.0, 2.0, 3.0, 6.0]))
    >>> round(float(variance[0, 0]), 3)  # of the mean: 14 / 3 / 4
    1.167
    """
    free = fit_freely(Phi, z, **options)
    restriction = None if prior is None else restrict(free, prior)
    found = uncertainty(free, restriction)
    unknown = found.unmeasured[:, None] | found.unmeasured[None]
    status = free.joint.status if restriction is None else restriction.parts.status
    return nan_if_failed(jnp.where(unknown, jnp.nan, gram_of_rows(found.root)), status)


def uncertainty(free: FreeFit, restriction: Restriction | None = None) -> Uncertainty:
    """The error of the free fit or, given a restriction, of the hard fit.

    In the textbook case, the hard fit's is the restricted regression's, by its own residuals.
    """
    require_few_coefficients(free.joint.whitened.size, "Their covariance cannot be written out.")
    joint, root, sigma2 = free.joint, free.noise_root(), free.sigma2
    sensitivity = joint.coefficients(jnp.eye(joint.whitened.size, dtype=sigma2.dtype)).T
    directions, lengths = _unit_rows(sensitivity)
    unmeasured = free.unmeasured(directions)
    regained: Count = 0
    if restriction is not None:
        tangent, parts = restriction.tangent(None), restriction.parts
        directions = tangent.projected(directions)
        is_fixed = squared_norm(directions) <= (1e3 * jnp.finfo(sigma2.dtype).eps) ** 2
        sensitivity = jnp.where(is_fixed[:, None], 0, directions * lengths)
        unmeasured &= ~is_fixed
        if free.is_textbook:
            regained = tangent.rank
            sigma2 = (joint.rss + squared_norm(parts.violation)) / (parts.df_den + regained)
    root = sensitivity * safe_sqrt(sigma2) if root is None else matmul(sensitivity, root)
    is_noisy = joint.rss > joint.rounding**2
    inflation = safe_sqrt(sigma2 * safe_reciprocal(free.sigma2))
    root, unmeasured = jnp.where(is_noisy, root, 0), unmeasured & is_noisy
    se = jnp.where(unmeasured, jnp.nan, _unit_rows(root)[1][:, 0])
    return Uncertainty(se, sensitivity, root, unmeasured, regained, inflation)


def uncertainties(
    free: FreeFit, restriction: Restriction
) -> tuple[Uncertainty, Uncertainty] | tuple[MatrixUncertainty, MatrixUncertainty]:
    """The errors of the free and of the hard fit, in the form that suits the prior."""
    tangent = restriction.tangent(free.noise_root())
    if not isinstance(tangent, MatrixTangent):
        return uncertainty(free), uncertainty(free, restriction)
    responses, terms = (
        gram_of_rows(solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype)))
        for lower in (free.joint.mixing_matrix, free.joint.lower)
    )
    hard = tangent.solver.variances(jnp.eye(len(terms), dtype=terms.dtype)).T
    hard = jnp.where(tangent.prior.labels < 0, 0, hard)
    variances = jnp.outer(diagonal(responses), diagonal(terms)), hard
    se_free, se_hard = (jnp.sqrt(free.sigma2 * variance.ravel()) for variance in variances)
    return (
        MatrixUncertainty(se_free, responses, terms, None),
        MatrixUncertainty(se_hard, responses, terms, tangent.prior),
    )


def matrix_errors(
    free: FreeFit, errors: MatrixUncertainty, rows: Float[Array, "k q"]
) -> Float[Array, "k r"]:
    """The standard error of each response's fitted value on these rows."""
    if errors.prior is not None:
        return jnp.sqrt(free.sigma2 * errors.prior.solver(free.joint).variances(rows))
    leverages = squared_norm(solve_lower(free.joint.lower, rows))
    return jnp.sqrt(free.sigma2 * jnp.outer(leverages, diagonal(errors.responses)))


def df_of_each(free: FreeFit, directions: Float[Array, "k p"]) -> Float[Array, " k"]:
    """The degrees of freedom of the variance along each whitened direction."""
    dtype = directions.dtype
    if free.noise_root() is None:
        return jnp.full(len(directions), free.response_df, dtype)

    def df(normal: Array) -> Array:
        return jnp.asarray(free.df(Tangent(normal[None], jnp.zeros(1, dtype), 1)), dtype)

    return lax.map(df, _unit_rows(directions)[0])


def _unit_rows(rows: Float[Array, "k p"]) -> tuple[Float[Array, "k p"], Float[Array, "k 1"]]:
    """Each row over its length, and that length, without squaring very large or small numbers."""
    peaks = lax.stop_gradient(abs(rows).max(axis=1, keepdims=True))
    lengths = peaks * safe_sqrt(squared_norm(rows * safe_reciprocal(peaks)))[:, None]
    return rows * safe_reciprocal(lengths), lengths
