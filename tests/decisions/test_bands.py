"""Confidence and prediction bands, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import spade_jax as sj

PRIOR = sj.Prior.from_constraints(np.eye(4)[2:])
NEW = np.array([[1.0, 0.3, -2, 4], [1, 5, 0, 0], [0, 1, 1, 1]])


def ends(band):
    return band[["lower", "upper"]].to_numpy()


@pytest.mark.parametrize(("estimate", "kept"), [("free", 4), ("hard", 2)])
def test_weighted_bands_are_those_of_the_regression(regression, estimate, kept):
    (Phi, z), weights = regression(), np.linspace(0.1, 5, 60)
    result = sj.fit(Phi, z, PRIOR, weights=weights)
    right = sm.WLS(z, Phi[:, :kept], weights).fit().get_prediction(NEW[:, :kept], weights=[2, 3, 1])
    mean = result.predict(NEW, estimate, interval="confidence", alpha=0.1)
    single = result.predict(NEW, estimate, interval="prediction", weights=[2, 3, 1])
    np.testing.assert_allclose(ends(mean), right.conf_int(alpha=0.1))
    np.testing.assert_allclose(ends(single), right.conf_int(obs=True))
    np.testing.assert_array_equal(mean["fit"], result.predict(NEW, estimate))


def test_a_band_follows_the_covariance_of_each_response(regression):
    Phi, z = regression()
    Z = np.column_stack([z, 10 * z[::-1]])
    band = sj.fit(Phi, Z, "z0[1] = 0", covariance="hc3").predict(NEW, "free", interval="confidence")
    right = sm.OLS(Z[:, 1], Phi).fit(cov_type="HC3", use_t=True).get_prediction(NEW).conf_int()
    np.testing.assert_allclose([band["lower"]["z1"], band["upper"]["z1"]], right.T)


def test_known_errors_give_a_normal_band(regression):
    Phi, z = regression()
    band = sj.fit(Phi, z, PRIOR, errors=0.5).predict(NEW, "free", interval="prediction", errors=2)
    variances = 0.25 * np.sum(NEW @ np.linalg.inv(Phi.T @ Phi) * NEW, axis=1) + 4
    np.testing.assert_allclose(band["upper"] - band["fit"], stats.norm.isf(0.025) * variances**0.5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"interval": "confidence"}, "no interval"),
        ({"estimate": "free", "interval": "prediction"}, "Give weights"),
        ({"estimate": "free", "interval": "mean"}, "'confidence'"),
        ({"estimate": "free", "interval": "confidence", "weights": 1}, "Leave them out"),
    ],
)
def test_a_band_that_cannot_be_given_is_refused(regression, keywords, message):
    with pytest.raises(ValueError, match=message):
        sj.fit(*regression(), PRIOR, weights=np.linspace(0.1, 5, 60)).predict(NEW, **keywords)
