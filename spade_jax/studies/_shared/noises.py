"""Regressions whose noise is unequal or dependent, for the studies of the test's level.

The design is a constant and standard normal terms, and the prior is that the last few slopes are
zero. Dependence in the noise alone hardly disturbs a slope's test, so the terms share it.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from pydantic import Field, model_validator

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels.covariances.keywords import CLUSTERED

NOISES = ("equal", "unequal", "serial", "clustered")


class NoiseSettings(mc.Settings):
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


def innovations(key: PRNGKeyArray, point: mc.Point) -> tuple[Array, Array]:
    """Standard normal numbers for each term: those of each row, and those of each cluster."""
    rows_key, clusters_key = mc.split(key)
    by_row = mc.normal(rows_key, (point.samples, point.terms))
    return by_row, mc.normal(clusters_key, (int(cluster_numbers(point)[-1]) + 1, point.terms))


def data_sets(by_row: Array, by_cluster: Array, point: mc.Point) -> Float[Array, "noises n p"]:
    """For each kind of noise, the terms other than the constant and then the noise."""
    rho = point.correlation
    unequal = by_row.at[:, -1].multiply(jnp.exp(point.variance_slope * by_row[:, -2] / 2))
    clustered = jnp.sqrt(rho) * by_cluster[cluster_numbers(point)] + jnp.sqrt(1 - rho) * by_row
    return jnp.stack([by_row, unequal, autoregressive(by_cluster[0], by_row, rho), clustered])


def autoregressive(first: Array, shocks: Float[Array, "n p"], rho: Array) -> Float[Array, "n p"]:
    """Rows of unit variance, each with the correlation ``rho`` to the one before."""

    def step(last: Array, fresh: Array) -> tuple[Array, Array]:
        return rho * last + jnp.sqrt(1 - rho**2) * fresh, last

    return lax.scan(step, first, shocks)[1]


def decided(
    point: mc.Point, data: Float[Array, "n p"], covariance: str, key: PRNGKeyArray | None = None
) -> kernels.Decision:
    """The kernel's decision, for the fit of the last column on a constant and the others.

    With a key, its p-value is the bootstrap's.
    """
    Phi, z = jnp.pad(data[:, :-1], ((0, 0), (1, 0)), constant_values=1), data[:, -1]
    prior = kernels.Prior.from_constraints(np.eye(point.terms)[-point.constraints :])
    groups = cluster_numbers(point) if covariance in CLUSTERED else None
    draws = None if key is None else point.draws
    return kernels.spade(
        Phi, z, prior, point.alpha, covariance=covariance, clusters=groups, bootstrap=draws, key=key
    )


def cluster_numbers(point: mc.Point) -> np.ndarray:
    """Each row's group."""
    return np.arange(point.samples) // point.cluster_size
