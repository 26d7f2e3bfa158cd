"""A study of your own: the test's power over the violation delta and the number of rows n.

``samples`` sets the shape of an array, so it is an integer, and each value compiles once.
"""

from typing import Any

import jax
import jax.numpy as jnp

import spade_jax as sj

PRIOR = sj.priors.skew_symmetric(3)


def trial(key: jax.Array, point: sj.montecarlo.Point) -> dict[str, Any]:
    Phi, noise = sj.montecarlo.gaussian_rows(key, point.samples, PRIOR.size)
    truth = point.delta * jnp.eye(3).ravel() / jnp.sqrt(3)  # symmetric, and of length delta
    fit = sj.kernels.spade(Phi, Phi @ truth + noise, PRIOR, alpha=0.05)
    return {"power": fit.rejected, "status": fit.status}


if __name__ == "__main__":
    grid = {"samples": [20, 80, 320], "delta": {"start": 0.0, "stop": 1.0, "count": 11}}
    results = sj.run(trial, "runs/power", grid=grid, progress=True)
    print(results.table.pivot(index="delta", columns="samples", values="mean"))
