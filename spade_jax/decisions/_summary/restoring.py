"""A result on the stand-ins for many levels, with each level's own coefficient put back."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from spade_jax._checks import require_memory
from spade_jax.decisions._regression.levels import STAND_IN, Absorption
from spade_jax.decisions._summary.estimates import Estimates
from spade_jax.decisions._summary.evidence import Equation, Evidence
from spade_jax.decisions.names import Names
from spade_jax.kernels.deciding.uncertainty import Uncertainty

Found = TypeVar("Found", bound=Estimates)


def with_levels(result: Found, absorption: Absorption, terms: list[str]) -> Found:
    """The result in the model's own terms."""
    kept, levels, stand_ins, names, _ = absorption
    one = np.zeros((len(terms), len(names)))
    one[kept, : len(kept)], one[levels, len(kept) :] = np.eye(len(kept)), stand_ins.mixing
    spread = sparse.block_diag([sparse.csr_array(one)] * max(len(result.responses), 1), "csr")
    free, hard = (_errors(result, absorption, spread, is_hard) for is_hard in (False, True))
    whole = replace(
        result,
        names=Names.of(terms, result.responses).coefficients,
        theta=spread @ result.theta,
        theta_free=spread @ result.theta_free,
        theta_hard=spread @ result.theta_hard,
        se_free=np.asarray(free.se),
        se_hard=np.asarray(hard.se),
        _errors=(free, hard),
    )
    if absorption.prior is None or not isinstance(whole, Evidence):
        return whole
    equations = [own for own in whole.equations if STAND_IN not in own.text]
    equations += [
        Equation(f"[{terms[k]}] = 0", float(whole.theta_free[k]), float(whole.se_free[k]))
        for k in levels[stand_ins.untested[0] :]
    ]
    return replace(whole, equations=tuple(sorted(equations, key=lambda own: -abs(own.t))))


def _errors(
    result: Estimates, absorption: Absorption, spread: sparse.csr_array, is_hard: bool
) -> Uncertainty:
    """A level's error is that of the stand-ins and, independently, that of its own rows.

    Under any covariance but the classical, it is left unknown.
    """
    small, problem = result._errors[is_hard], result._problem
    assert isinstance(small, Uncertainty)
    root, regained, inflation = spread @ np.asarray(small.root), small.regained, small.inflation
    if is_hard and absorption.prior and isinstance(result, Evidence) and not problem.known:
        # As for any classical test, the hard fit's error is by its own residuals.
        regained = result.df_num
        weight = regained / (regained + result.df_den)
        inflation = np.sqrt(1 + weight * (0 if result.noise_free else result.f_statistic - 1))
        root *= inflation
    size = len(root) // len(problem.sigma)
    places = absorption.levels + size * np.arange(len(problem.sigma))[:, None]
    unmeasured = abs(spread) @ np.asarray(small.unmeasured, float) > 0
    if result.covariance != "classical":
        unmeasured[places] = not result.noise_free
    elif not result.noise_free:
        require_memory(3 * len(root) ** 2, "The levels' covariance", "Merge rare levels.")
        other = absorption.stand_ins.other_root(is_hard)
        root, width = np.pad(root, ((0, 0), (0, len(places) * other.shape[1]))), root.shape[1]
        for own, sigma in zip(places, problem.sigma, strict=True):
            root[own, width : (width := width + other.shape[1])] = other * (sigma * inflation)
    se = np.where(unmeasured, np.nan, np.sqrt(np.einsum("ij,ij->i", root, root)))
    sensitivity = spread @ np.asarray(small.sensitivity)
    return Uncertainty(se, sensitivity, root, unmeasured, regained, inflation)  # type: ignore[arg-type]
