from itertools import permutations

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.multitest import multipletests

from spade_jax import kernels
from spade_jax.kernels import Prior, Status

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")

UNIT = np.eye(5)


@jax.jit(static_argnames="method")
def discover(Phi, z, laws, q, method="bh"):
    return kernels.discover(kernels.cholesky_factor(Phi, z), laws, q, method)


def zeros_at(*pairs):
    return [Prior.from_constraints(UNIT[list(pair)]) for pair in pairs]


@pytest.mark.parametrize("method", ["bh", "by"])
def test_step_up_agrees_with_scipy_ties_included(method):
    p_values = np.round(np.random.default_rng(0).uniform(size=(300, 7)) ** 3, 2)
    found = jax.jit(jax.vmap(lambda p: kernels.step_up(p, 0.103, method)))(p_values)
    expected = stats.false_discovery_control(p_values, axis=1, method=method) <= 0.103
    assert_array_equal(found, expected)
    assert len(set(expected.sum(axis=1))) > 5


def test_the_example_of_benjamini_and_hochberg(public_data):
    p_values = np.loadtxt(public_data / "bh1995.csv", skiprows=1)
    assert jax.jit(kernels.step_up)(p_values, 0.05).sum() == 4


@pytest.mark.parametrize("method", ["bh", "by"])
def test_tests_and_discoveries_agree_with_statsmodels(regression, method):
    pairs = [(0, 1), (2, 3), (3, 4)]
    z = regression.Phi @ [1.5, 0, 0, 0, 1] + regression.noise
    p_values = [regression.free(z).f_test(UNIT[list(pair)]).pvalue for pair in pairs]
    counts = set()
    for q in np.geomspace(1e-8, 0.9, 60):
        result = discover(regression.Phi, z, zeros_at(*pairs), q, method=method)
        assert_array_equal(result.relaxed, multipletests(p_values, q, f"fdr_{method}")[0])
        counts.add(int(result.relaxed.sum()))
    assert len(counts) > 2
    assert_allclose(result.p_values, p_values, rtol=1e-8)


def test_kept_laws_hold_and_a_relaxed_one_is_shrunk(regression):
    z = regression.Phi @ [1, -1, 0, 0, 0] + regression.noise
    result = discover(regression.Phi, z, zeros_at((0, 1), (2, 3), (3, 4)), 0.1, method="bh")
    weight = 1 - 1 / regression.free(z).f_test(UNIT[:2]).fvalue
    assert (result.relaxed.tolist(), result.status) == ([True, False, False], Status.OK)
    assert_allclose(result.shrinkage, [weight, 0, 0])
    kept = np.linalg.lstsq(regression.Phi[:, :2], z)[0]
    assert_allclose(result.theta, [*(weight * kept), 0, 0, 0], atol=1e-12)


def test_each_relaxed_law_gets_its_own_weight(regression):
    z = regression.Phi @ [3, -3, 5, 0, 0] + regression.noise
    laws = zeros_at((0, 1), (2, 3), (3, 4))
    result = discover(regression.Phi, z, laws, 0.01, method="bh")
    assert result.relaxed.tolist() == [True, True, False]
    # The kept law overlaps the second, and wins where it does.
    kept = np.linalg.lstsq(regression.Phi[:, :3], z)[0]
    assert_allclose(
        result.theta, [*(np.asarray(result.shrinkage)[[0, 0, 1]] * kept), 0, 0], atol=1e-12
    )


@pytest.mark.parametrize(
    "theta", [[0, 0, 0, 0, 1], [1, 0, 0, 0, 0], [0, 1, 0, 0, 0], [2, 1, 1, 1, 1]]
)
def test_the_order_of_overlapping_laws_does_not_matter(regression, theta):
    z, laws = regression.Phi @ theta + regression.noise, zeros_at((0, 1), (1, 2), (2, 3))
    expected = discover(regression.Phi, z, laws, 0.1, method="bh")
    assert expected.status == Status.OK
    for order in map(list, permutations(range(3))):
        result = discover(regression.Phi, z, [laws[i] for i in order], 0.1, method="bh")
        assert_array_equal(result.relaxed, np.asarray(expected.relaxed)[order])
        assert_allclose(result.theta, expected.theta, atol=1e-11)


@pytest.mark.parametrize("violation", [0.0, 0.5])
def test_one_law_is_the_single_decision_even_if_repeated(regression, spade, violation):
    z = regression.response(violation)
    single = spade(regression.Phi, z, regression.prior, solver="cholesky")
    for laws in ([regression.prior], [regression.prior] * 3):
        result = discover(regression.Phi, z, laws, 0.05, method="bh")
        assert result.relaxed.tolist() == [single.rejected] * len(laws)
        assert_allclose(result.theta, single.theta, rtol=1e-10)


def test_kept_laws_that_contradict_each_other_are_singular(regression):
    laws = [*zeros_at((0, 1), (2, 3)), Prior.from_constraints(UNIT[:2], [0, 0.01])]
    result = discover(regression.Phi, regression.noise, laws, 0.01, method="bh")
    assert (result.relaxed.any(), result.status) == (False, Status.SINGULAR)
    assert np.isnan(result.theta).all()


def test_a_singular_design_discovers_nothing(regression):
    Phi, laws = regression.Phi[:, [0, 1, 2, 3, 3]], zeros_at((0, 1), (2, 3), (3, 4))
    result = discover(Phi, regression.noise, laws, 0.1, method="bh")
    assert (result.relaxed.any(), result.status) == (False, Status.SINGULAR)
    assert np.isnan([*result.theta, *result.p_values, *result.shrinkage]).all()


@pytest.mark.parametrize(
    ("q", "method", "message"), [(0.1, "holm", "Choose 'bh'"), (10, "bh", "q is 10")]
)
def test_refusals(q, method, message):
    with pytest.raises(ValueError, match=message):
        kernels.step_up(np.ones(2), q, method)
