"""The covariance of the free and the hard fit, and intervals for their coefficients and values."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from spade_jax._checks import checked_choice, checked_level
from spade_jax._compile import quick_jit
from spade_jax.decisions._regression.inputs import root_weights
from spade_jax.decisions._summary.estimates import Estimates, standard_errors
from spade_jax.kernels.deciding.uncertainty import Uncertainty, df_of_each

if TYPE_CHECKING:
    import pandas as pd

_df_of_each = quick_jit(df_of_each)


def covariance(result: Estimates, estimate: str) -> "pd.DataFrame":
    """The covariance of an estimate, with NaN where its error is unknown."""
    import pandas as pd  # slow to import, and needed only here

    errors = _errors(result, estimate)
    root = np.where(errors.unmeasured[:, None], np.nan, errors.root)
    return pd.DataFrame(root @ root.T, result.names, result.names)


def confidence_intervals(result: Estimates, alpha: float, estimate: str) -> "pd.DataFrame":
    """Student's interval for each coefficient."""
    import pandas as pd

    errors, theta = _errors(result, estimate), result.estimate(estimate)
    df = _df_of_each(result._problem.free, errors.sensitivity) + errors.regained
    margin = _margin(standard_errors(errors), df, alpha)
    return pd.DataFrame(
        {"lower": theta - margin, "upper": theta + margin}, pd.Index(result.names, name="term")
    )


def bands(
    result: Estimates,
    design: Float[np.ndarray, "k q"],
    estimate: str,
    interval: str,
    alpha: float,
    weights: ArrayLike | None,
    known: ArrayLike | None,
) -> "pd.DataFrame":
    """Student's interval for the mean response on each new row, or for a new measurement of it."""
    import pandas as pd

    problem, errors = result._problem, _errors(result, estimate)
    interval = checked_choice(interval, "interval", ("confidence", "prediction"))
    deviations = np.zeros(len(design))
    if interval == "prediction":
        deviations = _new_deviations(result, len(design), weights, known)
    elif weights is not None or known is not None:
        raise ValueError("weights and errors are for interval='prediction'. Leave them out.")
    columns, owners = {}, result.responses or ("",)
    for response, owner in enumerate(owners):
        own = slice(response * design.shape[1], (response + 1) * design.shape[1])
        of_fit = np.hypot.reduce(design @ errors.root[own], axis=1)
        of_fit[(design[:, errors.unmeasured[own]] != 0).any(axis=1)] = np.nan
        sigma = problem.sigma[response] * errors.inflation * (not problem.noise_free)
        se = np.hypot(of_fit, sigma * deviations)
        df = _df_of_each(problem.free, np.nan_to_num(design) @ errors.sensitivity[own])
        # The fit and the new noise may be measured on different df; the fewer are the safer.
        df = np.where(of_fit > 0, df, np.inf if problem.known else result.rows - design.shape[1])
        fit, margin = (
            design @ result.estimate(estimate)[own],
            _margin(se, df + errors.regained, alpha),
        )
        values = {"fit": fit, "se": se, "lower": fit - margin, "upper": fit + margin}
        columns[owner] = pd.DataFrame(values)
    if not result.responses:
        return columns[""]
    return pd.concat(
        {key: pd.DataFrame({o: columns[o][key] for o in owners}) for key in values}, axis=1
    )


def _new_deviations(
    result: Estimates, rows: int, weights: ArrayLike | None, known: ArrayLike | None
) -> Float[np.ndarray, " k"]:
    """The noise of each new row, over that of a row of weight 1."""
    needed, other = ("errors", weights) if result._problem.known else ("weights", known)
    given = known if result._problem.known else weights
    if other is not None or (given is None and (result.weighted or result._problem.known)):
        raise ValueError(
            f"The noise of a new row is not known without its {needed[:-1]}.\nGive {needed} to "
            "predict, in the units that the fit had: one number, or one for each row."
        )
    if weights is not None and not np.ndim(weights):
        weights = np.full(rows, weights)
    roots = root_weights(weights, known, rows)
    with np.errstate(divide="ignore"):
        return np.ones(rows) if roots is None else 1 / roots


def _margin(se: np.ndarray, df: np.ndarray, alpha: float) -> np.ndarray:
    return np.where(se == 0, 0, -special.stdtrit(df, checked_level(alpha, "alpha") / 2) * se)


def _errors(result: Estimates, estimate: str) -> Uncertainty:
    if (estimate := checked_choice(estimate, "estimate", ("free", "hard", "spade"))) == "spade":
        raise ValueError(
            "SPADE's estimate is chosen by the data and biased towards the prior, so no interval "
            "around it keeps its coverage.\nUse the free fit's, estimate='free', which is valid "
            "whatever the prior."
        )
    return result._errors[estimate == "hard"]
