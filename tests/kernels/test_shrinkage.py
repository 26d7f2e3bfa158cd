import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from spade_jax import kernels

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")

held_out = jax.jit(jax.value_and_grad(kernels.held_out_weight, argnums=2))


def test_steins_weight_and_its_slope():
    summarise_test = jax.jit(jax.vmap(jax.value_and_grad(kernels.stein_weight)))
    weights, slopes = summarise_test(np.array([0, 0.5, 4, np.inf]))
    assert_allclose(weights, [0, 0, 0.75, 1])
    assert_allclose(slopes, [0, 0, 1 / 16, 0])


@pytest.mark.parametrize("violation", [-1.0, 0.4, 2.0])
def test_the_held_out_weight_is_bounded_least_squares(regression, violation):
    Phi, z, hard = regression.Phi, regression.response(violation), regression.inside
    best = lsq_linear(Phi @ regression.R[:1].T, z - Phi @ hard, (0, 1), method="bvls").x[0]
    assert_allclose(held_out(Phi, z, hard + regression.R[0], hard)[0], best, atol=1e-12)


def test_equal_fits_have_weight_zero_and_a_finite_gradient(regression):
    weight, slope = held_out(regression.Phi, regression.noise, regression.inside, regression.inside)
    assert weight == 0
    assert np.isfinite(slope).all()
