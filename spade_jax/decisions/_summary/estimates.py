"""What every decision finds: the estimates, their errors, and the noise."""

from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from spade_jax._checks import checked_choice, checked_level
from spade_jax._compile import quick_jit
from spade_jax.decisions._diagnostics.residuals import Residuals
from spade_jax.decisions._regression.least_squares import root_weights
from spade_jax.decisions._regression.model import Model
from spade_jax.decisions._regression.problem import Problem
from spade_jax.decisions._regression.testing import Errors, Test, hard_fit
from spade_jax.kernels import Split, Status
from spade_jax.kernels.deciding.uncertainty import (
    MatrixUncertainty,
    Uncertainty,
    df_of_each,
    matrix_errors,
    uncertainty,
)

if TYPE_CHECKING:
    import pandas as pd

Coefficients = Float[np.ndarray, " p"]


class GoodnessOfFit(NamedTuple):
    """The free fit's misfit in units of the known errors."""

    chi2: float
    df: int
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The estimates, and what is known of the noise."""

    names: tuple[str, ...]
    theta: Coefficients
    theta_free: Coefficients
    theta_hard: Coefficients  # obeys the prior, the selected structure or the kept laws
    se_free: Coefficients
    se_hard: Coefficients
    sigma2: float | Float[np.ndarray, " responses"]
    rows: int
    covariance: str
    lags: int | None
    clusters: int | None
    weighted: bool
    noise_free: bool
    inaccurate: bool  # the terms are so nearly collinear that fewer than 8 digits may be right
    residuals: Residuals = field(repr=False)
    responses: tuple[str, ...] = field(repr=False)  # their names, if there are several
    _: KW_ONLY
    bootstrap: int | None = None  # the patterns of signs behind each p-value
    autoregression: tuple[float, ...] = ()  # of the noise on its earlier values
    goodness_of_fit: GoodnessOfFit | None = None  # with known errors
    _problem: Problem = field(repr=False)
    _errors: tuple[Errors, Errors] = field(repr=False)  # of the free and the hard fit
    _model: Model | None = field(default=None, repr=False)  # from a table to its design

    @property
    def coefficients(self) -> dict[str, dict[str, float]]:
        """The ``"free"``, ``"hard"`` and ``"spade"`` estimates, each by name."""
        estimates = {"free": self.theta_free, "hard": self.theta_hard, "spade": self.theta}
        return {
            kind: dict(zip(self.names, theta.tolist(), strict=True))
            for kind, theta in estimates.items()
        }

    def estimate(self, name: str = "spade") -> Coefficients:
        """The coefficients of the ``"free"``, ``"hard"`` or ``"spade"`` estimate."""
        estimates = {"spade": self.theta, "free": self.theta_free, "hard": self.theta_hard}
        return estimates[checked_choice(name, "estimate", tuple(estimates))]


def estimates_of(
    problem: Problem, test: Test, theta: ArrayLike, imposed: tuple[Split, Errors] | None = None
) -> dict[str, Any]:
    """The fields of ``Estimates``. The hard fit is the test's, unless another is ``imposed``."""
    parts, hard_errors = imposed or (test.parts, test.errors[1])
    with np.errstate(over="ignore"):
        variances = problem.sigma**2
    noise, origin = problem.noise, problem.origin
    coefficients = getattr(problem.free, "coefficients", np.zeros(0))
    return {
        "names": problem.names.coefficients,
        "theta": theta + origin,
        "theta_free": test.parts.free + origin,
        "theta_hard": parts.hard + origin,
        "se_free": test.errors[0].se,
        "se_hard": hard_errors.se,
        "sigma2": float(variances[0]) if len(variances) == 1 else variances,
        "rows": len(problem.residuals.values),
        "covariance": noise.name,
        "lags": noise.lags,
        "clusters": noise.clusters,
        "weighted": problem.weighted,
        "noise_free": bool(test.decision.noise_free),
        "inaccurate": bool(problem.free.joint.status == Status.INACCURATE),
        "residuals": problem.residuals,
        "responses": _response_names(problem),
        "bootstrap": None if problem.noise_free else noise.patterns,
        "autoregression": () if problem.noise_free else tuple(coefficients[: noise.lags].tolist()),
        "goodness_of_fit": _goodness_of_fit(problem) if problem.known else None,
        "_problem": problem,
        "_errors": (test.errors[0], hard_errors),
    }


