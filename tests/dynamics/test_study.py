import numpy as np
import pytest

import spade_jax as sj
from spade_jax.report.studies.further_studies import trajectory_figures
from spade_jax.studies._shared.systems import system_named

GRID = {"system": ["damped_duffing"], "conditions": ["clean"], "noise": [0.01]}


@pytest.fixture(scope="module")
def results():
    return sj.run("trajectories", grid=GRID, replications=8, workers=1)


def test_only_the_weak_form_sees_faint_damping(results):
    rows = results.select("reject").set_index("method")
    assert rows["mean"].to_dict() == {"weak_form": 1, "central_differences": 0}
    assert trajectory_figures(results)["trajectories"].axes[0].get_title().endswith("a false law")


def test_a_replication_is_scipys_orbit_and_the_users_test(results, duffing, solve):
    details = sj.replay(results, 3)["details"]
    t, x = details["t"], details["x"]
    starts = system_named("duffing").starts
    exact = np.array([solve(lambda _, q, p: [p, -q - q**3 - 0.002 * p], s, t[0]) for s in starts])
    share = (x - exact).std(axis=(0, 1)) / (np.sqrt(2) * exact.std(axis=(0, 1)))
    np.testing.assert_allclose(share, 0.01, rtol=4 / np.sqrt(2 * t.size))
    rates = np.vstack(x[:, 2:] - x[:, :-2]) / 0.1
    rows = sj.dynamics.from_derivatives(duffing.basis, np.vstack(x[:, 1:-1]), rates)
    assert details["p_values"][1] == pytest.approx(sj.fit(*rows, duffing.prior).p_value, rel=1e-5)
    model = sj.dynamics.fit_trajectories(duffing.basis, list(t), list(x), "hamiltonian")
    assert details["p_values"][0] == pytest.approx(model.decision.p_value, rel=1e-6)
