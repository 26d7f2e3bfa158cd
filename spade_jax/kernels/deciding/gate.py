"""SPADE for one prior: test it, then impose it or shrink towards it."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from spade_jax.kernels.deciding.ftest import f_statistic, is_noise_free, rejects
from spade_jax.kernels.deciding.shrinkage import RULES, Rule, minimax_weight, shrink, stein_weight
from spade_jax.kernels.distributions.distribution import f_p_value
from spade_jax.kernels.fitting.factor import Factor, cholesky_factor, qr_factor
from spade_jax.kernels.primitives.linalg import safe_reciprocal, squared_norm
from spade_jax.kernels.priors.curved import CurvedPrior
from spade_jax.kernels.priors.inequalities import Inequalities
from spade_jax.kernels.priors.prior import Prior, require_linear
from spade_jax.kernels.priors.projection import EuclideanBlock, Split, euclidean_block, split
from spade_jax.kernels.status import nan_if_failed

AnyPrior = Prior | CurvedPrior | Inequalities
Geometry = Literal["gram", "euclidean"]
Solver = Literal["cholesky", "qr"]
SOLVERS = {"cholesky": cholesky_factor, "qr": qr_factor}


class Decision(NamedTuple):
    """The estimate for one prior, and the test behind it.

    Attributes:
        theta: SPADE's estimate.
        theta_free: The fit without the prior.
        theta_hard: The fit under the prior.
        f_statistic: The F statistic.
        p_value: The chance of so large a statistic if the prior is true.
        df_num: The numerator's degrees of freedom.
        df_den: The denominator's degrees of freedom.
        sigma2: The variance of the noise, from the free fit.
        rejected: The verdict, which is False for a problem that failed.
        shrinkage: The share of the violating block that is kept.
        noise_free: Whether the residuals are rounding error.
        status: A ``Status``.

    >>> from spade_jax import kernels
    >>> factor = kernels.qr_factor(jnp.ones((3, 1)), jnp.array([1.0, 2.0, 3.0]))
    >>> zero = kernels.Prior.from_constraints([1])
    >>> decision = kernels.spade_from_factor(factor, zero)
    >>> round(float(decision.p_value), 3), decision.theta.tolist()
    (0.074, [0.0])
    """

    theta: Float[Array, "*batch p"]
    theta_free: Float[Array, "*batch p"]
    theta_hard: Float[Array, "*batch p"]
    f_statistic: Float[Array, "*batch"]
    p_value: Float[Array, "*batch"]
    df_num: Any
    df_den: Any
    sigma2: Float[Array, "*batch"]
    rejected: Bool[Array, "*batch"]
    shrinkage: Float[Array, "*batch"]
    noise_free: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]


def spade(
    Phi: Float[ArrayLike, "n p"],
    z: Float[ArrayLike, " n"],
    prior: AnyPrior,
    alpha: ArrayLike = 0.05,
    *,
    gate: bool = True,
    geometry: Geometry = "gram",
    solver: Solver = "cholesky",
    mask: Bool[ArrayLike, " n"] | None = None,
    rule: Rule = "stein",
) -> Decision:
    """Fit ``z = Phi @ theta + noise``, imposing the prior as far as the data allow.

    If the F test keeps the prior, the estimate obeys it exactly. Otherwise the violating block is
    shrunk. ``gate``, ``geometry``, ``solver`` and ``rule`` are static under ``jit``.

    Args:
        Phi: The design, with a row for each observation.
        z: The response.
        prior: A linear, curved or one-sided prior.
        alpha: The level of the test.
        gate: With False, shrink even if the prior is not rejected.
        geometry: ``"gram"``, or ``"euclidean"`` to shrink in the coefficients' own units.
        solver: ``"cholesky"``, or ``"qr"`` for an ill-conditioned design.
        mask: Which rows count, by default all. The others may hold anything.
        rule: ``"stein"``, or ``"minimax"``, which takes no notice of the gate.

    Returns:
        The ``Decision``. Numerical trouble is in its ``status``, and does not raise.

    >>> Phi = jnp.tile(jnp.eye(2), (2, 1))
    >>> decision = spade(Phi, jnp.array([1.0, 1.5, 2.0, 2.5]), Prior.from_constraints([1, -1]))
    >>> bool(decision.rejected), decision.theta.round(2).tolist()
    (False, [1.75, 1.75])
    """
    if solver not in SOLVERS:
        raise ValueError(f"solver is {solver!r}. Choose 'cholesky' or 'qr'.")
    factor = SOLVERS[solver](Phi, z, mask)
    return spade_from_factor(factor, prior, alpha, gate=gate, geometry=geometry, rule=rule)


def spade_from_factor(
    factor: Factor,
    prior: AnyPrior,
    alpha: ArrayLike = 0.05,
    *,
    gate: bool = True,
    geometry: Geometry = "gram",
    rule: Rule = "stein",
) -> Decision:
    """``spade`` for data that are already reduced to a factor.

    Args:
        factor: The data, reduced.
        prior: The law on the coefficients.
        alpha: The level of the test.
        gate: With False, shrink even if the prior is not rejected.
        geometry: ``"gram"``, or ``"euclidean"`` to shrink in the coefficients' own units.
        rule: ``"stein"``, or ``"minimax"``, which takes no notice of the gate.

    Returns:
        The ``Decision``.

    >>> from spade_jax import kernels
    >>> factor = kernels.qr_factor(jnp.ones((3, 1)), jnp.array([1.0, 2.0, 3.0]))
    >>> zero = kernels.Prior.from_constraints([1])
    >>> round(float(spade_from_factor(factor, zero).f_statistic), 3)
    12.0
    """
    if geometry not in ("gram", "euclidean"):
        raise ValueError(f"geometry is {geometry!r}. Choose 'gram' or 'euclidean'.")
    parts = split(factor, prior) if isinstance(prior, Prior) else prior.split(factor)
    normal = None
    if geometry == "euclidean":
        normal = euclidean_block(
            factor, require_linear(prior, "The Euclidean geometry"), parts.free
        )
    return decide(parts, alpha, gate=gate, euclidean=normal, rule=rule)


def decide(
    parts: Split,
    alpha: ArrayLike = 0.05,
    *,
    gate: bool = True,
    euclidean: EuclideanBlock | None = None,
    rule: Rule = "stein",
    p_value: ArrayLike | None = None,
) -> Decision:
    """Test the violating block, and shrink it.

    Args:
        parts: The split of the free fit.
        alpha: The level of the test.
        gate: With False, shrink even if the prior is not rejected.
        euclidean: The block to shrink in place of the Gram geometry's.
        rule: ``"stein"``, or ``"minimax"``, which takes no notice of the gate.
        p_value: One from elsewhere, such as a bootstrap, to decide by.

    Returns:
        The ``Decision``.

    >>> from spade_jax import kernels
    >>> factor = kernels.qr_factor(jnp.ones((3, 1)), jnp.array([1.0, 2.0, 3.0]))
    >>> zero = kernels.Prior.from_constraints([1])
    >>> bool(decide(kernels.split(factor, zero), alpha=0.1).rejected)
    True
    """
    if rule not in RULES:
        raise ValueError(f"rule is {rule!r}. Choose 'stein' or 'minimax'.")
    if rule == "minimax" and euclidean is not None:
        raise ValueError("The minimax rule is for the Gram geometry. Leave out one of the two.")
    statistic = f_statistic(parts)
    anchor, ratio = parts.hard, statistic
    if euclidean is not None:
        anchor = parts.free - euclidean.block
        noise = parts.sigma2 * euclidean.spread
        ratio = squared_norm(euclidean.block) * safe_reciprocal(noise)
        ratio = jnp.where(is_noise_free(parts), statistic, ratio)
    statistic = nan_if_failed(statistic, parts.status)
    if p_value is None:
        rejected = rejects(statistic, parts.df_num, parts.df_den, alpha)
        p_value = f_p_value(statistic, parts.df_num, parts.df_den)
    else:  # a bootstrap's takes few values, and holds its level with the boundary included
        rejected = jnp.less_equal(p_value, alpha)
    relaxed = rejected | (not gate)
    if rule == "minimax":
        weight = minimax_weight(ratio, parts.df_num, parts.df_den)
    else:
        weight = jnp.where(relaxed, stein_weight(ratio), 0)
    theta = shrink(jnp.where(relaxed, anchor, parts.hard), parts.free, weight)
    return Decision(
        theta=nan_if_failed(theta, parts.status),
        theta_free=nan_if_failed(parts.free, parts.status),
        theta_hard=nan_if_failed(parts.hard, parts.status),
        f_statistic=statistic,
        p_value=jnp.asarray(p_value),
        df_num=parts.df_num,
        df_den=parts.df_den,
        sigma2=nan_if_failed(parts.sigma2, parts.status),
        rejected=rejected,
        shrinkage=nan_if_failed(weight, parts.status),
        noise_free=is_noise_free(parts),
        status=parts.status,
    )
