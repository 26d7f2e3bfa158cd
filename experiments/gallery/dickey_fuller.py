"""Critical values of the Dickey-Fuller test with a constant: quantiles of t under a unit root."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from known import beside

import spade_jax as sj
from spade_jax import montecarlo as mc

# MacKinnon's response surface of 2010: each critical value as a polynomial in 1 / steps.
SURFACE = {
    0.01: [-3.43035, -6.5393, -16.786, -79.433],
    0.05: [-2.86154, -2.8903, -4.234, -40.040],
    0.1: [-2.56677, -1.5384, -2.809],
}


def trial(key: jax.Array, point: mc.Point) -> dict[str, object]:
    change = mc.normal(key, point.steps)
    before = jnp.cumsum(change) - change
    x, y = before - before.mean(), change - change.mean()
    slope = (x @ y) / (x @ x)
    noise = jnp.sum((y - slope * x) ** 2) / (point.steps - 2)
    t = slope * jnp.sqrt(x @ x / noise)
    return {"critical": {f"{level:.0%}": mc.quantile(t, level) for level in SURFACE}}


if __name__ == "__main__":
    results = sj.run(Path(__file__).with_suffix(".toml"), "runs/dickey_fuller")
    surfaces = [np.polynomial.Polynomial(terms) for terms in SURFACE.values()]
    known = [surface(1 / steps) for steps in results.config.grid["steps"] for surface in surfaces]
    comparison = beside(results.table, known)
