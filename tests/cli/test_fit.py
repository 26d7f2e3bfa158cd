import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from spade_jax.cli.main import main

MODEL = ("--response", "log(cost)", "--terms", "1, a, b, c")
FORMULA = "np.log(cost) ~ a + b + c"


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 3)), columns=list("abc"))
    frame["error"] = rng.uniform(0.05, 0.2, size=60)
    frame["cost"] = np.exp(1 + frame.a + 0.5 * frame.b + frame.error * rng.normal(size=60))
    return frame.assign(site=[f"site {row % 12}" for row in range(60)])


@pytest.fixture
def fit(data, tmp_path, capsys, monkeypatch):
    """Runs the command on ``data`` as it then stands, and gives its status and both streams."""

    def run(*options, model=MODEL):
        data.to_csv(tmp_path / "data.csv", index=False)
        status = main(["fit", str(tmp_path / "data.csv"), *model, *map(str, options)])
        return status, *capsys.readouterr()

    return run


def test_the_report_opens_with_the_decision(fit, data):
    status, out, err = fit("--prior", "[a] = [b]")
    statistic = smf.ols(FORMULA, data).fit().f_test("a = b").fvalue
    assert (status, err) == (0, "")
    assert out.startswith("The data contradict ")
    assert f"F(1, 56) = {statistic:.4g})." in out


@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ((), {}),
        (("--covariance", "hac", "--lags", 5), {"cov_type": "HAC", "cov_kwds": {"maxlags": 5}}),
        (
            ("--covariance", "cluster", "--clusters", "site"),
            {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(60) % 12}},
        ),
    ],
)
def test_json_agrees_with_statsmodels(fit, data, options, theirs):
    _, out, _ = fit("--prior", "-[a] + 2*[b] = 0", "--weights", "1/error^2", "--json", *options)
    record = json.loads(out)
    free = smf.wls(FORMULA, data, weights=data.error**-2).fit(use_t=True, **theirs)
    assert record["p_value"] == pytest.approx(free.f_test("a = 2*b").pvalue)
    for found, expected in ("coefficients", free.params), ("standard_errors", free.bse):
        assert record[found]["free"] == pytest.approx(dict(zip("1abc", expected, strict=True)))
    hard = record["coefficients"]["hard"]
    assert hard["a"] == pytest.approx(2 * hard["b"])


def test_named_priors_select_or_discover(fit):
    chain = ("--prior", "only a: [b] = 0, [c] = 0", "--prior", "no c: [c] = 0")
    assert json.loads(fit(*chain, "--nested", "--alpha", 1e-6, "--json")[1])["selected"] == "no c"
    laws = ("--prior", "no b: [b] = 0", "--prior", "no c: [c] = 0")
    assert fit(*laws, "--q", 1e-6)[1].startswith(
        "The data contradict 'no b', and are consistent with 'no c'."
    )


def test_several_responses_get_a_variance_each(fit, data):
    model = ("--response", "log(cost), c", "--terms", "1, a")
    record = json.loads(fit("--prior", "`log(cost)`[a] = c[a]", "--json", model=model)[1])
    scales = [smf.ols(f"{z} ~ a", data).fit().scale for z in ("np.log(cost)", "c")]
    assert record["sigma2"] == pytest.approx(scales)


def test_dropped_rows_are_counted_on_standard_error(fit, data):
    data.loc[[3, 9], "b"] = data.loc[5, "error"] = np.nan
    _, out, err = fit("--prior", "[c] = 0", "--json")
    assert json.loads(out)["rows"] == 58
    assert "Dropped 2 of 60 rows" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--prior", "[a] = 0", "--prior", "[b] = 0"), "--nested"),
        (("--prior", "x: [a] = 0", "--prior", "x: [b] = 0", "--q", 0.1), "called 'x'"),
        (("--prior", "[a] = 0", "--prior", "[b] = 0", "--nested"), "not nested"),
        (("--prior", "[a] = 0", "--nested", "--q", 0.1), "q does not apply"),
        (("--prior", "[a] = 0", "--alpha", 5), "between 0 and 1"),
        (("--prior", "[d] = 0"), "'d'"),
        (("--prior", "[a] = 0", "--weights", "eror"), "Did you mean 'error'"),
        (("--prior", "[a] = 0", "--weights", "a"), "is negative at row"),
        (("--prior", "[a] = 0", "--covariance", "cluster"), "--clusters COLUMN"),
        (("--prior", "[a] = 0", "--plot", "figure.doc"), ".png"),
        (("--prior", "[a] = 0", "--covariance", "hac", "--lags", 2.5), "whole number"),
        ((), "--prior"),
    ],
)
def test_bad_input_exits_with_its_cause(fit, options, message):
    status, out, err = fit(*options)
    assert (status, out) == (2, "")
    assert message in err


def test_a_missing_file_is_named(capsys, monkeypatch):
    assert main(["fit", "absent.csv", *MODEL, "--prior", "[a] = 0"]) == 2
    assert capsys.readouterr().err.startswith("Error: Cannot use absent.csv: ")


def test_names_stay_plain_text_in_the_report_and_the_plot(fit, data, tmp_path):
    data[r"$\oops{$"], data["[red]\x1b[2J"] = data.pop("b"), data.pop("c")
    model = (*MODEL[:3], "1, a, `$\\oops{$`, `[red]\x1b[2J`")
    status, out, _ = fit("--prior", "[a] = 1", "--plot", tmp_path / "new/fit.svg", model=model)
    assert status == 0
    for text in out, (tmp_path / "new/fit.svg").read_text():
        assert r"$\oops{$" in text
        assert "[red]" in text
        assert "\x1b" not in text


def test_nerlove(public_data, capsys, monkeypatch):
    prices = ["log(price_labor)", "log(price_fuel)", "log(price_capital)"]
    model = ["--response", "log(total_cost)", "--terms", f"1, log(output), {', '.join(prices)}"]
    prior = " + ".join(f"[{price}]" for price in prices) + " = 1"
    assert main(["fit", str(public_data / "nerlove.csv"), *model, "--prior", prior]) == 0
    out = capsys.readouterr().out
    assert "not rejected at level 0.05: p = 0.45, F(1, 140) = 0.5737" in out
    assert "--covariance hc3" in out


def test_json_holds_the_warning_of_a_dropped_row(tmp_path, capsys):
    (tmp_path / "gap.csv").write_text("x,y\n0,1.1\n1,2.9\n2,\n3,6.8\n4,9.3\n")
    model = ["--response", "y", "--terms", "1, x", "--prior", "[x] = 2", "--json"]
    assert main(["fit", str(tmp_path / "gap.csv"), *model]) == 0
    (warning,) = json.loads(capsys.readouterr().out)["warnings"]
    assert warning.startswith("Dropped 1 of 5 rows")
