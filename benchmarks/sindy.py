"""Coefficient error and time beside PySINDy, on the same noisy orbits of Duffing's oscillator.

python benchmarks/sindy.py [REPLICATIONS]

PySINDy is given every advantage that needs the truth: each row shows its best threshold and window.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import pysindy as ps
from orbits import HAMILTONIAN, SYSTEM, decide, orbits
from threadpoolctl import threadpool_limits
from timing import heading, show

T = np.arange(400) * 0.05
THRESHOLDS = (0.0, 0.03, 0.1)
HALF_WIDTHS = (0.5, 1.0, 2.0)
CASES = [(0.0, 0.01), (0.0, 0.05), (0.02, 0.01), (0.02, 0.05)]

Method = Callable[[np.ndarray], np.ndarray]


def ours(x: np.ndarray) -> np.ndarray:
    return decide(T, x).theta


def plain(threshold: float, x: np.ndarray) -> np.ndarray:
    return _fitted(ps.STLSQ(threshold, alpha=0), ps.PolynomialLibrary(3), x)


def weak(threshold: float, half_width: float, x: np.ndarray) -> np.ndarray:
    # PySINDy places its windows with NumPy's global generator.
    np.random.seed(0)  # noqa: NPY002
    terms = ps.PolynomialLibrary(3)
    library = ps.WeakPDELibrary(terms, spatiotemporal_grid=T, K=100, H_xt=half_width)
    return _fitted(ps.STLSQ(threshold, alpha=0), library, x)


def constrained(threshold: float, x: np.ndarray) -> np.ndarray:
    optimizer = ps.ConstrainedSR3(
        reg_weight_lam=threshold**2 / 2,
        constraint_lhs=np.asarray(HAMILTONIAN.constraints),
        constraint_rhs=np.asarray(HAMILTONIAN.target),
        equality_constraints=True,
    )
    return _fitted(optimizer, ps.PolynomialLibrary(3), x)


def _fitted(optimizer: object, library: object, x: np.ndarray) -> np.ndarray:
    """PySINDy orders the monomials of two states as ``features.polynomial`` does."""
    return ps.SINDy(optimizer, library).fit(list(x), t=[T] * len(x)).coefficients().ravel()


def score(method: Method, data: np.ndarray, truth: np.ndarray) -> tuple[float, float, float]:
    """The mean length of the coefficients' error, its standard error, and processor time in ms."""
    errors, times = [], []
    for x in data:
        start = time.process_time()
        errors.append(np.linalg.norm(method(x) - truth))
        times.append(1000 * (time.process_time() - start))
    return np.mean(errors), np.std(errors, ddof=1) / np.sqrt(len(data)), np.median(times)


def main(replications: int = 10) -> None:
    methods: dict[str, list[Method]] = {
        "spade-jax": [ours],
        "PySINDy, plain": [partial(plain, threshold) for threshold in THRESHOLDS],
        "PySINDy, constrained": [partial(constrained, cut) for cut in THRESHOLDS],
        "PySINDy, weak form, no threshold": [partial(weak, 0.0, half) for half in HALF_WIDTHS],
        "PySINDy, weak form": [partial(weak, *pair) for pair in product(THRESHOLDS, HALF_WIDTHS)],
    }
    rng, cases = np.random.default_rng(0), []
    for damping, noise in CASES:
        exact = orbits(T, damping)
        data = rng.normal(exact, noise, (replications, *exact.shape))
        cases.append((data, np.asarray(SYSTEM.theta(damping))))
    heading(["Method", *(f"damping {d:g}, noise {n:g}" for d, n in CASES), "ms a fit"])
    for name, variants in methods.items():
        best = [min(score(method, *case) for method in variants) for case in cases]
        errors = [f"{mean:.4f} ± {se:.4f}" for mean, se, _ in best]
        show(name, *errors, float(np.median([ms for *_, ms in best])))


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main(*map(int, sys.argv[1:2]))
