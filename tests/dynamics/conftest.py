from typing import NamedTuple

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spade_jax as sj

STARTS = [[0.5, 0], [0, 1], [-1, 0.5], [0.5, -1.5], [1.5, 0]]


class Duffing(NamedTuple):
    basis: sj.features.Basis
    prior: sj.Prior
    theta: np.ndarray
    t: np.ndarray
    x: np.ndarray


@pytest.fixture(scope="session")
def solve():
    """SciPy's solution of ``x' = field(t, *x)``, with a row per time."""

    def solution(field, start, t):
        span, tolerances = (t[0], t[-1]), {"rtol": 1e-10, "atol": 1e-12}
        return solve_ivp(lambda s, x: field(s, *x), span, start, "DOP853", t, **tolerances).y.T

    return solution


@pytest.fixture(scope="session")
def duffing(solve):
    basis, t = sj.features.polynomial("q, p", 3), np.arange(400) * 0.05
    x = np.array([solve(lambda _, q, p: [p, -q - q**3], start, t) for start in STARTS])
    theta = [{"q[p]": 1, "p[q]": -1, "p[q**3]": -1}.get(name, 0) for name in basis.names]
    return Duffing(basis, sj.priors.hamiltonian(basis), np.array(theta), t, x)


@pytest.fixture
def noisy():
    rng = np.random.default_rng(0)
    return lambda x, level=0.01: x + np.multiply(level, rng.normal(size=np.shape(x)))
