"""The level and the power of the tests that the report advises, beside those that they replace.

Each kind of noise is a metric. The prior is true where ``effect`` is zero.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from pydantic import Field

from spade_jax import montecarlo as mc
from spade_jax.studies._shared.noises import (
    NOISES,
    NoiseSettings,
    autoregressive,
    data_sets,
    decided,
    innovations,
)

KINDS = (*NOISES, "persistent", "moving_average")
TESTS = ("hc3", "hac", "cluster", "classical", "cr2", "ar")


class LevelSettings(NoiseSettings):
    persistence: float = Field(ge=0, lt=1)
    span: int = Field(ge=1, le=1000)
    draws: int = Field(ge=19, le=10**5)
    effect: float = Field(ge=0, le=1e6)


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, dict[str, Array]]:
    """Whether each test rejects, under each kind of noise. One with no verdict does not."""
    data_key, average_key, signs_key = mc.split(key, 3)
    by_row, by_cluster = innovations(data_key, point)
    persistent = autoregressive(by_cluster[0], by_row, point.persistence)
    white = mc.normal(average_key, (point.samples + point.span - 1, point.terms))
    average = sum(white[lag : lag + point.samples] for lag in range(point.span)) / point.span**0.5
    data = jnp.vstack([data_sets(by_row, by_cluster, point), persistent[None], average[None]])
    data = data.at[..., -1].add(point.effect / point.samples**0.5 * data[..., -2])
    verdicts = lax.map(partial(_tests, signs_key, point), data)
    return {kind: {name: row[k] for name, row in verdicts.items()} for k, kind in enumerate(KINDS)}


def _tests(
    key: PRNGKeyArray, point: mc.Point, data: Float[Array, "n p"]
) -> dict[str, Bool[Array, ""]]:
    tests = {name: decided(point, data, name) for name in TESTS}
    tests |= {f"{name}_bootstrap": decided(point, data, name, key) for name in ("hc3", "cluster")}
    return {name: decision.rejected for name, decision in tests.items()}


STUDY = mc.Study(trial, LevelSettings)
