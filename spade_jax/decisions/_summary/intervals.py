"""The covariance and the confidence intervals of the free and the hard fit."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from spade_jax._checks import checked_choice, checked_level
from spade_jax.decisions._regression.least_squares import inverse_upper
from spade_jax.decisions._regression.testing import df_of_each
from spade_jax.decisions._summary.estimates import Estimates


def covariance(result: Estimates, estimate: str) -> Any:
    """The covariance of an estimate as a DataFrame, with NaN where its error is unknown."""
    import pandas as pd  # slow to import, and needed only here

    problem = result._problem
    root = problem.restricted(result._imposed)[1] if _is_hard(estimate) else problem.covariance_root
    root = root / problem.scale[:, None]
    root[np.isnan(_errors(result, estimate))] = np.nan
    return pd.DataFrame(root @ root.T, result.names, result.names)


def confidence_intervals(result: Estimates, alpha: float, estimate: str) -> Any:
    """Student's intervals as a DataFrame."""
    import pandas as pd

    problem, alpha = result._problem, checked_level(alpha, "alpha")
    root, regained = inverse_upper(np.transpose(problem.factor.lower)), 0
    if _is_hard(estimate):
        root = problem.restricted(result._imposed, np.eye(len(root)))[1]
        regained = result._imposed.codimension if problem.sandwich is None else 0
    errors, theta = _errors(result, estimate), result.estimate(estimate)
    quantiles = -special.stdtrit(df_of_each(problem, root) + regained, alpha / 2)
    margin = np.where(errors == 0, 0, quantiles * errors)
    return pd.DataFrame(
        {"lower": theta - margin, "upper": theta + margin}, pd.Index(result.names, name="term")
    )


def _errors(result: Estimates, estimate: str) -> Float[np.ndarray, " p"]:
    return result.se_hard if _is_hard(estimate) else result.se_free


def _is_hard(estimate: str) -> bool:
    if (estimate := checked_choice(estimate, "estimate", ("free", "hard", "spade"))) == "spade":
        raise ValueError(
            "SPADE's estimate is chosen by the data and biased towards the prior, so no interval "
            "around it keeps its coverage.\nUse the free fit's, which is valid whatever the prior."
        )
    return estimate == "hard"
