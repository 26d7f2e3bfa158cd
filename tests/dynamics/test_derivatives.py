import jax
import numpy as np
import pytest

from spade_jax.dynamics import from_derivatives
from spade_jax.features import from_terms

BASIS = from_terms("q, p", "q, p")
X = np.random.default_rng(1).normal(size=(500, 2))
TRACED = jax.jit(lambda x, rates: from_derivatives(BASIS, x, rates))


def test_unequal_noise_is_evened_out_and_equal_noise_is_left(noisy):
    Phi, z = from_derivatives(BASIS, X, noisy(X[:, ::-1], [0.01, 1]))
    spreads = (z - Phi @ [0, 1, 1, 0]).reshape(2, -1).std(axis=1)
    np.testing.assert_allclose(spreads, 1, rtol=0.02)
    rates = noisy(X)
    np.testing.assert_array_equal(from_derivatives(BASIS, X, rates)[1], rates.T.ravel())


def test_it_can_be_traced():
    Phi, _ = jax.jit(lambda x: from_derivatives(BASIS, x, x))(X)
    np.testing.assert_allclose(Phi, np.kron(np.eye(2), X), rtol=1e-6)


def test_a_missing_derivative_is_named():
    with pytest.raises(ValueError, match="'dp/dt' is nan in row 0"):
        from_derivatives(BASIS, X, X * [1, np.nan])


@pytest.mark.parametrize("noise", [[0.01, 1], [1, 1], [0, 1], [0, 0]])
def test_it_gives_the_same_under_jit(noise, x64):
    rates = X[:, ::-1] + noise * np.random.default_rng(0).normal(size=X.shape)
    traced = TRACED(X, rates)
    for found, right in zip(traced, from_derivatives(BASIS, X, rates), strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-10)
