import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

import spade_jax as sj

R, r = np.array([[0.0, 1, 1, 0], [0, 1, -2, 1]]), np.array([1.0, 0.2])
PRIOR = sj.Prior.from_constraints(R, r)
GROUPS = np.arange(60) % 7


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({}, {}),
        *(({"covariance": f"hc{k}"}, {"cov_type": f"HC{k}"}) for k in range(4)),
        ({"covariance": "hac"}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}),
        ({"covariance": "hac", "lags": 0}, {"cov_type": "HC0"}),
        ({"covariance": "hac", "lags": 59}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 59}}),
        *(
            (
                {"covariance": "cluster", "clusters": [f"site {group}" for group in groups]},
                {"cov_type": "cluster", "cov_kwds": {"groups": groups}},
            )
            for groups in (GROUPS, np.arange(60) % 3)
        ),
    ],
)
def test_covariances_agree_with_statsmodels(regression, options, theirs, weighted):
    Phi, z = regression()
    weights = np.linspace(0.1, 5, 60) if weighted else None
    result = sj.fit(Phi, z, PRIOR, weights=weights, **options)
    free = sm.WLS(z, Phi, 1.0 if weights is None else weights).fit(use_t=True, **theirs)
    test = free.f_test((R, r))
    assert (result.df_num, result.df_den) == (test.df_num, test.df_denom)
    assert (result.f_statistic, result.p_value) == pytest.approx((test.fvalue, test.pvalue))
    assert result.sigma2 == pytest.approx(free.scale)
    np.testing.assert_allclose([result.theta_free, result.se_free], [free.params, free.bse])
    np.testing.assert_allclose(result.theta_hard, sj.fit(Phi, z, PRIOR, weights=weights).theta_hard)


def test_hac_needs_no_spare_rows_after_the_data(regression):
    Phi, z = regression(rows=256)
    free = sm.OLS(z, Phi).fit(cov_type="HAC", cov_kwds={"maxlags": 9})
    np.testing.assert_allclose(sj.fit(Phi, z, PRIOR, covariance="hac", lags=9).se_free, free.bse)


def test_a_row_of_weight_zero_is_no_observation(regression):
    Phi, z = regression()
    used = GROUPS > 0
    result = sj.fit(Phi, z, PRIOR, weights=used, covariance="cluster", clusters=GROUPS)
    expected = sj.fit(Phi[used], z[used], PRIOR, covariance="cluster", clusters=GROUPS[used])
    found, right = (jax.tree.leaves(own.to_dict()) for own in (result, expected))
    assert found == [pytest.approx(x, rel=1e-9) if isinstance(x, float) else x for x in right]


def test_a_constraint_that_the_clusters_cannot_measure_is_refused(regression):
    Phi = (GROUPS[:, None] % 4 == np.arange(4)).astype(float)
    Phi[GROUPS > 3] = [1, 0, 0, 0]
    with pytest.raises(ValueError, match="cluster covariance is singular"):
        sj.fit(Phi, regression()[1], PRIOR, covariance="cluster", clusters=GROUPS)


class TestSeveralResponses:
    @pytest.fixture
    def data(self):
        rng = np.random.default_rng(0)
        Phi = np.column_stack([np.ones(30), rng.normal(size=30)])
        return Phi, Phi @ [[1, 2], [0.5, 0.5]] + rng.normal(size=(30, 2)) * [0.01, 3]

    def test_equal_means_is_welchs_test(self, data):
        z = data[1] * [100, 1]
        result = sj.fit(np.ones((30, 1)), z, sj.Prior.from_constraints([1, -1], 98))
        welch = stats.ttest_ind(z[:, 0] - 98, z[:, 1], equal_var=False)
        found = (result.f_statistic, result.p_value, result.df_den)
        assert found == pytest.approx((welch.statistic**2, welch.pvalue, welch.df))

    @pytest.mark.parametrize("covariance", ["classical", "hc3"])
    @pytest.mark.parametrize("response", [0, 1])
    def test_a_prior_on_one_response_ignores_the_other(self, data, response, covariance):
        Phi, z = data
        alone = sm.OLS(z[:, response], Phi).fit(
            cov_type=covariance.replace("classical", "nonrobust")
        )
        result = sj.fit(Phi, z, f"z{response}[1] = 0.5", covariance=covariance)
        assert result.p_value == pytest.approx(alone.f_test(([0, 1], 0.5)).pvalue)
        assert result.sigma2[response] == pytest.approx(alone.scale)
        np.testing.assert_allclose(result.se_free.reshape(2, 2)[response], alone.bse)

    def test_a_shared_slope_is_weighted_by_precision(self, data):
        Phi, z = data
        fits = [sm.OLS(column, Phi).fit() for column in z.T]
        slope = np.average([f.params[1] for f in fits], weights=[1 / f.scale for f in fits])
        np.testing.assert_allclose(sj.fit(Phi, z, "z0[1] = z1[1]").theta_hard[[1, 3]], slope)

    def test_a_sandwich_allows_for_correlated_responses(self, data):
        Phi, z = data
        z = z @ [[1, 100], [0.5, 1]]
        stacked = sm.OLS(z.T.ravel(), linalg.block_diag(Phi, Phi)).fit(
            cov_type="cluster", cov_kwds={"groups": np.arange(60) % 30, "use_correction": False}
        )
        result = sj.fit(Phi, z, "z0[1] = z1[1]", covariance="hc0")
        assert result.f_statistic == pytest.approx(stacked.f_test([0, 1, 0, -1]).fvalue)

    @pytest.mark.parametrize("covariance", ["classical", "hc3"])
    def test_an_exact_response_acts_as_known(self, data, covariance):
        Phi, z = data
        z[:, 0] = Phi @ [1, 0.5]
        result = sj.fit(Phi, z, "z0[1] = z1[1]", covariance=covariance)
        alone = sj.fit(Phi, z[:, 1], "theta[1] = 0.5", covariance=covariance)
        assert result.p_value == pytest.approx(alone.p_value)
        np.testing.assert_allclose(result.theta_hard, [1, 0.5, *alone.theta_hard])
        verdicts = [sj.fit(Phi, z, f"z0[1] = {v}", covariance=covariance) for v in (0.5, 0.5001)]
        assert [verdict.rejected for verdict in verdicts] == [False, True]

    def test_exact_responses_get_an_exact_verdict(self, data):
        Phi, _ = data
        for slope, p_value in (0.5, 1), (0.5 + 1e-9, 0):
            assert sj.fit(Phi, Phi @ [[1, 2e3], [0.5, slope]], "z0[1] = z1[1]").p_value == p_value
