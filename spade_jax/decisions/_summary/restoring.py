"""A result on the stand-ins for many levels, with each level's own coefficient put back."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from spade_jax._checks import require_memory
from spade_jax._text import Relation
from spade_jax.decisions._regression.levels import STAND_IN, Absorption
from spade_jax.decisions._regression.model import Model
from spade_jax.decisions._summary.evidence import Equation
from spade_jax.decisions.names import Names
from spade_jax.kernels.deciding.uncertainty import Uncertainty

if TYPE_CHECKING:
    from spade_jax.decisions._regression.problem import Problem


def with_levels(problem: "Problem", model: Model, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a result's fields that differ in the model's own terms."""
    absorption, terms = model.absorption, [term.text for term in model.terms]
    assert absorption is not None
    kept, levels, stand_ins, names, _ = absorption
    one = np.zeros((len(terms), len(names)))
    one[kept, : len(kept)], one[levels, len(kept) :] = np.eye(len(kept)), stand_ins.mixing
    spread = sparse.block_diag([sparse.csr_array(one)] * len(problem.unit), "csr")
    free, hard = (
        _errors(problem, absorption, fields, spread, is_hard) for is_hard in (False, True)
    )
    whole = {name: spread @ fields[name] for name in ("theta", "theta_free", "theta_hard")}
    whole |= {
        "names": Names.of(terms, fields["responses"]).coefficients,
        "se_free": np.asarray(free.se),
        "se_hard": np.asarray(hard.se),
        "_findings": fields["_findings"]._replace(errors=(free, hard)),
    }
    if absorption.prior is not None and "equations" in fields:
        equations = [one for one in fields["equations"] if STAND_IN not in one.text]
        equations += [
            Equation(
                Relation(f"[{terms[k]}]", "=", "0"),
                float(whole["theta_free"][k]),
                float(free.se[k]),
            )
            for k in levels[stand_ins.untested[0] :]
        ]
        whole["equations"] = tuple(sorted(equations, key=lambda one: -abs(one.t)))
    return whole


def _errors(
    problem: "Problem",
    absorption: Absorption,
    fields: Mapping[str, Any],
    spread: sparse.csr_array,
    is_hard: bool,
) -> Uncertainty:
    """A level's error is that of the stand-ins and, independently, that of its own rows.

    Under any covariance but the classical, it is left unknown.
    """
    small, noise_free = fields["_findings"].errors[is_hard], fields["noise_free"]
    assert isinstance(small, Uncertainty)
    root, regained, inflation = spread @ np.asarray(small.root), small.regained, small.inflation
    if is_hard and absorption.prior and "f_statistic" in fields and not problem.known:
        # As for any classical test, the hard fit's error is by its own residuals.
        regained = fields["df_num"]
        weight = regained / (regained + fields["df_den"])
        inflation = np.sqrt(1 + weight * (0 if noise_free else fields["f_statistic"] - 1))
        root *= inflation
    size = len(root) // len(problem.sigma)
    places = absorption.levels + size * np.arange(len(problem.sigma))[:, None]
    unmeasured = abs(spread) @ np.asarray(small.unmeasured, float) > 0
    if problem.noise.name != "classical":
        unmeasured[places] = not noise_free
    elif not noise_free:
        require_memory(3 * len(root) ** 2, "The levels' covariance", "Merge rare levels.")
        other = absorption.stand_ins.other_root(is_hard)
        root, width = np.pad(root, ((0, 0), (0, len(places) * other.shape[1]))), root.shape[1]
        for rows, sigma in zip(places, problem.sigma, strict=True):
            root[rows, width : (width := width + other.shape[1])] = other * (sigma * inflation)
    se = np.where(unmeasured, np.nan, np.sqrt(np.einsum("ij,ij->i", root, root)))
    sensitivity = spread @ np.asarray(small.sensitivity)
    return Uncertainty(se, sensitivity, root, unmeasured, regained, inflation)  # type: ignore[arg-type]
