"""Failures by method and by reason, and the comparison on the complete cases."""

import jax.numpy as jnp
import pytest

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:Some replications failed")


def two_methods(key, point):
    u = mc.uniform(key)
    status = {"ml": jnp.select([u < point.share, u > 0.9], [2, -404]), "firth": u > 0.95}
    methods = {"ml": u, "firth": jnp.where(abs(u - 0.5) < 0.1, jnp.inf, u), "plain": u}
    medians = {"ml": mc.quantile(u, 0.5), "firth": mc.quantile(u, 0.5)}
    return {"x": methods, "median": medians, "u": u, "status": status}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    sj.run(
        two_methods, folder, grid={"share": [0.0, 0.2]}, replications=3000, keep=True, figures=False
    )
    return folder


def test_each_reason_is_counted_for_its_own_method(folder):
    results = sj.load(folder)
    u = results.sample().query("share == 0.2")["u"]
    counted = results.failures.query("share == 0.2 and metric == 'x'")
    assert counted.set_index(["method", "reason"])["failed"].to_dict() == {
        ("ml", "status 2"): (u < 0.2).sum(),
        ("ml", "status -404"): (u > 0.9).sum(),
        ("firth", "status 1"): (u > 0.95).sum(),
        ("firth", "not finite"): (abs(u - 0.5) < 0.1).sum(),
    }
    assert results.failures["failed"].sum() == results.table["failed"].sum()
    assert results.select("x", "plain")["failed"].sum() == 0


def test_the_complete_cases_are_those_in_which_every_method_succeeded(folder):
    results = sj.load(folder)
    rows = results.sample().query("share == 0.2")
    complete, common = rows.dropna(subset=["x_ml", "x_firth"]), results.complete_cases
    compared = common.select("x", share=0.2)
    assert compared["n"].tolist() == [len(complete)] * 3
    assert compared["mean"].tolist() == pytest.approx([complete["u"].mean()] * 3)
    assert common.select("median", share=0.2)["n"].tolist() == [rows["median_ml"].count()] * 2


def test_the_table_command_shows_both(folder, capsys):
    assert main(["table", str(folder), "--complete-cases", "--metric", "x"]) == 0
    assert capsys.readouterr().out == sj.load(folder).complete_cases.to_markdown("x")
    assert main(["table", str(folder), "--failures"]) == 0
    assert "status -404" in capsys.readouterr().out


def test_very_many_codes_are_all_counted_and_one_status_has_no_complete_cases():
    def trial(key, point):
        return {"x": mc.normal(key), "status": mc.integers(key, (), 0, 1000) * (mc.normal(key) > 0)}

    results = sj.run(trial, replications=2000)
    assert results.failures["failed"].sum() == results.table["failed"][0] > 900
    assert "other status" in set(results.failures["reason"])
    assert "not finite" not in set(results.failures["reason"])
    with pytest.raises(ValueError, match="a status for each"):
        _ = results.complete_cases
