"""Curves as people fit them: mirrored, far from zero, broken, complex, grouped, or with gaps."""

from collections import OrderedDict, namedtuple
from types import MappingProxyType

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
        (OrderedDict(t=pd.Series(T)[::-1]), "different orders"),
        (MappingProxyType({"t": [pd.Series(T)[::-1]]}), "different orders"),
        (namedtuple("Inputs", "t")(pd.Series(T)[::-1]), "different orders"),
        (list(pd.date_range("2020", periods=81).date), "Give the times as numbers"),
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


STEPS = np.arange(81)
NANOSECONDS, LARGE = 1_700_000_000 * 10**9 + STEPS * 10**9, 60_000 + 1000 * STEPS


def line_in(term):
    return lambda params, x: params[0] * term(x) + params[1]


@pytest.mark.parametrize(
    ("x", "term", "column"),
    [
        (NANOSECONDS, lambda x: (x - x[0]) ** 2 / 1e18, STEPS**2),
        (NANOSECONDS[0] + STEPS, lambda x: x - x[0], STEPS),
        (LARGE.astype(np.uint64), lambda x: x**4 / 1e19, (LARGE / 1.0) ** 4 / 1e19),
        (
            np.column_stack([LARGE, STEPS % 2]),
            lambda x: x[:, 0] ** 4 / 1e19 * jnp.array([1, 2])[x[:, 1]],
            (LARGE / 1.0) ** 4 / 1e19 * (1 + STEPS % 2),
        ),
    ],
)
def test_integers_keep_their_digits_and_their_powers(x, term, column):
    y = 2 * column + NOISE
    result = sj.fit_model(line_in(term), x, y, [1, 1], "theta[0] = 2")
    assert_allclose(result.theta_free, np.polyfit(column, y, 1), rtol=1e-6)


def test_integers_that_overflow_within_jax_are_refused():
    model = line_in(lambda x: jnp.square(jnp.asarray(x) - x[0]) / 1e18)
    with pytest.raises(ValueError, match="integers in x overflows"):
        sj.fit_model(model, NANOSECONDS, NOISE, [1, 1], "theta[0] = 2")


HIDDEN = STEPS == 11
MASKED = np.ma.masked_array(np.where(HIDDEN, 0, STEPS), HIDDEN)


@pytest.mark.parametrize(
    ("x", "term", "shape"),
    [
        ([MASKED, STEPS], lambda x: x[0, :], (81,)),
        (OrderedDict(t=MASKED, idle=MASKED[::-1]), lambda x: x["t"], (81,)),
        (MASKED.reshape(9, 9), lambda x: x, (9, 9)),
    ],
)
def test_a_mask_leaves_out_only_the_values_that_rest_on_it(x, term, shape):
    y = 2 * STEPS + NOISE
    with pytest.warns(UserWarning, match="Left out the 1 of 81"):
        result = sj.fit_model(line_in(term), x, y.reshape(shape), [1, 1], "theta[0] = 2")
    assert_allclose(result.theta_free, np.polyfit(STEPS[~HIDDEN], y[~HIDDEN], 1), rtol=1e-6)


def test_a_masked_column_that_serves_two_responses_leaves_out_both():
    x, y = np.ma.column_stack([MASKED, STEPS]), np.column_stack([STEPS + NOISE, STEPS - NOISE])
    with pytest.warns(UserWarning, match="Left out the 2 of 162"):
        result = sj.fit_model(line_in(lambda x: x[:, [0, 0]]), x, y, [2, 1], "theta[0] = 1")
    assert_allclose(result.theta_free, [1, 0], atol=1e-7)


def test_a_formula_ignores_the_mask_of_another_column():
    result = sj.fit_model("a * t + b", {"t": T, "idle": MASKED}, T + NOISE, "a=1, b=1", "a = 1")
    assert_allclose(result.theta_free, np.polyfit(T, T + NOISE, 1), rtol=1e-6)


