"""Lists of scenarios, and targets for some of the metrics."""

import pandas as pd
import pytest

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.cli.main import main
from spade_jax.lookup import resolve

SCENARIOS = [{"n": 20, "rho": 0.1}, {"rho": 1, "n": 5}, {"n": 20, "rho": 0.7}]
STUDY = """
from spade_jax import montecarlo as mc

def trial(key, point):
    x = point.rho + mc.normal(key, point.n).mean()
    return {"x": x, "size": mc.uniform(key) < 0.05, "wide": mc.performance(50 * x, 0)}
"""
CONFIG = 'study = "mine.py:trial"\n' + "".join(
    f"[[grid]]\nn = {one['n']}\nrho = {one['rho']}\n" for one in SCENARIOS
)


@pytest.fixture
def project(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(STUDY)
    (tmp_path / "a.toml").write_text(CONFIG)
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("project")
def test_a_config_of_scenarios_runs_to_a_named_target_and_is_drawn(tmp_path):
    options = ["--target-se", "size=0.002", "--replications", "10000000", "--keep"]
    assert main(["run", "a.toml", "--out", "out", *options]) == 0
    results = sj.load("out")
    rows = results.select("x")
    assert rows[["grid_n", "rho"]].to_numpy().tolist() == [[20, 0.1], [5, 1], [20, 0.7]]
    assert (abs(rows["mean"] - rows["rho"]) < 4 * rows["se"]).all()
    # A size of 5% has that error from 0.05 * 0.95 / 0.002**2 = 11,875 replications on.
    assert rows["n"].between(11_000, 20_000).all()
    assert len(results.sample()) == rows["n"].sum()
    assert (tmp_path / "out" / "results.png").exists()
    assert resolve("out/config.toml", {})[1] == results.config
    assert 0 < sj.replay("out", 0, {"n": 5})["x"] < 3
    with pytest.raises(ValueError, match=r"rho must be one of \[0.1, 0.7\]"):
        sj.replay("out", 0, {"n": 20, "rho": 1.0})
    moved = [*SCENARIOS[:2], {"n": 5, "rho": 0.1}, {"n": 5, "rho": 0.7}]
    with pytest.raises(ValueError, match=r"may gain points, but this one lacks n = 20, rho = 0\.7"):
        sj.run("mine.py:trial", "out", grid=moved)


@pytest.mark.usefixtures("project")
@pytest.mark.parametrize(
    ("target", "message"),
    [
        (["sise=0.1"], "Did you mean 'size'"),
        (["size=0"], "'target_se' cannot be 0"),
        (["size=small"], "METRIC=NUMBER"),
        (["0.1", "--target-se", "size=0.1"], "Give one number"),
    ],
)
def test_a_bad_target_is_refused(target, message, capsys):
    assert main(["run", "a.toml", "--out", "out", "--target-se", *target]) == 2
    assert message in capsys.readouterr().err


def test_a_target_can_name_a_row_or_all_the_rows_of_a_summary():
    def trial(key, point):
        return {"x": mc.performance(mc.normal(key, 2), 0, 1.0), "large": 1e6 * mc.normal(key)}

    target = {"x": 0.02, "x_coverage[1]": 0.002}
    errors = sj.run(trial, replications=10**8, target_se=target).table.set_index("metric")["se"]
    assert 0.002 / 1.3 < errors["x_coverage[1]"] <= 0.002


def test_scenarios_combine_with_a_studys_own_grid_and_with_settings():
    grid = pd.DataFrame({"samples": [40, 80], "sigma": [1, 2]})
    config = resolve("prototype", {"grid": grid})[1]
    assert len(config.points()) == 2 * len(resolve("prototype", {})[1].points())
    config = resolve("prototype", {"delta": 0.5, "grid": grid})[1]
    assert repr(config.points()) == repr([{"samples": n, "sigma": n / 40} for n in (40, 80)])


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ([], "list of scenarios"),
        ([1, 2], "list of scenarios"),
        ([{"a": 1}, {"a": 2, "b": 3}], "Scenarios 1 and 2 .* whether they set 'b'"),
        ([{"a": 1}, {"a": 1.0}], "repeats a scenario"),
        ([{"a": [1, 2]}], "several values"),
        ([{"a": 1}, {"a": "b"}], "only numbers"),
        ([{"a": float("nan")}], "holds nan"),
        ([{"a": "=1+1"}], "cannot label"),
        ([{"seed": 1}], "the engine uses that name"),
        ([{"a": a} for a in range(10_001)], "the limit is 10,000"),
    ],
)
def test_bad_scenarios_are_refused(grid, message):
    with pytest.raises(ValueError, match=message):
        resolve(lambda key, point: {}, {"grid": grid})
