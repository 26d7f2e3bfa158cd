import jax
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import spade_jax as sj
from spade_jax.decisions._regression import least_squares as reduction

R, r = np.array([[0.0, 1, 1, 0], [0, 1, -2, 1]]), np.array([1.0, 0.2])
PRIOR = sj.Prior.from_constraints(R, r)

seeds = st.integers(0, 1000)


def exponents(count):
    return st.lists(st.floats(-8, 14), min_size=count, max_size=count).map(np.array)


def assert_same(result, reference, theta=None):
    assert result.f_statistic == pytest.approx(reference.f_statistic, rel=1e-8)
    np.testing.assert_allclose(result.theta if theta is None else theta, reference.theta, 0, 1e-9)


@pytest.mark.parametrize("rows", [5, 60, 3 * reduction.CHUNK_ROWS + 1])
@pytest.mark.parametrize("offset", [0, 1e4])
def test_agrees_with_statsmodels(regression, rows, offset):
    Phi, z = regression(rows=rows)
    Phi[:, 1] += offset
    result, free = sj.fit(Phi, z, PRIOR), sm.OLS(z, Phi).fit(method="qr")
    test = free.f_test((R, r))
    basis, point = linalg.null_space(R), np.linalg.lstsq(R, r)[0]
    hard = sm.OLS(z - Phi @ point, Phi @ basis).fit(method="qr")
    assert (result.df_num, result.df_den) == (2, rows - 4)
    assert (result.f_statistic, result.p_value) == pytest.approx((test.fvalue, test.pvalue), 1e-5)
    assert result.sigma2 == pytest.approx(free.scale)
    np.testing.assert_allclose(result.theta_free, free.params, rtol=1e-8)
    np.testing.assert_allclose(result.se_free, free.bse, rtol=1e-6)
    np.testing.assert_allclose(result.theta_hard, point + basis @ hard.params, rtol=1e-7)
    # statsmodels' own covariance inverts the Gram matrix, which loses digits at the offset.
    variances = hard.scale * np.sum((basis @ np.linalg.pinv(Phi @ basis)) ** 2, axis=1)
    np.testing.assert_allclose(result.se_hard**2, variances, rtol=1e-5)


def test_gate_imposes_a_kept_prior_and_shrinks_a_rejected_one(regression):
    Phi, z = regression()
    rejected = sj.fit(Phi, z, PRIOR)
    kept = sj.fit(Phi, z, PRIOR, alpha=rejected.p_value / 2)
    ungated = sj.fit(Phi, z, PRIOR, alpha=rejected.p_value / 2, gate=False)
    share = 1 - 1 / rejected.f_statistic
    expected = kept.theta_hard + share * (kept.theta_free - kept.theta_hard)
    assert (rejected.rejected, kept.rejected, ungated.rejected) == (True, False, False)
    assert (rejected.shrinkage, kept.shrinkage) == pytest.approx((share, 0))
    np.testing.assert_allclose([rejected.theta, ungated.theta], [expected, expected])
    np.testing.assert_allclose(R @ kept.theta, r, atol=1e-14)


@pytest.mark.parametrize("covariance", ["nonrobust", "HC1"])
def test_euclidean_geometry_is_in_the_users_units(regression, covariance):
    Phi, z = regression(theta=(1, 0.5, 0.5, -0.4))
    Phi, z = Phi * [1, 3, 0.2, 40], 2 * z
    free = sm.OLS(z, Phi).fit(cov_type=covariance)
    block = np.linalg.pinv(R) @ (R @ free.params - r)
    share = 1 - np.trace(np.linalg.pinv(R) @ R @ free.cov_params()) / (block @ block)
    kind = covariance.replace("nonrobust", "classical")
    result = sj.fit(Phi, z, PRIOR, geometry="euclidean", covariance=kind)
    assert 0 < result.shrinkage == pytest.approx(share)
    np.testing.assert_allclose(result.theta, free.params - (1 - share) * block)


@given(seeds, exponents(4), st.floats(-100, 100), st.sampled_from(["classical", "hc3"]))
def test_units_do_not_matter(regression, seed, powers, response_power, covariance):
    Phi, z = regression(seed)
    units, unit = 10**powers, 10**response_power
    prior = sj.Prior.from_constraints(R * units, r * unit)
    result = sj.fit(Phi * units, z * unit, prior, covariance=covariance)
    assert_same(result, sj.fit(Phi, z, PRIOR, covariance=covariance), result.theta * units / unit)


@given(seeds, st.permutations(range(4)), exponents(2))
def test_order_of_terms_and_scale_of_rows_do_not_matter(regression, seed, order, powers):
    Phi, z = regression(seed)
    prior = sj.Prior.from_constraints(R[:, order] * 10 ** powers[:, None], r * 10**powers)
    result = sj.fit(Phi[:, order], z, prior)
    assert_same(result, sj.fit(Phi, z, PRIOR), result.theta[np.argsort(order)])


