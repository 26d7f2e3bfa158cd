"""Decisions on an estimate with its covariance, against statsmodels and against ``fit``."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import spade_jax as sj
from spade_jax.report.decision import decision_figure

RNG = np.random.default_rng(1)
X = pd.DataFrame(RNG.normal(size=(300, 3)), columns=["a", "b", "d"]).assign(c=1.0)
SIGNAL, GROUPS = X @ [0.5, 0.38, 0, 0.2], np.arange(300) % 30
Y = SIGNAL + RNG.normal(size=300)
LAW, ROWS = "a = b, d = 0", np.array([[1, -1, 0, 0], [0, 0, 1.0, 0]])
OLS = sm.OLS(Y, X).fit()
THETA, V = OLS.params, OLS.cov_params()


def mixed_model():
    data = X.assign(y=Y + np.sin(GROUPS), group=GROUPS)
    return smf.mixedlm("y ~ 0 + a + b + d + c", data, groups="group").fit()


@pytest.mark.parametrize(
    "fitted",
    [
        lambda: sm.Logit(Y > 0, X).fit(disp=False),
        lambda: sm.GLM(np.floor(np.exp(Y)), X, sm.families.Poisson()).fit(),
        mixed_model,
    ],
    ids=["logit", "Poisson", "mixed"],
)
def test_the_p_value_is_statsmodels_wald_test(fitted):
    found = fitted()
    rows = np.pad(ROWS, ((0, 0), (0, len(found.params) - 4)))
    result = sj.fit_estimate(found.params[:4], found.cov_params(), LAW)
    assert result.p_value == pytest.approx(found.wald_test(rows, scalar=True).pvalue, rel=1e-8)
    assert result.violation.observed**2 == pytest.approx(2 * result.f_statistic)


CHAIN = {"tight": "[a] = [b], [d] = 0, [c] = 0", "loose": "[a] = [b], [d] = 0"}


@pytest.mark.parametrize(
    ("prior", "keywords"),
    [
        ("[a] = [b], [d] = 0.2", {}),
        ("[a] = [b], [d] = 0, [c] = 0", {"rule": "minimax"}),
        ("[a] = 2 * [b], [d] = 0.2", {"geometry": "euclidean"}),
        ("[a] * [b] = 0.1", {}),
        ("[a] <= 0.3, [d] >= -1", {}),
        (CHAIN, {"nested": True}),
        ({"a": "[a] = 0", "d": "[d] = 0"}, {"q": 0.1}),
    ],
)
def test_with_its_degrees_of_freedom_a_regression_gets_the_answer_of_fit(prior, keywords):
    ours = sj.fit_estimate(THETA, V, prior, OLS.df_resid, **keywords)
    expected = sj.fit_table(X.assign(y=Y), "y", "a, b, d, c", prior, **keywords)
    assert ours.headline == expected.headline
    assert_allclose(ours.tidy(), expected.tidy(), rtol=1e-7, atol=1e-10)
    assert not {"rows", "row", "noise"} & set(str(ours).replace(",", " ").replace(".", " ").split())
    assert json.dumps(pickle.loads(pickle.dumps(ours)).to_dict(), allow_nan=False)


def test_labels_are_matched_and_scales_do_not_matter():
    expected, order = sj.fit_estimate(THETA, V, LAW), ["d", "c", "b", "a"]
    shuffled = sj.fit_estimate(THETA.to_dict(), V.loc[order, order[::-1]], LAW)
    assert_allclose(shuffled.theta, expected.theta)
    units = np.array([1e-30, 1e20, 1e-9, 1e60])
    scaled = sj.fit_estimate(THETA * units, V * np.outer(units, units), "1e50 * a = b, d = 0")
    assert scaled.p_value == pytest.approx(expected.p_value, rel=1e-9)
    assert_allclose(scaled.theta / units, expected.theta, atol=1e-12)


def with_fixed(value):
    return THETA.to_dict() | {"k": value}, np.pad(V, (0, 1))


@pytest.mark.parametrize("value", [0.0, 0.4, 3e8])
def test_a_coefficient_that_was_held_fixed_stays_and_adds_no_freedom(value):
    result = sj.fit_estimate(*with_fixed(value), f"a = k - {value} + 0.4, k = {value}")
    expected = sj.fit_estimate(THETA, V, "a = 0.4")
    assert (result.df_num, result.theta[4], result.se_free[4]) == (1, value, 0)
    assert result.p_value == pytest.approx(expected.p_value, rel=1e-5)
    assert_allclose(result.theta_hard[:4], expected.theta_hard, rtol=1e-5)
    with pytest.raises(sj.NoVerdictError, match="no variance in the estimate: 'k'"):
        sj.fit_estimate(*with_fixed(value), f"k = {2 * value + 1}")


@pytest.mark.parametrize(("prior", "alone"), [("a * k = 0.1", "a = 0.25"), ("a <= k", "a <= 0.4")])
def test_curved_and_one_sided_priors_bear_a_fixed_coefficient(prior, alone):
    found, expected = sj.fit_estimate(*with_fixed(0.4), prior), sj.fit_estimate(THETA, V, alone)
    assert found.p_value == pytest.approx(expected.p_value, rel=1e-5)


def both_doors(estimate, covariance, law, **choices):
    """The result of ``fit_estimate``, and the kernel's decision with the covariance traced."""
    prior = sj.priors.from_text(law, "a, b, k"[: 3 * len(estimate) - 2])
    kernel = jax.jit(lambda *given: sj.kernels.spade_estimate(*given, prior, **choices))
    decision = kernel(np.array(estimate, float), np.array(covariance, float))
    return lambda: sj.fit_estimate(estimate, covariance, prior, **choices), decision


