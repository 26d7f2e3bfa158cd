import jax
import numpy as np
import pytest
import statsmodels.api as sm

from spade_jax.lookup import resolve
from spade_jax.montecarlo import Point
from spade_jax.studies.covariance import NOISES, trial

ROWS, SETS = 20, 4000
# At a level of one half, a wrong statistic or degrees of freedom changes many verdicts.
SETTINGS = {"samples": ROWS, "terms": 3, "constraints": 2, "cluster_size": 4, "alpha": 0.5}
SETTINGS |= {"variance_slope": 1.0, "correlation": 0.5}
THEIRS = {
    "classical": {},
    **{f"hc{number}": {"cov_type": f"HC{number}"} for number in range(4)},
    "hac": {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(ROWS) // 4}},
}


@pytest.fixture(scope="module")
def outputs():
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), SETS)
        run = jax.jit(lambda keys: jax.lax.map(lambda key: trial(key, Point(SETTINGS)), keys))
        return jax.device_get(run(keys))


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


@pytest.mark.parametrize("covariance", THEIRS)
def test_verdicts_agree_with_statsmodels(outputs, covariance):
    for noise in NOISES:
        for index, data in enumerate(outputs["details"][noise][:15]):
            model = sm.OLS(data[:, -1], sm.add_constant(data[:, :-1]))
            test = model.fit(use_t=True, **THEIRS[covariance]).f_test(np.eye(3)[1:])
            assert outputs[noise][covariance][index] == (test.pvalue < SETTINGS["alpha"])


def test_the_classical_test_is_exact_under_equal_noise(outputs):
    assert_mean(outputs["equal"]["classical"], SETTINGS["alpha"])


def test_each_noise_is_as_described(outputs):
    unequal, serial, clustered = (outputs["details"][noise] for noise in NOISES[1:])
    assert_mean(unequal[:, 0, -1] ** 2 / np.exp(unequal[:, 0, -2]), 1)
    for column in 0, -1:
        assert_mean(serial[:, 5, column] ** 2, 1)
        assert_mean(serial[:, 5, column] * serial[:, 7, column], 0.25)
        assert_mean(clustered[:, 0, column] * clustered[:, 3, column], 0.5)
        assert_mean(clustered[:, 3, column] * clustered[:, 4, column], 0)


def test_too_few_clusters_are_refused():
    with pytest.raises(ValueError, match="2 clusters cannot test 5 constraints"):
        resolve("covariance", {"samples": 50, "cluster_size": 25, "constraints": 5})
