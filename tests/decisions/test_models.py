"""Factors, lags, labels and names: the model that was meant, or a message."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from astropy import units
from astropy.table import QTable
from scipy import signal, stats

import spade_jax as sj


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 2)), columns=["x", "y"])
    table["site"], table["day"] = np.tile(["n", "s", "w"], 20), np.repeat([3, 10], 30)
    table["z"] = 2 + 0.3 * table.x + 0.7 * table.y + 0.2 * rng.normal(size=60)
    return table


class TestFactors:
    @pytest.mark.parametrize(
        ("terms", "prior", "whole", "restricted"),
        [
            ("1, x, C(site)", "[C(site)] = 0", "x + C(site)", "x"),
            ("1, x, C(site), C(site)*x", "[x*C(site)] = 0", "x*C(site)", "x + C(site)"),
            (
                "1, C(day), C(site), C(site)*C(day)",
                "[C(site)*C(day)] = 0",
                "C(site)*C(day)",
                "C(site) + C(day)",
            ),
            ("C(site), x", "[C(site, n)] = [C(site, s)] = [C(site, w)]", "C(site) + x", "x"),
        ],
    )
    def test_as_statsmodels(self, data, terms, prior, whole, restricted):
        fits = [smf.ols(f"z ~ {own}", data).fit() for own in (whole, restricted)]
        statistic, _, df = fits[0].compare_f_test(fits[1])
        result = sj.fit_table(data, "z", terms, prior)
        assert (result.f_statistic, result.df_num) == pytest.approx((statistic, df))
        np.testing.assert_allclose(result.predict(data[7:9], "free"), fits[0].predict(data[7:9]))

    @pytest.mark.parametrize("column", ["site", "day"])
    def test_categories_are_never_numbers(self, data, column):
        for table in (
            data.astype({column: "category"}),
            data.astype({"day": str}).assign(day=data.site),
        ):
            with pytest.raises(ValueError, match=rf"C\({column}\)"):
                sj.fit_table(table, "z", f"1, {column}", f"[{column}] = 0")

    def test_a_new_level_has_no_prediction(self, data):
        result = sj.fit_table(data, "z", "1, x, C(site)", "[C(site)] = 0")
        with pytest.raises(ValueError, match="no row with 'e'"):
            result.predict({"x": [1.0], "site": ["e"]})


class TestLags:
    def test_they_stay_within_a_cluster(self, data):
        shifted = data.assign(before=data.groupby("site").z.shift(2)).dropna()
        options = {"clusters": "site", "covariance": "cluster"}
        ours = sj.fit_table(data, "z", "1, lag(z, 2)", "[lag(z, 2)] = 0", **options)
        right = sj.fit_table(shifted, "z", "1, before", "[before] = 0", **options)
        assert (ours.rows, ours.f_statistic) == pytest.approx((54, right.f_statistic))

    def test_a_missing_cell_is_not_closed_up(self, data):
        data.loc[10, "z"] = np.nan
        right = smf.ols("z ~ before", data.assign(before=data.z.shift())).fit()
        with pytest.warns(UserWarning, match="Dropped 2 of 60"):
            ours = sj.fit_table(data, "z", "1, lag(z, 1)", "[lag(z, 1)] = 0")
        np.testing.assert_allclose(ours.theta_free, right.params)

    def test_newey_and_west_keep_the_gaps(self, data):
        kept = np.arange(60) % 4 < 2
        with pytest.warns(UserWarning, match="Dropped"):
            result = sj.fit_table(
                data.assign(z=data.z.where(kept)), "z", "1, x", "[x] = 1", covariance="hac", lags=2
            )
        X = np.column_stack([np.ones(60), data.x])
        scores = X * (kept * (data.z.to_numpy() - X @ result.theta_free))[:, None]
        bartlett = np.maximum(1 - abs(np.subtract.outer(range(60), range(60))) / 3, 0)
        bread = np.linalg.inv(X[kept].T @ X[kept])
        np.testing.assert_allclose(
            result.cov_params(), bread @ scores.T @ bartlett @ scores @ bread
        )


class TestNames:
    def test_a_named_prior_is_matched_by_name(self, data):
        right = sj.fit_table(data, "z", "1, x, x*y", "[x] = 0.3")
        named = sj.fit_table(data, "z", "1, x, x*y", sj.priors.from_text("[x] = 0.3", "x, 1, y*x"))
        assert named.f_statistic == pytest.approx(right.f_statistic)

    def test_a_constant_by_another_name(self, data):
        X, law = data.assign(const=1.0)[["const", "x", "y"]], "[x] + [y] = 1"
        named = sj.fit(X, data.z, sj.priors.from_text(law, "x, y, 1"))
        assert named.f_statistic == pytest.approx(sj.fit(X, data.z, law).f_statistic)

    @pytest.mark.parametrize("name", ["x-y", "2"])
    def test_a_name_that_reads_as_arithmetic(self, data, name):
        table = data.rename(columns={"z": name})
        right = sj.fit_table(data, "z", "1, x", "[x] = 1").f_statistic
        assert sj.fit_table(table, f"`{name}`", "1, x", "[x] = 1").f_statistic == right
        assert sj.fit_table(table, name, "1, x", "[x] = 1").f_statistic == right

    @pytest.mark.parametrize("option", ["z", "weights", "clusters", "errors"])
    def test_rows_with_other_labels_are_refused(self, data, option):
        other = pd.Series(np.arange(60) % 9 + 1.0, index=range(1, 61))
        options = {"z": data.z, "covariance": "cluster" if option == "clusters" else "classical"}
        with pytest.raises(ValueError, match="label"):
            sj.fit(data[["x", "y"]], prior="[x] = 0", **options | {option: other})

    def test_labels_are_tidied_and_na_can_be_kept(self, data):
        options = {"clusters": "site", "covariance": "cluster"}
        data["site"] = np.tile(["EU", " EU ", "NA", "AS"], 15)
        with pytest.warns(UserWarning, match="keep a label such as NA"):
            assert sj.fit_table(data, "z", "1, x", "[x] = 1", **options).clusters == 2
        assert sj.fit_table(data, "z", "1, x", "[x] = 1", missing="", **options).clusters == 3


class TestOtherTables:
    @pytest.mark.parametrize("library", ["pyarrow", "polars", "astropy.table", "xarray", "pandas"])
    def test_they_fit_as_a_frame_does(self, data, library):
        module, columns = pytest.importorskip(library), data.to_dict("list")
        table = {
            "pyarrow": lambda: module.table(columns),
            "polars": lambda: module.DataFrame(columns),
            "astropy.table": lambda: module.Table(columns),
            "xarray": data.to_xarray,
            "pandas": lambda: data.set_index(["site", "x"]),
        }[library]()
        ours, right = (sj.fit_table(own, "z", "x, C(site)", "[x] = 1") for own in (table, data))
        assert ours.f_statistic == right.f_statistic

    def test_a_mask_is_never_lost(self, data):
        from astropy.table import Table
        from astropy.utils.masked import Masked

        z = Masked(data.z.to_numpy(), mask=np.arange(60) == 2)
        with pytest.warns(UserWarning, match="Dropped 1 of 60"):
            assert sj.fit_table(Table({"x": data.x, "z": z}), "z", "1, x", "[x] = 1").rows == 59
        with pytest.warns(UserWarning, match="Dropped 1 of 60"):
            assert sj.fit(data[["x"]].to_numpy(), z, sj.Prior.from_constraints([1])).rows == 59


class TestKnownErrors:
    @pytest.mark.parametrize("rows", [2, 4, 60])
    @pytest.mark.parametrize("slope", [0.3, 2.0])
    def test_the_test_is_chi_square(self, data, rows, slope):
        table = data[:rows].assign(sd=0.3 + data.y**2)
        X = np.column_stack([np.ones(rows), table.x]) / table.sd.to_numpy()[:, None]
        covariance = np.linalg.inv(X.T @ X)
        theta = covariance @ X.T @ (table.z / table.sd)
        chi2 = (theta[1] - slope) ** 2 / covariance[1, 1]
        result = sj.fit_table(table, "z", "1, x", f"[x] = {slope}", errors="sd")
        assert result.p_value == pytest.approx(stats.chi2.sf(chi2, 1), rel=1e-7, abs=0)
        assert result.goodness_of_fit.chi2 == pytest.approx(
            np.sum((table.z / table.sd - X @ theta) ** 2)
        )
        half = stats.norm.isf(0.025) * np.sqrt(np.diag(covariance))
        np.testing.assert_allclose(result.conf_int().upper, theta + half)
        assert "chi-square" in str(result)

    def test_a_poor_fit_is_pointed_out(self, data):
        poor, good = (
            sj.fit_table(data, "z", "1, x, y", "[x] = 0.3", errors=sd) for sd in (0.1, 0.2)
        )
        assert "free fit is poor" in poor.warnings[0]
        assert not good.warnings


class TestIntervals:
    @pytest.mark.parametrize("covariance", ["classical", "hc3"])
    def test_as_statsmodels(self, data, covariance):
        kind = covariance.replace("classical", "nonrobust")
        right = smf.ols("z ~ x + y", data).fit(cov_type=kind, use_t=True)
        result = sj.fit_table(data, "z", "1, x, y", "[x] + [y] = 1", covariance=covariance)
        np.testing.assert_allclose(result.cov_params(), right.cov_params())
        np.testing.assert_allclose(result.conf_int(0.1), right.conf_int(0.1))
        np.testing.assert_allclose(result.tidy().se_free, right.bse)
        np.testing.assert_allclose(result.predict(data), result.predict(data, "hard"))

    def test_spade_has_no_interval(self, data):
        with pytest.raises(ValueError, match="chose"):
            sj.fit_table(data, "z", "1, x", "[x] = 1").conf_int(estimate="spade")

    def test_hc3_allows_a_lone_row_that_the_prior_does_not_involve(self, data):
        data["spike"] = data.index == 7
        ours = sj.fit_table(data, "z", "1, x, spike", "[x] = 1", covariance="hc3")
        right = sj.fit_table(data[~data.spike], "z", "1, x", "[x] = 1", covariance="hc3")
        assert ours.f_statistic == pytest.approx(right.f_statistic)
        with pytest.raises(ValueError, match="Row 7"):
            sj.fit_table(data, "z", "1, x, spike", "[spike] = 0", covariance="hc3")


@pytest.mark.parametrize("options", [{}, {"covariance": "ar"}, {"bootstrap": 99}, {"errors": 0.2}])
@pytest.mark.parametrize("prior", ["[x] + [y] = 1", "[x] >= 0.5", {"a": "[x] = 0", "b": "[y] = 0"}])
def test_a_result_can_be_stored(data, prior, options):
    several = {"q": 0.1} if isinstance(prior, dict) else {}
    result = sj.fit_table(data, "z", "1, x, y", prior, **options, **several)
    text = json.dumps(result.to_dict(), allow_nan=False)
    assert json.dumps(pickle.loads(pickle.dumps(result)).to_dict()) == text
    assert "support" not in text


class TestLagsBesideFactors:
    @staticmethod
    def warned(units, length, factor, by_time=False, slope=""):
        y = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(units, length)))
        unit, time = np.indices(y.shape).reshape(2, -1)
        table = pd.DataFrame({"y": y.ravel(), "unit": unit, "time": time})
        table = table.sort_values("time", kind="stable") if by_time else table
        model = "y", f"C({factor}){slope}, lag(y)", "[lag(y)] = 0.5"
        result = sj.fit_table(table, *model, clusters="unit", covariance="cluster")
        return any("Nickell" in warning for warning in result.warnings)

    @pytest.mark.parametrize("by_time", [False, True])
    def test_many_short_series_get_a_warning(self, by_time):
        assert self.warned(40, 12, "unit", by_time)
        assert not self.warned(12, 40, "time", by_time)

    def test_a_factor_of_slopes_alone_does_not(self):
        assert not self.warned(40, 12, "unit", slope="*time")

    def test_few_long_ones_do_not(self):
        assert not self.warned(5, 200, "unit")


def test_a_prediction_says_if_its_lags_may_cross_clusters(data):
    result = sj.fit_table(data, "z", "1, lag(z)", "[1] = 2", clusters="site", covariance="cr2")
    assert np.isnan(result.predict(data)).sum() == 3
    with pytest.warns(UserWarning, match="no column 'site'"):
        result.predict(data[["z"]])


def test_a_level_without_weight_is_no_level(data):
    model = "z", "1, x, C(site)", "[C(site)] = 0"
    weighted = sj.fit_table(data.assign(w=(data.site != "n") * 1.0), *model, weights="w")
    reference = smf.ols("z ~ x + C(site)", data[data.site != "n"]).fit()
    assert weighted.p_value == pytest.approx(reference.pvalues["C(site)[T.w]"])


def test_advice_beside_known_errors_says_to_make_them_weights(data):
    data["z"] = np.cumsum(data.y)
    result = sj.fit_table(data, "z", "1, x", "[x] = 0", errors=1.0)
    (advice,) = (warning for warning in result.warnings if "--covariance ar" in warning)
    assert "in place of errors" in advice


def test_categories_held_by_arrow_are_not_numbers(data):
    days = pa.array(data.day).dictionary_encode()
    data["day"] = pd.Series(days, dtype=pd.ArrowDtype(days.type))
    with pytest.raises(ValueError, match="categories"):
        sj.fit_table(data, "z", "1, day", "[day] = 0")
    with pytest.raises(ValueError, match="categories"):
        sj.fit(data[["x", "day"]], data.z, "[day] = 0")


def test_a_lazy_table_is_refused_with_its_remedy(data):
    with pytest.raises(ValueError, match=r"collect\(\)"):
        sj.fit_table(pl.from_pandas(data).lazy(), "z", "1, x", "[x] = 0")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "table_of",
    [
        lambda angle, z: {"Angle (deg)": angle, "z": z},
        lambda angle, z: {"angle [°]": angle, "z": z},
        lambda angle, z: QTable({"angle": angle * units.deg, "z": z}),
        lambda angle, z: xr.Dataset({"angle": ("i", angle, {"units": "degrees"}), "z": ("i", z)}),
    ],
)
def test_the_sine_of_a_column_in_degrees_gets_a_warning(table_of, data):
    table = table_of(30 * data.x.to_numpy(), data.z.to_numpy())
    for term in "sin(angle)", "cos(2*angle - 1)":
        with pytest.warns(UserWarning, match=r"Write radians\(angle\)"):
            sj.fit_table(table, "z", f"1, {term}", "[1] = 2")
    sj.fit_table(table, "z", "1, sin(radians(angle)), cos(angle*pi/180), angle", "[1] = 2")


def test_a_frames_own_attributes_are_left_alone(data):
    expected = sj.fit_table(data, "z", "1, sin(x)", "[1] = 2").p_value
    data.attrs["units"] = "SI"
    assert sj.fit_table(data, "z", "1, sin(x)", "[1] = 2").p_value == expected


def test_discovery_says_if_its_bootstrap_cannot_relax_one_law(data):
    laws, data["group"] = {"true": "[x] = 0.3", "false": "[y] = 9"}, np.arange(60) % 6
    result = sj.fit_table(data, "z", "1, x, y", laws, q=0.05, clusters="group", bootstrap=999)
    assert any("never reject" in warning for warning in result.warnings)
