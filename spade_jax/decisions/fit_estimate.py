"""Decide on any estimate with its covariance, wherever it came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from spade_jax._checks import checked_positive, real_array, require_few_coefficients
from spade_jax._compile import quick_jit
from spade_jax._text import counted, listed, paragraph, printable, quoted, require_known
from spade_jax.decisions.fitted import USUAL_CHOICES, AnyResult, Choices, Errors, Fitted, Test
from spade_jax.decisions.names import Names, names_of_priors
from spade_jax.decisions.request import CHOICES, Priors, Request
from spade_jax.decisions.results import Result
from spade_jax.features.tree import split_list
from spade_jax.kernels import NoVerdictError, Split, Status
from spade_jax.kernels.covariances.given import Given, PinnedEquations, given_fit
from spade_jax.kernels.deciding.uncertainty import Uncertainty
from spade_jax.kernels.priors.interface import AnyPrior
from spade_jax.priors.hypothesis import (
    Hypothesis,
    PriorLike,
    names_to_quote,
    on_parameters,
    plainly,
)

Labels = tuple[str, ...]

# In correlations. A matrix that was inverted numerically, or printed to seven digits, stays within.
MOST_ASYMMETRY, LEAST_EIGENVALUE = 1e-5, -1e-6
REMEDY = (
    "Centre the variables before the fit, or leave out coefficients that the data do not tell "
    "apart."
)

_given_fit, _pinned = quick_jit(given_fit), quick_jit(Given.pinned)
_is_settled, _as_stated = quick_jit(Given.is_settled), quick_jit(PinnedEquations.as_stated)


@dataclass(frozen=True, kw_only=True)
class Estimate(Fitted):
    """An estimate, which is the ``origin``, and its covariance."""

    df: float | None
    is_fixed: Bool[np.ndarray, " p"]
    given: Given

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
        given = _given_fit(theta, covariance, np.inf if df is None else df)
        if given.free.joint.status >= Status.SINGULAR:
            raise NoVerdictError(f"The covariance is too close to singular for a test.\n{REMEDY}")
        fields |= {"df": df, "is_fixed": np.diagonal(covariance) == 0, "given": given}
        return cls(free=given.free, origin=theta, names=names, **fields)

    @property
    def is_regular(self) -> bool:
        """Whether the covariance is far from singular, so that all is as in a regression."""
        return bool(self.given.varies.all() and self.free.joint.status == Status.OK)

    def for_kernels(self, prior: AnyPrior) -> AnyPrior:
        if self.is_regular:
            return super().for_kernels(prior)
        return _pinned(self.given, prior.named(None))

    def as_stated(self, prior: AnyPrior) -> AnyPrior:
        return super().as_stated(prior) if self.is_regular else _as_stated(self.for_kernels(prior))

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
                is_bracketed = "[" in given and not names_to_quote(names)
                raise (as_a_regression if is_bracketed else as_a_model) from None
            return law._replace(texts=tuple(map(plainly, law.texts)))

    def test(self, law: Hypothesis, choices: Choices = USUAL_CHOICES) -> Test:
        test = super().test(law, choices)
        shown, (free, hard) = test.law, map(self._without_stand_ins, test.errors)
        if law.prior.is_curved:
            shown = shown._replace(texts=tuple(map(plainly, shown.texts)))
        if not self.is_regular:  # an equation without variance holds, whatever rounding leaves
            settled = _is_settled(self.given, shown.rows)
            shown = shown._replace(target=np.where(settled, shown.rows @ self.origin, shown.target))
        return test._replace(law=shown, errors=(free, hard))

    def require_verdict(self, law: Hypothesis, parts: Split) -> None:
        if parts.status < Status.SINGULAR or self.is_regular:
            return super().require_verdict(law, parts)
        fixed = [self.names.coefficients[at] for at in np.flatnonzero(self.is_fixed)]
        causes = []
        if fixed:
            causes.append(
                f"The prior contradicts what has no variance in the estimate: {listed(fixed)}.\n"
                "Fit again with that free, or leave it out of the prior."
            )
        if np.sum(~self.given.varies) > len(fixed) or self.free.joint.status != Status.OK:
            causes.append(
                "The prior tests a combination of the coefficients whose variance is zero, or is "
                f"lost to rounding in the covariance.\n{REMEDY}"
            )
        if law.prior.is_curved:
            causes.append(
                "The curved prior has no regular point here, or it was built in Python and "
                "constrains what has no variance.\nWrite it as text, on the coefficients that vary."
            )
        raise NoVerdictError("\nAnother possible cause: ".join(causes))

    def result(self, kind: type[AnyResult], fields: dict[str, Any]) -> AnyResult:
        for name in "theta", "theta_free", "theta_hard":
            fields[name] = np.where(self.is_fixed, self.origin, fields[name])
        findings = fields["_findings"]
        free, hard = map(self._without_stand_ins, findings.errors)
        fields["_findings"] = findings._replace(errors=(free, hard))
        if not self.is_regular:
            tests = [*findings.tests, findings.decisive[1]]
            fields["inaccurate"] |= any(test.parts.status == Status.INACCURATE for test in tests)
        return super().result(kind, fields | {"se_free": free.se, "se_hard": hard.se})

    def cautions(self, result: Result) -> list[str]:
        if not result.inaccurate:
            return []
        return [
            "The coefficients are so strongly correlated that rounding in the covariance may leave "
            f"fewer than 8 digits of the test, and at worst one. {REMEDY}"
        ]

    def closing_section(self, result: Result) -> str:
        known = "its covariance as known"
        if self.df is not None:
            known = f"its covariance as estimated on {self.df:g} degrees of freedom"
        fixed = [self.names.coefficients[at] for at in np.flatnonzero(self.is_fixed)]
        return paragraph(
            f"The test is Wald's. It takes the estimate as normal, and {known}.",
            f"Held fixed: {listed(fixed)}." if fixed else "",
        )

    def _without_stand_ins(self, errors: Errors) -> Errors:
        if self.is_regular or not isinstance(errors, Uncertainty):
            return errors
        root = errors.root * self.given.varies * ~self.is_fixed[:, None]
        return errors._replace(root=root, se=np.hypot.reduce(root, axis=1, initial=0))


def fit_estimate(
    estimate: ArrayLike | Mapping[str, float],
    covariance: ArrayLike,
    prior: Priors,
    df: float | None = None,
    *,
    names: Sequence[str] | str | None = None,
    **choices: Any,
) -> Any:
    """Test a prior on an estimate that you already have, and impose it as far as the data allow.

    The estimate may come from statsmodels, SciPy, lmfit, iminuit, a posterior or your own
    likelihood. It must be close to normal. The test is Wald's, and the hard fit is the point of the
    prior that is the fewest standard errors away.

    Args:
        estimate: The coefficients, fitted without the prior: an array, a Series or a dict.
        covariance: Their covariance. Labels of pandas or xarray are matched to the estimate's. A
            coefficient that was held fixed has a row and a column of zeros.
        prior: Text such as ``"a = b"`` or ``"[a] * [b] >= 1"``, or a prior. A dict of named linear
            ones runs ``select`` with ``nested=True``, or ``discover`` with ``q``.
        df: The degrees of freedom with which the covariance was estimated, for an F test. Without
            them the test is chi-square.
        names: Those of an estimate without labels, as a list or as ``"a, b"``. By default they
            are ``theta[0]``, ``theta[1]``...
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
    labels, theta = _labelled_estimate(estimate)
    if names is not None and not _is_unnamed(labels):
        raise ValueError("The estimate already has labels. Leave names out.")
    names = None if names is None else _checked_names(names, len(theta))
    labels, matrix = _matched_covariance(covariance, labels, names, len(theta))
    labels = labels or names_of_priors(request.listed, len(theta)) or ()
    named = Names.read(labels or [f"theta[{place}]" for place in range(len(theta))])
    _require_sound(theta, matrix, named.coefficients)
    if df is not None and df != np.inf:
        df = checked_positive(df, "df")
    return request.on(Estimate.of(theta, matrix, named, None if df == np.inf else df))


