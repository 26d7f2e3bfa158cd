"""Deciding among several priors: ``select`` along a nested chain, and ``discover`` among laws."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from spade_jax.kernels.deciding.assembly import (
    Data,
    DataKeywords,
    as_free_fit,
    restrict,
    run_test,
)
from spade_jax.kernels.deciding.gate import decide, f_statistic, shrink, stein_weight
from spade_jax.kernels.distributions.distribution import check_level, f_p_value, is_static
from spade_jax.kernels.fitting.factor import Factor, free_fit
from spade_jax.kernels.primitives.linalg import (
    Orthogonalised,
    cholesky,
    gram,
    matmul,
    orthogonalise,
    solve_lower,
    solve_transposed,
    squared_norm,
)
from spade_jax.kernels.priors.interface import require_linear, untrainable
from spade_jax.kernels.priors.prior import Prior
from spade_jax.kernels.priors.projection import Split, cast_prior, whitened_constraints
from spade_jax.kernels.status import Status, flag, nan_if_failed

Procedure = Literal["bh", "by"]


class Selection(NamedTuple):
    """The smallest structure that the data do not reject, and the estimate inside it.

    Attributes:
        theta: The estimate.
        selected: An index into the chain. Its length means the free model.
        f_statistics: Each prior's, against the free fit.
        p_values: Each prior's, unadjusted.
        shrinkage: The share kept of the part outside the previous structure.
        status: A ``Status``.
    """

    theta: Float[Array, "*batch p"]
    selected: Int[Array, "*batch"]
    f_statistics: Float[Array, "*batch K"]
    p_values: Float[Array, "*batch K"]
    shrinkage: Float[Array, "*batch"]
    status: Int[Array, "*batch"]


def select(
    factor: Data, chain: Sequence[Prior], alpha: ArrayLike = 0.05, **options: Unpack[DataKeywords]
) -> Selection:
    """Choose among priors that are nested, the strictest first. Nesting is not checked.

    Each test runs at ``alpha / K``, where K counts the free model too.

    Args:
        factor: The data, as a ``Factor`` or as the pair ``(Phi, z)``.
        chain: The linear priors, each within the next.
        alpha: The level of the test.
        **options: With the pair ``(Phi, z)``, the keywords of ``spade`` that describe the data:
            ``solver``, ``mask``, and those of the noise.

    Returns:
        The ``Selection``.

    >>> from spade_jax.kernels import cholesky_factor
    >>> factor = cholesky_factor(jnp.tile(jnp.eye(2), (2, 1)), jnp.array([9.0, 0.1, 9.2, -0.1]))
    >>> chain = [Prior.from_constraints(jnp.eye(2)), Prior.from_constraints([0, 1])]
    >>> int(select(factor, chain).selected)
    1
    """
    free = as_free_fit(factor, **options)
    tests = [run_test(free, restrict(free, require_linear(prior, "select"))) for prior in chain]
    splits, p_values = [test.parts for test in tests], [test.p_value for test in tests]
    return select_from_splits(splits, alpha, p_values)


def select_from_splits(
    chain: Sequence[Split], alpha: ArrayLike = 0.05, p_values: Sequence[Array | None] | None = None
) -> Selection:
    """``select`` from the splits of one factor, whose violations share their coordinates."""
    if not chain:
        raise ValueError("The chain is empty. Give at least one prior.")
    check_level(alpha, "alpha")
    tests = [
        decide(parts, alpha / (len(chain) + 1), p_value=p_value)
        for parts, p_value in zip(chain, p_values or [None] * len(chain), strict=True)
    ]
    last = chain[-1]
    free = last._replace(hard=last.free, violation=jnp.zeros_like(last.violation), df_num=0)
    theta, weight = chain[0].hard, jnp.zeros_like(last.sigma2)
    all_rejected, selected = jnp.array(True), jnp.int32(0)
    for test, (inner, outer) in zip(tests, pairwise([*chain, free]), strict=True):
        all_rejected &= test.rejected
        selected += all_rejected.astype(jnp.int32)
        step = inner._replace(
            violation=inner.violation - outer.violation, df_num=inner.df_num - outer.df_num
        )
        weight = jnp.where(all_rejected, stein_weight(f_statistic(step)), weight)
        theta = jnp.where(all_rejected, shrink(inner.hard, outer.hard, weight), theta)
    status = jnp.max(jnp.stack([parts.status for parts in chain]))
    return Selection(
        theta=nan_if_failed(theta, status),
        selected=selected,
        f_statistics=jnp.stack([test.f_statistic for test in tests]),
        p_values=jnp.stack([test.p_value for test in tests]),
        shrinkage=nan_if_failed(weight, status),
        status=status,
    )


class Discovery(NamedTuple):
    """The laws to relax, and the estimate that keeps the rest.

    Attributes:
        theta: The estimate.
        relaxed: Whether each law is rejected.
        f_statistics: Each law's, against the free fit.
        p_values: Each law's, unadjusted.
        shrinkage: The share of each law's violation that is kept.
        status: A ``Status``.
    """

    theta: Float[Array, "*batch p"]
    relaxed: Bool[Array, "*batch K"]
    f_statistics: Float[Array, "*batch K"]
    p_values: Float[Array, "*batch K"]
    shrinkage: Float[Array, "*batch K"]
    status: Int[Array, "*batch"]


def discover(
    factor: Data,
    laws: Sequence[Prior],
    q: ArrayLike = 0.1,
    method: Procedure = "bh",
    **options: Unpack[DataKeywords],
) -> Discovery:
    """Test each law against the free fit, relax the discoveries and impose the others.

    Args:
        factor: The data, as a ``Factor`` or as the pair ``(Phi, z)``.
        laws: The linear priors, which may overlap.
        q: The false discovery rate.
        method: ``"bh"``, or ``"by"`` for any dependence between the tests.
        **options: With the pair ``(Phi, z)``, the keywords of ``spade`` that describe the data:
            ``solver``, ``mask``, and those of the noise.

    Returns:
        The ``Discovery``.

    >>> from spade_jax.kernels import cholesky_factor
    >>> factor = cholesky_factor(jnp.tile(jnp.eye(2), (2, 1)), jnp.array([9.0, 0.1, 9.2, -0.1]))
    >>> laws = [Prior.from_constraints([1, 0]), Prior.from_constraints([0, 1])]
    >>> discover(factor, laws).relaxed.tolist()
    [True, False]
    """
    free = as_free_fit(factor, **options)
    laws = [untrainable(require_linear(law, "discover")) for law in laws]
    tests = [run_test(free, restrict(free, law)) for law in laws]
    splits, p_values = [test.parts for test in tests], [test.p_value for test in tests]
    return discover_from_splits(free.joint.dense(), laws, splits, q, method, p_values)


def discover_from_splits(
    factor: Factor,
    laws: Sequence[Prior],
    splits: Sequence[Split],
    q: ArrayLike,
    method: Procedure,
    p_values: Sequence[Array | None] | None = None,
) -> Discovery:
    """``discover`` with each law's test given by its split, which may be a robust one."""
    if not laws:
        raise ValueError("There are no laws to test. Give at least one prior.")
    status = jnp.max(jnp.stack([parts.status for parts in splits]))
    statistics = nan_if_failed(jnp.stack([f_statistic(parts) for parts in splits]), status)
    tests = zip(statistics, splits, p_values or [None] * len(laws), strict=True)
    chances = jnp.stack(
        [
            f_p_value(statistic, parts.df_num, parts.df_den) if given is None else given
            for statistic, parts, given in tests
        ]
    )
    relaxed = step_up(chances, q, method)
    weights = jnp.where(relaxed, stein_weight(statistics), 0)
    theta, consistent = partial_structure(factor, laws, weights)
    status = jnp.maximum(status, flag(~consistent, Status.SINGULAR))
    theta, weights = nan_if_failed(theta, status), nan_if_failed(weights, status)
    return Discovery(theta, relaxed, statistics, chances, weights, status)


