import numpy as np
import pytest


@pytest.fixture(scope="session")
def regression():
    """Makes ``(Phi, z)`` with a constant and three correlated terms: few shapes, few compiles."""

    def make(seed=0, rows=60, theta=(1.0, 0.5, 0.2, -0.4), sigma=0.5, luck=1.0):
        """``luck`` scales the free fit's error, for verdicts that must not hang on the seed."""
        rng = np.random.default_rng(seed)
        Phi = np.column_stack([np.ones(rows), rng.normal(size=(rows, 3)).cumsum(axis=1)])
        noise = sigma * rng.normal(size=rows)
        return Phi, Phi @ (theta + (luck - 1) * np.linalg.lstsq(Phi, noise)[0]) + noise

    return make
