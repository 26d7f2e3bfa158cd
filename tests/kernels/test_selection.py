import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spade_jax import kernels
from spade_jax.kernels import Prior, Status

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")


@jax.jit
def select(Phi, z, chain, alpha):
    return kernels.select(kernels.cholesky_factor(Phi, z), chain, alpha)


@pytest.fixture(scope="module")
def rows(regression):
    """Nested constraints: all three rows, then the first alone."""
    return np.vstack([regression.R, np.ones(5)])


@pytest.fixture(scope="module")
def chain(regression, rows):
    return [Prior.from_constraints(R, R @ regression.inside) for R in (rows, rows[:1])]


@pytest.mark.parametrize(("miss", "selected"), [([0, 0, 0], 0), ([0, 2, 2], 1), ([2, 0, 0], 2)])
def test_select_then_shrink_agrees_with_statsmodels(regression, rows, chain, miss, selected):
    z = regression.response() + regression.Phi @ np.linalg.pinv(rows) @ miss
    result, ols = select(regression.Phi, z, chain, 0.05), regression.free(z)
    laws = [(R, R @ regression.inside) for R in (rows, rows[:1])]
    fits = [*(regression.restricted(z, *law) for law in laws), ols.params]
    expected, weight = fits[0], 0
    if selected:
        step = fits[selected] - fits[selected - 1]
        gained = [2, 1][selected - 1]
        weight = 1 - gained * ols.scale / np.sum((regression.Phi @ step) ** 2)
        expected = fits[selected - 1] + weight * step
    assert (result.selected, result.status) == (selected, Status.OK)
    assert_allclose(result.p_values, [ols.f_test(law).pvalue for law in laws], rtol=1e-8)
    assert_allclose(result.shrinkage, weight, rtol=1e-10)
    assert_allclose(result.theta, expected, rtol=1e-10)


def test_the_level_is_shared_with_the_free_model(regression, chain):
    data = (regression.Phi, regression.response(0.15), chain)
    threshold = 3 * float(select(*data, 0.05).p_values[0])
    assert select(*data, 0.999 * threshold).selected == 0
    assert select(*data, 1.001 * threshold).selected > 0


@pytest.mark.parametrize("violation", [0.0, 0.5])
def test_a_chain_of_one_is_the_single_decision(regression, spade, violation):
    z = regression.response(violation)
    single = spade(regression.Phi, z, regression.prior, solver="cholesky")
    result = select(regression.Phi, z, [regression.prior], 0.1)
    assert result.selected == single.rejected
    assert_allclose(result.theta, single.theta, rtol=1e-12)


def test_a_singular_design_selects_no_numbers(regression, chain):
    result = select(regression.Phi[:, [0, 1, 2, 3, 3]], regression.noise, chain, 0.05)
    assert result.status == Status.SINGULAR
    assert np.isnan([*result.theta, *result.p_values, result.shrinkage]).all()


@pytest.mark.parametrize(("length", "alpha", "message"), [(0, 0.05, "empty"), (2, 2, "alpha is 2")])
def test_refusals(regression, chain, length, alpha, message):
    factor = jax.eval_shape(kernels.cholesky_factor, regression.Phi, regression.noise)
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda f: kernels.select(f, chain[:length], alpha), factor)