def _response_names(problem: Problem) -> tuple[str, ...]:
    """Coefficients such as ``A[0,1]`` name no responses, so these are then numbered."""
    count, named = len(problem.unit), problem.names.equations
    return (
        () if count == 1 else named if len(named) == count else tuple(f"z{i}" for i in range(count))
    )


def _goodness_of_fit(problem: Problem) -> GoodnessOfFit:
    values = problem.residuals.values
    chi2, df = float(np.sum(values**2)), len(values) - problem.residuals.coefficient_count
    return GoodnessOfFit(chi2, df, float(special.chdtrc(df, chi2)) if df else np.nan)


# MERGED: The covariance of the free and the hard fit, and intervals for their coefficients and values.

_df_of_each, _uncertainty = quick_jit(df_of_each), quick_jit(uncertainty)
_matrix_errors = quick_jit(matrix_errors)


def covariance(result: Estimates, estimate: str) -> "pd.DataFrame":
    """The covariance of an estimate, with NaN where its error is unknown."""
    import pandas as pd  # slow to import, and needed only here

    errors = _errors(result, estimate)
    if isinstance(errors, MatrixUncertainty):
        free = result._problem.free
        errors = _uncertainty(free) if errors.prior is None else hard_fit(free, errors.prior)[1]
    root = np.where(errors.unmeasured[:, None], np.nan, errors.root)
    return pd.DataFrame(root @ root.T, result.names, result.names)


def confidence_intervals(result: Estimates, alpha: float, estimate: str) -> "pd.DataFrame":
    """Student's interval for each coefficient."""
    import pandas as pd

    errors, theta = _errors(result, estimate), result.estimate(estimate)
    df = np.asarray(result.rows - len(result.residuals.terms))
    if isinstance(errors, Uncertainty):
        df = _df_of_each(result._problem.free, errors.sensitivity) + errors.regained
    margin = _margin(np.asarray(errors.se), df, alpha)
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
    of_fit, df = _fitted_errors(result, errors, design)
    sigma = problem.sigma * getattr(errors, "inflation", 1) * (not problem.noise_free)
    se = np.hypot(of_fit, np.outer(deviations, sigma))
    fit = design @ result.estimate(estimate).reshape(len(sigma), -1).T
    margin = _margin(se, df, alpha)
    columns = {"fit": fit, "se": se, "lower": fit - margin, "upper": fit + margin}
    if not result.responses:
        return pd.DataFrame({name: values[:, 0] for name, values in columns.items()})
    frames = {name: pd.DataFrame(own, columns=result.responses) for name, own in columns.items()}
    return pd.concat(frames, axis=1)


def _fitted_errors(
    result: Estimates, errors: Errors, design: Float[np.ndarray, "k q"]
) -> tuple[Float[np.ndarray, "k r"], Float[np.ndarray, "k r"]]:
    """The standard error of each fitted value, and its degrees of freedom."""
    problem, size = result._problem, design.shape[1]
    residual_df = np.inf if problem.known else result.rows - size
    if isinstance(errors, MatrixUncertainty):
        se = _matrix_errors(problem.free, errors, design)
        return se, np.full(se.shape, residual_df)
    se, df = np.empty((2, len(design), len(problem.unit)))
    for response in range(len(problem.unit)):
        own = slice(response * size, (response + 1) * size)
        se[:, response] = np.hypot.reduce(design @ errors.root[own], axis=1, initial=0)
        se[(design[:, errors.unmeasured[own]] != 0).any(axis=1), response] = np.nan
        df[:, response] = _df_of_each(problem.free, np.nan_to_num(design) @ errors.sensitivity[own])
    return se, np.where(se > 0, df, residual_df) + errors.regained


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


def _errors(result: Estimates, estimate: str) -> Errors:
    if (estimate := checked_choice(estimate, "estimate", ("free", "hard", "spade"))) == "spade":
        raise ValueError(
            "SPADE's estimate is chosen by the data and biased towards the prior, so no interval "
            "around it keeps its coverage.\nUse the free fit's, estimate='free', which is valid "
            "whatever the prior."
        )
    return result._errors[estimate == "hard"]
