"""How often a true law is rejected when trajectories strain or break the test's assumptions.

python benchmarks/calibration_limits.py [REPLICATIONS]
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
from orbits import HAMILTONIAN, SYSTEM, orbits
from scipy import signal, stats
from threadpoolctl import threadpool_limits
from timing import heading, show

import spade_jax as sj

T = np.arange(400) * 0.05
X, COARSE = orbits(T), orbits(np.arange(2000) * 0.05)[:, ::5]
Recording = tuple[np.ndarray, np.ndarray]


def _filtered(rng: np.random.Generator) -> Recording:
    return T, X + signal.lfilter([1], [1, -0.9], rng.normal(0, 0.005, X.shape), axis=1)


def _mistimed(rng: np.random.Generator) -> Recording:
    return T, rng.normal(orbits(T + rng.uniform(-0.01, 0.01, len(T))), 0.001)


def _proportional(rng: np.random.Generator) -> Recording:
    return T, X * rng.normal(1, 0.02, X.shape)


def _kicked(rng: np.random.Generator) -> Recording:
    return T, rng.normal(orbits(T, kicks=0.1, seed=int(rng.integers(2**31))), 0.01)


CASES: dict[str, Callable[[np.random.Generator], Recording]] = {
    "Noise 0.2": lambda rng: (T, rng.normal(X, 0.2)),
    "One orbit": lambda rng: (T, rng.normal(X[4], 0.01)),
    "60 samples an orbit": lambda rng: (T[:60], rng.normal(X[:, :60], 0.01)),
    "Step 0.25": lambda rng: (5 * T, rng.normal(COARSE, 0.01)),
    "Process noise 0.1": _kicked,
    "Student's t noise, 3 degrees of freedom": lambda rng: (
        T,
        X + rng.standard_t(3, X.shape) / 100,
    ),
    "Noise with correlation 0.9 between samples": _filtered,
    "Noise 2% of each value": _proportional,
    "Unrecorded jitter of 0.2 steps, noise 0.001": _mistimed,
}
COVARIANCES = ("classical", "hc3")


def main(replications: int = 400) -> None:
    heading(["Recording", *COVARIANCES])
    for name, record in CASES.items():
        rng, verdicts = np.random.default_rng(0), []
        for _ in range(replications):
            rows = sj.dynamics.from_trajectories(SYSTEM.basis, *record(rng))
            verdicts.append(
                [sj.fit(*rows, HAMILTONIAN, covariance=c).rejected for c in COVARIANCES]
            )
        rates, errors = np.mean(verdicts, axis=0), stats.sem(verdicts)
        show(
            name, *(f"{rate:.1%} ± {error:.1%}" for rate, error in zip(rates, errors, strict=True))
        )


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main(*map(int, sys.argv[1:2]))
