"""The size of the test under each covariance: how often it rejects a prior that is true.

Each kind of noise is a metric.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels.covariances.sandwich import (
    COVARIANCES,
    Sandwich,
    default_lags,
    robust_split,
    sandwich_meat,
)
from spade_jax.kernels.primitives.linalg import cholesky
from spade_jax.studies._shared.noises import (
    NOISES,
    NoiseSettings,
    cluster_numbers,
    data_sets,
    fitted,
    innovations,
)


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """Whether each covariance's test rejects, under each kind of noise."""
    data = data_sets(*innovations(key, point), point)
    rejected, status = jax.vmap(partial(_tests, point))(data)
    rates = jnp.where(status < jnp.int32(kernels.Status.SINGULAR), rejected, jnp.nan)
    return {
        noise: dict(zip(COVARIANCES, row, strict=True))
        for noise, row in zip(NOISES, rates, strict=True)
    } | {"details": dict(zip(NOISES, data, strict=True))}


def _tests(
    point: mc.Point, data: Float[Array, "n p"]
) -> tuple[Bool[Array, " covariances"], Int[Array, " covariances"]]:
    factor, prior, design, residuals = fitted(point, data)
    lags, clusters = default_lags(point.samples), jnp.asarray(cluster_numbers(point))
    df = jnp.asarray(point.samples - point.terms, data.dtype)
    estimates = [(jnp.eye(point.terms) * factor.rss / df, df)]
    estimates += [
        sandwich_meat(design, residuals, kind, lags=lags, clusters=clusters)
        for kind in COVARIANCES[1:]
    ]

    def test(meat: Array, df: Array) -> tuple[Array, Array]:
        parts = robust_split(factor, prior, Sandwich(cholesky(meat), df[None]))
        return kernels.decide(parts, point.alpha).rejected, parts.status

    return jax.vmap(test)(*map(jnp.stack, zip(*estimates, strict=True)))


STUDY = mc.Study(trial, NoiseSettings)