def _labelled_estimate(estimate: Any) -> tuple[Labels, Float[np.ndarray, " p"]]:
    if isinstance(estimate, Mapping):
        axes, estimate = [_texts(estimate)], list(estimate.values())
    else:
        axes = _axes(estimate)
    theta = np.atleast_1d(real_array(estimate, "The estimate")).astype(float)
    if theta.ndim != 1 or not theta.size:
        raise ValueError(
            f"The estimate has shape {theta.shape}. Give one number for each coefficient.\n"
            "For a posterior's draws, give their mean and their covariance."
        )
    require_few_coefficients(len(theta), "Test a part of the estimate.")
    return (_checked_names(axes[0], len(theta)) if axes else ()), theta


def _checked_names(names: Sequence[str] | str, size: int) -> Labels:
    labels = _texts(split_list(names) if isinstance(names, str) else names)
    if not len(labels) == len(set(labels)) == size:
        raise ValueError(
            f"The names are {listed(labels)}. Give each of the {size} coefficients its own."
        )
    return labels


def _axes(array: Any) -> list[Labels]:
    """The labels along each axis of a table or of xarray's array. A bare array has no entry."""
    if hasattr(array, "get_index"):
        return [_texts(array.get_index(dimension)) for dimension in array.dims]
    if hasattr(array, "iloc"):
        return [_texts(axis) for axis in array.axes]
    return [(), _texts(array.columns)] if hasattr(array, "columns") else []


