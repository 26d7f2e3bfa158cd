"""How the time and memory of a verdict grow with the length of the trajectories.

python benchmarks/long_recordings.py [SAMPLES ...]
"""

import sys
import time
import tracemalloc

import numpy as np
from orbits import SYSTEM, decide, orbits
from threadpoolctl import threadpool_limits
from timing import heading, show


def measure(samples: int) -> tuple[float, float]:
    """Processor seconds and peak megabytes of arrays, for five Duffing orbits at noise 0.01."""
    t = np.arange(samples // len(SYSTEM.starts)) * 0.05
    x = np.random.default_rng(0).normal(orbits(t), 0.01)
    tracemalloc.start()
    start = time.process_time()
    decide(t, x)
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


if __name__ == "__main__":
    with threadpool_limits(1):
        measure(2000)  # compiles the decision
        heading(["Samples", "Seconds", "Peak memory, MB"])
        for count in map(int, sys.argv[1:] or [100_000, 1_000_000]):
            show(f"{count:,}", *measure(count))
