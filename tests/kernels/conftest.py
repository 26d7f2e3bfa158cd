from typing import NamedTuple

import jax
import numpy as np
import pytest
import statsmodels.api as sm

from spade_jax import kernels


class Regression(NamedTuple):
    """A correlated design, and an affine prior ``R @ theta = r`` that ``inside`` obeys."""

    Phi: np.ndarray
    noise: np.ndarray
    R: np.ndarray
    r: np.ndarray
    inside: np.ndarray
    prior: kernels.Prior

    def response(self, violation=0.0):
        return self.Phi @ (self.inside + violation * self.R[0]) + self.noise

    def free(self, z):
        return sm.OLS(z, self.Phi).fit()

    def restricted(self, z, R, r):
        """Restricted least squares, from Lagrange's equations."""
        system = np.block([[self.Phi.T @ self.Phi, R.T], [R, np.zeros((len(R), len(R)))]])
        return np.linalg.solve(system, np.concatenate([self.Phi.T @ z, r]))[: R.shape[1]]


@pytest.fixture(scope="session")
def regression():
    rng = np.random.default_rng(0)
    Phi = rng.normal(size=(40, 5)) @ (np.eye(5) + 0.3 * rng.normal(size=(5, 5)))
    R, inside = rng.normal(size=(2, 5)), rng.normal(size=5)
    prior = kernels.Prior.from_constraints(R, R @ inside)
    return Regression(Phi, rng.normal(size=40), R, R @ inside, inside, prior)


@pytest.fixture(scope="session")
def spade():
    """One jitted ``spade`` for all tests, so that each variant compiles once."""
    return jax.jit(kernels.spade, static_argnames=("alpha", "gate", "geometry", "solver"))