@pytest.mark.parametrize(
    ("a", "error", "fixed", "law", "tails"),
    [
        (2.03e6, 1e4, 0, "[a] = 2e6 + 2.8e10 * [b]", 2),
        (3e8 + 3, 1, 1, "[a] = 3e8 * [b], [b] = 1", 2),
        (4e14 + 30, 10, 4e14, "[a] = [b]", 2),
        (3, 1, 0, "[a] = 1e6 * [b]", 2),
        (4e14 + 30, 10, 2e7, "[a] = [b]^2, [b] = 2e7", 2),
        (1, 0.1, 2, "[b] >= 2, [a] >= 1.3", 1),
        (1, 0.1, 0, "[b] = 0, [a] >= 1.3 + 1e12 * [b]", 1),
    ],
)
def test_three_standard_errors_are_three_on_any_scale(a, error, fixed, law, tails, x64):
    result, decision = both_doors([a, fixed], np.diag([error**2, 0]), law)
    for found in result(), decision:
        assert (found.df_num, found.theta[1]) == (1, fixed)
        assert found.p_value == pytest.approx(tails * stats.norm.sf(3), rel=1e-6)
        assert abs(found.theta_hard[0] - a) == pytest.approx(3 * error)


@pytest.mark.parametrize(
    "law", ["[a] = [b], [a] = 2.01", "[b] >= 2.01, [a] >= 0", "[a] * [b] = 2.6, [a] = 1.31"]
)
def test_a_law_that_contradicts_a_fixed_value_has_no_verdict(law, x64):
    result, decision = both_doors([1, 2], np.diag([0.01, 0]), law)
    assert decision.status == sj.kernels.Status.SINGULAR
    assert np.isnan(decision.theta).all()
    with pytest.raises(sj.NoVerdictError, match="no variance in the estimate: 'b'"):
        result()


def test_every_decision_substitutes_a_fixed_value(x64):
    estimate, covariance, law = [1, 1, 0], np.diag([0.01, 0.04, 0]), "[a] + [b] + 1e9 * [k] = 3"
    result, decision = both_doors(estimate, covariance, law, geometry="euclidean")
    for found in result(), decision:
        assert_allclose(found.theta, [1.025, 1.025, 0])  # 1 / F of the way to (1.5, 1.5)
    laws = {"sum": law, "a": "[a] = 1.01 + 1e9 * [k]"}
    found = sj.fit_estimate(estimate, covariance, laws, names="a, b, k", q=0.1)
    laws = {"sum": "a + b = 3", "a": "a = 1.01"}
    alone = sj.fit_estimate(estimate[:2], covariance[:2, :2], laws, names="a, b", q=0.1)
    assert_allclose(found.tidy()[:2], alone.tidy(), atol=1e-12)
    assert found.tests["sum"].equations[0].se == pytest.approx(0.05**0.5)


