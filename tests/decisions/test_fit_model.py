"""Nonlinear models through ``fit_model``, ``fit_table`` and the command."""

import json
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import spade_jax as sj
from spade_jax.cli.main import main
from spade_jax.priors.hypothesis import on_parameters

T, DECAY, START = np.linspace(0, 5, 40), "a * exp(-k * t) + c", {"a": 1, "k": 1, "c": 0}
Y = 2 * np.exp(-0.7 * T) + 0.04 + 0.03 * np.random.default_rng(0).normal(size=40)
ENZYME = ("rate", "Vm * conc / (K + conc)")


def decay(t, a, k, c=0):
    return a * np.exp(-k * t) + c


def by_scipy(model, start, **options):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "full_output": True}
    theta, covariance, found, *_ = optimize.curve_fit(model, T, Y, start, **tight, **options)
    return theta, np.sqrt(np.diag(covariance)), np.sum(found["fvec"] ** 2)


def test_both_fits_and_their_errors_are_scipy_s():
    result = sj.fit_model(DECAY, T, Y, START, "c = 0")
    (free, se_free, rss), (hard, se_hard, rss_hard) = (
        by_scipy(decay, [1, 1, 0]),
        by_scipy(decay, [1, 1]),
    )
    assert result.names == tuple(result.params) == ("a", "k", "c")
    assert result.f_statistic == pytest.approx((rss_hard - rss) / (rss / 37))
    np.testing.assert_allclose([result.theta_free, result.se_free], [free, se_free], rtol=1e-5)
    np.testing.assert_allclose(
        [result.theta_hard, result.se_hard], [[*hard, 0], [*se_hard, 0]], 1e-5
    )
    np.testing.assert_allclose(result.predict([0, 9]), decay(np.array([0, 9]), **result.params))
    band = result.predict([0.0, 1e3], "free", interval="confidence")
    assert band["se"][1] == pytest.approx(se_free[2], rel=1e-5)  # only c is left there
    assert result.equations[0].text == "c = 0"
    assert not result.warnings
    assert pickle.loads(pickle.dumps(result)).predict([0]) == result.predict([0])


def test_known_errors_give_the_difference_in_chi_square():
    errors = np.linspace(0.02, 0.05, 40)
    result = sj.fit_model(DECAY, T, Y, START, "c = 0", errors=errors)
    free, hard = (by_scipy(decay, own, sigma=errors)[2] for own in ([1, 1, 0], [1, 1]))
    assert (result.f_statistic, result.goodness_of_fit.chi2) == pytest.approx((hard - free, free))


def test_a_chain_is_shrunk_by_the_real_sums_of_squares():
    chain = {"both": "c = 0, k = 1", "offset": "c = 0.04"}
    with pytest.raises(ValueError, match="not nested"):
        sj.fit_model(DECAY, T, Y, START, chain, nested=True)
    result = sj.fit_model(DECAY, T, Y, START, chain | {"both": "c = 0.04, k = 1"}, nested=True)
    inner = by_scipy(lambda t, a: decay(t, a, 1, 0.04), [1])[2]
    outer = by_scipy(lambda t, a, k: decay(t, a, k, 0.04), [1, 1])[2]
    assert result.selected == "offset"
    assert 1 - result.shrinkage == pytest.approx(result.sigma2 / (inner - outer))


def test_separate_laws_are_kept_by_a_real_fit():
    result = sj.fit_model(DECAY, T, Y, START, {"offset": "c = 0.04", "rate": "k = 1"}, q=0.05)
    hard = by_scipy(lambda t, a, k: decay(t, a, k, 0.04), [1, 1])[0]
    assert (result.kept, result.params["c"]) == (["offset"], 0.04)
    np.testing.assert_allclose(result.theta_hard[:2], hard, rtol=1e-6)
    assert 1 - result.params["k"] == pytest.approx(result.shrinkage["rate"] * (1 - hard[1]), 1e-5)


def test_a_hard_fit_that_beats_the_free_one_restarts_it():
    wave = np.sin(4 * T) + Y - decay(T, 2, 0.7, 0.04)
    result = sj.fit_model("a * sin(w * t)", T, wave, {"a": 1, "w": 8}, "w = 4")
    assert result.params_free["w"] == pytest.approx(4, abs=4 * result.se_free[1])


