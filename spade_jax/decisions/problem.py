"""Checked data, reduced to what the kernels need, in units where every column has length near 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import linalg

from spade_jax import kernels
from spade_jax.decisions import inputs
from spade_jax.decisions.compiling import padded, quick_jit
from spade_jax.decisions.diagnostics import Residuals
from spade_jax.decisions.laws import Law, checked_law, own_names
from spade_jax.decisions.noise import Noise, checked_noise, estimate_sandwich
from spade_jax.decisions.reduction import Reduced, Rows, reduce_rows
from spade_jax.features.names import quoted, suggestion
from spade_jax.kernels import Decision, EuclideanBlock, Factor, Prior, Split, Status
from spade_jax.kernels.factor import triangular_factor
from spade_jax.kernels.sandwich import Sandwich, robust_split

# Compiled apart, so that each program serves every decision and every law of the same shape.
_triangular_factor = quick_jit(triangular_factor)
_split = quick_jit(robust_split)
_decide = quick_jit(kernels.decide, "gate")


class Options(TypedDict, total=False):
    """The keywords that every decision takes; ``fit`` describes them."""

    weights: ArrayLike | None
    covariance: str
    lags: int | None
    clusters: ArrayLike | None
    names: Sequence[str] | None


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
    names: tuple[str, ...]
    noise: Noise
    residuals: Residuals

    def law(self, given: Any, name: str | None = None) -> Law:
        """Check a prior against these data."""
        label = "The prior" if name is None else f"The prior {quoted(str(name))}"
        law = checked_law(given, self.names, len(self.unit), label)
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
    names: Sequence[str] | None = None,
    **unknown: Any,
) -> Problem:
    """Check and reduce the data."""
    for keyword in unknown:
        hint = suggestion(keyword, Options.__annotations__)
        raise ValueError(f"There is no keyword {quoted(keyword)} here. {hint}")
    design, responses = inputs.checked_data(Phi, z)
    terms, names = _names(Phi, z, priors, names, design.shape[1], responses.shape[1])
    inputs.require_aligned(Phi, weights, "weights")
    inputs.require_aligned(Phi, clusters, "clusters")
    rows, used = _weighted_rows(design, responses, weights, terms)
    count, size = rows.design.shape
    inputs.require_spare_rows(count, size)
    noise = checked_noise(covariance, lags, clusters, used)
    reduced = reduce_rows(rows, terms)
    lengths = _power_of_two(np.hypot.reduce(reduced.upper, initial=0))
    factor, unit, exact = _joint_factor(reduced._replace(upper=reduced.upper / lengths), count)
    return Problem(
        factor=factor,
        sandwich=estimate_sandwich(noise, rows, reduced.upper, reduced.residuals / unit, exact),
        scale=np.outer(1 / unit, lengths).ravel(),
        unit=unit,
        sigma=reduced.residual_length / np.sqrt(count - size),
        weighted=weights is not None and bool(np.any(rows.root_weights != 1)),
        total_weight=count if rows.root_weights is None else float(np.sum(rows.root_weights**2)),
        names=names,
        noise=noise,
        residuals=Residuals.of(rows, reduced, exact, terms, used),
    )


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


def _names(
    Phi: Any, z: Any, priors: Sequence[Any], given: Sequence[str] | None, size: int, count: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the columns, and of the coefficients: they differ for several responses."""
    columns = inputs.column_labels(Phi)
    if given is not None and len(given) != size * count:
        columns, given = inputs.checked_names(given, size), None
    if given is None and columns is None:
        given = own_names(priors, size * count)
    if given is not None:
        names = inputs.checked_names(given, size * count)
        return names[:size], names
    terms = columns or tuple(f"Phi[:, {column}]" for column in range(size))
    if count == 1:
        return terms, columns or tuple(f"theta[{column}]" for column in range(size))
    responses = inputs.column_labels(z) or [f"z{index}" for index in range(count)]
    return terms, tuple(f"{z}[{term}]" for z in responses for term in columns or range(size))


def _joint_factor(reduced: Reduced, rows: int) -> tuple[Factor, np.ndarray, np.ndarray]:
    """One factor for all responses, the unit of each, and which of them are free of noise."""
    ends = np.vstack([reduced.whitened, reduced.residual_length])
    unit = _power_of_two(np.hypot.reduce(ends, initial=0))
    body = np.pad(reduced.upper, ((0, 1), (0, 0)))
    factors = [_triangular_factor(np.column_stack([body, end]), rows) for end in (ends / unit).T]
    rss, rounding = np.array([(factor.rss, factor.rounding) for factor in factors]).T
    exact = rss <= rounding**2
    if len(factors) == 1:
        return factors[0], unit, exact
    # Each response is measured in its own noise, or in its rounding error if it has no other.
    df = rows - len(reduced.upper)
    level = np.where(exact, np.maximum(rounding, np.finfo(float).eps), np.sqrt(rss / df))
    joint: Any = (
        linalg.block_diag(*(factor.lower for factor in factors)),
        np.concatenate([f.whitened / own for f, own in zip(factors, level, strict=True)]),
        np.float64(0 if exact.all() else df * len(factors)),
        np.int64(rows * len(factors)),
        np.float64(np.sqrt(len(factors)) if exact.all() else 0),
        max(factor.status for factor in factors),
    )
    return Factor(*joint), unit * level, exact


def _power_of_two(lengths: np.ndarray) -> np.ndarray:
    """Dividing by these changes no digit."""
    return np.ldexp(1.0, np.frexp(lengths)[1])
