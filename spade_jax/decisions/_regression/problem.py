"""Checked data, reduced to what the kernels need, in units where every column has length near 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from spade_jax._checks import require_finite, require_same_rows, row_labels
from spade_jax._compile import quick_jit
from spade_jax._text import quoted, suggestion
from spade_jax.decisions._diagnostics.residuals import Residuals
from spade_jax.decisions._regression import inputs, serial
from spade_jax.decisions._regression.covariance import Robust, estimate_sandwich, whitened_design
from spade_jax.decisions._regression.least_squares import inverse_upper, reduce_rows
from spade_jax.decisions._regression.noise import Noise, checked_noise
from spade_jax.decisions.names import Names, checked_hypothesis, names_for
from spade_jax.kernels import Factor, Prior, Status
from spade_jax.kernels.covariances.autoregression import Autoregression
from spade_jax.kernels.covariances.sandwich import Sandwich, split_with_errors
from spade_jax.kernels.fitting.factor import triangular_factor
from spade_jax.kernels.fitting.responses import is_exact, joint_factor, separate_variances
from spade_jax.priors.hypothesis import Hypothesis

# Known errors are as good as an estimate on so many rows, where F is chi-square over its df.
ENDLESS_ROWS = 10**12

_restricted = quick_jit(split_with_errors)
_sandwich = quick_jit(Autoregression.sandwich)


class Options(TypedDict, total=False):
    """The keywords that every decision takes; ``fit`` describes them."""

    weights: ArrayLike | None
    covariance: str
    lags: int | None
    clusters: ArrayLike | None
    names: Sequence[str] | Names | None
    errors: ArrayLike | None
    bootstrap: int | None
    seed: int | None


@dataclass(frozen=True)
class Problem:
    """The kernels see ``scale * theta``, and each response divided by its ``unit``."""

    factor: Factor
    sandwich: Sandwich | None
    scale: Float[np.ndarray, " p"]
    unit: Float[np.ndarray, " responses"]
    sigma: Float[np.ndarray, " responses"]  # in the user's units, for a row of weight 1
    weighted: bool
    total_weight: float
    names: Names
    noise: Noise
    residuals: Residuals
    ordinary: Factor  # the same as factor, unless the noise is autoregressive
    robust: Robust | None = None
    autoregression: Autoregression | None = None

    @property
    def noise_free(self) -> bool:
        """Whether the data show no noise, and none is stated."""
        return bool(self.residuals.exact.all()) and not self.noise.known

    def hypothesis(self, given: Any, name: str | None = None) -> Hypothesis:
        """Check a prior against these data."""
        label = "The prior" if name is None else f"The prior {quoted(str(name))}"
        return checked_hypothesis(given, self.names, len(self.unit), label)

    def scaled(self, prior: Prior) -> Prior:
        """The prior as the kernels see it. Its names would only cause recompiling."""
        return replace(prior, names=None).rescaled(self.scale)

    @cached_property
    def noise_root(self) -> Float[np.ndarray, "p p"]:
        """A square root of the whitened free fit's covariance."""
        if self.sandwich is None or self.noise_free:
            level = 0 if self.noise_free else self.sigma[0] / self.unit[0]
            return np.eye(len(self.scale)) * level
        return np.asarray(self.sandwich.root)

    @cached_property
    def covariance_root(self) -> Float[np.ndarray, "p p"]:
        """A square root of the free fit's covariance, in the kernels' units."""
        return inverse_upper(np.transpose(self.factor.lower)) @ self.noise_root

    def restricted(
        self, scaled: Prior, noise_root: np.ndarray | None = None
    ) -> tuple[np.ndarray, Float[np.ndarray, "p p"]]:
        """The fit that imposes a prior, and a square root of its covariance.

        With classical noise that is the restricted regression's, by its own residuals.
        """
        parts, root = _restricted(
            self.factor, scaled, self.noise_root if noise_root is None else noise_root
        )
        if self.sandwich is None and not self.noise_free:
            rss = self.factor.rss + parts.violation @ parts.violation
            root = root * np.sqrt(rss / (self.factor.rows - scaled.dimension) / parts.sigma2)
        return parts.hard, root

    def require_solved(self, status: Any) -> None:
        """Turn a kernel's failure into a message. Collinear terms were refused earlier."""
        if status < Status.SINGULAR:
            return
        if self.noise.covariance == "classical":
            raise ValueError(
                "The terms are too nearly collinear to impose this prior in float64.\n"
                "Centre the variables before taking powers, or drop a term."
            )
        raise ValueError(
            f"The {self.noise.covariance} covariance is singular in a direction that the prior "
            "constrains: too few rows or clusters\ncarry a term, as when it marks a single "
            "cluster. Test fewer constraints, or choose another covariance."
        )


