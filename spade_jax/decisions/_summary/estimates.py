"""What every decision finds: the estimates, with their covariances and intervals."""

from collections.abc import Sequence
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
from spade_jax.decisions.fitted import Band, Coefficients, Errors, Fitted, Test, restricted
from spade_jax.kernels import Status
from spade_jax.kernels.deciding.uncertainty import (
    MatrixUncertainty,
    Uncertainty,
    df_of_each,
    matrix_errors,
    uncertainty,
)

if TYPE_CHECKING:
    import pandas as pd

    from spade_jax.decisions._regression.problem import Problem


class GoodnessOfFit(NamedTuple):
    """The free fit's misfit in units of the known errors."""

    chi2: float
    df: int
    p_value: float


class Findings(NamedTuple):
    """The tests behind a decision."""

    tests: Sequence[Test]  # those that the verdict rests on
    decisive: tuple[str, Test]  # the one that a figure shows, with its prior's name
    level: float  # at which each is run
    errors: tuple[Errors, Errors]  # of the free and the hard fit
    is_astray: bool = False  # whether a blend of the fits was worse than they are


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
    _fitted: Fitted = field(repr=False)
    _findings: Findings = field(repr=False)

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
    fitted: Fitted, findings: Findings, theta: Coefficients, theta_hard: Coefficients
) -> dict[str, Any]:
    """The fields of ``Estimates`` that every source has."""
    test, (free_errors, hard_errors) = findings.decisive[1], findings.errors
    return {
        "names": fitted.names.coefficients,
        "theta": theta,
        "theta_free": test.parts.free + fitted.origin,
        "theta_hard": theta_hard,
        "se_free": free_errors.se,
        "se_hard": hard_errors.se,
        "noise_free": bool(test.decision.noise_free),
        "inaccurate": bool(fitted.free.joint.status == Status.INACCURATE),
        "_fitted": fitted,
        "_findings": findings,
    }


def unshifted(fitted: Fitted, shifted: ArrayLike, test: Test) -> Coefficients:
    """``theta`` from ``theta - origin``. Where it is a test's hard fit, it has that very value."""
    return np.where(shifted == test.parts.hard, test.hard.theta, shifted + fitted.origin)


_df_of_each, _uncertainty = quick_jit(df_of_each), quick_jit(uncertainty)
_matrix_errors = quick_jit(matrix_errors)


def covariance(result: Estimates, estimate: str) -> "pd.DataFrame":
    """The covariance of an estimate, with NaN where its error is unknown."""
    import pandas as pd  # slow to import, and needed only here

    errors = _errors(result, estimate)
    if isinstance(errors, MatrixUncertainty):
        free = result._fitted.free
        errors = _uncertainty(free) if errors.prior is None else restricted(free, errors.prior)[1]
    root = np.where(errors.unmeasured[:, None], np.nan, errors.root)
    return pd.DataFrame(root @ root.T, result.names, result.names)


def confidence_intervals(result: Estimates, alpha: float, estimate: str) -> "pd.DataFrame":
    """Student's interval for each coefficient."""
    import pandas as pd

    errors, theta = _errors(result, estimate), result.estimate(estimate)
    df = np.asarray(result._fitted.free.response_df)
    if isinstance(errors, Uncertainty):
        df = _df_of_each(result._fitted.free, errors.sensitivity) + errors.regained
    margin = _margin(np.asarray(errors.se), df, alpha)
    return pd.DataFrame(
        {"lower": theta - margin, "upper": theta + margin}, pd.Index(result.names, name="term")
    )


def bands(
    problem: "Problem",
    result: Estimates,
    design: Float[np.ndarray, "k q"],
    estimate: str,
    band: Band,
) -> "pd.DataFrame":
    """Student's interval for the mean response on each new row, or for a new measurement of it."""
    import pandas as pd

    errors, (interval, alpha, weights, known) = _errors(result, estimate), band
    interval = checked_choice(interval, "interval", ("confidence", "prediction"))
    deviations = np.zeros(len(design))
    if interval == "prediction":
        deviations = _new_deviations(problem, len(design), weights, known)
    elif weights is not None or known is not None:
        raise ValueError("weights and errors are for interval='prediction'. Leave them out.")
    of_fit, df = _fitted_errors(problem, errors, design)
    sigma = problem.sigma * getattr(errors, "inflation", 1) * (not problem.noise_free)
    se = np.hypot(of_fit, np.outer(deviations, sigma))
    fit = design @ result.estimate(estimate).reshape(len(sigma), -1).T
    margin = _margin(se, df, alpha)
    columns = {"fit": fit, "se": se, "lower": fit - margin, "upper": fit + margin}
    if not result.responses:
        return pd.DataFrame({name: values[:, 0] for name, values in columns.items()})
    frames = {name: pd.DataFrame(x, columns=result.responses) for name, x in columns.items()}
    return pd.concat(frames, axis=1)


def _fitted_errors(
    problem: "Problem", errors: Errors, design: Float[np.ndarray, "k q"]
) -> tuple[Float[np.ndarray, "k r"], Float[np.ndarray, "k r"]]:
    """The standard error of each fitted value, and its degrees of freedom."""
    size = design.shape[1]
    residual_df = np.inf if problem.known else problem.rows - size
    if isinstance(errors, MatrixUncertainty):
        se = _matrix_errors(problem.free, errors, design)
        return se, np.full(se.shape, residual_df)
    se, df = np.empty((2, len(design), len(problem.unit)))
    for response in range(len(problem.unit)):
        block = slice(response * size, (response + 1) * size)
        se[:, response] = np.hypot.reduce(design @ errors.root[block], axis=1, initial=0)
        se[(design[:, errors.unmeasured[block]] != 0).any(axis=1), response] = np.nan
        df[:, response] = _df_of_each(
            problem.free, np.nan_to_num(design) @ errors.sensitivity[block]
        )
    return se, np.where(se > 0, df, residual_df) + errors.regained


def _new_deviations(
    problem: "Problem", rows: int, weights: ArrayLike | None, known: ArrayLike | None
) -> Float[np.ndarray, " k"]:
    """The noise of each new row, over that of a row of weight 1."""
    needed, other = ("errors", weights) if problem.known else ("weights", known)
    given = known if problem.known else weights
    if other is not None or (given is None and (problem.weighted or problem.known)):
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
    return result._findings.errors[estimate == "hard"]
