"""Several named priors: which of a nested chain, or which subset of separate laws."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike

from spade_jax import kernels
from spade_jax.decisions.compiling import padded, quick_jit
from spade_jax.decisions.evidence import Evidence, weigh, whitened_basis
from spade_jax.decisions.inputs import checked_choice, checked_level
from spade_jax.decisions.laws import (
    FREE,
    Law,
    PriorLike,
    checked_mapping,
    joint_prior,
    require_nested,
)
from spade_jax.decisions.problem import Options, Problem, decide_split, prepare
from spade_jax.decisions.results import DiscoverResult, SelectResult, common_fields
from spade_jax.kernels import Decision, Factor, Prior, Status
from spade_jax.kernels.selection import select_from_splits

_select = quick_jit(select_from_splits)
_step_up = quick_jit(kernels.step_up, "method")


def select(
    Phi: ArrayLike,
    z: ArrayLike,
    priors: Mapping[str, PriorLike],
    alpha: float = 0.05,
    **options: Unpack[Options],
) -> SelectResult:
    """Choose the first prior that the data do not reject, from a chain with the strictest first.

    Each is tested at ``alpha / K``, where K counts the free model too. The estimate lies in the
    selected structure, with the part outside the previous one shrunk. Keywords are as for ``fit``.

    >>> Phi = [[1, 0], [0, 1], [1, 0], [0, 1]]
    >>> chain = {"neither": "[a] = 0, [b] = 0", "only a": "[b] = 0"}
    >>> select(Phi, [9.0, 0.1, 9.2, -0.1], chain, names=["a", "b"]).selected
    'only a'
    """
    alpha = checked_level(alpha, "alpha")
    problem, laws, scaled = _prepared(Phi, z, priors, options)
    require_nested(laws)
    splits = [problem.split(prior) for prior in scaled]
    selection = _select(padded(splits), alpha)
    tests = [decide_split(parts, alpha, gate=True) for parts in splits]
    index = int(selection.selected)
    hard = [*(test.theta_hard for test in tests), tests[0].theta_free][index]
    imposed = [*scaled, joint_prior({}, len(hard))][index]
    return SelectResult(
        **common_fields(problem, tests[0], selection.theta[: len(hard)], hard, imposed),
        tests=_weighed(problem, laws, tests),
        selected=[*laws, FREE][index],
        shrinkage=float(selection.shrinkage),
        alpha=alpha,
    )


def discover(
    Phi: ArrayLike,
    z: ArrayLike,
    priors: Mapping[str, PriorLike],
    q: float = 0.1,
    method: str = "bh",
    **options: Unpack[Options],
) -> DiscoverResult:
    """Relax the laws that the data contradict, at false discovery rate ``q``, and keep the rest.

    ``method`` is Benjamini-Hochberg (``"bh"``), or Benjamini-Yekutieli (``"by"``), which holds
    under any dependence between the tests. Laws may overlap. Keywords are as for ``fit``.

    >>> Phi = [[1, 0], [0, 1], [1, 0], [0, 1]]
    >>> laws = {"no a": "[a] = 0", "no b": "[b] = 0"}
    >>> discover(Phi, [9.0, 0.1, 9.2, -0.1], laws, names=["a", "b"]).relaxed
    ['no a']
    """
    q, method = checked_level(q, "q"), checked_choice(method, "method", ("bh", "by"))
    problem, laws, scaled = _prepared(Phi, z, priors, options)
    tests = [decide_split(problem.split(law), q, gate=False) for law in scaled]
    broken = _step_up(np.array([test.p_value for test in tests]), q, method=method)
    weights = np.where(broken, [test.shrinkage for test in tests], 0)
    relaxed = list(compress(laws, broken))
    kept = {name: law for name, law in laws.items() if name not in relaxed}
    imposed = problem.scaled(joint_prior(kept, len(problem.names)))
    estimates, consistent = _partial_structures(problem.factor, scaled, np.stack([weights, broken]))
    problem.require_solved(Status.OK if consistent.all() else Status.SINGULAR)
    theta, hard = (_snapped(estimate, imposed, problem.factor) for estimate in estimates)
    return DiscoverResult(
        **common_fields(problem, tests[0], theta, hard, imposed),
        tests=_weighed(problem, laws, tests),
        relaxed=relaxed,
        kept=list(kept),
        shrinkage=dict(zip(laws, weights.tolist(), strict=True)),
        q=q,
        method=method,
    )


def _prepared(
    Phi: Any, z: Any, priors: Any, options: Options
) -> tuple[Problem, dict[str, Law], list[Prior]]:
    priors = checked_mapping(priors)
    problem = prepare(Phi, z, list(priors.values()), **options)
    laws = {name: problem.law(prior, name) for name, prior in priors.items()}
    return problem, laws, [problem.scaled(law.prior) for law in laws.values()]


def _weighed(
    problem: Problem, laws: Mapping[str, Law], tests: Sequence[Decision]
) -> dict[str, Evidence]:
    return {name: weigh(problem, laws[name], test) for name, test in zip(laws, tests, strict=True)}


def _snapped(theta: np.ndarray, prior: Prior, factor: Factor) -> np.ndarray:
    """Clear the rounding error in the prior's equations, moving the fitted values least."""
    directions, steps = whitened_basis(factor, prior)
    return prior.offset + steps @ ((theta - prior.offset) @ factor.lower @ directions)


@quick_jit
def _partial_structures(
    factor: Factor, laws: Sequence[Prior], weights: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(lambda row: kernels.partial_structure(factor, laws, row))(weights)
