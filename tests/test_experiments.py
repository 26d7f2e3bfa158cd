"""Each script in experiments/ runs from top to bottom, at a small size."""

import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import spade_jax as sj
from spade_jax.lookup import resolve

pytestmark = pytest.mark.slow

SCRIPTS = Path(__file__).parents[1] / "experiments"
OWN_STUDIES = ("oracle_bound", "other_noise", "power")


def narrowed(run=sj.run, **axes):
    """``sj.run`` on a part of the script's grid."""
    return lambda *arguments, grid, **options: run(*arguments, grid=grid | axes, **options)


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Runs a script with ``run`` in place of ``sj.run``, and returns its variables."""
    monkeypatch.chdir(tmp_path)

    def execute(name, run):
        monkeypatch.setattr(sj, "run", run)
        variables = runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
        assert list(tmp_path.glob(f"runs/{name}/*.png"))
        return variables

    return execute


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in SCRIPTS.glob("*.py")} - set(OWN_STUDIES))
)
def test_a_figure_of_the_paper(script, reproduction, name):
    def stored_part(study, out, *, figures, progress, settings=None, grid=None):
        """The rows that the script asks for, from a stored run: each study is slow to compile."""
        config = resolve(study, (settings or {}) | ({"grid": grid} if grid else {}))[1]
        results = sj.load(reproduction / study)
        ((axis, values),), rows = config.grid.items(), results.table
        dropped = {*results.config.settings.get("methods", ())}
        dropped -= {*config.settings.get("methods", ())}
        wanted = (rows["metric"] == "reject") | ~rows["method"].isin(dropped)
        out.mkdir(parents=True)
        csv = rows[wanted & rows[axis].isin(values)].to_csv(index=False)
        return dataclasses.replace(results, config=config, csv=csv)

    panels = script(name, stored_part)["figure"].axes
    assert all(panel.lines and panel.get_xlabel() and panel.get_ylabel() for panel in panels)


def test_the_oracle_bound_fails_with_many_constraints_and_few_rows(script):
    worst = script("oracle_bound", narrowed(m=[10.0, 50.0], df=[30.0, 64.0]))["worst"]
    # From an independent NumPy simulation, to one decimal.
    for place, excess in ((10, 64), 1.3), ((50, 30), 3.0):
        assert abs(worst["mean"][place] - excess) < 0.05 + 4 * 2**0.5 * worst["se"][place]


def test_heavy_tails_keep_the_size_and_unequal_noise_does_not(script):
    results = script("other_noise", narrowed(df=[3.0], unevenness=[0.0, 1.0]))["results"]
    sizes = results.select("size").set_index("unevenness")
    excess = (sizes["mean"] - 0.05) / sizes["se"]
    assert abs(excess[0.0]) < 4
    assert excess[1.0] > 8


def test_power_is_that_of_the_noncentral_f(script):
    rows = script("power", narrowed(samples=[20]))["results"].select("power")[1:]
    squares = stats.chi2.ppf((np.arange(500) + 0.5) / 500, 17)
    power = stats.ncf.sf(stats.f.isf(0.05, 6, 11), 6, 11, np.outer(rows["delta"] ** 2, squares))
    assert (abs(rows["mean"] - power.mean(axis=1)) < 4 * rows["se"]).all()


@pytest.mark.parametrize("config", sorted(SCRIPTS.glob("gallery/*.toml")), ids=lambda p: p.stem)
def test_a_classic_study_gives_its_known_answer(config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(config.parent)
    table = runpy.run_path(str(config.with_suffix(".py")), run_name="__main__")["comparison"]
    assert table["known"].count() >= len(table) - 1 > 5
    assert table["gap"].abs().max() < 4
