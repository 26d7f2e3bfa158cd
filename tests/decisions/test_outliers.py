"""Warnings of a fault in the data or the terms, which no covariance mends."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import spade_jax as sj

NAMES = ["1", "a", "b", "c"]


def fit(Phi, z, **options):
    return sj.fit(Phi, z, "[a] = 0.5, [b] = 0.2", names=NAMES, **options)


def test_the_distance_is_the_studentised_residual(regression):
    Phi, z = regression()
    z[5] = -999
    result = fit(Phi, z)
    expected = sm.OLS(z, Phi).fit().get_influence().resid_studentized_external[5]
    assert result.residuals.outliers == [(5, None, -999, pytest.approx(-expected))]
    assert "at row 5 (counted from 0) the response is -999" in result.warnings[0]


@pytest.mark.parametrize(
    ("rows", "wild"), [(9, [4]), (60, [3, 8, 9, 40]), (50_000, [7]), (50_000, [7, 11, 49_000])]
)
@pytest.mark.parametrize("term", [None, "b"])
def test_codes_are_found_even_if_several(regression, rows, wild, term):
    Phi, z = regression(rows=rows)
    (z if term is None else Phi[:, 2])[wild] = -999
    found = fit(Phi, z).residuals.outliers
    assert sorted(outlier[:3] for outlier in found) == [(row, term, -999) for row in wild]


def test_the_row_is_named_as_the_table_has_it(regression):
    Phi, z = regression()
    data = pd.DataFrame(Phi, columns=NAMES, index=range(100, 160)).assign(z=z, w=1.0)
    data.loc[101, "a"], data.loc[103, "w"], data.loc[120, "z"] = np.nan, 0, -999
    with pytest.warns(UserWarning, match="Dropped 1"):
        result = sj.fit_table(data, "z", "1, a, b, c", "[a] = 0.5, [b] = 0.2", weights="w")
    assert "at row 120 the response is -999" in result.warnings[0]


def test_heavy_tails_skewed_terms_and_markers_seldom_count_as_wild():
    rng, warned = np.random.default_rng(0), []
    for _ in range(200):
        Phi = np.c_[np.ones(200), rng.lognormal(size=200), rng.normal(size=200), np.eye(200, 1)]
        warned.append(bool(fit(Phi, rng.standard_t(3, 200)).residuals.outliers))
    assert np.mean(warned) < 0.01 + 3 * np.sqrt(0.01 / 200)


def test_a_forgotten_constant_comes_before_any_covariance(regression):
    Phi, z = regression(theta=(2, 0.5, 0.2, 0))
    assert fit(Phi, z).residuals.offset is None
    Phi[:, 0] = np.random.default_rng(1).normal(size=60)
    result = fit(Phi, z)
    expected = sm.OLS(z, sm.add_constant(Phi)).fit().tvalues[0]
    assert result.residuals.offset == pytest.approx(expected)
    assert "term 1 may be missing" in result.warnings[0]
    assert fit(Phi, z - 2).residuals.offset is None
