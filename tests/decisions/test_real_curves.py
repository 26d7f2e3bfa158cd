"""Curves as people fit them: mirrored, far from zero, broken, complex, grouped, or with gaps."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import spade_jax as sj

pytestmark = pytest.mark.usefixtures("quick_compile")
X, NOISE = np.linspace(-5, 5, 81), np.random.default_rng(0).normal(size=81)
T = np.linspace(0, 40, 81)
DECAYING, START = 100 * np.exp(-T / 15) + NOISE, {"a": 90, "tau": 10}


def decay(params, t):
    return params["a"] * jnp.exp(-t / params["tau"])


def least(residuals, start):
    return 2 * optimize.least_squares(residuals, start, xtol=1e-14, ftol=1e-14).cost


@pytest.mark.parametrize(
    ("formula", "y", "prior", "far"),
    [
        ("a * exp(-(x - m)^2 / (2 * s^2))", np.exp(-((X - 0.5) ** 2) / 0.72), "s = 0.6", -1),
        ("a * sin(x + s) + m", np.sin(X + 0.6), "s = 0.6", 7),
    ],
)
def test_a_mirror_image_of_the_fit_gets_the_same_verdict(formula, y, prior, far):
    near, mirrored = (
        sj.fit_model(formula, X, y + NOISE / 40, {"a": 1, "m": 0, "s": s}, prior, covariance="hc3")
        for s in (1, far)
    )
    assert mirrored.p_value == pytest.approx(near.p_value, rel=1e-5)
    assert_allclose(mirrored.violation, near.violation, rtol=1e-5)


@pytest.mark.parametrize(("origin", "width"), [(4.3e14, 1), (1.7e9, 1e-5)])
def test_a_narrow_line_far_from_zero_is_not_free_of_noise(origin, width):
    def fitted(centre):
        start = {"a": 0.8, "m": centre + 3 * width, "s": 6 * width}
        f, y = centre + 8 * X * width, 1 / (1 + X**2) + NOISE / 50
        return sj.fit_model("a / (1 + ((f - m) / s)^2)", f, y, start, f"s = {10 * width}")

    assert fitted(origin).f_statistic == pytest.approx(fitted(0).f_statistic, rel=0.02)


@pytest.mark.parametrize("seed", [5, 9, 20])
def test_a_joint_may_lie_on_a_data_point(seed):
    x = np.arange(21.0)
    y = 2 + np.minimum(x, 10) / 2 + 0.4 * np.random.default_rng(seed).normal(size=21)
    result = sj.fit_model("a + b * min(x, k)", x, y, {"a": 1, "b": 1, "k": 9.5}, "k = 10.5")
    joint = round(result.params_free["k"])
    free, hard = (np.polyfit(np.minimum(x, k), y, 1, full=True)[1][0] for k in (joint, 10.5))
    assert result.params_free["k"] == pytest.approx(joint, abs=1e-4)
    assert result.f_statistic == pytest.approx(18 * (hard / free - 1), abs=1e-3)
    assert any("corner" in warning for warning in result.warnings)


def test_masked_inputs_and_missing_values_are_left_out_and_counted():
    hidden, missing = np.arange(81) % 5 == 0, np.arange(81) == 7
    t = np.ma.masked_array(np.where(hidden, 0, T), hidden)
    with pytest.warns(UserWarning, match="Left out") as said:
        result = sj.fit_model(decay, t, np.where(missing, np.nan, DECAYING), START, "tau = 15")
    assert [str(one.message).split()[3] for one in said] == ["1", "17"]
    kept = ~hidden & ~missing
    expected, _ = optimize.curve_fit(
        lambda t, a, tau: a * np.exp(-t / tau), T[kept], DECAYING[kept], [90, 10]
    )
    assert_allclose(result.theta_free, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("x", "words"),
    [
        ({"t": pd.Series(T)[::-1]}, "different orders"),
        (pd.to_timedelta(T, unit="D"), "Give the times as numbers"),
        ((np.ma.masked_array([1.0, 2], [0, 1]), T), "no row for each"),
    ],
)
def test_inputs_that_a_model_would_misread_are_refused(x, words):
    with pytest.raises(ValueError, match=words):
        sj.fit_model(decay, x, pd.Series(DECAYING), START, "tau = 15")


def test_integers_do_not_overflow_and_still_index():
    kelvin, which = np.arange(1000, 82_000, 1000, dtype=np.int32), np.arange(81, dtype=np.uint8) % 2
    design = np.column_stack([kelvin.astype(float) ** 4 / 1e19, which == 0, which == 1])
    y = design @ [2, 1, 3] + NOISE

    def model(params, x):
        return params["a"] * x["kelvin"] ** 4 / 1e19 + params["b"][x["which"]]

    x = pd.DataFrame({"kelvin": kelvin, "which": which})
    result = sj.fit_model(model, x, y, {"a": 1, "b": [0, 0]}, "a = 2")
    assert_allclose(result.theta_free, np.linalg.lstsq(design, y)[0], rtol=1e-7)
    assert_allclose(result.predict(x, "free"), design @ result.theta_free)


def test_a_short_and_noisy_group_gets_its_own_variance():
    short, long = NOISE[:6] * 5 + 3, NOISE[6:40]
    data = {"y": np.r_[short, long], "group": np.repeat(["a", "b"], [6, 34]), "x": np.ones(40)}
    result = sj.fit_table(data, "y", "level * x", "shared(level)", start="level=1", by="group")
    welch = stats.ttest_ind(short, long, equal_var=False)
    assert_allclose([result.p_value, result.df_den], [welch.pvalue, welch.df], rtol=1e-7)
    assert "the test is Welch's" in " ".join(str(result).split())


def test_a_rejection_that_rests_on_equal_noise_says_so():
    short, long = np.array([-0.6, 1.4, 3.4, 1.4]), NOISE[6:40]
    data = {"y": np.r_[short, long], "group": np.repeat(["a", "b"], [4, 34]), "x": np.ones(38)}
    result = sj.fit_table(data, "y", "level * x", "shared(level)", start="level=1", by="group")
    assert result.p_value == pytest.approx(stats.ttest_ind(short, long).pvalue)
    assert result.p_value < 0.05 < stats.ttest_ind(short, long, equal_var=False).pvalue
    assert any("only if all groups have the same noise" in one for one in result.warnings)


def test_an_impedance_is_fitted_as_its_two_parts():
    def impedance(theta, omega):
        return theta[0] / (1 + 1j * omega * theta[1])

    z = impedance([50, 0.1], T) + NOISE + 1j * NOISE[::-1]
    result = sj.fit_model(impedance, T, z, [40, 0.2], "theta[1] = 0.1", errors=np.full(81, 1.0))
    free = least(lambda theta: (impedance(theta, T) - z).view(float), [40, 0.2])
    hard = least(lambda theta: (impedance([theta[0], 0.1], T) - z).view(float), [40])
    assert result.f_statistic == pytest.approx(hard - free, rel=1e-6)
    assert_allclose(result.predict(T), impedance(result.theta, T))


def test_a_formula_has_the_error_functions():
    y = special.erfc(X / 2) + 0.5 * special.erf(X)
    result = sj.fit_model("erfc(x / s) + a * erf(x)", X, y, {"s": 1.5, "a": 0.3}, "s = 2")
    assert_allclose(result.theta_free, [2, 0.5])
    assert sj.fit_table({"x": X, "y": y}, "y", "erfc(x / 2), erf(x)", "[erf(x)] = 0.5").noise_free


@pytest.mark.slow
def test_the_kernel_bears_an_input_of_zero(x64):
    def stretched(theta, t):
        return theta[0] * jnp.exp(-((t / theta[1]) ** theta[2]))

    y = 3 * np.exp(-((T / 8) ** 0.6)) + NOISE / 30
    given = stretched, T, y, np.array([2, 5, 0.8]), sj.Prior.from_constraints([0, 0, 1], 0.6)
    free = least(lambda theta: stretched(theta, T) - y, [3, 8, 0.6])
    hard = least(lambda theta: stretched([*theta, 0.6], T) - y, [3, 8])
    assert sj.kernels.spade_model(*given).f_statistic == pytest.approx(78 * (hard / free - 1), 1e-4)