def prepare(
    Phi: Any,
    z: Any,
    priors: Sequence[Any],
    *,
    weights: ArrayLike | None = None,
    covariance: str = "classical",
    lags: int | None = None,
    clusters: ArrayLike | None = None,
    names: Sequence[str] | Names | None = None,
    errors: ArrayLike | None = None,
    bootstrap: int | None = None,
    seed: int | None = None,
    present: np.ndarray | None = None,
    **unknown: Any,
) -> Problem:
    """Check and reduce the data. A table's rows that are not ``present`` keep their places."""
    for keyword in unknown:
        hint = suggestion(keyword, Options.__annotations__)
        raise ValueError(f"There is no keyword {quoted(keyword)} here. {hint}")
    require_same_rows(Phi=Phi, z=z, weights=weights, clusters=clusters, errors=errors)
    rows, used = inputs.checked_rows(Phi, z, weights, errors)
    named, terms = names_for(Phi, z, priors, names, rows.design.shape[1], rows.responses.shape[1])
    used &= True if present is None else present
    if not used.all():
        require_finite(rows.design, "Phi", terms)
        rows = rows.taken(used)
    (count, size), known = rows.design.shape, errors is not None
    inputs.require_residual_df(count + known, size)
    noise = checked_noise(used, covariance, lags, clusters, known, bootstrap, seed)
    inputs.warn_of_closed_gaps(row_labels(Phi if hasattr(Phi, "iloc") else z), noise.covariance)
    reduced = reduce_rows(rows, terms)
    lengths = _power_of_two(np.hypot.reduce(reduced.upper, initial=0))
    ends = np.vstack([reduced.whitened, reduced.residual_length])
    unit = _power_of_two(np.hypot.reduce(ends, initial=0))
    body = np.pad(reduced.upper / lengths, ((0, 1), (0, 0)))
    triangles = np.stack([np.column_stack([body, end]) for end in (ends / unit).T])
    factor, sandwich, noise_unit, exact = _joint_factor(triangles, count)
    unit *= noise_unit
    if known:
        factor = factor._replace(rss=ENDLESS_ROWS / unit[0] ** 2, rows=size + ENDLESS_ROWS)
    problem = Problem(
        factor=factor,
        ordinary=factor,
        sandwich=sandwich,
        scale=np.outer(1 / unit, lengths).ravel(),
        unit=unit,
        sigma=np.ones(1) if known else reduced.residual_length / np.sqrt(count - size),
        weighted=rows.root_weights is not None and bool(np.any(rows.root_weights != 1)),
        total_weight=count if rows.root_weights is None else float(np.sum(rows.root_weights**2)),
        names=named,
        noise=noise,
        residuals=Residuals.of(rows, reduced, exact, terms, used),
    )
    if noise.covariance == "classical" or (noise.covariance == "ar" and problem.noise_free):
        return problem
    return _with_covariance(problem, whitened_design(rows, reduced.upper), reduced.residuals / unit)


def _with_covariance(problem: Problem, design: np.ndarray, residuals: np.ndarray) -> Problem:
    noise, checks = problem.noise, problem.residuals
    if noise.covariance != "ar":
        robust = estimate_sandwich(noise, design, residuals, checks.exact, checks.used)
        return replace(problem, sandwich=robust.sandwich, robust=robust)
    fit = serial.generalised_fit(problem.factor, design, residuals, checks.used, noise.lags)
    return replace(
        problem,
        factor=fit.factor,
        sandwich=_sandwich(fit),
        autoregression=fit,
        noise=noise._replace(lags=int(fit.order)),
        residuals=replace(
            checks, values=serial.innovations(residuals, fit, checks.used) * problem.unit
        ),
    )


@quick_jit
def _joint_factor(triangles: Array, rows: int) -> tuple[Factor, Sandwich | None, Array, Array]:
    """One factor for all responses, its covariance, their units, and which are free of noise."""
    factors = jax.vmap(lambda triangle: triangular_factor(triangle, rows))(triangles)
    exact = is_exact(factors)
    if len(triangles) > 1:  # even a response of zeros is known only to rounding
        factors = factors._replace(rounding=jnp.maximum(factors.rounding, np.finfo(float).eps))
    joint, units = joint_factor(factors)
    return joint, separate_variances(joint, len(triangles)), units, exact


def _power_of_two(lengths: np.ndarray) -> np.ndarray:
    """Dividing by these changes no digit."""
    return np.ldexp(1.0, np.frexp(lengths)[1])
