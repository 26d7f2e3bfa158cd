"""The size of the test under each covariance: how often it rejects a prior that is true.

The design is a constant and standard normal terms, and the prior is that the last few slopes are
zero. Each kind of noise is a metric. Dependence in the noise alone hardly disturbs a slope's
test, so the terms are given the same dependence.
"""

from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from pydantic import Field, model_validator

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels.linalg import cholesky, matmul, solve_lower
from spade_jax.kernels.sandwich import (
    COVARIANCES,
    Sandwich,
    default_lags,
    robust_split,
    sandwich_meat,
)

NOISES = ("equal", "unequal", "serial", "clustered")


class CovarianceSettings(mc.Settings):
    samples: int = Field(ge=4, le=10**6)
    terms: int = Field(ge=2, le=200)
    constraints: int = Field(ge=1)
    cluster_size: int = Field(ge=1)
    alpha: float = Field(gt=0, lt=1)
    variance_slope: float = Field(ge=0, le=10)
    correlation: float = Field(ge=0, lt=1)

    @model_validator(mode="after")
    def _testable(self) -> Self:
        if not self.constraints < self.terms < self.samples:
            raise ValueError("It must hold that 'constraints' < 'terms' < 'samples'.")
        if (clusters := -(-self.samples // self.cluster_size)) <= self.constraints:
            raise ValueError(
                f"{clusters} clusters cannot test {self.constraints} constraints. Raise 'samples' "
                "or lower 'cluster_size'."
            )
        return self


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """Whether each covariance's test rejects, under each kind of noise."""
    data = _data_sets(key, point)
    rejected, status = jax.vmap(partial(_tests, point))(data)
    rates = jnp.where(status < jnp.int32(kernels.Status.SINGULAR), rejected, jnp.nan)
    return {
        noise: dict(zip(COVARIANCES, row, strict=True))
        for noise, row in zip(NOISES, rates, strict=True)
    } | {"details": dict(zip(NOISES, data, strict=True))}


def _data_sets(key: PRNGKeyArray, point: mc.Point) -> Float[Array, "noises n p"]:
    """For each kind of noise, the terms other than the constant and then the noise."""
    own_key, shared_key = mc.split(key)
    clusters, rho = _clusters(point), point.correlation
    own = mc.normal(own_key, (point.samples, point.terms))
    shared = mc.normal(shared_key, (int(clusters[-1]) + 1, point.terms))

    def step(last: Array, fresh: Array) -> tuple[Array, Array]:
        return rho * last + jnp.sqrt(1 - rho**2) * fresh, last

    spread = jnp.exp(point.variance_slope * own[:, -2] / 2)
    unequal = own.at[:, -1].multiply(spread)
    _, serial = lax.scan(step, shared[0], own)
    clustered = jnp.sqrt(rho) * shared[clusters] + jnp.sqrt(1 - rho) * own
    return jnp.stack([own, unequal, serial, clustered])


def _tests(
    point: mc.Point, data: Float[Array, "n p"]
) -> tuple[Bool[Array, " covariances"], Int[Array, " covariances"]]:
    Phi, z = jnp.pad(data[:, :-1], ((0, 0), (1, 0)), constant_values=1), data[:, -1]
    prior = kernels.Prior.from_constraints(np.eye(point.terms)[-point.constraints :])
    factor = kernels.cholesky_factor(Phi, z)
    design = matmul(Phi, solve_lower(factor.lower, jnp.eye(point.terms)))
    residuals = (z - matmul(design, factor.whitened))[:, None]
    lags, clusters = default_lags(point.samples), jnp.asarray(_clusters(point))
    df = jnp.asarray(point.samples - point.terms, z.dtype)
    estimates = [(jnp.eye(point.terms) * factor.rss / df, df)]
    estimates += [
        sandwich_meat(design, residuals, kind, lags=lags, clusters=clusters)
        for kind in COVARIANCES[1:]
    ]

    def test(meat: Array, df: Array) -> tuple[Array, Array]:
        parts = robust_split(factor, prior, Sandwich(cholesky(meat), df[None]))
        return kernels.decide(parts, point.alpha).rejected, parts.status

    return jax.vmap(test)(*map(jnp.stack, zip(*estimates, strict=True)))


def _clusters(point: mc.Point) -> np.ndarray:
    return np.arange(point.samples) // point.cluster_size


STUDY = mc.Study(trial, CovarianceSettings)
