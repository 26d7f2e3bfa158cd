"""Time ``sj.fit`` against statsmodels' OLS and F test on a tall design, and measure its memory.

python benchmarks/large_fit.py [ROWS [COLUMNS]]
"""

import sys
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import psutil
import statsmodels.api as sm

import spade_jax as sj

CONSTRAINTS = 10


class Measurement(NamedTuple):
    """Seconds are the best of the repeats; memory is a share of the size of Phi."""

    seconds: float
    first_seconds: float  # with compiling, if these shapes are new to the process
    statsmodels_seconds: float
    extra_memory: float  # of the first call, so the compiler's counts too

    @property
    def speedup(self) -> float:
        """How many times as fast as statsmodels."""
        return self.statsmodels_seconds / self.seconds


def measure(
    rows: int = 1_000_000, columns: int = 50, repeats: int = 2, offset: float = 0.0
) -> Measurement:
    """Run both on one Gaussian design. A large ``offset`` makes it ill-conditioned, forcing QR."""
    rng = np.random.default_rng(0)
    Phi = rng.normal(offset, size=(rows, columns))
    R = np.eye(columns)[-min(CONSTRAINTS, columns) :]
    z = Phi @ (1 - R.sum(axis=0)) + rng.normal(size=rows)
    fit, prior, statistics = sj.fit, sj.Prior.from_constraints(R), []

    def ours() -> None:
        result = fit(Phi, z, prior)
        repr(result)  # the report runs the checks on the residuals
        statistics.append(result.f_statistic)

    def theirs() -> None:
        statistics.append(float(sm.OLS(z, Phi).fit().f_test(R).fvalue))

    first_seconds, extra_bytes = _seconds_and_bytes(ours)
    times = [[_seconds_and_bytes(job)[0] for job in (ours, theirs)] for _ in range(repeats)]
    np.testing.assert_allclose(statistics, statistics[0], rtol=1e-6)
    seconds, statsmodels_seconds = np.min(times, axis=0).tolist()
    return Measurement(seconds, first_seconds, statsmodels_seconds, extra_bytes / Phi.nbytes)


def _seconds_and_bytes(job: Callable[[], None]) -> tuple[float, int]:
    """Resident memory is polled, since tracemalloc sees neither XLA's nor LAPACK's."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def poll() -> None:
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=poll, daemon=True)
    watcher.start()
    start = time.perf_counter()
    job()
    seconds = time.perf_counter() - start
    done.set()
    watcher.join()
    return seconds, max(sizes) - sizes[0]


if __name__ == "__main__":
    shape = [int(argument) for argument in sys.argv[1:3]]
    for label, offset in ("well conditioned", 0.0), ("ill-conditioned (QR)", 1000.0):
        found = measure(*shape, offset=offset)
        print(
            f"{label}: {found.seconds:.2f} s (first call {found.first_seconds:.2f} s), statsmodels "
            f"{found.statsmodels_seconds:.2f} s, {found.speedup:.1f} times as fast; extra memory "
            f"{found.extra_memory:.2f} of Phi"
        )