def test_a_function_s_prior_is_refused_if_a_fixed_value_would_move():
    prior = sj.priors.from_function(lambda x: [x[0], x[0] * x[1], x[1]], [1.0, 1.0])
    found = sj.fit_estimate([1, 2.3, 2], np.diag([0.01, 0.01, 0]), prior)
    assert found.f_statistic == pytest.approx(0.3**2 / 0.05)
    with pytest.raises(sj.NoVerdictError, match="Write it as text"):
        sj.fit_estimate([1e12, 3, 0], np.diag([1, 1, 0]), prior)


@pytest.mark.parametrize(("seconds", "accuracy"), [(60_000, 1e-5), (600, 0.03), (60, None)])
def test_a_line_on_unix_time_keeps_its_freedom_or_is_refused(seconds, accuracy, x64):
    elapsed, epoch = np.linspace(0, seconds, 300), np.array([[1, -1.7e9], [0, 1]])
    centred = sm.OLS(Y.to_numpy(), sm.add_constant(elapsed)).fit()
    estimate, covariance = epoch @ centred.params, epoch @ centred.cov_params() @ epoch.T
    slope = sj.fit_estimate(estimate, covariance, "b = 0", names="a, b")
    assert slope.f_statistic == pytest.approx(centred.tvalues[1] ** 2)
    result, decision = both_doors(estimate, covariance, "[a] = 0, [b] = 0")
    if accuracy is None:
        assert decision.status == sj.kernels.Status.SINGULAR
        with pytest.raises(sj.NoVerdictError, match="lost to rounding"):
            result()
        return
    for found in result(), decision:
        assert found.df_num == 2
        assert found.f_statistic == pytest.approx(centred.f_test(np.eye(2)).fvalue, rel=accuracy)
    assert decision.status == sj.kernels.Status.INACCURATE
    assert "strongly correlated" in result().warnings[0]


def test_every_kind_of_label_is_matched():
    prior, order = sj.Prior.from_constraints(ROWS), [2, 0, 3, 1]
    numbered, shuffled = pd.DataFrame(V.to_numpy()), V.iloc[order, order]
    for estimate, covariance in [
        (pd.Series(THETA.to_numpy()), numbered.loc[order, order]),
        (pd.Series(THETA.to_numpy()), numbered.loc[order]),
        (THETA, pd.DataFrame(shuffled.to_numpy(), index=shuffled.index)),
        (THETA, pd.DataFrame(shuffled.to_numpy(), columns=shuffled.index)),
        (THETA, numbered),
    ]:
        found = sj.fit_estimate(estimate, covariance, prior)
        assert found.f_statistic == pytest.approx(OLS.f_test(ROWS).fvalue)
    found = sj.fit_estimate(pd.Series(THETA.to_numpy())[order], numbered, "[`0`] = 0")
    assert found.f_statistic == pytest.approx(OLS.tvalues["a"] ** 2)


def test_xarray_s_labels_are_matched():
    xr, order = pytest.importorskip("xarray"), list("dacb")
    estimate, covariance = xr.DataArray(THETA), xr.DataArray(V.loc[order, order])
    found = sj.fit_estimate(estimate, covariance, LAW)
    assert found.f_statistic == pytest.approx(OLS.f_test(ROWS).fvalue)
    with pytest.raises(ValueError, match="at one place"):
        sj.kernels.spade_estimate(estimate, covariance, sj.Prior.from_constraints(ROWS))


def test_the_kernel_refuses_labels_out_of_order_and_a_negative_variance():
    prior = sj.priors.from_text("[a] = [b]", "b, a, d, c")
    with pytest.raises(ValueError, match="have 'a' at one place"):
        sj.kernels.spade_estimate(THETA, V, prior)
    found = jax.jit(sj.kernels.spade_estimate)(np.ones(4), np.diag([1, 1, -1e-6, 1]), prior)
    assert found.status == sj.kernels.Status.SINGULAR


def test_a_law_may_use_statsmodels_names():
    data = X.assign(y=Y, g=np.resize(list("uvw"), len(Y)))
    found = smf.ols("y ~ C(g) + a * b + a:b:d + I(a ** 2)", data).fit()
    law = "C(g)[T.v] = C(g)[T.w], a:b = 2 * a:b:d, I(a ** 2) = 0"
    result = sj.fit_estimate(found.params, found.cov_params(), law, found.df_resid)
    assert result.p_value == pytest.approx(found.f_test(law).pvalue)
    assert "C(g)[T.v] = C(g)[T.w]" in [equation.text for equation in result.equations]
    with pytest.raises(ValueError, match="backticks"):
        sj.fit_estimate(found.params, found.cov_params(), "C(g)[T.x] = 0")