def edge(origin, noise, width):
    y, start = origin + (100 * special.expit(X) + noise * NOISE), {"a": 80, "s": 0.8, "b": origin}
    return sj.fit_model("b + a / (1 + exp(-x / s))", X, y, start, f"s = {width}")


def test_noise_on_a_far_origin_counts_as_noise():
    y = 100 * special.expit(X) + 2 * NOISE
    free = least(lambda p: p[0] + p[1] * special.expit(X / p[2]) - y, [0, 80, 1])
    hard = least(lambda p: p[0] + p[1] * special.expit(X / 1.25) - y, [0, 80])
    assert edge(4e14, 2, 1.25).f_statistic == pytest.approx(78 * (hard / free - 1), abs=1)
    assert any("rounded in steps of 0.062" in one for one in edge(4e14, 0.5, 1.25).warnings)


@pytest.mark.parametrize("origin", [1e6, 4e14])
def test_exact_data_on_a_far_origin_are_exact_and_can_break_a_law(origin):
    true, false = edge(origin, 0, 1), edge(origin, 0, 1.25)
    assert (true.noise_free, true.rejected, false.rejected) == (True, False, True)
    line = {"x": X, "y": origin + 10 * X}
    assert not sj.fit_table(line, "y", "1, x", "[x] = 10").rejected
    assert sj.fit_table(line, "y", "1, x", "[x] = 11").rejected


def test_faulty_counts_are_shown_in_full_and_point_to_their_family():
    with pytest.raises(ValueError, match=r"it is 8\.000000001"):
        sj.fit_table({"n": [8.000000001, 3]}, "n", "1", "[1] = 1", family="poisson")
    with pytest.raises(ValueError, match='family="poisson"'):
        sj.fit_table({"n": [0, 3, 4]}, "n", "1", "[1] = 1", errors="sqrt(n)")


def shared_level(*groups):
    labels = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    data = {"y": np.concatenate(groups), "group": labels, "x": np.ones(len(labels))}
    return sj.fit_table(data, "y", "level * x", "shared(level)", start="level=1", by="group")


@pytest.mark.parametrize(("share", "is_doubted"), [(0.93, True), (1.07, False)])
def test_a_short_group_that_looks_quiet_must_pass_behrens_and_fisher_s_test(share, is_doubted):
    short, long = np.array([-0.2, 0.2]), NOISE[:34] - NOISE[:34].mean()
    errors = stats.sem(long) * stats.t.ppf((np.arange(1000) + 0.5) / 1000, 33)

    def p_value(gap):
        return 2 * stats.t.sf((gap - errors) / stats.sem(short), 1).mean()

    gap = share * optimize.brentq(lambda gap: p_value(gap) - 0.05, 1, 5, xtol=1e-3)
    result = shared_level(short + gap, long)
    assert result.rejected
    assert any("the same noise" in one for one in result.warnings) == is_doubted


@pytest.mark.slow
def test_many_short_groups_rarely_get_a_true_law_rejected_without_a_warning():
    rng, noise, count = np.random.default_rng(0), np.geomspace(1, 10, 30)[:, None], 50
    results = (shared_level(*rng.normal(5, noise, (30, 3))) for _ in range(count))
    silent = np.mean([result.rejected and not result.warnings for result in results])
    assert silent < 0.05 + 2 * np.sqrt(0.05 * 0.95 / count)


def test_a_short_and_noisy_group_gets_its_own_variance():
    short, long = NOISE[:6] * 5 + 3, NOISE[6:40]
    result = shared_level(short, long)
    welch = stats.ttest_ind(short, long, equal_var=False)
    assert_allclose([result.p_value, result.df_den], [welch.pvalue, welch.df], rtol=1e-7)
    assert "the test is Welch's" in " ".join(str(result).split())


def test_a_rejection_that_rests_on_equal_noise_says_so():
    short, long = np.array([-0.6, 1.4, 3.4, 1.4]), NOISE[6:40]
    result = shared_level(short, long)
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
