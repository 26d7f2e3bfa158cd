import pytest

import spade_jax as sj

pytestmark = pytest.mark.slow


SMALL = {"samples": 200, "hidden": [12], "steps": 150}


def test_a_true_law_is_rejected_at_the_level():
    settings = SMALL | {"error_replications": 0}
    results = sj.run("neural_fields", settings=settings, grid={"gamma": [0.0]}, replications=600)
    assert results.select("reject", "spade")["mean"][0] < 0.05 + 3 * (0.05 * 0.95 / 600) ** 0.5


def test_the_study_tells_damping_from_none_and_follows_the_better_network(tmp_path):
    small = SMALL | {"error_replications": 6}
    grid = {"gamma": [0.0, 1.0]}
    results = sj.run("neural_fields", tmp_path, settings=small, grid=grid, replications=24)

    _, power = results.select("reject", "spade")["mean"]
    errors = results.select("rmse").pivot(index="gamma", columns="method", values="mean")
    assert not results.table["failed"].any()
    assert power > 0.9
    assert errors["hamiltonian"][1.0] > 2 * errors["mlp"][1.0]
    assert errors["spade"][1.0] < 1.1 * errors["mlp"][1.0]
    assert errors["spade"][0.0] < 1.1 * errors["hamiltonian"][0.0]
    assert (tmp_path / "neural_fields.png").is_file()
