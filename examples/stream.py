"""Test a law on a million rows, with only one batch a device in memory at a time."""

from collections.abc import Iterator

import jax
import numpy as np

import spade_jax as sj

jax.config.update("jax_enable_x64", True)

THETA = np.array([0.5, 0.3, 0.21])
SUM_TO_ONE = sj.Prior.from_constraints([1, 1, 1], 1)


def batches() -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Stands in for a reader, such as ``pandas.read_csv(path, chunksize=50_000)``."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        Phi = rng.normal(size=(50_000, 3))
        yield Phi, Phi @ THETA + rng.normal(size=len(Phi))


factor = sj.nn.stream_factor(batches(), jax.local_devices())
decision = jax.jit(sj.kernels.spade_from_factor)(factor, SUM_TO_ONE)
print(f"{factor.rows} rows: F = {decision.f_statistic:.1f}, p = {decision.p_value:.1g}")
print("theta =", np.round(decision.theta, 3))
