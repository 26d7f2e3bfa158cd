"""Which structure: forward selection along a nested chain, then shrinkage."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Unpack

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from spade_jax.kernels.deciding.assembly import (
    Data,
    DataKeywords,
    as_free_fit,
    restrict,
    run_test,
)
from spade_jax.kernels.deciding.ftest import f_statistic
from spade_jax.kernels.deciding.gate import decide
from spade_jax.kernels.deciding.shrinkage import shrink, stein_weight
from spade_jax.kernels.distributions.distribution import check_level
from spade_jax.kernels.priors.interface import require_linear
from spade_jax.kernels.priors.prior import Prior
from spade_jax.kernels.priors.projection import Split
from spade_jax.kernels.status import nan_if_failed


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
    return select_from_splits([test.parts for test in tests], alpha, [t.p_value for t in tests])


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
