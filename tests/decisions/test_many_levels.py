"""A large factor is absorbed, and gives what a column for each of its levels gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spade_jax as sj
from spade_jax.decisions._regression import levels

ROWS, LEVELS = 240, 20
ONE, TWO = "1, x, C(g)", "1, x, C(g), C(h)"
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    g, h = rng.integers(LEVELS, size=(2, ROWS))
    x, u = rng.normal(size=(2, ROWS)) + g / 5
    w = rng.uniform(0.5, 2, ROWS) * (np.arange(ROWS) != 7)
    y = 0.2 * x + np.sin(g) / 2 + rng.normal(size=ROWS)
    return pd.DataFrame({"g": g, "h": h, "x": x, "u": u, "y": y, "w": w, "pair": g // 2})


@pytest.fixture
def absorbing(monkeypatch):
    def fitted(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(levels, "MANY_LEVELS", 10)
            patch.setattr(levels, "MANY_ROBUST_LEVELS", 10)
            return sj.fit_table(*arguments, **options)

    return fitted


def assert_close(found, wanted):
    np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize(
    ("response", "terms", "prior", "options"),
    [
        ("y", ONE, "[x] = 0", {"weights": "w"}),
        ("y", ONE, "[C(g)] = 0", {}),
        pytest.param("y", "C(g)", "[C(g)] = 0", {}, marks=slow),
        pytest.param("y", TWO, "absent(C(g)), [x] = 0.1", {}, marks=slow),
        pytest.param("y", "x, C(g), C(g)*u", "[C(g, 3)] = [x]", {"errors": 1.1}, marks=slow),
        pytest.param("y, u", ONE, "y[x] = u[x]", {}, marks=slow),
    ],
)
def test_every_coefficient_and_interval(data, absorbing, response, terms, prior, options):
    found, wanted = (
        fit(data, response, terms, prior, **options) for fit in (absorbing, sj.fit_table)
    )
    assert found._fitted.model.absorption is not None
    assert (found.names, found.df_num) == (wanted.names, wanted.df_num)
    assert [own.text for own in found.equations] == [own.text for own in wanted.equations]
    for field in "df_den", "p_value", "violation", "sigma2":
        assert_close(getattr(found, field), getattr(wanted, field))
    assert_close(found.goodness_of_fit or 0, wanted.goodness_of_fit or 0)
    assert_close(found.tidy(), wanted.tidy())
    for estimate in "free", "hard":
        assert_close(found.cov_params(estimate), wanted.cov_params(estimate))
        assert_close(
            *(own.predict(data, estimate, interval="confidence") for own in (found, wanted))
        )


@pytest.mark.parametrize(
    ("options", "is_absorbed"),
    [
        ({"covariance": "hc3"}, True),
        ({"covariance": "cluster", "clusters": "h"}, True),
        pytest.param({"covariance": "hc1"}, True, marks=slow),
        pytest.param({"covariance": "hac", "panel": "g"}, True, marks=slow),
        pytest.param({"covariance": "cr2", "clusters": "pair"}, True, marks=slow),
        pytest.param({"covariance": "cr2", "clusters": "h"}, False, marks=slow),
        pytest.param({"bootstrap": 199, "clusters": "pair"}, True, marks=slow),
    ],
)
def test_a_robust_test(data, absorbing, options, is_absorbed):
    found, wanted = (
        fit(data, "y", ONE, "[x] = 0.1", **options) for fit in (absorbing, sj.fit_table)
    )
    assert np.isnan(found.se_free[2:]).all() == is_absorbed
    for field in "f_statistic", "df_den", "p_value", "theta":
        assert_close(getattr(found, field), getattr(wanted, field))


def test_a_robust_fit_gives_its_levels_errors_unless_they_are_very_many(data, monkeypatch):
    monkeypatch.setattr(levels, "MANY_LEVELS", 10)
    assert np.isfinite(sj.fit_table(data, "y", ONE, "[x] = 0.1", covariance="hc3").se_free).all()


@pytest.mark.parametrize(
    ("terms", "message"),
    [("1, x, pair, C(g)", r"'pair', 'C\(g\)' are collinear"), (f"{ONE}, C(copy)", "is nested")],
)
def test_collinear_levels_are_refused_by_name(data, absorbing, terms, message):
    with pytest.raises(ValueError, match=message):
        absorbing(data.assign(copy=data.g), "y", terms, "[x] = 0")


@slow
def test_an_analysis_of_variance_on_thousands_of_levels():
    y = np.random.default_rng(0).normal(size=(3000, 4)) + 1e9
    result = sj.fit_table(
        {"g": np.arange(y.size) // 4, "y": y.ravel()}, "y", "1, C(g)", "[C(g)] = 0"
    )
    assert result.f_statistic == pytest.approx(stats.f_oneway(*(y - 1e9)).statistic, rel=1e-6)
    assert (result.df_num, result.df_den, result.warnings) == (2999, 9000, [])
