"""The study of the stored run beside it. Neither may change: later versions must open both."""

import jax

CUT = 1.0


def trial(key, point):
    x = point.shift + point.sigma * jax.random.normal(key)
    return {"moment": {"first": x, "second": x * x}, "beyond": x > CUT}