def test_a_law_is_tested_at_the_mirror_image_of_the_free_fit_that_suits_it():
    t = np.linspace(0, 10, 80)
    y = 2 * np.sin(1.5 * t + 0.4) + 0.2 * np.random.default_rng(0).normal(size=80)
    free = optimize.least_squares(lambda p: p[0] * np.sin(p[1] * t + p[2]) - y, [2, 1.5, 0.4]).cost
    hard = optimize.least_squares(lambda p: 2 * np.sin(p[0] * t + p[1]) - y, [1.5, 0.4]).cost
    result = sj.fit_model("a * sin(w * t + c)", t, y, {"a": -2, "w": 1.5, "c": 3.5}, "a = 2")
    assert result.f_statistic == pytest.approx((hard - free) / (free / 77), rel=1e-5)


def test_a_dose_of_zero_has_a_slope():
    dose = np.append(0, T[1:])
    y = 0.2 + dose**0.7 / (1 + dose**0.7) + Y - decay(T, 2, 0.7, 0.04)
    result = sj.fit_model("c + 1 / (1 + (K / x)^n)", dose, y, {"c": 0, "K": 2, "n": 1}, "n = 1")
    expected = optimize.curve_fit(lambda x, c, K, n: c + x**n / (K**n + x**n), dose, y)[0]
    np.testing.assert_allclose(result.theta_free, expected, rtol=1e-4)


def test_responses_are_weighed_by_column_and_a_model_is_compiled_for_its_own_constants():
    def fitted(rate, **options):
        def model(p, t):
            return jnp.stack([p["a"][0] * jnp.exp(-rate * t), p["a"][1] + 0 * t], axis=1)

        return sj.fit_model(model, T, both, {"a": [1, 1]}, "a[0] = a[1]", **options)

    both = np.column_stack([Y - 0.04, 2 + 0.3 * np.random.default_rng(1).normal(size=40)])
    assert any("equal noise" in warning for warning in fitted(0.7).warnings)
    for rate in 0.7, 0.8:
        design = np.kron(np.eye(2), np.ones((40, 1)))
        design[:40, 0] = np.exp(-rate * T)
        expected = sj.fit(
            design, both.T.ravel(), "[a] = [b]", names=["a", "b"], weights=np.repeat([100, 1], 40)
        )
        found = fitted(rate, weights=[100, 1])
        assert found.f_statistic == pytest.approx(expected.f_statistic)
        assert found.predict(T).shape == (40, 2)


@pytest.mark.parametrize(
    ("formula", "start", "prior", "options", "message"),
    [
        (DECAY, START, "a = 0", {}, "under the prior, 'k' has no effect"),
        (
            DECAY,
            START | {"k": -1000},
            "c = 0",
            {},
            r"not finite at the start.*y\[6\].*\n.*k = -1000",
        ),
        (DECAY, START | {"k": 9}, "c = 0", {"max_steps": 2}, "did not converge in 2 steps.*'a'"),
        ("a * c * exp(-k * t)", START | {"c": 1}, "k = 1", {}, "'a', 'c' are not identified"),
        (DECAY, START, "kk = 1", {}, "'kk' .* is not a parameter. Did you mean 'k'"),
        (DECAY, START, "shared(k)", {}, "cannot be shared"),
        (DECAY, START | {"b": 1}, "c = 0", {}, "'b' is not in the formula"),
        (DECAY, {"a": 1, "k": 1}, "k = 1", {}, "uses 't', 'c' besides"),
        (DECAY, "a=1, k=one, c=0", "k = 1", {}, "'k=one' does not give"),
        (DECAY, START | {"k": np.nan}, "k = 1", {}, "start of 'k' is not finite"),
        (DECAY, START, "k = 1", {"wieghts": T}, "Did you mean 'weights'"),
    ],
)
def test_no_wrong_fit_is_silent(formula, start, prior, options, message):
    with pytest.raises(ValueError, match=message):
        sj.fit_model(formula, T, Y, start, prior, **options)


