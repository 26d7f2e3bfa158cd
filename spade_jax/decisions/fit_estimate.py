"""Decide on any estimate with its covariance, wherever it came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from spade_jax._checks import checked_positive, real_array, require_few_coefficients
from spade_jax._compile import quick_jit
from spade_jax._text import counted, listed, paragraph, printable, quoted, require_known
from spade_jax.decisions.fitted import USUAL_CHOICES, AnyResult, Choices, Fitted, Test
from spade_jax.decisions.names import Names, names_of_priors
from spade_jax.decisions.request import CHOICES, Priors, Request
from spade_jax.decisions.results import Result
from spade_jax.kernels import NoVerdictError, Split, Status
from spade_jax.kernels.covariances.given import GivenFit, given_fit
from spade_jax.kernels.covariances.interface import FreeFit
from spade_jax.kernels.priors.interface import AnyPrior
from spade_jax.priors.hypothesis import Hypothesis, PriorLike, on_parameters, plainly

# In correlations. A matrix that was inverted numerically, or printed to seven digits, stays within.
MOST_ASYMMETRY, LEAST_EIGENVALUE = 1e-5, -1e-6


@dataclass(frozen=True, kw_only=True)
class Estimate(Fitted):
    """An estimate, which is the ``origin``, and its covariance."""

    df: float | None
    is_fixed: Bool[np.ndarray, " p"]

    @classmethod
    def of(
        cls,
        theta: Float[np.ndarray, " p"],
        covariance: Float[np.ndarray, "p p"],
        names: Names,
        df: float | None = None,
        **fields: Any,
    ) -> Self:
        """From arrays that are checked. ``fields`` are those of a subclass."""
        free: FreeFit = _centred_fit(theta, covariance, np.inf if df is None else df)
        if free.joint.status >= Status.SINGULAR:
            raise NoVerdictError(
                "The covariance is too close to singular for a test.\nLeave out the coefficients "
                "that the data do not tell apart, or give the matrix with more digits."
            )
        if np.all(getattr(free, "varies", True)):  # then all is as in a regression
            free = FreeFit(free.joint, free.variances)
        is_fixed = np.diagonal(covariance) == 0
        return cls(free=free, origin=theta, names=names, df=df, is_fixed=is_fixed, **fields)

    def hypothesis(self, given: PriorLike, label: str = "The prior") -> Hypothesis:
        """Text may name a coefficient as for a regression, ``[x]``, or as for a model, ``x``."""
        names = self.names.coefficients
        if isinstance(given, AnyPrior) and given.size != len(names):
            raise ValueError(
                f"{label} has {given.size} coefficients, but the estimate has {len(names)}: "
                f"{listed(names)}.\nGive it one for each."
            )
        try:
            return super().hypothesis(given, label)
        except ValueError as as_a_regression:
            if not isinstance(given, str):
                raise
            try:
                law = on_parameters(given, names)
            except ValueError as as_a_model:
                raise (as_a_regression if "[" in given else as_a_model) from None
            return law._replace(texts=tuple(map(plainly, law.texts)))

    def test(self, law: Hypothesis, choices: Choices = USUAL_CHOICES) -> Test:
        test = super().test(law, choices)
        shown = test.law._replace(texts=tuple(map(plainly, test.law.texts)))
        return test._replace(law=shown) if law.prior.is_curved else test

    def require_verdict(self, law: Hypothesis, parts: Split) -> None:
        if parts.status == Status.SINGULAR and isinstance(self.free, GivenFit):
            fixed = [self.names.coefficients[at] for at in np.flatnonzero(self.is_fixed)]
            what = listed(fixed) if fixed else "a combination of the coefficients"
            raise NoVerdictError(
                f"The prior contradicts what has no variance in the estimate: {what}.\n"
                "Fit again with that free, or leave it out of the prior."
            )
        super().require_verdict(law, parts)

    def result(self, kind: type[AnyResult], fields: dict[str, Any]) -> AnyResult:
        for name in "theta", "theta_free", "theta_hard":
            fields[name] = np.where(self.is_fixed, self.origin, fields[name])
        errors = [
            one._replace(se=one.se * ~self.is_fixed, root=one.root * ~self.is_fixed[:, None])
            for one in fields["_findings"].errors
        ]
        fields["_findings"] = fields["_findings"]._replace(errors=tuple(errors))
        return super().result(kind, fields | {"se_free": errors[0].se, "se_hard": errors[1].se})

    def closing_section(self, result: Result) -> str:
        known = "its covariance as known"
        if self.df is not None:
            known = f"its covariance as estimated on {self.df:g} degrees of freedom"
        fixed = [self.names.coefficients[at] for at in np.flatnonzero(self.is_fixed)]
        return paragraph(
            f"The test is Wald's. It takes the estimate as normal, and {known}.",
            f"Held fixed: {listed(fixed)}." if fixed else "",
        )


def fit_estimate(
    estimate: ArrayLike | Mapping[str, float],
    covariance: ArrayLike,
    prior: Priors,
    df: float | None = None,
    *,
    names: Sequence[str] | None = None,
    **choices: Any,
) -> Any:
    """Test a prior on an estimate that you already have, and impose it as far as the data allow.

    The estimate may come from statsmodels, SciPy, lmfit, iminuit, a posterior or your own
    likelihood. It must be close to normal. The test is Wald's, and the hard fit is the point of the
    prior that is the fewest standard errors away.

    Args:
        estimate: The coefficients, fitted without the prior: an array, a Series or a dict.
        covariance: Their covariance. A DataFrame is matched to the estimate by its labels. A
            coefficient that was held fixed has a row and a column of zeros.
        prior: Text such as ``"a = b"`` or ``"[a] * [b] >= 1"``, or a prior. A dict of named linear
            ones runs ``select`` with ``nested=True``, or ``discover`` with ``q``.
        df: The degrees of freedom with which the covariance was estimated, for an F test. Without
            them the test is chi-square.
        names: Those of an estimate without labels, by default ``theta[0]``, ``theta[1]``...
        **choices: ``alpha``, ``gate``, ``geometry`` and ``rule`` as for ``fit``, or ``nested``,
            ``q`` and ``method``.

    Returns:
        The result of that decision. Its ``violation`` is in standard errors.

    >>> result = fit_estimate({"a": 1.0, "b": 1.5}, [[0.04, 0.01], [0.01, 0.04]], "a = b")
    >>> result.headline
    'The prior is rejected at level 0.05: chi-square(1) = 4.167, p = 0.04123.'
    """
    require_known(choices, CHOICES)
    request, _ = Request.of(prior, choices)
    labels, theta = _labelled_estimate(estimate, names)
    labels, matrix = _matched_covariance(covariance, labels, len(theta))
    labels = labels or names_of_priors(request.listed, len(theta))
    named = Names.read(labels or [f"theta[{place}]" for place in range(len(theta))])
    _require_sound(theta, matrix, named.coefficients)
    if df is not None and df != np.inf:
        df = checked_positive(df, "df")
    return request.on(Estimate.of(theta, matrix, named, None if df == np.inf else df))


@quick_jit
def _centred_fit(theta: Array, covariance: Array, df: Array) -> GivenFit:
    free = given_fit(theta, covariance, df)
    return replace(free, joint=free.joint._replace(whitened=jnp.zeros_like(free.joint.whitened)))


def _labelled_estimate(
    estimate: Any, names: Sequence[str] | None
) -> tuple[tuple[str, ...] | None, Float[np.ndarray, " p"]]:
    labels = None
    if isinstance(estimate, Mapping):
        labels, estimate = _texts(estimate), list(estimate.values())
    elif hasattr(estimate, "iloc"):
        labels = _texts(estimate.index)
    theta = np.atleast_1d(real_array(estimate, "The estimate")).astype(float)
    if theta.ndim != 1 or not theta.size:
        raise ValueError(
            f"The estimate has shape {theta.shape}. Give one number for each coefficient.\n"
            "For a posterior's draws, give their mean and their covariance."
        )
    require_few_coefficients(len(theta), "Test a part of the estimate.")
    if names is not None:
        if labels is not None:
            raise ValueError("The estimate already has labels. Leave names out.")
        labels = tuple(printable(str(name)) for name in names)
    if labels is not None and not len(labels) == len(set(labels)) == len(theta):
        raise ValueError(
            f"The names are {listed(labels)}. Give each of the {len(theta)} coefficients its own."
        )
    return labels, theta


def _texts(labels: Any) -> tuple[str, ...] | None:
    """Labels as names, unless they only count from zero."""
    if list(labels) == list(range(len(labels))):
        return None
    parts = (label if isinstance(label, tuple) else (label,) for label in labels)
    return tuple(printable(":".join(map(str, label))) for label in parts)


def _matched_covariance(
    covariance: Any, labels: tuple[str, ...] | None, size: int
) -> tuple[tuple[str, ...] | None, Float[np.ndarray, "p p"]]:
    """The names, and the matrix in their order. A labelled one may cover more coefficients."""
    matrix = real_array(covariance, "The covariance").astype(float)
    matrix = matrix.reshape(1, 1) if matrix.size == size == 1 else matrix
    if hasattr(covariance, "columns") and (columns := _texts(covariance.columns)):
        rows = _texts(getattr(covariance, "index", ())) or columns
        labels = labels or (rows if len(rows) == size else None)
        for side in (rows, columns) if labels else ():
            if wrong := [name for name in labels or () if side.count(name) != 1]:
                raise ValueError(
                    f"The covariance must have one row and one column for {listed(wrong)}. Its "
                    f"labels are {listed(side)}.\nLabel it as the estimate is labelled."
                )
        if labels and matrix.shape == (len(rows), len(columns)):
            matrix = matrix[np.ix_(*([side.index(n) for n in labels] for side in (rows, columns)))]
    if matrix.shape != (size, size):
        remedy = "Give a coefficient that was held fixed a row and a column of zeros."
        if matrix.ndim < 2:
            remedy = "For independent standard errors, give numpy.diag(errors**2)."
        raise ValueError(
            f"The covariance has shape {matrix.shape}, but the estimate has "
            f"{counted(size, 'coefficient')}, so it must be {size} by {size}.\n{remedy}"
        )
    return labels, matrix


def _require_sound(theta: np.ndarray, matrix: np.ndarray, names: Sequence[str]) -> None:
    """Refuse what is no estimate or no covariance, and name the coefficients at fault."""
    for what, is_bad in ("estimate", ~np.isfinite(theta)), ("covariance", ~np.isfinite(matrix)):
        if is_bad.any():
            worst = names[int(is_bad.reshape(len(names), -1).sum(axis=1).argmax())]
            raise ValueError(
                f"The {what} is not finite at {quoted(worst)}.\nThe fit may not have converged, or "
                "may not identify that coefficient. Mend the fit, or leave the coefficient out."
            )
    variances = np.diagonal(matrix)
    if not variances.any():
        raise ValueError("Every variance is zero. Give the covariance of a fit to noisy data.")
    errors = np.sqrt(np.where(variances != 0, abs(variances), np.finfo(float).tiny ** 0.5))
    correlations = matrix / errors[:, None] / errors
    asymmetry = abs(correlations - correlations.T)
    if asymmetry.max() > MOST_ASYMMETRY:
        i, j = divmod(int(asymmetry.argmax()), len(matrix))
        raise ValueError(
            f"The covariance is not symmetric: for {quoted(names[i])} and {quoted(names[j])} it "
            f"holds {matrix[i, j]:.6g} and {matrix[j, i]:.6g}.\nGive the whole matrix, and not a "
            "triangle or a factor of it."
        )
    values, vectors = np.linalg.eigh(correlations)
    if values[0] < LEAST_EIGENVALUE:
        involved = [name for name, x in zip(names, vectors[:, 0], strict=True) if abs(x) > 0.1]
        raise ValueError(
            "The covariance is not positive semidefinite: it gives a negative variance along "
            f"{listed(involved)}.\nThe fit may not be at a minimum, or the matrix may be rounded "
            "to too few digits."
        )
