"""One prior: whether to impose it, and how strongly."""

from functools import partial
from typing import Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike

from spade_jax import kernels
from spade_jax.decisions.evidence import weigh
from spade_jax.decisions.inputs import checked_choice, checked_level
from spade_jax.decisions.laws import PriorLike
from spade_jax.decisions.problem import Options, prepare
from spade_jax.decisions.results import FitResult, common_fields
from spade_jax.kernels import Decision, Factor, Prior
from spade_jax.kernels.sandwich import Sandwich, robust_euclidean_block, robust_split


def fit(
    Phi: ArrayLike,
    z: ArrayLike,
    prior: PriorLike,
    alpha: float = 0.05,
    gate: bool = True,
    geometry: str = "gram",
    **options: Unpack[Options],
) -> FitResult:
    """Fit ``z = Phi @ theta + noise``, and impose the prior as far as the data allow.

    If the F test at level ``alpha`` keeps the prior, the estimate obeys it exactly. Otherwise, or
    always with ``gate=False``, the part of the free fit that violates it is shrunk. The
    ``"euclidean"`` geometry measures that part as the paper's tables do, and depends on units.

    ``z`` may have a column per response. Each then gets its own variance, and ``theta`` holds one
    response's coefficients after another's. These keywords describe the data:

    - ``weights``: one per row, proportional to 1 / variance.
    - ``covariance``: ``"classical"``, ``"hc0"`` to ``"hc3"``, ``"hac"`` with optional ``lags``,
      or ``"cluster"`` with ``clusters``, one label per row.
    - ``names``: of the coefficients; by default those of a DataFrame or of the prior.

    >>> Phi = [[1, 0], [0, 1], [1, 0], [0, 1]]
    >>> result = fit(Phi, [1.0, 1.5, 2.0, 2.5], Prior.from_constraints([1, -1]))
    >>> result.rejected, result.theta.round(2).tolist()
    (False, [1.75, 1.75])
    """
    alpha = checked_level(alpha, "alpha")
    geometry = checked_choice(geometry, "geometry", ("gram", "euclidean"))
    if gate not in (True, False):
        raise ValueError(f"gate is {gate!r}. It must be True or False.")
    with jax.enable_x64(True):
        problem = prepare(Phi, z, [prior], **options)
        law = problem.law(prior)
        scaled = problem.scaled(law.prior)
        # The user's units, up to a common factor that keeps their squares in range.
        units = problem.scale / np.exp2(np.log2(problem.scale).mean().round())
        original = (units, scaled.rescaled(1 / units)) if geometry == "euclidean" else None
        decision = jax.device_get(
            _decide(problem.factor, problem.sandwich, scaled, alpha, original, gate=bool(gate))
        )
    problem.require_solved(decision.status)
    return FitResult(
        **common_fields(problem, decision, decision.theta, decision.theta_hard, scaled),
        **vars(weigh(problem, law, decision)),
        rejected=bool(decision.rejected),
        shrinkage=float(decision.shrinkage),
        alpha=alpha,
        gate=bool(gate),
        geometry=geometry,
    )


@partial(jax.jit, static_argnames="gate")
def _decide(
    factor: Factor,
    sandwich: Sandwich | None,
    prior: Prior,
    alpha: float,
    original: tuple[jax.Array, Prior] | None,
    gate: bool,
) -> Decision:
    """``original`` holds the columns' units and the prior in them, for the euclidean geometry."""
    parts = robust_split(factor, prior, sandwich)
    if original is None:
        return kernels.decide(parts, alpha, gate=gate)
    units, unscaled = original
    parts = parts._replace(free=parts.free / units, hard=parts.hard / units)
    factor = factor._replace(lower=factor.lower * units[:, None])
    block = robust_euclidean_block(factor, unscaled, parts, sandwich)
    decision = kernels.decide(parts, alpha, gate=gate, euclidean=block)
    return decision._replace(
        theta=decision.theta * units,
        theta_free=decision.theta_free * units,
        theta_hard=decision.theta_hard * units,
    )