def test_a_rate_that_the_data_hardly_identify_is_named():
    result = sj.fit_model(DECAY, T, Y - 1.97 * np.exp(-0.7 * T), START, "c = 0.04")
    assert any(re.search("hardly identify .*'k'", warning) for warning in result.warnings)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("shared(K)", [[1, -1, 0, 0]]),
        ("K = 2 * n", [[1, 0, -2, 0], [0, 1, -2, 0]]),
        ("K[`far east`] = 1e-1 * [peak.width]", [[0, 1, 0, -0.1]]),
        ("absent(n), west[K] = 0", [[0, 0, 1, 0], [1, 0, 0, 0]]),
    ],
)
def test_priors_name_parameters(text, rows):
    np.testing.assert_array_equal(
        on_parameters(text, ["K[west]", "K[far east]", "n", "peak.width"]).rows, rows
    )


def test_a_table_gives_the_fit_of_its_complete_rows():
    table = {"t": np.append(T, 6), "y": np.append(Y, np.nan)}
    with pytest.warns(UserWarning, match="Dropped 1 of 41"):
        result = sj.fit_table(table, "y", DECAY, "c = 0", start="a=1, k=1, c=0")
    np.testing.assert_allclose(result.theta_free, by_scipy(decay, [1, 1, 0])[0], rtol=1e-5)
    np.testing.assert_allclose(
        result.predict({"t": [1, np.nan]}), [decay(1, **result.params), np.nan]
    )


def test_puromycin(public_data, tmp_path, capsys):
    command = [
        "fit",
        str(public_data / "Puromycin.csv"),
        "--response",
        ENZYME[0],
        "--terms",
        ENZYME[1],
    ]
    command += ["--start", "Vm=200, K=0.05", "--by", "state", "--prior", "shared(K)"]
    main([*command, "--json", "--plot", str(tmp_path / "fits.png")])
    found = json.loads(capsys.readouterr().out)
    assert (found["f_statistic"], found["p_value"]) == pytest.approx((1.71817, 0.20555), abs=1e-5)
    np.testing.assert_allclose(found["theta_free"], [212.684, 160.280, 0.0641213, 0.0477082], 3e-6)
    assert found["params"]["K"] == pytest.approx(dict.fromkeys(["treated", "untreated"], 0.0579718))
    assert 19 * found["sigma2"] == pytest.approx(2055.053)
    assert (tmp_path / "fits.png").is_file()


@pytest.mark.slow
def test_a_hundred_uneven_groups_with_gaps():
    rng = np.random.default_rng(0)
    run = rng.permutation(np.append(np.repeat(np.arange(100), 8), rng.integers(100, size=200)))
    conc, tops = rng.uniform(0.01, 1, 1000) ** 2, rng.uniform(50, 500, 100)
    table = pd.DataFrame({"run": run, "conc": conc})
    table["rate"] = tops[run] * conc / (0.06 + conc) + 2 * rng.normal(size=1000)
    table.loc[5, "rate"] = np.nan
    with pytest.warns(UserWarning, match="Dropped 1 of"):
        result = sj.fit_table(table, *ENZYME, "shared(K)", start="Vm=200, K=0.5", by="run")
    table = table.dropna()

    def rss(K, rows):
        shape = rows.conc / (K + rows.conc)
        along, lengths2 = (np.bincount(rows.run, shape * own) for own in (rows.rate, shape))
        return rows.rate @ rows.rate - np.sum(along[lengths2 > 0] ** 2 / lengths2[lengths2 > 0])

    free, hard = (
        sum(
            optimize.minimize_scalar(rss, None, (0.001, 1), (own,), options={"xatol": 1e-9}).fun
            for own in parts
        )
        for parts in ([own for _, own in table.groupby("run")], [table])
    )
    assert result.f_statistic == pytest.approx((hard - free) / 99 / (free / 799), rel=1e-5)
    assert result.predict({"conc": [1e9], "run": [7]})[0] == pytest.approx(result.params["Vm"]["7"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["BoxBOD", "Hahn1", "Lanczos3", "MGH09", "Misra1a", "Nelson", "Thurber"]
)
def test_nist_s_certified_values_from_both_starts(public_data, quick_compile, name):
    text = (public_data / f"{name}.dat").read_text()
    text_of = re.search(r"(log\[y\]|y) += (.*?)\+ +e\s", text[text.index("Model:") :], re.DOTALL)
    response, formula = (own.replace("[", "(").replace("]", ")") for own in text_of.groups())
    *starts, certified, errors = np.array(re.findall(r"b\d =" + r" +(\S+)" * 4, text), float).T
    values = np.loadtxt(text.splitlines()[60:]).T
    table = dict(zip(["y", "x"] if len(values) == 2 else ["y", "x1", "x2"], values, strict=True))
    for start in starts:
        start = {f"b{place}": value for place, value in enumerate(start, 1)}
        result = sj.fit_table(table, response, formula, f"b1 = {certified[0]}", start=start)
        np.testing.assert_allclose([result.theta_free, result.se_free], [certified, errors], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "held", "active"),
    [
        ("a * k = 1", lambda t, a, c: decay(t, a, 1 / a, c), None),
        ("k >= 0.8, a >= 0", lambda t, a, c: decay(t, a, 0.8, c), ("k >= 0.8",)),
    ],
)
def test_a_false_curved_or_one_sided_prior_gets_a_real_fit(quick_compile, prior, held, active):
    result = sj.fit_model(DECAY, T, Y, START, prior)
    (hard, errors, rss_hard), rss = by_scipy(held, [2, 0]), by_scipy(decay, [1, 1, 0])[2]
    assert result.f_statistic == pytest.approx((rss_hard - rss) / (rss / 37))
    np.testing.assert_allclose([result.theta_hard[::2], result.se_hard[::2]], [hard, errors], 1e-4)
    assert (result.active, result.equations[0].text) == (active, prior.partition(",")[0])


