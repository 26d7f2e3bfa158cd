import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from spade_jax import kernels

DF_DEN = np.array([1, 2, 5, 19, 21, 64, 1e3, 1e4, 1e6, 1e8])[:, None]
TAILS = np.array([1 - 1e-6, 0.99, 0.7, 0.5, 0.3, 0.05, 1e-3, 1e-6, 1e-10])
PRECISIONS = pytest.mark.parametrize(
    ("dtype", "tolerance"), [(np.float32, 1e-3), (np.float64, 1e-6)]
)

traced_p_value = jax.jit(kernels.f_p_value)
static_p_value = jax.jit(kernels.f_p_value, static_argnums=1)

pytestmark = pytest.mark.usefixtures("x64")


@PRECISIONS
def test_p_values_agree_with_scipy(dtype, tolerance):
    df_num = np.array([1, 2, 3, 10, 33, 200, 5000])[:, None, None]
    f = stats.f.isf(TAILS, df_num, DF_DEN).astype(dtype)
    p_values = traced_p_value(f, df_num, DF_DEN)
    assert p_values.dtype == dtype
    assert_allclose(p_values, stats.f.sf(f.astype(float), df_num, DF_DEN), rtol=tolerance)


@PRECISIONS
@pytest.mark.parametrize("df_num", [2, 10, 32])
def test_the_series_for_even_degrees_agrees_with_scipy(dtype, tolerance, df_num):
    f = stats.f.isf(TAILS, df_num, DF_DEN).astype(dtype)
    expected = stats.f.sf(f.astype(float), df_num, DF_DEN)
    assert_allclose(static_p_value(f, df_num, DF_DEN), expected, rtol=tolerance)


@PRECISIONS
@pytest.mark.parametrize("p_value", [traced_p_value, static_p_value])
def test_the_far_tail_and_the_ends(dtype, tolerance, p_value):
    limits = np.finfo(dtype)
    f = np.array([16, 0, limits.tiny, limits.max, np.inf, np.nan], dtype)
    df_den = np.array([1e8, 64, 1e8, 4, 64, 64])
    result = p_value(f, 10, df_den)
    assert_allclose(result[0], stats.f.sf(16, 10, 1e8), rtol=tolerance)
    assert_array_equal(result[1:], [1, 1, 0, 0, np.nan])


@pytest.mark.parametrize("df_num", [1, 4])
def test_the_slope_of_the_p_value_is_minus_the_density(df_num):
    f = np.array([0, 0.01, 1, 3, 30, np.inf])
    slopes = jax.jit(jax.vmap(jax.grad(lambda f: kernels.f_p_value(f, df_num, 64))))(f)
    assert np.isfinite(slopes).all()
    assert_allclose(slopes[1:-1], -stats.f.pdf(f[1:-1], df_num, 64), rtol=1e-8)


@PRECISIONS
@pytest.mark.parametrize("critical", [kernels.f_critical, jax.jit(kernels.f_critical)])
def test_critical_values_have_their_level(dtype, tolerance, critical):
    alpha, df_num = np.array([0.5, 0.05, 1e-3, 1e-8], dtype), np.array([1, 10, 200])[:, None, None]
    f = critical(alpha, df_num, DF_DEN)
    assert f.dtype == dtype
    assert_allclose(stats.f.sf(np.asarray(f, float), df_num, DF_DEN) / alpha, 1, rtol=tolerance)


def test_the_critical_value_moves_with_the_level():
    slope = jax.jit(jax.grad(lambda alpha: kernels.f_critical(alpha, 10, 64)))(0.05)
    assert_allclose(slope, -1 / stats.f.pdf(stats.f.isf(0.05, 10, 64), 10, 64), rtol=1e-8)


def test_the_chi_square_is_right_where_the_two_continued_fractions_meet(x64):
    df = np.arange(2.0, 40, 2)
    found = jax.jit(kernels.f_p_value)((df + 2) / df, df, np.inf)
    np.testing.assert_allclose(found, stats.chi2.sf(df + 2, df), rtol=1e-12)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-12)])
@pytest.mark.parametrize("df", [1, 2, 7, 40])
def test_infinite_degrees_of_freedom_give_the_chi_square(df, dtype, tolerance):
    statistics, critical = np.array([0.01, 0.5, 1, 2, 5], dtype), stats.chi2.isf(0.05, df)
    with jax.enable_x64(dtype == np.float64):
        found = [
            kernels.f_p_value(statistics, df, np.inf),
            kernels.f_p_value(statistics, np.inf, df),
            kernels.f_critical(0.05, df, np.inf),
            jax.jit(kernels.f_critical)(0.05, df, np.inf),
            kernels.power(5.0, df, np.inf),
        ]
    wide = statistics.astype(float)
    expected = [stats.chi2.sf(df * wide, df), stats.chi2.cdf(df / wide, df)]
    expected += [critical / df, critical / df, stats.ncx2.sf(critical, df, 5)]
    for ours, scipy_s in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, scipy_s, tolerance)


def test_degrees_of_freedom_that_mean_nothing_give_no_critical_value():
    assert np.isnan(jax.jit(kernels.f_critical)(0.05, 1, np.array([0, -1, np.nan]))).all()
