import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spade_jax as sj
from spade_jax import montecarlo as mc

pytestmark = pytest.mark.slow


def test_the_study_has_its_level_and_power_and_follows_the_better_network(tmp_path):
    small = {"samples": 200, "hidden": [12], "steps": 150, "error_replications": 6}
    grid = {"gamma": [0.0, 1.0]}
    results = sj.run("neural_fields", tmp_path, settings=small, grid=grid, replications=80)

    level, power = results.select("reject", "spade")["mean"]
    errors = results.select("rmse").pivot(index="gamma", columns="method", values="mean")
    assert not results.table["failed"].any()
    assert level < 0.05 + 3 * (0.05 * 0.95 / 80) ** 0.5
    assert power > 0.9
    assert errors["hamiltonian"][1.0] > 2 * errors["mlp"][1.0]
    assert errors["spade"][1.0] < 1.1 * errors["mlp"][1.0]
    assert errors["spade"][0.0] < 1.1 * errors["hamiltonian"][0.0]
    assert (tmp_path / "neural_fields.png").is_file()


def test_a_lift_of_one_s_own_runs_under_the_engine():
    def radial(g, x):
        return g(x) * x

    def trial(key, point):
        state_key, noise_key, fit_key = mc.split(key, 3)
        x = 4 * mc.uniform(state_key, (200, 2)) - 2
        y = x * jnp.cos(x[:, :1] * x[:, 1:]) + point.swirl * x[:, ::-1] * np.array([-1, 1])
        noisy = y + 0.1 * mc.normal(noise_key, x.shape)
        found = sj.nn.fit_field(fit_key, x, noisy, radial, hidden=[12], steps=150)
        turning = jax.vmap(lambda own: own[0] * found(own)[1] - own[1] * found(own)[0])(x)
        return {
            "reject": found.rejected,
            "turns": abs(turning).max() > 1e-4,
            "status": found.status,
        }

    results = sj.run(trial, grid={"swirl": [0.0, 0.1]}, replications=40)
    level, power = results.select("reject")["mean"]
    assert not results.table["failed"].any()
    assert level < 0.05 + 3 * (0.05 * 0.95 / 40) ** 0.5
    assert power == 1
    # The estimate obeys the law exactly, unless that is rejected.
    assert results.select("turns")["mean"][0] <= level
