"""Studies that users write."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import spade_jax as sj
from spade_jax import montecarlo as mc

FILE = '''
import jax

CUT = 0.5
TABLE = [1.0]

def rare(x):
    return x > 1 - 1e-9

def trial(key, point):
    """Words."""
    x = TABLE[0] * jax.random.uniform(key)
    return {"above": x > CUT, "x": x, "rare": rare(x)}
'''


def regression(key, point):
    draws = jax.random.normal(key, (point.n, 3))
    Phi, noise = draws[:, :2], draws[:, 2]
    theta = jnp.linalg.solve(Phi.T @ Phi, Phi.T @ (point.sigma * noise))
    return {"risk": theta @ theta, "details": lambda: {"Phi": Phi, "theta": theta}}


@pytest.fixture(scope="module")
def regressions():
    return sj.run(regression, grid={"sigma": [0.1 * 3, 2.0], "n": [12, 30]}, replications=4000)


def test_axes_that_change_shapes_give_the_inverse_wishart_risk(regressions):
    table = regressions.table
    assert table.columns[:3].tolist() == ["sigma", "grid_n", "metric"]
    assert table["grid_n"].tolist() == [12, 30, 12, 30]
    exact = table["sigma"] ** 2 * 2 / (table["grid_n"] - 3)
    assert (abs(table["mean"] - exact) < 4 * table["se"]).all()


def test_results_are_selected_by_axis(regressions):
    assert regressions.select("risk", sigma=0.3, n=30)["mean"][0] == regressions.table["mean"][1]
    with pytest.raises(ValueError, match="Choose from 12, 30"):
        regressions.select("risk", n=13)
    with pytest.raises(ValueError, match="Did you mean 'sigma'"):
        regressions.select("risk", sigm=2.0)


def test_a_replay_shows_the_details(regressions):
    shown = sj.replay(regressions, 3999, {"sigma": 0.3, "n": 12}, study=regression)
    assert shown["details"]["Phi"].shape == (12, 2)
    assert shown["details"]["Phi"].dtype == np.float64
    assert shown["risk"] == pytest.approx(np.sum(shown["details"]["theta"] ** 2))


@pytest.mark.parametrize(
    ("index", "at", "message"),
    [
        (4000, {"sigma": 2.0, "n": 12}, "Choose 0 to 3999"),
        (-1, {"sigma": 2.0, "n": 12}, "no replication -1"),
        (0, {"sigma": 2.0}, r"n must be one of \[12, 30\]"),
        (0, {"sigma": 2.0, "n": 13}, "n must be one of"),
        (0, {"sigm": 2.0}, "Did you mean 'sigma'"),
    ],
)
def test_a_replay_of_what_was_not_run_is_refused(regressions, index, at, message):
    with pytest.raises(ValueError, match=message):
        sj.replay(regressions, index, at, study=regression)


def test_replays_are_the_very_replications_that_were_averaged(run, tmp_path):
    row = run(tmp_path, replications=9, seed=2**40).select("moment", "second", shift=2.0)
    with pytest.raises(ValueError, match="Pass that function again"):
        sj.replay(tmp_path, 0, {"shift": 2.0})
    shown = [sj.replay(tmp_path, i, {"shift": 2}, study=run.args[0]) for i in range(9)]
    values = [one["moment"]["second"] for one in shown]
    assert row["mean"][0] == pytest.approx(np.mean(values), rel=1e-13)
    assert row["se"][0] == pytest.approx(stats.sem(values), rel=1e-12)


def test_failed_replications_are_counted_and_left_out():
    @jax.jit
    def trial(key, point):
        x = jax.random.uniform(key)
        return {"x": x, "half": jnp.where(x < 0.5, x, jnp.inf), "none": jnp.nan, "status": x > 0.9}

    with pytest.warns(UserWarning, match="most often for none, 20,000 of 20,000"):
        table = sj.run(trial, replications=20_000).table.set_index("metric")
    assert (table["n"] + table["failed"] == 20_000).all()
    for metric, kept in ("x", 0.9), ("half", 0.5):
        assert abs(table["n"][metric] - 20_000 * kept) < 4 * stats.binom.std(20_000, kept)
        assert abs(table["mean"][metric] - kept / 2) < 4 * table["se"][metric]
    assert table.loc["none", ["mean", "se"]].isna().all()


def test_drawing_from_numpy_is_noticed():
    with pytest.warns(UserWarning, match="No result varied.*numpy.random"):
        sj.run(lambda key, point: {"x": np.random.default_rng(0).normal()}, replications=1001)


class Declared(mc.Settings):
    level: float = 0.25
    slow: int = 10
    note: str | None = None
    sizes: tuple[int, ...] = (1, 2)


def cheap(key, point):
    return {"x": {"cheap": jax.random.uniform(key) + float(point.level) + (point.note is None)}}


def costly(key, point):
    return {"x": {"costly": jax.random.uniform(key) + 1.25}}


def test_a_declared_study_has_defaults_static_floats_and_a_costly_trial(tmp_path):
    study = mc.Study(cheap, Declared, ("level",), costly, "slow")
    paired = sj.run(study, tmp_path, replications=10, figures=False).table
    assert paired["mean"][0] == pytest.approx(paired["mean"][1], rel=1e-13)
    extended = sj.run(study, tmp_path, replications=500, figures=False).table
    assert extended["n"].tolist() == [500, 10]
    assert list(sj.replay(tmp_path, 9, study=study)["x"]) == ["cheap", "costly"]
    assert list(sj.replay(tmp_path, 10, study=study)["x"]) == ["cheap"]


@pytest.mark.parametrize(
    ("trial", "message"),
    [
        (lambda key, point: {"x": point.sigmma}, "'sigmma'.*Did you mean 'sigma'"),
        (lambda key, point: {"x": 1.0}, "Unknown key 'sigma': the study never reads it"),
        (lambda key, point: point.sigma, "no named numbers"),
        (lambda key, point: {"x": {}}, "no named numbers"),
        (lambda key, point: {"x": jnp.ones((200, 300))}, r"'x' has shape \(200, 300\)"),
        (lambda key, point: {"x": "yes"}, "'x' is not a real number"),
        (lambda key, point: {"x": 1j}, "'x' is not a real number"),
        (lambda key, point: {"x": 1 // 0}, r"test_study\.py, line \d+\. ZeroDivisionError"),
        (lambda key, point: {"x": 1 if point.sigma > 1 else 0}, "jnp.where"),
        (lambda key, point: {"x": np.sqrt(point.sigma)}, "Use jax.numpy"),
        (lambda key, point: {"x": jnp.ones(point.sigma).sum()}, "write sizes as integers"),
        (lambda key: {}, "takes 1 positional argument"),
        (mc.Study(cheap, costly_trial=costly, costly_replications="slow"), "'slow' must say"),
        (42, "not a study"),
    ],
)
def test_a_fault_in_a_study_is_explained_before_any_work(tmp_path, trial, message):
    with pytest.raises(ValueError, match=message):
        sj.run(trial, tmp_path / "out", settings={"sigma": 1.0})
    assert not (tmp_path / "out").exists()


def test_two_trials_cannot_report_the_same_result():
    with pytest.raises(ValueError, match="Both trials of the study return 'x costly'"):
        sj.run(mc.Study(costly, Declared, (), costly, "slow"))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def trail(key, point): ...", "does not define 'trial'. Did you mean 'trail'"),
        ("def trial(:", r"SyntaxError.*mine\.py, line 1"),
        ("\nimport no_such_module", r"mine\.py, line 2\. ModuleNotFoundError"),
        ("raise SystemExit(0)", r"line 1\. SystemExit"),
    ],
)
def test_a_fault_in_a_studys_file_is_explained(tmp_path, source, message):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(ValueError, match=message):
        sj.run(f"{tmp_path / 'mine.py'}:trial")


def test_a_run_resumes_only_while_its_code_means_the_same(tmp_path):
    def run(source, name="first"):
        (folder := tmp_path / name).mkdir(exist_ok=True)
        (folder / "mine.py").write_text(source)
        (folder / "a.toml").write_text('study = "mine.py:trial"')
        return sj.run(folder / "a.toml", tmp_path / "out", figures=False)

    run(FILE)
    reworded = FILE.replace('"""Words."""', "# other words").replace("x > CUT", "(x>CUT)")
    assert run(reworded, "moved").record["resumed_from"] == 10_000
    for old, new, message in [
        ("TABLE = [1.0]", "TABLE = [1.001]", "a value, a file or a module that it reads"),
        ("CUT = 0.5", "CUT = 0.5000001", "constant CUT has changed"),
        ("1e-9", "1e-10", "function rare has changed"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(FILE.replace(old, new), "moved")
    with pytest.warns(UserWarning, match="replay may differ.*function rare"):
        sj.replay(tmp_path / "out", 0)
