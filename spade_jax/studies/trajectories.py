"""How often a law is rejected from noisy trajectories: the weak form beside central differences.

The orbits are simulated in JAX. The analysis is the one that users get, with its defaults.
"""

from functools import cache
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from pydantic import Field

from spade_jax import dynamics, kernels
from spade_jax import montecarlo as mc
from spade_jax.dynamics.accelerations import hypothesis_of
from spade_jax.studies._shared.systems import (
    SimulatedSystem,
    by_weak_form,
    factors_of,
    integrate,
    system_named,
)

METHODS = ("weak_form", "central_differences")
DAMPED = "damped_"


class TrajectorySettings(mc.Settings):
    system: Literal["duffing", "pendulum", "coupled", "epidemic", "damped_duffing"]
    conditions: Literal["clean", "unequal", "jittered", "kicked", "rough", "proportional"]
    samples: int = Field(ge=50, le=10**5)
    step: float = Field(gt=0, le=1)
    noise: float = Field(ge=0, le=1)
    noise_ratio: float = Field(ge=1, le=1000)
    jitter: float = Field(ge=0, lt=0.5)
    process_noise: float = Field(ge=0, le=1)
    damping: float = Field(ge=0, le=10)
    alpha: float = Field(gt=0, lt=1)


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """Whether each method rejects the system's law. A refusal to judge is a failed replication."""
    name = point.system.removeprefix(DAMPED)
    system = system_named(name)
    t, x = record(key, system, point)
    prior = _prior(name)
    factors = factors_of((by_weak_form, _central_differences), system, t, x)
    p_values = jax.vmap(lambda factor: kernels.spade_from_factor(factor, prior).p_value)(factors)
    rates = jnp.where(jnp.isnan(p_values), jnp.nan, p_values < point.alpha)
    return {
        "reject": dict(zip(METHODS, rates, strict=True)),
        "details": {"t": t, "x": x, "p_values": p_values},
    }


def record(
    key: PRNGKeyArray, system: SimulatedSystem, point: mc.Point
) -> tuple[Float[Array, "orbits samples"], Float[Array, "orbits samples measured"]]:
    """The times and the measured states of every orbit."""
    time_key, kick_key, noise_key = mc.split(key, 3)
    orbits, states = np.shape(system.starts)
    measured = states // system.order
    unequal, jittered, kicked = (
        point.conditions in (kind, "rough") for kind in ("unequal", "jittered", "kicked")
    )
    shifts = jittered * point.jitter * mc.uniform(time_key, (point.samples, orbits), -1, 1)
    t = point.step * (jnp.arange(point.samples, dtype=float)[:, None] + shifts)
    damping = point.damping * point.system.startswith(DAMPED)
    # Random forces move the momenta alone. Compartments all gain and lose at random.
    forced = np.arange(states) >= (states // 2 if system.law == "hamiltonian" else 0)
    x = integrate(kick_key, system, t, damping, kicked * point.process_noise * forced)
    x = x[..., :measured]
    amplitude = jnp.sqrt(2) * x.std(axis=(0, 1))
    quieter = point.noise_ratio ** -np.linspace(0, float(unequal), measured)
    scale = (point.noise * amplitude * quieter)[None, None]
    x += (point.noise * x if point.conditions == "proportional" else scale) * mc.normal(
        noise_key, x.shape
    )
    return t.T, x.swapaxes(0, 1)


@cache
def _prior(name: str) -> kernels.Prior:
    system = system_named(name)
    return hypothesis_of(system.basis, system.law, system.order).prior.linear("This study")


def _central_differences(
    system: SimulatedSystem, t: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's regression, on differenced states, without the one-sided ends."""
    derivatives = [x]
    for _ in range(system.order):
        pairs = zip(derivatives[-1], t, strict=True)
        derivatives.append(np.array([np.gradient(orbit, times, axis=0) for orbit, times in pairs]))
    *states, rates = (
        np.concatenate(orbits[:, system.order : -system.order]) for orbits in derivatives
    )
    if system.order == 2:
        return system.basis(np.hstack(states)), rates[:, 0]
    return dynamics.from_derivatives(system.basis, states[0], rates)


STUDY = mc.Study(trial, TrajectorySettings)
