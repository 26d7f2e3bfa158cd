"""Lags and serial covariances in time, within each unit, whatever the order of the rows."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import spade_jax as sj
from spade_jax.cli.main import main
from spade_jax.tables import Evaluation, as_table

MODEL = "y", "1, lag(x)", "[lag(x)] = 0.8"
FIRMS = "y", "1, lag(x), C(firm)", "[lag(x)] = 0.8"
YEARS = {"time": "year", "panel": "firm"}


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 31))
    y = 0.8 * x[:, :-1] + rng.normal(0, 0.3, (4, 30))
    index = pd.MultiIndex.from_product([list("abcd"), range(1991, 2021)], names=["firm", "year"])
    return pd.DataFrame({"x": x[:, 1:].ravel(), "y": y.ravel()}, index).reset_index()


def with_gaps(data):
    return data[~data.year.isin([1995, 2000, 2001])]


def test_lags_follow_time_within_each_unit(panel):
    data = with_gaps(panel).sample(frac=1, random_state=0)
    lagged = data.merge(data.assign(year=data.year + 1, before=data.x)[["firm", "year", "before"]])
    reference = smf.ols("y ~ before + firm", lagged).fit()
    with pytest.warns(UserWarning, match="Dropped 8 of 108 rows whose lag falls in a gap"):
        result = sj.fit_table(data, *FIRMS, **YEARS)
    assert result.rows == len(lagged)
    assert result.p_value == pytest.approx(float(reference.f_test("before = 0.8").pvalue))
    predicted = pd.Series(result.predict(data, "free")).dropna()
    np.testing.assert_allclose(predicted, reference.fittedvalues)


def test_a_prediction_keeps_the_step_of_the_fit(panel):
    result = sj.fit_table(panel, *MODEL, **YEARS)
    assert np.isnan(result.predict({"firm": ["a"] * 2, "year": [2030, 2032], "x": [1, 2]})).all()


@pytest.mark.parametrize(
    "times",
    [
        pd.Index(1950 + 5 * np.arange(30)),
        pd.Index(np.round(1990 + np.arange(30) / 12, 3)),
        pd.date_range("2023-01-31", periods=30, freq="ME"),
        pd.date_range("2023-01-01", periods=30, freq="QS").strftime("%d %b %Y"),
        pd.date_range("2023-01-01", periods=30, freq="MS").strftime("%Y%m").astype(int),
        pd.date_range("2023-12-20", periods=30).strftime("%Y%m%d").astype(int),
        pd.date_range("2024-03-15", periods=30, tz="Europe/Paris"),
        pd.date_range("2024-01-01", periods=30, freq="45min").strftime("%H:%M:%S"),
        pd.bdate_range("2024-01-01", periods=30),
        pd.period_range("2020Q1", periods=30, freq="Q"),
    ],
)
def test_each_kind_of_time_has_its_step(times):
    steps = np.random.default_rng(0).permutation(np.delete(np.arange(30), [7, 20, 21]))
    table = as_table({"when": times[steps], "x": steps})
    found = Evaluation(table, time="when").values(["lag(x)", "lag(x, -2)"])
    wanted = steps[:, None] + [-1, 2]
    np.testing.assert_array_equal(found, np.where(np.isin(wanted, steps), wanted, np.nan))


@pytest.mark.parametrize(
    ("times", "message"),
    [([1, 2, 2, 3], "row 1 and at row 2. .*panel="), ([0, 1, 2.5, 3.2], "not whole steps apart")],
)
def test_times_that_give_no_order_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        sj.fit_table({"t": times, "x": range(4), "y": range(4)}, *MODEL, time="t")


def dated(data):
    return data.set_index(pd.to_datetime(data.year.astype(str).to_numpy()))[["x", "y"]]


@pytest.mark.parametrize(
    ("arrange", "model", "options", "advice"),
    [
        (lambda d: dated(d[:30])[::-1], MODEL, {}, "'index' falls .* time='index'\\."),
        (lambda d: dated(with_gaps(d[:30])), MODEL, {}, "'index' skips"),
        (lambda d: d, FIRMS, {}, "time='year' and panel='firm'"),
        (lambda d: d.sort_values(["year", "firm"]), FIRMS, {}, "'year' repeats"),
        (lambda d: d.drop(columns="year"), FIRMS, {}, "'firm' changes .* panel='firm'"),
        (with_gaps, MODEL, {"panel": "firm"}, "'year' skips"),
        (
            lambda d: d,
            MODEL,
            {"clusters": "year", "covariance": "cluster"},
            "'year' repeats .* panel=",
        ),
        (lambda d: d, ("y", "1, x", "[x] = 0"), {"covariance": "hac"}, "'hac' .* 'year' falls"),
    ],
)
def test_a_wrong_order_is_pointed_out_before_the_verdict(panel, arrange, model, options, advice):
    first = " ".join(str(sj.fit_table(arrange(panel), *model, **options)).split("\n\n")[0].split())
    assert re.match(f"Warning: .*{advice}", first)


def test_a_right_order_passes(panel):
    months = panel.assign(year=2000 + np.arange(120) // 12, month=np.arange(120) % 12 + 1)
    results = [
        sj.fit_table(panel, *FIRMS, panel="firm"),
        sj.fit_table(panel, "y", "1, lag(x, 1, firm), C(firm)", "[1] = 0"),
        sj.fit_table(panel.assign(year=range(120)), *FIRMS),
        sj.fit_table(months.drop(columns="firm"), "y", "1, lag(x), C(month)", "[1] = 0"),
        sj.fit_table(panel[["x", "y"]].set_index(pd.bdate_range("2024", periods=120)), *MODEL),
    ]
    assert not [own for result in results for own in result.warnings if "above it" in own]


def test_grunfeld(public_data, capsys):
    model = ["--response", "inv", "--terms", "1, lag(value), C(firm)"]
    command = ["fit", str(public_data / "Grunfeld.csv"), *model, "--prior", "[lag(value)] = 0.15"]
    main(command)
    assert "--time year and --panel firm" in " ".join(capsys.readouterr().out.split()[:50])
    main([*command, "--time", "year", "--panel", "firm", "--json"])
    record = json.loads(capsys.readouterr().out)
    assert (record["rows"], round(record["p_value"], 2)) == (190, 0.86)
    assert record["theta_free"][1] == pytest.approx(0.1463, abs=5e-5)


def test_hac_stays_within_units_and_respects_gaps(panel):
    data = with_gaps(panel).sample(frac=1, random_state=0)
    result = sj.fit_table(data, "y", "1, x", "[x] = 0", covariance="hac", lags=2, **YEARS)
    design = np.c_[np.ones(len(data)), data.x]
    scores = np.linalg.pinv(design) * smf.ols("y ~ x", data).fit().resid.to_numpy()
    year, firm = data.year.to_numpy(), data.firm.to_numpy()
    bartlett = np.maximum(1 - abs(year - year[:, None]) / 3, 0) * (firm == firm[:, None])
    np.testing.assert_allclose(result.cov_params(), scores @ bartlett @ scores.T)


def test_ar_takes_a_deleted_row_as_a_missing_one(panel):
    model, options = ("y", "1, x", "[x] = 0"), {"covariance": "ar", "lags": 1, "panel": "firm"}
    shuffled = sj.fit_table(
        with_gaps(panel).sample(frac=1, random_state=0), *model, time="year", **options
    )
    with pytest.warns(UserWarning, match="Dropped 12"):
        blanked = sj.fit_table(panel.assign(y=with_gaps(panel).y), *model, **options)
    assert shuffled.f_statistic == pytest.approx(blanked.f_statistic, rel=1e-5)


def test_fit_warns_of_a_date_index_that_skips(panel):
    data = dated(with_gaps(panel[:30]))
    with pytest.warns(UserWarning, match="unevenly spaced .* time="):
        sj.fit(data[["x"]], data.y, "[x] = 0", covariance="hac")
