"""SPADE for one prior: test it, then impose it or shrink towards it."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, Float

from spade_jax.kernels.covariances.keywords import NoiseKeywords
from spade_jax.kernels.deciding.assembly import (
    Geometry,
    Solver,
    as_free_fit,
    decide_test,
    fit_freely,
    restrict,
    run_test,
)
from spade_jax.kernels.deciding.gate import Decision
from spade_jax.kernels.deciding.shrinkage import Rule
from spade_jax.kernels.fitting.factor import Factor
from spade_jax.kernels.priors.interface import AnyPrior


def spade(
    Phi: Float[ArrayLike, "n q"],
    z: Float[ArrayLike, "n *responses"],
    prior: AnyPrior,
    alpha: ArrayLike = 0.05,
    *,
    gate: bool = True,
    geometry: Geometry = "gram",
    solver: Solver = "cholesky",
    mask: Bool[ArrayLike, " n"] | None = None,
    rule: Rule = "stein",
    **noise: Unpack[NoiseKeywords],
) -> Decision:
    """Fit ``z = Phi @ theta + noise``, imposing the prior as far as the data allow.

    If the F test does not reject the prior, the estimate obeys it exactly. Otherwise the violation
    is shrunk. Under ``jit``, the arguments ``gate``, ``geometry``, ``solver``, ``rule``,
    ``covariance``, ``lags`` and ``bootstrap`` are static. A bootstrap's p-value has no gradient.

    Under a ``vmap`` of ``z`` alone, the design and the prior are factored once. Labels and times
    that all problems share are best closed over as NumPy arrays. Traced ``clusters`` need room for
    a cluster in every row, and with traced gaps ``"ar"`` allows only 16 missing steps.

    A batch may be sharded, over a mesh or by ``shard_map``. On a mesh with explicit axes, call the
    kernel under ``jit``. Use ``jax.set_mesh`` as well if you differentiate it, or if only a batch
    of ``alpha`` is sharded. If the rows of one problem are sharded, every device gathers them all,
    which ``sj.nn.merge_across`` avoids.

    Args:
        Phi: The design, with a row for each observation.
        z: The response, or a column for each. ``theta`` then holds one response's coefficients
            after another's, and ``sigma2`` has an entry for each.
        prior: A linear, curved or one-sided prior.
        alpha: The level of the test.
        gate: With False, shrink even if the prior is not rejected.
        geometry: ``"gram"``, or ``"euclidean"`` to shrink in the coefficients' own units.
        solver: ``"cholesky"``, or ``"qr"`` for an ill-conditioned design.
        mask: Which rows count, by default all. The others may hold anything.
        rule: ``"stein"``, or ``"minimax"``, which takes no notice of the gate.
        **noise: The keywords of ``sj.fit``, with the same meaning: ``weights``, ``errors``,
            ``covariance``, ``clusters``, ``lags``, ``time``, ``panel`` and ``bootstrap``. A
            bootstrap takes a ``key``, and ``jax.random.key(seed)`` draws what ``seed`` does there.

    Returns:
        The ``Decision``. Numerical trouble is in its ``status``, and does not raise.

    >>> from spade_jax import Prior
    >>> Phi, z = jnp.tile(jnp.eye(2), (2, 1)), jnp.array([1.0, 1.5, 2.0, 2.5])
    >>> decision = spade(Phi, z, Prior.from_constraints([1, -1]), covariance="hc3")
    >>> bool(decision.rejected), decision.theta.round(2).tolist()
    (False, [1.75, 1.75])
    """
    free = fit_freely(Phi, z, solver=solver, mask=mask, **noise)
    test = run_test(free, restrict(free, prior))
    decision = decide_test(free, test, prior, alpha, gate=gate, geometry=geometry, rule=rule)
    return decision._replace(sigma2=decision.sigma2.reshape(jnp.shape(jnp.asarray(z))[1:]))


def spade_from_factor(
    factor: Factor,
    prior: AnyPrior,
    alpha: ArrayLike = 0.05,
    *,
    gate: bool = True,
    geometry: Geometry = "gram",
    rule: Rule = "stein",
    covariance: str = "classical",
) -> Decision:
    """``spade`` for data that are already reduced to a factor.

    Args:
        factor: The data, reduced. It may be of several responses, or be a stack with one for each.
        prior: The law on the coefficients.
        alpha: The level of the test.
        gate: With False, shrink even if the prior is not rejected.
        geometry: ``"gram"``, or ``"euclidean"`` to shrink in the coefficients' own units.
        rule: ``"stein"``, or ``"minimax"``, which takes no notice of the gate.
        covariance: ``"classical"``, or ``"multivariate"`` for a factor that holds cross products.

    Returns:
        The ``Decision``.
    """
    free = as_free_fit(factor, covariance=covariance)
    test = run_test(free, restrict(free, prior))
    decision = decide_test(free, test, prior, alpha, gate=gate, geometry=geometry, rule=rule)
    return decision._replace(sigma2=decision.sigma2.reshape(jnp.shape(factor.whitened)[:-1]))
