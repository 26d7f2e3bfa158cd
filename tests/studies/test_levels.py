"""The advised tests and the curved priors hold their level, and the minimax rule its lead."""

import numpy as np
import pytest

import spade_jax as sj
from spade_jax.report.studies import further_studies

pytestmark = pytest.mark.slow


def assert_near_level(rows, least=0.03, most=0.08):
    """The stated range, give or take three standard errors."""
    margin = 3 * np.sqrt(0.05 * 0.95 / rows["n"])
    assert len(rows)
    assert rows["mean"].between(least - margin, most + margin).all(), rows
    assert (rows["failed"] <= 0.002 * rows["n"]).all()


def test_the_advised_tests(tmp_path):
    grid = {"samples": [50], "constraints": [5], "effect": [0.0]}
    results = sj.run("levels", tmp_path, grid=grid, replications=3000)
    advised = {
        "equal": "classical",
        "unequal": "hc3_bootstrap",
        "clustered": "cluster_bootstrap",
        "serial": "ar",
    }
    for noise, test in advised.items():
        assert_near_level(results.select(noise, test), 0.04, 0.07)
    assert results.select("serial", "hac")["mean"].item() > 0.3
    assert (tmp_path / "levels.png").exists()


def test_curved_priors(tmp_path):
    results = sj.run(
        "curved", tmp_path, grid={"size": [10.0], "distance": [0.0, 8.0]}, replications=2000
    )
    assert_near_level(results.select("reject", distance=0.0), 0.045, 0.05)
    assert (results.select("reject", distance=8.0)["mean"] > 0.99).all()
    assert (tmp_path / "curved.png").exists()


def test_a_figure_shows_every_size_though_its_line_styles_run_out():
    grid = {"law": ["bounds"], "size": [1.0, 2.0, 3.0, 4.0, 5.0], "distance": [0.0, 8.0]}
    (figure,) = further_studies.curved_figures(
        sj.run("curved", grid=grid, replications=20)
    ).values()
    assert len(figure.axes[0].get_legend().texts) == 5


def test_lossless():
    grid = {"system": ["magnetic"], "order": [2], "damping": [0.0, 0.01]}
    results = sj.run("lossless", grid=grid, replications=300)
    assert_near_level(results.select("reject", damping=0.0), 0.04, 0.06)
    assert (results.select("reject", damping=0.01)["mean"] > 0.99).all()


def test_noise_in_proportion_to_the_state():
    point = {"system": "duffing", "conditions": "proportional", "noise": 0.02}
    assert_near_level(
        sj.run("trajectories", settings=point, replications=300).select("reject", "weak_form"),
        0.04,
        0.06,
    )


def test_the_minimax_rule_has_the_least_worst_regret(tmp_path):
    regrets = sj.run("rules", tmp_path, replications=20_000).select("regret")
    for _, own in regrets.groupby("model"):
        worst = own.loc[own.groupby("method")["mean"].idxmax()].set_index("method")
        others = worst.drop("minimax")
        assert worst.loc["minimax", "mean"] < (others["mean"] - 3 * others["se"]).min()
    assert (tmp_path / "rules.png").exists()