def step_up(
    p_values: Float[ArrayLike, " K"], q: ArrayLike = 0.1, method: Procedure = "bh"
) -> Bool[Array, " K"]:
    """The step-up procedure of Benjamini and Hochberg, or of Benjamini and Yekutieli.

    Args:
        p_values: One for each test.
        q: The false discovery rate.
        method: ``"bh"``, or ``"by"`` for any dependence between the tests.

    Returns:
        Whether each is a discovery.

    >>> step_up(jnp.array([0.04, 0.5, 0.001]), q=0.1).tolist()
    [True, False, True]
    """
    if method not in ("bh", "by"):
        raise ValueError(f"method is {method!r}. Choose 'bh', or 'by' for arbitrary dependence.")
    check_level(q, "q")
    p_values = jnp.asarray(p_values)
    count = len(p_values)
    dependence = sum(1 / rank for rank in range(1, count + 1)) if method == "by" else 1
    # Ranking by comparison batches far better than a sort, and laws are few.
    # No value is compared with itself: XLA may compute it twice, with different rounding.
    below = (p_values[None, :] <= p_values[:, None]) | np.eye(count, dtype=bool)
    ranks = jnp.sum(below, axis=1, dtype=p_values.dtype)
    passes = p_values <= ranks * jnp.asarray(q, p_values.dtype) / (count * dependence)
    return (ranks <= jnp.max(jnp.where(passes, ranks, 0))) & ~jnp.isnan(p_values)


