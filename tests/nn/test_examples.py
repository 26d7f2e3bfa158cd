import runpy
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import spade_jax as sj

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    """The script's variables. A setting that it changes is put back."""
    before = jax.config.jax_enable_x64
    try:
        return runpy.run_path(str(EXAMPLES / f"{name}.py"))
    finally:
        jax.config.update("jax_enable_x64", before)


def test_every_example_has_a_test():
    assert all(f"test_{path.stem}" in globals() for path in EXAMPLES.glob("*.py"))


def test_train_head():
    names = run("train_head")
    losses, rejected, lawful = names["losses"], names["rejected"][-50:], names["LAWFUL"]
    assert losses[0] > 10 * names["SIGMA"] ** 2
    # Fitting 3 weights to about 30 rows adds a tenth to the noise.
    assert losses[-50:].mean() < 1.25 * names["SIGMA"] ** 2
    assert rejected[:, lawful].mean() == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / 800))
    assert rejected[:, ~lawful].all()


def test_stream():
    names = run("stream")
    Phi, z = map(np.concatenate, zip(*names["batches"](), strict=True))
    expected = sm.OLS(z, Phi).fit().f_test(([[1, 1, 1]], [1])).fvalue
    assert float(names["decision"].f_statistic) == pytest.approx(expected, rel=1e-9)


def test_neural_field(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run("neural_field")
    assert (tmp_path / "neural_field.png").is_file()
    conserved, leaking = names["fields"].values()
    assert (conserved.rejected, conserved.shrinkage) == (False, 0)
    assert "not rejected" in str(conserved)
    assert ".mlp" not in str(conserved)
    assert "was 20% smaller, so use .mlp" in " ".join(
        str(replace(conserved, error_ratio=0.8)).split()
    )
    assert leaking.rejected
    assert leaking.shrinkage > 0.5
    assert max(names["errors"].values()) < names["NOISE"] / 2

    # With the law kept, the field is free of divergence to rounding.
    jacobians = jax.jit(jax.vmap(jax.jacfwd(conserved)))(names["fresh"])
    np.testing.assert_allclose(np.trace(jacobians, axis1=1, axis2=2), 0, atol=1e-4)
    with pytest.raises(ValueError, match="must hold 2 states"):
        conserved(np.ones((5, 3)))


def test_ridge_size():
    study, grid = run("ridge_size")["STUDY"], {"inputs": [30.0], "ridge": [0.001]}
    (row,) = sj.run(study, grid=grid, replications=1000).select("reject").itertuples()
    assert row.failed == 0
    assert row.mean == pytest.approx(0.05, abs=4 * row.se)


def test_reaction_rates():
    result = run("reaction_rates")["result"]
    assert result.rejected
    assert (abs(result.theta_free - [1, 0.1, 0.4]) < 4 * result.se_free).all()


def test_double_pendulum():
    result = run("double_pendulum")["result"]
    assert result.rejected
    truth = [2, 1, 19.6, 9.8, 0.005, 0]
    assert (abs(result.theta_free[:6] - truth) < 4 * result.se_free[:6]).all()


def test_physics_informed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run("physics_informed")
    assert (tmp_path / "physics_informed.png").is_file()
    assert names["verdicts"][1.0].rejected
    assert names["verdicts"][0.0].p_value > 1e-3
    for errors in names["errors"].values():
        assert errors["blend of those two"] < max(errors["physics"], errors["no physics"])
    assert names["errors"][1.0]["blend of those two"] < 0.7 * names["errors"][1.0]["physics"]
