"""Several named priors: which of a nested chain, or which subset of separate laws."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike

from spade_jax import kernels
from spade_jax.decisions.evidence import Evidence, weigh
from spade_jax.decisions.inputs import checked_choice, checked_level
from spade_jax.decisions.laws import (
    FREE,
    Law,
    PriorLike,
    checked_mapping,
    joint_prior,
    require_nested,
)
from spade_jax.decisions.problem import Options, Problem, prepare
from spade_jax.decisions.results import DiscoverResult, SelectResult, common_fields
from spade_jax.kernels import Decision, Discovery, Factor, Prior, Selection
from spade_jax.kernels.discovery import Procedure, discover_from_splits
from spade_jax.kernels.sandwich import Sandwich, robust_split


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
    with jax.enable_x64(True):
        problem, laws, scaled = _prepared(Phi, z, priors, options)
        require_nested(laws)
        selection, tests = jax.device_get(_select(problem.factor, problem.sandwich, scaled, alpha))
    problem.require_solved(selection.status)
    index = int(selection.selected)
    hard = [*(test.theta_hard for test in tests), tests[0].theta_free][index]
    imposed = [*scaled, joint_prior({}, len(hard))][index]
    return SelectResult(
        **common_fields(problem, tests[0], selection.theta, hard, imposed),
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
    with jax.enable_x64(True):
        problem, laws, scaled = _prepared(Phi, z, priors, options)
        found, hard, tests = jax.device_get(
            _discover(problem.factor, problem.sandwich, scaled, q, method=method)
        )
    problem.require_solved(max(test.status for test in tests))
    relaxed = [name for name, broken in zip(laws, found.relaxed, strict=True) if broken]
    kept = {name: law for name, law in laws.items() if name not in relaxed}
    imposed = problem.scaled(joint_prior(kept, len(hard)))
    problem.require_solved(found.status)
    theta, hard = _snapped(found.theta, imposed), _snapped(hard, imposed)
    return DiscoverResult(
        **common_fields(problem, tests[0], theta, hard, imposed),
        tests=_weighed(problem, laws, tests),
        relaxed=relaxed,
        kept=list(kept),
        shrinkage=dict(zip(laws, found.shrinkage.tolist(), strict=True)),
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


def _snapped(theta: np.ndarray, prior: Prior) -> np.ndarray:
    """Clear the rounding error that the design's conditioning leaves in the prior's equations."""
    return prior.offset + prior.basis @ np.linalg.lstsq(prior.basis, theta - prior.offset)[0]


@jax.jit
def _select(
    factor: Factor, sandwich: Sandwich | None, chain: Sequence[Prior], alpha: float
) -> tuple[Selection, list[Decision]]:
    splits = [robust_split(factor, prior, sandwich) for prior in chain]
    return kernels.select_from_splits(splits, alpha), [kernels.decide(s, alpha) for s in splits]


@partial(jax.jit, static_argnames="method")
def _discover(
    factor: Factor, sandwich: Sandwich | None, laws: Sequence[Prior], q: float, method: Procedure
) -> tuple[Discovery, jax.Array, list[Decision]]:
    splits = [robust_split(factor, law, sandwich) for law in laws]
    found = discover_from_splits(factor, laws, splits, q, method)
    hard, _ = kernels.partial_structure(factor, laws, found.relaxed.astype(found.theta.dtype))
    return found, hard, [kernels.decide(parts, q) for parts in splits]
