"""How the time and memory of a verdict grow with the length of the trajectories.

python benchmarks/long_recordings.py [SAMPLES ...]
"""

import sys
import time
import tracemalloc

import jax
import numpy as np
from threadpoolctl import threadpool_limits
from timing import heading, show

import spade_jax as sj
from spade_jax.studies.systems import integrate, system_named

SYSTEM = system_named("duffing")


def measure(samples: int, prior: sj.Prior) -> tuple[float, float]:
    """Processor seconds and peak megabytes of arrays, for five Duffing orbits at noise 0.01."""
    orbits = len(SYSTEM.starts)
    t = np.arange(samples // orbits) * 0.05
    with jax.enable_x64(True):
        x = integrate(jax.random.key(0), SYSTEM, np.tile(t[:, None], orbits), 0.0, np.zeros(2))
    x = np.random.default_rng(0).normal(np.asarray(x).swapaxes(0, 1), 0.01)
    tracemalloc.start()
    start = time.process_time()
    sj.fit(*sj.dynamics.from_trajectories(SYSTEM.basis, t, x), prior)
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


if __name__ == "__main__":
    hamiltonian = sj.priors.hamiltonian(SYSTEM.basis)
    with threadpool_limits(1):
        measure(2000, hamiltonian)  # compiles the decision
        heading(["Samples", "Seconds", "Peak memory, MB"])
        for count in map(int, sys.argv[1:] or [100_000, 1_000_000]):
            show(f"{count:,}", *measure(count, hamiltonian))