def test_the_linear_equations_of_a_curved_law_are_reported():
    result = sj.fit_estimate(THETA, V, "a * b = 0.2, c = 0")
    gaps = {equation.text: equation.t for equation in result.equations}
    assert gaps.keys() == {"a * b = 0.2", "c = 0"}
    assert gaps["c = 0"] == pytest.approx(OLS.tvalues["c"])


def test_shares_that_add_up_to_one_give_pearson_s_test_with_the_observed_variances():
    counts = np.array([30, 45, 25.0])
    shares = counts / 100
    covariance = (np.diag(shares) - np.outer(shares, shares)) / 100
    result = sj.fit_estimate(shares, covariance, "p = q = r = 1/3", names=["p", "q", "r"])
    chi2 = np.sum((counts - 100 / 3) ** 2 / counts)
    assert (result.df_num, result.p_value) == (2, pytest.approx(stats.chi2.sf(chi2, 2)))


@pytest.mark.parametrize(
    ("estimate", "covariance", "words"),
    [
        (THETA, np.tril(V), "not symmetric"),
        (THETA, V - 0.01 * np.eye(4)[::-1], "not positive semidefinite"),
        (THETA, V * [1, np.nan, 1, 1], "covariance is not finite"),
        (THETA * [1, np.inf, 1, 1], V, "estimate is not finite at 'b'"),
        (THETA, V.to_numpy()[:3, :3], "must be 4 by 4"),
        (THETA, OLS.bse, r"diag\(errors"),
        (THETA, V.rename(columns={"b": "B"}), "one column for 'b'"),
        (X, V, "posterior's draws"),
        (THETA, 0 * V, "Every variance is zero"),
    ],
)
def test_a_bad_input_is_named(estimate, covariance, words):
    with pytest.raises(ValueError, match=words):
        sj.fit_estimate(estimate, covariance, LAW)


@pytest.mark.parametrize("keyword", ["covariance", "errors"])
def test_a_matrix_given_to_fit_leads_here(keyword):
    with pytest.raises(ValueError, match="use fit_estimate"):
        sj.fit(np.eye(4), THETA.to_numpy(), "theta[0] = 0", **{keyword: V.to_numpy()})


def test_the_figure_shows_each_equation_in_standard_errors():
    figure = decision_figure(result := sj.fit_estimate(THETA, V, LAW))
    shown = figure.axes[0].collections[0].get_offsets()[:, 0]
    assert_allclose(shown, [equation.t for equation in result.equations])


def test_the_kernel_agrees_under_jit_vmap_and_grad(x64):
    prior, theta, covariance = sj.Prior.from_constraints(ROWS), THETA.to_numpy(), V.to_numpy()

    def kernel(theta, covariance):
        return sj.kernels.spade_estimate(theta, covariance, prior)

    indefinite = covariance - 0.01 * np.eye(4)[::-1]
    found = jax.jit(jax.vmap(kernel, (None, 0)))(theta, np.stack([covariance, indefinite]))
    assert found.status.tolist() == [0, sj.kernels.Status.SINGULAR]
    assert_allclose(found.theta[0], sj.fit_estimate(theta, covariance, prior).theta)
    slopes = jax.jit(jax.grad(lambda *given: kernel(*given).f_statistic, (0, 1)))(theta, covariance)
    pull = ROWS.T @ np.linalg.solve(ROWS @ covariance @ ROWS.T, ROWS @ theta)
    assert_allclose(slopes[0], pull, rtol=1e-8, atol=1e-9)
    assert_allclose(slopes[1], -np.outer(pull, pull) / 2, rtol=1e-8, atol=1e-8)


def test_the_kernel_holds_its_level_in_the_engine():
    root, prior = np.pad(np.linalg.cholesky(V), (0, 1)), sj.Prior.from_constraints(np.eye(5)[2:])

    def trial(key, _):
        estimate = root @ sj.montecarlo.normal(key, (5,))
        found = sj.kernels.spade_estimate(estimate, root @ root.T, prior)
        return {"reject": found.rejected, "status": found.status}

    (row,) = sj.run(trial, replications=20_000).table.itertuples()
    assert abs(row.mean - 0.05) < 4 * row.se
    assert not row.failed
