"""The study of the stored run beside it. Neither may change: later versions must open both."""

import jax.numpy as jnp

from spade_jax import montecarlo as mc


def spread(y):
    if y[0] > 2:
        raise ValueError("too large")
    return y.max() - y.min()


def trial(key, point):
    y = point.shift + mc.normal(key, point.rows)
    estimates = {"mean": y.mean(), "first": y[0]}
    return {
        "x": {name: mc.performance(x, point.shift, 1.0) for name, x in estimates.items()},
        "median": mc.quantile(y[:2], 0.5),
        "spread": mc.host_call(spread, y),
        "status": {"first": jnp.where(y[1] > 2, 7, 0)},
    }