def test_float32_programs_on_the_same_arrays_work_before_and_after():
    t = T.copy()

    def model(p, _):
        return p[0] * jnp.exp(-p[1] * t)

    assert jax.jit(model)(jnp.ones(2), None).dtype == np.float32
    result = sj.fit_model(model, None, Y, [1, 1], "k = 0.7", names=["a", "k"])
    np.testing.assert_allclose(result.params_free, by_scipy(decay, [1, 1])[0], rtol=1e-7)
    assert jax.jit(lambda p: model(p, None))(jnp.ones(2)).dtype == np.float32


def test_fits_in_different_valleys_are_not_blended():
    wave = np.sin(4 * T) + 0.75 * np.sin(14 * T)
    result = sj.fit_model("a * sin(w * t)", T, wave, {"a": 1, "w": 4}, "w = 14")
    assert (result.rejected, result.shrinkage, result.params) == (True, 1, result.params_free)
    assert any("different valleys" in warning for warning in result.warnings)


def test_a_formula_is_compiled_once_for_similar_numbers_of_rows(caplog):
    def fitted(rows):
        return sj.fit_model(DECAY, T[:rows], Y[:rows], START, "c = 0")

    fitted(40)
    with jax.log_compiles():
        short = fitted(31)
    assert "Finished XLA compilation" not in caplog.text
    theta, _ = optimize.curve_fit(decay, T[:31], Y[:31], [1, 1, 0], xtol=1e-15, ftol=1e-15)
    np.testing.assert_allclose(short.theta_free, theta, rtol=1e-6)
    assert short.df_den == 28


@pytest.mark.slow
def test_a_model_that_calls_diffrax_is_compiled_once(caplog, quick_compile):
    diffrax = pytest.importorskip("diffrax")

    def solved(params, t):
        term = diffrax.ODETerm(lambda _, y, rate: -rate * y)
        span = diffrax.Heun(), 0, 5, 0.05, params["a"], params["k"]
        options = {"saveat": diffrax.SaveAt(ts=t), "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(term, *span, **options).ys

    sj.fit_model(solved, T, Y, {"a": 1.0, "k": 1.0}, "k = 0.7")
    with jax.log_compiles():
        again = sj.fit_model(solved, T, 2 * Y, {"a": 1.0, "k": 1.0}, "k = 0.7")
    assert "Finished XLA compilation" not in caplog.text
    np.testing.assert_allclose(again.theta_free, by_scipy(decay, [1, 1])[0] * [2, 1], rtol=1e-2)
