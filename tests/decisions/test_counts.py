"""Poisson and binomial models, against statsmodels' GLM and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import spade_jax as sj
from spade_jax.cli.main import main
from spade_jax.kernels import Status
from spade_jax.report.decision import decision_figure

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(120), RNG.normal(size=(120, 2))])
PREDICTOR, TRIALS = X @ [0.6, 0.5, 0.3], RNG.integers(1, 9, 120)
COUNTS = {"poisson": RNG.poisson(np.exp(PREDICTOR))}
COUNTS["binomial"] = RNG.binomial(TRIALS, special.expit(PREDICTOR))
EQUAL = sj.Prior.from_constraints([0, 1, -1])


def table(y):
    return pd.DataFrame({"a": X[:, 1], "b": X[:, 2], "y": y, "n": TRIALS, "g": np.arange(120) % 40})


def glm(family, design, **options):
    y = COUNTS[family]
    if family == "poisson":
        return sm.GLM(y, design, sm.families.Poisson()).fit(tol=1e-13, **options)
    outcomes = np.column_stack([y, TRIALS - y])
    return sm.GLM(outcomes, design, sm.families.Binomial()).fit(tol=1e-13, **options)


def linked(family, prior="[a] = [b]", y=None, terms="1, a, b", **keywords):
    trials = "n" if family == "binomial" else None
    data = table(COUNTS[family] if y is None else y)
    return sj.fit_table(data, "y", terms, prior, family=family, trials=trials, **keywords)


@pytest.mark.parametrize("family", COUNTS)
def test_the_likelihood_ratio_is_that_of_statsmodels(family):
    free, hard, result = glm(family, X), glm(family, X @ EQUAL.basis), linked(family)
    ratio = 2 * (free.llf - hard.llf)
    assert_allclose([result.f_statistic, result.p_value], [ratio, stats.chi2.sf(ratio, 1)], 1e-7)
    assert_allclose([result.theta_free, result.se_free], [free.params, free.bse], 1e-7)
    assert_allclose(result.theta_hard, EQUAL.basis @ hard.params, 1e-7)
    assert result.goodness_of_fit.chi2 == pytest.approx(free.pearson_chi2)
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(table(0), "free"), free.mu, 1e-7)
    assert not result.warnings
    assert "likelihood; the test is its ratio" in " ".join(str(result).split())
    decision_figure(result)


def test_a_mean_on_its_bound_gets_the_likelihood_ratio_and_a_warning():
    x, formula = np.linspace(-10, 10, 81), "a * exp(-x^2 / (2 * s^2)) + b"
    y = np.random.default_rng(0).poisson(30 * np.exp(-(x**2) / 2))

    def deviance(a, b, s):
        return -2 * stats.poisson.logpmf(y, a * np.exp(-(x**2) / (2 * s**2)) + b).sum()

    search = {"method": "Nelder-Mead", "tol": 1e-10}
    free = optimize.minimize(lambda at: deviance(at[0], 0, at[1]), [30, 1], **search).fun
    hard = optimize.minimize(lambda at: deviance(*at, 0.7), [30, 0.1], **search).fun
    start = {"a": 25, "s": 1.2, "b": 0.5}
    result = sj.fit_model(formula, x, y, start, "s = 0.7", family="poisson")
    assert result.f_statistic == pytest.approx(hard - free, abs=1e-3)
    assert "on a bound" in " ".join(result.warnings)
    assert sj.fit_model(formula, x, y, start, "b = 0", family="poisson").f_statistic < 1e-3


def test_rare_events_in_many_trials_are_not_separated():
    data = table(COUNTS["poisson"]).assign(n=10**9)
    rare = sj.fit_table(data, "y", "1, a, b", "[a] = [b]", family="binomial", trials="n")
    assert rare.f_statistic == pytest.approx(linked("poisson").f_statistic, rel=1e-5)


def test_a_sandwich_gives_statsmodels_wald_test():
    expected = glm("poisson", X, cov_type="HC0").wald_test([0, 1, -1], scalar=True).statistic
    assert linked("poisson", covariance="hc0").f_statistic == pytest.approx(expected)


@pytest.mark.slow
def test_every_kind_of_prior_gets_its_own_maximum(quick_compile):
    def deviance(theta):
        return -2 * stats.poisson.logpmf(COUNTS["poisson"], np.exp(X @ theta)).sum()

    def ratio(point):
        least = optimize.minimize(lambda free: deviance(point(*free)), [0.5, 0.5], tol=1e-12).fun
        return least - deviance(glm("poisson", X).params)

    curved, bounded = linked("poisson", "[a] * [b] = 0.3"), linked("poisson", "[a] <= 0.3")
    assert curved.f_statistic == pytest.approx(ratio(lambda c, a: [c, a, 0.3 / a]), rel=1e-6)
    assert bounded.f_statistic == pytest.approx(ratio(lambda c, b: [c, 0.3, b]), rel=1e-6)
    chain = {"neither": "[a] = [b] = 0", "no b": "[b] = 0"}
    expected = ratio(lambda c, a: [c, a, 0])
    for keywords in {"nested": True}, {"q": 0.1}:
        assert linked("poisson", chain, **keywords).f_statistics["no b"] == pytest.approx(expected)


@pytest.mark.slow
def test_the_kernel_agrees_and_has_the_gradient_of_its_statistic(x64, quick_compile):
    def decide(X, y):
        def model(theta, X):
            return jax.nn.sigmoid(X @ theta)

        counts = {"family": "binomial", "trials": TRIALS}
        found = sj.kernels.spade_model(model, X, y, jnp.zeros(3), EQUAL, **counts)
        return found.f_statistic, found.status

    def run(X, y):
        return jax.device_get(compiled(X, y))

    y, compiled = COUNTS["binomial"], jax.jit(jax.value_and_grad(decide, has_aux=True))
    (statistic, _), slope = run(X, y)
    assert statistic == pytest.approx(linked("binomial").f_statistic)
    step = 1e-5 * RNG.normal(size=X.shape)
    change = run(X + step, y)[0][0] - run(X - step, y)[0][0]
    assert 2 * np.sum(slope * step) == pytest.approx(change, rel=1e-4)
    assert run(X, y + 1)[0][1] == Status.NOT_FINITE
    assert run(X, TRIALS * (X[:, 1] > 0))[0][1] == Status.SINGULAR


def test_overdispersion_is_named_with_its_remedy():
    y = np.random.default_rng(1).negative_binomial(1, 1 / (1 + np.exp(PREDICTOR)))
    (warning,) = linked("poisson", y=y).warnings
    assert "overdispersed" in warning
    assert "hc3" in warning


@pytest.mark.parametrize(
    ("family", "y", "terms", "words"),
    [
        ("binomial", TRIALS * (X[:, 1] > 0), "1, a, b", "separated"),
        ("poisson", COUNTS["poisson"] * (X[:, 2] > 0), "1, a, min(b, 0)", r"separated.*'min"),
        ("poisson", COUNTS["poisson"] - 1, "1, a, b", "is negative"),
        ("poisson", COUNTS["poisson"] / 2, "1, a, b", "is not whole"),
        ("binomial", TRIALS + 1, "1, a, b", "exceeds its trials"),
    ],
)
def test_impossible_counts_are_refused(family, y, terms, words):
    with pytest.raises(ValueError, match=words):
        linked(family, "[a] = 0", y, terms)


def test_least_squares_on_counts_point_to_the_family():
    data = table(COUNTS["poisson"] * 3 + 1)
    for noise in {"errors": "sqrt(y)"}, {"weights": "1 / (y + 1)"}, {}:
        warnings = sj.fit_table(data, "y", "1, a, b", "[a] = [b]", **noise).warnings
        assert any('family="poisson"' in warning for warning in warnings)


def test_the_command_fits_a_decay_by_its_likelihood(tmp_path, capsys):
    t = np.arange(200.0)
    n = np.random.default_rng(0).poisson(60 * np.exp(-t / 40) + 8)
    pd.DataFrame({"t": t, "n": n}).to_csv(tmp_path / "decay.csv", index=False)
    model = ["--response", "n", "--terms", "a * exp(-t / tau) + b", "--start", "a=50, tau=30, b=5"]
    assert (
        main(
            ["fit", str(tmp_path / "decay.csv"), *model, "--prior", "b = 8", "--family", "poisson"]
        )
        == 0
    )

    def loss(p):
        return -2 * stats.poisson.logpmf(n, p[0] * np.exp(-t / p[1]) + [*p, 8][2]).sum()

    options = {"method": "Nelder-Mead", "tol": 1e-9}
    free, hard = (optimize.minimize(loss, p, **options).fun for p in ([60, 40, 8], [60, 40]))
    assert f"chi-square(1) = {hard - free:.4g}" in capsys.readouterr().out
