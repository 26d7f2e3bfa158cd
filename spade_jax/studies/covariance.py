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
from spade_jax.studies._shared.noises import (
    NOISES,
    NoiseSettings,
    data_sets,
    decided,
    innovations,
)

COVARIANCES = ("classical", "hc0", "hc1", "hc2", "hc3", "hac", "cluster")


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
    decisions = [decided(point, data, name) for name in COVARIANCES]
    rejected = jnp.stack([decision.rejected for decision in decisions])
    return rejected, jnp.stack([decision.status for decision in decisions])


STUDY = mc.Study(trial, NoiseSettings)