def partial_structure(
    factor: Factor, laws: Sequence[Prior], weights: Float[Array, " K"]
) -> tuple[Float[Array, " p"], Bool[Array, ""]]:
    """Impose the laws of weight zero, then scale each other law's violation to its weight.

    Where overlapping laws ask for different weights, least squares settles it, in any order.

    Args:
        factor: The data, reduced.
        laws: The linear priors, which may overlap.
        weights: The share of each law's violation to keep.

    Returns:
        The estimate, and whether the imposed laws can hold together.
    """
    independent = _known_independent(laws)
    laws = [cast_prior(law, factor) for law in laws]
    blocks = whitened_constraints(factor, laws)
    normals, targets = (jnp.concatenate(arrays) for arrays in zip(*blocks, strict=True))
    sizes = [law.codimension for law in laws]
    weight = jnp.concatenate([jnp.full(n, w) for n, w in zip(sizes, weights, strict=True)])
    imposed = weight == 0
    # Steps lie in the span of the normals, so they are found in its fewer coordinates.
    span = _span(normals)
    rows, gap = span.lower, matmul(normals, factor.whitened) - targets
    held = _span(jnp.where(imposed[:, None], rows, 0))
    step = matmul(solve_lower(held.lower, -gap), held.directions)
    violation = gap + matmul(rows, step)
    change = jnp.where(imposed, 0, (weight - 1) * violation)
    if independent:
        step += solve_lower(rows, change)
    else:
        movable = rows - matmul(matmul(rows, held.directions.T), held.directions)
        step += _least_step(jnp.where(imposed[:, None], 0, movable), change)
    point = factor.whitened + matmul(step, span.directions)
    size2 = squared_norm(factor.whitened) + squared_norm(targets)
    conflict2 = squared_norm(jnp.where(imposed, violation, 0))
    consistent = conflict2 <= _dependence_floor(point) * size2
    return free_fit(factor._replace(whitened=point)), consistent


def _known_independent(laws: Sequence[Prior]) -> bool:
    """Whether it is clear while tracing that no laws overlap, so that each can have its weight."""
    if not is_static(*(law.constraints for law in laws)):
        return False
    rows = np.concatenate([np.asarray(law.constraints) for law in laws])
    return len(rows) > 0 and np.linalg.matrix_rank(rows, rtol=1e-5) == len(rows)


def _span(normals: Array) -> Orthogonalised:
    return orthogonalise(normals, floor=_dependence_floor(normals))


def _least_step(normals: Array, change: Array) -> Array:
    """The shortest least-squares solution of ``normals @ step = change``."""
    span = _span(normals)
    lower = cholesky(gram(span.lower))
    along = solve_transposed(lower, solve_lower(lower, matmul(change, span.lower)))
    return matmul(along, span.directions)


def _dependence_floor(like: Array) -> float:
    """The squared length below which what is left of a unit vector is rounding error."""
    return float(jnp.finfo(like.dtype).eps) ** 1.4
