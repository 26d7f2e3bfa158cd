"""The published answers on public data."""

import re

import numpy as np
import pandas as pd
import pytest

import spade_jax as sj

NIST_DEGREES = {"Norris": 1, "Longley": None, "Filip": 10, "Wampler1": 5}


def nist_fit(folder, name):
    """The fit under the prior of no slopes, and the certified coefficients and F."""
    lines = (folder / f"{name}.dat").read_text().splitlines()
    certified = [float(line.split()[1]) for line in lines[:60] if re.match(r"\s+B\d+ ", line)]
    statistic = next(line.split()[-1] for line in lines if line.startswith("Regression"))
    z, *x = np.loadtxt(lines[60:]).T
    degree = NIST_DEGREES[name]
    Phi = np.column_stack([z**0, *x] if degree is None else [x[0] ** k for k in range(degree + 1)])
    result = sj.fit(Phi, z, sj.Prior.from_constraints(np.eye(len(certified))[1:]))
    return result, certified, float(statistic)


@pytest.mark.parametrize(
    ("name", "digits"), [("Norris", 12), ("Longley", 10), ("Filip", 7), ("Wampler1", 9)]
)
def test_nist_certified_digits(public_data, name, digits):
    result, certified, statistic = nist_fit(public_data, name)
    np.testing.assert_allclose(result.theta_free, certified, rtol=10.0**-digits)
    assert result.f_statistic == pytest.approx(statistic, rel=10.0**-digits)
    assert result.noise_free == (name == "Wampler1")
    assert any("nearly collinear" in warning for warning in result.warnings) == (name == "Filip")
    assert not result.residuals.outliers


def test_nerlove_homogeneity(public_data):
    result = sj.fit_table(
        pd.read_csv(public_data / "nerlove.csv"),
        "log(total_cost)",
        "1, log(output), log(price_labor), log(price_fuel), log(price_capital)",
        "[log(price_labor)] + [log(price_fuel)] + [log(price_capital)] = 1",
    )
    assert (result.df_num, result.df_den, result.rejected) == (1, 140, False)
    assert (result.f_statistic, result.p_value) == pytest.approx((0.5737, 0.4501), abs=5e-5)
    assert not result.residuals.outliers
    hard = result.coefficients["hard"]
    named = [hard[t] for t in ("1", "log(output)", "log(price_labor)", "log(price_capital)")]
    assert named == pytest.approx([-4.690789, 0.720688, 0.592910, -0.007381], abs=5e-7)


def test_duncan_equal_slopes(public_data):
    data = pd.read_csv(public_data / "Duncan.csv")
    result = sj.fit_table(data, "prestige", "1, income, education", "[income] = [education]")
    assert (result.df_num, result.df_den) == (1, 42)
    assert (result.f_statistic, result.p_value) == pytest.approx((0.0682, 0.7952), abs=5e-5)


def test_benjamini_and_hochberg_reject_four(public_data):
    p_values = pd.read_csv(public_data / "bh1995.csv").iloc[:, -1].to_numpy()
    rejected = np.asarray(sj.kernels.step_up(p_values, 0.05))
    assert sorted(p_values[rejected]) == sorted(p_values)[:4]


@pytest.mark.parametrize(
    ("terms", "prior", "df", "statistic"),
    [
        ("C(type)", "[C(type)] = 0", (2, 40), 19.53021643),
        (
            "C(type), C(type)*income, C(type)*education",
            "[C(type)] = [C(type)*income] = [C(type)*education] = 0",
            (6, 36),
            7.442244504,
        ),
    ],
)
def test_duncan_factors_as_in_car(public_data, terms, prior, df, statistic):
    terms = f"1, income, education, {terms}"
    result = sj.fit_table(public_data / "Duncan.csv", "prestige", terms, prior)
    assert (result.df_num, result.df_den) == df
    assert result.f_statistic == pytest.approx(statistic, rel=1e-9)


GRUNFELD = ("Grunfeld.csv", "inv", "1, value, capital", "firm")
PETERSEN = ("PetersenCL.csv", "y", "1, x", "year")


@pytest.mark.parametrize(
    ("model", "prior", "df", "statistic", "beyond"),
    [
        (GRUNFELD, "[capital] = 0", 2.863484619, 4.360579343, 22),
        (GRUNFELD, "[capital] = [value] = 0", 1.385700477, 24.94357792, None),
        (PETERSEN, "[x] = 1", 8.989436078, 1.087931822, 332),
    ],
)
def test_clusters_as_in_clubsandwich_and_wildboottest(
    public_data, model, prior, df, statistic, beyond
):
    file, response, terms, clusters = model
    arguments = public_data / file, response, terms, prior
    result = sj.fit_table(*arguments, clusters=clusters, covariance="cr2")
    assert (result.df_den, result.f_statistic) == pytest.approx((df, statistic), rel=1e-8)
    if beyond:
        result = sj.fit_table(*arguments, clusters=clusters, bootstrap=9999)
        # The observed signs and their opposite tie, and count as at least as extreme.
        assert (result.bootstrap, result.p_value) == (1024, (beyond + 2) / 1024)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "terms"), [(1, "v1, v2"), (2, "v1, v2"), (2, "")])
def test_the_ratio_of_two_simulated_masses(public_data, order, terms):
    data = np.loadtxt(public_data / "double_linear_h_1.txt", comments="%")
    basis = sj.features.from_terms("x1, x2, v1, v2", f"1, x1, x2, {terms}".strip(", "))
    states = data[:, 2 : 2 + 4 // order]
    model = sj.dynamics.fit_trajectories(basis, data[:, 1], states, "lossless", order=order)
    assert model.mass_ratios["x2"][0] == pytest.approx(1 / 1.1, rel=1e-3)
