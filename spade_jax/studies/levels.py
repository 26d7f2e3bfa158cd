"""The level and the power of the tests that the report advises, beside those that they replace.

Each kind of noise is a metric. The prior is true where ``effect`` is zero.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from pydantic import Field

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels.covariances import autoregression, clusters
from spade_jax.kernels.covariances.sandwich import (
    Sandwich,
    adjusted_design,
    default_lags,
    robust_split,
    sandwich_meat,
)
from spade_jax.kernels.deciding.discovery import whitened_constraints
from spade_jax.kernels.primitives.linalg import cholesky, matmul
from spade_jax.kernels.priors.projection import cast_prior
from spade_jax.studies._shared.noises import (
    NOISES,
    NoiseSettings,
    autoregressive,
    cluster_numbers,
    data_sets,
    fitted,
    innovations,
)

KINDS = (*NOISES, "persistent", "moving_average")


class LevelSettings(NoiseSettings):
    persistence: float = Field(ge=0, lt=1)
    span: int = Field(ge=1, le=1000)
    draws: int = Field(ge=19, le=10**5)
    effect: float = Field(ge=0, le=1e6)


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, dict[str, Array]]:
    """Whether each test rejects, under each kind of noise. One with no verdict does not."""
    data_key, average_key, signs_key = mc.split(key, 3)
    own, shared = innovations(data_key, point)
    persistent = autoregressive(shared[0], own, point.persistence)
    white = mc.normal(average_key, (point.samples + point.span - 1, point.terms))
    average = sum(white[lag : lag + point.samples] for lag in range(point.span)) / point.span**0.5
    data = jnp.vstack([data_sets(own, shared, point), persistent[None], average[None]])
    data = data.at[..., -1].add(point.effect / point.samples**0.5 * data[..., -2])
    verdicts = lax.map(partial(_tests, signs_key, point), data)
    return {kind: {name: row[k] for name, row in verdicts.items()} for k, kind in enumerate(KINDS)}


def _tests(
    key: PRNGKeyArray, point: mc.Point, data: Float[Array, "n p"]
) -> dict[str, Bool[Array, ""]]:
    factor, prior, design, residuals = fitted(point, data)
    groups = cluster_numbers(point)
    normals, targets = whitened_constraints(factor, cast_prior(prior, factor))

    def split(kind: str, rows: Array = design) -> kernels.Split:
        lags = default_lags(point.samples)
        meat, df = sandwich_meat(rows, residuals, kind, lags=lags, clusters=jnp.asarray(groups))
        return robust_split(factor, prior, Sandwich(cholesky(meat), df[None]))

    def scores(adjusted: Array, labels: np.ndarray) -> clusters.Scores:
        return clusters.cluster_scores(
            design, adjusted, normals, jnp.asarray(labels), int(labels[-1]) + 1
        )

    def bootstrap(own: clusters.Scores) -> Array:
        gap = matmul(normals, factor.whitened) - targets
        return (
            clusters.wild_p_value(key, own, design, residuals, normals, gap, point.draws)
            <= point.alpha
        )

    enlarged = clusters.cr2_design(design, jnp.asarray(groups), int(groups[-1]) + 1)
    _, df = clusters.wishart_moments(scores(enlarged, groups))
    highest = autoregression.highest_order(point.samples - point.terms)
    products = autoregression.lagged_products(
        jnp.pad(data, ((0, 0), (1, 0)), constant_values=1), highest
    )
    serial = autoregression.fit_autoregression(products, point.samples, np.arange(1, highest + 1))
    splits = {kind: split(kind) for kind in ("hc3", "hac", "cluster")} | {
        "classical": kernels.split(factor, prior),
        "cr2": clusters.hotelling_split(split("cr2", enlarged), df),
        "ar": serial.split(prior),
    }
    return {name: kernels.decide(parts, point.alpha).rejected for name, parts in splits.items()} | {
        "hc3_bootstrap": bootstrap(
            scores(adjusted_design(design, "hc3"), np.arange(point.samples))
        ),
        "cluster_bootstrap": bootstrap(scores(design, groups)),
    }


STUDY = mc.Study(trial, LevelSettings)
