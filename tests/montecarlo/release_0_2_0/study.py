"""The studies of the stored runs beside it. None may change: later versions must open them all."""

import jax.numpy as jnp
import numpy as np

import spade_jax as sj
from spade_jax import montecarlo as mc

EQUAL_SLOPES = sj.Prior.from_constraints([1, -1])
TIMES = 1.7e9 + 0.5 * np.arange(20)
LIMITS = {"rare": 6.0}


def slopes(key, point):
    Phi, noise = mc.gaussian_rows(key, point.samples, 2)
    truth = jnp.array([1.0, 1.0 + point.delta])
    fit = sj.kernels.spade(Phi, Phi @ truth + noise, EQUAL_SLOPES)
    risk = {"free": jnp.sum((fit.theta_free - truth) ** 2), "root": jnp.sqrt(noise[0] + 2)}
    return {"risk": risk, "reject": fit.rejected, "status": fit.status}


def clock(key, point):
    jitter = mc.normal(key, (19,))
    return {"step": (jnp.diff(TIMES) + 0.01 * jitter).mean(), "rare": jitter[0] > LIMITS["rare"]}