@given(seeds, exponents(4))
def test_a_basis_in_any_units_equals_its_constraints(regression, seed, powers):
    Phi, z = regression(seed)
    units, mixing = 10**powers, np.random.default_rng(seed).normal(size=(2, 3))
    basis = linalg.null_space(R) @ mixing / units[:, None]
    result = sj.fit(Phi * units, z, sj.Prior.from_basis(basis, np.linalg.lstsq(R, r)[0] / units))
    assert_same(result, sj.fit(Phi, z, PRIOR), result.theta * units)


def test_redundant_constraints_count_by_rank(regression):
    Phi, z = regression()
    mixing = np.array([[1, 0], [0, 1], [0.3, 0.7], [0, 0]])
    result = sj.fit(Phi, z, sj.Prior.from_constraints(mixing @ R, mixing @ r))
    assert result.df_num == 2
    assert_same(result, sj.fit(Phi, z, PRIOR))


@pytest.mark.parametrize("covariance", ["classical", "hc3"])
def test_no_constraints_and_all_of_them(regression, covariance):
    Phi, z = regression(luck=0.3)
    none = sj.fit(Phi, z, sj.Prior.from_constraints(np.zeros((0, 4))), covariance=covariance)
    assert (none.df_num, none.p_value, none.rejected) == (0, 1, False)
    np.testing.assert_allclose(none.theta, np.linalg.lstsq(Phi, z)[0])
    assert "nothing to test" in str(none)
    point = [1.0, 0.5, 0.2, -0.4]
    every = sj.fit(Phi, z, sj.Prior.from_constraints(np.eye(4), point), covariance=covariance)
    free = sm.OLS(z, Phi).fit(cov_type=covariance.replace("classical", "nonrobust"))
    assert every.f_statistic == pytest.approx(free.f_test((np.eye(4), point)).fvalue)
    assert (every.theta.tolist(), every.se_hard.tolist()) == (point, [0] * 4)


@given(
    seeds,
    exponents(4),
    st.sampled_from([5, 60, 2 * reduction.CHUNK_ROWS]),
    st.sampled_from(["classical", "hc1"]),
)
def test_noise_free_data_get_no_verdict_from_rounding(regression, seed, powers, rows, covariance):
    units = 10**powers
    prior = sj.Prior.from_constraints(R * units, r)
    for shift, broken in (0, False), (1e-9, True):
        Phi, z = regression(seed, rows, theta=(1.0, 0.7 + shift, 0.3, 0.1), sigma=0)
        result = sj.fit(Phi * units, z, prior, covariance=covariance)
        assert (result.noise_free, result.rejected) == (True, broken)
        assert (result.p_value, result.shrinkage) == (1 - broken, broken)
        assert ("holds exactly" in str(result)) != broken


def test_a_response_of_zeros_obeys_a_homogeneous_prior(regression):
    Phi, z = regression()
    assert not sj.fit(Phi, 0 * z, sj.Prior.from_constraints(R)).rejected
    assert sj.fit(Phi, 0 * z, PRIOR).rejected


def test_works_in_float64_and_returns_numpy(regression):
    Phi, z = (values.astype(np.float32) for values in regression())
    result = sj.fit(jax.numpy.asarray(Phi), z.tolist(), PRIOR)
    assert (type(result.theta), result.theta.dtype) == (np.ndarray, np.float64)
    assert not jax.config.jax_enable_x64
    exact = np.linalg.lstsq(Phi.astype(float), z.astype(float))[0]
    np.testing.assert_allclose(result.theta_free, exact, rtol=1e-12)


def test_rows_level_and_names_do_not_recompile(regression, caplog):
    sj.fit(*regression(rows=30), PRIOR)
    with jax.log_compiles():
        sj.fit(*regression(rows=31), sj.Prior.from_constraints(R[::-1], names="abcd"), alpha=0.013)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize("constant", [1e12, -1e14])
@pytest.mark.parametrize(
    ("terms", "prior"), [("1, C(g)", "[C(g)] = 0"), ("a, b, c", "[a] = [b] = [c]")]
)
def test_a_large_constant_in_the_response_costs_no_digits(constant, terms, prior):
    g = np.arange(60) % 3
    y = constant + (0.2 * g + np.random.default_rng(0).normal(size=60) / 4)
    data = {"g": g, "y": y, "a": g == 0, "b": g == 1, "c": g == 2}
    result, right = sj.fit_table(data, "y", terms, prior), y - constant
    anova = stats.f_oneway(*(right[g == own] for own in range(3)))
    assert result.f_statistic == pytest.approx(anova.statistic, rel=1e-10)
    assert result.theta_hard[0] == pytest.approx(constant + right.mean(), rel=1e-15)


def test_a_large_constant_leaves_an_exact_fit_exact_and_moves_a_bound(regression):
    Phi, z = regression()
    exact = sj.fit(Phi, Phi @ [1e9, 0.5, 0.2, 0.1], "theta[1] = 0.5")
    assert (exact.noise_free, exact.rejected) == (True, False)
    prior = sj.priors.inequalities([1, 0, 0, 0], 1e7 + 1.2)
    near = sj.fit(Phi, z, sj.priors.inequalities([1, 0, 0, 0], 1.2))
    assert sj.fit(Phi, z + 1e7, prior).p_value == pytest.approx(near.p_value, rel=1e-6)
