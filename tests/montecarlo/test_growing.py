"""A stored run that gains grid points, against one whole run."""

import functools
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.cli.options import summary
from spade_jax.montecarlo._runner.program import Program

pytestmark = pytest.mark.filterwarnings("ignore:Some replications failed")
assert_same = functools.partial(assert_frame_equal, rtol=1e-9, atol=1e-12)


def location(key, point):
    y = point.scale * mc.normal(key, (point.rows,))
    return {"sd": mc.sd(y.mean()), "q": mc.quantile(y[0], 0.9), "status": 3 * (y[1] > 2)}


def extreme(key, point):
    return {"largest": jnp.max(point.scale * mc.normal(key, (point.rows,)))}


@pytest.fixture
def computed(monkeypatch):
    """The values of the float axis in each task that is run."""
    seen, run = set(), Program.run

    def watched(self, job, *task):
        seen.update(job.axes[0].tolist())
        return run(self, job, *task)

    monkeypatch.setattr(Program, "run", watched)
    return seen


@pytest.mark.slow
def test_a_grown_run_has_the_tables_of_a_whole_one(tmp_path):
    study = mc.Study(location, costly_trial=extreme, costly_replications="few")
    run = functools.partial(sj.run, study, settings={"few": 20}, figures=False, keep=True)
    run(tmp_path, grid={"scale": [2.0], "rows": [4]}, replications=300)
    grid = {"scale": [1.0, 2.0], "rows": [2, 4]}
    run(tmp_path, grid=grid, replications=700)
    grown, whole = sj.load(tmp_path), run(grid=grid, replications=700)
    assert_same(grown.table, whole.table)
    assert_same(grown.failures, whole.failures)
    assert_same(grown.sample(), whole.sample())


def test_only_new_points_are_computed_and_then_none(run, tmp_path, computed):
    before = run(tmp_path)
    computed.clear()
    scenarios = [{"shift": shift} for shift in (2.0, 1.0, 0.0)]
    grown = run(tmp_path, grid=scenarios)
    assert computed == {1.0}
    assert grown.select("moment", shift=0.0).equals(before.select("moment", shift=0.0))
    computed.clear()
    assert (run(tmp_path, grid=scenarios).csv, computed) == (grown.csv, set())
    assert_same(grown.table, run(grid=scenarios).table)


def test_a_sample_size_that_was_a_setting_becomes_an_axis(tmp_path):
    run = functools.partial(sj.run, extreme, replications=50, figures=False, keep=True)
    run(tmp_path, settings={"rows": 5}, grid={"scale": [2.0]})
    with pytest.raises(ValueError, match=r"lacks scale = 2\.0, rows = 5"):
        run(tmp_path, grid={"rows": [3], "scale": [2.0]})
    grid = {"rows": [3, 5], "scale": [2.0]}
    assert run(tmp_path, grid=grid).record["resumed_from"] == 50
    grown, whole = sj.load(tmp_path), run(grid=grid)
    assert grown.csv == whole.csv
    assert grown.sample().equals(whole.sample())
    with pytest.raises(ValueError, match=r"lacks rows = 3"):
        run(tmp_path, settings={"rows": 5}, grid={"scale": [2.0]})


def test_the_earlier_results_can_be_read_while_a_run_grows(run, interrupted, tmp_path):
    before = run(tmp_path)
    interrupted(tmp_path, 0.8, grid={"shift": [0.0, 1.0, 2.0]})
    with pytest.raises(ValueError, match=r"results\.csv holds the results from when it last"):
        sj.load(tmp_path)
    assert_same(pd.read_csv(tmp_path / "results.csv")[["mean"]], before.table[["mean"]])


def test_jobs_that_have_not_come_equally_far_are_reported_as_a_share(run, tmp_path, capsys):
    run(tmp_path, grid={"shift": [0.0, 2.0]})
    results = run(tmp_path, grid={"shift": [0.0, 1.0, 2.0, 3.0]}, progress=True)
    assert "Resuming with 50% of the work already stored" in capsys.readouterr().err
    assert "5,003 replications (50% of the work already stored)" in summary(results, tmp_path)


def test_an_interrupted_growth_resumes_to_the_same_bytes(run, interrupted, tmp_path):
    grid = {"shift": [0.0, 1.0, 2.0]}
    for folder in "ab":
        run(tmp_path / folder, keep=True)
    interrupted(tmp_path / "a", 0.8, grid=grid)
    with pytest.raises(ValueError, match=r"lacks shift = 1\.0"):
        run(tmp_path / "a")
    resumed, straight = run(tmp_path / "a", grid=grid, workers=3), run(tmp_path / "b", grid=grid)
    assert resumed.csv == straight.csv
    assert resumed.sample().equals(straight.sample())


def test_a_point_that_never_started_can_be_taken_back(run, interrupted, tmp_path):
    before = run(tmp_path, keep=True)
    interrupted(tmp_path, 0, grid={"shift": [1.0, 0.0, 2.0]})
    after = run(tmp_path)
    assert (after.csv, after.record["resumed_from"]) == (before.csv, 5003)
    assert after.sample().equals(before.sample())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"settings": {"width": 2.0}, "grid": {"shift": [0.0, 1.0, 2.0]}}, "width is 1.0 there"),
        ({"grid": {"shift": [0.0, 1.0, 3.0]}}, r"lacks shift = 2\.0"),
        ({"grid": {"shift": [0, 1, 2]}}, r"lacks shift = 0\.0"),
        ({"settings": {}, "grid": {"shift": [0.0, 2.0], "width": [1.0, 2.0]}}, "in a new folder"),
        ({"grid": {"shift": [0.0, np.nextafter(2, 3)]}}, r"0004 differs only by rounding.*2\.0 in"),
    ],
)
def test_growth_excuses_no_other_change(run, tmp_path, contents, change, message):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        run(tmp_path, **change)
    assert contents(tmp_path) == before


def test_edited_data_are_refused_while_growing(tmp_path):
    weights = [1.0]

    def trial(key, point):
        return {"x": weights[0] * point.scale * mc.normal(key)}

    sj.run(trial, tmp_path, grid={"scale": [1.0]}, replications=9, figures=False)
    weights[0] = 2.0
    with pytest.raises(ValueError, match="the study has changed"):
        sj.run(trial, tmp_path, grid={"scale": [1.0, 2.0]}, replications=9)


@pytest.mark.parametrize("name", ["format_1", "format_2"])
def test_a_run_of_an_earlier_format_grows(tmp_path, name):
    stored = shutil.copytree(Path(__file__).parent / name, tmp_path / "copy") / "run"
    before = sj.load(stored)
    grid = {"shift": [-5.0, *before.config.grid["shift"]]}
    grown = sj.run(stored / "config.toml", stored, grid=grid, figures=False).table
    new = grown["shift"] == -5
    assert_same(grown[~new].reset_index(drop=True), before.table)
    assert_same(grown[new], sj.run(stored / "config.toml", grid={"shift": [-5.0]}).table)
