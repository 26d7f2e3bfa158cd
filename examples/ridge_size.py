"""How often a head with a ridge rejects a true prior: that its last 10 of 30 weights are zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import spade_jax as sj
from spade_jax import montecarlo as mc

ROWS, USED, WIDTH = 100, 20, 30
PRIOR = sj.Prior.from_constraints(np.eye(WIDTH)[USED:])


def trial(key: jax.Array, point: mc.Point) -> dict[str, Any]:
    """Tanh features of as many inputs as features, or of two, which makes them nearly dependent."""
    keys = mc.split(key, 4)
    x, layer = mc.normal(keys[0], (ROWS, WIDTH)), mc.normal(keys[1], (WIDTH, WIDTH))
    inputs = jnp.arange(WIDTH) < point.inputs
    features = jnp.tanh((x * inputs) @ layer / jnp.sqrt(point.inputs))
    targets = features[:, :USED] @ mc.normal(keys[2], (USED, 1)) + mc.normal(keys[3], (ROWS, 1))
    _, decision = sj.nn.SpadeHead(PRIOR, ridge=point.ridge)(features, targets)
    return {"reject": decision.rejected, "status": decision.status >= sj.kernels.Status.SINGULAR}


STUDY = mc.Study(trial, static=("ridge",))

if __name__ == "__main__":
    grid = {"inputs": [30.0, 2.0], "ridge": [0.0, 0.001, 0.01, 0.1, 1.0, 10.0]}
    print(sj.run(STUDY, grid=grid, replications=4000))
