"""The five Duffing orbits of the study of trajectories, for the benchmarks that share them."""

import jax
import numpy as np

import spade_jax as sj
from spade_jax.decisions import FitResult
from spade_jax.studies._shared.systems import integrate, system_named

SYSTEM = system_named("duffing")
HAMILTONIAN = sj.priors.hamiltonian(SYSTEM.basis)


def orbits(t: np.ndarray, damping: float = 0.0, kicks: float = 0.0, seed: int = 0) -> np.ndarray:
    """The exact states by orbit, sample and state. ``kicks`` is the process noise on p."""
    times = np.tile(t[:, None], len(SYSTEM.starts))
    with jax.enable_x64(True):
        x = _integrate(jax.random.key(seed), times, damping, np.array([0, kicks]))
    return np.asarray(x).swapaxes(0, 1)


def decide(t: np.ndarray, x: np.ndarray) -> FitResult:
    """The verdict on the Hamiltonian prior, with the defaults."""
    rows = sj.dynamics.from_trajectories(SYSTEM.basis, t, x)
    return sj.fit(*rows, HAMILTONIAN)


_integrate = jax.jit(lambda key, *arguments: integrate(key, SYSTEM, *arguments))
