"""A study of your own: the test's size and the risk, when the noise is not what SPADE assumes.

The prior is true. The noise has variance 1 on average, but Student's tails, or a standard
deviation that grows with a feature whose coefficient the prior sets to zero.
"""

from typing import Any

import jax
import jax.numpy as jnp

import spade_jax as sj

PRIOR = sj.priors.skew_symmetric(4)


def trial(key: jax.Array, point: sj.montecarlo.Point) -> dict[str, Any]:
    design_key, noise_key = jax.random.split(key)
    Phi = sj.montecarlo.normal(design_key, (point.samples, PRIOR.size))
    tails = jax.random.t(noise_key, point.df, (point.samples,)) * jnp.sqrt(1 - 2 / point.df)
    variance = 1 - point.unevenness + point.unevenness * Phi[:, 0] ** 2
    # The truth is zero, which obeys the prior, so an estimate is its own error.
    fit = sj.kernels.spade(Phi, tails * jnp.sqrt(variance), PRIOR, alpha=0.05)
    estimates = {"free": fit.theta_free, "hard": fit.theta_hard, "spade": fit.theta}
    risks = {name: jnp.sum(theta**2) for name, theta in estimates.items()}
    return {"size": fit.rejected, "risk": risks, "status": fit.status}


if __name__ == "__main__":
    grid = {"unevenness": [0.0, 0.25, 0.5, 0.75, 1.0], "df": [3.0, 5.0, 100.0]}
    results = sj.run(trial, "runs/other_noise", settings={"samples": 80}, grid=grid, progress=True)
    print(results.select("size"))
