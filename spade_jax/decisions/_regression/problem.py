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

from spade_jax import kernels
from spade_jax._compile import padded, quick_jit
from spade_jax._text import quoted, suggestion
from spade_jax.decisions._diagnostics.residuals import Residuals
from spade_jax.decisions._regression import inputs
from spade_jax.decisions._regression.covariance import Noise, checked_noise, estimate_sandwich
from spade_jax.decisions._regression.hypotheses import checked_mapping
from spade_jax.decisions._regression.least_squares import Rows, inverse_upper, reduce_rows
from spade_jax.decisions.names import Names, checked_hypothesis, names_for
from spade_jax.kernels import Decision, EuclideanBlock, Factor, Prior, Split, Status
from spade_jax.kernels.factor import triangular_factor
from spade_jax.kernels.responses import is_exact, joint_factor, separate_variances
from spade_jax.kernels.sandwich import Sandwich, robust_split, split_with_errors
from spade_jax.priors.hypothesis import Hypothesis

# Compiled apart, so that each program serves every decision and every law of the same shape.
_split = quick_jit(robust_split)
_restricted = quick_jit(split_with_errors)
_decide = quick_jit(kernels.decide, "gate")


class Options(TypedDict, total=False):
    """The keywords that every decision takes; ``fit`` describes them."""

    weights: ArrayLike | None
    covariance: str
    lags: int | None
    clusters: ArrayLike | None
    names: Sequence[str] | Names | None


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

    def hypothesis(self, given: Any, name: str | None = None) -> Hypothesis:
        """Check a prior against these data."""
        label = "The prior" if name is None else f"The prior {quoted(str(name))}"
        law = checked_hypothesis(given, self.names, len(self.unit), label)
        self.noise.require_enough_clusters(law.prior.codimension)
        return law

    def scaled(self, prior: Prior) -> Prior:
        """The prior as the kernels see it. Its names would only cause recompiling."""
        return replace(prior, names=None).rescaled(self.scale)

    def split(self, scaled: Prior) -> Split:
        """The free fit, split by a prior in the kernels' units under the chosen covariance."""
        parts = _split(self.factor, scaled, self.sandwich)
        self.require_solved(parts.status)
        return parts._replace(df_den=np.float64(parts.df_den))

    @cached_property
    def noise_root(self) -> Float[np.ndarray, "p p"]:
        """A square root of the whitened free fit's covariance."""
        if self.sandwich is None or self.residuals.exact.all():
            level = 0 if self.residuals.exact.all() else self.sigma[0] / self.unit[0]
            return np.eye(len(self.scale)) * level
        return np.asarray(self.sandwich.root)

    @cached_property
    def covariance_root(self) -> Float[np.ndarray, "p p"]:
        """A square root of the free fit's covariance, in the kernels' units."""
        return inverse_upper(np.transpose(self.factor.lower)) @ self.noise_root

    def restricted(self, scaled: Prior) -> tuple[np.ndarray, Float[np.ndarray, "p p"]]:
        """The fit that imposes a prior, and a square root of its covariance.

        With classical noise that is the restricted regression's, by its own residuals.
        """
        parts, root = _restricted(self.factor, scaled, self.noise_root)
        if self.sandwich is None and not self.residuals.exact.all():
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
    **unknown: Any,
) -> Problem:
    """Check and reduce the data."""
    for keyword in unknown:
        hint = suggestion(keyword, Options.__annotations__)
        raise ValueError(f"There is no keyword {quoted(keyword)} here. {hint}")
    design, responses = inputs.checked_data(Phi, z)
    named, terms = names_for(Phi, z, priors, names, design.shape[1], responses.shape[1])
    inputs.require_aligned(Phi, weights, "weights")
    inputs.require_aligned(Phi, clusters, "clusters")
    rows, used = _weighted_rows(design, responses, weights, terms)
    count, size = rows.design.shape
    inputs.require_residual_df(count, size)
    noise = checked_noise(covariance, lags, clusters, used)
    reduced = reduce_rows(rows, terms)
    lengths = _power_of_two(np.hypot.reduce(reduced.upper, initial=0))
    ends = np.vstack([reduced.whitened, reduced.residual_length])
    unit = _power_of_two(np.hypot.reduce(ends, initial=0))
    body = np.pad(reduced.upper / lengths, ((0, 1), (0, 0)))
    triangles = np.stack([np.column_stack([body, end]) for end in (ends / unit).T])
    factor, sandwich, noise_unit, exact = _joint_factor(triangles, count)
    unit *= noise_unit
    if noise.covariance != "classical":
        sandwich = estimate_sandwich(noise, rows, reduced.upper, reduced.residuals / unit, exact)
    return Problem(
        factor=factor,
        sandwich=sandwich,
        scale=np.outer(1 / unit, lengths).ravel(),
        unit=unit,
        sigma=reduced.residual_length / np.sqrt(count - size),
        weighted=weights is not None and bool(np.any(rows.root_weights != 1)),
        total_weight=count if rows.root_weights is None else float(np.sum(rows.root_weights**2)),
        names=named,
        noise=noise,
        residuals=Residuals.of(rows, reduced, exact, terms, used),
    )


def prepare_several(
    Phi: Any, z: Any, priors: Any, options: Options
) -> tuple[Problem, dict[str, Hypothesis]]:
    """``prepare``, and each of a dict of priors checked against the data."""
    priors = checked_mapping(priors)
    problem = prepare(Phi, z, list(priors.values()), **options)
    return problem, {name: problem.hypothesis(prior, name) for name, prior in priors.items()}


def decide_split(
    parts: Split, alpha: float, gate: bool, euclidean: EuclideanBlock | None = None
) -> Decision:
    """``kernels.decide``, compiled once whatever the number of coefficients."""
    decision = _decide(padded(parts), alpha, gate=gate, euclidean=padded(euclidean))
    return jax.tree.map(lambda x: x[: len(parts.free)] if x.ndim else x, decision)


def _weighted_rows(
    design: np.ndarray, responses: np.ndarray, weights: Any, terms: Sequence[str]
) -> tuple[Rows, np.ndarray]:
    """The rows that count, and which those are. A row of weight zero adds no degree of freedom."""
    if weights is None:
        return Rows(design, responses, None), np.ones(len(design), bool)
    roots = np.sqrt(inputs.checked_weights(weights, len(design)))
    if (used := roots > 0).all():
        return Rows(design, responses, roots), used
    inputs.require_finite(design, "Phi", terms)
    return Rows(design[used], responses[used], roots[used]), used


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
