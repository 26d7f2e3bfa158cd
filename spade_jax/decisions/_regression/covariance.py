"""The covariance of the free fit under noise that is not independent and equal."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from spade_jax._checks import require_memory
from spade_jax._compile import quick_jit
from spade_jax.decisions._regression.least_squares import Rows, inverse_upper
from spade_jax.decisions._regression.noise import Noise
from spade_jax.kernels.covariances import clusters
from spade_jax.kernels.covariances.sandwich import (
    Sandwich,
    adjusted_design,
    least_room,
    sandwich_meat,
)

_meat = quick_jit(sandwich_meat, "covariance")
_cr2_design = quick_jit(clusters.cr2_design, "count")
_adjusted = quick_jit(adjusted_design, "covariance")


class Scored(NamedTuple):
    """The whitened rows, kept for the tests that look at each row or cluster again."""

    design: Float[np.ndarray, "n q"]
    adjusted: Float[np.ndarray, "n q"]
    residuals: Float[np.ndarray, "n responses"]
    clusters: Int[np.ndarray, " n"]

    @property
    def groups(self) -> int:
        """The number of clusters. Without any, each row is one."""
        return int(self.clusters.max()) + 1

    def moments(self, normals: Float[np.ndarray, "m p"]) -> tuple[float, float]:
        """The least share of the noise that the clusters measure, and Hotelling's df."""
        count, (m, size) = self.groups, normals.shape
        numbers = (
            3 * m * (count * (size + m) + len(self.design) * m) + 3 * (m * min(count, size)) ** 2
        )
        require_memory(numbers, "The test on these clusters", "Test fewer constraints at once.")
        mean, df = _moments(self, normals, count=count)
        return float(np.linalg.eigvalsh(mean)[0]), float(df)

    def df_of_each(self, normals: Float[np.ndarray, "k p"]) -> Float[np.ndarray, " k"]:
        """Satterthwaite's degrees of freedom for each of some directions alone."""
        return _df_of_each(self, normals, count=self.groups)

    def p_value(self, normals: Float[np.ndarray, "m p"], gap: np.ndarray, noise: Noise) -> float:
        """The wild bootstrap's."""
        require_memory(
            4.0 * self.groups * normals.size + 100 * self.groups * len(normals),
            "The bootstrap",
            "With so many rows the test holds its level without it.",
        )
        return float(
            _wild(noise.seed, self, normals, gap, count=self.groups, draws=noise.bootstrap)
        )


class Robust(NamedTuple):
    """A sandwich, and what it cannot see."""

    sandwich: Sandwich
    scored: Scored | None
    lone: dict[int, Float[np.ndarray, " q"]]  # the whitened rows that alone decide a coefficient


def whitened_design(rows: Rows, upper: Float[np.ndarray, "q q"]) -> Float[np.ndarray, "n q"]:
    """The weighted design with orthonormal columns."""
    design, whitening = np.empty(rows.design.shape), inverse_upper(upper)
    for part, chunk, _ in rows.chunks():
        design[part] = chunk @ whitening
    return design


def on_timeline(values: np.ndarray, used: Bool[np.ndarray, " given"]) -> np.ndarray:
    """The rows in their places, with zeros for those that were dropped between them."""
    if used.all():
        return values
    places = np.flatnonzero(used) - used.argmax()
    spread = np.zeros((places[-1] + 1, *values.shape[1:]))
    spread[places] = values
    return spread


def estimate_sandwich(
    noise: Noise,
    design: Float[np.ndarray, "n q"],
    residuals: Float[np.ndarray, "n r"],
    exact: Bool[np.ndarray, " r"],
    used: Bool[np.ndarray, " given"],
) -> Robust:
    """The robust covariance of the whitened fit."""
    (count, size), residuals, kind = design.shape, residuals * ~exact, noise.covariance
    adjusted, scored, lone = design, None, {}
    if kind == "cr2":
        groups = noise.cluster_count or 1
        require_memory(
            4 * groups * size**2, "The covariance 'cr2'", "Use 'cluster' with a bootstrap."
        )
        adjusted = _cr2_design(design, noise.clusters, count=groups)
    if noise.clusters is not None:
        scored = Scored(design, adjusted, residuals, noise.clusters)
    elif noise.bootstrap:
        scored = Scored(design, _adjusted(design, covariance=kind), residuals, np.arange(count))
    if noise.clusters is None:
        alone = np.flatnonzero(1 - np.einsum("ij,ij->i", design, design) <= least_room(float))
        lone = dict(zip(np.flatnonzero(used)[alone].tolist(), design[alone], strict=True))
    if kind == "hac":
        adjusted, residuals = on_timeline(design, used), on_timeline(residuals, used)
    # Rows of zeros change nothing, and let similar sizes share one compiled program.
    padding = -len(adjusted) % max(256, 2 ** (len(adjusted).bit_length() - 3))
    meat, df = _meat(
        *(np.pad(own, ((0, padding), (0, 0))) for own in (adjusted, residuals)),
        covariance=kind,
        rows=count,
        lags=noise.lags or 0,
        clusters=None if noise.clusters is None else np.pad(noise.clusters, (0, padding)),
    )
    # An exact response is in units of its rounding error, of which its residuals show only a part.
    variances, directions = np.linalg.eigh(meat + np.diag(np.repeat(exact, size)))
    estimate: Any = directions * np.sqrt(np.maximum(variances, 0)), np.array([float(df)])
    return Robust(Sandwich(*estimate), scored, lone)


def _scores(rows: Any, normals: Array, count: int) -> clusters.Scores:
    return clusters.cluster_scores(rows.design, rows.adjusted, normals, rows.clusters, count)


def _wishart(rows: Scored, normals: Array, count: int) -> tuple[Array, Array]:
    return clusters.wishart_moments(_scores(rows, normals, count))


def _each(rows: Scored, normals: Array, count: int) -> Array:
    return lax.map(lambda normal: _wishart(rows, normal[None], count)[1], normals)


def _p_value(seed: int, rows: Any, normals: Array, gap: Array, count: int, draws: int) -> Array:
    key, scores = jax.random.key(seed, impl="threefry2x32"), _scores(rows, normals, count)
    return clusters.wild_p_value(key, scores, rows.design, rows.residuals, normals, gap, draws)


_moments, _df_of_each = quick_jit(_wishart, "count"), quick_jit(_each, "count")
_wild = quick_jit(_p_value, "count", "draws", loops=True)