def _texts(labels: Any) -> Labels:
    parts = (label if isinstance(label, tuple) else (label,) for label in labels)
    return tuple(printable(":".join(map(str, label))) for label in parts)


def _is_unnamed(labels: Labels) -> bool:
    """Whether the labels only count from zero, as pandas' do by default."""
    return labels == _texts(range(len(labels)))


def _matched_covariance(
    covariance: Any, labels: Labels, names: Labels | None, size: int
) -> tuple[Labels, Float[np.ndarray, "p p"]]:
    """The names, and the matrix in their order. A labelled one may cover more coefficients.

    Labels that count from zero are matched to other numbers, but give way to names.
    """
    matrix = real_array(covariance, "The covariance").astype(float)
    matrix = matrix.reshape(1, 1) if matrix.size == size == 1 else matrix
    sides = _axes(covariance) if matrix.ndim == 2 else []
    named = next((side for side in sides if not _is_unnamed(side)), ())
    keys = labels
    if _is_unnamed(labels) and not (labels and set(labels) <= set(named)):
        keys = names or (named if len(named) == size else ())
    is_numbered = keys and any(set(keys) <= set(side) for side in sides)
    if keys and (named or (is_numbered and not _is_unnamed(keys))):
        sides = [named if _is_unnamed(s) and not set(keys) <= set(s) else s for s in sides]
        for side in sides:
            if wrong := [key for key in keys if side.count(key) != 1]:
                raise ValueError(
                    f"The covariance must have one row and one column for {listed(wrong)}. Its "
                    f"labels are {listed(side)}.\nLabel it as the estimate is labelled."
                )
        if matrix.shape == tuple(map(len, sides)):
            matrix = matrix[np.ix_(*([side.index(key) for key in keys] for side in sides))]
    if matrix.shape != (size, size):
        remedy = "Give a coefficient that was held fixed a row and a column of zeros."
        if matrix.ndim < 2:
            remedy = "For independent standard errors, give numpy.diag(errors**2)."
        raise ValueError(
            f"The covariance has shape {matrix.shape}, but the estimate has "
            f"{counted(size, 'coefficient')}, so it must be {size} by {size}.\n{remedy}"
        )
    return names or (() if _is_unnamed(keys) else keys), matrix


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
